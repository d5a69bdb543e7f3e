"""How good a reduced model is, in a few figures."""

import html
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pymor_spa.analysis.channel_names import channel_name
from pymor_spa.analysis.original import original_response
from pymor_spa.analysis.response import ModelResponse, check_compatible
from pymor_spa.analysis.surrogate import find_surrogate
from pymor_spa.analysis.sweep import (
    MAX_CERTIFIED_ORDER,
    Band,
    Sweep,
    channel_peaks,
    errors_and_gains,
    relative_channel_errors,
)
from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array, gain, norm
from pymor_spa.linalg.schur import stability_margin
from pymor_spa.models.convert.to_lti import assembled_if_parametric
from pymor_spa.models.samples import Samples
from pymor_spa.models.state_space import StateSpace
from pymor_spa.progress import progress
from pymor_spa.weighted.weighting import Weighting, checked_weighting

#: An entry below this fraction of the largest one is zero but for rounding, and has no level or phase.
_ZERO_ENTRY_TOLERANCE = 1e-12


@dataclass(frozen=True, repr=False, kw_only=True)
class Comparison:
    """The result of `compare`. Errors and gains are largest singular values."""

    #: The number of states of the original, if it has states.
    original_order: int | None
    #: The number of states of the reduced model.
    order: int
    #: Whether the reduced model is asymptotically stable.
    stable: bool
    #: The error in the steady state. `None` without a sample at 0, or with a pole there.
    dc_error: float | None
    #: The largest error found over frequency, with the weights, and over the gain there if that was asked for.
    worst_error: float
    #: Where it occurs, in rad/s; it may be `inf`.
    worst_frequency: float
    #: `worst_error` as a fraction of the original's largest gain found.
    relative_error: float
    #: For samples, ‖model − samples‖_F / ‖samples‖_F.
    rms_error: float | None
    #: Whether `worst_error` is certified for all frequencies. If not, it is sampled, and so a lower bound.
    exact: bool
    #: How many frequencies were looked at.
    frequency_count: int
    #: For samples, the largest error in the level of any entry that is not zero, in dB.
    worst_db_error: float | None = None
    #: For samples, the largest error in the phase of such an entry, in degrees.
    worst_phase_error: float | None = None
    #: What `worst_error` measures, if it is not the plain error: `'weighted'`, `'relative'` or `'weighted, relative'`.
    measure: str | None = None
    #: With several channels, the (output, input) whose error is largest for its size, both counted from 0.
    worst_channel: tuple[int, int] | None = None
    #: That error, as a fraction of the peak gain of the output or of the input, whichever is lower.
    channel_error: float | None = None
    #: That channel as it is printed, such as `'S21'` or `'input 0 to output 1'`.
    channel_name: str | None = None
    #: For samples, the model's gain in the steady state: with its sign, or the largest singular value of several.
    dc_gain: float | None = None

    def rows(self) -> list[tuple[str, str]]:
        """Return the labels and texts that are printed."""
        orders = f'{self.order}' if self.original_order is None else f'{self.original_order} -> {self.order}'
        place = f'{self.worst_frequency:.4g} rad/s' if np.isfinite(self.worst_frequency) else 'infinite frequency'
        method = 'exact' if self.exact else f'sampled at {self.frequency_count} frequencies'
        at_least = '' if self.exact else 'at least '
        peak_gain = 'peak gain' if self.exact else 'peak gain found'
        rows = [
            ('Order', orders),
            ('Stable', 'yes' if self.stable else 'no'),
            ('DC error', 'not available' if self.dc_error is None else f'{self.dc_error:.2e} (exact)'),
        ]
        if self.measure is not None:
            rows.append(('Measure', self.measure.replace('relative', 'relative to the gain at each frequency')))
        rows.append(('Worst error', f'{at_least}{self.worst_error:.3e} at {place} ({method})'))
        is_relative = self.measure is not None and 'relative' in self.measure
        if not is_relative:  # it would say the same again
            rows.append(('Relative error', f'{at_least}{self.relative_error:.3e} of the {peak_gain}'))
        if self.worst_channel is not None:
            channel = self.channel_name or 'input {1} to output {0}'.format(*self.worst_channel)
            rows.append(('Worst channel', f'{channel}, off by {self.channel_error:.3e} of its own peak gain found'))
        if self.dc_gain is not None:
            origin = ', extrapolated from the samples' if self.dc_error is None else ''
            rows.append(('DC gain', f'{self.dc_gain:.6g}{origin}'))
        if self.rms_error is not None:
            rows.append(('RMS error', f'{self.rms_error:.3e} of the samples'))
        if self.worst_db_error is not None:
            rows.append(
                ('Worst entry', f'{self.worst_db_error:.3g} dB in level, {self.worst_phase_error:.3g} degrees in phase')
            )
        return rows

    def __repr__(self) -> str:
        return format_rows(self.rows())

    def _repr_html_(self) -> str:
        row = '<tr><th style="text-align: left">{}</th><td style="text-align: left">{}</td></tr>'
        body = ''.join(row.format(html.escape(label), html.escape(text)) for label, text in self.rows())
        return f'<table>{body}</table>'


