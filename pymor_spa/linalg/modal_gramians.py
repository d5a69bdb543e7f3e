"""Low-rank factors of the Gramians of modes that do not interact.

In the coordinates of its eigenvectors, Λ P + P Λᴴ + G Gᴴ = 0 has the entries Pᵢⱼ = −gᵢgⱼᴴ / (λᵢ + λ̄ⱼ), for the rows gᵢ
of G. A step of Cholesky's method with the pivot k leaves a matrix of the same form, so it works on G alone:

    u = gₖᴴ / ‖gₖ‖,     zᵢ = ρ gᵢu / (λᵢ + λ̄ₖ),     G ← G + ρ z uᴴ,     ρ = √(−2 Re λₖ).

This is ADI with the shift λ̄ₖ along the direction u, and z is the factor's next column. The pivot is the mode that has
most left to add to the product of the two Gramians, so the leading columns are a factor of low rank. The columns of a
conjugate pair are rotated to real ones at the end.

Gohberg, Kailath and Olshevsky, "Fast Gaussian elimination with partial pivoting for matrices with displacement
structure", Mathematics of Computation 64, 1995.
"""

import numpy as np
import scipy.sparse as sps

from pymor_spa.linalg.basics import EPS, TINY, Array, Matrix
from pymor_spa.linalg.machine import in_threads
from pymor_spa.linalg.schur import block_eigenvalues, is_block_diagonal

#: Up to this many states, Hammarling's method takes no longer.
_MAX_HAMMARLING_ORDER = 300
#: The eigenvectors of a pair of poles would cost too many digits if |Im λ| were a smaller fraction of |λ|.
_MIN_IMAGINARY_FRACTION = 1e-3


def is_modal(T: Array) -> bool:
    """Tell whether a real Schur form consists of many blocks that can be diagonalized one by one."""
    if len(T) <= _MAX_HAMMARLING_ORDER or not is_block_diagonal(T):
        return False
    poles = block_eigenvalues(T)[np.flatnonzero(T.diagonal(-1))]
    return bool(np.all(abs(poles.imag) > _MIN_IMAGINARY_FRACTION * abs(poles)))


def modal_factors(T: Array, B: Array, C: Array, rtol: float = 0.0) -> tuple[Array, Array]:
    """Return factors of the controllability and the observability Gramian, for a block-diagonal real Schur form.

    Each may lack the fraction `rtol` of Σ √(PᵢᵢQᵢᵢ), which bounds the sum of the Hankel values.
    """
    poles = block_eigenvalues(T)
    pair_starts = np.flatnonzero(T.diagonal(-1))
    conjugates = np.arange(len(T))
    conjugates[pair_starts] = pair_starts + 1
    conjugates[pair_starts + 1] = pair_starts
    X, inverse = _eigenvectors(T, poles, pair_starts)

    B_scale = abs(B).max(initial=0) or 1
    C_scale = abs(C).max(initial=0) or 1
    modal_B = inverse @ (B / B_scale)
    modal_Ct = X.T @ (C.T / C_scale)
    U = _pivoted_factor(poles, conjugates, modal_B, modal_Ct, rtol)
    L = _pivoted_factor(poles, conjugates, modal_Ct, modal_B, rtol)
    U, L = in_threads(_real_columns, [X @ U.T, inverse.T @ L.T])
    return B_scale * U, C_scale * L


def _eigenvectors(T: Array, poles: Array, pair_starts: Array) -> tuple[Matrix, Matrix]:
    """Return the sparse matrix of T's eigenvectors, and its inverse."""
    # A block [[a, b], [c, d]] has the eigenvector (1, (λ − a)/b).
    slopes = (poles[pair_starts] - T[pair_starts, pair_starts]) / T[pair_starts, pair_starts + 1]
    one = np.ones_like(slopes)
    minus_one = np.full_like(slopes, -1)
    blocks = np.array([[one, one], [slopes, slopes.conj()]])
    inverse_blocks = np.array([[-slopes.conj(), one], [slopes, minus_one]]) / (2j * slopes.imag)
    X = _identity_with_blocks(len(T), pair_starts, blocks)
    inverse = _identity_with_blocks(len(T), pair_starts, inverse_blocks)
    return X, inverse


def _identity_with_blocks(order: int, starts: Array, blocks: Array) -> Matrix:
    """Return the sparse identity with the 2 × 2 block `blocks[:, :, k]` on its diagonal at each `starts[k]`."""
    matrix = sps.identity(order, complex, 'lil')
    for i, j in np.ndindex(2, 2):
        matrix[starts + i, starts + j] = blocks[i, j]
    return matrix.tocsr()


def _pivoted_factor(poles: Array, conjugates: Array, G: Array, dual_G: Array, rtol: float) -> Array:
    """Return the transposed Cholesky factor for G, with two rows for each pivot. The second is zero for a real pole.

    `conjugates` has the index of each pole's conjugate. `dual_G` is the G of the other Gramian, and weights the pivots.
    """
    rho = np.sqrt(-2 * poles.real)

    def diagonal_roots(Gt: Array) -> Array:
        return np.sqrt((Gt.real**2 + Gt.imag**2).sum(axis=0)) / rho

    Gt = np.array(G.T, order='C')  # long rows are several times faster
    remaining = diagonal_roots(Gt)
    # A mode that the other Gramian lacks still belongs to this one.
    weights = diagonal_roots(dual_G.T).clip(TINY)
    rounding = EPS * remaining
    tolerance = rtol * (remaining @ weights)

    def contributions(remaining: Array) -> Array:
        return weights * remaining * (remaining > rounding)

    steps = []
    missing = contributions(remaining)
    while missing.sum() > tolerance:
        pivot = int(missing.argmax())
        is_real = conjugates[pivot] == pivot
        indices = [pivot] if is_real else [pivot, conjugates[pivot]]
        step = np.zeros((2, len(poles)), complex)
        for z, k in zip(step, indices, strict=False):
            length = np.vdot(Gt[:, k], Gt[:, k]).real ** 0.5 or 1
            direction = Gt[:, k] * (rho[k] / length)
            z[:] = direction.conj() @ Gt / (poles + poles[k].conjugate())
            Gt += direction[:, None] * z
            Gt[:, k] = 0
        steps.append(step)
        missing = contributions(diagonal_roots(Gt))
    return np.reshape(steps, (-1, len(poles)))


def _real_columns(Z: Array) -> Array:
    """Rotate the two complex columns of each pivot to real ones, and drop the zero columns of real poles.

    The two add a real matrix to the Gramian, so their real and imaginary parts have rank two.
    """
    parts = np.ascontiguousarray(Z, complex).view(float).reshape(len(Z), Z.shape[1] // 2, 4).swapaxes(0, 1)
    rotations = np.linalg.svd(np.linalg.qr(parts, mode='r'))[2][:, :2].swapaxes(1, 2)
    columns = (parts @ rotations).swapaxes(0, 1).reshape(Z.shape)
    return columns[:, np.any(Z, axis=0)]
