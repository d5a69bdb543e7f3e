"""What the phase of the samples says: the delay, and the order that following it takes.

A stable pole and its mirrored zero turn the phase clockwise by π over all frequencies, so a delay τ takes ωτ/π states
up to the frequency ω. Entries in different rows and columns need states of their own.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import linear_sum_assignment

from pymor_spa.data_driven.fit.widths import WINDOW
from pymor_spa.linalg.basics import Array
from pymor_spa.models.samples import Response

#: The turns between samples are no noise if their mean direction has this length. For noise it is about 1/4.
_COHERENT = 0.7


def implied_order(response: Response, error: float) -> int:
    """Return the states that the phase calls for, apart from the weakest samples, whose relative size is `error`."""
    turns, energy = _turns(response), abs(response.values[1:]) ** 2
    ascending = np.sort(energy, axis=None)
    weakest = ascending[min(np.searchsorted(np.cumsum(ascending), error**2 * energy.sum()), energy.size - 1)]
    states = np.sum(turns, axis=0, where=energy >= weakest).clip(0) / np.pi
    return int(states[linear_sum_assignment(states, maximize=True)].sum())


def delay(response: Response) -> float:
    """Return the delay of the largest entry, or 0 unless it accounts for most of the turning of its phase."""
    turns = _turns(response).reshape(len(response.omega) - 1, -1)[:, np.linalg.norm(response.values, axis=0).argmax()]
    gaps = np.diff(response.omega)
    typical = float(np.median(turns / gaps))
    return typical if abs(turns - typical * gaps).sum() < turns.sum() / 2 else 0.0


def _turns(response: Response) -> Array:
    """Return the clockwise angle from each sample to the next, or 0 where that is noise."""
    turns = np.angle(response.values[:-1] * response.values[1:].conj())
    return np.where(abs(uniform_filter1d(np.exp(1j * turns), WINDOW, axis=0)) > _COHERENT, turns, 0)
