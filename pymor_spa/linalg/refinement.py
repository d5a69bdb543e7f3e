"""Solves with sE − A that are accurate for the matrices as given, up to a condition number of about 1e15.

Iterative refinement, x ← x + (sE − A)⁻¹ (b − (sE − A) x), gains digits only if the residual has more of them than the
solve. The extra digits come from splitting each factor of a product into leading bits and a rest: the leading parts
multiply without rounding, in BLAS and on every platform.

Ozaki, Ogita, Oishi and Rump, "Error-free transformations of matrix multiplication by using fast routines of matrix
multiplication and its applications", Numerical Algorithms 59, 2012.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sps

from pymor_spa.linalg.basics import EPS, Array, Matrix
from pymor_spa.linalg.factorization import Factorization

#: A number in double precision has this many significant bits.
_MANTISSA_BITS = 53
#: Each step gains a digit at least, unless the matrix is singular to working precision.
_MAX_STEPS = 12
#: Splitting a matrix takes five copies of its entries, so a huge one goes in parts of this many rows.
_MAX_ROWS_PER_SPLIT = 100_000
#: An iterative solver pays for each digit. It stops at this error, a tenth of what the check allows for rounding.
_ITERATIVE_TOLERANCE = 1e-10
#: Two iterative solves of this relative accuracy reach that error.
_ITERATIVE_STEP_RTOL = 1e-5


def solve_accurately(
    solve: Callable[[Array], Array], A: Matrix, E: Matrix, s: complex, rhs: Array, tolerance: float = EPS
) -> tuple[Array, Array]:
    """Return (sE − A)⁻¹ `rhs` and an estimate of its error. `solve` applies that inverse approximately."""
    x = solve(rhs)
    previous_size = 1.0
    for _ in range(_MAX_STEPS):
        step = solve(accurate_residual(A, E, s, x, rhs))
        x = x + step
        size = float((abs(step).max(axis=0) / abs(x).max(axis=0).clip(np.finfo(float).tiny)).max())
        rate = size / previous_size
        previous_size = size
        is_converging = rate < 0.5
        if not is_converging:
            return x, step
        if size * rate < tolerance:
            break
    return x, step * rate


def solve_accurately_with(
    factorization: Factorization, multiple: complex, A: Matrix, E: Matrix, s: complex, rhs: Array
) -> tuple[Array, Array]:
    """Return (sE − A)⁻¹ `rhs` and an estimate of its error, given a solver for `multiple` · (sE − A)."""

    def solve(b: Array) -> Array:
        return multiple * factorization.solve(b, rtol=_ITERATIVE_STEP_RTOL)

    tolerance = EPS if factorization.is_direct else _ITERATIVE_TOLERANCE
    return solve_accurately(solve, A, E, s, rhs, tolerance)


def accurate_residual(A: Matrix, E: Matrix, s: complex, x: Array, rhs: Array) -> Array:
    """Return `rhs` − (sE − A) x with about seven digits more than double precision."""
    Ax, small = _split_product(A, x)
    terms = [rhs, Ax]
    if s != 0:
        s = s if s.imag else s.real
        Ex, Ex_rest = _split_product(E, x)
        Ex_upper, Ex_lower = _split_mantissas(Ex)
        s_upper, s_lower = _split_mantissas(np.array(-s))
        # Halves of mantissas multiply exactly. One part of s at a time keeps complex products exact too.
        terms += [part * Ex_upper for part in (s_upper.real, 1j * s_upper.imag) if part]
        small = small + (s_upper * Ex_lower + s_lower * Ex - s * Ex_rest)
    total = terms[0]
    compensation = small  # its rounding errors are below the extra digits
    for term in terms[1:]:  # Knuth's two-sum
        new_total = total + term
        added = new_total - total
        compensation = compensation + ((total - (new_total - added)) + (term - added))
        total = new_total
    return total + compensation


def _split_mantissas(values: Array) -> tuple[Array, Array]:
    """Split each number into the upper and the lower half of its mantissa, after Veltkamp."""
    stretched = (2.0 ** (_MANTISSA_BITS // 2 + 1) + 1) * values
    upper = stretched - (stretched - values)
    return upper, values - upper


def _split_product(M: Matrix, X: Array) -> tuple[Array, Array]:
    """Return M X as the sum of a part that is free of rounding and a far smaller one."""
    if np.iscomplexobj(X):
        leading, rest = _split_product(M, np.ascontiguousarray(X).view(float))
        return leading.view(complex), rest.view(complex)

    # The sizes of X's rows move into M's columns, so that the leading bits are those of the terms that matter.
    column_scales = _next_power_of_two(abs(X).max(axis=0))
    X = X / column_scales
    row_scales = _next_power_of_two(abs(X).max(axis=1))
    weights = row_scales * X.any(axis=1)
    X = X / row_scales[:, None]

    if sps.issparse(M):
        M = sps.csr_matrix(M)
        bits = _safe_bits(np.diff(M.indptr).max())
    else:
        bits = _safe_bits(len(X))
    X_upper = _leading_bits(X, np.ones(1), bits)
    X_lower = X - X_upper

    order = M.shape[0]
    leading, rest = np.empty((2, order, X.shape[1]))
    for first in range(0, order, _MAX_ROWS_PER_SPLIT):
        rows = slice(first, first + _MAX_ROWS_PER_SPLIT)
        M_upper, M_lower = _split_rows(M if order <= _MAX_ROWS_PER_SPLIT else M[rows], weights, bits)
        leading[rows] = M_upper @ X_upper * column_scales
        rest[rows] = (M_upper @ X_lower + M_lower @ X) * column_scales
    return leading, rest


def _split_rows(M: Matrix, weights: Array, bits: int) -> tuple[Matrix, Matrix]:
    """Return the leading bits of each row of M with weighted columns, and the rest."""
    if not sps.issparse(M):
        M = M * weights
        upper = _leading_bits(M, _next_power_of_two(abs(M).max(axis=1, keepdims=True)), bits)
        return upper, M - upper

    def with_entries(entries: Array) -> Matrix:
        return sps.csr_matrix((entries, M.indices, M.indptr), M.shape)

    data = M.data * weights[M.indices]
    row_maxima = np.maximum.reduceat(np.append(abs(data), 0), M.indptr[:-1])
    upper = _leading_bits(data, np.repeat(_next_power_of_two(row_maxima), np.diff(M.indptr)), bits)
    return with_entries(upper), with_entries(data - upper)


def _safe_bits(terms: int) -> int:
    """Return how many bits both factors may have if a sum of so many products is to be exact."""
    return (_MANTISSA_BITS - 1 - int(terms).bit_length()) // 2


def _next_power_of_two(sizes: Array) -> Array:
    return np.ldexp(1.0, np.frexp(sizes)[1])


def _leading_bits(values: Array, bound: Array, bits: int) -> Array:
    """Round values below `bound`, a power of two, to multiples of `bound` / 2^bits."""
    offset = bound * (0.75 * 2.0 ** (_MANTISSA_BITS - bits))
    return (values + offset) - offset
