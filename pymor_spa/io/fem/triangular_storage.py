"""Symmetric matrices of which a file holds one entry of each pair, on either side of the diagonal."""

from typing import Any

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import InputError, warn

#: Printed with six digits or more, an entry and its mirror image differ by less than this fraction of the largest one.
_SYMMETRY_TOLERANCE = 1e-5


def has_triangular_storage(matrix: Any) -> bool:
    """Tell whether there are entries off the diagonal, and none has its mirror image. A stored zero is an entry."""
    pattern = _pattern(sps.csc_array(matrix))
    diagonal_count = np.count_nonzero(pattern.diagonal())
    has_off_diagonal_entries = pattern.nnz > diagonal_count
    has_no_pairs = pattern.multiply(pattern.T).nnz == diagonal_count
    return bool(has_off_diagonal_entries and has_no_pairs)


def mirrored(matrix: Any, sign: int = 1) -> Any:
    """Fill in the mirror images that are missing, times `sign`. No entry is rounded."""
    matrix = sps.csc_array(matrix, copy=True)
    matrix.eliminate_zeros()
    image = sps.csc_array(sign * matrix.T)
    whole = matrix + (image - image.multiply(_pattern(matrix)))
    asymmetry = abs((whole - sign * whole.T).data).max(initial=0)
    if asymmetry > _SYMMETRY_TOLERANCE * abs(whole.data).max(initial=0):
        symmetry = 'skew-symmetric' if sign < 0 else 'symmetric'
        raise InputError(
            f'the matrix is declared {symmetry}, but it has entries in both halves that '
            'contradict that. Export it as a general matrix.'
        )
    return whole


def mirrored_if_triangular(name: str, matrix: Any) -> Any:
    """Mirror a matrix of a structure, with a warning, if a format for whole matrices holds only one triangle."""
    if not has_triangular_storage(matrix):
        return matrix
    warn(
        f'No entry of {name} has its mirror image, so it is read as one half of a symmetric matrix. If it is meant '
        'to be unsymmetric, pass the matrices to second_order_model.'
    )
    return mirrored(matrix)


def _pattern(matrix: Any) -> Any:
    """Return a Boolean matrix that is true at the stored entries of a CSC matrix."""
    return sps.csc_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
