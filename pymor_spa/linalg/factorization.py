"""One factorized matrix, from LAPACK, rslab or SuperLU."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from threading import Lock
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg as spla
from scipy.sparse.linalg import splu

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import Array, Matrix, random_block
from pymor_spa.linalg.machine import fork_safe, is_address_space_limited, require_address_space
from pymor_spa.linalg.precision import DOUBLE, bilinear_form_errors

#: Any vector meets this tolerance. An iteration then returns its first, preconditioned residual.
PRECONDITIONER_ONLY = 1.0

#: All backends report a zero pivot in these words.
_SINGULAR_MESSAGE = 'The matrix is singular.'
#: Each rslab factor keeps a workspace of several times its largest right-hand side, so it gets no more entries at once.
_MAX_ENTRIES_PER_SOLVE = 5_000_000
#: A solve may always take this many columns, since fewer are too few for rslab's block kernels.
_MIN_COLUMNS_PER_SOLVE = 4
#: Below this work, waking rslab's threads takes longer than the solve. Left to itself, rslab decides by the clock.
_MIN_PARALLEL_SOLVE_WORK = 1_000_000
#: Sound pivoting leaves a backward error of a few hundred roundings at most.
_MAX_BACKWARD_ERROR = 1e-11
#: KLU's pivots are held to the same fraction of their column as those of the supernodal LU.
_PIVOT_THRESHOLD = 0.1
#: This fraction of the Schur complement replaces a zero on the diagonal. Each refinement then gains about five digits.
_REGULARIZATION = 1e-11
#: These numbers of refinement steps are tried in turn for a regularized matrix.
_REFINEMENT_STEPS = (2, 4)
#: The refinement has to reach this backward error. That of a singular matrix stays near `_REGULARIZATION`.
_MAX_REFINED_BACKWARD_ERROR = 1e-13
#: rslab's allocator reserves this many bytes of address space when it is loaded.
_RSLAB_ARENA_BYTES = 2**30
#: rslab's solves and the slack of its allocator need this many bytes beyond its own estimate.
_HEADROOM_BYTES = 2e8

#: The bytes that rslab holds for each factorization that is alive.
_held_by_rslab: 'WeakKeyDictionary[Factorization, int]' = WeakKeyDictionary()
_lock = Lock()


@dataclass(frozen=True, eq=False)
class Factorization:
    """A factorized matrix."""

    matrix: Matrix
    #: The solver itself, which takes the arguments of `solve`.
    backend: Callable[[Array, bool, float | None], Array]
    #: The memory that the factors take.
    nbytes: int
    #: How many eigenvalues are positive, if the matrix is real symmetric and the backend tells.
    positive_count: int | None = None
    #: Whether the solver is direct. For an iterative one, each digit of a solution takes its time.
    is_direct = True

    def solve(self, rhs: Array, *, transposed: bool = False, rtol: float | None = None) -> Array:
        """Solve with the matrix or its plain transpose. An iteration may stop at the relative error `rtol`."""
        if np.iscomplexobj(rhs) and not np.iscomplexobj(self.matrix):
            real = self.solve(rhs.real, transposed=transposed, rtol=rtol)
            imaginary = self.solve(rhs.imag, transposed=transposed, rtol=rtol)
            return real + 1j * imaginary
        if not rhs.size:
            return rhs
        return self.backend(rhs.astype(self.matrix.dtype, copy=False), transposed, rtol)

    def precondition(self, rhs: Array) -> Array:
        """Apply a linear map that is close to the inverse: one multigrid cycle, or else the solve itself."""
        return self.solve(rhs, rtol=PRECONDITIONER_ONLY)

    def solve_refined(self, rhs: Array) -> Array:
        """Solve with one step of iterative refinement, which makes the result insensitive to scaling."""
        solution = self.solve(rhs)
        if not self.is_direct:
            return solution
        return solution + self.solve(rhs - self.matrix @ solution)

    def is_backward_stable(self) -> bool:
        """Tell whether a solve with a random right-hand side has a small componentwise backward error."""
        if self.positive_count in (0, self.matrix.shape[0]):  # pivots of one sign cannot grow
            return True
        rhs = self.matrix @ random_block(self.matrix.shape[0], 1)
        x = self.solve(rhs)
        residual = abs(self.matrix @ x - rhs)
        return bool(np.all(residual <= _MAX_BACKWARD_ERROR * (abs(self.matrix) @ abs(x) + abs(rhs))))

    def is_nearly_singular(self, magnitude: Matrix | None = None, precision: float = DOUBLE) -> bool:
        """Tell whether the errors in the entries could make the matrix singular."""
        return not self.condition(magnitude, precision) < 1 / DOUBLE

    def condition(self, magnitude: Matrix | None = None, precision: float = DOUBLE) -> float:
        """Estimate the spectral radius of |M⁻¹| |M| by a power iteration. Scaling M does not affect it.

        `magnitude` replaces |M| if M is a difference of larger terms. The result is infinite if errors of a coarser
        `precision` in the entries could account for all of yᵀM x, for the iteration's approximate null vectors y and x.
        """
        magnitude = abs(self.matrix) if magnitude is None else magnitude
        x = random_block(self.matrix.shape[0], 1)
        with np.errstate(all='ignore'):
            # This is the left null vector, if there nearly is one.
            y = self.solve(x, transposed=True)
            signs = np.exp(-1j * np.angle(y))
            if not np.iscomplexobj(self.matrix):
                signs = signs.real
            for _ in range(3):
                x = self.solve(signs * (magnitude @ abs(x / abs(x).max())))
            has_few_digits = precision > DOUBLE
            if has_few_digits and abs(y.T @ (self.matrix @ x)) <= bilinear_form_errors(magnitude, y, x, precision):
                return np.inf
        return float(abs(x).max())


def with_diagonal(matrix: Matrix) -> Factorization:
    """Return the solver for a diagonal matrix, which needs no factors."""
    diagonal = matrix.diagonal()
    positive_count = int(np.sum(diagonal > 0))
    return Factorization(matrix, lambda rhs, *_: rhs / diagonal[:, None], nbytes=0, positive_count=positive_count)


def with_lapack(matrix: Array) -> Factorization:
    """Factorize a dense matrix, or raise `SingularModelError` at a zero pivot."""
    lu, pivots, is_singular = spla.get_lapack_funcs('getrf', [matrix])(matrix)
    if is_singular:
        raise SingularModelError(_SINGULAR_MESSAGE)

    def solve(rhs: Array, transposed: bool, _: float | None) -> Array:
        # SciPy's wrapper shifts the pivots in place while it runs, so each thread needs its own.
        return spla.lu_solve((lu, pivots.copy()), rhs, trans=int(transposed), check_finite=False)

    return Factorization(matrix, solve, lu.nbytes)


def with_superlu(matrix: Matrix) -> Factorization:
    """Factorize a sparse matrix with free pivoting, or raise `SingularModelError` at a zero pivot."""
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    try:
        lu = splu(matrix)
    except RuntimeError as error:
        if 'singular' not in str(error):  # its other failures are those of its allocator
            raise MemoryError(f'The sparse factorization ran out of memory ({error}).') from error
        raise SingularModelError(_SINGULAR_MESSAGE) from error
    nbytes = lu.nnz * (matrix.dtype.itemsize + matrix.indices.itemsize)
    return Factorization(matrix, lambda rhs, transposed, _: lu.solve(rhs, 'T' if transposed else 'N'), nbytes)


def with_rslab(matrix: Matrix, analysis: Any, symmetric: bool, threads: int) -> Factorization:
    """Factorize a sparse matrix, given rslab's symbolic `analysis` of its pattern."""
    if is_address_space_limited():  # the estimate takes a tenth of the factorization's time
        peak = analysis.estimate_memory(matrix.dtype.name)['transient_peak_bytes']
        require_room_for_rslab(peak, 'A sparse factorization')
    factor = fork_safe(analysis.factor, matrix, threads=threads, solve_par_min_work=_MIN_PARALLEL_SOLVE_WORK)
    nbytes = 2 * factor.factor_nnz * matrix.dtype.itemsize
    has_inertia = symmetric and not np.iscomplexobj(matrix)
    positive_count = factor.inertia[0] if has_inertia else None
    solve = partial(fork_safe, _solve_with_rslab, factor, symmetric)
    factorization = Factorization(matrix, solve, nbytes, positive_count)
    with _lock:
        _held_by_rslab[factorization] = factor.heap_bytes
    return factorization


