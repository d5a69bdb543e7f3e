"""Direct solves with the linear combinations of two matrices."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import TINY, Array, Matrix, are_equal, dense
from pymor_spa.linalg.factorization import (
    Factorization,
    Refactorization,
    require_room_for_rslab,
    with_diagonal,
    with_lapack,
    with_regularized_constraints,
    with_rslab,
    with_superlu,
)
from pymor_spa.linalg.machine import core_count, fork_safe
from pymor_spa.linalg.precision import DOUBLE, is_symmetric
from pymor_spa.pencils.conjugate_gradients import Stalled, with_jacobi

try:
    import rslab
except ImportError:  # it has no wheel for this platform; SuperLU takes over
    rslab = None  # type: ignore[assignment]

#: With fewer entries in its factors, setting up a sparse factorization takes longer than the factorization itself.
_MAX_CHEAP_ENTRIES = 30_000
#: Factors with so many entries take a few tenths of a second.
_AFFORDABLE_ENTRIES = 5e6
#: SuperLU has no symbolic analysis to ask. Its factors of finite element matrices have about this much fill.
_SUPERLU_FILL = 15
#: Ordering takes about so many bytes for each entry of the matrix.
_ORDERING_BYTES_PER_ENTRY = 100
#: Other cheap orderings hardly ever win, and large models still try nested dissection. Smaller supernodes than by
#: default take a seventh less memory, and no more time.
_ANALYSIS_OPTIONS: dict[str, Any] = {'race_candidates': ['amf'], 'nemin': 8}
#: With fewer operations for each entry, as in a circuit, there are no supernodes to speak of and KLU is faster.
_MAX_KLU_FLOPS_PER_ENTRY = 12
#: From this order on, some tens of products with a mass matrix take less time than its factorization.
_MIN_ITERATIVE_MASS_ORDER = 5000

# The model of `Pattern.work` consists of measured times, in a common unit.
#: A factorization takes this time for each entry of its factors.
_FACTOR_WORK_PER_ENTRY = 18
#: A factorization takes this further time for each operation.
_FACTOR_WORK_PER_FLOP = 1 / 40
#: An ADI step takes this time for each entry of the factors.
_SOLVE_WORK_PER_ENTRY = 2.5
#: An ADI step takes this further time for each entry of the factors and each right-hand side.
_SOLVE_WORK_PER_ENTRY_AND_COLUMN = 0.55
#: An ADI step takes this further time for each entry of the right-hand sides.
_SOLVE_WORK_PER_ROW_AND_COLUMN = 8
#: A factorization by SuperLU takes as long as so many solves with one column.
_SUPERLU_SOLVES_PER_FACTORIZATION = 40
#: Each further column takes SuperLU this fraction of a solve with one column.
_SUPERLU_SOLVES_PER_COLUMN = 0.5


class Pattern:
    """Linear combinations of sparse matrices, which share one ordering and symbolic analysis."""

    #: KLU, if this is the copy that `for_sweep` returns.
    _refactorization: Refactorization | None = None

    def __init__(self, *matrices: Matrix, like: 'Pattern | None' = None) -> None:
        """Analyze the joint pattern, or take over the analysis of `like` if its entries are in the same places."""
        self.symmetric = all(map(is_symmetric, matrices))
        parts = [_by_columns(M, self.symmetric) for M in matrices]
        # Stored zeros stay, since they let the ordering treat the unknowns of a node as one.
        sizes = [_relative_sizes(part) for part in parts]
        #: A matrix with a positive entry wherever one of the matrices has an entry, and on the diagonal.
        self.joint: Matrix = sum(sizes[1:], sizes[0])
        if not self.joint.diagonal().all():  # makes room for regularizing constraints
            self.joint = self.joint + TINY * sps.identity(self.joint.shape[0], format='csc')
        self.joint = self.joint.copy()  # a sum keeps room for the entries of both terms
        self.joint.sum_duplicates()
        #: For each matrix, its entries at the places of `joint`.
        self.entries = [self._aligned(part) for part in parts]
        #: rslab's symbolic analysis, or `None` if SuperLU has to take over.
        self.analysis: Any = like.analysis if like is not None and self.matches(like) else self._analyze()

    def factorize(self, weights: Sequence[complex], threads: int | None = None) -> Factorization:
        """Factorize the sum of the weighted matrices, or raise `SingularModelError` at a zero pivot."""
        if not np.any(np.imag(weights)):
            weights = [weight.real for weight in weights]
        matrix = self.matrix(sum(weight * entries for weight, entries in zip(weights, self.entries, strict=True)))
        if self._refactorization is not None and np.iscomplexobj(matrix):
            refactorized = self._refactorization.factorize(matrix)
            if refactorized is not None:
                return refactorized
        if self.analysis is not None:
            threads = threads or core_count()
            # rslab pivots within supernodes only. Where no remedy helps, SuperLU pivots freely.
            with suppress(RuntimeError):
                factorization = with_rslab(matrix, self.analysis, self.symmetric, threads)
                if factorization.is_backward_stable():
                    return factorization
            with suppress(RuntimeError):
                regularized = with_regularized_constraints(matrix, self.analysis, self.symmetric, threads)
                if regularized is not None:
                    return regularized
        return with_superlu(matrix)

    def for_sweep(self) -> 'Pattern':
        """Return the pattern for one thread, which needs each factorization only until it asks for the next."""
        if self.analysis is None:
            return self
        has_supernodes = self._estimates['factor_flops'] > _MAX_KLU_FLOPS_PER_ENTRY * self.factor_entries
        if has_supernodes:
            return self
        require_room_for_rslab(_ORDERING_BYTES_PER_ENTRY * self.factor_entries, 'A sparse factorization')
        other = copy(self)
        other._refactorization = Refactorization(partial(fork_safe, rslab.klu))
        return other

    def matrix(self, entries: Any) -> Matrix:
        """Return the matrix that has these entries at the places of `joint`."""
        return sps.csc_matrix((entries, self.joint.indices, self.joint.indptr), self.joint.shape)

    @property
    def factor_entries(self) -> int:
        """About how many entries the factors have."""
        return _SUPERLU_FILL * self.joint.nnz if self.analysis is None else self.analysis.factor_nnz

    @property
    def peak_bytes(self) -> float:
        """About how much memory a factorization takes."""
        if self.analysis is None:
            return _ORDERING_BYTES_PER_ENTRY * self.joint.nnz
        return self._estimates['transient_peak_bytes']

    def work(self, columns: int) -> tuple[float, float]:
        """Estimate the times of a factorization and of an ADI step with that many right-hand sides."""
        entries = self.factor_entries
        rows = self.joint.shape[0]
        if self.analysis is None:
            factorization = _SUPERLU_SOLVES_PER_FACTORIZATION * _SOLVE_WORK_PER_ENTRY * entries
            step = (1 + _SUPERLU_SOLVES_PER_COLUMN * columns) * _SOLVE_WORK_PER_ENTRY * entries
            return factorization, step
        factorization = _FACTOR_WORK_PER_ENTRY * entries + _FACTOR_WORK_PER_FLOP * self._estimates['factor_flops']
        work_per_entry = _SOLVE_WORK_PER_ENTRY + _SOLVE_WORK_PER_ENTRY_AND_COLUMN * columns
        step = entries * work_per_entry + _SOLVE_WORK_PER_ROW_AND_COLUMN * rows * columns
        return factorization, step

    def matches(self, other: 'Pattern') -> bool:
        """Tell whether one symbolic analysis serves both patterns."""
        return (
            np.array_equal(self.joint.indptr, other.joint.indptr)
            and np.array_equal(self.joint.indices, other.joint.indices)
            and self.symmetric == other.symmetric
        )

    @cached_property
    def _estimates(self) -> dict[str, float]:
        return self.analysis.estimate_memory()

    def _aligned(self, matrix: Matrix) -> Array:
        """Return the entries of a matrix at the places of `joint`."""
        if matrix.has_canonical_format and matrix.nnz == self.joint.nnz:
            return matrix.data
        # The imaginary part keeps every place of the joint pattern in the sum.
        return (matrix + 1j * self.joint).sorted_indices().data.real.copy()

    def _analyze(self) -> Any:
        if rslab is None or self.joint.nnz == 0:
            return None
        require_room_for_rslab(_ORDERING_BYTES_PER_ENTRY * self.joint.nnz, 'Ordering a sparse matrix')
        try:
            path = 'ldlt' if self.symmetric else 'lu'
            return fork_safe(rslab.analyze, self.joint, path=path, threads=core_count(), **_ANALYSIS_OPTIONS)
        except (RuntimeError, ValueError):
            return None


class ReusableAnalysis(NamedTuple):
    """The work on a sparse pencil that a similar one can take over."""

    pattern: Pattern
    #: The solver for E, if one was made.
    mass: Factorization | None


class Pencil:
    """The matrices a·A + e·E, dense or sparse."""

    #: Whether `factorize` returns true factors, and not an iterative solver.
    is_direct = True

    def __init__(
        self, A: Matrix, E: Matrix | None = None, precision: float = DOUBLE, like: ReusableAnalysis | None = None
    ) -> None:
        self.precision = precision
        self.order: int = A.shape[0]
        self.sparse: bool = sps.issparse(A)
        self.A: Matrix
        self.E: Matrix
        if not self.sparse:
            self.A = A
            self.E = np.eye(self.order) if E is None else dense(E)
            self.symmetric = False
            return
        E = sps.identity(self.order) if E is None else E
        self.pattern = Pattern(A, E, like=like.pattern if like else None)
        self.symmetric = self.pattern.symmetric
        self.A = by_rows(A, self.symmetric)
        self.E = by_rows(E, self.symmetric)
        if like is None or like.mass is None:
            return
        if self.symmetric == like.pattern.symmetric and are_equal(like.mass.matrix, self.E):
            self.E_solver = like.mass

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Leave the analysis and the factors behind, which cannot be copied."""
        return Pencil, (self.A, self.E, self.precision)

    def factorize(self, a: complex, e: complex, *, threads: int | None = None) -> Factorization:
        """Factorize a·A + e·E, or raise `SingularModelError` at a zero pivot."""
        if self.sparse:
            return self.pattern.factorize((a, e), threads)
        if a.imag == 0 and e.imag == 0:
            return with_lapack(a.real * self.A + e.real * self.E)
        return with_lapack(a * self.A + e * self.E)

    def factorize_if_regular(self, a: complex, e: complex) -> Factorization | None:
        """Factorize a·A + e·E, or return `None` if the errors in the entries of A and E could make it singular."""
        try:
            factorization = self.factorize(a, e)
        except SingularModelError:
            return None
        may_cancel = a != 0 and e != 0
        magnitude = abs(a) * abs(self.A) + abs(e) * abs(self.E) if may_cancel else None
        precision = self.precision if a else DOUBLE
        return None if factorization.is_nearly_singular(magnitude, precision) else factorization

    @cached_property
    def A_factorization(self) -> Factorization | None:
        """The factorization of A, or `None` if A is nearly singular."""
        return self.factorize_if_regular(1, 0)

    @cached_property
    def E_factorization(self) -> Factorization | None:
        """The factorization of E, or `None` if E is nearly singular."""
        has_zero_row = not np.all(abs(self.E) @ np.ones(self.order))
        if has_zero_row:
            return None
        is_diagonal = self.sparse and self.E.nnz == self.order and self.E.diagonal().all()
        if is_diagonal:
            return with_diagonal(self.E)
        return self.factorize_if_regular(0, 1)

    @cached_property
    def E_solver(self) -> Factorization | None:
        """A solver for E that tells the inertia and serves a few rough solves, or `None` if E is nearly singular.

        For that, a large mass matrix needs no factors.
        """
        is_large = self._has_pattern and self.order >= _MIN_ITERATIVE_MASS_ORDER
        is_costly = is_large and self.E.nnz > self.order
        if is_costly and (self.symmetric or is_symmetric(self.E)):
            with suppress(Stalled):
                return with_jacobi(self.E)
        return self.E_factorization

    def for_sweep(self) -> 'Pencil':
        """Return the pencil for one thread, which needs each factorization only until it asks for the next."""
        other = self._shallow_copy()
        if self._has_pattern:
            other.pattern = self.pattern.for_sweep()
        return other

    def _shallow_copy(self) -> 'Pencil':
        """Return a pencil that shares the matrices, the analysis and the factorizations made so far.

        `copy.copy` would go through `__reduce__`, and so analyze and factorize again.
        """
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__.copy()
        return other

    @property
    def _has_pattern(self) -> bool:
        """Whether `factorize` makes sparse factors. Dense pencils and those for multigrid have no `pattern`."""
        return self.sparse and self.is_direct

    def reusable_analysis(self) -> ReusableAnalysis | None:
        """Return what a similar pencil can take over. That includes the solver for E only if it exists already."""
        return ReusableAnalysis(self.pattern, vars(self).get('E_solver'))

    def release_E(self) -> None:
        """Free the cached solvers for E."""
        for name in 'E_factorization', 'E_solver':
            vars(self).pop(name, None)

    @property
    def factor_entries(self) -> int:
        """About how many entries the factors have."""
        return self.pattern.factor_entries if self.sparse else self.order**2

    @property
    def affordable_factorizations(self) -> int:
        """How many factorizations take about as long as a dense eigenvalue problem of a few hundred states."""
        return max(1, int(_AFFORDABLE_ENTRIES / max(1, self.factor_entries)))

    @property
    def is_cheap(self) -> bool:
        """Whether `factorize_block_diagonal` is faster than one factorization after another."""
        if not self.sparse:
            return False
        entries = self.pattern.joint.nnz if self.pattern.analysis is None else self.factor_entries
        return entries < _MAX_CHEAP_ENTRIES

    def factorize_block_diagonal(self, a: complex, e: Array) -> Factorization:
        """Factorize the block-diagonal matrix of the sparse a·A + e[k]·E."""
        joint = self.pattern.joint
        A_entries = self.pattern.entries[0]
        E_entries = self.pattern.entries[1]
        blocks = np.arange(len(e))[:, None]
        data = (a * A_entries + e[:, None] * E_entries).ravel()
        indices = (joint.indices + self.order * blocks).ravel()
        indptr = np.append(0, joint.indptr[1:] + joint.nnz * blocks)
        order = len(indptr) - 1
        return with_superlu(sps.csc_matrix((data, indices, indptr), (order, order)))

    def factorization_cost(self, columns: int) -> float:
        """Estimate the time of a sparse factorization, in ADI steps with that many right-hand sides.

        Operation counts stand in for timings, so that the shifts and the result are the same on every run.
        """
        factorization, step = self.pattern.work(columns)
        return factorization / step


def by_rows(matrix: Matrix, symmetric: bool) -> Matrix:
    """Return a sparse matrix in compressed rows. The columns of a symmetric one serve as those, which spares a copy."""
    return sps.csr_matrix(matrix.T if symmetric and matrix.format == 'csc' else matrix)


def _by_columns(matrix: Matrix, symmetric: bool) -> Matrix:
    """Return a sparse matrix in compressed columns, likewise without a copy if it is symmetric."""
    return sps.csc_matrix(matrix.T if symmetric and matrix.format == 'csr' else matrix)


def _relative_sizes(matrix: Matrix) -> Matrix:
    """Return the absolute entries over the largest one. Stored zeros become tiny, so that sums keep them."""
    sizes = abs(matrix.data) / (abs(matrix.data).max(initial=0) or 1) + TINY
    return sps.csc_matrix((sizes, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
