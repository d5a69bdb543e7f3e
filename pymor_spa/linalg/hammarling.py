"""Factors of Lyapunov solutions by Hammarling's method, which keeps small Hankel values accurate.

For T U Uᵀ + U Uᵀ Tᵀ + B Bᵀ = 0, let S = U⁻¹T U and M = U⁻¹B, so that S + Sᵀ = −M Mᵀ. With T and U cut into upper
block triangles, the lower right equation stands alone, and then

    T₁₁U₁₂ + U₁₂S₂₂ᵀ = −(B₁M₂ᵀ + T₁₂U₂₂)

leaves an equation for U₁₁ with B₁ − U₁₂M₂ in place of B₁. Halving recursively puts the work into matrix products.

Hammarling, "Numerical solution of the stable, non-negative definite Lyapunov equation", IMA Journal of Numerical
Analysis 2, 1982.
"""

import numpy as np
import scipy.linalg as spla

from pymor_spa.linalg.basics import Array, norm
from pymor_spa.linalg.modal_gramians import is_modal, modal_factors
from pymor_spa.linalg.schur import is_one_block, middle_cut, solve_sylvester

#: Rows of a unit B below this count as uncontrollable, which also keeps slow subnormal numbers away.
_MIN_CONTROLLABLE_NORM = 1e-100
#: This replaces a zero on the diagonal of U, and is too small to matter beside any row that counts.
_MIN_DIAGONAL = 1e-30 * _MIN_CONTROLLABLE_NORM


def gramian_factors(T: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """Return factors of both Gramians of a stable system in real Schur form."""
    if is_modal(T):
        return modal_factors(T, B, C)
    controllability = lyapunov_factor(T, B)
    # Reversing the order of the states makes Tᵀ upper triangular.
    observability = lyapunov_factor(T.T[::-1, ::-1].copy(), C.T[::-1])[::-1]
    return controllability, observability


def lyapunov_factor(T: Array, B: Array) -> Array:
    """Return U with T U Uᵀ + U Uᵀ Tᵀ + B Bᵀ = 0, for a stable T in real Schur form."""
    U = np.zeros(T.shape)
    S = np.zeros(T.shape)
    scale = abs(B).max(initial=0) or 1
    _fill(T, B / scale, U, S)
    U *= scale
    return U


def _fill(T: Array, B: Array, U: Array, S: Array) -> Array:
    """Fill U and S = U⁻¹T U, and return M = U⁻¹B. S and M are bounded even where U is singular."""
    if is_one_block(T):
        if norm(B) < _MIN_CONTROLLABLE_NORM:
            S[:] = T
            return np.zeros_like(B)
        solve_block = _real_pole if len(T) == 1 else _complex_pair
        U[:], S[:], M = solve_block(T, B)
        return M
    k = middle_cut(T)
    M2 = _fill(T[k:, k:], B[k:], U[k:, k:], S[k:, k:])
    U[:k, k:] = -(B[:k] @ M2.T + T[:k, k:] @ U[k:, k:])
    solve_sylvester(T[:k, :k], S[k:, k:], U[:k, k:])
    M1 = _fill(T[:k, :k], B[:k] - U[:k, k:] @ M2, U[:k, :k], S[:k, :k])
    S[:k, k:] = -M1 @ M2.T
    return np.concatenate([M1, M2])


def _real_pole(T: Array, B: Array) -> tuple[Array, Array, Array]:
    """Return U, S and M for a 1 × 1 block."""
    U = norm(B) / np.sqrt(-2 * T)
    return U, T, B / U


def _complex_pair(T: Array, B: Array) -> tuple[Array, Array, Array]:
    """Return U, S and M for a 2 × 2 block: take two scalar steps in complex arithmetic, then rotate to real form."""
    R, _, _, Q, _, _ = spla.lapack.zgees(lambda _: None, T)
    b1, b2 = Q.conj().T @ B
    root = np.sqrt(-2 * R[0, 0].real)
    u22 = max(norm(b2), _MIN_DIAGONAL) / root
    m2 = b2 / u22
    u12 = -(b1 @ m2.conj() + R[0, 1] * u22) / (R[0, 0] + R[1, 1].conj())
    b1 = b1 - u12 * m2
    u11 = max(norm(b1), _MIN_DIAGONAL) / root
    M = np.array([b1 / u11, m2])
    U = Q @ np.array([[u11, u12], [0, u22]])
    S = np.array([[R[0, 0], -M[0] @ m2.conj()], [0, R[1, 1]]])

    reflectors, factors = spla.lapack.dgeqrf(np.concatenate([U.real.T, U.imag.T]))[:2]  # NumPy's qr is far slower
    rotation = spla.lapack.dorgqr(reflectors, factors)[0]
    triangle = reflectors[:2]
    triangle[1, 0] = 0
    basis = rotation[:2] + 1j * rotation[2:]
    S = (basis.T @ S @ basis.conj()).real
    M = (basis.T @ M).real
    # Where U is nearly singular, as for a double pole, the rotation spoils S + Sᵀ = -M Mᵀ. The method rests on that.
    return triangle.T, (S - S.T - M @ M.T) / 2, M
