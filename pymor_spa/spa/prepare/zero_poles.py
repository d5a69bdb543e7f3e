"""Poles at 0: telling them from slow ones, and undoing what rounding did to them.

An error δ in A splits a k-fold pole at 0 by the k-th root of δ, to both sides of the axis. A pole counts as 0 if the
errors in the entries could make A − sE singular all the way from 0 to it. Those errors are relative to each entry, so a
slow pole is not judged by a fast one. In discrete time, A − E stands for A here.

Kågström and Ruhe, "An algorithm for numerical computation of the Jordan normal form of a complex matrix",
ACM Transactions on Mathematical Software 6, 1980.
"""

from bisect import bisect_left
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymor_spa.linalg.basics import EPS, Array, is_mostly_zero, norm, svd
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.pencils.pencil import Pencil

#: The pencil is tested at this fraction of the way to a pole. It avoids round numbers, as poles do not.
_TEST_FRACTION = 0.61
#: Orthogonal transformations leave entries of up to this fraction of the largest where zeros belong.
_ROUNDING_LEVEL = 100 * EPS
#: A model that has such rounding errors has no entries for this factor above that level.
_MIN_GAP_ABOVE_ROUNDING = 100
#: A rounding error lies this factor below all other entries if it has large ones in both its row and its column.
_MIN_GAP_IN_ROW_AND_COLUMN = 1
#: It lies this factor below them if it has large ones in only one of the two, and closes a feedback loop.
_MIN_GAP_IN_FEEDBACK_LOOP = 1e9
#: It lies this factor below them if it closes none. A pole that is meant may be 12 decades below the rest.
_MIN_GAP_IN_ROW_OR_COLUMN = 2e12
#: It lies this factor below them if neither its row nor its column has a large entry.
_MIN_GAP_ELSEWHERE = 1e14


def without_rounding_errors(system: StateSpace) -> StateSpace:
    """Zero the entries of a dense A that are mere rounding errors, if they are what keeps an integrator off 0.

    A stiff model has tiny entries too. But its response depends on them, or its slow poles have a moderate gain.
    """
    if system.discrete:
        return system
    magnitudes = abs(system.A)
    largest = magnitudes.max()
    level = _ROUNDING_LEVEL * largest
    is_tiny = (magnitudes > 0) & (magnitudes <= level)
    if not _look_like_rounding_errors(magnitudes, is_tiny, level):
        return system
    if np.any(system.mass != np.eye(system.order)):
        return system
    cleaned = replace(system, A=np.where(is_tiny, 0, system.A))
    if not is_singular_at(cleaned, 0):
        return system

    def absolute_gains(A: Array, frequency: float) -> Array:
        """Return |C| |(sI − A)⁻¹B| at a real s near this frequency."""
        return abs(system.C) @ abs(np.linalg.solve(_TEST_FRACTION * frequency * system.mass - A, system.B))

    before = absolute_gains(system.A, largest)
    after = absolute_gains(cleaned.A, largest)
    is_unchanged = abs(after - before).max() <= np.sqrt(_ROUNDING_LEVEL) * before.max()

    # The gain of an integrator falls by the whole width of the gap.
    gain_below_gap = absolute_gains(cleaned.A, level).max()
    gain_above_gap = absolute_gains(cleaned.A, _MIN_GAP_ABOVE_ROUNDING * level).max()
    has_integrator = gain_below_gap / (gain_above_gap or np.inf) > _MIN_GAP_ABOVE_ROUNDING / 2
    return cleaned if is_unchanged and has_integrator else system


def _look_like_rounding_errors(magnitudes: Array, is_tiny: Array, level: float) -> bool:
    """Tell whether the tiny entries, which are those up to `level`, lie far enough below all others.

    The less the place of a tiny entry speaks for a rounding error, the wider that gap has to be.
    """
    if not is_tiny.any():
        return False
    smallest_other = magnitudes[magnitudes > level].min(initial=np.inf)
    if smallest_other <= _MIN_GAP_ABOVE_ROUNDING * level:
        return False
    in_large_row = magnitudes.max(axis=1, keepdims=True) > level
    in_large_column = magnitudes.max(axis=0) > level
    in_either = in_large_row | in_large_column
    components = connected_components(magnitudes > 0, connection='strong')[1]
    in_loop = (components[:, None] == components) & ~np.eye(len(magnitudes), dtype=bool)
    min_gap = np.select(
        [in_large_row & in_large_column, in_either & in_loop, in_either],
        [_MIN_GAP_IN_ROW_AND_COLUMN, _MIN_GAP_IN_FEEDBACK_LOOP, _MIN_GAP_IN_ROW_OR_COLUMN],
        default=_MIN_GAP_ELSEWHERE,
    )[is_tiny].min()
    return bool(smallest_other >= min_gap * magnitudes[is_tiny].max())


def is_singular_at(system: StateSpace, offset: float) -> bool:
    """Tell whether errors in the entries could put a pole at this distance from s = 0, or from z = 1."""
    if is_mostly_zero(system.A) and (system.E is None or is_mostly_zero(system.E)):
        system = system.sparsified()
    return Pencil(system.A, system.E, system.precision).factorize_if_regular(1, -(system.steady_point + offset)) is None


def count_zero_poles(system: StateSpace, magnitudes: Array) -> int:
    """Return how many of the poles with these ascending magnitudes are 0."""

    def is_nonzero(magnitude: float) -> bool:
        return not is_singular_at(system, _TEST_FRACTION * magnitude)

    return bisect_left(magnitudes, True, key=is_nonzero)


def perturbation_bound(part: Projection, system: StateSpace, shift: float) -> float:
    """Return how far errors in the system's entries can change the A of a part that was found with this shift."""
    entries = abs(system.A) + system.steady_point * abs(system.mass)
    return system.precision * norm(abs(part.W).T @ entries @ abs(part.V)) + DOUBLE * shift


def made_nilpotent(part: Projection, tolerance: float) -> Projection:
    """Put all poles exactly at 0, by a staircase that rotates null vectors to the front and clears their columns.

    Singular values up to `tolerance` count as 0, and so does the smallest one of each step.
    """
    T = part.system.A.copy()
    Q = np.eye(part.order)
    done = 0
    while done < part.order:
        _, values, Vt = svd(T[done:, done:])
        rotation = Vt[::-1].T
        nullity = max(1, int(np.sum(values <= tolerance)))
        Q[:, done:] = Q[:, done:] @ rotation
        T[:, done:] = T[:, done:] @ rotation
        T[done:] = rotation.T @ T[done:]
        T[done:, done : done + nullity] = 0
        done += nullity
    return part.projected(T, Q, Q)
