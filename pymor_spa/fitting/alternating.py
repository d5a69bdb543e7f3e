"""The residues for given poles, by alternating least squares.

A residue c bᵀ is linear in b for a fixed c, and in c for a fixed b. Transposing the samples and the model swaps the
two, so each round solves the problem of `least_squares` twice: for all b, and then for all c.
"""

from pymor_spa.fitting.least_squares import LinearFit, with_guards
from pymor_spa.fitting.modes import Modes
from pymor_spa.frequency.samples import Response

#: Guards are weighted for this relative error at most, so that a poor start does not pull the fit to 0.
_MOST_GUARD_ERROR = 0.1


def alternating_least_squares(response: Response, modes: Modes, rounds: int = 2) -> Modes:
    """Keep the poles, which must be stable, and fit the inputs and the outputs in turn."""
    for _ in range(2 * rounds):
        response, modes = response.transposed(), modes.transposed()
        guarded = with_guards(response, min(modes.error(response), _MOST_GUARD_ERROR))
        modes = LinearFit(guarded, modes.normalized()).modes
    return modes
