"""Variable projection that gives a model no more freedom than the samples demand.

There are three freedoms: a resonance narrower than `widths` calls visible, a gain beyond the band above the support of
`problem`, and an unstable pole. Each is decided by a trial: the fit is made with and without it, and the freedom stays
only if the error is then clearly smaller. This is the discrepancy principle, with the free fit's error as the noise
level; see Hansen, "Rank-Deficient and Discrete Ill-Posed Problems" (1998), section 7.2.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymor_spa.data_driven.fit.information import price
from pymor_spa.data_driven.fit.least_squares.variable_projection import alternating_least_squares, variable_projection
from pymor_spa.data_driven.fit.problem import STEEPEST, Problem
from pymor_spa.data_driven.fit.widths import (
    SAME_WIDTH,
    VISIBLE,
    is_in_band,
    is_narrow,
    widened,
    widest_allowed,
    widths_without_spikes,
)
from pymor_spa.data_driven.pole_residue import ROUNDING, Modes

#: The samples demand a freedom if it leaves less than this fraction of the error. Fitting noise rarely gains as much.
CLEARLY_BETTER = 0.7
#: Samples that are not quite causal always profit from a large gain beyond the band. So that gain has to leave this
#: smaller fraction of the error, unless it leaves only noise.
_DECISIVE = 0.25
#: A gain above this power of ω has to lower the error by the root of its excess besides. A real pole lowers it by
#: about the excess itself, and a lack of causality only by its logarithm.
_PLAUSIBLE_SLOPE = 2
#: No gain beyond the band may exceed the support by more than this factor, which leaves room between the checks.
MOST_EXCESS = 2.8
#: Steps of variable projection to see if a freedom helps, and to adapt to firmer guards.
_PROBE_STEPS = 4
#: The factor on the guards' weights in each round of taming, and the most rounds.
_FIRMER, _TAMING_ROUNDS = 2, 16


class Fit(NamedTuple):
    """A model, and the problem with the guards that this model needs."""

    problem: Problem
    modes: Modes

    @property
    def error(self) -> float:
        return self.problem.error(self.modes)

    @property
    def order(self) -> int:
        return self.modes.order

    @property
    def loose(self) -> Problem:
        """The problem for a model that starts from this one, and has to earn firm guards for itself."""
        return replace(self.problem, firmness=1.0)


def regularized_fit(problem: Problem, modes: Modes, steps: int, goal: float) -> Modes:
    """Run variable projection, and let resonances become narrow where the samples demand it."""
    omega = problem.response.omega
    modes = settled(problem, variable_projection(problem, modes, steps, goal))
    is_held = is_narrow(omega, modes, SAME_WIDTH * VISIBLE) & ~is_narrow(omega, modes)
    if not is_held.any() or problem.meets(modes, goal):
        return modes
    sharp = settled(problem, variable_projection(problem, modes, _PROBE_STEPS, goal, sharpen=True))
    if np.any(is_narrow(omega, sharp) & is_held):
        sharp = settled(problem, variable_projection(problem, sharp, steps, goal))
    return min(modes, sharp, key=problem.error)


def settled(problem: Problem, modes: Modes) -> Modes:
    """Widen the narrow resonances as far as the samples allow, and the spikes until they are gone."""
    omega = problem.response.omega
    if is_narrow(omega, modes).any() and problem.error(modes) >= ROUNDING:
        modes = alternating_least_squares(problem, widest_allowed(problem.response, modes))
        beyond = is_narrow(omega, modes) & ~is_in_band(omega, modes)
        if beyond.any():  # such poles lean on each other, so they are judged together, after a new fit
            wide = alternating_least_squares(problem, widened(omega, modes, VISIBLE * beyond))
            goal = problem.error(modes) / CLEARLY_BETTER
            wide = variable_projection(problem, wide, _PROBE_STEPS, goal)
            modes = wide if problem.error(wide) <= goal else modes
    for _ in range(_TAMING_ROUNDS):
        poles = np.sign(modes.poles.real) * widths_without_spikes(problem.response, modes) + 1j * modes.poles.imag
        if np.array_equal(poles, modes.poles):
            break
        modes = alternating_least_squares(problem, replace(modes, poles=poles))
    return modes


def released(problem: Problem, modes: Modes) -> Fit:
    """Let the gain rise beyond the ends of the band at which the guards clearly spoil the fit."""
    pressing = (problem.excess(modes) > 1) & (np.array(problem.slopes) < STEEPEST)
    if not pressing.any():
        return Fit(problem, modes)
    free = replace(problem, slopes=tuple(np.where(pressing, STEEPEST, problem.slopes)), firmness=1.0)
    trial = variable_projection(free, modes, _PROBE_STEPS)
    if not _demands_gain(problem, trial, modes):
        return Fit(problem, modes)
    modes = variable_projection(problem, modes, _PROBE_STEPS)  # the further steps alone may have helped
    return Fit(free, trial) if _demands_gain(problem, trial, modes) else Fit(problem, modes)


def tamed(problem: Problem, modes: Modes) -> Fit:
    """Make the guards firmer until the gain beyond the band is within the support, unless the samples object."""
    firm, trial = problem.with_trends(), modes
    for _ in range(_TAMING_ROUNDS):
        too_high = firm.guards_near_excess(trial, MOST_EXCESS)
        if not too_high.any():
            return Fit(firm, trial)
        firm = replace(firm, firmness=np.where(too_high, _FIRMER, 1) * firm.firmness)
        trial = alternating_least_squares(firm, trial)  # the residues yield even if no step in the poles succeeds
        trial = settled(firm, variable_projection(firm, trial, _PROBE_STEPS))
        if _demands_gain(problem, modes, trial):
            return Fit(problem, modes)
    return Fit(firm, trial)


def polished(problem: Problem, modes: Modes, steps: int, goal: float) -> Fit:
    """Fit to the end, with the gain beyond the band that the samples demand of this model."""
    problem, modes = released(problem, modes)
    return tamed(problem, regularized_fit(problem, modes, steps, goal))


def stabilized(problem: Problem, modes: Modes) -> Modes:
    """Mirror each unstable pole that is not worth as much to the information criterion as a state."""
    for k in np.flatnonzero(modes.poles.real > 0):
        poles = modes.poles.copy()
        poles[k] = -poles[k].conj()
        trial = alternating_least_squares(problem, replace(modes, poles=poles))
        if problem.error(trial) <= max(problem.error(modes), ROUNDING) * np.exp(price(problem.response, 1)):
            modes = trial
    return modes


def _demands_gain(problem: Problem, free: Modes, held: Modes) -> bool:
    error, other = problem.error(free), problem.error(held)
    if error >= CLEARLY_BETTER * other:
        return False
    rising = replace(problem, slopes=tuple(np.maximum(problem.with_trends().slopes, _PLAUSIBLE_SLOPE)))
    other /= np.sqrt(max(rising.excess(free).max() / MOST_EXCESS, 1))
    return error < _DECISIVE * other or (error < CLEARLY_BETTER * other and problem.is_noise(error))
