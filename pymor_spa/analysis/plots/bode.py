"""Bode plots: the gain in decibels above the phase in degrees, for one channel or a grid of them."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from pymor_spa.analysis.plots.curves import FrequencyCurves
from pymor_spa.analysis.plots.drawing import LITERAL, ORIGINAL, channel_title, finish, style
from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array
from pymor_spa.models.samples import nearest

#: With more rows or columns of channels, no curve can be made out.
MOST_PORTS = 8
#: In inches: the width and the height of one channel in a grid, and of a channel on its own.
_CELL, _SINGLE = (3.6, 3.6), (6.4, 5.2)
#: A phase axis has at most so many steps. Where it is long enough, they are 45°, 90°, 180° and so on.
_PHASE_TICKS = 5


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
    outputs, inputs = _chosen('output', output, p), _chosen('input', input, m)
    shape = 2 * len(outputs), len(inputs)
    if ax is None:
        import matplotlib.pyplot as plt  # picks a backend, which must not happen on import

        size = np.maximum(_SINGLE, np.multiply(_CELL, (len(inputs), len(outputs))))
        ax = plt.subplots(*shape, sharex=True, figsize=size, layout='constrained')[1]
    if np.size(ax) != np.prod(shape):
        raise InputError(f'ax must hold {shape[0]} by {shape[1]} axes: one for each gain, and one below for its phase.')
    axes = np.reshape(ax, shape)
    draw_bode(curves, axes, outputs, inputs)
    for (row, column), gain in np.ndenumerate(axes[::2]):
        gain.set_title(channel_title(original, roms, inputs[column], outputs[row], p * m), fontsize='medium', **LITERAL)
    return axes.ravel() if shape == (2, 1) else axes


def draw_bode(curves: FrequencyCurves, axes: Any, outputs: Sequence[int], inputs: Sequence[int]) -> None:
    from matplotlib.ticker import MultipleLocator

    models = [(curves.label, curves.axis, curves.original, ORIGINAL)]
    models += [(label, curves.fine_axis, values, style(k)) for k, (label, values) in enumerate(curves.reduced.items())]
    for row, column in np.ndindex(len(outputs), len(inputs)):
        (gain, phase), i, j = axes[2 * row : 2 * row + 2, column], outputs[row], inputs[column]
        entries, reference = [], curves.original[:, i, j]
        for label, axis, values, look in models:
            channel = np.where(values[:, i, j] != 0, values[:, i, j], np.nan)  # a zero has no level and no phase
            entries.append((gain.plot(axis, 20 * np.log10(abs(channel)), **look)[0], label))
            is_fine = len(channel) > len(reference)
            phase.plot(axis, _beside(curves, channel, reference) if is_fine else _degrees(channel, reference), **look)
        is_first, is_last = column == 0, row == len(outputs) - 1
        finish(gain, entries if is_first and row == 0 else [], '', 'Gain (dB)' * is_first)
        finish(phase, [], curves.axis_label * is_last, 'Phase (degrees)' * is_first)
        if (doublings := np.ceil(np.log2(np.ptp(phase.get_ylim()) / (45 * _PHASE_TICKS)))) >= 0:
            phase.yaxis.set_major_locator(MultipleLocator(45 * 2**doublings))
        gain.set_xscale(curves.scale)
        phase.set_xscale(curves.scale)


def _beside(curves: FrequencyCurves, values: Array, samples: Array) -> Array:
    """Return a model's phase on the branch of the samples, which may have missed a turn between two of them."""
    phase, target = _unwrapped(values), _unwrapped(samples)
    turns = np.round((target - phase[np.searchsorted(curves.fine, curves.omega)]) / (2 * np.pi))
    known = np.isfinite(turns)
    if not known.any():
        return np.degrees(phase)
    return np.degrees(phase + 2 * np.pi * turns[known][nearest(curves.omega[known], curves.fine)[0]])


def _degrees(values: Array, reference: Array) -> Array:
    """Return the phase without jumps, on the same turn as the reference's where that has its largest gain."""
    phase, target = _unwrapped(values), _unwrapped(reference)
    peak = np.argmax(np.where(np.isfinite(phase + target), abs(reference), -1))
    return np.degrees(phase + 2 * np.pi * np.nan_to_num(np.round((target[peak] - phase[peak]) / (2 * np.pi))))


def _unwrapped(values: Array) -> Array:
    phase, known = np.full(len(values), np.nan), np.isfinite(values) & (values != 0)
    phase[known] = np.unwrap(np.angle(values[known]))
    return phase


def _chosen(name: str, choice: Any, count: int) -> list[int]:
    ports = list(range(count)) if choice is None else np.ravel(choice).tolist()
    if not ports or not all(isinstance(port, Integral) and 0 <= int(port) < count for port in ports):
        raise InputError(f'{name} must be a number from 0 to {count - 1}, or a list of them, not {choice!r}.')
    if len(ports) > MOST_PORTS:
        raise InputError(
            f'{len(ports)} {name}s are too many for one figure. Choose up to {MOST_PORTS}, as in {name}=[0, 1], '
            'or use plot_response, which shows all in one curve.'
        )
    return ports
