"""Type names and small helpers for dense and sparse matrices."""

from typing import Any, TypeAlias

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # an Array or a SciPy sparse matrix

EPS = float(np.finfo(float).eps)


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sps.issparse(matrix) else np.asarray(matrix)


def norm(matrix: Array) -> float:
    """Return the Frobenius norm."""
    return float(np.linalg.norm(matrix))


def row_energy(matrix: Array) -> Array:
    """Return the squared norms of a real matrix's rows."""
    return np.einsum('ij,ij->i', matrix, matrix)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin singular value decomposition."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the fast driver can fail on strongly graded matrices
        return spla.svd(matrix, full_matrices=False, lapack_driver='gesvd')


def triangular_factor(matrix: Array) -> Array:
    """Return the R of the thin QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode='r'))


def random_block(rows: int, columns: int) -> Array:
    """Return normal random numbers, the same at every call, so that results are reproducible."""
    return np.random.default_rng(0).standard_normal((rows, columns))
