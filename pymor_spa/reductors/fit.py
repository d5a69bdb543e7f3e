"""One call from measured samples to a model."""

from dataclasses import replace
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_spa.data_driven.fit.driver import fit_samples
from pymor_spa.data_driven.fit.noise import sweep_mismatch
from pymor_spa.data_driven.fit.order.search import MAX_FIT_ORDER, SUSPECT_ERROR
from pymor_spa.data_driven.fit.weights import weighted_response
from pymor_spa.errors import InputError, warn
from pymor_spa.models.metadata import with_metadata
from pymor_spa.models.network import network_metadata
from pymor_spa.models.samples import Response, checked_constant, unpack_samples
from pymor_spa.progress import progress
from pymor_spa.spa.balance.order import check_request


@progress('Fitting')
def fit(
    s: Any,
    Hs: Any = None,
    r: int | None = None,
    tol: float | None = None,
    *,
    dc_gain: Any = None,
    weights: Any = None,
    stable: bool = True,
    passive: str | None = None,
) -> LTIModel:
    """Return a real model of noisy or band-limited samples, which is stable by default.

    It starts from QuadSPA if the DC gain is known and from QuadBT if not, and then moves the poles and residues to
    minimize the relative RMS error ‖W ∘ (model − samples)‖_F / ‖W ∘ samples‖_F, with the weights W. That error is
    logged. With neither `r` nor `tol`, the order is the one at which further states would only fit noise.
    Isolated outliers are left out, which is logged too. Samples at the same frequency are averaged.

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
    weights
        `'uniform'`, `'relative'` for 1/abs(H) in each entry, or an array of factors on the errors, with the shape of
        `s` or (J, outputs, inputs). The best factor is 1 over the standard deviation of the noise, and 0 leaves a
        sample out. The default is `'uniform'` with `r` or `tol`, and otherwise follows the noise of the samples.
    stable
        With `False`, poles may lie at 0 or be unstable, as for a plant that was measured in a closed loop.
    passive
        `'scattering'` for S parameters, or `'immittance'` for an impedance or admittance. The model is then passive
        at all frequencies, which a Hamiltonian test certifies.

    Raises
    ------
    InputError
        If an argument cannot be used, or the samples do not determine r states.
    ConvergenceError
        If no passive model is found.

    Warns
    -----
    SPAWarning
        If `tol` is not met, the fit is poor, the default weights leave a clear feature out, the gain beyond the band is
        far above the samples, repeated sweeps disagree, or a passive model is asked of samples that are not passive.

    Examples
    --------
    >>> import numpy as np
    >>> from pymor_spa import fit
    >>> s = 1j * np.linspace(0.5, 4, 300)
    >>> noise = 0.01 * np.random.default_rng(0).standard_normal(300)
    >>> fit(s, 1 / (s**2 + 0.2 * s + 4) + noise).order
    2
    >>> fit(s, 1 / (s - 2), stable=False).poles().real.round(6)
    array([2.])
    """
    _check_options(r, tol, stable, passive)
    response = _averaged_samples(s, Hs, dc_gain, weights)
    system = fit_samples(response, r, tol, stable=stable, passive=passive, has_weights=weights is not None)
    metadata = network_metadata(getattr(s, 'network', None), response.shape)
    return with_metadata(system.to_model(name='fit'), metadata)


def _check_options(r: int | None, tol: float | None, stable: bool, passive: str | None) -> None:
    check_request(r, tol, required=False)
    if r is not None and r > MAX_FIT_ORDER:
        raise InputError(f'fit handles up to {MAX_FIT_ORDER} states, not {r}. Lower r, or use QuadSPAReductor.')
    if not isinstance(stable, bool | np.bool_):
        raise InputError(f'stable must be True or False, not {stable!r}.')
    if passive is not None and not stable:
        raise InputError('A passive model is stable. Leave out either passive or stable=False.')


def _averaged_samples(s: Any, Hs: Any, dc_gain: Any, weights: Any) -> Response:
    """Return the samples with their weights and their DC gain, and warn if repeated sweeps disagree."""
    response = weighted_response(s, Hs, weights, needs_dc=dc_gain is None)
    sweep_count = np.size(unpack_samples(s, Hs)[0]) / len(response.omega)
    mismatch = np.sqrt(sweep_count) * sweep_mismatch(response)
    if mismatch > SUSPECT_ERROR:
        warn(
            f'The repeated sweeps differ from their mean by {mismatch:.0%}, which noise does not explain. '
            'They are averaged all the same. If they show different conditions, fit them one by one.'
        )
    if dc_gain is not None:
        response = replace(response, at_zero=checked_constant('dc_gain', dc_gain, response.shape))
    return response
