"""Balancing and SPA by textbook formulas, and by SLICOT. Nothing here uses the package."""

import warnings
from functools import lru_cache

import numpy as np
import pytest
import scipy.linalg as spla
from pymor.models.iosys import LTIModel

from support.responses import abcd, axis, peak, response


def gramians_by_modes(A, B, C):
    """Return both Gramians by the Cauchy formula, or `None` if the eigenvectors would cost digits."""
    values, right = np.linalg.eig(A)
    left, cauchy = np.linalg.inv(right), -1 / (values[:, None] + values.conj())
    if np.max(np.linalg.norm(left, axis=1)) > 10:
        return None
    b, c = left @ B, C @ right
    P = right @ (cauchy * (b @ b.conj().T)) @ right.conj().T
    return P.real, (left.conj().T @ (cauchy.conj() * (c.conj().T @ c)) @ left).real


@lru_cache(4)
def balanced(model):
    """Return a balanced realization and the Hankel values, from SciPy's Lyapunov solvers."""
    A, B, C, D = abcd(model)
    if model.sampling_time:
        P, Q = spla.solve_discrete_lyapunov(A, B @ B.T), spla.solve_discrete_lyapunov(A.T, C.T @ C)
    elif len(A) > 300 and (both := gramians_by_modes(A, B, C)):  # SciPy takes seconds there
        P, Q = both
    else:
        P, Q = spla.solve_continuous_lyapunov(A, -B @ B.T), spla.solve_continuous_lyapunov(A.T, -C.T @ C)
    U, L = (vectors * np.sqrt(values.clip(0)) for values, vectors in map(np.linalg.eigh, (P, Q)))
    Z, hsv, Yt = np.linalg.svd(L.T @ U)
    k = int(np.sum(hsv > 1e-13 * hsv[0]))
    V, W = U @ Yt[:k].T / np.sqrt(hsv[:k]), L @ Z[:, :k] / np.sqrt(hsv[:k])
    return (W.T @ A @ V, W.T @ B, C @ V, D), hsv


def textbook_spa(model, r, s0=None):
    """Return the Schur complement of a balanced realization; at s0 = inf, its truncation."""
    (A, B, C, D), _ = balanced(model)
    s0 = float(model.sampling_time > 0) if s0 is None else s0
    fast = np.zeros((len(A) - r,) * 2) if np.isinf(s0) else np.linalg.inv(s0 * np.eye(len(A) - r) - A[r:, r:])
    return LTIModel.from_matrices(
        A[:r, :r] + A[:r, r:] @ fast @ A[r:, :r],
        B[:r] + A[:r, r:] @ fast @ B[r:],
        C[:, :r] + C[:, r:] @ fast @ A[r:, :r],
        D + C[:, r:] @ fast @ B[r:],
        sampling_time=model.sampling_time,
    )


def slicot_spa(model, r):
    pytest.importorskip('slycot', reason='The comparison with SLICOT needs the slycot extra.')
    import control

    with warnings.catch_warnings():
        warnings.simplefilter('ignore')
        rom = control.balred(control.ss(*abcd(model)), r, 'matchdc')
    return LTIModel.from_matrices(rom.A, rom.B, rom.C, rom.D)


def assert_near_textbook(rom, fom, s0=None):
    """The promise: within 0.1% of the bound from exact SPA."""
    points = axis(rom)
    distance = peak(response(rom, points) - response(textbook_spa(fom, rom.order, s0), points))
    assert distance <= 1e-3 * 2 * balanced(fom)[1][rom.order :].sum()
