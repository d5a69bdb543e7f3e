"""How good a reduced model is, in a few figures."""

import html
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from pymor_spa.analysis.original import source_of
from pymor_spa.analysis.plots.drawing import channel_name
from pymor_spa.analysis.response import ModelResponse, check_compatible
from pymor_spa.analysis.surrogate import find_surrogate
from pymor_spa.analysis.sweep import EXACT_ORDER, Band, Sweep, channel_peaks, channel_shares, measured
from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array, gain, norm
from pymor_spa.linalg.schur import stability_margin
from pymor_spa.models.convert.to_lti import at_values
from pymor_spa.models.samples import Samples
from pymor_spa.models.state_space import StateSpace
from pymor_spa.progress import progress
from pymor_spa.weighted.weighting import Weighting, checked_weighting

#: An entry below this fraction of the largest one is zero but for rounding, and has no level or phase.
_ZERO_ENTRY = 1e-12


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
    #: The same for the phase, in degrees.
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
        source = '' if self.original_order is None else f'{self.original_order} -> '
        place = f'{self.worst_frequency:.4g} rad/s' if np.isfinite(self.worst_frequency) else 'infinite frequency'
        method = 'exact' if self.exact else f'sampled at {self.frequency_count} frequencies'
        floor, gain = ('', 'peak gain') if self.exact else ('at least ', 'peak gain found')
        rows = [
            ('Order', f'{source}{self.order}'),
            ('Stable', 'yes' if self.stable else 'no'),
            ('DC error', 'not available' if self.dc_error is None else f'{self.dc_error:.2e} (exact)'),
            ('Worst error', f'{floor}{self.worst_error:.3e} at {place} ({method})'),
            ('Relative error', f'{floor}{self.relative_error:.3e} of the {gain}'),
        ]
        if self.measure is not None:
            rows.insert(3, ('Measure', self.measure.replace('relative', 'relative to the gain at each frequency')))
            if 'relative' in self.measure:  # it would say the same again
                rows.pop()
        if self.worst_channel is not None:
            channel = self.channel_name or 'input {1} to output {0}'.format(*self.worst_channel)
            rows.append(('Worst channel', f'{channel}, off by {self.channel_error:.3e} of its own peak gain found'))
        if self.dc_gain is not None:
            origin = ', extrapolated from the samples' * (self.dc_error is None)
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
        return f'<table>{"".join(row.format(*map(html.escape, cells)) for cells in self.rows())}</table>'


def format_rows(rows: list[tuple[str, str]]) -> str:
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
    reduced, source = ModelResponse(at_values(rom, mu)), source_of(original, [rom], mu)
    check_compatible(source, reduced)
    weighting = checked_weighting(
        band, input_weight, output_weight, bool(relative), reduced.proper.D.shape, reduced.sampling_time
    )
    surrogate = (
        find_surrogate(source) if isinstance(source, ModelResponse) and source.is_large and deadline is None else None
    )
    return _named(_measure(source, reduced, surrogate, weighting, deadline, quick=False), original, rom)


def compare_with_surrogate(
    original: Any, rom: Any, surrogate: StateSpace | None, *, quick: bool, band: Any = None, relative: bool = False
) -> Comparison:
    """Compare, for a caller that has the surrogate at hand. `quick` limits the work to what the orders decide."""
    reduced = ModelResponse(rom)
    weighting = checked_weighting(band, None, None, relative, reduced.proper.D.shape, reduced.sampling_time)
    comparison = _measure(source_of(original, [rom], None), reduced, surrogate, weighting, None, quick=quick)
    return _named(comparison, original, rom)


def _named(comparison: Comparison, original: Any, rom: Any) -> Comparison:
    if comparison.worst_channel is None:
        return comparison
    return replace(comparison, channel_name=channel_name(original, [rom], *comparison.worst_channel[::-1]))


