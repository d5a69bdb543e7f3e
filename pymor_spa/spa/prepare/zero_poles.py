"""Poles at 0: telling them from slow ones, and undoing what rounding did to them.

An error δ in A splits a k-fold pole at 0 by the k-th root of δ, to both sides of the axis. A pole counts as 0 if the
noise in the entries could make A − sE singular all the way from 0 to it. That noise is relative to each entry, so a
slow pole is not judged by a fast one. In discrete time, A − E stands for A here.

Kågström and Ruhe, "An algorithm for numerical computation of the Jordan normal form of a complex matrix",
ACM Transactions on Mathematical Software 6, 1980.
"""

from bisect import bisect_left
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymor_spa.linalg.basics import EPS, Array, is_sparse, norm, svd
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.pencils.pencil import Pencil

#: The fraction of the way to a pole at which the pencil is tested. It avoids round numbers, as poles do not.
_ON_THE_WAY = 0.61
#: Orthogonal transformations leave entries of up to this fraction of the largest where zeros belong, ...
_DEBRIS = 100 * EPS
#: ... and a model that has them has no entries for this factor above them.
_DEBRIS_GAP = 100
#: How far debris lies below all other entries if it has large ones in its row and its column; in one of the two, and
#: closes a feedback loop; in one of the two; and in neither. A pole that is meant may be 12 decades below the rest.
_GAPS = 1, 1e9, 2e12, 1e14


def without_rounding_errors(system: StateSpace) -> StateSpace:
    """Zero the entries of a dense A that are mere rounding errors, if they are what keeps an integrator off 0.

    A stiff model has tiny entries too. But its response depends on them, or its slow poles have a moderate gain.
    """
    size = abs(system.A)
    level = _DEBRIS * size.max()
    tiny = (size > 0) & (size <= level)
    if system.discrete or not _looks_like_debris(size, tiny, level) or np.any(system.mass != np.eye(len(size))):
        return system
    if not is_singular_at(cleaned := replace(system, A=np.where(tiny, 0, system.A)), 0):
        return system

    def gross_gains(A: Array, rate: float) -> Array:
        return abs(system.C) @ abs(np.linalg.solve(_ON_THE_WAY * rate * system.mass - A, system.B))

    before, after = gross_gains(system.A, size.max()), gross_gains(cleaned.A, size.max())
    is_unchanged = abs(after - before).max() <= np.sqrt(_DEBRIS) * before.max()
    # The gain of an integrator falls by the whole width of the gap.
    fall = gross_gains(cleaned.A, level).max() / (gross_gains(cleaned.A, _DEBRIS_GAP * level).max() or np.inf)
    return cleaned if is_unchanged and fall > _DEBRIS_GAP / 2 else system


def _looks_like_debris(size: Array, tiny: Array, level: float) -> bool:
    """The less the place of a tiny entry speaks for a rounding error, the further it has to be below all others."""
    if not tiny.any() or (smallest := size[size > level].min(initial=np.inf)) <= _DEBRIS_GAP * level:
        return False
    in_row, in_column = size.max(axis=1, keepdims=True) > level, size.max(axis=0) > level
    cycles = connected_components(size > 0, connection='strong')[1]
    in_cycle = (cycles[:, None] == cycles) & ~np.eye(len(size), dtype=bool)
    places = [in_row & in_column, (in_row | in_column) & in_cycle, in_row | in_column]
    return bool(smallest >= np.select(places, _GAPS[:3], _GAPS[3])[tiny].min() * size[tiny].max())


def is_singular_at(system: StateSpace, offset: float) -> bool:
    """Tell whether noise could put a pole at this distance from the steady state's point."""
    system = system.sparsified() if is_sparse(system.A) and (system.E is None or is_sparse(system.E)) else system
    return Pencil(system.A, system.E, system.precision).regular(1, -(system.steady_point + offset)) is None


def count_zero_poles(system: StateSpace, rates: Array) -> int:
    """Return how many of the poles with these ascending magnitudes are 0."""
    return bisect_left(rates, True, key=lambda rate: not is_singular_at(system, _ON_THE_WAY * rate))


def noise_in(part: Projection, system: StateSpace, rate: float) -> float:
    """Return how far the noise in the system's entries can change the A of a part that was found with this shift."""
    entries = abs(system.A) + system.steady_point * abs(system.mass)
    return system.precision * norm(abs(part.W).T @ entries @ abs(part.V)) + DOUBLE * rate


def nilpotent(part: Projection, noise: float) -> Projection:
    """Put all poles exactly at 0, by a staircase that rotates null vectors to the front and clears their columns."""
    T, Q, done = part.system.A.copy(), np.eye(part.order), 0
    while done < part.order:
        _, values, Vt = svd(T[done:, done:])
        rotation, count = Vt[::-1].T, max(1, int(np.sum(values <= noise)))
        T[:, done:], Q[:, done:] = T[:, done:] @ rotation, Q[:, done:] @ rotation
        T[done:] = rotation.T @ T[done:]
        T[done:, done : done + count] = 0
        done += count
    return part.projected(T, Q, Q)
