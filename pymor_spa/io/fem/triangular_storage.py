"""Symmetric matrices of which a file holds one entry of each pair, on either side of the diagonal."""

from typing import Any

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import InputError, warn

#: Printed with six digits or more, an entry and its mirror image differ by less than this share of the largest entry.
_ROUNDING = 1e-5


def is_half(matrix: Any) -> bool:
    """Tell whether there are entries off the diagonal, and none has its mirror image. A stored zero is an entry."""
    pattern = _pattern(sps.csc_array(matrix))
    return bool(pattern.multiply(pattern.T).nnz == np.count_nonzero(pattern.diagonal()) < pattern.nnz)


def mirrored(matrix: Any, sign: int = 1) -> Any:
    """Fill in the mirror images that are missing, times `sign`. No entry is rounded."""
    matrix = sps.csc_array(matrix, copy=True)
    matrix.eliminate_zeros()
    image = sps.csc_array(sign * matrix.T)
    whole = matrix + (image - image.multiply(_pattern(matrix)))
    if abs((whole - sign * whole.T).data).max(initial=0) > _ROUNDING * abs(whole.data).max(initial=0):
        raise InputError(
            f'the matrix is declared {"skew-" * (sign < 0)}symmetric, but it has entries in both halves that '
            'contradict that. Export it as a general matrix.'
        )
    return whole


def completed(name: str, matrix: Any) -> Any:
    """Mirror a matrix of a structure if it is a half, although its format is meant for whole matrices."""
    if not is_half(matrix):
        return matrix
    warn(
        f'No entry of {name} has its mirror image, so it is read as one half of a symmetric matrix. If it is meant '
        'to be unsymmetric, pass the matrices to second_order_model.'
    )
    return mirrored(matrix)


def _pattern(matrix: Any) -> Any:
    return sps.csc_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
