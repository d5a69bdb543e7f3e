"""Seeded trusses as a text file would hold them, and their true response. Nothing here uses the package."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as spla

from support.cases import printed


@dataclass
class Truss:
    """The matrices have so many digits. The modes have exact zeros where the truss has no stiffness or no mass."""

    M: np.ndarray
    K: np.ndarray
    damping: np.ndarray
    B: np.ndarray
    C: np.ndarray
    options: dict
    digits: int
    rigid: int
    mass: np.ndarray
    stiffness: np.ndarray
    modes: np.ndarray
    modal_damping: np.ndarray

    @property
    def frequencies(self):
        elastic = (self.mass > 0) & (self.stiffness > 0)
        return np.sqrt(self.stiffness[elastic] / self.mass[elastic])

    def response(self, points):
        b, c = self.modes.T @ self.B, self.C @ self.modes
        return np.array(
            [
                c @ np.linalg.solve(np.diag(self.stiffness + s * s * self.mass) + s * self.modal_damping, b)
                for s in points
            ]
        )


def truss(seed, nodes=24):
    """A plane strip in any units: free or held, with or without massless directions, and with some kind of damping."""
    rng, n = np.random.default_rng(seed), 2 * nodes
    places = np.column_stack([np.arange(nodes) // 2, np.arange(nodes) % 2]) + 0.3 * rng.random((nodes, 2))
    bars = np.array([(i, j) for i in range(nodes) for j in range(i + 1, min(nodes, i + 4))])
    G = np.zeros((len(bars), nodes, 2))
    for row, (i, j) in zip(G, bars, strict=True):
        row[i], row[j] = places[j] - places[i], places[i] - places[j]
    G = G.reshape(len(bars), n)
    K = G.T * 10 ** (rng.uniform(0, 10) + rng.uniform(0, 1, len(bars))) @ G
    rigid = 3 * rng.integers(2)
    K[range(4), range(4)] += K.max() * (not rigid)
    factors = rng.uniform(0.5, 1.5, (nodes, 2, 2)) * [[1, 1], [-1, 1]]
    massless = rng.random(nodes) < 0.5 * rng.integers(2)
    factors[massless, :, 1] = 0
    M = 10 ** rng.uniform(-6, 3) * spla.block_diag(*(factors @ factors.swapaxes(1, 2)))

    digits = int(rng.choice([8, 9, 10, 12, 14, 17]))
    exact, M, K = K, printed(M, digits), printed(K, digits)

    shift = 1e-2 * K.trace() / M.trace()
    mass, modes = (values[..., ::-1] for values in spla.eigh(M, K + shift * M))
    stiffness = 1 - shift * mass
    stiffness[:rigid], mass[n - massless.sum() :] = 0, 0
    first = np.sqrt(stiffness[rigid] / mass[rigid])
    kind, damping, options = rng.choice(['modal', 'rayleigh', 'matrix', 'dampers']), 0 * K, {}
    if kind in ('modal', 'dampers'):
        options['damping_ratio'] = 10 ** rng.uniform(-3, -1)
    if kind == 'rayleigh':
        options['rayleigh'] = 0.01 * first * rng.integers(2), 10 ** rng.uniform(-3, -2) / first
    if kind == 'matrix':
        damping = 0.01 / first * exact
    if kind == 'dampers':
        damping = 0.1 * K.max() / first * G[[5, -5]].T @ G[[5, -5]] / nodes
    alpha, beta = options.get('rayleigh', (0, 0))
    own = alpha * mass + beta * stiffness + 2 * options.get('damping_ratio', 0) * np.sqrt(mass * stiffness)
    dampers = modes.T @ printed(damping, digits) @ modes * np.outer(stiffness > 0, stiffness > 0)
    modal_damping = np.diag(own) + (np.diag(0.01 / first * stiffness) if kind == 'matrix' else dampers)
    B, C = (np.eye(n)[rng.choice(np.arange(4, n), rng.integers(1, 4), replace=False)] for _ in range(2))
    return Truss(M, K, printed(damping, digits), B.T, C, options, digits, rigid, mass, stiffness, modes, modal_damping)
