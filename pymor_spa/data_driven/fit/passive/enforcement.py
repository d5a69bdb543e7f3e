"""A passive fit, by alternating between the convex problem in the outputs and a move of the poles and inputs.

`cutting_planes` makes a model passive without moving its poles. If that costs much, the poles were chosen for a gain
that is not allowed, mostly beyond the band. So variable projection fits the samples again, with a heavy penalty
that pulls towards the passive model, and the cutting planes follow. Only a round that lowers the error is kept.

This is a proximal alternating scheme with no guarantee of the global minimum; for the problem, see Grivet-Talocia and
Gustavsen, "Passive Macromodeling" (2016), chapter 10.
"""

from dataclasses import replace

import numpy as np

from pymor_spa.data_driven.fit.least_squares.regularization import with_regularized_widths
from pymor_spa.data_driven.fit.least_squares.variable_projection import variable_projection
from pymor_spa.data_driven.fit.passive.cutting_planes import passive_outputs
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.errors import ConvergenceError
from pymor_spa.linalg.basics import Array
from pymor_spa.response.passivity import is_passive

#: Passivity that raises the error by less than this factor is not worth another round.
_ACCEPTABLE_ERROR_RATIO = 1.05
#: The penalty points have this weight in the first round.
_FIRST_PENALTY_WEIGHT = 30.0
#: A round that fails multiplies that weight by this factor.
_PENALTY_GROWTH = 4
#: The poles move in at most this many rounds.
_MAX_ROUNDS = 6
#: Each round takes this many steps of variable projection.
_STEPS_PER_ROUND = 8


def passive_fit(problem: Problem, modes: Modes, kind: str) -> Modes:
    """Return a passive model of the same order. A known constant has to be passive."""
    if is_passive(modes.realization(), kind):
        return modes
    min_error = max(problem.error(modes), distance_from_passivity(problem, kind))
    best = passive_outputs(problem, modes, kind)
    penalty_weight = _FIRST_PENALTY_WEIGHT
    for _ in range(_MAX_ROUNDS):
        if best is not None and problem.error(best) <= _ACCEPTABLE_ERROR_RATIO * min_error:
            break
        proximal = replace(problem, penalty_target=best, penalty_weights=penalty_weight)
        guess = modes if best is None else best
        moved = with_regularized_widths(proximal, variable_projection(proximal, guess, _STEPS_PER_ROUND))
        trial = passive_outputs(problem, moved, kind)
        is_better = trial is not None and (best is None or problem.error(trial) < problem.error(best))
        if is_better:
            best = trial
        else:
            penalty_weight *= _PENALTY_GROWTH
    if best is None:
        knows_dc_gain = problem.response.at_infinity is not None  # the variable is 1/s then
        remedy = 'Choose another r, or leave out the DC gain.' if knows_dc_gain else 'Choose another r.'
        raise ConvergenceError(f'No passive model of order {modes.order} was found. {remedy}')
    return best


def nearest_passive(values: Array, kind: str) -> Array:
    """Return the passive matrices that are nearest in the Frobenius norm."""
    if kind == 'scattering':
        left, singular, right = np.linalg.svd(values, full_matrices=False)
        return values - left * (singular - 1).clip(0)[:, None, :] @ right
    eigenvalues, vectors = np.linalg.eigh((values + values.conj().swapaxes(1, 2)) / 2)
    return values - vectors * eigenvalues.clip(None, 0)[:, None, :] @ vectors.conj().swapaxes(1, 2)


def distance_from_passivity(problem: Problem, kind: str) -> float:
    """Return the relative error below which no passive model can get."""
    response = problem.response
    change = response.entry_weights * (response.values - nearest_passive(response.values, kind))
    return float(np.linalg.norm(change)) / response.size
