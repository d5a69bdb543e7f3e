"""Solves with k·K + m·M by conjugate gradients and algebraic multigrid, for positive definite K and M.

pyamg coarsens K once. The same interpolation serves every combination, since adding mass only makes smoothing easier.
On each level M is lumped, so a V-cycle for |k|·K + |m|·M needs no matrices of its own. For complex weights that cycle
stays real.

Ruge and Stüben, "Algebraic multigrid", in Multigrid Methods, SIAM, 1987.
"""

from functools import partial, reduce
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
#: The coarse levels fill up. Couplings below this share of the strongest of both their unknowns are half of the work of
#: a cycle, and save no iteration.
_WEAK = 0.05
#: A level with no more unknowns is solved directly.
_COARSEST = 200
#: Jacobi's method divides by the absolute row sums over this factor. It converges for any factor below 2.
_OVERRELAXATION = 1.6
#: If the mass is this share of every row sum, smoothing does all, and the coarser levels are left out.
_HEAVY = 0.2


class _Level(NamedTuple):
    K: Matrix
    row_sums: Array
    mass: Array
    #: The interpolation from the next level, if there is one.
    P: Matrix | None


class Multigrid:
    def __init__(self, K: Matrix, M: Matrix) -> None:
        from pyamg import ruge_stuben_solver  # small models need not wait for this import

        self._K, self._M, self._levels = K, M, list[_Level]()
        mass = _row_sums(M)  # that is no less than M, so no level overshoots
        levels = ruge_stuben_solver(sps.csr_array(K), max_coarse=_COARSEST, **_COARSENING).levels
        while levels:
            level = levels.pop(0)
            P = getattr(level, 'P', None)
            matrix = _thinned(level.A) if self._levels and levels else level.A
            self._levels.append(_Level(matrix, _row_sums(matrix), mass, P))
            mass = mass if P is None else abs(P).T @ (mass * _row_sums(P))
        #: The entries of all levels.
        self.entries = sum(level.K.nnz for level in self._levels)

    def solve(self, k: float, m: complex, rhs: Array, rtol: float | None) -> tuple[Array, int]:
        """Return what `conjugate_gradients` does, with a cycle for each step."""

        def apply(x: Array) -> Array:
            return reduce(np.add, (c * _by_parts(X.dot, x) for c, X in ((k, self._K), (m, self._M)) if c))

        cycle = partial(_by_parts, self._cycle(k, abs(m)))
        return conjugate_gradients(apply, cycle, rhs.astype(np.result_type(m, rhs), copy=False), rtol)

    def _cycle(self, k: float, m: float, depth: int = 0) -> LinearMap:
        level = self._levels[depth]
        K, mass, P = level.K, m * level.mass, level.P
        sums = k * level.row_sums + mass
        if P is None and len(mass) <= _COARSEST:
            try:
                factors = spla.cho_factor(k * K.toarray() + np.diag(mass))
            except (np.linalg.LinAlgError, ValueError) as error:
                raise Stalled from error
            return lambda r: spla.cho_solve(factors, r, check_finite=False)
        weights = _OVERRELAXATION / sums
        if P is None or np.all(mass >= _HEAVY * sums):
            return weights.__mul__
        coarser = self._cycle(k, m, depth + 1)

        def residual(r: Array, x: Array) -> Array:
            result = K @ x
            result *= -k
            result += r - mass * x if m else r
            return result

        def cycle(r: Array) -> Array:
            x = weights * r
            x += P @ coarser(P.T @ residual(r, x))
            x += weights * residual(r, x)
            return x

        return cycle


def _thinned(K: Matrix) -> Matrix:
    """Move the weakest couplings onto the diagonal, in place. A cycle stays positive definite with any such matrix."""
    counts, sizes = np.diff(K.indptr), abs(K.data)
    is_diagonal = K.indices == np.repeat(np.arange(len(counts), dtype=K.indices.dtype), counts)
    sizes[is_diagonal] = 0
    limits = _WEAK * np.maximum.reduceat(sizes, K.indptr[:-1])
    is_weak = (sizes < np.repeat(limits, counts)) & (sizes < limits[K.indices]) & ~is_diagonal
    K.data[is_diagonal] += np.add.reduceat(K.data * is_weak, K.indptr[:-1])
    K.data[is_weak] = 0
    K.eliminate_zeros()
    return K.copy()  # that frees the room of the zeros


def _row_sums(X: Matrix) -> Array:
    """Those of |X|, whose `abs` would first sort the entries."""
    return sps.csr_array((abs(X.data), X.indices, X.indptr), X.shape) @ np.ones(X.shape[1])


def _by_parts(real_map: LinearMap, x: Array) -> Array:
    """SciPy would make a complex copy of the matrix for each product."""
    return real_map(x.real.copy()) + 1j * real_map(x.imag.copy()) if np.iscomplexobj(x) else real_map(x)
