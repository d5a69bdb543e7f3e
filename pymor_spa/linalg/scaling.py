"""Diagonal scalings. All are powers of two, so applying them rounds nothing.

Knight, Ruiz and Uçar, "A symmetry preserving algorithm for matrix scaling", SIAM Journal on Matrix Analysis and
Applications 35, 2014; Ward, "Balancing the generalized eigenvalue problem", SIAM Journal on Scientific and Statistical
Computing 2, 1981.
"""

from contextlib import suppress

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import TINY, Array, Matrix, dense, is_mostly_zero, sparse, squared_row_norms
from pymor_spa.linalg.factorization import with_lapack, with_superlu

#: Ruiz's iteration ends when all sums lie within this power of two of 1, since the factors are rounded anyway.
_RUIZ_TOLERANCE = 0.25
#: On triangular patterns Ruiz's iteration never converges, but it has done most of the good by this step.
_MAX_RUIZ_SWEEPS = 500
#: A ridge term of this size picks the smallest of the equivalent logarithmic scalings.
_RIDGE = 1e-8
#: States are scaled for the Gramians only if that gains this factor in the rounding of their product.
_MIN_IMBALANCE = 30
#: The squares of the factors have to stay in the range of double precision.
_MAX_FACTOR = 1e100
#: Resolvents sample the Gramians at these fractions of ‖A‖. They avoid round numbers, where poles are likely to lie.
_SAMPLE_POINTS = np.geomspace(0.37, 0.37e-8, 5)


def power_of_two(values: Array) -> Array:
    """Round to the nearest powers of two."""
    return np.exp2(np.round(np.log2(values)))


def scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """Return diag(rows) @ matrix @ diag(columns)."""
    if sps.issparse(matrix):
        return sps.csc_matrix(sps.diags(rows) @ matrix @ sps.diags(columns))
    result = rows[:, None] * matrix
    result *= columns
    return result


def two_sided_scaling(matrix: Matrix) -> tuple[Array, Array]:
    """Return row and column factors that even out the row and column sums (Ruiz's iteration).

    Both are updated at once, by square roots, which keeps a symmetric matrix symmetric.
    """
    magnitude = abs(matrix)
    rows = np.ones(matrix.shape[0])
    columns = np.ones(matrix.shape[1])
    for _ in range(_MAX_RUIZ_SWEEPS):
        sums = np.array([rows * (magnitude @ columns), columns * (magnitude.T @ rows)])
        sums[sums == 0] = 1
        if np.all(abs(np.log2(sums)) < _RUIZ_TOLERANCE):
            break
        rows = rows / np.sqrt(sums[0])
        columns = columns / np.sqrt(sums[1])
    return power_of_two(rows), power_of_two(columns)


def pencil_scaling(A: Matrix, E: Matrix, slowdown: float = 1.0) -> tuple[Array, Array]:
    """Return row and column factors for both matrices of a pencil, whatever the unit of time.

    They suit sE − A for s at the typical magnitude of the poles, divided by `slowdown`.
    """
    A = abs(sps.csr_matrix(A))
    E = abs(sps.csr_matrix(E))
    E.eliminate_zeros()
    # Ratios of entries in the same place are blind to the scaling that is to be undone.
    ratios = A.multiply(E.power(-1)).data
    ratios = ratios[ratios > 0]
    typical_pole = np.median(ratios) if len(ratios) else (A.max() or 1) / (E.max() or 1)
    return two_sided_scaling(A * (slowdown / typical_pole) + E)


