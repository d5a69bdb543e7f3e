"""The values behind the plots over frequency, which a report computes once for all of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymor_spa.analysis.drawing import ORIGINAL, finish, style
from pymor_spa.analysis.guide import find_guide
from pymor_spa.analysis.subject import (
    Subject,
    as_samples,
    check_compatible,
    difference,
    frequency_range,
    gains_or_nan,
    resonances,
    within,
)
from pymor_spa.analysis.sweep import PEAKS, Band, Sweep, highest_peaks
from pymor_spa.errors import InputError
from pymor_spa.frequency.samples import Samples, checked_band
from pymor_spa.io.headings import FREQUENCY_UNITS, frequency_unit
from pymor_spa.linalg.basics import Array
from pymor_spa.systems.matrices import Matrices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A band narrower than this ratio has too few ticks on a logarithmic axis.
_LINEAR_BAND = 12
#: A decade beyond the poles shows the asymptotes.
_MARGIN = 10
#: Frequencies on a curve: one a pixel, or a tenth of that where each takes a large factorization.
_POINTS, _FEW_POINTS = 600, 60
#: A peak has to exceed the errors at both ends of the axis by this factor, to be told from a plateau.
_PROMINENCE = 1.01
#: An error that is worst at 0 or at infinity is shown until it has reached this fraction of that.
_PLATEAU = 0.95
#: An error below this fraction of the peak gain is rounding, and its place means nothing.
_ROUNDING = 1e-10


class FrequencyCurves:
    """An original and its reduced models at common frequencies, which include those in `marks`."""

    def __init__(
        self,
        original: Any,
        roms: Any,
        band: Any,
        mu: Any,
        guide_for: Callable[[Any], Matrices | None] = find_guide,
        *,
        unit: str | None = 'rad/s',
        marks: Sequence[float] = (),
    ) -> None:
        self.unit = plot_unit(original) if unit is None else frequency_unit(unit)
        reduced, source = {} if roms is None else labelled(roms), as_samples(original) or Subject(original, mu)
        band = None if band is None else checked_band(band)
        for subject in reduced.values():
            check_compatible(source, subject)
        self.label = 'Samples' if isinstance(source, Samples) else 'Original'
        if isinstance(source, Samples):
            inside = (source.s.imag > 0) & within(source.s.imag, band)
            if not inside.any():
                raise InputError('There is no sample in the band. Widen it.')
            self.omega, self.original = source.s.imag[inside], source.Hs[inside]
        else:
            matrices = guide_for(source.lti) if source.is_large else None
            guide = source if source.has_poles else None if matrices is None else Subject(matrices.to_model())
            self.omega = _grid(source, list(reduced.values()), guide, band, marks)
            self.original = source(self.omega)
        self.reduced = {label: subject(self.omega) for label, subject in reduced.items()}
        self.errors = {label: difference(self.original, values) for label, values in self.reduced.items()}

    @property
    def axis(self) -> Array:
        return self.omega / FREQUENCY_UNITS[self.unit]

    @property
    def axis_label(self) -> str:
        return f'Frequency ({self.unit})'

    @property
    def scale(self) -> str:
        return 'linear' if self.omega[-1] < _LINEAR_BAND * self.omega[0] else 'log'

    def draw(self, ax: 'Axes', *, error: bool) -> 'Axes':
        """Draw the largest singular value of each model, or of its error."""
        line = ax.semilogy(self.axis, gains_or_nan(self.original), **ORIGINAL)[0]
        entries = [(line, f'{self.label}, gain' if error else self.label)]
        for k, (label, values) in enumerate((self.errors if error else self.reduced).items()):
            line = ax.semilogy(self.axis, gains_or_nan(values), **style(k))[0]
            entries.append((line, f'{label}, error' if error else label))
        ax.set_xscale(self.scale)
        return finish(ax, entries, self.axis_label, 'Gain' if self.original[0].size == 1 else 'Largest singular value')


def plot_unit(original: Any) -> str:
    """Return the unit of the file that samples came from, or else rad/s."""
    return getattr(original, 'unit', 'rad/s') if isinstance(original, Samples) else 'rad/s'


def labelled(models: Any) -> dict[str, Subject]:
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


def _grid(
    original: Subject, reduced: list[Subject], guide: Subject | None, band: Band, marks: Sequence[float]
) -> Array:
    """Return frequencies that include the resonances, and the highest peaks of gain and error."""
    is_cheap, witnesses = original.is_cheap, reduced or ([] if guide is None else [guide])
    if not witnesses and band is None:
        raise InputError('There are no poles to choose the frequencies by. Pass band=(lowest, highest) in rad/s.')
    peaks = [resonances(subject, np.array([-1.0, 0, 1]) if is_cheap else np.zeros(1)) for subject in witnesses]
    places = [mark for mark in marks if 0 < mark < np.inf]
    peaks.append(np.array(places))
    searched = guide or (original if is_cheap else None)
    for sweep in [] if searched is None else [Sweep(searched, subject).sample(band) for subject in reduced]:
        tallest = highest_peaks(sweep.errors, PEAKS)
        peaks += [sweep.omega[tallest], sweep.omega[highest_peaks(sweep.gains, PEAKS)]]
        ends = sweep.errors[np.isfinite(sweep.errors)][[0, -1]]
        places += [*sweep.omega[tallest[sweep.errors[tallest] > _PROMINENCE * ends.max()]], *_plateau(sweep)]
    if band is None:
        lowest, highest = frequency_range(witnesses, _MARGIN, guide)
        lowest = min([lowest, *(omega / _MARGIN for omega in places)])
        band = lowest, highest if original.sampling_time else max([highest, *(omega * _MARGIN for omega in places)])
    omega = np.concatenate([np.geomspace(*band, _POINTS if is_cheap else _FEW_POINTS), *peaks])
    return np.unique(omega[within(omega, band)])


def _plateau(sweep: Sweep) -> list[float]:
    """Return the frequency at which the error has all but reached a worst value that lies at either end."""
    usable = np.isfinite(sweep.errors) & np.isfinite(sweep.omega) & (sweep.omega > 0)
    omega, errors = sweep.omega[usable], sweep.errors[usable]
    is_high = errors >= _PLATEAU * errors.max(initial=0)
    if is_high.all() or errors.max() <= _ROUNDING * np.nanmax(sweep.gains[usable]):
        return []
    low = np.flatnonzero(~is_high)
    return [omega[low[0] - 1]] if is_high[0] else [omega[low[-1] + 1]] if is_high[-1] else []
