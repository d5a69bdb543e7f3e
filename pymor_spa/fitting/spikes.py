"""Resonances between the samples that the samples do not bear out.

A narrow resonance is right for a lightly damped mode, and wrong where poles crowd around a step or an outlier. So it is
put to a test in a window of samples, which are fitted by

    Σ cⱼ/(s − λⱼ) + a quadratic,

with the model's poles λⱼ there. Its rivals lack the pole on trial. Instead, they have a step and a kink in a gap
nearby, or leave out the two nearest samples. The pole's *advantage* is the least misfit of a rival over its own. A
clear one *confirms* the resonance. Any other has to be visible, and must not tower over the samples beside it.
"""

import numpy as np

from pymor_spa.fitting.modes import ROUNDING, Modes
from pymor_spa.fitting.widths import VISIBLE, WINDOW, is_narrow, sample_gaps
from pymor_spa.frequency.samples import Response
from pymor_spa.linalg.basics import TINY, Array, gains

#: A visible resonance in the middle of a gap is this many times as tall as the samples beside it.
TALLEST = float(np.hypot(1, 0.5 / VISIBLE))
#: The advantage that confirms a resonance. A true one has about its signal-to-noise ratio over 5, and others about 1.
_CONFIRMING = 3


def widths_without_spikes(response: Response, modes: Modes) -> Array:
    """Return the width that each pole needs. It is the pole's own unless that makes a spike."""
    omega, widths = response.omega, abs(modes.poles.real)
    if is_exact(response, modes):
        return widths
    misfit, visible = response.values - modes(omega), VISIBLE * sample_gaps(omega, modes.poles)
    # Just beyond the band, a resonance may follow a bad first or last sample.
    low, high = 2 * omega[[0, -1]] - omega[[min(WINDOW, len(omega)) - 1, -min(WINDOW, len(omega))]]
    narrow = np.flatnonzero(is_narrow(omega, modes) & (low < modes.poles.imag) & (modes.poles.imag < high))
    confirmed = [k for k in narrow if _advantage(response, modes, misfit, int(k)) >= _CONFIRMING]
    widths[np.setdiff1d(towering(response, modes), confirmed).astype(int)] *= 2
    doubtful = np.setdiff1d(narrow, confirmed).astype(int)
    widths[doubtful] = visible[doubtful]
    return widths


def towering(response: Response, modes: Modes) -> Array:
    """Return the poles that make the model more than `TALLEST` times as tall between two samples as at them.

    Where the model misses weak samples, it is too tall at the samples as well. That is its error, and no peak.
    """
    omega = response.omega
    flanks = (modes.poles.imag + np.outer([-1, -0.5, 0, 0.5, 1], modes.poles.real)).ravel()
    points = np.append(flanks[(omega[0] < flanks) & (flanks < omega[-1])], (omega[1:] + omega[:-1]) / 2)
    sides = np.searchsorted(omega, points) - np.arange(2)[:, None]
    values, between = np.array([response.values, modes(omega)]), modes(points)
    # Bounds on the gains spare most singular value decompositions.
    support = np.linalg.norm(values, axis=2).max(axis=(0, 2))[sides].max(axis=0)
    tall = np.flatnonzero(np.linalg.norm(between, axis=(1, 2)) > TALLEST * support)
    support = np.max([gains(each[side]) for each in values for side in sides[:, tall]], axis=0)
    points = points[tall[gains(between[tall]) > TALLEST * support]]
    curvatures = modes.peaks * abs(modes.poles.real) / abs(1j * points[:, None] - modes.poles) ** 3
    return np.unique(np.argmax(curvatures, axis=1))


def is_exact(response: Response, modes: Modes) -> bool:
    """Tell whether a model reproduces more samples than it has unknowns, which confirms all of it."""
    return modes.error(response) < ROUNDING and _has_spare_samples(response, modes)


def _has_spare_samples(response: Response, modes: Modes) -> bool:
    return (modes.order + 1) * sum(response.shape) < 2 * response.values.size


def _advantage(response: Response, modes: Modes, misfit: Array, k: int) -> float:
    """Judge by the entry in which the mode is largest. A model with no samples to spare has no advantage."""
    omega, pole = response.omega, modes.poles[k]
    if not _has_spare_samples(response, modes):
        return 0.0
    count, by_distance = WINDOW, np.argsort(abs(omega - pole.imag))
    while True:  # each pole can follow samples of its own, so the window grows with their number
        window = by_distance[:count]
        reach = abs(omega[window[-1]] - pole.imag)
        near = np.flatnonzero(abs(modes.poles - 1j * pole.imag) <= reach)
        if count >= min(WINDOW + 2 * len(near) - 2, len(omega)):
            break
        count = WINDOW + 3 * len(near)
    i, j = np.argmax(abs(modes.outputs[k])), np.argmax(abs(modes.inputs[k]))
    weights = np.broadcast_to(response.entry_weights, misfit.shape)[window, i, j]
    s, x = 1j * omega[window, None], (omega[window, None] - pole.imag) / reach
    target = weights * (
        misfit[window, i, j] + 1 / (s - modes.poles[near]) @ (modes.outputs[near, i] * modes.inputs[near, j])
    )
    own, others = (np.hstack([1 / (s - modes.poles[each]), x ** np.arange(3)]) for each in (near, near[near != k]))
    steps = [np.hstack([others, (x >= step) * x ** np.arange(2)]) for step in x[: WINDOW // 2, 0]]
    outliers = np.hstack([others, np.eye(len(x), 2)])

    def least_misfit(bases: list[Array]) -> float:
        Q = np.linalg.qr(weights[:, None] * np.array(bases))[0]
        return float(np.linalg.norm(target[:, None] - Q @ (Q.conj().swapaxes(1, 2) @ target[:, None]), axis=1).min())

    return least_misfit([*steps, outliers]) / (least_misfit([own]) + TINY)
