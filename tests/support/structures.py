"""Lightly damped structures, their modes and their modal sums."""

from functools import lru_cache

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

from pymor_spa import second_order_model
from pymor_spa.examples import cantilever_model
from support import cases
from support.models import lti


@lru_cache
def bar(clamped=True):
    """Return M, K and B, and all frequencies and modes."""
    fom = cantilever_model(1, clamped=clamped)
    M, K = fom.M.matrix, fom.K.matrix
    inverses, modes = spla.eigh(M.toarray(), (K + 1e6 * M).toarray())
    squares = (1 / inverses - 1e6)[::-1]
    squares[: 0 if clamped else 6] = 0
    return M, K, fom.B.matrix, np.sqrt(squares), (modes / np.sqrt(inverses))[:, ::-1]


def modal_sum(omega, damping, b, c, points):
    return np.array([c / (s * s + s * damping + omega**2) @ b for s in points])


def resonances(omega):
    omega = omega[omega > 0]
    return 1j * np.append(omega, np.geomspace(omega[0] / 3, 3 * omega[-1], 300))


def growing(model):
    values = np.linalg.eigvals(model if isinstance(model, np.ndarray) else model.A.matrix)
    values = values[np.isfinite(values) & (values.real > 1e-4)]
    return values[np.lexsort((values.real, values.imag))]


def companion_oscillators(damping):
    """Many resonances in coordinates that are not dissipative. One that the ports barely touch has this damping."""
    omega = np.geomspace(1, 30, 200)
    ratios, b = np.where(np.arange(200) == 120, damping, 0.01), 1 / (1 + np.arange(200.0)) ** 2
    A = sps.block_diag([[[0, 1], [-w * w, -2 * z * w]] for w, z in zip(omega, ratios, strict=True)], 'csc')
    return lti((A, np.kron(b, [0, 1])[:, None], np.kron(b, [1, 0])[None]))


def free_chain(digits, n=40):
    rng, G = np.random.default_rng(0), np.diff(np.eye(n), axis=0)
    M, K = np.diag(1 + rng.random(n)), G.T * (1e9 * (1 + rng.random(n - 1))) @ G
    return second_order_model(M, cases.printed(K, digits), np.eye(n, 1))
