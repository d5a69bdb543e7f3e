"""The warnings that a fitted model calls for, and the test of whether its samples are passive."""

import numpy as np
from scipy.ndimage import label

from pymor_spa.data_driven.fit.least_squares.regularization import Fit
from pymor_spa.data_driven.fit.noise import MIN_SAMPLES_FOR_NOISE, local_noise_levels
from pymor_spa.data_driven.fit.order.causes import cause_of_poor_fit
from pymor_spa.data_driven.fit.order.search import is_poor
from pymor_spa.data_driven.fit.problem import HIGH, LOW, Problem
from pymor_spa.data_driven.fit.units import Units
from pymor_spa.data_driven.fit.widths import is_exact, required_widths, spurious_resonances
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.errors import warn
from pymor_spa.linalg.basics import TINY, Array, gain
from pymor_spa.models.samples import Response
from pymor_spa.response.passivity import scales, violations

#: Samples that violate passivity by less than this are passive but for the digits that a file prints.
PRINTING_ERROR = 1e-6
#: Passivity is worth a warning if it raises the error by more than this factor.
MAX_PASSIVITY_COST = 1.5
#: A relative error below this is not worth that warning, however much passivity has raised it.
_NOTICEABLE_ERROR = 1e-3
#: A missed feature takes at least this many successive samples.
_MIN_FEATURE_SAMPLES = 3
#: The model misses each sample of such a feature by more than this multiple of its noise.
_MIN_FEATURE_TO_NOISE = 10
#: The model misses each sample of such a feature by more than this fraction of its size.
_MIN_FEATURE_ERROR = 0.5
#: Beyond the band, a gain of so many times the largest sample is ten times what a fit allows without a reason.
_MAX_OUT_OF_BAND_GAIN = 30


def check_passivity(response: Response, kind: str) -> bool:
    """Warn and return False if the samples or the DC gain are not passive."""
    omega = response.omega
    values = response.values
    if response.at_zero is not None:
        omega = np.append(0, omega)
        values = np.concatenate([response.at_zero[None], values])
    sizes = violations(values, kind)[:, 0]
    is_active = sizes > PRINTING_ERROR * scales(values, kind)
    if not is_active.any():
        return True

    worst = int(np.argmax(np.where(is_active, sizes, 0)))
    found = 'gain exceeds 1 by' if kind == 'scattering' else 'real part is negative by'
    dc = ' The DC gain is among them, so the nearest passive one is used.' if omega[is_active][0] == 0 else ''
    warn(
        f'{is_active.sum()} of the {len(omega)} samples are not passive: the {found} up to {sizes[worst]:.3g}, at '
        f'ω = {omega[worst]:.6g} rad/s. A passive model misses them by at least as much.{dc}'
    )
    return False


def error_warning(
    unconstrained: Fit, modes: Modes, r: int | None, tol: float | None, was_passive: bool, samples: Response
) -> str | None:
    """Return the warning that the size of the error calls for, if any.

    `unconstrained` is the fit before passivity was enforced, and `modes` is the final model. The `samples` are in the
    user's units, and `was_passive` is the verdict of `check_passivity` on them.
    """
    if tol is not None:
        return _unmet_tol_warning(unconstrained, modes, r, tol, samples)
    problem = unconstrained.problem
    error = problem.error(modes)
    before = unconstrained.error
    if is_poor(problem, before):
        cause = cause_of_poor_fit(problem, unconstrained.modes, r is not None, samples)
        return f'The best model found, of order {modes.order}, misses the samples by {error:.0%} RMS. {cause}'
    passivity_is_costly = error > max(MAX_PASSIVITY_COST * before, _NOTICEABLE_ERROR)
    if passivity_is_costly and (was_passive or is_poor(problem, error)):
        remedy = 'Try another r, or a wider band.' if was_passive else 'Check that the device is passive.'
        return f'Passivity raises the relative RMS error from {before:.3g} to {error:.3g}. {remedy}'
    return None


def _unmet_tol_warning(unconstrained: Fit, modes: Modes, r: int | None, tol: float, samples: Response) -> str | None:
    problem = unconstrained.problem
    if problem.meets(modes, tol):
        return None
    is_at_max_order = modes.order == r
    if problem.meets(unconstrained.modes, tol):
        advice = 'It is met without passivity. Raise tol.'
    elif problem.error(modes) <= tol:
        advice = 'It is met without the isolated outliers. Remove them, or raise tol.'
    elif is_poor(problem, unconstrained.error):
        advice = cause_of_poor_fit(problem, unconstrained.modes, is_at_max_order, samples)
    elif is_at_max_order:
        advice = 'Raise r or tol.'
    else:
        advice = 'More states gain as little as on noise; raise tol.'
    error = modes.error(problem.all_samples or problem.response)
    return f'tol = {tol:g} is not met: the relative RMS error is {error:.3g} at order {modes.order}. {advice}'


