"""What the phase of the samples says: the delay, and the order that following it takes.

A stable pole and its mirrored zero turn the phase clockwise by π over all frequencies, so a delay τ takes ωτ/π states
up to the frequency ω. Entries in different rows and columns need states of their own.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import linear_sum_assignment

from pymor_spa.data_driven.fit.widths import WINDOW_SAMPLES
from pymor_spa.linalg.basics import Array
from pymor_spa.models.samples import Response

#: The phase steps between samples are no noise if their mean direction has this length. For noise it is about 1/4.
_MIN_COHERENCE = 0.7


def implied_order(response: Response, error: float) -> int:
    """Return the states that the phase calls for, apart from the weakest samples, whose relative size is `error`."""
    energy = abs(response.values[1:]) ** 2
    ascending = np.sort(energy, axis=None)
    negligible = np.searchsorted(np.cumsum(ascending), error**2 * energy.sum())
    min_energy = ascending[min(negligible, energy.size - 1)]
    states = np.sum(_phase_steps(response), axis=0, where=energy >= min_energy).clip(0) / np.pi
    rows, columns = linear_sum_assignment(states, maximize=True)
    return int(states[rows, columns].sum())


def delay(response: Response) -> float:
    """Return the delay of the largest entry, or 0 unless it accounts for most of the turning of its phase."""
    largest_entry = np.linalg.norm(response.values, axis=0).argmax()
    steps = _phase_steps(response).reshape(len(response.omega) - 1, -1)[:, largest_entry]
    gaps = np.diff(response.omega)
    group_delay = float(np.median(steps / gaps))
    unexplained = abs(steps - group_delay * gaps).sum()
    return group_delay if unexplained < steps.sum() / 2 else 0.0


def _phase_steps(response: Response) -> Array:
    """Return the clockwise angle from each sample to the next, or 0 where that is noise."""
    steps = np.angle(response.values[:-1] * response.values[1:].conj())
    coherence = abs(uniform_filter1d(np.exp(1j * steps), WINDOW_SAMPLES, axis=0))
    return np.where(coherence > _MIN_COHERENCE, steps, 0)
