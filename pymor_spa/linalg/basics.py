"""Type names and small helpers for dense and sparse matrices."""

from typing import Any, TypeAlias

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # an Array or a SciPy sparse matrix

#: The machine epsilon of double precision.
EPS = float(np.finfo(float).eps)
#: This keeps a divisor away from zero, and can be squared without underflow.
TINY = 1e-150
#: Up to this order, sparse factors fill in too much to be far faster than dense ones.
_MAX_DENSE_ORDER = 300
#: With no more entries to a row on average, the fill of sparse factors is far from that of dense ones.
_MAX_ENTRIES_PER_ROW = 10
#: With more columns, one pass over a sparse matrix is faster than one pass for each column.
_MAX_NARROW_COLUMNS = 4


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sps.issparse(matrix) else np.asarray(matrix)


def sparse(matrix: Matrix) -> Matrix:
    """Return a matrix in compressed columns. SciPy's own search for an array's entries takes five times as long."""
    if sps.issparse(matrix):
        return sps.csc_matrix(matrix)
    places = np.unravel_index(np.flatnonzero(matrix != 0), matrix.shape)
    return sps.csc_matrix((matrix[places], places), matrix.shape)


def is_mostly_zero(matrix: Array) -> bool:
    """Tell whether sparse algorithms would be far faster on a square array."""
    if len(matrix) <= _MAX_DENSE_ORDER:
        return False
    return int(np.count_nonzero(matrix != 0)) <= _MAX_ENTRIES_PER_ROW * len(matrix)


def are_equal(first: Matrix, second: Matrix) -> bool:
    """Tell whether two sparse matrices have the same shape and entries."""
    return bool(first.shape == second.shape and (first != second).nnz == 0)


def norm(matrix: Array) -> float:
    """Return the Frobenius norm."""
    return float(np.linalg.norm(matrix))


def gains(values: Array, invalid: float = np.inf) -> Array:
    """Return the largest singular value of each matrix in a stack, or `invalid` where an entry is not finite."""
    finite = np.asarray(np.isfinite(values).all(axis=(1, 2)))
    if not finite.all():
        values = np.where(finite[:, None, None], values, 0)
    if min(values.shape[1:]) > 1:
        return np.where(finite, np.linalg.svd(values, compute_uv=False)[:, 0], invalid)
    return np.where(finite, np.linalg.norm(values, axis=(1, 2)), invalid)


def gain(matrix: Array) -> float:
    """Return the largest singular value, or infinity if an entry is not finite."""
    return float(gains(matrix[None])[0])


def narrow_product(matrix: Matrix, X: Array) -> Array:
    """Multiply by a sparse matrix. SciPy's product with a few columns is slower than with one after another."""
    if 1 < X.shape[1] <= _MAX_NARROW_COLUMNS:
        return np.array([matrix @ x for x in X.T.copy()]).T
    return matrix @ X


def stack_product(matrix: Array, stack: Array) -> Array:
    """Multiply each matrix of a stack from the left, in one product."""
    return np.moveaxis(np.tensordot(matrix, stack, axes=(1, 1)), 0, 1)


def squared_row_norms(matrix: Array) -> Array:
    """Return the squared norms of a real matrix's rows."""
    return np.einsum('ij,ij->i', matrix, matrix)


def largest_pole_estimate(A: Matrix, E: Matrix) -> float:
    """Estimate the largest magnitude of a pencil's eigenvalues from its row sums. For a diagonal E it is a bound."""
    A_sums = np.asarray(abs(A).sum(axis=1)).ravel()
    E_sums = np.asarray(abs(E).sum(axis=1)).ravel()
    is_differential = E_sums > 0
    return float((A_sums[is_differential] / E_sums[is_differential]).max(initial=0))


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin singular value decomposition."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the fast driver can fail on strongly graded matrices
        return spla.svd(matrix, full_matrices=False, lapack_driver='gesvd')


def graded_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin singular value decomposition by Jacobi's method.

    It keeps the digits of small singular values if they are small only by a scaling of the rows and columns.
    """
    if matrix.shape[0] < matrix.shape[1]:
        V, values, Ut = graded_svd(matrix.T)
        return Ut.T, values, V.T
    values, U, V, scales, _, has_failed = spla.lapack.dgejsv(matrix, joba=2, jobr=0, jobp=0)
    if has_failed:
        return svd(matrix)
    return U, values * (scales[0] / scales[1]), V.T


def triangular_factor(matrix: Array) -> Array:
    """Return the R of the thin QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode='r'))


def bordered(matrix: Array, columns: Array, transposed_rows: Array | None = None) -> Array:
    """Append columns, and rows that are by default their transpose. The corner is that of the columns."""
    rows = columns if transposed_rows is None else transposed_rows
    n = len(matrix)
    return np.block([[matrix, columns[:n]], [rows[:n].T, columns[n:]]])


def random_block(rows: int, columns: int, seed: int = 0) -> Array:
    """Return normal random numbers, the same at every call, so that results are reproducible."""
    return np.random.default_rng(seed).standard_normal((rows, columns))
