"""Iterates for a dense core of many modes that do not interact: the core itself, with Gramian factors of low rank.

The singular value decomposition of full factors takes most of the time for such a core, and a low order needs only
their leading columns. Fewer of those columns give the neighbour that the iterate is judged by.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pymor_spa.limits import TINY_ORDER
from pymor_spa.linalg.basics import TINY
from pymor_spa.linalg.machine import in_threads
from pymor_spa.linalg.modal_gramians import is_modal, modal_factors
from pymor_spa.models.state_space import StateSpace
from pymor_spa.response.grids import peak_points
from pymor_spa.spa.balance.lyapunov import lyapunov_balancing
from pymor_spa.spa.compress.compressed_model import CompressedModel, Convergence, ErrorEstimate

#: The factors lack this share of the gain without cancellation, which serves bounds from a tenth of that gain on.
_SHARE = 3e-4
#: The neighbour has this share of the columns.
_FEWER = 0.75
#: Factors with more columns than this share of the states would save less time than a failed try costs.
_MOST_COLUMNS = 0.7


def modal_iterates(core: StateSpace) -> Iterator[CompressedModel]:
    if core.order <= TINY_ORDER or core.discrete or not is_modal(core.A):
        return
    U, L = modal_factors(core.A, core.B, core.C, _SHARE)
    if not 0 < min(U.shape[1], L.shape[1]) <= _MOST_COLUMNS * core.order:
        return
    fewer = U[:, : int(_FEWER * U.shape[1])], L[:, : int(_FEWER * L.shape[1])]
    iterate, neighbour = in_threads(partial(lyapunov_balancing, core), [(U, L), fewer])
    # The balancing's own gross gain leaves out very slow poles, but the share is one of all.
    gross = float(np.linalg.norm(U, axis=1) @ np.linalg.norm(L, axis=1))
    error, change = 2 * _SHARE * gross, 2 * (iterate.values.sum() - neighbour.values.sum())
    ratio = min(1, error / max(change, TINY))
    convergence = Convergence(CompressedModel.complete(core, known_balancing=neighbour), ratio, peak_points(core))
    yield CompressedModel.complete(
        core, error=ErrorEstimate.uniform(error), known_balancing=iterate, convergence=convergence
    )
