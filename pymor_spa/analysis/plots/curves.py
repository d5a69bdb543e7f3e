"""The values behind the plots over frequency, which a report computes once for all of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymor_spa.analysis.original import original_response
from pymor_spa.analysis.plots.drawing import ORIGINAL_STYLE, finish_axes, reduced_style
from pymor_spa.analysis.response import (
    ModelResponse,
    as_model_list,
    check_compatible,
    difference,
    frequency_range,
    within,
)
from pymor_spa.analysis.surrogate import find_surrogate
from pymor_spa.analysis.sweep import PEAK_COUNT, Band, Sweep
from pymor_spa.errors import InputError
from pymor_spa.io.tables.headings import FREQUENCY_UNITS, frequency_unit
from pymor_spa.linalg.basics import Array, gains
from pymor_spa.models.convert.to_lti import assembled_if_parametric
from pymor_spa.models.samples import Samples, checked_band
from pymor_spa.models.state_space import StateSpace
from pymor_spa.response.grids import resonances
from pymor_spa.response.peaks import highest_peaks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A band narrower than this ratio has too few ticks on a logarithmic axis.
_MIN_LOG_AXIS_RATIO = 12
#: The axis goes this factor beyond the poles, since a decade shows the asymptotes.
_AXIS_MARGIN = 10
#: A curve has so many frequencies, about one for each pixel.
_POINT_COUNT = 600
#: It has a tenth of that where each takes a large factorization.
_COSTLY_POINT_COUNT = 60
#: A curve that is off by this fraction looks the same on a logarithmic axis.
_MAX_INVISIBLE_DEVIATION = 0.1
#: A peak of the surrogate that is more than this many times as tall as the solves beside it may be a spurious
#: resonance, and is not drawn.
_MAX_UNCONFIRMED_PEAK = 1.5
#: A peak has to exceed the errors at both ends of the axis by this factor, to be told from a plateau.
_MIN_PROMINENCE = 1.01
#: An error that is worst at 0 or at infinity is shown until it has reached this fraction of that.
_PLATEAU_FRACTION = 0.95
#: An error below this fraction of the peak gain is rounding, and its place means nothing.
_ROUNDING_LEVEL = 1e-10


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
        self.unit = _default_unit(original) if unit is None else frequency_unit(unit)
        reduced = {} if roms is None else labelled_responses(roms, mu)
        source = original_response(original, roms, mu)
        band = None if band is None else checked_band(band)
        models = list(reduced.values())
        for model in models:
            check_compatible(source, model)

        if isinstance(source, Samples):
            omega, values = _samples_in_band(source, band)
            fine_omega = _densified(omega, models)
        else:
            omega, values = _model_curve(source, models, _surrogate(source, surrogate_for), band, marks)
            fine_omega = omega
        self.label = 'Samples' if isinstance(source, Samples) else 'Original'
        #: The frequencies at which the original and the errors are known.
        self.omega = omega
        self.original = values
        #: The frequencies of the reduced models, which lie between the samples too.
        self.fine_omega = fine_omega
        self.reduced = {label: model(fine_omega) for label, model in reduced.items()}
        common = np.searchsorted(fine_omega, omega)
        self.errors = {label: difference(values, curve[common]) for label, curve in self.reduced.items()}

    @property
    def axis(self) -> Array:
        """The frequencies `omega` in the unit of the plot."""
        return self.omega / FREQUENCY_UNITS[self.unit]

    @property
    def fine_axis(self) -> Array:
        """The frequencies `fine_omega` in the unit of the plot."""
        return self.fine_omega / FREQUENCY_UNITS[self.unit]

    @property
    def axis_label(self) -> str:
        return f'Frequency ({self.unit})'

    @property
    def scale(self) -> str:
        return 'linear' if self.omega[-1] < _MIN_LOG_AXIS_RATIO * self.omega[0] else 'log'

    def draw(self, ax: 'Axes', *, error: bool) -> 'Axes':
        """Draw the largest singular value of each model, or of its error."""
        line = ax.semilogy(self.axis, gains(self.original, np.nan), **ORIGINAL_STYLE)[0]
        entries = [(line, f'{self.label}, gain' if error else self.label)]
        curves = self.errors if error else self.reduced
        axis = self.axis if error else self.fine_axis
        for k, (label, values) in enumerate(curves.items()):
            line = ax.semilogy(axis, gains(values, np.nan), **reduced_style(k))[0]
            entries.append((line, f'{label}, error' if error else label))
        ax.set_xscale(self.scale)
        has_one_channel = self.original[0].size == 1
        return finish_axes(ax, entries, self.axis_label, 'Gain' if has_one_channel else 'Largest singular value')


def labelled_responses(models: Any, mu: Any = None) -> dict[str, ModelResponse]:
    """Return the responses of models by their labels: the keys of a dictionary, or else their names and orders."""
    if isinstance(models, Mapping):
        responses = {str(label): ModelResponse(assembled_if_parametric(model, mu)) for label, model in models.items()}
    else:
        responses = {}
        for model in as_model_list(models):
            response = ModelResponse(assembled_if_parametric(model, mu))
            label = f'{getattr(model, "name", "Model")}, r = {response.order}'
            if label in responses:
                label = f'{label} ({len(responses) + 1})'
            responses[label] = response
    if not responses:
        raise InputError('There is no model to plot. Pass at least one.')
    return responses


def _default_unit(original: Any) -> str:
    """Return the unit of the file that samples came from, or else rad/s."""
    return getattr(original, 'unit', 'rad/s') if isinstance(original, Samples) else 'rad/s'


def _samples_in_band(samples: Samples, band: Band) -> tuple[Array, Array]:
    """Return the frequencies and values of the samples in the band, but for that at 0."""
    omega = samples.s.imag
    inside = (omega > 0) & within(omega, band)
    if not inside.any():
        raise InputError('There is no sample in the band. Widen it.')
    return omega[inside], samples.Hs[inside]


def _surrogate(original: ModelResponse, surrogate_for: Callable[[Any], StateSpace | None]) -> ModelResponse | None:
    """Return a small model whose poles stand for the original's, if there is one. A small original is its own."""
    system = surrogate_for(original) if original.is_large else None
    if original.has_poles:
        return original
    return None if system is None else ModelResponse(system.to_model())


