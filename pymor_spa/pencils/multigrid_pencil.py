"""A symmetric definite pencil that is solved by multigrid, and the choice between that and factorizations.

Both costs are predicted from operation counts: those of the symbolic factorization, and those of one trial solve.
The trial also stands in for the inertia.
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
from pymor_spa.linalg.machine import in_threads, memory_size
from pymor_spa.linalg.precision import is_symmetric
from pymor_spa.pencils.conjugate_gradients import Iteration, Stalled, trial
from pymor_spa.pencils.multigrid import Multigrid
from pymor_spa.pencils.pencil import Pattern, Pencil, ReusableAnalysis

#: Smaller models are factorized in a moment, whatever their mesh.
LEAST_ORDER = 20_000
#: Ordering a huge matrix takes as long as all its solves. So a piece of its mesh is tried first: this share of the
#: unknowns, and no more than so many.
_PIECE_SHARE, _LARGEST_PIECE = 1 / 5, 100_000
#: The work grows with this power of the unknowns on a plate of a few layers, and faster on a thicker body.
_GROWTH = 1.4
#: The time of a cycle for each entry of the hierarchy, in the unit of `Pattern.work`.
_CYCLE_ENTRY = 3
#: Before the trial, a hierarchy is taken to have so many entries for each one of A, and to gain a digit in such cycles.
_USUAL_ENTRIES, _USUAL_CYCLES = 4, 1.5
#: A reduction uses each factorization so many times. Multigrid gains so many digits for each column instead.
_USES, _DIGITS = 3, 8
#: Two factorizations are alive at least, and are made side by side.
_ALIVE = 3

logger = getLogger('pymor.spa.prepare')


class _LastResort:
    """Factorizations, whose ordering is made only if one is needed."""

    def __init__(self, A: Matrix, E: Matrix) -> None:
        self._matrices, self._lock = (A, E), Lock()

    @cached_property
    def _pattern(self) -> Pattern:
        logger.info('Multigrid cannot solve one of the systems. Factorizing it.')
        return _with_room(Pattern(*self._matrices), 'does not converge for one of its solves')

    def factorize(self, a: complex, e: complex) -> Factorization:
        with self._lock:
            return self._pattern.factorize((a, e))


class MultigridPencil(Pencil):
    """What multigrid cannot solve is factorized after all."""

    is_direct = False

    def __init__(self, A: Matrix, E: Matrix, precision: float) -> None:
        """Raise `Stalled` unless −A and E turn out to be positive definite."""
        self.order, self.sparse, self.symmetric, self.precision = A.shape[0], True, True, precision
        self.A, self.E = (sps.csr_matrix(X.T if X.format == 'csc' else X) for X in (A, E))
        self._multigrid, self._direct = Multigrid(-self.A, self.E), _LastResort(self.A, self.E)

        def cycles_a_digit(k: int) -> float:
            return trial(self.A if k else self.E, partial(self._multigrid.solve, k, 1 - k), precision)

        #: The time for one digit of one column.
        self.digit_work = _CYCLE_ENTRY * self._multigrid.entries * in_threads(cycles_a_digit, [1, 0])[0]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return MultigridPencil, (self.A, self.E, self.precision)

    def factorize(self, a: complex, e: complex, *, threads: int | None = None) -> Factorization:
        k, scalars = int(a != 0), (-a, -e / a) if a else (e, 1.0)
        factor, m = (value if value.imag else value.real for value in scalars)
        if m.real < 0:  # among the poles
            return self._direct.factorize(a, e)
        # The pencil keeps some of these solvers. If they referred to it, its memory would wait for the collector.
        multigrid, direct, fallback = self._multigrid, self._direct, list[Factorization]()

        def solve(rhs: Array, transposed: bool, rtol: float | None) -> Array:
            def column(b: Array) -> Array:
                return multigrid.solve(k, m, b if m.imag else b.real, rtol)[0]

            if not fallback:
                with suppress(Stalled):
                    return np.column_stack(in_threads(column, list(rhs.T))) / factor
                fallback.append(direct.factorize(a, e))
            return fallback[0].solve(rhs)

        matrix = factor * (m * aslinearoperator(self.E) - k * aslinearoperator(self.A))
        return Iteration(matrix, solve, 0, None if m.imag else self.order * (factor.real > 0))

    def regular(self, a: complex, e: complex) -> Factorization | None:
        return super().regular(a, e) if a and (e / a).real > 0 else self.factorize(a, e)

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
    multigrid, mass = None, sps.identity(A.shape[0], format='csc') if E is None else E
    size, digit_work = int(_PIECE_SHARE * A.shape[0]), _CYCLE_ENTRY * _USUAL_ENTRIES * _USUAL_CYCLES * A.nnz
    for is_piece in [True] * (size >= LEAST_ORDER / 2) + [False]:
        direct = Pencil(_piece(A, min(size, _LARGEST_PIECE))) if is_piece else Pencil(A, E, precision)
        factorization, step = direct.pattern.work(columns)
        fits = _ALIVE * direct.pattern.peak_bytes <= memory_size()
        work = (factorization + _USES * step) * (A.shape[0] / direct.order) ** _GROWTH if fits else np.inf
        if multigrid is None and _DIGITS * columns * digit_work < work:
            try:
                digit_work = (multigrid := MultigridPencil(A, mass, precision)).digit_work
            except Stalled:
                logger.info('Multigrid does not converge. Factorizing instead.')
                direct = Pencil(A, E, precision) if is_piece else direct
                _with_room(direct.pattern, 'does not converge, as when A is singular or the model is unstable')
                break
        if multigrid is not None and _DIGITS * columns * digit_work < work:
            logger.info('Solving by multigrid.')
            return multigrid
    return direct


def may_be_definite(A: Matrix, E: Matrix | None) -> bool:
    """Tell whether a pencil is large, sparse and symmetric, with the diagonals of a stable one."""
    if not sps.issparse(A) or A.shape[0] < LEAST_ORDER or not np.all(A.diagonal() < 0):
        return False
    return (E is None or (bool(np.all(E.diagonal() > 0)) and is_symmetric(E))) and is_symmetric(A)


def _piece(A: Matrix, size: int) -> Matrix:
    """Return the matrix of the unknowns around one of them."""
    A = sps.csr_matrix(A.T)
    near = np.sort(breadth_first_order(A, A.shape[0] // 2, return_predecessors=False)[:size])
    return A[near][:, near]


def _with_room(pattern: Pattern, reason: str) -> Pattern:
    if pattern.peak_bytes > memory_size():
        raise MemoryError(
            f'Multigrid {reason}, and a factorization needs {pattern.peak_bytes / 1e9:.1f} GB, where '
            f'{memory_size() / 1e9:.1f} GB are at hand. Check that heat can leave the model, or use a coarser mesh.'
        )
    return pattern
