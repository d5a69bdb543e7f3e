"""Quasi-triangular matrices, as the real Schur decomposition gives them: upper triangular but for 2 × 2 blocks.

The solvers halve the matrix recursively, so that they spend their time in matrix products: Jonsson and Kågström,
"Recursive blocked algorithms for solving triangular systems", ACM Transactions on Mathematical Software 28, 2002.
"""

import numpy as np
import scipy.linalg as spla
from scipy.sparse.csgraph import connected_components

from pymor_spa.errors import ConvergenceError
from pymor_spa.linalg.basics import Array, is_mostly_zero, sparse

#: Up to this size, LAPACK's unblocked Sylvester solver is faster than further halving.
_MAX_UNBLOCKED_SIZE = 48


def real_schur(matrix: Array) -> tuple[Array, Array]:
    """Return the T and Q of Q T Qᵀ. States that do not interact, as in a modal model, are decomposed apart."""
    if not is_mostly_zero(matrix):
        return spla.schur(matrix)
    labels = connected_components(sparse(matrix), directed=False)[1]
    order = np.argsort(labels, kind='stable')
    groups = np.split(order, np.cumsum(np.bincount(labels))[:-1])
    T = np.zeros(matrix.shape)
    Q = np.zeros(matrix.shape)
    start = 0
    for group in groups:
        block = slice(start, start + len(group))
        start = block.stop
        T[block, block], Q[group, block] = _small_schur(matrix[group[:, None], group])
    return T, Q


def _small_schur(matrix: Array) -> tuple[Array, Array]:
    """Return T and Q. A single mode goes to LAPACK directly, since SciPy's checks would take several times as long."""
    if len(matrix) > 2:
        return spla.schur(matrix)
    T, _, _, _, Q, _, _ = spla.lapack.dgees(lambda *_: None, matrix)
    return T, Q


def block_eigenvalues(T: Array) -> Array:
    """Return the eigenvalues, in the order of the diagonal."""
    eigenvalues = T.diagonal().astype(complex)
    pairs = np.flatnonzero(T.diagonal(-1))[:, None] + np.arange(2)
    eigenvalues[pairs] = np.linalg.eigvals(T[pairs[:, :, None], pairs[:, None, :]])
    return eigenvalues


def stability_margin(poles: Array, discrete: bool) -> Array:
    """Return each pole's distance from the boundary of stability; negative where it is unstable."""
    return 1 - abs(poles) if discrete else -poles.real


def is_quasi_triangular(T: Array) -> bool:
    """Tell whether a matrix is upper triangular but for 2 × 2 blocks on its diagonal."""
    if len(T) <= 2:
        return True
    below = T.diagonal(-1) != 0
    return bool(spla.bandwidth(T)[0] <= 1 and not np.any(below[1:] & below[:-1]))


def is_one_block(T: Array) -> bool:
    """Tell whether a quasi-triangular matrix is a single 1 × 1 or 2 × 2 block."""
    return len(T) == 1 or (len(T) == 2 and T[1, 0] != 0)


def middle_cut(T: Array) -> int:
    """Return a cut near the middle that leaves the 2 × 2 blocks whole."""
    k = len(T) // 2
    return k + int(T[k, k - 1] != 0)


def solve_sylvester(T: Array, S: Array, X: Array) -> None:
    """Overwrite the right-hand side X with the solution Y of T Y + Y Sᵀ = X, for quasi-triangular T and S."""
    rows, columns = X.shape
    if max(rows, columns) <= _MAX_UNBLOCKED_SIZE:
        solution, scale, is_perturbed = spla.lapack.dtrsyl(T, S, X, tranb='T')
        # LAPACK raises small eigenvalues to the rounding level of the largest. Smaller blocks avoid that.
        if not is_perturbed or (is_one_block(T) and is_one_block(S)):
            X[:] = solution / scale
            return
    cuts_T = is_one_block(S) or (rows >= columns and not is_one_block(T))
    if cuts_T:
        k = middle_cut(T)
        solve_sylvester(T[k:, k:], S, X[k:])
        X[:k] -= T[:k, k:] @ X[k:]
        solve_sylvester(T[:k, :k], S, X[:k])
    else:
        k = middle_cut(S)
        solve_sylvester(T, S[k:, k:], X[:, k:])
        X[:, :k] -= X[:, k:] @ S[:k, k:].T
        solve_sylvester(T, S[:k, :k], X[:, :k])


