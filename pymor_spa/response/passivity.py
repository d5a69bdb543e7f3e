"""The Hamiltonian test of passivity at all frequencies.

A stable model is passive if a Hermitian matrix Ψ(iω) is positive semidefinite for all ω:

    Ψ = I − HᴴH  for scattering parameters,    Ψ = H + Hᴴ  for an impedance or admittance (an immittance).

Both have the form Ψ = [G; I]ᴴ [Q, S; Sᵀ, R] [G; I] with G = (iωI − A)⁻¹B. So Ψ(iω) is singular exactly if iω is an
eigenvalue of the pencil

    [A, 0, B; −Q, −Aᵀ, −S; Sᵀ, Bᵀ, R] − s diag(I, I, 0).

If R is invertible, eliminating the last block leaves a Hamiltonian matrix. Between two such frequencies no eigenvalue
of Ψ changes its sign, so a point in each interval decides. Rounding moves eigenvalues off the axis, so the imaginary
parts of all of them are used.

See Boyd, Balakrishnan and Kabamba, "A bisection method for computing the H∞ norm of a transfer matrix and related
problems", Math. Control Signals Systems 2 (1989).
"""

import numpy as np
import scipy.linalg as spla

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import TINY, Array, gains, norm
from pymor_spa.models.state_space import StateSpace

#: A passive model has scattering parameters, or it is an impedance or admittance.
KINDS = ('scattering', 'immittance')
#: A relative violation this small is a rounding error. A lossless model could not pass without it.
TOLERANCE = 1e-10
#: Where an immittance is below this fraction of its peak, its rounding errors are those of the peak.
_MIN_SCALE_FRACTION = 1e-3
#: R is inverted if that loses no more than half the digits. The pencil takes several times as long.
_MIN_INVERTIBLE_SINGULAR_VALUE = 1e-7
#: Each interval gets so many points. One would do for the sign, but several also find the size of a violation.
_POINTS_PER_INTERVAL = 4
#: The outermost intervals are followed for this factor, beyond which only H(0) and H(∞) are left.
_OUTER_INTERVAL_RATIO = 1e2


def check_kind(kind: str, shape: tuple[int, ...]) -> None:
    """Raise `InputError` unless `kind` is one of `KINDS`, and suits a transfer function of this shape."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(
            f"passive must be 'scattering' for S parameters, or 'immittance' for an impedance or admittance, "
            f'not {kind!r}.'
        )
    if kind == 'immittance' and shape[0] != shape[1]:
        raise InputError(
            f'An impedance or admittance has as many outputs as inputs, but the shape is {shape}. '
            'Pass the whole matrix, or leave passive out.'
        )


def is_passive(system: StateSpace, kind: str) -> bool:
    """Tell whether a model in continuous time is asymptotically stable, and passive at all frequencies."""
    check_kind(kind, system.D.shape)
    if system.discrete:
        raise InputError('The test of passivity is for continuous time. Convert the model first.')
    system = system.standard()
    values = system.D[None]
    if system.order:
        form = system.schur_form()[0]
        if np.any(form.A.diagonal() >= 0):
            return False
        values = np.concatenate([values, form.response(1j * critical_frequencies(system, kind))])
    return bool(np.all(violations(values, kind)[:, 0] <= TOLERANCE * scales(values, kind)))


def violations(values: Array, kind: str) -> Array:
    """Return σ − 1 for the singular values of each H, or −λ for the eigenvalues of (H + Hᴴ)/2, the worst first."""
    if kind == 'scattering':
        return np.linalg.svd(values, compute_uv=False) - 1
    return -np.linalg.eigvalsh(values + values.conj().swapaxes(1, 2)) / 2


def scales(values: Array, kind: str) -> Array:
    """Return the sizes that violations are measured against."""
    if kind == 'scattering':
        return np.ones(len(values))
    sizes = gains(values)
    return sizes.clip(_MIN_SCALE_FRACTION * sizes.max() + TINY)


def critical_frequencies(system: StateSpace, kind: str) -> Array:
    """Return 0, and points between all frequencies at which Ψ may be singular. The system is dense, with E = I."""
    poles = np.linalg.eigvals(system.A)
    unit = np.sqrt(abs(poles).min() * abs(poles).max())
    zeros = unit * hamiltonian_eigenvalues(system.A / unit, system.B / unit, system.C, system.D, kind)
    ends = np.concatenate([abs(zeros.imag), abs(poles.imag), abs(poles)])
    log_ends = np.log(np.unique(ends[ends > 0]))
    margin = np.log(_OUTER_INTERVAL_RATIO)
    log_ends = np.concatenate([log_ends[:1] - margin, log_ends, log_ends[-1:] + margin])
    positions = np.arange(_POINTS_PER_INTERVAL * len(log_ends)) / _POINTS_PER_INTERVAL
    return np.append(0, np.exp(np.interp(positions, np.arange(len(log_ends)), log_ends)))


def hamiltonian_eigenvalues(A: Array, B: Array, C: Array, D: Array, kind: str) -> Array:
    """Return the pencil's finite eigenvalues. For `'scattering'`, those on the axis mark where a gain equals 1."""
    n, m = B.shape
    if kind == 'immittance':
        size = (norm(D) + norm(C @ np.linalg.solve(np.eye(n) - A, B))) or 1
        C = C / size
        D = D / size
    ratio = np.sqrt((norm(C) or 1) / (norm(B) or 1))
    B = B * ratio
    C = C / ratio

    if kind == 'scattering':
        Q = -C.T @ C
        S = -C.T @ D
        R = np.eye(m) - D.T @ D
    else:
        Q = 0 * A
        S = C.T
        R = D + D.T
    inner = np.block([[A, 0 * A], [-Q, -A.T]])
    right = np.vstack([B, -S])
    below = np.hstack([S.T, B.T])
    if np.linalg.norm(R, -2) > _MIN_INVERTIBLE_SINGULAR_VALUE:
        return np.linalg.eigvals(inner - right @ np.linalg.solve(R, below))
    mass = np.diag(np.append(np.ones(2 * n), np.zeros(m)))
    alpha, beta = spla.eigvals(np.block([[inner, right], [below, R]]), mass, homogeneous_eigvals=True)
    finite = abs(beta) > TOLERANCE**2 * abs(alpha)
    return alpha[finite] / beta[finite]
