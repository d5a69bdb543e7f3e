"""The width |Re λ| of a resonance, measured in the gaps between samples.

A resonance of the width w, at the distance d from the nearest sample, is √(1 + d²/w²) times as tall as that sample
shows. Since d is at most half a gap, a *visible* resonance, with w ≥ gap/4, is at most 2.24 times as tall.

A narrower one is widened for as long as the samples allow. With its term T, the term T_w at the width w, and the
weighted misfit E of the model, widening raises the cost by

    Δ(w) = min over α of ‖E + T − α T_w‖² − ‖E‖².

The largest w whose Δ is within the local noise is the upper end of a likelihood ratio confidence interval; see Bates
and Watts, "Nonlinear Regression Analysis and Its Applications" (1988), chapter 6.

A narrow resonance is right for a lightly damped mode, and wrong where poles crowd around a step or an outlier. So it is
put to a test in a window of samples, which are fitted by

    Σ cⱼ/(s − λⱼ) + a quadratic,

with the model's poles λⱼ there. Its rivals lack the pole on trial. Instead, they have a step and a kink in a gap
nearby, or leave out the two nearest samples. The pole's *advantage* is the least misfit of a rival over its own. A
clear one *confirms* the resonance. Any other has to be visible, and must not tower over the samples beside it.
The twin modes of a symmetric structure can stand in for each other. If they pass together, they may share the larger
of their widths, but still must not tower, since poles around an outlier can pass together too.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymor_spa.data_driven.pole_residue import ROUNDING, Modes
from pymor_spa.linalg.basics import TINY, Array, gains
from pymor_spa.models.samples import Response

#: The least width of a resonance, in gaps between samples. A narrower one could hide there and fit the noise.
VISIBLE = 0.25
#: The least width of a resonance that the samples insist on.
SHARP = 1e-5
#: Widths within this factor of each other count as equal, since a pole's gap changes as it moves.
SAME_WIDTH = 1.01
#: A pole this factor beyond the band acts like one at 0 or infinity, to as many digits as rounding then leaves.
_REACH = 1e7
#: The samples around a resonance that decide its width.
WINDOW = 16
#: Δ may be this many times the mean squared misfit of these samples. Noise alone practically never gains as much.
_ALLOWANCE = 10
#: The ratio of successive trial widths.
_WIDENING = 1.3
#: A visible resonance in the middle of a gap is this many times as tall as the samples beside it.
TALLEST = float(np.hypot(1, 0.5 / VISIBLE))
#: The advantage that confirms a resonance. A true one has about its signal-to-noise ratio over 5, and others about 1.
_CONFIRMING = 3


def sample_gaps(omega: Array, poles: Array) -> Array:
    """Return the width of the unsampled interval at each pole's frequency; beyond the band, the distance to it.

    It is at most that frequency, so a well damped pole is visible anywhere.
    """
    at = abs(poles.imag)
    spacing = np.interp(at, (omega[1:] + omega[:-1]) / 2, np.diff(omega))
    return np.minimum(spacing + np.maximum(omega[0] - at, at - omega[-1]).clip(0), at)


def is_narrow(omega: Array, modes: Modes, width: float | Array = VISIBLE / SAME_WIDTH) -> Array:
    return abs(modes.poles.real) < width * sample_gaps(omega, modes.poles)


def is_in_band(omega: Array, modes: Modes) -> Array:
    return (omega[0] <= modes.poles.imag) & (modes.poles.imag <= omega[-1])


def widened(omega: Array, modes: Modes, least_width: float | Array) -> Modes:
    """Keep each pole at least `least_width` sample gaps from the axis, on its side, and within reach of the band."""
    poles = modes.poles / np.maximum(1, abs(modes.poles) / (_REACH * omega[-1]))
    widths = np.maximum(abs(poles.real), least_width * sample_gaps(omega, poles))
    # Poles at 0 go to different places, since equal ones could not stand for a multiple pole.
    at_zero = abs(poles) < omega[0] / _REACH
    widths[at_zero] = omega[0] / _REACH * np.arange(1, at_zero.sum() + 1)
    return replace(modes, poles=np.where(poles.real > 0, widths, -widths) + 1j * poles.imag)


def widest_allowed(response: Response, modes: Modes) -> Modes:
    """Widen each narrow resonance within the band until it is visible, or until the samples object."""
    omega, poles, outputs = response.omega, modes.poles.copy(), modes.outputs.astype(complex)
    visible, misfit = VISIBLE * sample_gaps(omega, poles), modes.misfit(response)
    for k in np.flatnonzero(is_narrow(omega, modes) & is_in_band(omega, modes)):
        near = np.argsort(abs(omega - poles[k].imag))[:WINDOW]
        count = 1 + int(np.ceil(np.log(visible[k] / abs(poles[k].real)) / np.log(_WIDENING)))
        trials = np.sign(poles[k].real) * np.geomspace(abs(poles[k].real), visible[k], count) + 1j * poles[k].imag
        residue = response.entry_weights[near] * np.outer(outputs[k], modes.inputs[k])
        terms = (residue / (1j * omega[near] - trials[:, None])[:, :, None, None]).reshape(count, -1)
        target = misfit[near].ravel() + terms[0]
        factors = terms.conj() @ target / np.sum(abs(terms) ** 2, axis=1).clip(TINY)
        costs = np.sum(abs(target - factors[:, None] * terms) ** 2, axis=1)
        best = np.flatnonzero(costs <= costs[0] * (1 + _ALLOWANCE / len(near)))[-1]
        poles[k], outputs[k] = trials[best], outputs[k] * factors[best]
    return replace(modes, poles=poles, outputs=outputs)


def widths_without_spikes(response: Response, modes: Modes) -> Array:
    """Return the width that each pole needs. It is the pole's own unless that makes a spike."""
    omega, widths = response.omega, abs(modes.poles.real)
    if is_exact(response, modes):
        return widths
    misfit, visible = modes.remainder(response).values, VISIBLE * sample_gaps(omega, modes.poles)
    # Just beyond the band, a resonance may follow a bad first or last sample.
    low, high = 2 * omega[[0, -1]] - omega[[min(WINDOW, len(omega)) - 1, -min(WINDOW, len(omega))]]
    narrow = np.flatnonzero(is_narrow(omega, modes) & (low < modes.poles.imag) & (modes.poles.imag < high))
    needed, is_confirmed = widths.copy(), np.zeros(len(widths), bool)
    for k in narrow:
        is_confirmed[k] = _advantage(response, modes, misfit, int(k), k) >= _CONFIRMING
        if not is_confirmed[k]:
            twins = np.flatnonzero(abs(modes.poles.imag - modes.poles[k].imag) <= visible[k])
            are_needed = len(twins) > 1 and _advantage(response, modes, misfit, int(k), twins) >= _CONFIRMING
            needed[k] = min(widths[twins].max(), visible[k]) if are_needed else visible[k]
    tall = towering(response, modes)
    tall = tall[~is_confirmed[tall]]
    needed[tall] = np.maximum(needed[tall], 2 * widths[tall])
    return needed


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


def _advantage(response: Response, modes: Modes, misfit: Array, k: int, on_trial: Any) -> float:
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
    own, others = (
        np.hstack([1 / (s - modes.poles[each]), x ** np.arange(3)]) for each in (near, np.setdiff1d(near, on_trial))
    )
    steps = [np.hstack([others, (x >= step) * x ** np.arange(2)]) for step in x[: WINDOW // 2, 0]]
    outliers = np.hstack([others, np.eye(len(x), 2)])

    def least_misfit(bases: list[Array]) -> float:
        Q = np.linalg.qr(weights[:, None] * np.array(bases))[0]
        return float(np.linalg.norm(target[:, None] - Q @ (Q.conj().swapaxes(1, 2) @ target[:, None]), axis=1).min())

    return least_misfit([*steps, outliers]) / (least_misfit([own]) + TINY)
