"""One call from measured samples to a model."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_spa.balance.order import check_request
from pymor_spa.errors import ConvergenceError, InputError, warn
from pymor_spa.fitting.integrators import with_integrators
from pymor_spa.fitting.least_squares.regularization import Fit, stabilized
from pymor_spa.fitting.modes import Modes
from pymor_spa.fitting.noise import outliers, sweep_mismatch
from pymor_spa.fitting.order.diagnosis import cause, missed_feature, unsupported_gain
from pymor_spa.fitting.order.search import DOUBTFUL, MOST_STATES, OrderSearch, is_poor, logger
from pymor_spa.fitting.passive.enforcement import distance_from_passivity, nearest_passive, passive_fit
from pymor_spa.fitting.problem import LOW, Problem
from pymor_spa.fitting.units import Units
from pymor_spa.fitting.weights import noise_weights, weighted_response
from pymor_spa.fitting.widths import towering, widths_without_spikes
from pymor_spa.frequency.samples import Response, checked_constant, unpack
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.reductors.quad import check_data_order, from_reciprocal
from pymor_spa.systems.failures import require_stable
from pymor_spa.systems.network import network_signals
from pymor_spa.systems.passivity import check_kind, is_passive, scales, violations
from pymor_spa.systems.progress import progress
from pymor_spa.systems.signals import with_signals

#: Samples that violate passivity by less than this are passive but for the digits that a file prints.
_PRINTED = 1e-6
#: Passivity is worth a warning if it raises the error by more than this factor, and above this level.
_COSTLY, _NOTICEABLE = 1.5, 1e-3
#: If passivity costs too much, other orders aim at these fractions of the tolerance, or else of the passive error.
_TIGHTER = (0.8, 0.3, 0.1, 0.03)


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
    response = _samples(s, Hs, dc_gain, weights)
    was_passive = True
    if passive is not None:
        check_kind(passive, response.shape)
        was_passive = _check_passivity(response, passive)
        if response.at_zero is not None:
            response = replace(response, at_zero=nearest_passive(response.at_zero[None], passive)[0])
    units = Units.of(response, keep_gain=passive == 'scattering')
    with serial_blas():  # NumPy's and SciPy's thread pools get in each other's way on products this small
        problem = _problem(units.scaled(response), units, stable, weights is None and r is None and tol is None)
        search = OrderSearch(problem)
        least = 1 if r is None or tol is not None else r
        check_data_order(search.data(least), least)
        free, modes = _fitted(search, r, tol, passive)
        message = _complaint(*free, modes, r, tol, was_passive, response)
        if message is None and weights is None:
            message = _feature_complaint(
                problem.response, free.modes, units, is_uniform=r is not None or tol is not None
            )
        messages = [message, _spike_complaint(problem, modes, units), _gain_complaint(problem, modes, units)]

    system = modes.realization() if stable or units.reciprocal else with_integrators(problem.response, modes)
    system = from_reciprocal(units.restored(system)) if units.reciprocal else units.restored(system)
    if stable:
        require_stable(system, system.order)
    if passive is not None and not is_passive(system, passive):
        raise ConvergenceError(f'The model of order {system.order} fails the test of passivity. Choose another r.')
    for message in filter(None, messages):
        warn(message)
    logger.info(f'The model of order {modes.order} has the relative RMS error {problem.error(modes):.3e}')
    return with_signals(system.to_model(name='fit'), network_signals(getattr(s, 'network', None), response.shape))


def _check_options(r: int | None, tol: float | None, stable: bool, passive: str | None) -> None:
    check_request(r, tol, required=False)
    if r is not None and r > MOST_STATES:
        raise InputError(f'fit handles up to {MOST_STATES} states, not {r}. Lower r, or use QuadSPAReductor.')
    if not isinstance(stable, bool | np.bool_):
        raise InputError(f'stable must be True or False, not {stable!r}.')
    if passive is not None and not stable:
        raise InputError('A passive model is stable. Leave out either passive or stable=False.')


def _samples(s: Any, Hs: Any, dc_gain: Any, weights: Any) -> Response:
    response = weighted_response(s, Hs, weights, needs_dc=dc_gain is None)
    sweeps = np.size(unpack(s, Hs)[0]) / len(response.omega)
    if (mismatch := np.sqrt(sweeps) * sweep_mismatch(response)) > DOUBTFUL:
        warn(
            f'The repeated sweeps differ from their mean by {mismatch:.0%}, which noise does not explain. '
            'They are averaged all the same. If they show different conditions, fit them one by one.'
        )
    if dc_gain is not None:
        response = replace(response, at_zero=checked_constant('dc_gain', dc_gain, response.shape))
    return response


def _problem(response: Response, units: Units, stable: bool, follows_noise: bool) -> Problem:
    is_outlier = outliers(response)
    kept = response.select(~is_outlier)
    if is_outlier.any():
        at = np.array2string(np.sort(units.frequencies(response.omega[is_outlier])), precision=6, threshold=8)
        logger.warning(f'Left out the isolated outliers at ω = {at} rad/s.')
    if follows_noise:
        return Problem(replace(kept, weights=noise_weights(kept)), stable)
    return Problem(kept, stable, all_samples=response if is_outlier.any() else None)


def _fitted(search: OrderSearch, r: int | None, tol: float | None, passive: str | None) -> tuple[Fit, Modes]:
    """Return the model before and after it is made passive."""
    if tol is not None:
        free = search.within(tol, r)
    elif r is not None:
        free = search.at_order(r)
    else:
        free = search.at_noise_floor()
    problem = search.problem
    if passive is None:
        mirrored = free.modes if problem.stable else stabilized(*free)
        modes = mirrored if tol is None or problem.meets(mirrored, tol) else free.modes
        return Fit(free.problem, modes), modes
    modes, least = passive_fit(*free, passive), distance_from_passivity(problem, passive)
    if tol is None:
        goal = problem.error(modes)
        is_dear = r is None and goal > _COSTLY * max(free.error, least, _PRINTED)
    else:
        goal, is_dear = tol, least < tol and problem.meets(free.modes, tol) and not problem.meets(modes, tol)
    # What passivity costs depends on the gain beyond the band, and so varies widely from order to order.
    for fraction in _TIGHTER if is_dear else ():
        if fraction * goal < (least if tol else max(least, free.error)):
            break
        other = search.within(fraction * goal, r)
        with suppress(ConvergenceError):
            modes = min(modes, passive_fit(*other, passive), key=problem.error)
        if (tol and problem.meets(modes, tol)) or not problem.meets(other.modes, fraction * goal):
            break
    return free, modes


def _check_passivity(response: Response, kind: str) -> bool:
    """Warn and return False if the samples or the DC gain are not passive."""
    omega, values = response.omega, response.values
    if response.at_zero is not None:
        omega, values = np.append(0, omega), np.concatenate([response.at_zero[None], values])
    sizes = violations(values, kind)[:, 0]
    is_active = sizes > _PRINTED * scales(values, kind)
    if is_active.any():
        worst = int(np.argmax(np.where(is_active, sizes, 0)))
        found = 'gain exceeds 1 by' if kind == 'scattering' else 'real part is negative by'
        dc = ' The DC gain is among them, so the nearest passive one is used.' if omega[is_active][0] == 0 else ''
        warn(
            f'{is_active.sum()} of the {len(omega)} samples are not passive: the {found} up to {sizes[worst]:.3g}, at '
            f'ω = {omega[worst]:.6g} rad/s. A passive model misses them by at least as much.{dc}'
        )
    return not is_active.any()


def _complaint(
    problem: Problem, free: Modes, modes: Modes, r: int | None, tol: float | None, was_passive: bool, samples: Response
) -> str | None:
    """Return the warning that the size of the error calls for."""
    error, before, order = problem.error(modes), problem.error(free), modes.order
    if tol is not None:
        if problem.meets(modes, tol):
            return None
        total = modes.error(problem.all_samples or problem.response)
        start = f'tol = {tol:g} is not met: the relative RMS error is {total:.3g} at order {order}.'
        if problem.meets(free, tol):
            return f'{start} It is met without passivity. Raise tol.'
        if error <= tol:
            return f'{start} It is met without the isolated outliers. Remove them, or raise tol.'
        if is_poor(problem, before):
            return f'{start} {cause(problem, free, order == r, samples)}'
        return f'{start} ' + ('Raise r or tol.' if order == r else 'More states gain as little as on noise; raise tol.')
    start = f'The best model found, of order {order}, misses the samples by {error:.0%} RMS.'
    if is_poor(problem, before):
        return f'{start} {cause(problem, free, r is not None, samples)}'
    if error > max(_COSTLY * before, _NOTICEABLE) and (was_passive or is_poor(problem, error)):
        remedy = 'Try another r, or a wider band.' if was_passive else 'Check that the device is passive.'
        return f'Passivity raises the relative RMS error from {before:.3g} to {error:.3g}. {remedy}'
    return None


def _spike_complaint(problem: Problem, modes: Modes, units: Units) -> str | None:
    """The search returns no spike, but passivity and mirrored poles change a model after it."""
    grows = widths_without_spikes(problem.response, modes) > abs(modes.poles.real)
    spikes = np.intersect1d(np.flatnonzero(grows), towering(problem.response, modes))
    if len(spikes) == 0:
        return None
    return (
        f'Near ω = {units.frequencies(abs(modes.poles[spikes[0]])):.6g} rad/s, the model has a peak between two '
        'samples that they do not bear out. Choose another r, or add samples there.'
    )


def _gain_complaint(problem: Problem, modes: Modes, units: Units) -> str | None:
    if (found := unsupported_gain(problem, modes)) is None:
        return None
    is_below = (found[0] == LOW) != units.reciprocal
    remedy = 'Pass dc_gain if you know it, or measure' if is_below and not units.reciprocal else 'Measure'
    return (
        f'{"Below" if is_below else "Above"} the band, the gain of the model reaches {found[1]:.2g} times the largest '
        f'sample, which the samples cannot vouch for. {remedy} at {"lower" if is_below else "higher"} frequencies, or '
        'use the model only within the band.'
    )


def _feature_complaint(response: Response, modes: Modes, units: Units, is_uniform: bool) -> str | None:
    omega = units.frequencies(missed_feature(response, modes))
    if len(omega) == 0:
        return None
    remedy = 'Plot the model against the samples, and try a larger r.'
    if is_uniform:
        remedy = "Pass weights='relative' or allow more states if that part matters, and weights='uniform' if not."
    return (
        f'The model of order {modes.order} leaves out a clear feature: from ω = {omega.min():.4g} to {omega.max():.4g} '
        f'rad/s it misses every sample by more than half, which is far above the noise. {remedy}'
    )
