"""The width |Re λ| of a resonance, measured in the gaps between samples.

A resonance of the width w, at the distance d from the nearest sample, is √(1 + d²/w²) times as tall as that sample
shows. Since d is at most half a gap, a *visible* resonance, with w ≥ gap/4, is at most 2.24 times as tall.

A narrower one is widened for as long as the samples allow. With its term T, the term T_w at the width w, and the
weighted misfit E of the model, widening raises the cost by

    Δ(w) = min over α of ‖E + T − α T_w‖² − ‖E‖².

The largest w whose Δ is within the local noise is the upper end of a likelihood ratio confidence interval; see Bates
and Watts, "Nonlinear Regression Analysis and Its Applications" (1988), chapter 6.

A narrow resonance is right for a lightly damped mode, and wrong where poles cluster around a step or an outlier. So it
is put to a test in a window of samples, which are fitted by

    Σ cⱼ/(s − λⱼ) + a quadratic,

with the model's poles λⱼ there. The alternative fits lack the pole under test. Instead, they have a step and a kink in
a gap nearby, or leave out the two nearest samples. If even the best of them has a clearly larger misfit, the samples
*confirm* the resonance. Any other has to be visible, and is *spurious* if it is far taller than the samples beside it.
The twin modes of a symmetric structure can stand in for each other. If they pass together, they may share the larger
of their widths, but still must not be that tall, since poles around an outlier can pass together too.
"""

from dataclasses import replace

import numpy as np

from pymor_spa.data_driven.pole_residue import ROUNDING_ERROR, Modes
from pymor_spa.linalg.basics import TINY, Array, gains
from pymor_spa.models.samples import Response

#: A resonance is at least this many gaps between samples wide. A narrower one could hide there and fit the noise.
VISIBLE_WIDTH = 0.25
#: Even a resonance that the samples confirm is at least this many gaps wide.
MIN_WIDTH = 1e-5
#: Widths within this factor of each other count as equal, since a pole's gap changes as it moves.
WIDTH_SLACK = 1.01
#: A pole this factor beyond the band acts like one at 0 or infinity, to as many digits as rounding then leaves.
_MAX_BAND_DISTANCE = 1e7
#: This many samples around a resonance decide its width.
WINDOW_SAMPLES = 16
#: Δ may be this many times the mean squared misfit in the window. Noise alone practically never gains as much.
_MAX_COST_INCREASE = 10
#: Successive trial widths differ by this ratio.
_WIDTH_GROWTH = 1.3
#: A visible resonance in the middle of a gap is this many times as tall as the samples beside it.
_MAX_PEAK_RATIO = float(np.hypot(1, 0.5 / VISIBLE_WIDTH))
#: This `_misfit_ratio` confirms a resonance. A true one has about its signal-to-noise ratio over 5, and others about 1.
_MIN_CONFIRMING_RATIO = 3


def sample_gaps(omega: Array, poles: Array) -> Array:
    """Return the width of the unsampled interval at each pole's frequency; beyond the band, the distance to it.

    It is at most that frequency, so a well damped pole is visible anywhere.
    """
    frequencies = abs(poles.imag)
    spacing = np.interp(frequencies, (omega[1:] + omega[:-1]) / 2, np.diff(omega))
    beyond_band = np.maximum(omega[0] - frequencies, frequencies - omega[-1]).clip(0)
    return np.minimum(spacing + beyond_band, frequencies)


def is_narrow(omega: Array, modes: Modes, width: float | Array = VISIBLE_WIDTH / WIDTH_SLACK) -> Array:
    """Return a mask of the resonances that are narrower than `width` gaps. By default, those that are not visible."""
    return abs(modes.poles.real) < width * sample_gaps(omega, modes.poles)


def is_in_band(omega: Array, modes: Modes) -> Array:
    return (omega[0] <= modes.poles.imag) & (modes.poles.imag <= omega[-1])


