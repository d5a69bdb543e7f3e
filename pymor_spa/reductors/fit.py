"""One call from measured samples to a stable model."""

from dataclasses import replace
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_spa.balance.order import check_request
from pymor_spa.errors import InputError, warn
from pymor_spa.fitting.order_search import MOST_STATES, POOR, OrderSearch, logger
from pymor_spa.frequency.evaluation import can_evaluate
from pymor_spa.frequency.gathering import gather
from pymor_spa.frequency.samples import checked_constant
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.reductors.quad import check_data_order, from_reciprocal
from pymor_spa.systems.progress import progress
from pymor_spa.verify.checks import require_stable


@progress('Fitting')
def fit(s: Any, Hs: Any = None, r: int | None = None, tol: float | None = None, *, dc_gain: Any = None) -> LTIModel:
    """Return a real, stable model of noisy or band-limited samples.

    It starts from QuadSPA if the DC gain is known and from QuadBT if not, and then moves the poles and residues to
    minimize the relative RMS error ‖model − samples‖_F / ‖samples‖_F. That error is logged.
    With neither `r` nor `tol`, the order is the one at which further states would only fit noise.

    Parameters
    ----------
    s, Hs
        The samples, as for `QuadSPAReductor`.
    r
        The order. Together with `tol`, the largest order.
    tol
        The relative RMS error to meet, with as few states as can be found.
    dc_gain
        H(0), which is then matched exactly. By default the sample at 0. Without either, the DC gain is left free.

    Warns
    -----
    SPAWarning
        If `tol` is not met, or the order is chosen automatically and the fit is poor.

    Examples
    --------
    >>> import numpy as np
    >>> from pymor_spa import fit
    >>> s = 1j * np.linspace(0.5, 4, 300)
    >>> noise = 0.01 * np.random.default_rng(0).standard_normal(300)
    >>> fit(s, 1 / (s**2 + 0.2 * s + 4) + noise).order
    2
    """
    check_request(r, tol, required=False)
    if r is not None and r > MOST_STATES:
        raise InputError(f'fit handles up to {MOST_STATES} states, not {r}. Lower r, or use QuadSPAReductor.')
    response, rules = gather(s, Hs, None, None, None, None, needs_dc=dc_gain is None and can_evaluate(Hs))
    if dc_gain is not None:
        response = replace(response, at_zero=checked_constant('dc_gain', dc_gain, response.shape))
    knows_dc = response.at_zero is not None
    if knows_dc:  # in the variable 1/s, the DC gain is the constant term
        response, rules = response.reciprocal(), (rules[0].reciprocal(), rules[1].reciprocal())
    # Units in which both frequency and gain are near 1 keep squares of squares in range.
    rate, gain = np.sqrt(response.omega[0] * response.omega[-1]), response.peak or 1
    at_infinity = response.at_infinity
    response = replace(
        response,
        omega=response.omega / rate,
        values=response.values / gain,
        at_infinity=None if at_infinity is None else at_infinity / gain,
    )
    search = OrderSearch(response, (rules[0].scaled(1 / rate), rules[1].scaled(1 / rate)))
    check_data_order(search.data, 1 if r is None or tol is not None else r)
    with serial_blas():  # NumPy's and SciPy's thread pools get in each other's way on products this small
        if tol is not None:
            modes = search.within(tol, r)
        else:
            modes = search.at_noise_floor() if r is None else search.at_order(r)

    _report(modes.order, modes.error(response), r, tol)
    system = replace(modes, poles=rate * modes.poles, inputs=rate * gain * modes.inputs).realization()
    system = replace(system, D=gain * modes.constant if at_infinity is None else at_infinity)
    system = from_reciprocal(system) if knows_dc else system
    require_stable(system, system.order)
    return system.to_model(name='fit')


def _report(order: int, error: float, r: int | None, tol: float | None) -> None:
    logger.info(f'The model of order {order} has the relative RMS error {error:.3e}')
    if tol is not None and error > tol:
        remedy = 'Raise r or tol.' if order == r else 'More states would only fit noise; raise tol.'
        warn(f'tol = {tol:g} is not met: the relative RMS error is {error:.3g} at order {order}. {remedy}')
    elif r is None and tol is None and error > POOR:
        warn(
            f'The best stable model found, of order {order}, misses the samples by {error:.0%} RMS. '
            'Check the sign of the phase, and whether the system is stable and sampled finely enough.'
        )
