"""The checks of B, C and D that first-order and second-order models from files have in common."""

from typing import Any

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import InputError, warn
from pymor_spa.io.files import MAX_ENTRIES, check_size
from pymor_spa.linalg.basics import dense
from pymor_spa.models.state_space import real_matrix

#: More inputs or outputs than this probably mean the whole state, ...
_MANY_PORTS = 2000
#: ... and are refused if their sparse matrix would have more entries than this, about a gigabyte, once dense.
_MAX_ENTRIES_WITH_MANY_PORTS = 100_000_000


def checked_port_matrices(order: int, B: Any, C: Any, D: Any) -> tuple[Any, Any, Any]:
    """Return B, C and D, or raise if they are too large to become dense. Bᵀ stands in for a missing C."""
    if np.ndim(B) == 1 and order > 1:
        B = B[:, None]
    B = real_matrix('B', B)
    if B.shape[0] == order:
        _check_port_count(B, B.shape[1], 'inputs', 'columns of B')
    if C is None:
        warn('The file has no output matrix C. Using the transpose of B.')
        C = B.T
    C = real_matrix('C', C)
    if C.shape[1] == order:
        _check_port_count(C, C.shape[0], 'outputs', 'rows of C')
    for name, matrix in (('B', B), ('C', C), ('D', D)):
        check_size(name, np.shape(matrix))
    is_scalar = np.shape(D) in ((), (1,), (1, 1))
    if is_scalar and dense(D).item() == 0:  # MATLAB lets a scalar 0 stand for any zero D
        D = np.zeros((C.shape[0], B.shape[1]))
    return B, C, D


def _check_port_count(matrix: Any, count: int, ports: str, parts: str) -> None:
    """Raise if a sparse B or C with `count` ports is too large to become dense. The two texts are for the message."""
    entries = int(matrix.shape[0]) * int(matrix.shape[1])
    max_entries = _MAX_ENTRIES_WITH_MANY_PORTS if count > _MANY_PORTS else MAX_ENTRIES
    if sps.issparse(matrix) and entries > max_entries:
        hint = ' LRSPAReductor.reconstruct gives all states without them being outputs.' if ports == 'outputs' else ''
        raise InputError(
            f'the model has too many {ports}: {count:,}, which would take {8e-9 * entries:.1f} GB as a dense matrix. '
            f'Keep only the {parts} that you need, or combine them into a few.{hint}'
        )