def widened(omega: Array, modes: Modes, min_width: float | Array) -> Modes:
    """Keep each pole at least `min_width` sample gaps from the axis, on its side, and not too far from the band."""
    min_magnitude = omega[0] / _MAX_BAND_DISTANCE
    max_magnitude = _MAX_BAND_DISTANCE * omega[-1]
    poles = modes.poles / np.maximum(1, abs(modes.poles) / max_magnitude)
    widths = np.maximum(abs(poles.real), min_width * sample_gaps(omega, poles))
    # Poles at 0 go to different places, since equal ones could not stand for a multiple pole.
    at_zero = abs(poles) < min_magnitude
    widths[at_zero] = min_magnitude * np.arange(1, at_zero.sum() + 1)
    return replace(modes, poles=np.where(poles.real > 0, widths, -widths) + 1j * poles.imag)


def widest_allowed(response: Response, modes: Modes) -> Modes:
    """Widen each narrow resonance within the band until it is visible, or until Δ exceeds the local noise."""
    omega = response.omega
    poles = modes.poles.copy()
    outputs = modes.outputs.astype(complex)
    visible_widths = VISIBLE_WIDTH * sample_gaps(omega, poles)
    misfit = modes.misfit(response)
    for k in np.flatnonzero(is_narrow(omega, modes) & is_in_band(omega, modes)):
        window = np.argsort(abs(omega - poles[k].imag))[:WINDOW_SAMPLES]
        width = abs(poles[k].real)
        count = 1 + int(np.ceil(np.log(visible_widths[k] / width) / np.log(_WIDTH_GROWTH)))
        trials = np.sign(poles[k].real) * np.geomspace(width, visible_widths[k], count) + 1j * poles[k].imag

        # The rows of `terms` are the T_w, of which the first is T. The factors are the best α.
        residue = response.entry_weights[window] * np.outer(outputs[k], modes.inputs[k])
        terms = (residue / (1j * omega[window] - trials[:, None])[:, :, None, None]).reshape(count, -1)
        target = misfit[window].ravel() + terms[0]
        factors = terms.conj() @ target / np.sum(abs(terms) ** 2, axis=1).clip(TINY)
        costs = np.sum(abs(target - factors[:, None] * terms) ** 2, axis=1)

        widest = np.flatnonzero(costs <= costs[0] * (1 + _MAX_COST_INCREASE / len(window)))[-1]
        poles[k] = trials[widest]
        outputs[k] = outputs[k] * factors[widest]
    return replace(modes, poles=poles, outputs=outputs)


def required_widths(response: Response, modes: Modes) -> Array:
    """Return the width that each pole needs. It is its own, unless the samples do not confirm so narrow a resonance."""
    widths = abs(modes.poles.real)
    if is_exact(response, modes):
        return widths
    misfit = modes.remainder(response).values
    visible_widths = VISIBLE_WIDTH * sample_gaps(response.omega, modes.poles)

    required = widths.copy()
    is_confirmed = np.zeros(len(widths), bool)
    for k in _narrow_near_band(response.omega, modes).tolist():
        is_confirmed[k] = _misfit_ratio(response, modes, misfit, k, tested=k) >= _MIN_CONFIRMING_RATIO
        if is_confirmed[k]:
            continue
        twins = np.flatnonzero(abs(modes.poles.imag - modes.poles[k].imag) <= visible_widths[k])
        if len(twins) > 1 and _misfit_ratio(response, modes, misfit, k, tested=twins) >= _MIN_CONFIRMING_RATIO:
            required[k] = min(widths[twins].max(), visible_widths[k])
        else:
            required[k] = visible_widths[k]

    spurious = spurious_resonances(response, modes)
    spurious = spurious[~is_confirmed[spurious]]
    required[spurious] = np.maximum(required[spurious], 2 * widths[spurious])
    return required


def _narrow_near_band(omega: Array, modes: Modes) -> Array:
    """Return the indices of the narrow resonances within the band, or less than a window beyond it.

    Just beyond the band, a resonance may follow a bad first or last sample.
    """
    count = min(WINDOW_SAMPLES, len(omega))
    low = 2 * omega[0] - omega[count - 1]
    high = 2 * omega[-1] - omega[-count]
    return np.flatnonzero(is_narrow(omega, modes) & (low < modes.poles.imag) & (modes.poles.imag < high))


