"""A symmetric definite pencil that is solved by multigrid, and the choice between that and factorizations.

Both costs are predicted from operation counts: those of the symbolic factorization, and those of one trial solve.
The trial solve also proves that the matrices are definite, in place of the inertia of their factors.
"""

from contextlib import suppress
from functools import cached_property, partial
from threading import Lock
from typing import Any

import numpy as np
import scipy.sparse as sps
from pymor.core.logger import getLogger
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import aslinearoperator

from pymor_spa.linalg.basics import Array, Matrix
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import in_parallel, in_threads, memory_size
from pymor_spa.linalg.precision import is_symmetric
from pymor_spa.pencils.conjugate_gradients import IterativeSolver, Stalled, prove_definite
from pymor_spa.pencils.multigrid import Multigrid
from pymor_spa.pencils.pencil import Pattern, Pencil, ReusableAnalysis, by_rows

#: Smaller models are factorized in a moment, whatever their mesh.
MIN_MULTIGRID_ORDER = 20_000
#: Ordering a huge matrix takes as long as all its solves, so a piece of its mesh is tried first. The piece has this
#: fraction of the unknowns.
_PIECE_FRACTION = 1 / 5
#: The piece has no more unknowns than this, so that its own ordering stays cheap.
_MAX_PIECE_ORDER = 100_000
#: The work grows with this power of the unknowns on a plate of a few layers, and faster on a thicker body.
_WORK_EXPONENT = 1.4
#: A cycle takes this time for each entry of the hierarchy, in the unit of `Pattern.work`.
_CYCLE_WORK_PER_ENTRY = 3
#: Before the trial solve, a hierarchy is taken to have so many entries for each one of A.
_USUAL_OPERATOR_COMPLEXITY = 4
#: Before the trial solve, a digit is taken to need so many cycles.
_USUAL_CYCLES_PER_DIGIT = 1.5
#: A reduction solves so many times with each factorization.
_SOLVES_PER_FACTORIZATION = 3
#: In place of those solves, multigrid has to gain so many digits for each column.
_DIGITS_PER_COLUMN = 8
#: The memory has to hold this multiple of a factorization's peak: two are alive at least, and are made side by side.
_PEAK_MEMORY_FACTOR = 3

logger = getLogger('pymor.spa.prepare')


class _DirectFallback:
    """The direct solver for what multigrid cannot solve. Its ordering is made only when it is first needed."""

    def __init__(self, A: Matrix, E: Matrix) -> None:
        self._A = A
        self._E = E
        self._lock = Lock()

    @cached_property
    def _pattern(self) -> Pattern:
        logger.info('Multigrid cannot solve one of the systems. Factorizing it.')
        pattern = Pattern(self._A, self._E)
        _require_memory(pattern, 'does not converge for one of its solves')
        return pattern

    def factorize(self, a: complex, e: complex) -> Factorization:
        with self._lock:
            return self._pattern.factorize((a, e))


class MultigridPencil(Pencil):
    """A symmetric definite pencil whose solves use multigrid. What that cannot solve is factorized after all."""

    is_direct = False

    def __init__(self, A: Matrix, E: Matrix, precision: float) -> None:
        """Build the hierarchy. Raise `Stalled` unless −A and E turn out to be positive definite."""
        self.order = A.shape[0]
        self.sparse = True
        self.symmetric = True
        self.precision = precision
        self.A = by_rows(A, symmetric=True)
        self.E = by_rows(E, symmetric=True)
        self._multigrid = Multigrid(-self.A, self.E)
        self._direct = _DirectFallback(self.A, self.E)

        cycles_per_digit, _ = in_parallel(
            partial(prove_definite, self.A, partial(self._multigrid.solve, 1, 0), precision),
            partial(prove_definite, self.E, partial(self._multigrid.solve, 0, 1), precision),
        )
        #: The time for one digit of one column.
        self.work_per_digit = _CYCLE_WORK_PER_ENTRY * self._multigrid.entries * cycles_per_digit

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return MultigridPencil, (self.A, self.E, self.precision)

    def factorize(self, a: complex, e: complex, *, threads: int | None = None) -> Factorization:
        """Return an iterative solver for a·A + e·E, or a factorization where that may be indefinite."""
        # a·A + e·E = factor · (k·K + m·E), with K = −A.
        k = int(a != 0)
        factor = _real_if_possible(-a if a else e)
        m = _real_if_possible(-e / a if a else 1.0)
        if m.real < 0:  # among the poles
            return self._direct.factorize(a, e)
        # The pencil keeps some of these solvers. If they referred to it, its memory would wait for the collector.
        multigrid = self._multigrid
        direct = self._direct
        fallback: list[Factorization] = []  # filled once multigrid has stalled

        def solve(rhs: Array, transposed: bool, rtol: float | None) -> Array:
            def solve_column(b: Array) -> Array:
                return multigrid.solve(k, m, b if m.imag else b.real, rtol)[0]

            if not fallback:
                with suppress(Stalled):
                    return np.column_stack(in_threads(solve_column, list(rhs.T))) / factor
                fallback.append(direct.factorize(a, e))
            return fallback[0].solve(rhs)

        matrix = factor * (m * aslinearoperator(self.E) - k * aslinearoperator(self.A))
        if m.imag:
            return IterativeSolver(matrix, solve, nbytes=0)
        return IterativeSolver(matrix, solve, nbytes=0, positive_count=self.order if factor.real > 0 else 0)

    def factorize_if_regular(self, a: complex, e: complex) -> Factorization | None:
        """Return a solver for a·A + e·E, or `None` if it is nearly singular. Only among the poles can it be so."""
        is_among_poles = a != 0 and (e / a).real > 0
        return super().factorize_if_regular(a, e) if is_among_poles else self.factorize(a, e)

    def reusable_analysis(self) -> None:
        return None

    @property
    def factor_entries(self) -> int:
        return self._multigrid.entries

    @property
    def is_cheap(self) -> bool:
        return False

    def factorization_cost(self, columns: int) -> float:
        return 0.0


