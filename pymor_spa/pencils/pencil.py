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
    Refactoring,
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
_CHEAP_ENTRIES = 30_000
#: Factors with so many entries take a few tenths of a second.
_AFFORDABLE_ENTRIES = 5e6
#: SuperLU has no symbolic analysis to ask. Its factors of finite element matrices have about this much fill.
_SUPERLU_FILL = 15
#: Measured times, in a common unit: a factorization takes these for each entry of its factors and each operation, ...
_FACTOR_ENTRY, _FACTOR_FLOP = 18, 1 / 40
#: ... and an ADI step these for each entry, each entry and column, and each row and column.
_SOLVE_ENTRY, _SOLVE_ENTRY_COLUMN, _SOLVE_ROW_COLUMN = 2.5, 0.55, 8
#: For SuperLU: a factorization and a further column, in solves with one column.
_SUPERLU_FACTOR, _SUPERLU_COLUMN = 40, 0.5
#: Ordering takes about these bytes for each entry of the matrix.
_ORDERING_BYTES = 100
#: Other cheap orderings hardly ever win, and large models still try nested dissection. Smaller supernodes than by
#: default take a seventh less memory, and no more time.
_ANALYSIS: dict[str, Any] = {'race_candidates': ['amf'], 'nemin': 8}
#: With fewer operations for each entry, as in a circuit, there are no supernodes to speak of and KLU is faster.
_THIN = 12
#: From this order on, some tens of products with a mass matrix take less time than its factorization.
_ITERATED_MASS = 5000


class Pattern:
    """Linear combinations of sparse matrices, which share one ordering and symbolic analysis."""

    _refactoring: Refactoring | None = None

    def __init__(self, *matrices: Matrix, like: 'Pattern | None' = None) -> None:
        """The analysis of `like` is taken over if its entries are in the same places."""
        self.symmetric = all(map(is_symmetric, matrices))
        parts = [sps.csc_matrix(M.T if self.symmetric and M.format == 'csr' else M) for M in matrices]  # spares a copy
        # Stored zeros stay, since they let the ordering treat the unknowns of a node as one.
        sizes = [_relative_sizes(part) for part in parts]
        self.joint: Matrix = sum(sizes[1:], sizes[0])
        if not self.joint.diagonal().all():  # makes room for regularizing constraints
            self.joint = self.joint + TINY * sps.identity(self.joint.shape[0], format='csc')
        self.joint = self.joint.copy()  # a sum keeps room for the entries of both terms
        self.joint.sum_duplicates()
        self.entries = [self._aligned(part) for part in parts]
        self.analysis: Any = like.analysis if like and self.matches(like) else self._analyze()

    def factorize(self, weights: Sequence[complex], threads: int | None = None) -> Factorization:
        """Factorize the sum of the weighted matrices, or raise `SingularModelError` at a zero pivot."""
        weights = weights if np.any(np.imag(weights)) else [weight.real for weight in weights]
        matrix = self.matrix(sum(weight * entries for weight, entries in zip(weights, self.entries, strict=True)))
        if self._refactoring and np.iscomplexobj(matrix) and (repeated := self._refactoring.factorize(matrix)):
            return repeated
        if self.analysis is not None:
            # rslab pivots within supernodes only. Where no remedy helps, SuperLU pivots freely.
            with suppress(RuntimeError):
                factorization = with_rslab(matrix, self.analysis, self.symmetric, threads or core_count())
                if factorization.is_backward_stable():
                    return factorization
            with suppress(RuntimeError):
                if refined := with_regularized_constraints(
                    matrix, self.analysis, self.symmetric, threads or core_count()
                ):
                    return refined
        return with_superlu(matrix)

    def for_sweep(self) -> 'Pattern':
        """Return the pattern for one thread, which needs each factorization only until it asks for the next."""
        if self.analysis is None or self._estimates['factor_flops'] > _THIN * self.factor_entries:
            return self
        require_room_for_rslab(_ORDERING_BYTES * self.factor_entries, 'A sparse factorization')
        other = copy(self)
        other._refactoring = Refactoring(partial(fork_safe, rslab.klu))
        return other

    def matrix(self, entries: Any) -> Matrix:
        return sps.csc_matrix((entries, self.joint.indices, self.joint.indptr), self.joint.shape)

    @property
    def factor_entries(self) -> int:
        return _SUPERLU_FILL * self.joint.nnz if self.analysis is None else self.analysis.factor_nnz

    @property
    def peak_bytes(self) -> float:
        """About how much memory a factorization takes."""
        if self.analysis is None:
            return _ORDERING_BYTES * self.joint.nnz
        return self._estimates['transient_peak_bytes']

    def work(self, columns: int) -> tuple[float, float]:
        """Estimate the times of a factorization and of an ADI step with that many right-hand sides."""
        entries, rows = self.factor_entries, self.joint.shape[0]
        if self.analysis is None:
            return _SUPERLU_FACTOR * _SOLVE_ENTRY * entries, (1 + _SUPERLU_COLUMN * columns) * _SOLVE_ENTRY * entries
        step = entries * (_SOLVE_ENTRY + _SOLVE_ENTRY_COLUMN * columns) + _SOLVE_ROW_COLUMN * rows * columns
        return _FACTOR_ENTRY * entries + _FACTOR_FLOP * self._estimates['factor_flops'], step

    def matches(self, other: 'Pattern') -> bool:
        places = self.joint.indptr, self.joint.indices
        is_same = all(map(np.array_equal, places, (other.joint.indptr, other.joint.indices)))
        return is_same and self.symmetric == other.symmetric

    @cached_property
    def _estimates(self) -> dict[str, float]:
        return self.analysis.estimate_memory()

    def _aligned(self, matrix: Matrix) -> Array:
        if matrix.has_canonical_format and matrix.nnz == self.joint.nnz:
            return matrix.data
        # The imaginary part keeps every place of the joint pattern in the sum.
        return (matrix + 1j * self.joint).sorted_indices().data.real.copy()

    def _analyze(self) -> Any:
        if rslab is None or self.joint.nnz == 0:
            return None
        require_room_for_rslab(_ORDERING_BYTES * self.joint.nnz, 'Ordering a sparse matrix')
        try:
            path = 'ldlt' if self.symmetric else 'lu'
            return fork_safe(rslab.analyze, self.joint, path=path, threads=core_count(), **_ANALYSIS)
        except (RuntimeError, ValueError):
            return None


