"""The stopping rule: whether an iterate of the Galerkin projection is accurate enough for a request.

The reduced models of the iterate and of its neighbour, such as the round before it, show what a change in the
intermediate model does to the result. That takes in how sensitive the cut is, which a gap between two Hankel values
would only bound. The iterate's own error is taken to have the same effect, in proportion to its size.
"""

from typing import cast

import numpy as np

from pymor_spa.linalg.basics import gains
from pymor_spa.response.solves import solves_for
from pymor_spa.spa.compress.compressed_model import Convergence
from pymor_spa.spa.residualize.algorithm import reduce_onto
from pymor_spa.spa.verify.intermediate import ITERATE_SHARE, Intermediate

#: What the iterate leaves out may widen the bound by this share.
_BOUND_SHARE = 1e-2
#: The error of an iterate counts this many times in its bounds: as estimated, and as measured against the original.
_ERROR_IN_BOUND = 2


def is_settled(iterate: Intermediate, r: int | None, tol: float | None, s0: float) -> bool:
    convergence, kept = cast(Convergence, iterate.compressed.convergence), iterate.unstable_part.order
    neighbour, order = convergence.neighbour.balancing, _certain_order(iterate, convergence, r, tol)
    if order is None or not 0 < order - kept < min(neighbour.rank, iterate.balancing.rank):
        return False
    tail = iterate.tails[order - 1]
    if not iterate.compressed.error.largest <= _BOUND_SHARE * tail:
        return False
    pairs = (iterate.balancing, iterate.solves), (neighbour, solves_for(neighbour.model))
    roms = (reduce_onto(each.model, *each.bases(order - kept), s0, solves).system for each, solves in pairs)
    new, old = (rom.response(convergence.points) for rom in roms)
    return bool(convergence.error_ratio * gains(new - old).max() <= ITERATE_SHARE * tail)


def _certain_order(iterate: Intermediate, convergence: Convergence, r: int | None, tol: float | None) -> int | None:
    """Return the order that the request leads to, unless the converged model could lead to another."""
    if tol is None:
        return r
    new, old = iterate.balancing.values, convergence.neighbour.balancing.values
    drift = abs(new[: len(old)] - old[: len(new)]).sum() + new[len(old) :].sum() + old[len(new) :].sum()
    slack = 2 * convergence.error_ratio * drift + _ERROR_IN_BOUND * iterate.compressed.error.largest
    earliest, latest = (1 + int(np.sum(iterate.tails + side * slack > tol)) for side in (-1, 1))
    if r is not None and r < earliest:
        return r
    return earliest if earliest == latest else None
