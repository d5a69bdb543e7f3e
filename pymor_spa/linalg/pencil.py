"""Direct solves with the linear combinations of two matrices."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from scipy.sparse.linalg import splu

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import EPS, Array, Matrix, dense, random_block
from pymor_spa.linalg.machine import core_count

try:
    import rslab
except ImportError:  # it has no wheel for this platform; SuperLU takes over
    rslab = None  # type: ignore[assignment]

_SINGULAR = 'The matrix is singular.'
#: Each rslab factor keeps a workspace of several times its largest right-hand side.
_MOST_SOLVED_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Factorization:
    """A factorized matrix."""

    matrix: Matrix
    backend: Callable[[Array, bool], Array]
    nbytes: int
    #: How many eigenvalues are positive, if the matrix is real symmetric and the backend tells.
    positive_count: int | None = None

    def solve(self, rhs: Array, *, transposed: bool = False) -> Array:
        """Solve with the matrix or its plain transpose, for each column of `rhs`."""
        if np.iscomplexobj(rhs) and not np.iscomplexobj(self.matrix):
            return self.solve(rhs.real, transposed=transposed) + 1j * self.solve(rhs.imag, transposed=transposed)
        return self.backend(rhs.astype(self.matrix.dtype, copy=False), transposed)

    def solve_refined(self, rhs: Array) -> Array:
        """Solve with one step of iterative refinement, which makes the result insensitive to scaling."""
        solution = self.solve(rhs)
        return solution + self.solve(rhs - self.matrix @ solution)

    def is_backward_stable(self) -> bool:
        rhs = self.matrix @ random_block(self.matrix.shape[0], 1)
        x = self.solve(rhs)
        return bool(np.all(abs(self.matrix @ x - rhs) <= 1e-11 * (abs(self.matrix) @ abs(x) + abs(rhs))))

    def is_nearly_singular(self) -> bool:
        """Tell whether rounding the entries could change the inverse entirely. Scaling does not affect the test."""
        magnitude = abs(self.matrix)
        x = signs = np.sign(random_block(self.matrix.shape[0], 1))
        with np.errstate(all='ignore'):
            for _ in range(3):
                x = self.solve(signs * (magnitude @ abs(x / abs(x).max())))
        return not abs(x).max() < 0.1 / (EPS * np.sqrt(len(x)))


class Pencil:
    """The matrices a·A + e·E, dense or sparse. Sparse ones share one ordering and symbolic analysis."""

    def __init__(self, A: Matrix, E: Matrix | None = None) -> None:
        self.order: int = A.shape[0]
        self.sparse: bool = sps.issparse(A)
        self.A: Matrix
        self.E: Matrix
        E = sps.identity(self.order) if E is None else E
        if not self.sparse:
            self.A, self.E, self.symmetric = A, dense(E), False
            return
        self.A, self.E = sps.csr_matrix(A), sps.csr_matrix(E)
        self.symmetric = _is_symmetric(self.A) and _is_symmetric(self.E)
        # One complex matrix holds both on their joint pattern.
        self._joint = sps.csc_matrix(self.A + 1j * self.E)
        self._joint.sum_duplicates()
        self._analysis = self._analyze()

    @classmethod
    def continuous(cls, A: Matrix, E: Matrix | None, discrete: bool) -> 'Pencil':
        """Return the pencil (A, E), or in discrete time its Cayley transform (A − E, A + E)."""
        if not discrete:
            return cls(A, E)
        if E is None:
            E = sps.identity(A.shape[0]) if sps.issparse(A) else np.eye(len(A))
        return cls(A - E, A + E)

    def factorize(self, a: complex, e: complex, *, threads: int | None = None) -> Factorization:
        """Factorize a·A + e·E, or raise `SingularModelError` at a zero pivot."""
        if a.imag == e.imag == 0:
            a, e = a.real, e.real
        if not self.sparse:
            return _lapack(a * self.A + e * self.E)
        joint = self._joint
        matrix = sps.csc_matrix((a * joint.data.real + e * joint.data.imag, joint.indices, joint.indptr), joint.shape)
        if self._analysis is not None:
            # rslab pivots within supernodes only. Where that fails, SuperLU pivots freely.
            with suppress(RuntimeError):
                factorization = self._rslab(matrix, threads or core_count())
                if factorization.is_backward_stable():
                    return factorization
        return _superlu(matrix)

    def regular(self, a: complex, e: complex) -> Factorization | None:
        """Factorize a·A + e·E, or return `None` if it is singular to working precision."""
        try:
            factorization = self.factorize(a, e)
        except SingularModelError:
            return None
        return None if factorization.is_nearly_singular() else factorization

    @cached_property
    def A_factorization(self) -> Factorization | None:
        return self.regular(1, 0)

    def E_factorization(self) -> Factorization | None:
        diagonal = self.E.diagonal()
        if self.sparse and self.E.nnz == len(diagonal) and diagonal.all():
            return Factorization(self.E, lambda rhs, _: rhs / diagonal[:, None], 0, int(np.sum(diagonal > 0)))
        return self.regular(0, 1)

    @property
    def is_cheap(self) -> bool:
        """Tell whether setting up a sparse factorization takes longer than the factorization itself."""
        return self.sparse and (self._joint.nnz if self._analysis is None else self._analysis.factor_nnz) < 30_000

    def factorize_together(self, a: complex, e: Array) -> Factorization:
        """Factorize the block-diagonal matrix of the sparse a·A + e[k]·E."""
        joint, offsets = self._joint, np.arange(len(e))[:, None]
        data = (a * joint.data.real + e[:, None] * joint.data.imag).ravel()
        starts = np.append(0, joint.indptr[1:] + joint.nnz * offsets)
        return _superlu(
            sps.csc_matrix((data, (joint.indices + self.order * offsets).ravel(), starts), (len(starts) - 1,) * 2)
        )

    def factorization_cost(self, columns: int) -> float:
        """Estimate the time of a sparse factorization, in solves with that many right-hand sides.

        Operation counts stand in for timings, so that the shifts and the result are the same on every run.
        """
        if self._analysis is None:
            return 40 / (1 + 0.5 * columns)
        entries, flops = self._analysis.factor_nnz, self._analysis.estimate_memory()['factor_flops']
        return (18 * entries + flops / 40) / (entries * (2.5 + 0.55 * columns) + 8 * self.order * columns)

    def _analyze(self) -> Any:
        if rslab is None or self._joint.nnz == 0:
            return None
        typical = self._joint.copy()
        typical.data = sum(abs(part) / (abs(part).max() or 1) for part in (typical.data.real, typical.data.imag))
        try:
            return rslab.analyze(typical, path='ldlt' if self.symmetric else 'lu', threads=core_count())
        except (RuntimeError, ValueError):
            return None

    def _rslab(self, matrix: Matrix, threads: int) -> Factorization:
        factor = self._analysis.factor(matrix, threads=threads, solve_par_min_work=1_000_000)
        symmetric = self.symmetric

        def solve(rhs: Array, transposed: bool) -> Array:
            if transposed and not symmetric:
                return np.column_stack([factor.solve_transpose(column) for column in np.ascontiguousarray(rhs.T)])
            parts = -(-rhs.shape[1] // max(8, _MOST_SOLVED_AT_ONCE // len(rhs)))
            if parts <= 1:
                return factor.solve_many(rhs)
            return np.hstack([factor.solve_many(part) for part in np.array_split(rhs, parts, axis=1)])

        positive_count = factor.inertia[0] if symmetric and not np.iscomplexobj(matrix) else None
        return Factorization(matrix, solve, 2 * factor.factor_nnz * matrix.dtype.itemsize, positive_count)


def _is_symmetric(matrix: Matrix) -> bool:
    """Allow for the rounding that finite element assembly leaves."""
    asymmetry = sps.coo_matrix(matrix - matrix.T)
    scale = np.sqrt(abs(matrix.diagonal()))
    return bool(np.all(abs(asymmetry.data) <= 4 * EPS * scale[asymmetry.row] * scale[asymmetry.col]))


def _lapack(matrix: Array) -> Factorization:
    lu, pivots, is_singular = spla.get_lapack_funcs('getrf', [matrix])(matrix)
    if is_singular:
        raise SingularModelError(_SINGULAR)

    def solve(rhs: Array, transposed: bool) -> Array:
        # SciPy's wrapper shifts the pivots in place while it runs, so each thread needs its own.
        return spla.lu_solve((lu, pivots.copy()), rhs, trans=int(transposed), check_finite=False)

    return Factorization(matrix, solve, lu.nbytes)


def _superlu(matrix: Matrix) -> Factorization:
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    try:
        lu = splu(matrix)
    except RuntimeError as error:
        raise SingularModelError(_SINGULAR) from error
    nbytes = lu.nnz * (matrix.dtype.itemsize + 4)
    return Factorization(matrix, lambda rhs, transposed: lu.solve(rhs, 'T' if transposed else 'N'), nbytes)