def _search(
    sweep: Sweep,
    original: ModelResponse,
    rom: ModelResponse,
    surrogate: StateSpace | None,
    weighting: Weighting | None,
    *,
    quick: bool,
) -> bool:
    """Return whether the largest error is certified."""
    is_cheap = original.is_cheap and not (quick and (original.order or 0) > EXACT_ORDER)
    bands: Sequence[Band] = weighting.bands if weighting and weighting.bands else [None]
    for band in bands:
        if is_cheap:
            sweep.sample(band)
        elif surrogate is not None and surrogate.order > (rom.order or 0):  # a smaller one knows nothing of the error
            sweep.follow(ModelResponse(surrogate.to_model()), band, quick=quick)
        else:
            sweep.sample(band, thorough=False)
    return is_cheap and weighting is None and sweep.certify()


def _measure(
    source: ModelResponse | Samples,
    reduced: ModelResponse,
    surrogate: StateSpace | None,
    weighting: Weighting | None,
    deadline: float | None,
    *,
    quick: bool,
) -> Comparison:
    stable = bool(np.all(stability_margin(reduced.poles, reduced.sampling_time > 0) > 0))
    measure = weighting or Weighting()
    of_samples: dict[str, Any] = {'rms_error': None}
    if isinstance(source, ModelResponse):
        sweep = Sweep(source, reduced, deadline, weighting)
        exact, order = _search(sweep, source, reduced, surrogate, weighting, quick=quick), source.order
        omega, plain_errors, errors, gains = sweep.omega, sweep.plain_errors, sweep.errors, sweep.gains
        inside, peaks = measure.contains(omega), sweep.channel_peaks
    else:
        omega, exact, order = source.s.imag, False, None
        values, inside = reduced(omega), measure.contains(omega)
        plain_errors, plain_gains, errors, gains = measured(omega, source.Hs, values, measure)
        if measure.relative:
            errors, gains = np.array([errors, gains]) / plain_gains.clip(
                measure.floor(omega, plain_gains, reduced.s_plane_poles)
            )
        of_samples = _sample_errors(source.Hs[inside], values[inside])
        steady = reduced(np.zeros(1))[0].real
        is_signed = steady.size == 1 and np.isfinite(steady).all()
        of_samples['dc_gain'] = float(steady.item()) if is_signed else gain(steady)
        peaks = channel_peaks(omega, source.Hs, values, measure)
    inside &= np.isfinite(errors)
    if not inside.any():
        raise InputError('There is no frequency to compare at. Widen the band, or raise time_limit.')
    worst = np.flatnonzero(inside)[np.argmax(errors[inside])]
    return Comparison(
        original_order=order,
        order=reduced.order or 0,
        stable=stable,
        dc_error=float(plain_errors[0]) if omega[0] == 0 and np.isfinite(plain_errors[0]) else None,
        worst_error=float(errors[worst]),
        worst_frequency=float(omega[worst]),
        relative_error=float(errors[worst] / (gains[inside].max() or 1)),
        exact=exact,
        frequency_count=int(inside.sum()),
        measure=', '.join(['weighted'] * measure.has_weights + ['relative'] * measure.relative) or None,
        **of_samples,
        **_worst_channel(*peaks),
    )


def _worst_channel(errors: Array, peaks: Array) -> dict[str, Any]:
    if peaks.size == 1 or not peaks.any():
        return {}
    shares = channel_shares(errors, peaks)
    output, input = np.unravel_index(shares.argmax(), shares.shape)
    return {'worst_channel': (int(output), int(input)), 'channel_error': float(shares.max())}


def _sample_errors(samples: Array, values: Array) -> dict[str, Any]:
    figures = {'rms_error': norm(samples - values) / (norm(samples) or 1)}
    counts = (abs(samples) > _ZERO_ENTRY * abs(samples).max(initial=0)) & np.isfinite(values)
    if counts.any():
        ratios = values[counts] / samples[counts]
        figures['worst_db_error'] = float(abs(20 * np.log10(abs(ratios).clip(_ZERO_ENTRY))).max())
        figures['worst_phase_error'] = float(abs(np.angle(ratios, deg=True)).max())
    return figures
