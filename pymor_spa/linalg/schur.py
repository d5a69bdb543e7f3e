"""Which eigenvalues of a real Schur form are stable."""

import numpy as np
import scipy.linalg as spla

from pymor_spa.linalg.basics import EPS, Array, norm, random_block


def block_eigenvalues(T: Array) -> Array:
    """Return the eigenvalues of a quasi-triangular matrix, in the order of its diagonal."""
    eigenvalues = T.diagonal().astype(complex)
    pairs = np.flatnonzero(T.diagonal(-1))[:, None] + np.arange(2)
    eigenvalues[pairs] = np.linalg.eigvals(T[pairs[:, :, None], pairs[:, None, :]])
    return eigenvalues


def stability_margin(poles: Array, discrete: bool) -> Array:
    """Return each pole's distance from the boundary of stability; negative where it is unstable."""
    return 1 - abs(poles) if discrete else -poles.real


def unstable_mask(T: Array, discrete: bool) -> Array:
    """Mark the eigenvalues of a real Schur form that are unstable, or could be but for rounding."""
    poles, size = block_eigenvalues(T), norm(T)
    margin = stability_margin(poles, discrete)
    noise = 10 * EPS * size
    mask = margin <= noise
    if margin.min() > np.sqrt(EPS) * size:
        return mask
    # Rounding scatters a multiple pole, such as a double integrator, far to both sides of the boundary.
    # A scattered pole is joined to the boundary by points at which T - z is singular up to noise.
    T, misses = spla.rsf2csf(T, np.eye(len(T)))[0], 0
    for i in np.argsort(margin)[mask.sum() :]:
        outward = (poles[i] / abs(poles[i]) if poles[i] else 1) if discrete else 1
        path = poles[i] + outward * margin[i] * np.array([0.83, 0.47, 0.19])
        mask[i] = all(_smallest_singular_value(T - z * np.eye(len(T))) <= noise for z in path)
        misses = 0 if mask[i] else misses + 1
        if misses == 8:
            break
    return mask


def _smallest_singular_value(T: Array) -> float:
    if not T.diagonal().all():
        return 0.0
    with np.errstate(all='ignore'):
        x = spla.solve_triangular(T, random_block(len(T), 1), check_finite=False)
        growth = norm(spla.solve_triangular(T, x / norm(x), trans='C', check_finite=False))
    return 1 / growth if np.isfinite(growth) else 0.0
