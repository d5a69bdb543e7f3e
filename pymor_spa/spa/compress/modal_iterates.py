"""Iterates for a dense system of many uncoupled modes: the system itself, with Gramian factors of low rank.

The singular value decomposition of full factors takes most of the time for such a system, and a low order needs only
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

#: The factors lack this fraction of the gain without cancellation, which serves bounds from a tenth of that gain on.
_FACTOR_TOLERANCE = 3e-4
#: The neighbour has this fraction of the columns.
_NEIGHBOUR_FRACTION = 0.75
#: Factors with more columns than this fraction of the states would save less time than a failed try costs.
_MAX_COLUMN_FRACTION = 0.7


def modal_iterates(system: StateSpace) -> Iterator[CompressedModel]:
    """Yield one iterate, or none if the system is small, discrete or not modal, or its factors have a high rank."""
    if system.order <= TINY_ORDER or system.discrete or not is_modal(system.A):
        return
    U, L = modal_factors(system.A, system.B, system.C, _FACTOR_TOLERANCE)
    if not 0 < min(U.shape[1], L.shape[1]) <= _MAX_COLUMN_FRACTION * system.order:
        return
    leading_U = U[:, : int(_NEIGHBOUR_FRACTION * U.shape[1])]
    leading_L = L[:, : int(_NEIGHBOUR_FRACTION * L.shape[1])]
    balancing, coarser = in_threads(partial(lyapunov_balancing, system), [(U, L), (leading_U, leading_L)])

    # The balancing's own absolute scale leaves out very slow poles, but the tolerance refers to all of them.
    absolute_gain = float(np.linalg.norm(U, axis=1) @ np.linalg.norm(L, axis=1))
    error = 2 * _FACTOR_TOLERANCE * absolute_gain
    change = 2 * (balancing.values.sum() - coarser.values.sum())
    error_ratio = min(1, error / max(change, TINY))
    neighbour = CompressedModel.complete(system, known_balancing=coarser)
    convergence = Convergence(neighbour, error_ratio, peak_points(system))
    yield CompressedModel.complete(
        system, error=ErrorEstimate.uniform(error), known_balancing=balancing, convergence=convergence
    )
