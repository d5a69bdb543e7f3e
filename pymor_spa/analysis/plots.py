"""Plots of Hankel values, frequency responses, step responses and poles. Each returns its axes."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from pymor_spa.analysis.guide import find_guide
from pymor_spa.analysis.step import step_response
from pymor_spa.analysis.subject import (
    Subject,
    as_samples,
    check_compatible,
    difference,
    frequency_range,
    gains_or_nan,
    nonzero_rates,
    resonances,
    within,
)
from pymor_spa.analysis.sweep import PEAKS, Band, Sweep, highest_peaks
from pymor_spa.balance.order import tail_sums
from pymor_spa.errors import ConvergenceError, InputError, NoErrorBoundError, warn
from pymor_spa.frequency.samples import Samples, checked_band
from pymor_spa.linalg.basics import Array
from pymor_spa.systems.matrices import Matrices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ORIGINAL: dict[str, Any] = {'color': '0.7', 'linewidth': 3}
_DASHES, _MARKERS = ('-', '--', '-.', ':'), 'x+12'
#: Below this fraction of the largest Hankel value, or of a pole's modulus, there is only rounding to see.
_ROUNDING = 1e-12
#: With an order marked, this many times as many Hankel values show the trend, and `_LEAST_VALUES` fill the axes.
_VALUES_AN_ORDER, _LEAST_VALUES = 4, 30
#: Real parts that differ by more than this factor would merge on a linear axis.
_LINEAR_POLES = 100
#: A band narrower than this ratio has too few ticks on a logarithmic axis.
_LINEAR_BAND = 12
#: A decade beyond the poles shows the asymptotes.
_MARGIN = 10
#: Frequencies on a curve: one a pixel, or a tenth of that where each takes a large factorization.
_POINTS, _FEW_POINTS = 600, 60
#: A peak has to exceed the errors at both ends of the axis by this factor, to be told from a plateau.
_PROMINENCE = 1.01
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
    ax = _axes(ax)
    entries = [(ax.semilogy(*_by_order(values[:shown]), '.')[0], 'Hankel singular value')]
    entries += [(ax.semilogy(*_by_order(curve[:shown]))[0], label) for label, curve in curves.items()]
    if r is not None:
        entries.append((ax.axvline(r, color='0.4', linestyle=':'), f'r = {r}'))
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return _finish(ax, entries, 'Order', 'Gain')


def plot_response(original: Any, roms: Any, *, band: Any = None, mu: Any = None, ax: 'Axes | None' = None) -> 'Axes':
    """Plot the gain (the largest singular value) of an original and of reduced models over frequency.

    Parameters
    ----------
    original
        As for `compare`: a model, a function or samples.
    roms
        A reduced model, a list of them, or a dictionary from labels to them.
    band
        The lowest and the highest frequency in rad/s. By default it follows the samples or the poles.
    mu
        Parameter values, if the original is parametric.
    ax
        The Matplotlib axes to draw on. By default those of a new figure.
    """
    return FrequencyCurves(original, roms, band, mu).draw(_axes(ax), error=False)


def plot_error(original: Any, roms: Any, *, band: Any = None, mu: Any = None, ax: 'Axes | None' = None) -> 'Axes':
    """Plot each reduced model's error over frequency, under the original's gain. See `plot_response`."""
    return FrequencyCurves(original, roms, band, mu).draw(_axes(ax), error=True)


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
    reduced = _labelled(roms)
    if duration is not None and not 0 < duration < np.inf:
        raise InputError(f'duration must be a positive number of seconds, not {duration!r}.')
    source = Subject(original, mu) if original is not None and as_samples(original) is None else None
    duration = duration or _settling_time(list(reduced.values()), source)
    curves = [(label, subject, _style(k)) for k, (label, subject) in enumerate(reduced.items())]
    if source is not None:
        curves.insert(0, ('Original', source, _ORIGINAL))
    ax, entries = _axes(ax), []
    for label, subject, style in curves:
        drawstyle = 'steps-post' if subject.sampling_time else 'default'
        try:
            curve = step_response(subject, duration, input, output)
        except ConvergenceError as error:
            warn(f'The curve {label!r} is left out of the step plot. {error}')
        else:
            entries.append((ax.plot(*curve, drawstyle=drawstyle, **style)[0], label))
    ax.ticklabel_format(axis='x', scilimits=(-2, 3))
    return _finish(ax, entries, 'Time (s)', f'Output {output}, after a step in input {input}')


def plot_poles(models: Any, *, ax: 'Axes | None' = None) -> 'Axes':
    """Plot the poles of a small model, or of a list or dictionary of them, and the boundary of stability."""
    subjects, ax, entries = _labelled(models), _axes(ax), []
    for k, (label, subject) in enumerate(subjects.items()):
        marker = _MARKERS[k % len(_MARKERS)]
        entries.append((ax.plot(subject.poles.real, subject.poles.imag, marker, color=f'C{k}')[0], label))
    if any(subject.sampling_time for subject in subjects.values()):
        angles = np.linspace(0, 2 * np.pi, 200)
        ax.plot(np.cos(angles), np.sin(angles), color='0.4', linewidth=1)
        ax.set_aspect('equal', adjustable='datalim')
        return _finish(ax, entries, 'Real part of z', 'Imaginary part of z')
    poles = np.concatenate([subject.poles for subject in subjects.values()])
    rates = abs(poles.real[abs(poles.real) > _ROUNDING * abs(poles)])
    if len(rates) and rates.max() > _LINEAR_POLES * rates.min():
        ax.set_xscale('symlog', linthresh=10 ** np.floor(np.log10(rates.min())))
        ax.xaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
    ax.axvline(0, color='0.4', linewidth=1)
    return _finish(ax, entries, 'Real part (1/s)', 'Imaginary part (rad/s)')


class FrequencyCurves:
    """The values behind the plots of response and error, which a report computes once for both."""

    def __init__(
        self, original: Any, roms: Any, band: Any, mu: Any, guide_for: Callable[[Any], Matrices | None] = find_guide
    ) -> None:
        reduced, source = _labelled(roms), as_samples(original) or Subject(original, mu)
        band = None if band is None else checked_band(band)
        for subject in reduced.values():
            check_compatible(source, subject)
        self._is_measured = isinstance(source, Samples)
        if isinstance(source, Samples):
            inside = (source.s.imag > 0) & within(source.s.imag, band)
            if not inside.any():
                raise InputError('There is no sample in the band. Widen it.')
            self._omega, self._original = source.s.imag[inside], source.Hs[inside]
        else:
            matrices = guide_for(source.lti) if source.is_large else None
            guide = source if source.has_poles else None if matrices is None else Subject(matrices.to_model())
            self._omega = _grid(source, list(reduced.values()), guide, band)
            self._original = source(self._omega)
        self._reduced = {label: subject(self._omega) for label, subject in reduced.items()}

    def draw(self, ax: 'Axes', *, error: bool) -> 'Axes':
        label = ('Samples' if self._is_measured else 'Original') + (', gain' if error else '')
        entries = [(ax.loglog(self._omega, gains_or_nan(self._original), **_ORIGINAL)[0], label)]
        for k, (label, values) in enumerate(self._reduced.items()):
            misfit = difference(self._original, values)
            line = ax.loglog(self._omega, gains_or_nan(misfit if error else values), **_style(k))[0]
            entries.append((line, f'{label}, error' if error else label))
        if self._omega[-1] < _LINEAR_BAND * self._omega[0]:
            ax.set_xscale('linear')
        return _finish(
            ax, entries, 'Frequency (rad/s)', 'Gain' if self._original[0].size == 1 else 'Largest singular value'
        )


def _grid(original: Subject, reduced: list[Subject], guide: Subject | None, band: Band) -> Array:
    """Return frequencies that include the resonances, and the guide's highest peaks of gain and error."""
    is_cheap = original.is_cheap
    lowest, highest = frequency_range(reduced, _MARGIN, guide)
    peaks = [resonances(subject, np.array([-1.0, 0, 1]) if is_cheap else np.zeros(1)) for subject in reduced]
    for sweep in [] if guide is None else [Sweep(guide, subject).sample(band) for subject in reduced]:
        tallest = highest_peaks(sweep.errors, PEAKS)
        peaks += [sweep.omega[tallest], sweep.omega[highest_peaks(sweep.gains, PEAKS)]]
        ends = sweep.errors[np.isfinite(sweep.errors)][[0, -1]]
        for omega in sweep.omega[tallest[sweep.errors[tallest] > _PROMINENCE * ends.max()]]:
            lowest = min(lowest, omega / _MARGIN)
            highest = highest if original.sampling_time else max(highest, omega * _MARGIN)
    band = band or (lowest, highest)
    omega = np.concatenate([np.geomspace(*band, _POINTS if is_cheap else _FEW_POINTS), *peaks])
    return np.unique(omega[within(omega, band)])


