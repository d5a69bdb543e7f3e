"""Resonances between the samples that the samples do not bear out.

A narrow resonance is right for a lightly damped mode, and wrong where poles crowd around a step or an outlier. So it is
put to a test in a window of samples. The rival explanation is linear:

    Σ cⱼ/(s − λⱼ) + a quadratic + a step with a kink in any one gap,

with the model's poles λⱼ in the window, of which the one on trial is widened. Its *advantage* is the rival's misfit
over the model's. A resonance stays narrow only with an advantage, and towers over the samples only with a large one.
Otherwise it is a *spike*.
"""

import numpy as np

from pymor_spa.fitting.modes import Modes
from pymor_spa.fitting.widths import VISIBLE, WINDOW, is_in_band, is_narrow, sample_gaps
from pymor_spa.frequency.samples import Response
from pymor_spa.linalg.basics import TINY, Array, gains

#: A visible resonance in the middle of a gap is this many times as tall as the samples beside it.
TALLEST = float(np.hypot(1, 0.5 / VISIBLE))
#: The advantage that confirms a taller one. Poles that merely follow noise or drift have less.
_CONFIRMING = 3


def widths_without_spikes(response: Response, modes: Modes) -> Array:
    """Return the width that each pole needs. It is the pole's own unless that makes a spike."""
    omega, widths = response.omega, abs(modes.poles.real)
    misfit, visible = response.values - modes(omega), VISIBLE * sample_gaps(omega, modes.poles)
    narrow = np.flatnonzero(is_narrow(omega, modes) & is_in_band(omega, modes))
    for k in np.union1d(narrow, towering(response, modes)):
        if _advantage(response, modes, misfit, k) < _CONFIRMING:
            widths[k] = max(visible[k], 2 * widths[k] * (k not in narrow))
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


def _advantage(response: Response, modes: Modes, misfit: Array, k: int) -> float:
    """Judge by the entry in which the mode is largest. A model with no samples to spare has no advantage."""
    omega, pole = response.omega, modes.poles[k]
    if (modes.order + 1) * sum(response.shape) >= 2 * response.values.size:
        return 0.0
    count, by_distance = WINDOW, np.argsort(abs(omega - pole.imag))
    while True:  # each pole can follow samples of its own, so the window grows with their number
        window = by_distance[:count]
        reach = abs(omega[window[-1]] - pole.imag)
        near = np.flatnonzero(modes.paired & (abs(modes.poles - 1j * pole.imag) <= reach))
        if count >= min(WINDOW + len(near) - 1, len(omega)):
            break
        count = WINDOW + 2 * len(near)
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
