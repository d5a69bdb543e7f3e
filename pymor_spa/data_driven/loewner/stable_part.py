"""A stable model near an interpolant, by dropping modes and by ridge regression on the uncertain ones.

    H = reliable modes + uncertain modes + artefacts + constant

The reliable modes are stable and within the band, and are kept. The artefacts are unstable resonances within the
band; they mostly lie between two samples and have tiny residues, and are dropped. The others stand in for dynamics
that were not sampled, and partly cancel. They are mirrored and fitted to H − reliable modes by `LinearFit`,
for ever smaller ridges, until their gains grow too large. This is a heuristic, with no bound on its error.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from pymor_spa.data_driven.fit.least_squares.linear import LinearFit
from pymor_spa.data_driven.fit.least_squares.variable_projection import alternating_least_squares
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.fit.widths import VISIBLE_WIDTH, widened
from pymor_spa.data_driven.pole_residue import ROUNDING_ERROR, Modes
from pymor_spa.errors import warn
from pymor_spa.linalg.basics import TINY, gains, norm
from pymor_spa.models.samples import Response, nearest_frequencies
from pymor_spa.models.state_space import StateSpace

#: A pole with a damping ratio below this is a resonance, and affects only the samples near it.
_MAX_RESONANCE_DAMPING = 0.1
#: Modes may together be this much larger than the data's peak before they count as cancelling each other.
_MAX_GAIN_RATIO = 3
#: The trials go from a ridge that suppresses the outputs to one that is hardly above rounding.
_RIDGES = (10, *10.0 ** -np.arange(12))
#: A residual within this factor of the least is as good.
_RESIDUAL_SLACK = 1.2
#: This ridge keeps the last correction from adding large modes that cancel.
_CORRECTION_RIDGE = 0.01
#: The error near a pole is the largest among this many samples, since one alone may be small by chance.
_ERROR_WINDOW = 5
#: Widening stops at this fraction of the distance to the nearest sample, beyond which it would erase the mode.
_MAX_WIDTH_FRACTION = 0.3


def stable_part(response: Response, modes: Modes) -> Modes:
    """Drop the unstable modes, and make up for what they contributed within the band."""
    is_stable = modes.poles.real < 0
    if modes.select(is_stable).error(response) < ROUNDING_ERROR:
        return modes.select(is_stable)
    magnitudes = abs(modes.poles)
    is_beyond_band = (magnitudes > response.omega[-1]) | (magnitudes < response.omega[0])
    is_resonance = abs(modes.poles.real) < _MAX_RESONANCE_DAMPING * magnitudes
    is_reliable = is_stable & ~is_beyond_band
    is_artefact = ~is_stable & ~is_beyond_band & is_resonance

    reliable = replace(modes.select(is_reliable), constant=np.zeros_like(modes.constant))
    uncertain = modes.select(~is_reliable & ~is_artefact).mirrored().normalized()
    allowed_gain = _MAX_GAIN_RATIO * max(abs(response.values).max(), norm(reliable.peak_gains))
    modes = reliable + _ridge_regression(reliable.remainder(response), uncertain, allowed_gain)
    return _with_ridge_correction(response, _without_spurious_resonances(response, modes))


def _ridge_regression(response: Response, modes: Modes, allowed_gain: float) -> Modes:
    """Fit the outputs with ever smaller ridges while the modes stay within `allowed_gain`, and return a good fit."""
    fits = [LinearFit(response, modes, _RIDGES[0])]
    for ridge in _RIDGES[1:]:
        fit = LinearFit(response, modes, ridge)
        if norm(fit.modes.peak_gains) > allowed_gain:
            break
        fits.append(fit)
    # Of the fits that are nearly the best, the first has the least gain where there are no samples.
    return next(fit.modes for fit in fits if norm(fit.residual) <= _RESIDUAL_SLACK * norm(fits[-1].residual))


def _with_ridge_correction(response: Response, modes: Modes) -> Modes:
    """Let small changes of all outputs take up the error that is left."""
    modes = modes.normalized()
    change = LinearFit(modes.remainder(response), modes, _CORRECTION_RIDGE).modes
    return replace(modes, outputs=modes.outputs + change.outputs, constant=modes.constant + change.constant)


def _without_spurious_resonances(response: Response, modes: Modes) -> Modes:
    """Widen the resonances whose width is too small to show in the samples, given the error that remains there.

    Artefacts fall on either side of the axis. One that is barely stable would have a tall peak between two samples.
    A width w changes a sample at the distance d by about w · residue / d², and that may be as large as the error.
    """
    index = nearest_frequencies(response.omega, modes.poles.imag)[0]
    error = maximum_filter1d(gains(modes.remainder(response).values), _ERROR_WINDOW)[index]
    distance = abs(1j * response.omega[index] - modes.poles)
    residues = (modes.peak_gains * -modes.poles.real).clip(TINY)
    widths = distance * np.minimum(error * distance, _MAX_WIDTH_FRACTION * residues) / residues
    return replace(modes, poles=np.minimum(modes.poles.real, -widths) + 1j * modes.poles.imag)


def mirror_unstable_poles(response: Response, system: StateSpace, unstable_count: int) -> StateSpace:
    """Mirror the unstable poles and fit B and C again, with a warning. The order and D stay."""
    before = Modes.of(system)
    is_stable = before.poles.real < 0
    # A pole that was barely unstable must not become a tall peak between two samples.
    moved = widened(response.omega, before.select(~is_stable).mirrored(), VISIBLE_WIDTH)
    problem = Problem(replace(response, at_infinity=system.D))
    after = alternating_least_squares(problem, before.select(is_stable) + moved, rounds=2)
    warn(
        f'Moved {unstable_count} unstable poles to the left half-plane. The relative RMS error at the samples was '
        f'{before.error(response):.2e} and is now {after.error(response):.2e}. '
        "More samples, gramians='interpolant' or fit() may do better."
    )
    return after.realization()
