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

_MANTISSA = 53
#: Each step gains a digit at least, unless the matrix is singular to working precision.
_MOST_STEPS = 12
#: Splitting a matrix takes five copies of its entries, so a huge one goes in parts.
_ROWS_AT_ONCE = 100_000
#: An iteration pays for each digit. It stops at this error, a tenth of what the check allows for rounding, which two
#: steps of that accuracy reach.
_ITERATED, _STEP_ACCURACY = 1e-10, 1e-5


def solve_accurately(
    solve: Callable[[Array], Array], A: Matrix, E: Matrix, s: complex, rhs: Array, enough: float = EPS
) -> tuple[Array, Array]:
    """Return (sE − A)⁻¹ `rhs` and an estimate of its error. `solve` applies that inverse approximately."""
    x, previous = solve(rhs), 1.0
    for _ in range(_MOST_STEPS):
        step = solve(accurate_residual(A, E, s, x, rhs))
        x = x + step
        size = float((abs(step).max(axis=0) / abs(x).max(axis=0).clip(np.finfo(float).tiny)).max())
        rate, previous = size / previous, size
        if not rate < 0.5:  # no longer converging
            return x, step
        if size * rate < enough:
            break
    return x, step * rate


def solve_with(
    factorization: Factorization, factor: complex, A: Matrix, E: Matrix, s: complex, rhs: Array
) -> tuple[Array, Array]:
    """The same with a factorization of `factor` · (sE − A), which may be an iteration."""
    enough = EPS if factorization.is_direct else _ITERATED
    return solve_accurately(lambda b: factor * factorization.solve(b, rtol=_STEP_ACCURACY), A, E, s, rhs, enough)


def accurate_residual(A: Matrix, E: Matrix, s: complex, x: Array, rhs: Array) -> Array:
    """Return `rhs` − (sE − A) x with about seven digits more than double precision."""
    leading, small = _product(A, x)
    terms = [rhs, leading]
    if s != 0:
        s, (leading, rest) = s if s.imag else s.real, _product(E, x)
        (upper, lower), (s_upper, s_lower) = _halves(leading), _halves(np.array(-s))
        # Halves of mantissas multiply exactly. One part of s at a time keeps complex products exact too.
        terms += [part * upper for part in (s_upper.real, 1j * s_upper.imag) if part]
        small = small + (s_upper * lower + s_lower * leading - s * rest)
    total, lost = terms[0], small  # its rounding errors are below the extra digits
    for term in terms[1:]:  # Knuth's two-sum
        new = total + term
        share = new - total
        total, lost = new, lost + ((total - (new - share)) + (term - share))
    return total + lost


def _halves(values: Array) -> tuple[Array, Array]:
    """Split each mantissa in two, after Veltkamp."""
    stretched = (2.0 ** (_MANTISSA // 2 + 1) + 1) * values
    upper = stretched - (stretched - values)
    return upper, values - upper


def _product(M: Matrix, X: Array) -> tuple[Array, Array]:
    """Return M X as the sum of a part that is free of rounding and a far smaller one."""
    if np.iscomplexobj(X):
        leading, rest = _product(M, np.ascontiguousarray(X).view(float))
        return leading.view(complex), rest.view(complex)
    # The sizes of X's rows move into M's columns, so that the leading bits are those of the terms that matter.
    columns = _ceiling(abs(X).max(axis=0))
    X = X / columns
    rows = _ceiling(abs(X).max(axis=1))
    X, weights = X / rows[:, None], rows * X.any(axis=1)
    M = sps.csr_matrix(M) if sps.issparse(M) else M
    bits = _safe_bits(np.diff(M.indptr).max() if sps.issparse(M) else len(X))
    X_upper = _leading(X, np.ones(1), bits)
    X_lower, (leading, rest) = X - X_upper, np.empty((2, M.shape[0], X.shape[1]))
    for part in (slice(first, first + _ROWS_AT_ONCE) for first in range(0, M.shape[0], _ROWS_AT_ONCE)):
        upper, lower = _split_rows(M if M.shape[0] <= _ROWS_AT_ONCE else M[part], weights, bits)
        leading[part], rest[part] = upper @ X_upper * columns, (upper @ X_lower + lower @ X) * columns
    return leading, rest


def _split_rows(M: Matrix, weights: Array, bits: int) -> tuple[Matrix, Matrix]:
    """Return the leading bits of each row of M with weighted columns, and the rest."""
    if not sps.issparse(M):
        M = M * weights
        upper = _leading(M, _ceiling(abs(M).max(axis=1, keepdims=True)), bits)
        return upper, M - upper
    data = M.data * weights[M.indices]
    tops = np.maximum.reduceat(np.append(abs(data), 0), M.indptr[:-1])
    upper = _leading(data, np.repeat(_ceiling(tops), np.diff(M.indptr)), bits)
    return tuple(sps.csr_matrix((part, M.indices, M.indptr), M.shape) for part in (upper, data - upper))


def _safe_bits(terms: int) -> int:
    """Return how many bits both factors may have if a sum of so many products is to be exact."""
    return (_MANTISSA - 1 - int(terms).bit_length()) // 2


def _ceiling(sizes: Array) -> Array:
    return np.ldexp(1.0, np.frexp(sizes)[1])


def _leading(values: Array, top: Array, bits: int) -> Array:
    """Round to multiples of `top` / 2^bits."""
    offset = top * (0.75 * 2.0 ** (_MANTISSA - bits))
    return (values + offset) - offset
