"""Recognizing M q̈ + D q̇ + K q = B u in its first-order form, and solving with it.

That form has the states (q, q̇), and the matrices E = [[N, 0], [0, M]] and A = [[0, N], [−K, −D]], where N is
usually the identity.
"""

from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import Array, Matrix
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.pencil import Pattern, Pencil
from pymor_spa.systems.matrices import Matrices


class SecondOrder(NamedTuple):
    M: Matrix
    D: Matrix
    K: Matrix
    N: Matrix

    @property
    def is_undamped(self) -> bool:
        return not (self.D + self.D.T).count_nonzero()


def second_order(system: Matrices) -> SecondOrder | None:
    """Return the sparse matrices, if the system has that form."""
    n = system.order // 2
    if system.order % 2 or n == 0 or system.B[:n].any() or system.A.diagonal()[:n].any():
        return None
    A, E = sps.csr_matrix(system.A), sps.csr_matrix(system.mass)
    N = E[:n, :n]
    if any(block.count_nonzero() for block in (A[:n, :n], E[:n, n:], E[n:, :n], A[:n, n:] - N)):
        return None
    return SecondOrder(E[n:, n:], -A[n:, n:], -A[n:, :n], N) if N.diagonal().all() else None


class QuadraticPencil(Pencil):
    """The first-order pencil, solved through K + sD + s²M, which has half the order and is often symmetric.

    For (A − sE)(q, v) = (f, g), the first row gives v = s·q + N⁻¹f, and the second
    −(K + sD + s²M) q = g + (D + sM) N⁻¹f.
    """

    def __init__(self, A: Matrix, E: Matrix, structure: SecondOrder) -> None:
        self.order, self.sparse, self.symmetric = A.shape[0], True, False
        self.A, self.E, self.structure = A, E, structure
        self.pattern = Pattern(structure.K, structure.D, structure.M)
        self._kept: dict[complex, Factorization] = {}

    def quadratic(self, s: complex, threads: int | None = None) -> Factorization:
        """Factorize K + sD + s²M. That of K is kept."""
        factorization = self._kept.get(s) or self.pattern.factorize((1, s, s * s), threads)
        return self._kept.setdefault(s, factorization) if s == 0 else factorization

    def forget(self) -> None:
        self._kept.clear()

    @cached_property
    def N_factorization(self) -> Factorization:
        return cast(Factorization, Pencil(self.structure.N, self.structure.N).E_factorization)

    @cached_property
    def E_factorization(self) -> Factorization | None:
        return Pencil(self.E, self.E).E_factorization

    @property
    def is_cheap(self) -> bool:
        return False

    def factorize(self, a: complex, e: complex, *, threads: int | None = None) -> Factorization:
        a, s = (value if value.imag else value.real for value in (a, -e / a))
        quadratic, solve_N, (M, D, *_) = self.quadratic(s, threads), self.N_factorization.solve, self.structure

        def solve(rhs: Array, transposed: bool) -> Array:
            f, g = np.vsplit(rhs / a, 2)
            if transposed:
                y = -quadratic.solve(f + s * g, transposed=True)
                return np.vstack([solve_N(g + D.T @ y + s * (M.T @ y), transposed=True), y])
            f = solve_N(f)
            q = -quadratic.solve(g + D @ f + s * (M @ f) if f.any() else g)
            return np.vstack([q, s * q + f])

        return Factorization(a * (self.A - s * self.E if s else self.A), solve, quadratic.nbytes)

    def regular(self, a: complex, e: complex) -> Factorization | None:
        """Poles at 0 are known from the rigid-body modes, so only an exact zero pivot counts here."""
        try:
            return self.factorize(a, e)
        except SingularModelError:
            return None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return QuadraticPencil, (self.A, self.E, self.structure)
