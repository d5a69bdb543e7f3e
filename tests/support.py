"""Benchmark files, random models and textbook formulas that share no code with the package."""

import logging
import os
import warnings
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.core.logger import log_levels
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixBasedOperator
from scipy.sparse.linalg import splu

from pymor_spa import LRSPAReductor, load_model
from pymor_spa.models.convert.to_lti import as_lti
from pymor_spa.spa.compress.plan import current_plan, following, plan_for
from pymor_spa.spa.prepare.model import Options, prepare

DATA = Path(os.environ.get('PYMOR_SPA_DATA', Path(__file__).parents[2] / 'shared' / 'data'))


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f'The benchmark file {name} is absent. Point PYMOR_SPA_DATA at the folder that holds it.')
    return DATA / name


@lru_cache(16)
def benchmark(name, **options):
    return load_model(data_file(f'models/{name}.mat'), **options)


@contextmanager
def logged(name):
    """Yield the list of messages that a pyMOR logger emits."""
    messages, handler, logger = [], logging.Handler(), logging.getLogger(name)
    handler.emit = lambda record: messages.append(record.getMessage())
    with log_levels({'pymor': 'INFO'}):
        logger.addHandler(handler)
        yield messages
        logger.removeHandler(handler)


@contextmanager
def large_beyond(order=0):
    """Give a model of more states the route of a huge one: no dense solver to fall back on, and few points of check."""
    with following(lambda model: replace(plan_for(model, [order] * 3), check_budget=0)):
        yield


def first_method(model, mu=None):
    """Return the method of compression that a reductor with default options would try first."""
    return current_plan(prepare(as_lti(model, mu), Options())).try_in_turn[0]


def abcde(model):
    """Return dense matrices, with D and E spelled out."""
    A, B, C, D, E = (M.toarray() if sps.issparse(M) else M for M in model.to_abcde_matrices(format='dense'))
    return A, B, C, np.zeros((len(C), B.shape[1])) if D is None else D, np.eye(len(A)) if E is None else E


def abcd(model):
    A, B, C, D, E = abcde(model)
    return np.linalg.solve(E, A), np.linalg.solve(E, B), C, D


def response(model, points):
    """Return the transfer function at the points, by one direct solve each."""
    if model.order > 300:
        return np.array([model.transfer_function.eval_tf(s) for s in points])
    A, B, C, D, E = abcde(model)
    if model.order <= 40:
        return C @ np.linalg.solve(np.asarray(points)[:, None, None] * E - A, B[None]) + D
    if model.order > 100 and np.count_nonzero(A) + np.count_nonzero(E) < 12 * len(A):
        A, E = sps.csc_matrix(A), sps.csc_matrix(E)
        return np.array([C @ splu(s * E - A).solve(B) + D for s in points])
    return np.array([C @ np.linalg.solve(s * E - A, B) + D for s in points])


@lru_cache(32)
def eigensystem(model):
    A, B, C, D = abcd(model)
    values, vectors = np.linalg.eig(A)
    return values, C @ vectors, np.linalg.solve(vectors, B), D


def modal_response(model, points):
    """Return the transfer function from an eigendecomposition, which is fast for many points."""
    values, left, right, D = eigensystem(model)
    residues = (left.T[:, :, None] * right[:, None, :]).reshape(len(values), -1)
    parts = [1 / (chunk[:, None] - values) @ residues for chunk in np.array_split(np.asarray(points), 20)]
    return np.vstack(parts).reshape(-1, *D.shape) + D


def peak(values):
    return np.linalg.norm(values, 2, axis=(1, 2)).max()


def poles(model):
    A, _, _, _, E = abcde(model)
    return spla.eigvals(A, E)


def is_stable(model):
    return bool(np.all(abs(poles(model)) < 1 if model.sampling_time else poles(model).real < 0))


def axis(model, count=60):
    """Return points of the stability boundary that cover a model's dynamics."""
    if model.sampling_time:
        return np.exp(1j * np.geomspace(1e-3, 3.1, count))
    rates = abs(poles(model))
    rates = rates[np.isfinite(rates) & (rates > 0)]
    return 1j * np.geomspace(rates.min() / 13, rates.max() * 11, count)


def peak_grid(*models):
    """Return imaginary points fine enough to catch the models' resonances."""
    values = np.concatenate([eigensystem(model)[0] for model in models])
    broad = np.geomspace(abs(values).min() / 13, abs(values).max() * 11, 1000)
    values = values[values.imag > 0]
    around = (values.imag[:, None] + values.real[:, None] * np.linspace(-1, 1, 9)).ravel()
    return np.concatenate([[0, 1e12j], 1j * broad, 1j * around])


def relative_error(original, rom):
    """Return the relative L-infinity error of a model whose resonances are known."""
    points = peak_grid(original, rom)
    exact = modal_response(original, points)
    return peak(exact - modal_response(rom, points)) / peak(exact)


@lru_cache
def spa_error(name, r):
    """Several tests hold a result against that of SPA with the matrices of the same benchmark."""
    return relative_error(benchmark(name), LRSPAReductor(benchmark(name)).reduce(r))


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


def assert_same_response(first, second, tolerance=1e-9, points=None):
    points = axis(second) if points is None else points
    expected = response(second, points)
    assert peak(response(first, points) - expected) <= tolerance * peak(expected)


class Assembled(NumpyMatrixBasedOperator):
    """An operator that hides how it depends on its parameters."""

    def __init__(self, operator):
        self.operator, self.source, self.range = operator, operator.source, operator.range

    def _assemble(self, mu=None):
        return self.operator.assemble(mu).matrix


def lti(matrices, **settings):
    return LTIModel.from_matrices(*matrices, **settings)


def assert_within_bound(fom, rom, reductor, points):
    """Compare with direct solves, and allow for rounding errors of 1e-9 of the gain."""
    exact, bound = response(fom, points), np.append(reductor.error_bounds(), 0)[rom.order - 1]
    assert peak(exact - response(rom, points)) <= 1.001 * bound + 1e-9 * peak(exact)
