"""A stable model near an interpolant, by dropping modes and by ridge regression on the doubtful ones.

    H = reliable modes + doubtful modes + artefacts + constant

The reliable modes are stable and within the band, and are kept. The artefacts are unstable resonances within the
band; they mostly lie between two samples and have tiny residues, and are dropped. The others stand in for dynamics
that were not sampled, and lean on each other. They are mirrored and fitted to H − reliable modes by `least_squares`,
for ever smaller ridges, until their gains grow too large. This is a heuristic, with no bound on its error.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from pymor_spa.data_driven.fit.least_squares.linear import LinearFit
from pymor_spa.data_driven.fit.least_squares.variable_projection import alternating_least_squares
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.fit.widths import VISIBLE, widened
from pymor_spa.data_driven.pole_residue import ROUNDING, Modes
from pymor_spa.errors import warn
from pymor_spa.linalg.basics import TINY, gains, norm
from pymor_spa.models.samples import Response, nearest
from pymor_spa.models.state_space import StateSpace

#: A pole with a damping ratio below this is a resonance, and affects only the samples near it.
_RESONANT = 0.1
#: Modes may together be this much larger than the data's peak before they count as cancelling each other.
_HEADROOM = 3
#: From a ridge that suppresses the outputs to one that is hardly above rounding.
_RIDGES = (10, *10.0 ** -np.arange(12))
#: A residual within this factor of the least is as good.
_NEARLY_BEST = 1.2
#: The ridge of the last correction, which keeps it from adding large modes that cancel.
_CORRECTION_RIDGE = 0.01
#: The error near a pole is the largest among this many samples, since one alone may be small by chance.
_NEIGHBOURS = 5
#: Widening stops at this fraction of the distance to the nearest sample, beyond which it would erase the mode.
_MOST_WIDENING = 0.3


def stable_part(response: Response, modes: Modes) -> Modes:
    """Drop the unstable modes, and make up for what they contributed within the band."""
    stable, moduli = modes.poles.real < 0, abs(modes.poles)
    if modes.select(stable).error(response) < ROUNDING:
        return modes.select(stable)
    outside = (moduli > response.omega[-1]) | (moduli < response.omega[0])
    is_artefact = ~stable & ~outside & (abs(modes.poles.real) < _RESONANT * moduli)
    reliable = replace(modes.select(stable & ~outside), constant=np.zeros_like(modes.constant))
    doubtful = modes.select((outside | ~stable) & ~is_artefact).mirrored().normalized()
    allowed = _HEADROOM * max(abs(response.values).max(), norm(reliable.peaks))
    modes = reliable + _ridge_regression(reliable.remainder(response), doubtful, allowed)
    return _with_ridge_correction(response, _without_hidden_peaks(response, modes))


def _ridge_regression(response: Response, modes: Modes, allowed_gain: float) -> Modes:
    fits = [LinearFit(response, modes, _RIDGES[0])]
    for ridge in _RIDGES[1:]:
        fit = LinearFit(response, modes, ridge)
        if norm(fit.modes.peaks) > allowed_gain:
            break
        fits.append(fit)
    # Of the fits that are nearly the best, the first has the least gain where there are no samples.
    return next(fit.modes for fit in fits if norm(fit.residual) <= _NEARLY_BEST * norm(fits[-1].residual))


def _with_ridge_correction(response: Response, modes: Modes) -> Modes:
    """Let small changes of all outputs take up the error that is left."""
    modes = modes.normalized()
    change = LinearFit(modes.remainder(response), modes, _CORRECTION_RIDGE).modes
    return replace(modes, outputs=modes.outputs + change.outputs, constant=modes.constant + change.constant)


def _without_hidden_peaks(response: Response, modes: Modes) -> Modes:
    """Widen the resonances whose width is too small to show in the samples, given the error that remains there.

    Artefacts fall on either side of the axis. One that is barely stable would have a tall peak between two samples.
    A width w changes a sample at the distance d by about w · residue / d², and that may be as large as the error.
    """
    index = nearest(response.omega, modes.poles.imag)[0]
    error = maximum_filter1d(gains(modes.remainder(response).values), _NEIGHBOURS)[index]
    distance = abs(1j * response.omega[index] - modes.poles)
    residues = (modes.peaks * -modes.poles.real).clip(TINY)
    widths = distance * np.minimum(error * distance, _MOST_WIDENING * residues) / residues
    return replace(modes, poles=np.minimum(modes.poles.real, -widths) + 1j * modes.poles.imag)


def mirror_unstable_poles(response: Response, system: StateSpace, unstable_count: int) -> StateSpace:
    """Mirror the unstable poles and fit B and C again, with a warning. The order and D stay."""
    before = Modes.of(system)
    stable = before.poles.real < 0
    # A pole that was barely unstable must not become a tall peak between two samples.
    moved = widened(response.omega, before.select(~stable).mirrored(), VISIBLE)
    problem = Problem(replace(response, at_infinity=system.D))
    after = alternating_least_squares(problem, before.select(stable) + moved, 2)
    warn(
        f'Moved {unstable_count} unstable poles to the left half-plane. The relative RMS error at the samples was '
        f'{before.error(response):.2e} and is now {after.error(response):.2e}. '
        "More samples, gramians='interpolant' or fit() may do better."
    )
    return after.realization()
