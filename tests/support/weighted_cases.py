"""Seeded models, bands and control loops for the tests and benchmarks of weighted reduction."""

import warnings

import control
import numpy as np
import scipy.linalg as spla

from support import cases
from support.models import lti, random_model
from support.responses import eigensystem


def structure(seed, modes=15, m=1, p=1):
    """Return a lightly damped model whose modes span two decades."""
    rng = np.random.default_rng(seed)
    omega, ratios = 10 ** rng.uniform(0, 2, modes), 10 ** rng.uniform(-2.3, -1, modes)
    A = spla.block_diag(*[[[0, w], [-w, -2 * ratio * w]] for w, ratio in zip(omega, ratios, strict=True)])
    B, C = np.kron(rng.normal(size=(modes, m)), [[0], [1]]), np.kron(rng.normal(size=(p, modes)), [1, 0])
    return lti((A, B, C))


def seeded_model(seed):
    m, p = [(1, 1), (2, 2), (1, 3), (3, 2)][seed // 2 % 4]
    return random_model(seed, 30, m, p) if seed % 2 else structure(seed, 20, m, p)


def seeded_request(seed, model, orders=(3, 11)):
    """Return a band around one of the model's poles, and an order."""
    rng = np.random.default_rng(seed)
    centre, width = rng.choice(abs(eigensystem(model)[0])), 10 ** rng.uniform(0.15, 0.6)
    return (centre / width, centre * width), int(rng.integers(*orders))


def mixsyn_loop(seed):
    """Return an H-infinity controller and its plant. Even seeds have one channel, odd ones two. It needs slycot."""
    rng, size = np.random.default_rng(seed), 1 + seed % 2
    A, B, C, _, _ = structure(seed, 5, size, size).to_abcde_matrices()
    rigid = control.ss(-np.diag(rng.uniform(0.1, 1, size)), np.eye(size), np.eye(size), 0)
    plant = rigid + 0.3 * control.ss(A, B, C, 0)
    return mixed_sensitivity(plant, rng.uniform(1, 6), 0.02), plant


def stage_loop(bandwidth=30):
    """The same for a motion stage."""
    plant = 1e3 * control.ss(*cases.motion_stage(6)[:3], 0)
    return mixed_sensitivity(plant, bandwidth, 0.1), plant


def mixed_sensitivity(plant, bandwidth, effort):
    performance = control.ss(control.tf([0.5, bandwidth], [1, 1e-3 * bandwidth]))
    cost = control.ss(control.tf([10 * effort, 100 * effort * bandwidth], [1, 100 * bandwidth]))
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', FutureWarning)
        return control.mixsyn(plant, *(control.append(*[w] * plant.ninputs) for w in (performance, cost)))[0]


def peak_sensitivity(controller, plant):
    """Return it from python-control's loop and a fine grid, or infinity if the loop is unstable."""
    S = control.feedback(control.ss([], [], [], np.eye(plant.noutputs), plant.dt), plant * controller)
    poles, vectors = np.linalg.eig(S.A)
    rates = np.log(poles + 0j) / plant.dt if plant.dt else poles
    if rates.real.max() >= 0:
        return np.inf
    around = (rates.imag[:, None] + rates.real[:, None] * np.linspace(-2, 2, 21)).ravel()
    s = 1j * np.append(np.geomspace(abs(rates).min() / 10, abs(rates).max() * 100, 600), around)
    points = np.exp(s * plant.dt) if plant.dt else s
    values = (S.C @ vectors / (points[:, None, None] - poles)) @ np.linalg.solve(vectors, S.B) + S.D
    return np.linalg.norm(values, 2, axis=(1, 2)).max()


def lqg_loop(step=0):
    """Return an observer-based controller with an integrator, and its motion stage, with this sampling time."""
    plant = 1e3 * control.ss(*cases.motion_stage(6)[:3], 0)
    integrator = control.ss(control.tf([1, 5], [1, 0]))
    A, B, C, _ = control.ssdata(plant * integrator)
    feedback, observer = control.lqr(A, B, C.T @ C, 1)[0], control.lqr(A.T, C.T, B @ B.T, 0.1)[0].T
    controller = integrator * control.ss(A - B @ feedback - observer @ C, observer, feedback, 0)
    return (control.c2d(controller, step, 'tustin'), control.c2d(plant, step)) if step else (controller, plant)
