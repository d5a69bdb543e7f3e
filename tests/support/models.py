"""Small models, random or with a known response, and variants of the example models."""

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel

from pymor_spa.examples import convection_diffusion_model, heat_model


def random_matrices(seed, n=12, m=2, p=2, *, discrete=False):
    """Return A, B, C, D of a stable model with complex poles."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n)) / np.sqrt(n)
    values = np.linalg.eigvals(A)
    A = 0.9 * A / abs(values).max() if discrete else A - (values.real.max() + 0.2) * np.eye(n)
    return A, rng.standard_normal((n, m)), rng.standard_normal((p, n)), rng.standard_normal((p, m))


def random_model(seed, n=12, m=2, p=2, *, discrete=False, mass=False):
    A, B, C, D = random_matrices(seed, n, m, p, discrete=discrete)
    if not mass:
        return LTIModel.from_matrices(A, B, C, D, sampling_time=0.1 * discrete)
    E = well_conditioned(seed + 1, n)
    return LTIModel.from_matrices(E @ A, E @ B, C, D, E, sampling_time=0.1 * discrete)


def well_conditioned(seed, n):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    return left * rng.uniform(0.5, 2, n) @ right


def lti(matrices, **settings):
    return LTIModel.from_matrices(*matrices, **settings)


def mixed(seed, A, B, C, D, E=None, sampling_time=0):
    """Hide the block structure by changes of the equations and the states."""
    S, T = well_conditioned(seed + 1, len(A)), well_conditioned(seed + 2, len(A))
    if E is None:
        return LTIModel.from_matrices(np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T, D, None, sampling_time)
    return LTIModel.from_matrices(S @ A @ T, S @ B, C @ T, D, S @ E @ T, sampling_time)


def passive_model(seed, n=10):
    J, B, _, _ = random_matrices(seed, n)
    return LTIModel.from_matrices(J - J.T - np.diag(np.geomspace(0.1, 3, n)), B, B.T, 0.1 * np.eye(2))


def with_mass(fom, symmetric):
    A, B, C, _, _ = fom.to_matrices()
    E = sps.diags([0.2 if symmetric else 0.1, 1, 0.2], [-1, 0, 1], A.shape, format='csc')
    return LTIModel.from_matrices(A, B, C, np.ones((2, 2)), E)


def crank_nicolson(fom, step):
    A, B, C, _, E = fom.to_matrices()
    E = sps.identity(fom.order) if E is None else E
    return LTIModel.from_matrices((E + step / 2 * A).tocsc(), step * B, C, None, (E - step / 2 * A).tocsc(), step)


def chain(n, damping):
    K = sps.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (n, n), format='csc')
    return sps.identity(n, format='csc'), damping * K, K, np.eye(n, 1), np.eye(1, n, 2)


def port_hamiltonian():
    A, B, *_ = convection_diffusion_model(14).to_matrices()
    return PHLTIModel.from_matrices((A - A.T) / 2, -(A + A.T) / 2, B, Q=sps.diags(np.linspace(1, 2, 196), format='csc'))


#: Those on a grid take the number of points along its side.
MODELS = {
    'symmetric': lambda points=14: heat_model(points),
    'symmetric with E': lambda points=14: with_mass(heat_model(points), True),
    'nonsymmetric E': lambda points=14: with_mass(heat_model(points), False),
    'convection': lambda points=14: convection_diffusion_model(points),
    'discrete symmetric': lambda points=14: crank_nicolson(heat_model(points), 1e-2),
    'discrete convection': lambda points=14: crank_nicolson(convection_diffusion_model(points), 1e-2),
    'second order': lambda: SecondOrderModel.from_matrices(*chain(100, 0.5)),
    'port-Hamiltonian': port_hamiltonian,
}


def lags(rates, gains=1.0):
    """Return the sum of gain * rate / (s + rate)."""
    root = np.sqrt(rates)
    return LTIModel.from_matrices(-np.diag(rates), root[:, None], (gains * root)[None])


def hidden_resonance(n=2100, zeta=1e-4, height=0.05):
    """Return a large model, and a small one that lacks only a narrow peak of this height at 7 rad/s."""
    rates = np.repeat([1.0, 30.0], n // 2)
    A = sps.block_diag([sps.diags(-rates), [[0, 7], [-7, -14 * zeta]]], format='csc')
    B, C = np.append(rates, [0, 1]), np.append(np.full(n, 2 / n), [0, 14 * zeta * height])
    return LTIModel.from_matrices(A, B[:, None], C[None]), lags(np.array([1.0, 30.0]))


def rod_mass(n=5001):
    return sps.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n), format='lil')
