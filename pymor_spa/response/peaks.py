"""The search for the peaks of a function of frequency: cut the intervals beside them, again and again.

It starts from a grid that shows every peak, as those of `grids` do.
"""

from collections.abc import Callable

import numpy as np

from pymor_spa.linalg.basics import Array

#: A peak that is sampled at less than this fraction of the highest is unlikely to overtake it.
_MIN_PEAK_FRACTION = 0.3
#: A dip whose neighbours are less than this much higher is sampled near its bottom.
_MIN_DIP_RATIO = 1.05

#: A selector takes the frequencies and the values so far, and returns the indices around which to look further.
Selector = Callable[[Array, Array], Array]


def refine(
    function: Callable[[Array], Array], omega: Array, values: Array, select: Selector, *, rounds: int, parts: int = 2
) -> tuple[Array, Array]:
    """Add values of a function to those at the ascending frequencies `omega`, and return both.

    Each round cuts the intervals on both sides of the selected frequencies into so many `parts`.
    """
    for _ in range(rounds):
        chosen = select(omega, values)
        neighbours = np.append(chosen - 1, chosen + 1).clip(0, len(omega) - 1)
        new = np.setdiff1d(np.geomspace(np.tile(omega[chosen], 2), omega[neighbours], parts + 1), omega)
        if not len(new):
            break
        omega, first = np.unique(np.append(omega, new), return_index=True)
        values = np.append(values, function(new))[first]
    return omega, values


def maximize(
    function: Callable[[Array], Array], omega: Array, values: Array, *, peaks: int, rounds: int, parts: int = 2
) -> tuple[float, float]:
    """Return the largest value and its frequency, after refining around so many of the highest `peaks`."""

    def select(_: Array, found: Array) -> Array:
        return highest_peaks(found, peaks)

    omega, values = refine(function, omega, values, select, rounds=rounds, parts=parts)
    best = np.argmax(values)
    return float(values[best]), float(omega[best])


def highest_peaks(values: Array, count: int | None = None) -> Array:
    """Return the indices of the highest local maxima, which may lie at either end."""
    padded = np.pad(np.nan_to_num(values), 1)
    values = padded[1:-1]
    is_local_maximum = (values > padded[:-2]) & (values >= padded[2:])
    is_peak = is_local_maximum & (values > _MIN_PEAK_FRACTION * padded.max())
    return np.flatnonzero(is_peak)[np.argsort(-values[is_peak], kind='stable')[:count]]


def steep_dips(values: Array) -> Array:
    """Return the indices of the local minima whose bottom is not sampled yet. A relative error peaks there."""
    sides = np.array([values[:-2], values[2:]])
    inner = values[1:-1]
    is_local_minimum = inner < sides.min(axis=0)
    is_steep = _MIN_DIP_RATIO * inner < sides.max(axis=0)
    return 1 + np.flatnonzero(is_local_minimum & is_steep)
