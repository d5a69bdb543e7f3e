"""The term s·M of an improper transfer function, as states with a singular E.

With M = P Q of the least inner size, the equations ẋ₂ = x₁ and 0 = x₂ − Q u, and the output P x₁, give s·M u.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla

from pymor_spa.linalg.basics import Array, svd
from pymor_spa.systems.matrices import Matrices, parallel

#: Smaller singular values of M are the errors of its computation.
_RANK = 1e-9


def slope_system(slope: Array | None, like: Matrices) -> Matrices:
    if slope is None:
        return like.stateless()
    U, values, Vt = svd(slope)
    k = int(np.sum(values > _RANK * values[0]))
    P, Q = U[:, :k] * np.sqrt(values[:k]), np.sqrt(values[:k, None]) * Vt[:k]
    return Matrices(np.eye(2 * k), np.vstack([0 * Q, -Q]), np.hstack([P, 0 * P]), 0 * slope, np.eye(2 * k, k=k))


def with_derivative(proper: Matrices, derivative: Matrices) -> Matrices:
    """Return the sum of a system with E = I and a result of `slope_system`."""
    if derivative.order == 0:
        return proper
    return replace(parallel(proper, derivative), E=spla.block_diag(proper.mass, derivative.E))
