"""Definiteness and negative eigenvalues of sparse symmetric matrices.

By Sylvester's law of inertia, the factorization L D Lᵀ of S + σW has as many negative pivots as the pencil (S, W) has
eigenvalues below −σ, for a positive semidefinite W.

Golub and Van Loan, "Matrix Computations", fourth edition, 2013, section 8.1.5.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse as sps
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from pymor_spa.errors import ConvergenceError, SingularModelError
from pymor_spa.linalg.basics import Array, Matrix, random_block
from pymor_spa.linalg.factorization import Factorization, with_diagonal
from pymor_spa.linalg.precision import DOUBLE, is_symmetric
from pymor_spa.pencils import pencil

#: A factorization is itself off by some hundred roundings, so its pivots prove no finer margin.
_PIVOT_ERROR = 100 * DOUBLE
#: Negative eigenvalues are found in slices of this ratio, and so many slices span all that double precision holds.
_SLICE, _MOST_SLICES = 100, 16


class Dissipation:
    """The proof that a sparse pencil is strictly dissipative: E is positive definite, and A + Aᵀ negative definite."""

    def __init__(self, whole: pencil.Pencil, like: pencil.Pattern | None = None) -> None:
        """`like` is the `pattern` from the proof for a similar pencil."""
        #: The symbolic factorization of the symmetric part of A, if one was needed.
        self.pattern = like
        #: A factorization of the symmetric part of A, up to its sign. It is `None` if the proof fails.
        self.factorization: Factorization | None = None
        if not _has_definite_mass(whole):
            return
        if not whole.symmetric:
            self.factorization, self.pattern = _definite_factors(-(whole.A + whole.A.T) / 2, self.pattern)
        elif whole.A_factorization is not None and negative_count(whole.A_factorization) == whole.order:
            self.factorization = whole.A_factorization


def _has_definite_mass(whole: pencil.Pencil) -> bool:
    solver = whole.E_solver
    if solver is None or not (whole.symmetric or is_symmetric(whole.E)):
        return False
    if solver.positive_count is not None:
        return solver.positive_count == whole.order
    return _definite_factors(whole.E, None)[0] is not None


def _definite_factors(
    matrix: Matrix, like: pencil.Pattern | None
) -> tuple[Factorization | None, pencil.Pattern | None]:
    """Factorize a symmetric matrix if it is positive definite, and return the latest symbolic factorization too."""
    entries = sps.coo_matrix(matrix)
    diagonal = matrix.diagonal()
    if not np.all(diagonal > 0):
        return None, like
    is_off_diagonal = (entries.row != entries.col) & (entries.data != 0)
    if not is_off_diagonal.any():
        return with_diagonal(matrix), like
    roots = np.sqrt(diagonal)
    if np.any(is_off_diagonal & (abs(entries.data) >= roots[entries.row] * roots[entries.col])):  # a 2 × 2 minor
        return None, like
    pattern = pencil.Pattern(matrix, like=like)
    with suppress(SingularModelError, ConvergenceError):
        factorization = pattern.factorize([1])
        if negative_count(factorization) == 0:
            return factorization, pattern
    return None, pattern


def negative_count(factorization: Factorization) -> int:
    """Return how many eigenvalues of a regular symmetric matrix are negative."""
    matrix = factorization.matrix
    if factorization.positive_count is not None:
        return matrix.shape[0] - factorization.positive_count
    factors = splu(matrix, 'MMD_AT_PLUS_A', diag_pivot_thresh=0, options={'SymmetricMode': True})
    if not np.array_equal(factors.perm_r, factors.perm_c):
        raise ConvergenceError('A symmetric matrix needs pivots off its diagonal, so its inertia is not known.')
    return int(np.sum(factors.U.diagonal() < 0))


def row_weights(matrix: Matrix, precision: float) -> tuple[Matrix, float]:
    """Return a diagonal W and the σ at which σW covers the errors in the entries. Rows of zeros get the weight 1."""
    sums = abs(matrix) @ np.ones(matrix.shape[0])
    return sps.diags(sums + (sums == 0), format='csc'), max(precision, _PIVOT_ERROR)


def negative_directions(matrix: Matrix, precision: float) -> int:
    """Return how many eigenvalues are negative by more than the errors in the entries explain."""
    weights, shift = row_weights(matrix, precision)
    shifted = sps.csc_matrix(matrix + shift * weights)
    if np.all(2 * shifted.diagonal() >= abs(shifted) @ np.ones(matrix.shape[0])):  # Gershgorin's theorem
        return 0
    return negative_count(pencil.Pattern(shifted).factorize([1]))


def is_dissipative(A: Matrix, E: Matrix, precision: float) -> bool:
    """Tell whether E and −(A + Aᵀ) are positive semidefinite, as in a passive circuit. Then no pole grows."""
    if np.any(A.diagonal() > 0) or np.any(E.diagonal() < 0) or not is_symmetric(E):
        return False
    return not any(negative_directions(X, precision) for X in (E + E.T, -(A + A.T)))


def negative_eigenpairs(matrix: Matrix, weights: Matrix, shift: float) -> tuple[Array, Array]:
    """Return the eigenvalues of a pencil that lie below −`shift`, and their vectors with XᵀW X = I."""
    pattern, values, vectors = pencil.Pattern(matrix, weights), [np.zeros(0)], [np.zeros((matrix.shape[0], 0))]
    factorization, start = pattern.factorize((1, shift)), random_block(matrix.shape[0], 1)[:, 0]
    count = negative_count(factorization)
    for _ in range(_MOST_SLICES):
        if count == 0:
            return np.concatenate(values), np.hstack(vectors)
        further = pattern.factorize((1, _SLICE * shift))
        if inside := count - negative_count(further):
            inverse = LinearOperator(matrix.shape, lambda x, f=factorization: f.solve(x.reshape(-1, 1)), dtype=float)
            found = eigsh(matrix, inside, weights, sigma=-shift, which='SA', v0=start, OPinv=inverse)
            values, vectors = [*values, found[0]], [*vectors, found[1]]
        factorization, shift, count = further, _SLICE * shift, count - inside
    raise ConvergenceError('K is negative in a direction that has no mass. Check the signs of the springs there.')
