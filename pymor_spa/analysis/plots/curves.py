"""The values behind the plots over frequency, which a report computes once for all of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymor_spa.analysis.original import source_of
from pymor_spa.analysis.plots.drawing import ORIGINAL, finish, style
from pymor_spa.analysis.response import (
    ModelResponse,
    check_compatible,
    difference,
    frequency_range,
    within,
)
from pymor_spa.analysis.surrogate import find_surrogate
from pymor_spa.analysis.sweep import PEAKS, Band, Sweep
from pymor_spa.errors import InputError
from pymor_spa.io.tables.headings import FREQUENCY_UNITS, frequency_unit
from pymor_spa.linalg.basics import Array, gains
from pymor_spa.models.convert.to_lti import at_values
from pymor_spa.models.samples import Samples, checked_band
from pymor_spa.models.state_space import StateSpace
from pymor_spa.response.grids import resonances
from pymor_spa.response.peaks import highest_peaks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A band narrower than this ratio has too few ticks on a logarithmic axis.
_LINEAR_BAND = 12
#: A decade beyond the poles shows the asymptotes.
_MARGIN = 10
#: Frequencies on a curve: one a pixel, or a tenth of that where each takes a large factorization.
_POINTS, _FEW_POINTS = 600, 60
#: A curve that is off by this share looks the same on a logarithmic axis.
_INVISIBLE = 0.1
#: A peak of the surrogate that is so much taller than the solves beside it may be its own, and is not drawn.
_UNCONFIRMED = 1.5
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
        surrogate_for: Callable[[Any], StateSpace | None] = find_surrogate,
        *,
        unit: str | None = 'rad/s',
        marks: Sequence[float] = (),
    ) -> None:
        self.unit = plot_unit(original) if unit is None else frequency_unit(unit)
        reduced, source = {} if roms is None else labelled(roms, mu), source_of(original, roms, mu)
        band = None if band is None else checked_band(band)
        for model in reduced.values():
            check_compatible(source, model)
        self.label = 'Samples' if isinstance(source, Samples) else 'Original'
        if isinstance(source, Samples):
            inside = (source.s.imag > 0) & within(source.s.imag, band)
            if not inside.any():
                raise InputError('There is no sample in the band. Widen it.')
            self.omega, self.original = source.s.imag[inside], source.Hs[inside]
            self.fine = _between(self.omega, list(reduced.values()))
        else:
            matrices = surrogate_for(source) if source.is_large else None
            surrogate = source if source.has_poles else None if matrices is None else ModelResponse(matrices.to_model())
            self.omega = _grid(source, list(reduced.values()), surrogate, band, marks)
            self.original = source(self.omega)
            if surrogate is not None and not source.is_cheap:
                self.omega, self.original = _filled(self.omega, self.original, surrogate, list(reduced.values()))
            self.fine = self.omega
        #: The reduced models at the frequencies `fine`, which lie between the samples too.
        self.reduced = {label: model(self.fine) for label, model in reduced.items()}
        shared = np.searchsorted(self.fine, self.omega)
        self.errors = {label: difference(self.original, values[shared]) for label, values in self.reduced.items()}

    @property
    def axis(self) -> Array:
        return self.omega / FREQUENCY_UNITS[self.unit]

    @property
    def fine_axis(self) -> Array:
        return self.fine / FREQUENCY_UNITS[self.unit]

    @property
    def axis_label(self) -> str:
        return f'Frequency ({self.unit})'

    @property
    def scale(self) -> str:
        return 'linear' if self.omega[-1] < _LINEAR_BAND * self.omega[0] else 'log'

    def draw(self, ax: 'Axes', *, error: bool) -> 'Axes':
        """Draw the largest singular value of each model, or of its error."""
        line = ax.semilogy(self.axis, gains(self.original, np.nan), **ORIGINAL)[0]
        entries = [(line, f'{self.label}, gain' if error else self.label)]
        for k, (label, values) in enumerate((self.errors if error else self.reduced).items()):
            line = ax.semilogy(self.axis if error else self.fine_axis, gains(values, np.nan), **style(k))[0]
            entries.append((line, f'{label}, error' if error else label))
        ax.set_xscale(self.scale)
        return finish(ax, entries, self.axis_label, 'Gain' if self.original[0].size == 1 else 'Largest singular value')


def plot_unit(original: Any) -> str:
    """Return the unit of the file that samples came from, or else rad/s."""
    return getattr(original, 'unit', 'rad/s') if isinstance(original, Samples) else 'rad/s'


def labelled(models: Any, mu: Any = None) -> dict[str, ModelResponse]:
    if isinstance(models, Mapping):
        responses = {str(label): ModelResponse(at_values(model, mu)) for label, model in models.items()}
    else:
        responses = {}
        for model in models if isinstance(models, list | tuple) else [models]:
            response = ModelResponse(at_values(model, mu))
            label = f'{getattr(model, "name", "Model")}, r = {response.order}'
            responses[label if label not in responses else f'{label} ({len(responses) + 1})'] = response
    if not responses:
        raise InputError('There is no model to plot. Pass at least one.')
    return responses


def _between(omega: Array, reduced: list[ModelResponse]) -> Array:
    """Add the models' resonances to the samples' frequencies, and enough points for smooth curves."""
    count = len(omega) * max(2, _POINTS // len(omega))
    spread = np.exp(np.interp(np.linspace(0, len(omega) - 1, count), np.arange(len(omega)), np.log(omega)))
    peaks = [resonances(model.s_plane_poles, (-3, -1, 0, 1, 3)) for model in reduced if model.has_poles]
    added = np.concatenate([spread, *peaks])
    return np.union1d(omega, added[(omega[0] < added) & (added < omega[-1])])


def _filled(omega: Array, values: Array, surrogate: ModelResponse, reduced: list[ModelResponse]) -> tuple[Array, Array]:
    """Add the surrogate's values between those neighbouring solves at which it cannot be told from the original."""
    deviation = values - surrogate(omega)
    agrees = np.all(abs(deviation) <= _INVISIBLE * abs(values), axis=(1, 2))
    for model in reduced:
        agrees &= gains(deviation) < _INVISIBLE * gains(difference(values, model(omega)))
    added = np.setdiff1d(_between(omega, [surrogate]), omega)
    after = np.searchsorted(omega, added).clip(1, len(omega) - 1)
    filling, solved = surrogate(added), gains(values)
    towers = gains(filling) > _UNCONFIRMED * np.maximum(solved[after - 1], solved[after])
    chosen = agrees[after - 1] & agrees[after] & ~np.isin(after, after[towers])
    order = np.argsort(omega := np.append(omega, added[chosen]))
    return omega[order], np.concatenate([values, filling[chosen]])[order]