def format_rows(rows: list[tuple[str, str]]) -> str:
    """Return labels and texts as two aligned columns."""
    return '\n'.join(f'{label:<16}{text}' for label, text in rows)


@progress('Comparing')
def compare(
    original: Any,
    rom: Any,
    *,
    mu: Any = None,
    band: Any = None,
    input_weight: Any = None,
    output_weight: Any = None,
    relative: bool = False,
    time_limit: float | None = None,
) -> Comparison:
    """Measure how far a reduced model is from its original.

    The frequencies follow the models' poles and are refined around the peaks of the error. For models with up to
    600 states together, the worst error is certified, unless a band or a weighting is given.
    A function is evaluated a few hundred times. An original with
    more than 2000 states is first reduced to a very accurate model, which tells at which few frequencies to solve
    with it. If that fails, it is sampled at a few dozen. Without `time_limit`, every run gives the same figures.

    Parameters
    ----------
    original
        A model in either kind of time, a function s -> H(s), or samples `(s, Hs)`. A structure gets the damping that
        the reductor added for `rom`, and the same rigid-body modes.
    rom
        A pyMOR or python-control state-space model or transfer function.
    mu
        Parameter values, if the original or the reduced model is parametric.
    band
        The lowest and the highest frequency to search, in rad/s, or a list of such pairs. By default all.
    input_weight, output_weight
        Measure Wₒ (H − Hᵣ) Wᵢ, with weights as in `LRSPAReductor`.
    relative
        Divide the error at each frequency by the original's gain there, as `balancing='relative'` does.
    time_limit
        Seconds after which to look at no more frequencies. A large original is then sampled, because its
        reduction could not be stopped in time.

    Examples
    --------
    >>> import control
    >>> from pymor_spa import compare
    >>> result = compare(control.tf([1], [1, 1]) * control.tf([9], [1, 9]), control.tf([1], [1, 1]))
    >>> round(result.worst_error, 6), round(result.worst_frequency, 1), result.exact
    (0.1, 3.0, True)
    """
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
        raise InputError(f'time_limit must be a positive number of seconds, not {time_limit!r}.')
    deadline = None if time_limit is None else time.monotonic() + time_limit
    reduced = ModelResponse(assembled_if_parametric(rom, mu))
    source = original_response(original, [rom], mu)
    check_compatible(source, reduced)
    weighting = checked_weighting(
        band, input_weight, output_weight, bool(relative), reduced.proper.D.shape, reduced.sampling_time
    )
    surrogate = None
    if isinstance(source, ModelResponse) and source.is_large and deadline is None:
        surrogate = find_surrogate(source)
    comparison = _compare(source, reduced, surrogate, weighting, deadline, quick=False)
    return _with_channel_name(comparison, original, rom)


def compare_with_surrogate(
    original: Any, rom: Any, surrogate: StateSpace | None, *, quick: bool, band: Any = None, relative: bool = False
) -> Comparison:
    """Compare, for a caller that has the surrogate at hand. `quick` limits the work to what the orders decide."""
    reduced = ModelResponse(rom)
    weighting = checked_weighting(band, None, None, relative, reduced.proper.D.shape, reduced.sampling_time)
    comparison = _compare(original_response(original, [rom], None), reduced, surrogate, weighting, None, quick=quick)
    return _with_channel_name(comparison, original, rom)


class _Curves(NamedTuple):
    """What was measured, at frequencies in ascending order."""

    omega: Array
    #: The errors without weights.
    plain_errors: Array
    #: The errors in the measure that was asked for.
    errors: Array
    #: The original's gains in that measure.
    gains: Array
    #: Two matrices: the largest weighted error of each channel, and its largest gain.
    channel_peaks: Array