def fastest_pencil(
    A: Matrix, E: Matrix | None, precision: float, columns: int, like: ReusableAnalysis | None = None
) -> Pencil:
    """Return the pencil that solves faster for so many right-hand sides."""
    if like is not None or not may_be_definite(A, E):
        return Pencil(A, E, precision, like)
    order = A.shape[0]
    mass = sps.identity(order, format='csc') if E is None else E
    multigrid = None
    work_per_digit = _CYCLE_WORK_PER_ENTRY * _USUAL_OPERATOR_COMPLEXITY * _USUAL_CYCLES_PER_DIGIT * A.nnz
    digits = _DIGITS_PER_COLUMN * columns

    # Multigrid is compared with the factorization of a piece, if the mesh is large enough, and then of the whole.
    piece_order = int(_PIECE_FRACTION * order)
    stages = ['piece', 'whole'] if piece_order >= MIN_MULTIGRID_ORDER / 2 else ['whole']
    for stage in stages:
        is_piece = stage == 'piece'
        direct = Pencil(_piece(A, min(piece_order, _MAX_PIECE_ORDER))) if is_piece else Pencil(A, E, precision)
        direct_work = _extrapolated_work(direct, order, columns)
        if multigrid is None and digits * work_per_digit < direct_work:
            try:
                multigrid = MultigridPencil(A, mass, precision)
            except Stalled:
                logger.info('Multigrid does not converge. Factorizing instead.')
                if is_piece:
                    direct = Pencil(A, E, precision)
                _require_memory(direct.pattern, 'does not converge, as when A is singular or the model is unstable')
                return direct
            work_per_digit = multigrid.work_per_digit
        if multigrid is not None and digits * work_per_digit < direct_work:
            logger.info('Solving by multigrid.')
            return multigrid
    return direct


def may_be_definite(A: Matrix, E: Matrix | None) -> bool:
    """Tell whether a pencil is large, sparse and symmetric, with the diagonals of a stable one."""
    is_large_and_sparse = sps.issparse(A) and A.shape[0] >= MIN_MULTIGRID_ORDER
    if not is_large_and_sparse or not np.all(A.diagonal() < 0):
        return False
    if E is None:
        return is_symmetric(A)
    return bool(np.all(E.diagonal() > 0)) and is_symmetric(E) and is_symmetric(A)


def _extrapolated_work(direct: Pencil, order: int, columns: int) -> float:
    """Estimate the time of a factorization and its solves at this order. It is infinite if the factors do not fit."""
    factorization, step = direct.pattern.work(columns)
    fits = _PEAK_MEMORY_FACTOR * direct.pattern.peak_bytes <= memory_size()
    if not fits:
        return np.inf
    return (factorization + _SOLVES_PER_FACTORIZATION * step) * (order / direct.order) ** _WORK_EXPONENT


def _piece(A: Matrix, size: int) -> Matrix:
    """Return the submatrix of the `size` unknowns that are nearest to the middle one in the graph of A."""
    A = sps.csr_matrix(A.T)
    near = np.sort(breadth_first_order(A, A.shape[0] // 2, return_predecessors=False)[:size])
    return A[near][:, near]


def _require_memory(pattern: Pattern, reason: str) -> None:
    """Raise `MemoryError` unless a factorization fits. `reason` says why multigrid cannot do without one."""
    if pattern.peak_bytes > memory_size():
        raise MemoryError(
            f'Multigrid {reason}, and a factorization needs {pattern.peak_bytes / 1e9:.1f} GB, where '
            f'{memory_size() / 1e9:.1f} GB are at hand. Check that heat can leave the model, or use a coarser mesh.'
        )


def _real_if_possible(value: complex) -> complex:
    return value if value.imag else value.real
