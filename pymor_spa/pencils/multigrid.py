"""Solves with k·K + m·M by conjugate gradients and algebraic multigrid, for positive definite K and M.

pyamg coarsens K once. The same interpolation serves every combination, since adding mass only makes smoothing easier.
On each level M is lumped, so a V-cycle for |k|·K + |m|·M needs no matrices of its own. For complex weights that cycle
stays real.

Ruge and Stüben, "Algebraic multigrid", in Multigrid Methods, SIAM, 1987.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

from pymor_spa.linalg.basics import Array, Matrix
from pymor_spa.pencils.conjugate_gradients import LinearMap, Stalled, conjugate_gradients

#: Only negative couplings are strong, which suits flat and quadratic elements. The second pass triples what an
#: iteration gains across jumps in the conductivity, for twice the work.
_COARSENING = {
    'strength': ('classical', {'theta': 0.5, 'norm': 'min'}),
    'CF': ('RS', {'second_pass': True}),
    'interpolation': 'direct',
}
#: The coarse levels fill up. Couplings below this fraction of the strongest of both their unknowns are half of the work
#: of a cycle, and save no iteration.
_MIN_COUPLING_FRACTION = 0.05
#: A level with no more unknowns is solved directly.
_MAX_COARSEST_ORDER = 200
#: Jacobi's method divides by the absolute row sums over this factor. It converges for any factor below 2.
_OVERRELAXATION = 1.6
#: If the mass is this fraction of every row sum, smoothing does all, and the coarser levels are left out.
_DOMINANT_MASS_FRACTION = 0.2


class _Level(NamedTuple):
    """One level of the hierarchy."""

    K: Matrix
    #: The row sums of |K|.
    row_sums: Array
    #: The diagonal of the lumped M.
    mass: Array
    #: The interpolation from the next level, if there is one.
    P: Matrix | None


class Multigrid:
    """A hierarchy of coarsenings of K, which solves with any k·K + m·M."""

    def __init__(self, K: Matrix, M: Matrix) -> None:
        from pyamg import ruge_stuben_solver  # small models need not wait for this import

        self._K = K
        self._M = M
        self._levels: list[_Level] = []
        mass = _absolute_row_sums(M)  # that is no less than M, so no level overshoots
        levels = ruge_stuben_solver(sps.csr_array(K), max_coarse=_MAX_COARSEST_ORDER, **_COARSENING).levels
        while levels:
            level = levels.pop(0)
            P = getattr(level, 'P', None)
            is_finest = not self._levels
            is_coarsest = not levels
            matrix = level.A if is_finest or is_coarsest else _without_weak_couplings(level.A)
            self._levels.append(_Level(matrix, _absolute_row_sums(matrix), mass, P))
            if P is not None:
                mass = abs(P).T @ (mass * _absolute_row_sums(P))
        #: The number of entries on all levels.
        self.entries = sum(level.K.nnz for level in self._levels)

    def solve(self, k: float, m: complex, rhs: Array, rtol: float | None) -> tuple[Array, int]:
        """Solve with k·K + m·M for one vector. Return the solution and the number of V-cycles."""

        def apply(x: Array) -> Array:
            if not m:
                return k * _by_parts(self._K.dot, x)
            if not k:
                return m * _by_parts(self._M.dot, x)
            return k * _by_parts(self._K.dot, x) + m * _by_parts(self._M.dot, x)

        cycle = partial(_by_parts, self._v_cycle(k, abs(m)))
        return conjugate_gradients(apply, cycle, rhs.astype(np.result_type(m, rhs), copy=False), rtol)

    def _v_cycle(self, k: float, m: float, depth: int = 0) -> LinearMap:
        """Return the V-cycle for k·K + m·M from this level down, with one Jacobi step before and one after."""
        level = self._levels[depth]
        K = level.K
        P = level.P
        mass = m * level.mass
        sums = k * level.row_sums + mass
        if P is None and len(mass) <= _MAX_COARSEST_ORDER:
            try:
                factors = spla.cho_factor(k * K.toarray() + np.diag(mass))
            except (np.linalg.LinAlgError, ValueError) as error:
                raise Stalled from error
            return lambda r: spla.cho_solve(factors, r, check_finite=False)
        weights = _OVERRELAXATION / sums
        if P is None or np.all(mass >= _DOMINANT_MASS_FRACTION * sums):
            return lambda r: weights * r
        coarser = self._v_cycle(k, m, depth + 1)

        def residual(r: Array, x: Array) -> Array:
            result = K @ x
            result *= -k
            result += (r - mass * x) if m else r
            return result

        def cycle(r: Array) -> Array:
            x = weights * r
            x += P @ coarser(P.T @ residual(r, x))
            x += weights * residual(r, x)
            return x

        return cycle


def _without_weak_couplings(K: Matrix) -> Matrix:
    """Move the weakest couplings onto the diagonal, in place. A cycle stays positive definite with any such matrix."""
    counts = np.diff(K.indptr)
    sizes = abs(K.data)
    is_diagonal = K.indices == np.repeat(np.arange(len(counts), dtype=K.indices.dtype), counts)
    sizes[is_diagonal] = 0
    limits = _MIN_COUPLING_FRACTION * np.maximum.reduceat(sizes, K.indptr[:-1])
    is_weak = (sizes < np.repeat(limits, counts)) & (sizes < limits[K.indices]) & ~is_diagonal
    K.data[is_diagonal] += np.add.reduceat(K.data * is_weak, K.indptr[:-1])
    K.data[is_weak] = 0
    K.eliminate_zeros()
    return K.copy()  # that frees the room of the zeros


def _absolute_row_sums(X: Matrix) -> Array:
    """Return the row sums of |X|. SciPy's `abs` would first sort the entries."""
    return sps.csr_array((abs(X.data), X.indices, X.indptr), X.shape) @ np.ones(X.shape[1])


def _by_parts(real_map: LinearMap, x: Array) -> Array:
    """Apply a real map to the real and imaginary parts in turn, or SciPy would make a complex copy of its matrix."""
    if not np.iscomplexobj(x):
        return real_map(x)
    return real_map(x.real.copy()) + 1j * real_map(x.imag.copy())
