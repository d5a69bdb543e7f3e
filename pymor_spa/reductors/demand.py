"""Whether a draft of the intermediate model is accurate enough for a request.

The reduced models of the draft and of its neighbour, such as the round before it, show what a change in the
intermediate model does to the result. That takes in how sensitive the cut is, which a gap between two Hankel values
would only bound. The draft's own error is taken to have the same effect, in proportion to its size.
"""

import numpy as np

from pymor_spa.linalg.basics import gains
from pymor_spa.reductors.stages import Stages
from pymor_spa.residualize.algorithm import reduce_balanced
from pymor_spa.systems.solves import solves_for
from pymor_spa.verify.checks import values_at

#: The reduced model may differ by this share of its bound from the one that the finished compression gives.
REDUCED_SHARE = 1e-3
#: What the draft leaves out may widen the bound by this share.
_BOUND_SHARE = 1e-2
#: The error of a draft counts this many times in its bounds: as estimated, and as measured against the original.
_ERROR_IN_BOUND = 2


def is_enough(stages: Stages, r: int | None, tol: float | None, s0: float) -> bool:
    draft = stages.intermediate.draft
    if draft is None or stages.options.balancing != 'lyapunov':
        return draft is None
    order = _certain_order(stages, r, tol)
    if order is None or not 0 < order - stages.kept_order < min(draft.neighbour.rank, stages.balancing.rank):
        return False
    tail = stages.tails[order - 1]
    if not stages.intermediate.error <= _BOUND_SHARE * tail:
        return False
    pairs = (stages.balancing, stages.solves), (draft.neighbour, solves_for(draft.neighbour.model))
    new, old = (
        values_at(reduce_balanced(balancing, order - stages.kept_order, s0, solves).rom, draft.points)
        for balancing, solves in pairs
    )
    return bool(draft.share_left * gains(new - old).max() <= REDUCED_SHARE * tail)


def _certain_order(stages: Stages, r: int | None, tol: float | None) -> int | None:
    """Return the order that the request leads to, unless the finished model could lead to another."""
    draft = stages.intermediate.draft
    if tol is None or draft is None:
        return r
    new, old = stages.balancing.values, draft.neighbour.values
    drift = abs(new[: len(old)] - old[: len(new)]).sum() + new[len(old) :].sum() + old[len(new) :].sum()
    slack = 2 * draft.share_left * drift + _ERROR_IN_BOUND * stages.intermediate.error + REDUCED_SHARE * tol
    earliest, latest = (1 + int(np.sum(stages.tails + side * slack > tol)) for side in (-1, 1))
    if r is not None and r < earliest:
        return r
    return earliest if earliest == latest else None