def _solve_with_rslab(factor: Any, symmetric: bool, rhs: Array, transposed: bool, _: float | None) -> Array:
    needs_transpose = transposed and not symmetric
    if needs_transpose or rhs.shape[1] == 1:  # the block kernel is slow on one column
        solve = factor.solve_transpose if needs_transpose else factor.solve
        return np.column_stack([solve(column) for column in np.ascontiguousarray(rhs.T)])
    max_columns = max(_MIN_COLUMNS_PER_SOLVE, _MAX_ENTRIES_PER_SOLVE // len(rhs))
    parts = math.ceil(rhs.shape[1] / max_columns)
    if parts <= 1:
        return factor.solve_many(rhs)
    return np.hstack([factor.solve_many(part) for part in np.array_split(rhs, parts, axis=1)])


class Refactorization:
    """KLU's factors of one complex matrix after another, each written over the last and with its pivots if they hold.

    Davis and Palamadai Natarajan, "Algorithm 907: KLU, a direct sparse solver for circuit simulation problems", ACM
    Transactions on Mathematical Software 37, 2010.
    """

    def __init__(self, klu: Callable[..., Any]) -> None:
        self._klu = klu
        self._factor: Any = None

    def factorize(self, matrix: Matrix) -> Factorization | None:
        """Factorize with the last pivots, or else with new ones. Return `None` if neither is backward stable."""
        previous = self._factor
        self._factor = None
        if previous:
            with suppress(RuntimeError, ValueError):
                previous.refactor(matrix.data)
                factorization = self._keep_if_stable(matrix, previous)
                if factorization is not None:
                    return factorization
        with suppress(RuntimeError, ValueError):
            factor = self._klu(matrix, pivot_threshold=_PIVOT_THRESHOLD, parallel=False)
            return self._keep_if_stable(matrix, factor)
        return None

    def _keep_if_stable(self, matrix: Matrix, factor: Any) -> Factorization | None:
        factorization = Factorization(matrix, partial(fork_safe, _solve_with_rslab, factor, False), nbytes=0)
        if not factorization.is_backward_stable():
            return None
        self._factor = factor
        return factorization


def with_regularized_constraints(matrix: Matrix, analysis: Any, symmetric: bool, threads: int) -> Factorization | None:
    """Factorize a saddle-point matrix with a tiny multiple of the Schur complement in place of its zero diagonal.

    That needs no pivoting (Vanderbei, SIAM Journal on Optimization 5, 1995), and iterative refinement undoes the
    perturbation. Return `None` if the refinement does not converge, as for a singular matrix.
    """
    diagonal = matrix.diagonal()
    if diagonal.all():
        return None
    inverses = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)
    regularized = matrix.copy()
    regularized.setdiag(np.where(diagonal == 0, -_REGULARIZATION * (matrix.multiply(matrix.T) @ inverses), diagonal))
    nearby = with_rslab(regularized, analysis, symmetric, threads)
    magnitude = abs(matrix)

    def solve(steps: int, rhs: Array, transposed: bool, _: float | None = None) -> Array:
        x = nearby.solve(rhs, transposed=transposed)
        for _ in range(steps):
            x += nearby.solve(rhs - (matrix.T if transposed else matrix) @ x, transposed=transposed)
        return x

    order = matrix.shape[0]
    rhs = (random_block(order, 1) * (magnitude @ np.ones((order, 1)))).astype(matrix.dtype)
    for steps in _REFINEMENT_STEPS:
        x = solve(steps, rhs, transposed=False)
        if np.all(abs(matrix @ x - rhs) <= _MAX_REFINED_BACKWARD_ERROR * (magnitude @ abs(x) + abs(rhs))):
            return Factorization(matrix, partial(solve, steps), nearby.nbytes)
    return None


def require_room_for_rslab(nbytes: float, purpose: str) -> None:
    """Raise `MemoryError` unless so many bytes fit in the address space. rslab would abort the process instead."""
    with _lock:
        held = sum(_held_by_rslab.values())
    require_address_space(nbytes + _HEADROOM_BYTES, max(0, _RSLAB_ARENA_BYTES - held), purpose)
