"""ADI shifts for symmetric definite pencils, whose poles fill a real interval."""

from collections.abc import Callable

import numpy as np
from scipy.special import ellipj, ellipkm1

from pymor_spa.linalg.basics import Array, Matrix, norm, random_block, row_energy


def spectral_radius(apply: Callable[[Array], Array], order: int) -> float:
    """Estimate from above by power iteration. Shifts depend on the logarithm, so a rough value does."""
    x = random_block(order, 1)
    for _ in range(5):
        x = apply(x / norm(x))
    return 1.3 * norm(x)


def slow_rates(solve: Callable[[Array], Array], E: Matrix, count: int) -> Array:
    """Estimate the magnitudes of the slowest poles, in ascending order, by subspace iteration with A⁻¹E."""
    X = random_block(E.shape[0], min(count, E.shape[0]))
    for _ in range(3):
        previous = X / np.sqrt(row_energy(X.T))
        X = solve(E @ previous)
    values = abs(np.linalg.eigvals(np.linalg.lstsq(previous.T @ previous, previous.T @ X, rcond=None)[0]))
    return np.sort(1 / values[values > 1e-6 * values.max()])


def wachspress_shifts(slowest: float, fastest: float, count: int) -> Array:
    """Return the negative shifts that minimize the largest ADI factor over [-fastest, -slowest]."""
    complement = (slowest / fastest) ** 2
    # The elliptic function is accurate in the upper half only; the lower half is its mirror image.
    arguments = (np.arange((count + 1) // 2) + 0.5) * ellipkm1(complement) / count
    upper = fastest * ellipj(arguments, 1 - complement)[2]
    return -np.concatenate([upper, slowest * (fastest / upper[: count // 2][::-1])])
