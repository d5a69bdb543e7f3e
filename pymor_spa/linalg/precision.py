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
#: Entries with fewer digits were typed and not printed, so they are exact. More digits are those of double precision.
_FEWEST_DIGITS, _MOST_DIGITS = 8, 15
#: Printed entries end in many different digits. A few long ones, such as 4.000000001, are exact sums.
_FEWEST_ENDINGS = 10
#: So many entries of a matrix are looked at.
_SAMPLE = 1000


def precision_of(*matrices: Matrix | None) -> float:
    """Return the relative error of the entries, which is that of the matrix with the fewest digits."""
    return max([DOUBLE, *(_printing_error(matrix) for matrix in matrices if matrix is not None)])


def undamped_ratio(precision: float = DOUBLE) -> float:
    """Return the damping ratio below which a pole counts as undamped.

    Errors in the entries move a pole by the precision times its condition, for which a third of the digits is allowed.
    """
    return precision ** (2 / 3)


def form_errors(matrix: Matrix, left: Array, right: Array, precision: float) -> Array:
    """Return how far errors in the entries of M can change yᵀM x, for each column y of `left` and x of `right`."""
    left, size, right = abs(left), abs(matrix), abs(right)
    errors = DOUBLE * np.einsum('ij,ij->j', left, size @ right)
    if precision <= DOUBLE:
        return errors
    squares = size.power(2) if sps.issparse(size) else size**2
    return errors + precision * np.sqrt(np.einsum('ij,ij->j', left**2, squares @ right**2))


def is_symmetric(matrix: Matrix, precision: float = DOUBLE) -> bool:
    if sps.issparse(matrix) and _is_own_transpose(matrix):
        return True
    asymmetry = sps.coo_matrix(matrix - matrix.T)
    scale = np.sqrt(abs(matrix.diagonal()))
    return bool(np.all(abs(asymmetry.data) <= precision * scale[asymmetry.row] * scale[asymmetry.col]))


def _is_own_transpose(matrix: Matrix) -> bool:
    """Most symmetric matrices are exactly so, and comparing their arrays is far faster than subtracting."""
    rows, columns = matrix.tocsr(), matrix.tocsc()
    return all(np.array_equal(getattr(rows, name), getattr(columns, name)) for name in ('indptr', 'indices', 'data'))


def _printing_error(matrix: Matrix) -> float:
    entries = matrix.data if sps.issparse(matrix) else matrix[matrix != 0]
    entries = entries[np.random.default_rng(0).integers(len(entries), size=_SAMPLE)] if len(entries) else entries
    mantissas = {np.format_float_scientific(x).split('e')[0].replace('.', '') for x in np.unique(abs(entries))}
    digits = max(map(len, mantissas), default=0)
    endings = {mantissa[-3:] for mantissa in mantissas if len(mantissa) == digits}
    return 5 * 10.0**-digits if _FEWEST_DIGITS <= digits <= _MOST_DIGITS and len(endings) >= _FEWEST_ENDINGS else 0.0
