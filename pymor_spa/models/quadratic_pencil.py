"""Solves with the first-order form of a structure, through its own matrices."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import Array, Matrix
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.models.second_order import SecondOrder
from pymor_spa.pencils.pencil import Pattern, Pencil


class QuadraticPencil(Pencil):
    """The first-order pencil, solved through K + sD + s²M, which has half the order and is often symmetric.

    For (A − sE)(q, v) = (f, g), the first row gives v = s·q + N⁻¹f, and the second
    −(K + sD + s²M) q = g + (D + sM) N⁻¹f.
    """

    def __init__(self, structure: SecondOrder) -> None:
        self.order = structure.order
        self.sparse = True
        self.symmetric = False
        self.precision = structure.precision
        self.structure = structure
        self.pattern = Pattern(structure.K, structure.D, structure.M)
        #: The factorizations that are kept, by point. Only that of K, at 0, ever is.
        self._cache: dict[complex, Factorization] = {}

    @cached_property
    def A(self) -> Matrix:  # type: ignore[override]
        return self.structure.first_order.A

    @cached_property
    def E(self) -> Matrix:  # type: ignore[override]
        return self.structure.first_order.mass

    def quadratic(self, s: complex, threads: int | None = None) -> Factorization:
        """Factorize K + sD + s²M. That of K is kept."""
        factorization = self._cache.get(s) or self.pattern.factorize((1, s, s * s), threads)
        if s == 0:
            return self._cache.setdefault(s, factorization)
        return factorization

    def release_factorization(self) -> None:
        """Release the factorization of K."""
        self._cache.clear()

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
        """Factorize a·A + e·E = a (A − sE)."""
        s = _real_if_possible(-e / a)
        a = _real_if_possible(a)
        quadratic = self.quadratic(s, threads)
        solve_N = self.N_factorization.solve
        M = self.structure.M
        D = self.structure.D

        def solve(rhs: Array, transposed: bool, _: float | None) -> Array:
            f, g = np.vsplit(rhs / a, 2)
            if transposed:
                y = -quadratic.solve(f + s * g, transposed=True)
                return np.vstack([solve_N(g + D.T @ y + s * (M.T @ y), transposed=True), y])
            f = solve_N(f)
            q = -quadratic.solve((g + D @ f + s * (M @ f)) if f.any() else g)
            return np.vstack([q, s * q + f])

        return Factorization(a * (self.A - s * self.E if s else self.A), solve, quadratic.nbytes)

    def factorize_if_regular(self, a: complex, e: complex) -> Factorization | None:
        """Factorize a·A + e·E, or return `None` if it is singular.

        Poles at 0 are known from the rigid-body modes, so only an exact zero pivot counts here.
        """
        try:
            return self.factorize(a, e)
        except SingularModelError:
            return None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return QuadraticPencil, (self.structure,)


def _real_if_possible(value: complex) -> complex:
    return value if value.imag else value.real
