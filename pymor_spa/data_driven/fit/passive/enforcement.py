"""A passive fit, by alternating between the convex problem in the outputs and a move of the poles and inputs.

`cutting_planes` makes a model passive without moving its poles. If that costs much, the poles were chosen for a gain
that is not allowed, mostly beyond the band. So variable projection fits the samples again, with firm guards that pull
towards the passive model, and the cutting planes follow. Only a round that lowers the error is kept.

This is a proximal alternating scheme with no guarantee of the global minimum; for the problem, see Grivet-Talocia and
Gustavsen, "Passive Macromodeling" (2016), chapter 10.
"""

from dataclasses import replace

import numpy as np

from pymor_spa.data_driven.fit.least_squares.regularization import settled
from pymor_spa.data_driven.fit.least_squares.variable_projection import variable_projection
from pymor_spa.data_driven.fit.passive.cutting_planes import passive_outputs
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.errors import ConvergenceError
from pymor_spa.linalg.basics import Array
from pymor_spa.response.passivity import is_passive

#: Passivity that raises the error by less than this factor is not worth another round.
_CHEAP = 1.05
#: The guards' firmness in the first round, and its factor after a round that failed.
_FIRMNESS, _FIRMER = 30.0, 4
#: The most rounds, and the steps of variable projection in each.
_ROUNDS, _STEPS = 6, 8


def passive_fit(problem: Problem, modes: Modes, kind: str) -> Modes:
    """Return a passive model of the same order. A known constant has to be passive."""
    if is_passive(modes.realization(), kind):
        return modes
    response = problem.response
    least = max(problem.error(modes), distance_from_passivity(problem, kind))
    best, firmness = passive_outputs(problem, modes, kind), _FIRMNESS
    for _ in range(_ROUNDS):
        if best is not None and problem.error(best) <= _CHEAP * least:
            break
        held = replace(problem, anchor=best, firmness=firmness)
        moved = settled(held, variable_projection(held, best or modes, _STEPS))
        trial = passive_outputs(problem, moved, kind)
        if trial is not None and (best is None or problem.error(trial) < problem.error(best)):
            best = trial
        else:
            firmness *= _FIRMER
    if best is None:
        remedy = 'Choose another r' + ('.' if response.at_infinity is None else ', or leave out the DC gain.')
        raise ConvergenceError(f'No passive model of order {modes.order} was found. {remedy}')
    return best


def nearest_passive(values: Array, kind: str) -> Array:
    """Return the passive matrices that are nearest in the Frobenius norm."""
    if kind == 'scattering':
        left, singular, right = np.linalg.svd(values, full_matrices=False)
        return values - left * (singular - 1).clip(0)[:, None, :] @ right
    levels, vectors = np.linalg.eigh((values + values.conj().swapaxes(1, 2)) / 2)
    return values - vectors * levels.clip(None, 0)[:, None, :] @ vectors.conj().swapaxes(1, 2)


def distance_from_passivity(problem: Problem, kind: str) -> float:
    """Return the relative error below which no passive model can get."""
    response = problem.response
    change = response.entry_weights * (response.values - nearest_passive(response.values, kind))
    return float(np.linalg.norm(change)) / response.size