def spurious_resonances(response: Response, modes: Modes) -> Array:
    """Return the indices of the poles that make the model far taller between two samples than at them.

    They are spurious unless the samples confirm them, which is not tested here. Where the model misses weak samples,
    it is too tall at the samples as well. That is its error, and no peak.
    """
    omega = response.omega
    flanks = (modes.poles.imag + np.outer([-1, -0.5, 0, 0.5, 1], modes.poles.real)).ravel()
    midpoints = (omega[1:] + omega[:-1]) / 2
    points = np.append(flanks[(omega[0] < flanks) & (flanks < omega[-1])], midpoints)
    neighbours = np.searchsorted(omega, points) - np.arange(2)[:, None]  # the samples above and below each point
    at_samples = np.array([response.values, modes(omega)])
    at_points = modes(points)

    # Bounds on the gains spare most singular value decompositions.
    lower_bounds = np.linalg.norm(at_samples, axis=2).max(axis=(0, 2))[neighbours].max(axis=0)
    suspects = np.flatnonzero(np.linalg.norm(at_points, axis=(1, 2)) > _MAX_PEAK_RATIO * lower_bounds)
    beside = np.max([gains(values[side]) for values in at_samples for side in neighbours[:, suspects]], axis=0)
    peaks = points[suspects[gains(at_points[suspects]) > _MAX_PEAK_RATIO * beside]]

    # Each peak is put down to the mode that bends the response most there.
    curvatures = modes.peak_gains * abs(modes.poles.real) / abs(1j * peaks[:, None] - modes.poles) ** 3
    return np.unique(np.argmax(curvatures, axis=1))


def is_exact(response: Response, modes: Modes) -> bool:
    """Tell whether a model reproduces more samples than it has unknowns, which confirms all of it."""
    return modes.error(response) < ROUNDING_ERROR and _has_spare_samples(response, modes)


def _has_spare_samples(response: Response, modes: Modes) -> bool:
    return (modes.order + 1) * sum(response.shape) < 2 * response.values.size


def _misfit_ratio(response: Response, modes: Modes, misfit: Array, k: int, tested: int | Array) -> float:
    """Return the least misfit around pole k of the alternatives without the `tested` poles, over that with them.

    Only the entry in which mode k is largest counts. A model with no samples to spare has the ratio 0.
    """
    if not _has_spare_samples(response, modes):
        return 0.0
    omega = response.omega
    frequency = modes.poles[k].imag
    window, radius, near = _test_window(omega, modes.poles, frequency)
    s = 1j * omega[window, None]
    x = (omega[window, None] - frequency) / radius

    # The target is what the poles in the window have to explain.
    i = np.argmax(abs(modes.outputs[k]))
    j = np.argmax(abs(modes.inputs[k]))
    weights = np.broadcast_to(response.entry_weights, misfit.shape)[window, i, j]
    residues = modes.outputs[near, i] * modes.inputs[near, j]
    target = weights * (misfit[window, i, j] + 1 / (s - modes.poles[near]) @ residues)

    quadratic = x ** np.arange(3)
    with_tested = np.hstack([1 / (s - modes.poles[near]), quadratic])
    without_tested = np.hstack([1 / (s - modes.poles[np.setdiff1d(near, tested)]), quadratic])
    with_step = [np.hstack([without_tested, (x >= step) * x ** np.arange(2)]) for step in x[: WINDOW_SAMPLES // 2, 0]]
    with_outliers = np.hstack([without_tested, np.eye(len(x), 2)])

    def least_misfit(bases: list[Array]) -> float:
        Q = np.linalg.qr(weights[:, None] * np.array(bases))[0]
        return float(np.linalg.norm(target[:, None] - Q @ (Q.conj().swapaxes(1, 2) @ target[:, None]), axis=1).min())

    return least_misfit([*with_step, with_outliers]) / (least_misfit([with_tested]) + TINY)


def _test_window(omega: Array, poles: Array, frequency: float) -> tuple[Array, float, Array]:
    """Return the indices of the samples around a frequency, nearest first, their radius, and the poles within it.

    Each pole can follow samples of its own, so the window grows with the number of poles.
    """
    by_distance = np.argsort(abs(omega - frequency))
    count = WINDOW_SAMPLES
    while True:
        window = by_distance[:count]
        radius = abs(omega[window[-1]] - frequency)
        near = np.flatnonzero(abs(poles - 1j * frequency) <= radius)
        if count >= min(WINDOW_SAMPLES + 2 * len(near) - 2, len(omega)):
            return window, radius, near
        count = WINDOW_SAMPLES + 3 * len(near)
