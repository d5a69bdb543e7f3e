"""Balancing by the usual Gramians, which solve A P + P Aᵀ + B Bᵀ = 0 and AᵀQ + Q A + CᵀC = 0.

The rounding errors of a state are in proportion to its contribution to LᵀU, and fall off beyond its pole as its gain
does. So a few very slow poles with huge Hankel values leave the other values their digits, if the singular value
decomposition does.

Moore, "Principal component analysis in linear systems", IEEE Transactions on Automatic Control 26, 1981.
"""

from typing import NamedTuple

import numpy as np
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_spa.linalg.basics import EPS, Array
from pymor_spa.linalg.hammarling import gramian_factors
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.linalg.schur import block_eigenvalues
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.cayley import in_continuous_time
from pymor_spa.models.transforms.time_scales import TIME_SCALE_GAP
from pymor_spa.spa.balance.square_root import DENSE_RESOLUTION, Balancing

#: A column of a factor that adds less than this fraction to LᵀU only slows its decomposition down.
_MIN_COLUMN_CONTRIBUTION = EPS**1.25


class _TimeScale(NamedTuple):
    """The poles beyond a gap in the spectrum."""

    #: The number of poles before the gap.
    slower_count: int
    #: A magnitude within the gap.
    gap_magnitude: float
    #: The gain beyond the gap, had nothing cancelled.
    absolute_gain: float


def lyapunov_balancing(system: StateSpace, factors: tuple[Array, Array] | None = None) -> Balancing:
    """Balance a stable dense system with E = I and a quasi-triangular A, by these `factors` or by exact ones."""
    continuous = in_continuous_time(system)
    U, L = factors or _exact_factors(continuous)
    controllability = np.linalg.norm(U, axis=1)
    observability = np.linalg.norm(L, axis=1)
    time_scales = _time_scales(block_eigenvalues(continuous.A), controllability * observability)

    negligible = _MIN_COLUMN_CONTRIBUTION * time_scales[-1].absolute_gain
    U = U[:, observability @ abs(U) > negligible]
    L = L[:, controllability @ abs(L) > negligible]
    vectors = NumpyVectorSpace(system.order).from_numpy
    balancing = Balancing(system.to_model(), vectors(U), vectors(L), DENSE_RESOLUTION, is_graded=len(time_scales) > 1)

    # Errors are measured by the fastest time scale whose values are resolved.
    for slower_count, gap_magnitude, absolute_gain in time_scales:
        if balancing.rank < slower_count:  # the rounding errors of the slower values would pass for faster values
            break
        balancing.scale = max(balancing.values[slower_count:].max(initial=0), DOUBLE * absolute_gain)
        balancing.slow_below = gap_magnitude
        balancing.absolute_scale = absolute_gain
        balancing.noise_floor = max(DENSE_RESOLUTION * balancing.scale, DOUBLE * absolute_gain)
    return balancing


def _exact_factors(system: StateSpace) -> tuple[Array, Array]:
    if system.order == 0:
        return system.A, system.A  # both are empty
    return gramian_factors(system.A, system.B, system.C)


def _time_scales(poles: Array, contributions: Array) -> list[_TimeScale]:
    """Return the whole spectrum, and then its part beyond each gap after which the gain is far lower.

    `contributions` are those of the states to LᵀU.
    """
    order = np.argsort(abs(poles))
    magnitudes = abs(poles[order])
    decay_rates = abs(poles[order].real)
    contributions = contributions[order]
    is_gap = magnitudes[1:] >= np.sqrt(TIME_SCALE_GAP) * magnitudes[:-1]  # a resonance falls off twice as fast

    time_scales = [_TimeScale(0, 0.0, float(contributions.sum()))]
    for k in 1 + np.flatnonzero(is_gap):
        absolute_gain = float(contributions[k:].sum() + contributions[:k] @ decay_rates[:k] / magnitudes[k])
        if TIME_SCALE_GAP * absolute_gain <= time_scales[-1].absolute_gain:
            time_scales.append(_TimeScale(int(k), np.sqrt(magnitudes[k - 1] * magnitudes[k]), absolute_gain))
    return time_scales
