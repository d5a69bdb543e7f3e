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

from pymor_spa.linalg.basics import EPS, Array, is_sparse, norm, svd
from pymor_spa.linalg.factorization import ENTRY_NOISE
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.systems.matrices import Matrices
from pymor_spa.systems.triangular import Part

#: The fraction of the way to a pole at which the pencil is tested. It avoids round numbers, as poles do not.
_ON_THE_WAY = 0.61
#: Orthogonal transformations leave entries of up to this fraction of the largest where zeros belong, ...
_DEBRIS = 100 * EPS
#: ... and a model that has them has no entries for this factor above them.
_DEBRIS_GAP = 100


def without_debris(system: Matrices) -> Matrices:
    """Zero the entries of a dense A that are mere rounding errors, if they are what keeps a pole off 0.

    A stiff model has tiny entries too, but because whole rows or columns are small. Debris is small beside both its
    row and its column.
    """
    size = abs(system.A)
    level = _DEBRIS * size.max()
    tiny = (size > 0) & (size <= level)
    beside_large = np.minimum(size.max(axis=1, keepdims=True), size.max(axis=0)) > _DEBRIS_GAP * level
    has_gap = not np.any((size > level) & (size <= _DEBRIS_GAP * level))
    if system.E is not None or system.discrete or not has_gap or not np.any(tiny & beside_large):
        return system
    cleaned = np.where(tiny, 0, system.A)
    # A state whose whole equation is tiny is a slow one, unless an input drives it like an integrator.
    is_slow = tiny.any(axis=1) & ~cleaned.any(axis=1) & (abs(system.B).max(axis=1) <= _DEBRIS * abs(system.B).max())
    return system if is_slow.any() or Pencil(cleaned).A_factorization else replace(system, A=cleaned)


def is_singular_at(system: Matrices, offset: float) -> bool:
    """Tell whether noise could put a pole at this distance from the steady state's point."""
    system = system.sparsified() if is_sparse(system.A) and is_sparse(system.mass) else system
    return Pencil(system.A, system.E).regular(1, -(system.steady_point + offset)) is None


def count_zero_poles(system: Matrices, rates: Array) -> int:
    """Return how many of the poles with these ascending magnitudes are 0."""
    return bisect_left(rates, True, key=lambda rate: not is_singular_at(system, _ON_THE_WAY * rate))


def noise_in(part: Part, system: Matrices, rate: float) -> float:
    """Return how far the noise in the system's entries can change the A of a part that was found with this shift."""
    entries = abs(system.A) + system.steady_point * abs(system.mass)
    return ENTRY_NOISE * (norm(abs(part.left).T @ entries @ abs(part.right)) + rate)


def nilpotent(part: Part, noise: float) -> Part:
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
