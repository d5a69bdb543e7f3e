"""How many digits the entries of a model have, and what therefore cannot be told from zero.

Matrices that were computed have errors of a few roundings, which may all have one sign. Matrices that went through a
text file with d digits have errors of up to 5·10⁻ᵈ of each entry. Those are independent, so in a form yᵀM x they add
up to the root of Σ (yᵢMᵢⱼxⱼ)² times that precision.
"""

import numpy as np
import scipy.sparse as sps

from pymor_spa.linalg.basics import EPS, Array, Matrix

#: The relative error that assembling or transforming a model leaves in its entries.
DOUBLE = 10 * EPS
#: Entries with fewer digits were typed and not printed, so they are exact.
_MIN_PRINTED_DIGITS = 8
#: Entries with more digits have those of double precision.
_MAX_PRINTED_DIGITS = 15
#: Printed entries end in many different digits. A few long ones, such as 4.000000001, are exact sums.
_MIN_DISTINCT_ENDINGS = 10
#: So many entries of a matrix are looked at.
_SAMPLE_SIZE = 1000


def precision_of(*matrices: Matrix | None) -> float:
    """Return the relative error of the entries, which is that of the matrix with the fewest digits."""
    return max([DOUBLE, *(_printing_error(matrix) for matrix in matrices if matrix is not None)])


def undamped_ratio(precision: float = DOUBLE) -> float:
    """Return the damping ratio below which a pole counts as undamped.

    Errors in the entries move a pole by the precision times its condition, for which a third of the digits is allowed.
    """
    return precision ** (2 / 3)


def bilinear_form_errors(matrix: Matrix, left: Array, right: Array, precision: float) -> Array:
    """Return how far errors in the entries of M can change yᵀM x, for each column y of `left` and x of `right`."""
    left = abs(left)
    magnitude = abs(matrix)
    right = abs(right)
    errors = DOUBLE * np.einsum('ij,ij->j', left, magnitude @ right)
    if precision <= DOUBLE:
        return errors
    squares = magnitude.power(2) if sps.issparse(magnitude) else magnitude**2
    return errors + precision * np.sqrt(np.einsum('ij,ij->j', left**2, squares @ right**2))


def is_symmetric(matrix: Matrix, precision: float = DOUBLE) -> bool:
    """Tell whether |Mᵢⱼ − Mⱼᵢ| ≤ `precision` · √|MᵢᵢMⱼⱼ| for all entries."""
    if sps.issparse(matrix) and _is_own_transpose(matrix):
        return True
    asymmetry = sps.coo_matrix(matrix - matrix.T)
    scale = np.sqrt(abs(matrix.diagonal()))
    return bool(np.all(abs(asymmetry.data) <= precision * scale[asymmetry.row] * scale[asymmetry.col]))


def _is_own_transpose(matrix: Matrix) -> bool:
    """Test for exact symmetry, which is the usual kind. Comparing the arrays is far faster than subtracting."""
    by_rows = matrix.tocsr()
    by_columns = matrix.tocsc()
    return (
        np.array_equal(by_rows.indptr, by_columns.indptr)
        and np.array_equal(by_rows.indices, by_columns.indices)
        and np.array_equal(by_rows.data, by_columns.data)
    )


def _printing_error(matrix: Matrix) -> float:
    """Return the relative error of entries that were printed with few digits, or 0 if they do not look so."""
    entries = matrix.data if sps.issparse(matrix) else matrix[matrix != 0]
    if len(entries):
        entries = entries[np.random.default_rng(0).integers(len(entries), size=_SAMPLE_SIZE)]
    mantissas = {np.format_float_scientific(x).split('e')[0].replace('.', '') for x in np.unique(abs(entries))}
    digits = max(map(len, mantissas), default=0)
    endings = {mantissa[-3:] for mantissa in mantissas if len(mantissa) == digits}
    has_printed_length = _MIN_PRINTED_DIGITS <= digits <= _MAX_PRINTED_DIGITS
    has_varied_endings = len(endings) >= _MIN_DISTINCT_ENDINGS
    return 5 * 10.0**-digits if has_printed_length and has_varied_endings else 0.0
