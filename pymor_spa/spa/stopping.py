"""The stopping rule: whether an iterate of the Galerkin projection is accurate enough for a request.

The reduced models of the iterate and of its neighbour, such as the round before it, show what a change in the
intermediate model does to the result. That takes in how sensitive the cut is, which a gap between two Hankel values
would only bound. The iterate's own error is taken to have the same effect, in proportion to its size.
"""

from typing import cast

import numpy as np

from pymor_spa.linalg.basics import Array, gains
from pymor_spa.response.solves import Solves, solves_for
from pymor_spa.spa.balance.square_root import Balancing
from pymor_spa.spa.compress.compressed_model import Convergence
from pymor_spa.spa.residualize.algorithm import reduce_onto
from pymor_spa.spa.verify.intermediate import ITERATE_TOLERANCE, Intermediate

#: What the iterate leaves out may widen the bound by this fraction.
_MAX_BOUND_WIDENING = 1e-2
#: The error of an iterate counts this many times in its bounds: as estimated, and as measured against the original.
_ERROR_COUNT_IN_BOUND = 2


def is_settled(iterate: Intermediate, r: int | None, tol: float | None, s0: float) -> bool:
    """Tell whether the iterate gives the same reduced model as the converged projection would, within the tolerance."""
    convergence = cast(Convergence, iterate.compressed.convergence)
    neighbour = convergence.neighbour.balancing
    order = _certain_order(iterate, convergence, r, tol)
    if order is None:
        return False
    stable_order = order - iterate.unstable_part.order
    if not 0 < stable_order < min(neighbour.rank, iterate.balancing.rank):
        return False
    tail = iterate.tails[order - 1]
    bound_is_tight = iterate.compressed.error.largest <= _MAX_BOUND_WIDENING * tail
    if not bound_is_tight:
        return False

    def reduced_response(balancing: Balancing, solves: Solves) -> Array:
        rom = reduce_onto(balancing.model, *balancing.bases(stable_order), s0, solves).system
        return rom.response(convergence.points)

    new = reduced_response(iterate.balancing, iterate.solves)
    old = reduced_response(neighbour, solves_for(neighbour.model))
    return bool(convergence.error_ratio * gains(new - old).max() <= ITERATE_TOLERANCE * tail)


def _certain_order(iterate: Intermediate, convergence: Convergence, r: int | None, tol: float | None) -> int | None:
    """Return the order that the request leads to, unless the converged model could lead to another."""
    if tol is None:
        return r
    new = iterate.balancing.values
    old = convergence.neighbour.balancing.values
    # The sum of the changes in the Hankel values, where a missing one counts as 0.
    change = abs(new[: len(old)] - old[: len(new)]).sum() + new[len(old) :].sum() + old[len(new) :].sum()
    slack = 2 * convergence.error_ratio * change + _ERROR_COUNT_IN_BOUND * iterate.compressed.error.largest
    lowest_order = 1 + int(np.sum(iterate.tails - slack > tol))
    highest_order = 1 + int(np.sum(iterate.tails + slack > tol))
    if r is not None and r < lowest_order:
        return r
    return lowest_order if lowest_order == highest_order else None
