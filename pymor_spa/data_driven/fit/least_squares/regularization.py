"""Variable projection that gives a model no more freedom than the samples demand.

There are three freedoms: a resonance narrower than `widths` calls visible, a gain beyond the band above the envelope of
`problem`, and an unstable pole. Each is decided by a trial: the fit is made with and without it, and the freedom stays
only if the error is then clearly smaller. This is the discrepancy principle, with the relaxed fit's error as the noise
level; see Hansen, "Rank-Deficient and Discrete Ill-Posed Problems" (1998), section 7.2.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymor_spa.data_driven.fit.information import bic_penalty
from pymor_spa.data_driven.fit.least_squares.variable_projection import alternating_least_squares, variable_projection
from pymor_spa.data_driven.fit.problem import MAX_SLOPE, Problem
from pymor_spa.data_driven.fit.widths import (
    VISIBLE_WIDTH,
    WIDTH_SLACK,
    is_in_band,
    is_narrow,
    required_widths,
    widened,
    widest_allowed,
)
from pymor_spa.data_driven.pole_residue import ROUNDING_ERROR, Modes

#: The samples demand a freedom if it leaves less than this fraction of the error. Fitting noise rarely gains as much.
_SIGNIFICANT_ERROR_RATIO = 0.7
#: Samples that are not quite causal always profit from a large gain beyond the band. So that gain has to leave this
#: smaller fraction of the error, unless it leaves only noise.
_DECISIVE_ERROR_RATIO = 0.25
#: A gain above this power of ω has to lower the error by the root of its excess besides. A real pole lowers it by
#: about the excess itself, and a lack of causality only by its logarithm.
_MAX_PLAUSIBLE_SLOPE = 2
#: No gain beyond the band may exceed the envelope by more than this factor, which leaves room between the checks.
_MAX_GAIN_TO_ENVELOPE = 2.8
#: This many steps of variable projection show whether a freedom helps, or adapt a model to larger penalty weights.
_TRIAL_STEPS = 4
#: Each round of regularization multiplies the weights of the penalty points at too large a gain by this factor.
_PENALTY_GROWTH = 2
#: The regularization of the widths, and that of the gain, each take at most this many rounds.
_MAX_REGULARIZATION_ROUNDS = 16


class Fit(NamedTuple):
    """A model, and the problem with the envelope and the penalty weights that this model needs."""

    problem: Problem
    modes: Modes

    @property
    def error(self) -> float:
        return self.problem.error(self.modes)

    @property
    def order(self) -> int:
        return self.modes.order

    @property
    def fresh_problem(self) -> Problem:
        """The problem with its penalty weights reset, for a fit that takes this model as its initial guess."""
        return replace(self.problem, penalty_weights=1.0)


def regularized_fit(problem: Problem, modes: Modes, steps: int, goal: float) -> Modes:
    """Run variable projection, and let resonances become narrow where the samples demand it."""
    omega = problem.response.omega
    modes = with_regularized_widths(problem, variable_projection(problem, modes, steps, goal))
    is_barely_visible = is_narrow(omega, modes, WIDTH_SLACK * VISIBLE_WIDTH) & ~is_narrow(omega, modes)
    if not is_barely_visible.any() or problem.meets(modes, goal):
        return modes
    sharp = with_regularized_widths(problem, variable_projection(problem, modes, _TRIAL_STEPS, goal, sharpen=True))
    if np.any(is_narrow(omega, sharp) & is_barely_visible):
        sharp = with_regularized_widths(problem, variable_projection(problem, sharp, steps, goal))
    return min(modes, sharp, key=problem.error)


def with_regularized_widths(problem: Problem, modes: Modes) -> Modes:
    """Widen the narrow resonances as far as the samples allow, and the spurious ones until they are gone."""
    response = problem.response
    if is_narrow(response.omega, modes).any() and problem.error(modes) >= ROUNDING_ERROR:
        modes = alternating_least_squares(problem, widest_allowed(response, modes))
        modes = _widened_beyond_band(problem, modes)
    for _ in range(_MAX_REGULARIZATION_ROUNDS):
        poles = np.sign(modes.poles.real) * required_widths(response, modes) + 1j * modes.poles.imag
        if np.array_equal(poles, modes.poles):
            break
        modes = alternating_least_squares(problem, replace(modes, poles=poles))
    return modes


def _widened_beyond_band(problem: Problem, modes: Modes) -> Modes:
    """Make the narrow resonances beyond the band visible, unless that raises the error clearly.

    Such poles can make up for each other, so they are judged together, after a new fit.
    """
    omega = problem.response.omega
    is_narrow_beyond = is_narrow(omega, modes) & ~is_in_band(omega, modes)
    if not is_narrow_beyond.any():
        return modes
    min_widths = np.where(is_narrow_beyond, VISIBLE_WIDTH, 0)
    wide = alternating_least_squares(problem, widened(omega, modes, min_widths))
    goal = problem.error(modes) / _SIGNIFICANT_ERROR_RATIO
    wide = variable_projection(problem, wide, _TRIAL_STEPS, goal)
    return wide if problem.error(wide) <= goal else modes


def with_relaxed_gain(problem: Problem, modes: Modes) -> Fit:
    """Let the gain rise beyond the ends of the band at which the penalty clearly spoils the fit."""
    is_restrained = (problem.gain_to_envelope(modes) > 1) & (np.array(problem.slopes) < MAX_SLOPE)
    if not is_restrained.any():
        return Fit(problem, modes)
    relaxed = replace(problem, slopes=tuple(np.where(is_restrained, MAX_SLOPE, problem.slopes)), penalty_weights=1.0)
    trial = variable_projection(relaxed, modes, _TRIAL_STEPS)
    if not _demands_gain(problem, trial, modes):
        return Fit(problem, modes)
    modes = variable_projection(problem, modes, _TRIAL_STEPS)  # the further steps alone may have helped
    return Fit(relaxed, trial) if _demands_gain(problem, trial, modes) else Fit(problem, modes)


def with_regularized_gain(problem: Problem, modes: Modes) -> Fit:
    """Raise the penalty weights until the gain beyond the band is near the envelope, unless the samples demand more."""
    strict = problem.with_trends()
    trial = modes
    for _ in range(_MAX_REGULARIZATION_ROUNDS):
        is_too_high = strict.penalty_points_exceeding(trial, _MAX_GAIN_TO_ENVELOPE)
        if not is_too_high.any():
            break
        strict = replace(strict, penalty_weights=np.where(is_too_high, _PENALTY_GROWTH, 1) * strict.penalty_weights)
        trial = alternating_least_squares(strict, trial)  # the residues yield even if no step in the poles succeeds
        trial = with_regularized_widths(strict, variable_projection(strict, trial, _TRIAL_STEPS))
        if _demands_gain(problem, modes, trial):
            return Fit(problem, modes)
    return Fit(strict, trial)


def final_fit(problem: Problem, modes: Modes, steps: int, goal: float) -> Fit:
    """Fit to the end, with the gain beyond the band that the samples demand of this model."""
    problem, modes = with_relaxed_gain(problem, modes)
    return with_regularized_gain(problem, regularized_fit(problem, modes, steps, goal))


def stabilized(problem: Problem, modes: Modes) -> Modes:
    """Mirror each unstable pole that is not worth as much to the information criterion as a state."""
    for k in np.flatnonzero(modes.poles.real > 0):
        poles = modes.poles.copy()
        poles[k] = -poles[k].conj()
        trial = alternating_least_squares(problem, replace(modes, poles=poles))
        allowed_error = max(problem.error(modes), ROUNDING_ERROR) * np.exp(bic_penalty(problem.response, 1))
        if problem.error(trial) <= allowed_error:
            modes = trial
    return modes


def _demands_gain(problem: Problem, relaxed: Modes, restrained: Modes) -> bool:
    """Tell whether the `relaxed` model fits so much better that the samples justify its larger gain beyond the band."""
    error = problem.error(relaxed)
    reference = problem.error(restrained)
    if error >= _SIGNIFICANT_ERROR_RATIO * reference:
        return False
    plausible = replace(problem, slopes=tuple(np.maximum(problem.with_trends().slopes, _MAX_PLAUSIBLE_SLOPE)))
    excess = max(plausible.gain_to_envelope(relaxed).max() / _MAX_GAIN_TO_ENVELOPE, 1)
    reference /= np.sqrt(excess)
    is_decisive = error < _DECISIVE_ERROR_RATIO * reference
    is_significant = error < _SIGNIFICANT_ERROR_RATIO * reference
    return is_decisive or (is_significant and problem.is_noise(error))
