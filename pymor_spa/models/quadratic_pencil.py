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
        self.order, self.sparse, self.symmetric, self.precision = structure.order, True, False, structure.precision
        self.structure, self.pattern = structure, Pattern(structure.K, structure.D, structure.M)
        self._kept: dict[complex, Factorization] = {}

    @cached_property
    def A(self) -> Matrix:  # type: ignore[override]
        return self.structure.first_order.A

    @cached_property
    def E(self) -> Matrix:  # type: ignore[override]
        return self.structure.first_order.mass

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
        quadratic, solve_N = self.quadratic(s, threads), self.N_factorization.solve
        M, D = self.structure.M, self.structure.D

        def solve(rhs: Array, transposed: bool, _: float | None) -> Array:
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
        return QuadraticPencil, (self.structure,)
