"""One factorized matrix, from LAPACK, rslab or SuperLU."""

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
from pymor_spa.linalg.precision import DOUBLE, form_errors

#: The tolerance that any vector meets. An iteration then returns its first, preconditioned residual.
PRECONDITIONER_ONLY = 1.0

_SINGULAR = 'The matrix is singular.'
#: Each rslab factor keeps a workspace of several times its largest right-hand side, so these are the most entries
#: that it is given at once, unless that leaves too few columns for its block kernels.
_MOST_SOLVED_AT_ONCE, _FEWEST_COLUMNS = 5_000_000, 4
#: Below this work, waking rslab's threads takes longer than the solve. Left to itself, rslab decides by the clock.
_PARALLEL_SOLVE_WORK = 1_000_000
#: Sound pivoting leaves a backward error of a few hundred roundings at most.
_BACKWARD_ERROR = 1e-11
#: KLU's pivots are held to the same share of their column as those of the supernodal LU.
_PIVOT_THRESHOLD = 0.1
#: The share of the Schur complement that stands in for a zero diagonal. Each refinement then gains about five digits.
_TRACE = 1e-11
#: The numbers of refinements to try, and the backward error to reach. A singular matrix stays near `_TRACE`.
_REFINEMENTS, _REFINED_ERROR = (2, 4), 1e-13
#: rslab's allocator reserves this much address space when it is loaded, ...
_ARENA = 2**30
#: ... and its solves and its slack need this much beyond its own estimate.
_HEADROOM = 2e8

_held_by_rslab: 'WeakKeyDictionary[Factorization, int]' = WeakKeyDictionary()
_lock = Lock()


@dataclass(frozen=True, eq=False)
class Factorization:
    """A factorized matrix."""

    matrix: Matrix
    #: It takes the arguments of `solve`.
    backend: Callable[[Array, bool, float | None], Array]
    nbytes: int
    #: How many eigenvalues are positive, if the matrix is real symmetric and the backend tells.
    positive_count: int | None = None
    #: Otherwise each digit of a solution takes its time.
    is_direct = True

    def solve(self, rhs: Array, *, transposed: bool = False, rtol: float | None = None) -> Array:
        """Solve with the matrix or its plain transpose. An iteration may stop at the relative error `rtol`."""
        if np.iscomplexobj(rhs) and not np.iscomplexobj(self.matrix):
            real, imaginary = (self.solve(x, transposed=transposed, rtol=rtol) for x in (rhs.real, rhs.imag))
            return real + 1j * imaginary
        return self.backend(rhs.astype(self.matrix.dtype, copy=False), transposed, rtol) if rhs.size else rhs

    def precondition(self, rhs: Array) -> Array:
        """Apply a linear map that is close to the inverse: one multigrid cycle, or else the solve itself."""
        return self.solve(rhs, rtol=PRECONDITIONER_ONLY)

    def solve_refined(self, rhs: Array) -> Array:
        """Solve with one step of iterative refinement, which makes the result insensitive to scaling."""
        solution = self.solve(rhs)
        return solution + self.solve(rhs - self.matrix @ solution) if self.is_direct else solution

    def is_backward_stable(self) -> bool:
        if self.positive_count in (0, self.matrix.shape[0]):  # pivots of one sign cannot grow
            return True
        rhs = self.matrix @ random_block(self.matrix.shape[0], 1)
        x = self.solve(rhs)
        return bool(np.all(abs(self.matrix @ x - rhs) <= _BACKWARD_ERROR * (abs(self.matrix) @ abs(x) + abs(rhs))))

    def is_nearly_singular(self, magnitude: Matrix | None = None, precision: float = DOUBLE) -> bool:
        """Tell whether the errors in the entries could make the matrix singular."""
        return not self.condition(magnitude, precision) < 1 / DOUBLE

    def condition(self, magnitude: Matrix | None = None, precision: float = DOUBLE) -> float:
        """Estimate the spectral radius of |M⁻¹| |M| by a power iteration. Scaling M does not affect it.

        `magnitude` replaces |M| if M is a difference of larger terms. The result is infinite if a coarser `precision`
        explains all that the null vectors of the iteration leave of M.
        """
        magnitude = abs(self.matrix) if magnitude is None else magnitude
        x = random_block(self.matrix.shape[0], 1)
        with np.errstate(all='ignore'):
            # This is the left null vector, if there nearly is one.
            y = self.solve(x, transposed=True)
            signs = np.exp(-1j * np.angle(y))
            signs = signs if np.iscomplexobj(self.matrix) else signs.real
            for _ in range(3):
                x = self.solve(signs * (magnitude @ abs(x / abs(x).max())))
            if precision > DOUBLE and abs(y.T @ (self.matrix @ x)) <= form_errors(magnitude, y, x, precision):
                return np.inf
        return float(abs(x).max())


def with_diagonal(matrix: Matrix) -> Factorization:
    diagonal = matrix.diagonal()
    return Factorization(matrix, lambda rhs, *_: rhs / diagonal[:, None], 0, int(np.sum(diagonal > 0)))