def logarithmic_scaling(A: Array, E: Array) -> tuple[Array, Array]:
    """Return the factors that bring the logarithms of a dense pencil's entries closest to a common size.

    Unlike Ruiz's iteration on a sparse pattern, this undoes any scaling exactly. But rounding noise misleads it.
    """
    # This is a least-squares problem, with one equation for each entry. Its unknowns are the logarithms of the n row
    # factors, of the n column factors, and of the unit of time, which scales A alone.
    n = len(A)
    normal_matrix = np.zeros((2 * n + 1, 2 * n + 1))
    rhs = np.zeros(2 * n + 1)
    for matrix, time_exponent in ((A, 1), (E, 0)):
        rows, columns = np.nonzero(matrix)
        unknowns = np.column_stack([rows, n + columns, np.full(len(rows), 2 * n)])
        terms = np.tile([1.0, 1.0, time_exponent], len(rows))
        design = sps.csr_matrix((terms, unknowns.ravel(), 3 * np.arange(len(rows) + 1)), (len(rows), len(rhs)))
        normal_matrix += (design.T @ design).toarray()
        rhs -= design.T @ np.log2(abs(matrix[rows, columns]))
    factors = np.exp2(np.round(np.linalg.solve(normal_matrix + _RIDGE * np.eye(len(rhs)), rhs)))
    return factors[:n], factors[n:-1]


def state_scaling(A: Array, B: Array, C: Array) -> Array:
    """Return d such that the states x / d suit a Schur decomposition and the product of the Gramians."""
    d = _balancing(A)
    A = scaled(A, 1 / d, d)
    B = B / d[:, None]
    C = C * d
    points = (np.linalg.norm(A, 1) or 1) * _SAMPLE_POINTS
    return d * weighted_balancing(A, *gramian_diagonals(A, np.eye(len(A)), B, C, points))


def weighted_balancing(A: Array, controllability: Array, observability: Array) -> Array:
    """Return the factors d of `state_scaling`, given the roots of the two Gramians' diagonals."""
    d = _balancing(A)
    A = scaled(A, 1 / d, d)
    controllability = controllability / d
    observability = observability * d

    # LAPACK's balancing sees neither B and C nor a scale that drifts slowly from state to state.
    product = controllability * observability
    if not np.isfinite(product).all():
        return d
    product_of_norms = np.linalg.norm(controllability) * np.linalg.norm(observability)
    is_imbalanced = product_of_norms > _MIN_IMBALANCE * product.sum()
    if not (is_imbalanced and product.sum() > 0):
        return d

    # No state may outweigh the leading one in either Gramian. The weak ones are otherwise left alone, since their
    # contributions fall off by many decades, and scaling by those would make A far from normal.
    leading = np.argmax(product)
    largest = np.sqrt(product.max())
    with np.errstate(divide='ignore', over='ignore'):
        correction = np.clip(controllability[leading] / largest, controllability / largest, largest / observability)
    correction = power_of_two(correction.clip(1 / _MAX_FACTOR, _MAX_FACTOR))
    return d * correction * _balancing(scaled(A, 1 / correction, correction))


def _balancing(A: Array) -> Array:
    """Return the factors of LAPACK's balancing, which evens out the norms of the rows and columns."""
    return spla.lapack.dgebal(A, scale=1, permute=0)[3]


def gramian_diagonals(A: Array, E: Array, B: Array, C: Array, points: Array) -> tuple[Array, Array]:
    """Estimate the roots of both Gramians' diagonals from a few resolvents, which scaling does not upset."""
    controllability = np.zeros(len(A))
    observability = np.zeros(len(A))
    factorize = with_lapack
    if is_mostly_zero(A) and is_mostly_zero(E):
        A = sparse(A)
        E = sparse(E)
        factorize = with_superlu
    for s in points:
        with suppress(SingularModelError), np.errstate(all='ignore'):
            matrix = s * E - A
            rows = 1 / dense(abs(matrix).max(axis=1)).reshape(-1, 1).clip(TINY)
            factors = factorize(scaled(matrix, rows[:, 0], np.ones(len(rows))))
            controllability += s * squared_row_norms(factors.solve(rows * B))
            observability += s * squared_row_norms(E.T @ (rows * factors.solve(C.T, transposed=True)))
    return np.sqrt(controllability), np.sqrt(observability)
