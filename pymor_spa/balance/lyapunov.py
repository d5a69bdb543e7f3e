"""Balancing by the usual Gramians, which solve A P + P Aᵀ + B Bᵀ = 0 and AᵀQ + Q A + CᵀC = 0.

Moore, "Principal component analysis in linear systems", IEEE Transactions on Automatic Control 26, 1981.
"""

import numpy as np
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_spa.balance.square_root import DENSE_RESOLUTION, Balancing
from pymor_spa.linalg.basics import EPS
from pymor_spa.linalg.hammarling import gramian_factors
from pymor_spa.systems.cayley import in_continuous_time
from pymor_spa.systems.matrices import Matrices

#: A column of a factor that adds less than this share to LᵀU only slows its decomposition down.
_NEGLIGIBLE = EPS**1.25


def lyapunov_balancing(system: Matrices, resolution: float = DENSE_RESOLUTION) -> Balancing:
    """Balance a stable dense system with E = I and a quasi-triangular A."""
    twin = in_continuous_time(system)
    U, L = gramian_factors(twin.A, twin.B, twin.C) if system.order else (system.A, system.A)
    reach, sight = np.linalg.norm(U, axis=1), np.linalg.norm(L, axis=1)
    gross = float(reach @ sight)
    U, L = U[:, sight @ abs(U) > _NEGLIGIBLE * gross], L[:, reach @ abs(L) > _NEGLIGIBLE * gross]
    vectors = NumpyVectorSpace(system.order).from_numpy
    return Balancing(system.to_model(), vectors(U), vectors(L), resolution, gross)