class ReusableAnalysis(NamedTuple):
    """The work on a sparse pencil that a similar one can take over."""

    pattern: Pattern
    mass: Factorization | None


class Pencil:
    """The matrices a·A + e·E, dense or sparse."""

    #: Whether `factorize` does so, and does not iterate instead.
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
            self.A, self.E, self.symmetric = A, np.eye(self.order) if E is None else dense(E), False
            return
        E = sps.identity(self.order) if E is None else E
        self.pattern = Pattern(A, E, like=like.pattern if like else None)
        self.symmetric = self.pattern.symmetric
        # The columns of a symmetric matrix serve as its rows, which spares a copy.
        self.A, self.E = (sps.csr_matrix(M.T if self.symmetric and M.format == 'csc' else M) for M in (A, E))
        if like and like.mass and self.symmetric == like.pattern.symmetric and are_equal(like.mass.matrix, self.E):
            vars(self)['E_solver'] = like.mass

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Leave the analysis and the factors behind, which cannot be copied."""
        return Pencil, (self.A, self.E, self.precision)

    def factorize(self, a: complex, e: complex, *, threads: int | None = None) -> Factorization:
        """Factorize a·A + e·E, or raise `SingularModelError` at a zero pivot."""
        if self.sparse:
            return self.pattern.factorize((a, e), threads)
        return with_lapack(a.real * self.A + e.real * self.E if a.imag == e.imag == 0 else a * self.A + e * self.E)

    def regular(self, a: complex, e: complex) -> Factorization | None:
        """Factorize a·A + e·E, or return `None` if the noise in the entries of A and E could make it singular."""
        try:
            factorization = self.factorize(a, e)
        except SingularModelError:
            return None
        magnitude = abs(a) * abs(self.A) + abs(e) * abs(self.E) if a and e else None
        return None if factorization.is_nearly_singular(magnitude, self.precision if a else DOUBLE) else factorization

    @cached_property
    def A_factorization(self) -> Factorization | None:
        return self.regular(1, 0)

    @cached_property
    def E_factorization(self) -> Factorization | None:
        diagonal = self.E.diagonal()
        if not np.all(abs(self.E) @ np.ones(self.order)):
            return None
        if self.sparse and self.E.nnz == len(diagonal) and diagonal.all():
            return with_diagonal(self.E)
        return self.regular(0, 1)

    @cached_property
    def E_solver(self) -> Factorization | None:
        """It tells the inertia and serves a few rough solves, for which a large mass matrix needs no factors."""
        is_large = self.sparse and self.is_direct and _ITERATED_MASS <= self.order < self.E.nnz
        if is_large and (self.symmetric or is_symmetric(self.E)):
            with suppress(Stalled):
                return with_jacobi(self.E)
        return self.E_factorization

    def for_sweep(self) -> 'Pencil':
        """Return the pencil for one thread, which needs each factorization only until it asks for the next."""
        other = object.__new__(type(self))  # a copy would leave the analysis behind
        vars(other).update(vars(self))
        if 'pattern' in vars(self):
            other.pattern = self.pattern.for_sweep()
        return other

    def reusable_analysis(self) -> ReusableAnalysis | None:
        return ReusableAnalysis(self.pattern, vars(self).get('E_solver'))

    def release_E(self) -> None:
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
        """Tell whether `factorize_together` is faster than one factorization after another."""
        return (
            self.sparse
            and (self.pattern.joint.nnz if self.pattern.analysis is None else self.factor_entries) < _CHEAP_ENTRIES
        )

    def factorize_together(self, a: complex, e: Array) -> Factorization:
        """Factorize the block-diagonal matrix of the sparse a·A + e[k]·E."""
        joint, offsets = self.pattern.joint, np.arange(len(e))[:, None]
        data = (a * self.pattern.entries[0] + e[:, None] * self.pattern.entries[1]).ravel()
        starts = np.append(0, joint.indptr[1:] + joint.nnz * offsets)
        return with_superlu(
            sps.csc_matrix((data, (joint.indices + self.order * offsets).ravel(), starts), (len(starts) - 1,) * 2)
        )

    def factorization_cost(self, columns: int) -> float:
        """Estimate the time of a sparse factorization, in ADI steps with that many right-hand sides.

        Operation counts stand in for timings, so that the shifts and the result are the same on every run.
        """
        factorization, step = self.pattern.work(columns)
        return factorization / step


def _relative_sizes(matrix: Matrix) -> Matrix:
    sizes = abs(matrix.data) / (abs(matrix.data).max(initial=0) or 1) + TINY
    return sps.csc_matrix((sizes, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
