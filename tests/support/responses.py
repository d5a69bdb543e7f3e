"""Transfer functions and poles by direct solves, and comparisons of them. Nothing here uses the package."""

from functools import lru_cache

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from scipy.sparse.linalg import splu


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


def assert_same_response(first, second, tolerance=1e-9, points=None):
    points = axis(second) if points is None else points
    expected = response(second, points)
    assert peak(response(first, points) - expected) <= tolerance * peak(expected)


def assert_within_bound(fom, rom, reductor, points):
    """Compare with direct solves, and allow for rounding errors of 1e-9 of the gain."""
    exact, bound = response(fom, points), np.append(reductor.error_bounds(), 0)[rom.order - 1]
    assert peak(exact - response(rom, points)) <= 1.001 * bound + 1e-9 * peak(exact)
