"""Plots of Hankel values, frequency responses, step responses and poles. Each returns its axes."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from pymor_spa.analysis.original import source_of
from pymor_spa.analysis.plots.curves import FrequencyCurves, labelled
from pymor_spa.analysis.plots.drawing import (
    ORIGINAL,
    axes_or_new,
    entry_names_of,
    finish,
    named_ports,
    port_names,
    style,
    title_ports,
)
from pymor_spa.analysis.response import ModelResponse, nonzero_poles
from pymor_spa.analysis.step import step_response
from pymor_spa.errors import ConvergenceError, InputError, NoErrorBoundError, warn
from pymor_spa.linalg.basics import Array
from pymor_spa.spa.balance.order import tail_sums

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = 'x+12'
#: A legend goes above the axes where its marker would pass for one more pole.
_ABOVE: dict[str, Any] = {'loc': 'lower right', 'bbox_to_anchor': (1, 1.01), 'borderaxespad': 0}
#: Below this fraction of the largest Hankel value, or of a pole's modulus, there is only rounding to see.
_ROUNDING = 1e-12
#: With an order marked, this many times as many Hankel values show the trend, and `_LEAST_VALUES` fill the axes.
_VALUES_AN_ORDER, _LEAST_VALUES = 4, 30
#: Real parts that differ by more than this factor would merge on a linear axis.
_LINEAR_POLES = 100
#: After this many time constants, 0.1% of a transient is left.
_TIME_CONSTANTS = 7
#: A plot resolves no more periods than this.
_MOST_PERIODS = 50
#: In discrete time, fewer steps show no shape, and more cannot be told apart.
_LEAST_STEPS, _MOST_STEPS = 10, 5000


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
    values, curves = reductor.hsv(), {}
    if not hasattr(reductor, 'error_bounds'):
        curves['Error estimate'] = tail_sums(values)
    else:
        with suppress(NoErrorBoundError):
            curves['Error bound'] = reductor.error_bounds()
    shown = max(int(np.sum(values > _ROUNDING * values[np.isfinite(values)].max(initial=0))), r or 0)
    shown = min(shown, max(_VALUES_AN_ORDER * r, _LEAST_VALUES)) if r else shown
    ax = axes_or_new(ax)
    entries = [(ax.semilogy(*_by_order(values[:shown]), '.')[0], 'Hankel singular value')]
    entries += [(ax.semilogy(*_by_order(curve[:shown]))[0], label) for label, curve in curves.items()]
    if r is not None:
        entries.append((ax.axvline(r, color='0.4', linestyle=':'), f'r = {r}'))
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return finish(ax, entries, 'Order', 'Gain')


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
    reduced = labelled(roms, mu)
    if duration is not None and not 0 < duration < np.inf:
        raise InputError(f'duration must be a positive number of seconds, not {duration!r}.')
    source = None if original is None else source_of(original, roms, mu)
    source = source if isinstance(source, ModelResponse) else None
    duration = duration or _settling_time(list(reduced.values()), source)
    curves = [(label, response, style(k)) for k, (label, response) in enumerate(reduced.items())]
    if source is not None:
        curves.insert(0, ('Original', source, ORIGINAL))
    ax, entries = axes_or_new(ax), []
    for label, response, look in curves:
        drawstyle = 'steps-post' if response.sampling_time else 'default'
        try:
            curve = step_response(response, duration, input, output)
        except ConvergenceError as error:
            warn(f'The curve {label!r} is left out of the step plot. {error}')
        else:
            entries.append((ax.plot(*curve, drawstyle=drawstyle, **look)[0], label))
    ax.ticklabel_format(axis='x', scilimits=(-2, 3))
    if names := entry_names_of(original, roms):
        return finish(ax, entries, 'Time (s)', f'Step response of {names[output][input]}')
    load, sensor = port_names(named_ports(original, roms), input, output)
    return finish(ax, entries, 'Time (s)', f'{sensor[0].upper()}{sensor[1:]}, after a step in {load}')


def plot_poles(models: Any, *, ax: 'Axes | None' = None) -> 'Axes':
    """Plot the poles of a small model, or of a list or dictionary of them, and the boundary of stability."""
    responses, ax, entries = labelled(models), axes_or_new(ax), []
    for k, (label, response) in enumerate(responses.items()):
        marker = _MARKERS[k % len(_MARKERS)]
        entries.append((ax.plot(response.poles.real, response.poles.imag, marker, color=f'C{k}')[0], label))
    if any(response.sampling_time for response in responses.values()):
        angles = np.linspace(0, 2 * np.pi, 200)
        ax.plot(np.cos(angles), np.sin(angles), color='0.4', linewidth=1)
        ax.set_aspect('equal', adjustable='datalim')
        return finish(ax, entries, 'Real part of z', 'Imaginary part of z', **_ABOVE)
    poles = np.concatenate([response.poles for response in responses.values()])
    rates = abs(poles.real[abs(poles.real) > _ROUNDING * abs(poles)])
    if len(rates) and rates.max() > _LINEAR_POLES * rates.min():
        ax.set_xscale('symlog', linthresh=10 ** np.floor(np.log10(rates.min())))
        ax.xaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
    ax.axvline(0, color='0.4', linewidth=1)
    return finish(ax, entries, 'Real part (1/s)', 'Imaginary part (rad/s)', **_ABOVE)


def _settling_time(responses: list[ModelResponse], original: ModelResponse | None) -> float:
    """Return the time in which the slowest pole settles, or makes as many periods as a plot resolves."""
    rates, step = nonzero_poles(responses, original), responses[0].sampling_time
    paces = np.maximum(abs(rates.real) / _TIME_CONSTANTS, abs(rates) / (2 * np.pi * _MOST_PERIODS))
    duration = float(1 / paces.min())
    return float(np.clip(duration, _LEAST_STEPS * step, _MOST_STEPS * step)) if step else duration


def _by_order(values: Array) -> tuple[Array, Array]:
    return np.arange(1, len(values) + 1), np.where(np.isfinite(values) & (values > 0), values, np.nan)
