"""Diagonal scalings. All are powers of two, so applying them rounds nothing."""

import warnings

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

from pymor_spa.linalg.basics import Array, Matrix, row_energy


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(values)))


def scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """Return diag(rows) @ matrix @ diag(columns)."""
    if sps.issparse(matrix):
        return sps.csc_matrix(sps.diags(rows) @ matrix @ sps.diags(columns))
    return rows[:, None] * matrix * columns


def two_sided_scaling(matrix: Matrix) -> tuple[Array, Array]:
    """Return row and column factors that even out the row and column sums (Sinkhorn's iteration).

    Both are updated at once, which keeps a symmetric matrix symmetric.
    """
    magnitude = abs(matrix)
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(500):
        sums = np.array([rows * (magnitude @ columns), columns * (magnitude.T @ rows)])
        sums[sums == 0] = 1
        if np.all(abs(np.log2(sums)) < 0.25):
            break
        rows, columns = rows / np.sqrt(sums[0]), columns / np.sqrt(sums[1])
    return _power_of_two(rows), _power_of_two(columns)


def pencil_scaling(A: Matrix, E: Matrix, slowdown: float = 1.0) -> tuple[Array, Array]:
    """Return row and column factors for both matrices of a pencil, whatever the unit of time.

    They suit sE − A at a typical rate s, divided by `slowdown`.
    """
    A, E = abs(sps.csr_matrix(A)), abs(sps.csr_matrix(E))
    E.eliminate_zeros()
    # Ratios of entries in the same place are blind to the scaling that is to be undone.
    ratios = A.multiply(E.power(-1)).data
    ratios = ratios[ratios > 0]
    rate = np.median(ratios) if len(ratios) else (A.max() or 1) / (E.max() or 1)
    return two_sided_scaling(A * (slowdown / rate) + E)


def logarithmic_scaling(A: Array, E: Array) -> tuple[Array, Array]:
    """Return the factors that bring the logarithms of a dense pencil's entries closest to a common size.

    Unlike Sinkhorn's iteration on a sparse pattern, this undoes any scaling exactly. But rounding noise misleads it.
    """
    n, normal, rhs = len(A), np.zeros((2 * len(A) + 1,) * 2), np.zeros(2 * len(A) + 1)
    for matrix, has_rate in ((A, 1), (E, 0)):  # the last unknown is the unit of time
        rows, columns = np.nonzero(matrix)
        unknowns = np.column_stack([rows, n + columns, np.full(len(rows), 2 * n)])
        terms = np.tile([1.0, 1.0, has_rate], len(rows))
        design = sps.csr_matrix((terms, unknowns.ravel(), 3 * np.arange(len(rows) + 1)), (len(rows), len(rhs)))
        normal += (design.T @ design).toarray()
        rhs -= design.T @ np.log2(abs(matrix[rows, columns]))
    factors = np.exp2(np.round(np.linalg.solve(normal + 1e-8 * np.eye(len(rhs)), rhs)))
    return factors[:n], factors[n:-1]


def state_scaling(A: Array, B: Array, C: Array) -> Array:
    """Return d such that the states x / d suit a Schur decomposition and the product of the Gramians."""
    d = _balancing(A)
    A, B, C = scaled(A, 1 / d, d), B / d[:, None], C * d
    # LAPACK's balancing sees neither B and C nor a scale that drifts slowly from state to state.
    reach, sight = _gramian_diagonals(A, B, C)
    product = reach * sight
    if not np.isfinite(product).all() or not np.linalg.norm(reach) * np.linalg.norm(sight) > 30 * product.sum() > 0:
        return d
    # A state that is missing from one Gramian becomes faint in the other.
    faint = 1e-4 * np.sqrt(product.max())
    with np.errstate(divide='ignore'):
        correction = np.select(
            [product > 0, sight > 0, reach > 0],
            [np.sqrt(reach / np.where(sight > 0, sight, 1)), faint / sight, reach / faint],
            default=1.0,
        )
    correction = _power_of_two(correction.clip(1e-100, 1e100))
    return d * correction * _balancing(scaled(A, 1 / correction, correction))


def _balancing(A: Array) -> Array:
    return spla.lapack.dgebal(A, scale=1, permute=0)[3]


def _gramian_diagonals(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """Estimate the roots of both Gramians' diagonals from a few resolvents, which scaling does not upset."""
    reach, sight = np.zeros(len(A)), np.zeros(len(A))
    with warnings.catch_warnings(), np.errstate(all='ignore'):
        warnings.simplefilter('ignore', spla.LinAlgWarning)
        for s in (np.linalg.norm(A, 1) or 1) * np.geomspace(0.37, 0.37e-8, 5):
            factors = spla.lu_factor(s * np.eye(len(A)) - A)
            reach += s * row_energy(spla.lu_solve(factors, B))
            sight += s * row_energy(spla.lu_solve(factors, C.T, trans=1))
    return np.sqrt(reach), np.sqrt(sight)