def _model_curve(
    original: ModelResponse,
    reduced: list[ModelResponse],
    surrogate: ModelResponse | None,
    band: Band,
    marks: Sequence[float],
) -> tuple[Array, Array]:
    """Return frequencies, and the original's values there. A costly original is solved with at only some of them."""
    omega = _grid(original, reduced, surrogate, band, marks)
    values = original(omega)
    if surrogate is None or original.is_cheap:
        return omega, values
    return _filled_in(omega, values, surrogate, reduced)


def _densified(omega: Array, models: list[ModelResponse]) -> Array:
    """Add the models' resonances between some frequencies, and enough points for smooth curves."""
    count = len(omega) * max(2, _POINT_COUNT // len(omega))
    spread = np.exp(np.interp(np.linspace(0, len(omega) - 1, count), np.arange(len(omega)), np.log(omega)))
    peaks = [resonances(model.s_plane_poles, (-3, -1, 0, 1, 3)) for model in models if model.has_poles]
    added = np.concatenate([spread, *peaks])
    return np.union1d(omega, added[(omega[0] < added) & (added < omega[-1])])


def _filled_in(
    omega: Array, values: Array, surrogate: ModelResponse, reduced: list[ModelResponse]
) -> tuple[Array, Array]:
    """Add the surrogate's values between those neighbouring solves at which it cannot be told from the original."""
    deviation = values - surrogate(omega)
    agrees = np.all(abs(deviation) <= _MAX_INVISIBLE_DEVIATION * abs(values), axis=(1, 2))
    for model in reduced:  # the curves of the errors have to look the same too
        agrees &= gains(deviation) < _MAX_INVISIBLE_DEVIATION * gains(difference(values, model(omega)))

    added = np.setdiff1d(_densified(omega, [surrogate]), omega)
    added_values = surrogate(added)
    # Each added frequency lies between the solves with these two indices.
    after = np.searchsorted(omega, added).clip(1, len(omega) - 1)
    before = after - 1
    solved_gains = gains(values)
    is_unconfirmed = gains(added_values) > _MAX_UNCONFIRMED_PEAK * np.maximum(solved_gains[before], solved_gains[after])
    chosen = agrees[before] & agrees[after] & ~np.isin(after, after[is_unconfirmed])

    all_omega = np.append(omega, added[chosen])
    ascending = np.argsort(all_omega)
    return all_omega[ascending], np.concatenate([values, added_values[chosen]])[ascending]


def _grid(
    original: ModelResponse,
    reduced: list[ModelResponse],
    surrogate: ModelResponse | None,
    band: Band,
    marks: Sequence[float],
) -> Array:
    """Return frequencies that include the resonances, and the highest peaks of gain and error."""
    is_cheap = original.is_cheap
    pole_models = reduced
    if not reduced and surrogate is not None:
        pole_models = [surrogate]
    if not pole_models and band is None:
        raise InputError('There are no poles to choose the frequencies by. Pass band=(lowest, highest) in rad/s.')

    # The grid holds the `peaks` that lie in the band, and a band that we choose holds all of `must_show`.
    peaks = [resonances(model.s_plane_poles, (-1, 0, 1) if is_cheap else (0,)) for model in pole_models]
    must_show = [mark for mark in marks if 0 < mark < np.inf]
    peaks.append(np.array(must_show))
    if surrogate is not None or is_cheap:
        for model in reduced:
            sweep = Sweep(surrogate or original, model).sample(band)
            error_peaks = highest_peaks(sweep.errors, PEAK_COUNT)
            peaks += [sweep.omega[error_peaks], sweep.omega[highest_peaks(sweep.gains, PEAK_COUNT)]]
            must_show += [*_prominent_frequencies(sweep, error_peaks), *_plateau_edge(sweep)]

    if band is None:
        lowest, highest = frequency_range(pole_models, _AXIS_MARGIN, surrogate)
        lowest = min([lowest, *(omega / _AXIS_MARGIN for omega in must_show)])
        if not original.sampling_time:  # else the axis ends at the Nyquist frequency
            highest = max([highest, *(omega * _AXIS_MARGIN for omega in must_show)])
        band = (lowest, highest)
    omega = np.concatenate([np.geomspace(*band, _POINT_COUNT if is_cheap else _COSTLY_POINT_COUNT), *peaks])
    return np.unique(omega[within(omega, band)])


def _prominent_frequencies(sweep: Sweep, peaks: Array) -> Array:
    """Return the frequencies of those `peaks` of the error that rise above both its ends, and above rounding."""
    ends = sweep.errors[np.isfinite(sweep.errors)][[0, -1]]
    level = max(_MIN_PROMINENCE * ends.max(), _ROUNDING_LEVEL * np.nanmax(sweep.gains))
    return sweep.omega[peaks[sweep.errors[peaks] > level]]


def _plateau_edge(sweep: Sweep) -> list[float]:
    """Return the frequency at which the error has all but reached a worst value that lies at either end, if any."""
    usable = np.isfinite(sweep.errors) & np.isfinite(sweep.omega) & (sweep.omega > 0)
    omega = sweep.omega[usable]
    errors = sweep.errors[usable]
    is_high = errors >= _PLATEAU_FRACTION * errors.max(initial=0)
    if is_high.all() or errors.max() <= _ROUNDING_LEVEL * np.nanmax(sweep.gains[usable]):
        return []
    low = np.flatnonzero(~is_high)
    if is_high[0]:
        return [omega[low[0] - 1]]
    if is_high[-1]:
        return [omega[low[-1] + 1]]
    return []
