"""How good a reduced model is, in a few figures."""

import html
import time
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pymor_spa.analysis.guide import find_guide
from pymor_spa.analysis.subject import Subject, as_samples, check_compatible, difference, gains_or_nan, within
from pymor_spa.analysis.sweep import EXACT_ORDER, Band, Sweep
from pymor_spa.errors import InputError
from pymor_spa.frequency.samples import Samples, checked_band
from pymor_spa.linalg.basics import norm
from pymor_spa.linalg.schur import stability_margin
from pymor_spa.systems.matrices import Matrices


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
    #: The largest error found over frequency.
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
        return rows if self.rms_error is None else [*rows, ('RMS error', f'{self.rms_error:.3e} of the samples')]

    def __repr__(self) -> str:
        return format_rows(self.rows())

    def _repr_html_(self) -> str:
        row = '<tr><th style="text-align: left">{}</th><td style="text-align: left">{}</td></tr>'
        return f'<table>{"".join(row.format(*map(html.escape, cells)) for cells in self.rows())}</table>'


def format_rows(rows: list[tuple[str, str]]) -> str:
    return '\n'.join(f'{label:<16}{text}' for label, text in rows)


def compare(
    original: Any, rom: Any, *, mu: Any = None, band: tuple[float, float] | None = None, time_limit: float | None = None
) -> Comparison:
    """Measure how far a reduced model is from its original.

    The frequencies follow the models' poles and are refined around the peaks of the error. For models with up to
    600 states together, the worst error is certified. A function is evaluated a few hundred times. An original with
    more than 2000 states is first reduced to a very accurate model, which tells at which few frequencies to solve
    with it. If that fails, it is sampled at a few dozen. Without `time_limit`, every run gives the same figures.

    Parameters
    ----------
    original
        A model in either kind of time, a function s -> H(s), or samples `(s, Hs)`.
    rom
        A pyMOR or python-control state-space model or transfer function.
    mu
        Parameter values, if the original is parametric.
    band
        The lowest and the highest frequency to search, in rad/s. By default all.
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
    band = None if band is None else checked_band(band)
    reduced, source = Subject(rom), as_samples(original) or Subject(original, mu)
    check_compatible(source, reduced)
    guide = find_guide(source.lti) if isinstance(source, Subject) and source.is_large and deadline is None else None
    return _measure(source, reduced, guide, band, deadline, quick=False)


def compare_with_guide(original: Any, rom: Any, guide: Matrices | None, *, quick: bool) -> Comparison:
    """Compare, for a caller that has the guide at hand. `quick` limits the work to what the orders decide."""
    return _measure(as_samples(original) or Subject(original), Subject(rom), guide, None, None, quick=quick)


def _search(sweep: Sweep, original: Subject, rom: Subject, guide: Matrices | None, band: Band, *, quick: bool) -> bool:
    """Return whether the largest error is certified."""
    if original.is_cheap and not (quick and (original.order or 0) > EXACT_ORDER):
        sweep.sample(band)
        return band is None and sweep.certify()
    if guide is not None and guide.order > (rom.order or 0):  # a smaller one knows nothing of the error
        sweep.follow(Subject(guide.to_model()), band, quick=quick)
    else:
        sweep.sample(band, thorough=False)
    return False


def _measure(
    source: Subject | Samples,
    reduced: Subject,
    guide: Matrices | None,
    band: Band,
    deadline: float | None,
    *,
    quick: bool,
) -> Comparison:
    stable = bool(np.all(stability_margin(reduced.poles, reduced.sampling_time > 0) > 0))
    if isinstance(source, Subject):
        sweep = Sweep(source, reduced, deadline)
        exact, order, rms_error = _search(sweep, source, reduced, guide, band, quick=quick), source.order, None
        omega, errors, gains = sweep.omega, sweep.errors, sweep.gains
        inside = within(omega, band)
    else:
        omega, misfit = source.s.imag, difference(source.Hs, reduced(source.s.imag))
        errors, gains, inside = gains_or_nan(misfit), gains_or_nan(source.Hs), within(omega, band)
        exact, order, rms_error = False, None, norm(misfit[inside]) / (norm(source.Hs[inside]) or 1)
    inside &= np.isfinite(errors)
    if not inside.any():
        raise InputError('There is no frequency to compare at. Widen the band, or raise time_limit.')
    worst = np.flatnonzero(inside)[np.argmax(errors[inside])]
    return Comparison(
        original_order=order,
        order=reduced.order or 0,
        stable=stable,
        dc_error=float(errors[0]) if omega[0] == 0 and np.isfinite(errors[0]) else None,
        worst_error=float(errors[worst]),
        worst_frequency=float(omega[worst]),
        relative_error=float(errors[worst] / (gains[inside].max() or 1)),
        rms_error=rms_error,
        exact=exact,
        frequency_count=int(inside.sum()),
    )
