"""The warnings that a fitted model calls for, and the test of whether its samples are passive."""

import numpy as np

from pymor_spa.data_driven.fit.order.diagnosis import cause, missed_feature, unsupported_gain
from pymor_spa.data_driven.fit.order.search import is_poor
from pymor_spa.data_driven.fit.problem import LOW, Problem
from pymor_spa.data_driven.fit.units import Units
from pymor_spa.data_driven.fit.widths import towering, widths_without_spikes
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.errors import warn
from pymor_spa.models.samples import Response
from pymor_spa.response.passivity import scales, violations

#: Samples that violate passivity by less than this are passive but for the digits that a file prints.
PRINTING_ERROR = 1e-6
#: Passivity is worth a warning if it raises the error by more than this factor, ...
MAX_PASSIVITY_COST = 1.5
#: ... and above this level.
_NOTICEABLE_ERROR = 1e-3


def check_passivity(response: Response, kind: str) -> bool:
    """Warn and return False if the samples or the DC gain are not passive."""
    omega, values = response.omega, response.values
    if response.at_zero is not None:
        omega, values = np.append(0, omega), np.concatenate([response.at_zero[None], values])
    sizes = violations(values, kind)[:, 0]
    is_active = sizes > PRINTING_ERROR * scales(values, kind)
    if is_active.any():
        worst = int(np.argmax(np.where(is_active, sizes, 0)))
        found = 'gain exceeds 1 by' if kind == 'scattering' else 'real part is negative by'
        dc = ' The DC gain is among them, so the nearest passive one is used.' if omega[is_active][0] == 0 else ''
        warn(
            f'{is_active.sum()} of the {len(omega)} samples are not passive: the {found} up to {sizes[worst]:.3g}, at '
            f'ω = {omega[worst]:.6g} rad/s. A passive model misses them by at least as much.{dc}'
        )
    return not is_active.any()


def error_complaint(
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
    if error > max(MAX_PASSIVITY_COST * before, _NOTICEABLE_ERROR) and (was_passive or is_poor(problem, error)):
        remedy = 'Try another r, or a wider band.' if was_passive else 'Check that the device is passive.'
        return f'Passivity raises the relative RMS error from {before:.3g} to {error:.3g}. {remedy}'
    return None


def spike_complaint(problem: Problem, modes: Modes, units: Units) -> str | None:
    """The search returns no spike, but passivity and mirrored poles change a model after it."""
    grows = widths_without_spikes(problem.response, modes) > abs(modes.poles.real)
    spikes = np.intersect1d(np.flatnonzero(grows), towering(problem.response, modes))
    if len(spikes) == 0:
        return None
    return (
        f'Near ω = {units.frequencies(abs(modes.poles[spikes[0]])):.6g} rad/s, the model has a peak between two '
        'samples that they do not bear out. Choose another r, or add samples there.'
    )


def gain_complaint(problem: Problem, modes: Modes, units: Units) -> str | None:
    if (found := unsupported_gain(problem, modes)) is None:
        return None
    is_below = (found[0] == LOW) != units.reciprocal
    remedy = 'Pass dc_gain if you know it, or measure' if is_below and not units.reciprocal else 'Measure'
    return (
        f'{"Below" if is_below else "Above"} the band, the gain of the model reaches {found[1]:.2g} times the largest '
        f'sample, which the samples cannot vouch for. {remedy} at {"lower" if is_below else "higher"} frequencies, or '
        'use the model only within the band.'
    )


def feature_complaint(response: Response, modes: Modes, units: Units, is_uniform: bool) -> str | None:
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