def _compare(
    source: ModelResponse | Samples,
    reduced: ModelResponse,
    surrogate: StateSpace | None,
    weighting: Weighting | None,
    deadline: float | None,
    *,
    quick: bool,
) -> Comparison:
    """Measure the errors, by a search over frequency or at the samples, and sum them up."""
    stable = bool(np.all(stability_margin(reduced.poles, reduced.sampling_time > 0) > 0))
    measure = weighting or Weighting()
    figures: dict[str, Any]
    if isinstance(source, ModelResponse):
        sweep = Sweep(source, reduced, deadline, weighting)
        exact = _search(sweep, source, reduced, surrogate, weighting, quick=quick)
        curves = _Curves(sweep.omega, sweep.plain_errors, sweep.errors, sweep.gains, sweep.channel_peaks)
        figures = {'original_order': source.order, 'exact': exact, 'rms_error': None}
    else:
        values = reduced(source.s.imag)
        curves = _curves_at_samples(source, values, reduced, measure)
        in_bands = measure.contains(curves.omega)
        figures = {'original_order': None, 'exact': False}
        figures |= _sample_errors(source.Hs[in_bands], values[in_bands])
        figures['dc_gain'] = _dc_gain(reduced)

    usable = measure.contains(curves.omega) & np.isfinite(curves.errors)
    if not usable.any():
        raise InputError('There is no frequency to compare at. Widen the band, or raise time_limit.')
    worst = np.flatnonzero(usable)[np.argmax(curves.errors[usable])]
    has_dc_error = curves.omega[0] == 0 and np.isfinite(curves.plain_errors[0])
    return Comparison(
        order=reduced.order or 0,
        stable=stable,
        dc_error=float(curves.plain_errors[0]) if has_dc_error else None,
        worst_error=float(curves.errors[worst]),
        worst_frequency=float(curves.omega[worst]),
        relative_error=float(curves.errors[worst] / (curves.gains[usable].max() or 1)),
        frequency_count=int(usable.sum()),
        measure=_measure_name(measure),
        **figures,
        **_worst_channel(*curves.channel_peaks),
    )


def _search(
    sweep: Sweep,
    original: ModelResponse,
    rom: ModelResponse,
    surrogate: StateSpace | None,
    weighting: Weighting | None,
    *,
    quick: bool,
) -> bool:
    """Search each band for the largest error, and return whether that is certified."""
    is_too_large_for_quick = quick and (original.order or 0) > MAX_CERTIFIED_ORDER
    is_cheap = original.is_cheap and not is_too_large_for_quick
    bands: Sequence[Band] = weighting.bands if weighting is not None and weighting.bands else [None]
    for band in bands:
        if is_cheap:
            sweep.sample(band)
        elif surrogate is not None and surrogate.order > (rom.order or 0):  # a smaller one knows nothing of the error
            sweep.follow(ModelResponse(surrogate.to_model()), band, quick=quick)
        else:
            sweep.sample(band, thorough=False)
    if not is_cheap or weighting is not None:
        return False
    return sweep.certify()


def _curves_at_samples(samples: Samples, values: Array, reduced: ModelResponse, weighting: Weighting) -> _Curves:
    """Compare samples with the reduced model's `values` at the same frequencies."""
    omega = samples.s.imag
    plain_errors, plain_gains, errors, gains = errors_and_gains(omega, samples.Hs, values, weighting)
    if weighting.relative:
        divisor = plain_gains.clip(weighting.floor(omega, plain_gains, reduced.s_plane_poles))
        errors = errors / divisor
        gains = gains / divisor
    return _Curves(omega, plain_errors, errors, gains, channel_peaks(omega, samples.Hs, values, weighting))


def _sample_errors(samples: Array, values: Array) -> dict[str, Any]:
    """Return the fields of `Comparison` for the RMS error, and for the errors in level and phase."""
    figures = {'rms_error': norm(samples - values) / (norm(samples) or 1)}
    has_level = (abs(samples) > _ZERO_ENTRY_TOLERANCE * abs(samples).max(initial=0)) & np.isfinite(values)
    if has_level.any():
        ratios = values[has_level] / samples[has_level]
        figures['worst_db_error'] = float(abs(20 * np.log10(abs(ratios).clip(_ZERO_ENTRY_TOLERANCE))).max())
        figures['worst_phase_error'] = float(abs(np.angle(ratios, deg=True)).max())
    return figures


def _dc_gain(model: ModelResponse) -> float:
    """Return the DC gain of a single channel with its sign, or else the largest singular value."""
    value = model(np.zeros(1))[0].real
    has_sign = value.size == 1 and np.isfinite(value).all()
    return float(value.item()) if has_sign else gain(value)


def _measure_name(weighting: Weighting) -> str | None:
    words = []
    if weighting.has_weights:
        words.append('weighted')
    if weighting.relative:
        words.append('relative')
    return ', '.join(words) or None


def _worst_channel(errors: Array, peaks: Array) -> dict[str, Any]:
    """Return the fields of `Comparison` for the channel with the largest relative error, if there are several."""
    if peaks.size == 1 or not peaks.any():
        return {}
    relative_errors = relative_channel_errors(errors, peaks)
    output, input = np.unravel_index(relative_errors.argmax(), relative_errors.shape)
    return {'worst_channel': (int(output), int(input)), 'channel_error': float(relative_errors.max())}


def _with_channel_name(comparison: Comparison, original: Any, rom: Any) -> Comparison:
    if comparison.worst_channel is None:
        return comparison
    output, input = comparison.worst_channel
    return replace(comparison, channel_name=channel_name(original, [rom], input, output))
