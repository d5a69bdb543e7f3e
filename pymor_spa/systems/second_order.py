"""Recognizing M q̈ + D q̇ + K q = B u in its first-order form.

That form has the states (q, q̇), and the matrices E = [[N, 0], [0, M]] and A = [[0, N], [−K, −D]], where N is
usually the identity.
"""

from typing import NamedTuple

import scipy.sparse as sps

from pymor_spa.linalg.basics import Matrix
from pymor_spa.systems.matrices import Matrices


class SecondOrder(NamedTuple):
    M: Matrix
    D: Matrix
    K: Matrix


def second_order(system: Matrices) -> SecondOrder | None:
    """Return the three sparse matrices, if the system has that form."""
    n = system.order // 2
    if system.order % 2 or n == 0 or system.B[:n].any() or system.A.diagonal()[:n].any():
        return None
    A, E = sps.csr_matrix(system.A), sps.csr_matrix(system.mass)
    N = E[:n, :n]
    if any(block.count_nonzero() for block in (A[:n, :n], E[:n, n:], E[n:, :n], A[:n, n:] - N)):
        return None
    return SecondOrder(E[n:, n:], -A[n:, n:], -A[n:, :n]) if N.diagonal().all() else None