def with_lapack(matrix: Array) -> Factorization:
    lu, pivots, is_singular = spla.get_lapack_funcs('getrf', [matrix])(matrix)
    if is_singular:
        raise SingularModelError(_SINGULAR)

    def solve(rhs: Array, transposed: bool, _: float | None) -> Array:
        # SciPy's wrapper shifts the pivots in place while it runs, so each thread needs its own.
        return spla.lu_solve((lu, pivots.copy()), rhs, trans=int(transposed), check_finite=False)

    return Factorization(matrix, solve, lu.nbytes)


def with_superlu(matrix: Matrix) -> Factorization:
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    try:
        lu = splu(matrix)
    except RuntimeError as error:
        if 'singular' not in str(error):  # its other failures are those of its allocator
            raise MemoryError(f'The sparse factorization ran out of memory ({error}).') from error
        raise SingularModelError(_SINGULAR) from error
    nbytes = lu.nnz * (matrix.dtype.itemsize + matrix.indices.itemsize)
    return Factorization(matrix, lambda rhs, transposed, _: lu.solve(rhs, 'T' if transposed else 'N'), nbytes)


def with_rslab(matrix: Matrix, analysis: Any, symmetric: bool, threads: int) -> Factorization:
    if is_address_space_limited():  # the estimate takes a tenth of the factorization's time
        peak = analysis.estimate_memory(matrix.dtype.name)['transient_peak_bytes']
        require_room_for_rslab(peak, 'A sparse factorization')
    factor = fork_safe(analysis.factor, matrix, threads=threads, solve_par_min_work=_PARALLEL_SOLVE_WORK)
    nbytes = 2 * factor.factor_nnz * matrix.dtype.itemsize
    positive_count = factor.inertia[0] if symmetric and not np.iscomplexobj(matrix) else None
    factorization = Factorization(
        matrix, partial(fork_safe, _solve_with_rslab, factor, symmetric), nbytes, positive_count
    )
    with _lock:
        _held_by_rslab[factorization] = factor.heap_bytes
    return factorization


def _solve_with_rslab(factor: Any, symmetric: bool, rhs: Array, transposed: bool, _: float | None) -> Array:
    if (is_flipped := transposed and not symmetric) or rhs.shape[1] == 1:  # its block kernel is slow on one column
        solve = factor.solve_transpose if is_flipped else factor.solve
        return np.column_stack([solve(column) for column in np.ascontiguousarray(rhs.T)])
    parts = -(-rhs.shape[1] // max(_FEWEST_COLUMNS, _MOST_SOLVED_AT_ONCE // len(rhs)))
    if parts <= 1:
        return factor.solve_many(rhs)
    return np.hstack([factor.solve_many(part) for part in np.array_split(rhs, parts, axis=1)])


class Refactoring:
    """KLU's factors of one complex matrix after another, each written over the last and with its pivots if they hold.

    Davis and Palamadai Natarajan, "Algorithm 907: KLU, a direct sparse solver for circuit simulation problems", ACM
    Transactions on Mathematical Software 37, 2010.
    """

    def __init__(self, klu: Callable[..., Any]) -> None:
        self._klu = klu
        self._factor: Any = None

    def factorize(self, matrix: Matrix) -> Factorization | None:
        """Return `None` if not even new pivots give a stable factorization."""
        for factor in [self._factor, None] if self._factor else [None]:
            self._factor = None
            with suppress(RuntimeError, ValueError):
                if factor is None:
                    factor = self._klu(matrix, pivot_threshold=_PIVOT_THRESHOLD, parallel=False)
                else:
                    factor.refactor(matrix.data)
                factorization = Factorization(matrix, partial(fork_safe, _solve_with_rslab, factor, False), 0)
                if factorization.is_backward_stable():
                    self._factor = factor
                    return factorization
        return None


def with_regularized_constraints(matrix: Matrix, analysis: Any, symmetric: bool, threads: int) -> Factorization | None:
    """Factorize a saddle-point matrix with a trace of the Schur complement in place of its zero diagonal entries.

    That needs no pivoting (Vanderbei, SIAM Journal on Optimization 5, 1995), and refinement takes the trace out again.
    Return `None` if it does not converge, which is also what a singular matrix does.
    """
    diagonal = matrix.diagonal()
    if diagonal.all():
        return None
    inverses = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)
    regularized = matrix.copy()
    regularized.setdiag(np.where(diagonal == 0, -_TRACE * (matrix.multiply(matrix.T) @ inverses), diagonal))
    nearby, magnitude = with_rslab(regularized, analysis, symmetric, threads), abs(matrix)

    def solve(steps: int, rhs: Array, transposed: bool, _: float | None = None) -> Array:
        x = nearby.solve(rhs, transposed=transposed)
        for _ in range(steps):
            x += nearby.solve(rhs - (matrix.T if transposed else matrix) @ x, transposed=transposed)
        return x

    rhs = (random_block(matrix.shape[0], 1) * (magnitude @ np.ones((matrix.shape[0], 1)))).astype(matrix.dtype)
    for steps in _REFINEMENTS:
        x = solve(steps, rhs, False)
        if np.all(abs(matrix @ x - rhs) <= _REFINED_ERROR * (magnitude @ abs(x) + abs(rhs))):
            return Factorization(matrix, partial(solve, steps), nearby.nbytes)
    return None


def require_room_for_rslab(nbytes: float, purpose: str) -> None:
    """rslab aborts the process if an allocation fails."""
    with _lock:
        held = sum(_held_by_rslab.values())
    require_address_space(nbytes + _HEADROOM, max(0, _ARENA - held), purpose)
