"""Bode plots: the gain in decibels above the phase in degrees, for one channel or a grid of them."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from pymor_spa.analysis.plots.curves import FrequencyCurves
from pymor_spa.analysis.plots.drawing import LITERAL_TEXT, ORIGINAL_STYLE, channel_title, finish_axes, reduced_style
from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array
from pymor_spa.models.samples import nearest_frequencies

#: With more rows or columns of channels, no curve can be made out.
_MAX_PORTS = 8
#: One channel in a grid has this width and height, in inches.
_CELL_SIZE = (3.6, 3.6)
#: A figure has at least this width and height, which are those for a channel on its own.
_MIN_FIGURE_SIZE = (6.4, 5.2)
#: A phase axis has at most so many steps. Where it is long enough, they are 45°, 90°, 180° and so on.
_MAX_PHASE_STEPS = 5


def plot_bode(
    original: Any,
    roms: Any = None,
    *,
    input: int | Sequence[int] | None = None,
    output: int | Sequence[int] | None = None,
    unit: str | None = None,
    band: Any = None,
    mu: Any = None,
    ax: Any = None,
) -> Any:
    """Plot the gain in dB and the phase in degrees of an original and of reduced models.

    Returns the two axes of a single channel. For a grid it returns an array of axes with a column for each input, and
    a row of gains and a row of phases for each output.

    Parameters
    ----------
    original
        As for `compare`: a model, a function or samples.
    roms
        A reduced model, a list of them, or a dictionary from labels to them. By default there is none.
    input, output
        The number of the one to show, counted from 0, or a list of numbers. By default all, which may be eight at most.
    unit
        Of the frequency axis: `'rad/s'`, `'Hz'`, `'kHz'`, `'MHz'` or `'GHz'`. By default it is that of the file for
        samples from `load_samples`, and else rad/s.
    band
        The lowest and the highest frequency, in rad/s whatever the `unit`. By default it follows the samples, or the
        poles and the worst error.
    mu
        Parameter values, if the original or a reduced model is parametric.
    ax
        Matplotlib axes to draw on, arranged like those that are returned. By default those of a new figure.

    Examples
    --------
    >>> from pymor_spa import LRSPAReductor, plot_bode
    >>> from pymor_spa.examples import heat_model
    >>> model = heat_model(10)
    >>> gain, phase = plot_bode(model, LRSPAReductor(model).reduce(3), input=0, output=1, unit='Hz')
    >>> gain.get_ylabel(), phase.get_xlabel()
    ('Gain (dB)', 'Frequency (Hz)')
    """
    curves = FrequencyCurves(original, roms, band, mu, unit=unit)
    p, m = curves.original.shape[1:]
    outputs = _chosen_ports('output', output, p)
    inputs = _chosen_ports('input', input, m)
    shape = (2 * len(outputs), len(inputs))
    if ax is None:
        import matplotlib.pyplot as plt  # picks a backend, which must not happen on import

        size = np.maximum(_MIN_FIGURE_SIZE, np.multiply(_CELL_SIZE, (len(inputs), len(outputs))))
        ax = plt.subplots(*shape, sharex=True, figsize=size, layout='constrained')[1]
    if np.size(ax) != np.prod(shape):
        raise InputError(f'ax must hold {shape[0]} by {shape[1]} axes: one for each gain, and one below for its phase.')
    axes = np.reshape(ax, shape)
    draw_bode(curves, axes, outputs, inputs)
    for (row, column), gain_ax in np.ndenumerate(axes[::2]):
        title = channel_title(original, roms, inputs[column], outputs[row], p * m)
        gain_ax.set_title(title, fontsize='medium', **LITERAL_TEXT)
    return axes.ravel() if shape == (2, 1) else axes


def draw_bode(curves: FrequencyCurves, axes: Any, outputs: Sequence[int], inputs: Sequence[int]) -> None:
    """Draw on a grid of axes with a column for each input, and two rows for each output."""
    for row, column in np.ndindex(len(outputs), len(inputs)):
        gain_ax, phase_ax = axes[2 * row : 2 * row + 2, column]
        entries = _draw_channel(curves, gain_ax, phase_ax, outputs[row], inputs[column])
        # Only the outer axes are labelled, and only the first has a legend.
        is_left = column == 0
        is_bottom = row == len(outputs) - 1
        has_legend = is_left and row == 0
        finish_axes(gain_ax, entries if has_legend else [], '', 'Gain (dB)' if is_left else '')
        finish_axes(phase_ax, [], curves.axis_label if is_bottom else '', 'Phase (degrees)' if is_left else '')
        _set_phase_ticks(phase_ax)
        gain_ax.set_xscale(curves.scale)
        phase_ax.set_xscale(curves.scale)


def _draw_channel(
    curves: FrequencyCurves, gain_ax: Any, phase_ax: Any, output: int, input: int
) -> list[tuple[Any, str]]:
    """Draw one channel of all models, and return the lines of the gains with their labels."""
    models = [(curves.label, curves.axis, curves.original, ORIGINAL_STYLE)]
    for k, (label, values) in enumerate(curves.reduced.items()):
        models.append((label, curves.fine_axis, values, reduced_style(k)))
    original = curves.original[:, output, input]
    entries = []
    for label, axis, values, style in models:
        channel = values[:, output, input]
        channel = np.where(channel != 0, channel, np.nan)  # a zero has no level and no phase
        line = gain_ax.plot(axis, 20 * np.log10(abs(channel)), **style)[0]
        entries.append((line, label))
        is_between_samples = len(channel) > len(original)
        if is_between_samples:
            phase = _phase_along_samples(curves, channel, original)
        else:
            phase = _phase_aligned_at_peak(channel, original)
        phase_ax.plot(axis, phase, **style)
    return entries


def _set_phase_ticks(phase_ax: Any) -> None:
    """Put the ticks at multiples of 45°, 90°, 180° and so on, unless the axis is too short for that."""
    from matplotlib.ticker import MultipleLocator

    doublings = np.ceil(np.log2(np.ptp(phase_ax.get_ylim()) / (45 * _MAX_PHASE_STEPS)))
    if doublings >= 0:
        phase_ax.yaxis.set_major_locator(MultipleLocator(45 * 2**doublings))


def _phase_along_samples(curves: FrequencyCurves, values: Array, samples: Array) -> Array:
    """Return a model's phase in degrees, on the branch of the samples, which may miss a turn between two of them."""
    phase = _unwrapped_phase(values)
    target = _unwrapped_phase(samples)
    turns = np.round((target - phase[np.searchsorted(curves.fine_omega, curves.omega)]) / (2 * np.pi))
    known = np.isfinite(turns)
    if not known.any():
        return np.degrees(phase)
    nearest_sample, _ = nearest_frequencies(curves.omega[known], curves.fine_omega)
    return np.degrees(phase + 2 * np.pi * turns[known][nearest_sample])


