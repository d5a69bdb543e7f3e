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

from typing import Any

import numpy as np
import scipy.sparse as sps

from pymor_spa.linalg.basics import EPS, TINY, Array, Matrix
from pymor_spa.linalg.machine import in_threads
from pymor_spa.linalg.schur import block_eigenvalues, is_block_diagonal

#: With fewer states, Hammarling's method takes no longer.
_MANY_MODES = 300
#: The eigenvectors of a pair that is closer to the real axis than this slope would cost too many digits.
_LEAST_SLOPE = 1e-3


def is_modal(T: Array) -> bool:
    """Tell whether a real Schur form consists of many blocks that can be diagonalized one by one."""
    if len(T) <= _MANY_MODES or not is_block_diagonal(T):
        return False
    poles = block_eigenvalues(T)[np.flatnonzero(T.diagonal(-1))]
    return bool(np.all(abs(poles.imag) > _LEAST_SLOPE * abs(poles)))


def modal_factors(T: Array, B: Array, C: Array, share: float = 0.0) -> tuple[Array, Array]:
    """Return both factors. Each may lack this `share` of Σ √(PᵢᵢQᵢᵢ), which bounds the sum of the Hankel values."""
    poles, first, partners = block_eigenvalues(T), np.flatnonzero(T.diagonal(-1)), np.arange(len(T))
    partners[first], partners[first + 1] = first + 1, first
    # A block [[a, b], [c, d]] has the eigenvector (1, (λ − a)/b).
    slopes = (poles[first] - T[first, first]) / T[first, first + 1]
    X = _blocks(len(T), first, [[1 + 0 * slopes, 1 + 0 * slopes], [slopes, slopes.conj()]])
    inverse = _blocks(
        len(T), first, np.array([[-slopes.conj(), 1 + 0 * slopes], [slopes, -1 + 0 * slopes]]) / (2j * slopes.imag)
    )
    scales = [abs(ports).max(initial=0) or 1 for ports in (B, C)]
    reach, sight = inverse @ (B / scales[0]), X.T @ (C.T / scales[1])
    U, L = (_pivoted_factor(poles, partners, *ports, share) for ports in ((reach, sight), (sight, reach)))
    U, L = in_threads(_real_columns, [X @ U.T, inverse.T @ L.T])
    return scales[0] * U, scales[1] * L


def _blocks(order: int, first: Array, entries: Any) -> Matrix:
    """Return the sparse identity with these 2 × 2 blocks."""
    matrix = sps.identity(order, complex, 'lil')
    for i, j in np.ndindex(2, 2):
        matrix[first + i, first + j] = entries[i][j]
    return matrix.tocsr()


def _pivoted_factor(poles: Array, partners: Array, G: Array, other: Array, share: float) -> Array:
    """Return the two columns of each pivot, as rows. The second is zero for a real pole."""
    roots, steps = np.sqrt(-2 * poles.real), []

    def sizes(rows: Array) -> Array:
        return np.sqrt((rows.real**2 + rows.imag**2).sum(axis=0)) / roots

    Gt = np.array(G.T, order='C')  # long rows are several times faster
    # A mode that the other Gramian lacks still belongs to this one.
    left, weights = sizes(Gt), sizes(other.T).clip(TINY)
    floors, enough = EPS * left, share * (left @ weights)
    while (shares := weights * left * (left > floors)).sum() > enough:
        pivot, step = int(shares.argmax()), np.zeros((2, len(poles)), complex)
        for z, k in zip(step, dict.fromkeys([pivot, partners[pivot]]), strict=False):
            direction = Gt[:, k] * (roots[k] / (np.vdot(Gt[:, k], Gt[:, k]).real ** 0.5 or 1))
            z[:] = direction.conj() @ Gt / (poles + poles[k].conjugate())
            Gt += direction[:, None] * z
            Gt[:, k] = 0
        steps.append(step)
        left = sizes(Gt)
    return np.reshape(steps, (-1, len(poles)))


def _real_columns(Z: Array) -> Array:
    """The two columns of a pivot add a real matrix to the Gramian, so their real and imaginary parts have rank two."""
    parts = np.ascontiguousarray(Z, complex).view(float).reshape(len(Z), Z.shape[1] // 2, 4).swapaxes(0, 1)
    rotations = np.linalg.svd(np.linalg.qr(parts, mode='r'))[2][:, :2].swapaxes(1, 2)
    columns = (parts @ rotations).swapaxes(0, 1).reshape(Z.shape)
    return columns[:, np.any(Z, axis=0)]
