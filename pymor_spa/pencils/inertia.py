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
#: Negative eigenvalues are found in slices of the spectrum whose ends have this ratio.
_SLICE_RATIO = 100
#: So many slices span all that double precision holds.
_MAX_SLICES = 16


class Dissipation:
    """The proof that a sparse pencil is strictly dissipative: E is positive definite, and A + Aᵀ negative definite."""

    def __init__(self, whole: pencil.Pencil, like: pencil.Pattern | None = None) -> None:
        """Attempt the proof. `like` is the `pattern` from the proof for a similar pencil."""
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
    """Tell whether E is symmetric positive definite."""
    solver = whole.E_solver
    if solver is None:
        return False
    if not (whole.symmetric or is_symmetric(whole.E)):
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
    # Each 2 × 2 principal minor has to be positive.
    if np.any(is_off_diagonal & (abs(entries.data) >= roots[entries.row] * roots[entries.col])):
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
    return sps.diags(np.where(sums == 0, 1, sums), format='csc'), max(precision, _PIVOT_ERROR)


def negative_directions(matrix: Matrix, precision: float) -> int:
    """Return how many eigenvalues are negative by more than the errors in the entries explain."""
    weights, shift = row_weights(matrix, precision)
    shifted = sps.csc_matrix(matrix + shift * weights)
    is_diagonally_dominant = np.all(2 * shifted.diagonal() >= abs(shifted) @ np.ones(matrix.shape[0]))
    if is_diagonally_dominant:  # Gershgorin's theorem
        return 0
    return negative_count(pencil.Pattern(shifted).factorize([1]))


def is_dissipative(A: Matrix, E: Matrix, precision: float) -> bool:
    """Tell whether E and −(A + Aᵀ) are positive semidefinite, as in a passive circuit. Then no pole grows."""
    has_wrong_signs = np.any(A.diagonal() > 0) or np.any(E.diagonal() < 0)
    if has_wrong_signs or not is_symmetric(E):
        return False
    return not any(negative_directions(X, precision) for X in (E + E.T, -(A + A.T)))


def negative_eigenpairs(matrix: Matrix, weights: Matrix, shift: float) -> tuple[Array, Array]:
    """Return the eigenvalues of a pencil that lie below −`shift`, and their vectors with XᵀW X = I."""
    order = matrix.shape[0]
    pattern = pencil.Pattern(matrix, weights)
    factorization = pattern.factorize((1, shift))
    remaining = negative_count(factorization)
    start = random_block(order, 1)[:, 0]
    values = [np.zeros(0)]
    vectors = [np.zeros((order, 0))]
    for _ in range(_MAX_SLICES):
        if remaining == 0:
            return np.concatenate(values), np.hstack(vectors)
        next_shift = _SLICE_RATIO * shift
        next_factorization = pattern.factorize((1, next_shift))
        in_slice = remaining - negative_count(next_factorization)
        if in_slice:
            inverse = LinearOperator(matrix.shape, lambda x, f=factorization: f.solve(x.reshape(-1, 1)), dtype=float)
            new_values, new_vectors = eigsh(
                matrix, in_slice, weights, sigma=-shift, which='SA', v0=start, OPinv=inverse
            )
            values.append(new_values)
            vectors.append(new_vectors)
        factorization = next_factorization
        shift = next_shift
        remaining -= in_slice
    raise ConvergenceError('K is negative in a direction that has no mass. Check the signs of the springs there.')