def _grid(
    original: ModelResponse,
    reduced: list[ModelResponse],
    surrogate: ModelResponse | None,
    band: Band,
    marks: Sequence[float],
) -> Array:
    """Return frequencies that include the resonances, and the highest peaks of gain and error."""
    is_cheap, witnesses = original.is_cheap, reduced or ([] if surrogate is None else [surrogate])
    if not witnesses and band is None:
        raise InputError('There are no poles to choose the frequencies by. Pass band=(lowest, highest) in rad/s.')
    peaks = [resonances(model.s_plane_poles, (-1, 0, 1) if is_cheap else (0,)) for model in witnesses]
    places = [mark for mark in marks if 0 < mark < np.inf]
    peaks.append(np.array(places))
    searched = surrogate or (original if is_cheap else None)
    for sweep in [] if searched is None else [Sweep(searched, model).sample(band) for model in reduced]:
        tallest = highest_peaks(sweep.errors, PEAKS)
        peaks += [sweep.omega[tallest], sweep.omega[highest_peaks(sweep.gains, PEAKS)]]
        ends = sweep.errors[np.isfinite(sweep.errors)][[0, -1]]
        level = max(_PROMINENCE * ends.max(), _ROUNDING * np.nanmax(sweep.gains))
        places += [*sweep.omega[tallest[sweep.errors[tallest] > level]], *_plateau(sweep)]
    if band is None:
        lowest, highest = frequency_range(witnesses, _MARGIN, surrogate)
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