def is_block_diagonal(T: Array) -> bool:
    """Tell whether the modes of a real Schur form do not interact."""
    if T[:1, 2:].any():  # the first row mostly tells
        return False
    pairs = np.flatnonzero(T.diagonal(-1))
    in_blocks = np.count_nonzero(T.diagonal()) + np.count_nonzero(T[pairs, pairs + 1]) + len(pairs)
    return np.count_nonzero(T != 0) == in_blocks


def solve_shifted(T: Array, shifts: Array, X: Array) -> None:
    """Overwrite each column x of the complex X with (shift·I − T)⁻¹x, for that column's shift."""
    if not is_block_diagonal(T):
        _substitute(T, shifts, X)
        return
    i = np.flatnonzero(T.diagonal(-1))
    blocks = np.array([[T[i, i], T[i, i + 1]], [T[i + 1, i], T[i + 1, i + 1]]])
    pairs = _solve_pair(blocks[..., None], shifts, X[i], X[i + 1])
    X /= shifts - T.diagonal()[:, None]
    X[i], X[i + 1] = pairs


def _substitute(T: Array, shifts: Array, X: Array) -> None:
    """Do the work of `solve_shifted` by recursive back substitution."""
    if len(T) == 1:
        X /= shifts - T[0, 0]
    elif is_one_block(T):
        X[0], X[1] = _solve_pair(T, shifts, X[0], X[1])
    else:
        k = middle_cut(T)
        _substitute(T[k:, k:], shifts, X[k:])
        X[:k] += (T[:k, k:] @ X[k:].view(float)).view(complex)
        _substitute(T[:k, :k], shifts, X[:k])


def _solve_pair(block: Array, shifts: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Apply (shift·I − block)⁻¹ to the vectors (x, y), by Cramer's rule.

    The first two axes of `block` are those of a 2 × 2 matrix, and any others stack such matrices.
    """
    (a, b), (c, d) = block
    shifted_a = shifts - a
    shifted_d = shifts - d
    determinant = shifted_a * shifted_d - b * c
    return (shifted_d * x + b * y) / determinant, (c * x + shifted_a * y) / determinant


def block_diagonalize(T: Array, chosen: Array) -> tuple[Array, Array, Array, int]:
    """Decouple the chosen eigenvalues from the others. A pair is chosen if either of its two is.

    Return WᵀT V, which is block diagonal, the bases V and W with WᵀV = I, and the size of the first, chosen block.
    Reordering gives [[T₁, T₁₂], [0, T₂]], and the R of T₁R − R T₂ = T₁₂ takes T₁₂ away.
    """
    identity = np.eye(len(T))
    if chosen.all() or not chosen.any():
        return T, identity, identity, int(chosen.sum())
    T, Q, _, _, k, _, _, has_failed = spla.lapack.dtrsen(chosen, T, identity, job='N')
    R = T[:k, k:][:, ::-1].copy()  # in reverse order, the transpose of T₂ is upper triangular
    if R.size and not has_failed:
        solve_sylvester(T[:k, :k], -T[k:, k:].T[::-1, ::-1].copy(), R)
    if has_failed or not np.isfinite(R).all():
        raise ConvergenceError(
            'Two groups of poles lie too close together to be separated in double precision. '
            'If they lie near the boundary of stability, pass a stability_margin that takes in both.'
        )
    R = R[:, ::-1]
    Q1, Q2 = np.hsplit(Q, [k])
    T[:k, k:] = 0
    V = np.hstack([Q1, Q2 - Q1 @ R])
    W = np.hstack([Q1 + Q2 @ R.T, Q2])
    return T, V, W, k