def _phase_aligned_at_peak(values: Array, reference: Array) -> Array:
    """Return the phase in degrees, without jumps, and on the reference's turn where that has its largest gain."""
    phase = _unwrapped_phase(values)
    target = _unwrapped_phase(reference)
    peak = np.argmax(np.where(np.isfinite(phase + target), abs(reference), -1))
    turns = np.nan_to_num(np.round((target[peak] - phase[peak]) / (2 * np.pi)))
    return np.degrees(phase + 2 * np.pi * turns)


def _unwrapped_phase(values: Array) -> Array:
    """Return the phase in radians without jumps, and NaN where a value has none."""
    phase = np.full(len(values), np.nan)
    known = np.isfinite(values) & (values != 0)
    phase[known] = np.unwrap(np.angle(values[known]))
    return phase


def _chosen_ports(name: str, choice: Any, count: int) -> list[int]:
    """Return the numbers of the inputs or outputs that the user's argument `name` chooses, out of `count`."""
    ports = list(range(count)) if choice is None else np.ravel(choice).tolist()
    if not ports or not all(isinstance(port, Integral) and 0 <= int(port) < count for port in ports):
        raise InputError(f'{name} must be a number from 0 to {count - 1}, or a list of them, not {choice!r}.')
    if len(ports) > _MAX_PORTS:
        raise InputError(
            f'{len(ports)} {name}s are too many for one figure. Choose up to {_MAX_PORTS}, as in {name}=[0, 1], '
            'or use plot_response, which shows all in one curve.'
        )
    return ports
