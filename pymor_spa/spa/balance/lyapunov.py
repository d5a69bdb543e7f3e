"""Balancing by the usual Gramians, which solve A P + P Aᵀ + B Bᵀ = 0 and AᵀQ + Q A + CᵀC = 0.

The rounding errors of a state are in proportion to its share in LᵀU, and fall off beyond its pole as its gain does. So
a few very slow poles with huge Hankel values leave the other values their digits, if the decomposition does.

Moore, "Principal component analysis in linear systems", IEEE Transactions on Automatic Control 26, 1981.
"""

import numpy as np
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_spa.linalg.basics import EPS, Array
from pymor_spa.linalg.hammarling import gramian_factors
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.linalg.schur import block_eigenvalues
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.cayley import in_continuous_time
from pymor_spa.models.transforms.time_scales import SEPARATED
from pymor_spa.spa.balance.square_root import DENSE_RESOLUTION, Balancing

#: A column of a factor that adds less than this share to LᵀU only slows its decomposition down.
_NEGLIGIBLE = EPS**1.25


def lyapunov_balancing(system: StateSpace, factors: tuple[Array, Array] | None = None) -> Balancing:
    """Balance a stable dense system with E = I and a quasi-triangular A, by these `factors` or by exact ones."""
    twin = in_continuous_time(system)
    U, L = factors or (gramian_factors(twin.A, twin.B, twin.C) if system.order else (system.A, system.A))
    reach, sight = np.linalg.norm(U, axis=1), np.linalg.norm(L, axis=1)
    scales = _time_scales(block_eigenvalues(twin.A), reach * sight)
    negligible = _NEGLIGIBLE * scales[-1][2]
    U, L = U[:, sight @ abs(U) > negligible], L[:, reach @ abs(L) > negligible]
    vectors = NumpyVectorSpace(system.order).from_numpy
    balancing = Balancing(system.to_model(), vectors(U), vectors(L), DENSE_RESOLUTION, is_graded=len(scales) > 1)
    for slower, rate, gross in scales:
        if balancing.rank < slower:  # the noise among the slower values would pass for values of the others
            break
        scale = max(balancing.values[slower:].max(initial=0), DOUBLE * gross)
        balancing.scale, balancing.slow_below, balancing.absolute_scale = scale, rate, gross
        balancing.noise_floor = max(DENSE_RESOLUTION * scale, DOUBLE * gross)
    return balancing


def _time_scales(poles: Array, shares: Array) -> list[tuple[int, float, float]]:
    """Return the gaps beyond which the gain is far lower, as (poles before it, rate within it, gross gain beyond it).

    The first entry stands for the whole.
    """
    order = np.argsort(abs(poles))
    rates, widths, shares = abs(poles[order]), abs(poles[order].real), shares[order]
    scales = [(0, 0.0, float(shares.sum()))]
    for k in 1 + np.flatnonzero(rates[1:] >= np.sqrt(SEPARATED) * rates[:-1]):  # a resonance falls off twice as fast
        gross = float(shares[k:].sum() + shares[:k] @ widths[:k] / rates[k])
        if SEPARATED * gross <= scales[-1][2]:
            scales.append((int(k), np.sqrt(rates[k - 1] * rates[k]), gross))
    return scales