def spurious_resonance_warning(problem: Problem, modes: Modes, units: Units) -> str | None:
    """Return a warning if the model has a peak between two samples that they do not confirm.

    The search returns no such model, but passivity and mirrored poles change a model after it.
    """
    is_too_narrow = required_widths(problem.response, modes) > abs(modes.poles.real)
    spurious = np.intersect1d(np.flatnonzero(is_too_narrow), spurious_resonances(problem.response, modes))
    if len(spurious) == 0:
        return None
    return (
        f'Near ω = {units.frequencies(abs(modes.poles[spurious[0]])):.6g} rad/s, the model has a peak between two '
        'samples that they do not bear out. Choose another r, or add samples there.'
    )


def gain_warning(problem: Problem, modes: Modes, units: Units) -> str | None:
    """Return a warning if the gain beyond the band is far above all samples."""
    found = _unsupported_gain(problem, modes)
    if found is None:
        return None
    end, factor = found
    low_end = HIGH if units.reciprocal else LOW  # the variable 1/s swaps the ends
    is_below = end == low_end
    side = 'Below' if is_below else 'Above'
    direction = 'lower' if is_below else 'higher'
    remedy = 'Pass dc_gain if you know it, or measure' if is_below and not units.reciprocal else 'Measure'
    return (
        f'{side} the band, the gain of the model reaches {factor:.2g} times the largest sample, which the samples '
        f'cannot vouch for. {remedy} at {direction} frequencies, or use the model only within the band.'
    )


def _unsupported_gain(problem: Problem, modes: Modes) -> tuple[int, float] | None:
    """Return an end of the band beyond which the gain far exceeds the largest sample, and by what factor.

    A gain that the samples lead up to, as those of an integrator or an inductor do, is no surprise. Nor is one that
    exact samples determine.
    """
    response = problem.response
    if is_exact(response, modes):
        return None
    limits = {LOW: modes(np.zeros(1))[0], HIGH: modes.constant}
    for end, peak in enumerate(problem.gains_beyond_band(modes)):
        limit_is_known = end == HIGH and response.at_infinity is not None
        known_gain = gain(modes.constant) if limit_is_known else 0.0
        factor = max(peak, gain(limits[end])) / max(response.peak, known_gain, TINY)
        if factor > _MAX_OUT_OF_BAND_GAIN and not problem.rises_for_a_decade(end):
            return end, factor
    return None


def missed_feature_warning(response: Response, modes: Modes, units: Units, is_uniform: bool) -> str | None:
    """Return a warning if the model misses a run of samples. `is_uniform` tells whether all had the same weight."""
    omega = units.frequencies(_missed_feature(response, modes))
    if len(omega) == 0:
        return None
    if is_uniform:
        remedy = "Pass weights='relative' or allow more states if that part matters, and weights='uniform' if not."
    else:
        remedy = 'Plot the model against the samples, and try a larger r.'
    return (
        f'The model of order {modes.order} leaves out a clear feature: from ω = {omega.min():.4g} to {omega.max():.4g} '
        f'rad/s it misses every sample by more than half, which is far above the noise. {remedy}'
    )


def _missed_feature(response: Response, modes: Modes) -> Array:
    """Return the frequencies of the longest run of samples that the model misses by far more than noise, or none."""
    if len(response.omega) < MIN_SAMPLES_FOR_NOISE:
        return np.zeros(0)
    sizes = np.linalg.norm(response.values, axis=(1, 2))
    errors = np.linalg.norm(modes.remainder(response).values, axis=(1, 2))
    noise = np.linalg.norm(local_noise_levels(response), axis=(1, 2))
    is_missed = (errors > _MIN_FEATURE_ERROR * sizes) & (errors > _MIN_FEATURE_TO_NOISE * noise)
    runs = label(is_missed)[0]
    lengths = np.bincount(runs)
    lengths[0] = 0  # the label 0 is for the samples in no run
    if lengths.max() < _MIN_FEATURE_SAMPLES:
        return np.zeros(0)
    return response.omega[runs == lengths.argmax()]
