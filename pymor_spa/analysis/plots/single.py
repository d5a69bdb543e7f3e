"""Plots of Hankel values, frequency responses, step responses and poles. Each returns its axes."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from pymor_spa.analysis.channel_names import entry_names_of, named_ports, port_names
from pymor_spa.analysis.original import original_response
from pymor_spa.analysis.plots.curves import FrequencyCurves, labelled_responses
from pymor_spa.analysis.plots.drawing import ORIGINAL_STYLE, axes_or_new, finish_axes, reduced_style, title_ports
from pymor_spa.analysis.response import ModelResponse, nonzero_poles
from pymor_spa.analysis.step import step_response
from pymor_spa.errors import ConvergenceError, InputError, NoErrorBoundError, warn
from pymor_spa.linalg.basics import Array
from pymor_spa.spa.balance.order import tail_sums

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The poles of several models take these markers in turn.
_POLE_MARKERS = 'x+12'
#: A legend goes above the axes where its marker would pass for one more pole.
_LEGEND_ABOVE: dict[str, Any] = {'loc': 'lower right', 'bbox_to_anchor': (1, 1.01), 'borderaxespad': 0}
#: Below this fraction of the largest Hankel value, or of a pole's modulus, there is only rounding to see.
_ROUNDING_LEVEL = 1e-12
#: With an order marked, this many times as many Hankel values show the trend.
_VALUES_PER_ORDER = 4
#: However low that order is, it takes so many values to fill the axes.
_MIN_SHOWN_VALUES = 30
#: Real parts that differ by more than this factor would merge on a linear axis.
_MAX_LINEAR_AXIS_RATIO = 100
#: After this many time constants, 0.1% of a transient is left.
_SETTLING_TIME_CONSTANTS = 7
#: A plot resolves no more periods than this.
_MAX_PERIODS = 50
#: In discrete time, fewer steps than this show no shape.
_MIN_DISCRETE_STEPS = 10
#: More steps than this cannot be told apart.
_MAX_DISCRETE_STEPS = 5000


def plot_hsv(reductor: Any, *, r: int | None = None, ax: 'Axes | None' = None) -> 'Axes':
    """Plot a reductor's Hankel singular values, and the error bound of each order.

    For samples there is only an estimate. `r` marks an order.

    Examples
    --------
    >>> from pymor_spa import LRSPAReductor, plot_hsv
    >>> from pymor_spa.examples import heat_model
    >>> plot_hsv(LRSPAReductor(heat_model(10)), r=4).get_xlabel()
    'Order'
    """
    if not hasattr(reductor, 'hsv'):
        raise TypeError(f'Expected a reductor such as LRSPAReductor(model), not {type(reductor).__name__}.')
    values = reductor.hsv()
    curves = {}
    if not hasattr(reductor, 'error_bounds'):
        curves['Error estimate'] = tail_sums(values)
    else:
        with suppress(NoErrorBoundError):
            curves['Error bound'] = reductor.error_bounds()
    largest = values[np.isfinite(values)].max(initial=0)
    shown = int(np.sum(values > _ROUNDING_LEVEL * largest))
    if r:
        shown = min(max(shown, r), max(_VALUES_PER_ORDER * r, _MIN_SHOWN_VALUES))

    ax = axes_or_new(ax)
    entries = [(ax.semilogy(*_by_order(values[:shown]), '.')[0], 'Hankel singular value')]
    entries += [(ax.semilogy(*_by_order(curve[:shown]))[0], label) for label, curve in curves.items()]
    if r is not None:
        entries.append((ax.axvline(r, color='0.4', linestyle=':'), f'r = {r}'))
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return finish_axes(ax, entries, 'Order', 'Gain')


def plot_response(
    original: Any, roms: Any, *, band: Any = None, mu: Any = None, ax: 'Axes | None' = None, unit: str = 'rad/s'
) -> 'Axes':
    """Plot the gain (the largest singular value) of an original and of reduced models over frequency.

    Parameters
    ----------
    original
        As for `compare`: a model, a function or samples.
    roms
        A reduced model, a list of them, or a dictionary from labels to them.
    band
        The lowest and the highest frequency in rad/s. By default it follows the samples, or the poles and the
        worst error.
    mu
        Parameter values, if the original or a reduced model is parametric.
    ax
        The Matplotlib axes to draw on. By default those of a new figure.
    unit
        Of the frequency axis: `'rad/s'`, `'Hz'`, `'kHz'`, `'MHz'` or `'GHz'`.
    """
    ax = FrequencyCurves(original, roms, band, mu, unit=unit).draw(axes_or_new(ax), error=False)
    return title_ports(ax, named_ports(original, roms))


def plot_error(
    original: Any, roms: Any, *, band: Any = None, mu: Any = None, ax: 'Axes | None' = None, unit: str = 'rad/s'
) -> 'Axes':
    """Plot each reduced model's error over frequency, under the original's gain. See `plot_response`."""
    ax = FrequencyCurves(original, roms, band, mu, unit=unit).draw(axes_or_new(ax), error=True)
    return title_ports(ax, named_ports(original, roms))


def plot_step(
    original: Any,
    roms: Any,
    *,
    input: int = 0,
    output: int = 0,
    duration: float | None = None,
    mu: Any = None,
    ax: 'Axes | None' = None,
) -> 'Axes':
    """Plot one output after a unit step in one input, both counted from 0. See `plot_response`.

    `original` may be `None`; samples are left out. `duration`, in seconds, by default lets the reduced models settle.

    Warns
    -----
    SPAWarning
        If a model with more than 2000 states is left out, because its curve could not be computed to 0.5%.
    """
    reduced = labelled_responses(roms, mu)
    if duration is not None and not 0 < duration < np.inf:
        raise InputError(f'duration must be a positive number of seconds, not {duration!r}.')
    source = None if original is None else original_response(original, roms, mu)
    if not isinstance(source, ModelResponse):  # samples have no step response
        source = None
    duration = duration or _settling_time(list(reduced.values()), source)
    curves = [(label, response, reduced_style(k)) for k, (label, response) in enumerate(reduced.items())]
    if source is not None:
        curves.insert(0, ('Original', source, ORIGINAL_STYLE))

    ax = axes_or_new(ax)
    entries = []
    for label, response, style in curves:
        drawstyle = 'steps-post' if response.sampling_time else 'default'
        try:
            curve = step_response(response, duration, input, output)
        except ConvergenceError as error:
            warn(f'The curve {label!r} is left out of the step plot. {error}')
        else:
            entries.append((ax.plot(*curve, drawstyle=drawstyle, **style)[0], label))
    ax.ticklabel_format(axis='x', scilimits=(-2, 3))
    return finish_axes(ax, entries, 'Time (s)', _step_label(original, roms, input, output))


def plot_poles(models: Any, *, ax: 'Axes | None' = None) -> 'Axes':
    """Plot the poles of a small model, or of a list or dictionary of them, and the boundary of stability."""
    responses = labelled_responses(models)
    ax = axes_or_new(ax)
    entries = []
    for k, (label, response) in enumerate(responses.items()):
        marker = _POLE_MARKERS[k % len(_POLE_MARKERS)]
        entries.append((ax.plot(response.poles.real, response.poles.imag, marker, color=f'C{k}')[0], label))
    if any(response.sampling_time for response in responses.values()):
        angles = np.linspace(0, 2 * np.pi, 200)
        ax.plot(np.cos(angles), np.sin(angles), color='0.4', linewidth=1)
        ax.set_aspect('equal', adjustable='datalim')
        return finish_axes(ax, entries, 'Real part of z', 'Imaginary part of z', **_LEGEND_ABOVE)
    poles = np.concatenate([response.poles for response in responses.values()])
    real_parts = abs(poles.real[abs(poles.real) > _ROUNDING_LEVEL * abs(poles)])
    if len(real_parts) and real_parts.max() > _MAX_LINEAR_AXIS_RATIO * real_parts.min():
        ax.set_xscale('symlog', linthresh=10 ** np.floor(np.log10(real_parts.min())))
        ax.xaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
    ax.axvline(0, color='0.4', linewidth=1)
    return finish_axes(ax, entries, 'Real part (1/s)', 'Imaginary part (rad/s)', **_LEGEND_ABOVE)


def _step_label(original: Any, roms: Any, input: int, output: int) -> str:
    """Return the label of a step plot's vertical axis."""
    names = entry_names_of(original, roms)
    if names:
        return f'Step response of {names[output][input]}'
    input_name, output_name = port_names(named_ports(original, roms), input, output)
    return f'{output_name[0].upper()}{output_name[1:]}, after a step in {input_name}'


def _settling_time(responses: list[ModelResponse], original: ModelResponse | None) -> float:
    """Return the time in which the slowest pole settles, or makes as many periods as a plot resolves."""
    poles = nonzero_poles(responses, original)
    inverse_durations = np.maximum(abs(poles.real) / _SETTLING_TIME_CONSTANTS, abs(poles) / (2 * np.pi * _MAX_PERIODS))
    duration = float(1 / inverse_durations.min())
    sampling_time = responses[0].sampling_time
    if not sampling_time:
        return duration
    return float(np.clip(duration, _MIN_DISCRETE_STEPS * sampling_time, _MAX_DISCRETE_STEPS * sampling_time))


def _by_order(values: Array) -> tuple[Array, Array]:
    """Return the orders from 1 on, and the values with NaN where a logarithmic axis cannot show them."""
    return np.arange(1, len(values) + 1), np.where(np.isfinite(values) & (values > 0), values, np.nan)