def _settling_time(subjects: list[Subject], original: Subject | None) -> float:
    """Return the time in which the slowest pole settles, or makes as many periods as a plot resolves."""
    rates, step = nonzero_rates(subjects, original), subjects[0].sampling_time
    paces = np.maximum(abs(rates.real) / _TIME_CONSTANTS, abs(rates) / (2 * np.pi * _MOST_PERIODS))
    duration = float(1 / paces.min())
    return float(np.clip(duration, _LEAST_STEPS * step, _MOST_STEPS * step)) if step else duration


def _labelled(models: Any) -> dict[str, Subject]:
    if isinstance(models, Mapping):
        subjects = {str(label): Subject(model) for label, model in models.items()}
    else:
        subjects = {}
        for model in models if isinstance(models, list | tuple) else [models]:
            subject = Subject(model)
            label = f'{getattr(model, "name", "Model")}, r = {subject.order}'
            subjects[label if label not in subjects else f'{label} ({len(subjects) + 1})'] = subject
    if not subjects:
        raise InputError('There is no model to plot. Pass at least one.')
    return subjects


def _by_order(values: Array) -> tuple[Array, Array]:
    return np.arange(1, len(values) + 1), np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _style(index: int) -> dict[str, Any]:
    return {'color': f'C{index}', 'linestyle': _DASHES[index % len(_DASHES)], 'linewidth': 1.3}


def _axes(ax: 'Axes | None') -> 'Axes':
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # picks a backend, which must not happen on import

    return plt.subplots(layout='constrained')[1]


def _finish(ax: 'Axes', entries: list[tuple[Any, str]], xlabel: str, ylabel: str) -> 'Axes':
    for line, label in entries:
        line.set_label(label)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    # Labels are users' text: a dollar sign starts no formula, and an underscore hides nothing.
    lines = [line for line in ax.lines if not str(line.get_label()).startswith('_child')]
    for text, line in zip(ax.legend(lines, ['label'] * len(lines)).get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False, usetex=False)
    return ax
