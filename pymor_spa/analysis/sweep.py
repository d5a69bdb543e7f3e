"""The search for the largest error over frequency: the supremum of σ₁(G(iω)), where G = H − Hᵣ.

The search of `response.peaks` gives a lower bound γ. For small models it is then certified: the Hamiltonian test of
`response.passivity` finds all frequencies at which a singular value of G(iω) equals γ.
The errors midway between those frequencies raise γ, until none is larger (Bruinsma and Steinbuch, "A fast algorithm
to compute the H∞-norm of a transfer function matrix", 1990).

For a large original, the search runs on a surrogate, and the original is solved with only where that found peaks.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pymor_spa.analysis.poles import ZERO_POLE_TOLERANCE
from pymor_spa.analysis.response import ModelResponse, difference, frequency_range, within
from pymor_spa.linalg.basics import Array, gains
from pymor_spa.linalg.machine import core_count
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.linalg.scaling import scaled, state_scaling
from pymor_spa.models.state_space import StateSpace, parallel
from pymor_spa.models.transforms.cayley import in_continuous_time
from pymor_spa.response.grids import COMPARISON_GRID, COSTLY_COMPARISON_GRID, resolving_grid, resonances
from pymor_spa.response.passivity import hamiltonian_eigenvalues
from pymor_spa.response.peaks import highest_peaks, refine, steep_dips
from pymor_spa.weighted.weighting import Weighting

#: The lowest and the highest frequency in rad/s, or `None` for all frequencies.
Band = tuple[float, float] | None

#: Up to this order of both models together, the Hamiltonian's eigenvalues take about a second.
MAX_CERTIFIED_ORDER = 600
#: So many of the highest peaks are followed up, since sampled heights can put near ties in the wrong order.
PEAK_COUNT = 8
#: Only so many are followed up where each value takes a large factorization.
_COSTLY_PEAK_COUNT = 2
#: The interval around a peak is bisected so many times.
_BISECTION_ROUNDS = 12
#: It is bisected only so many times where each value takes a large factorization.
_COSTLY_BISECTION_ROUNDS = 4
#: An interval may be this many times as long as its distance from the nearest pole. A resonance then shows with 80% of
#: its height at least.
_MAX_INTERVAL_RATIO = 1.5
#: A surrogate is put to the test at so many frequencies across the band, away from its own peaks.
_SPOT_CHECK_COUNT = 5
#: A surrogate that mispredicts an error by more than this fraction of the worst one may have misplaced the peak.
_MAX_MISPREDICTION = 0.05
#: A channel gets frequencies of its own if its relative error is this many times that of the whole.
_SMALL_CHANNEL_RATIO = 30
#: Frequencies this close, relatively, differ only by rounding.
_FREQUENCY_TOLERANCE = 1e-12
#: A smaller relative error is a difference of nearly equal models, which the eigenvalues cannot resolve.
_MIN_CERTIFIED_ERROR = 1e-6
#: The narrowest peak has to be wider than this fraction of the fastest pole, since eigenvalues are off by ε times that.
_MIN_CERTIFIED_WIDTH = 1e-11
#: A certified error has this relative accuracy, which is more digits than are printed.
_LEVEL_GAP = 1e-6
#: The iteration converges quadratically, so needing more levels than this means that rounding has taken over.
_MAX_LEVELS = 20
#: Under a time limit, the eigenvalues of a matrix of order 1000 count as so many seconds, as on a slow machine.
_EIGENVALUE_SECONDS = 2.0
#: At such sizes, that time grows with this power of the order.
_EIGENVALUE_EXPONENT = 2.5
#: Under a time limit, the next frequencies may take this many times as long as the last ones.
_TIME_SAFETY_FACTOR = 1.5


class Sweep:
    """Errors at a growing set of frequencies. Past a `deadline`, it ignores requests for more."""

    def __init__(
        self,
        original: ModelResponse,
        rom: ModelResponse,
        deadline: float | None = None,
        weighting: Weighting | None = None,
    ) -> None:
        self._original = original
        self._rom = rom
        self._deadline = deadline
        self._weighting = weighting or Weighting()
        #: The frequencies so far, in ascending order.
        self.omega = np.zeros(0)
        #: The errors there, with the weights, and relative to the gain if the weighting is.
        self.errors = np.zeros(0)
        #: The original's gains, in the same measure.
        self.gains = np.zeros(0)
        #: The largest weighted error and gain of each channel in the bands.
        self.channel_peaks = np.zeros((2, 1, 1))
        #: The four rows of `errors_and_gains`, with a column for each frequency.
        self._table = np.zeros((4, 0))
        self._seconds_per_point = 0.0
        self._evaluate(np.zeros(1))

    @property
    def plain_errors(self) -> Array:
        """The errors without weights."""
        return self._table[0]

    @property
    def plain_gains(self) -> Array:
        """The original's gains without weights."""
        return self._table[1]

    def sample(self, band: Band, *, thorough: bool = True) -> 'Sweep':
        """Cover the band with a grid, and refine that around the peaks. Unless `thorough`, take few values."""
        models = [self._rom, self._original] if thorough and self._can_use_original_poles() else [self._rom]
        finite_band = self._finite_band(band, models)
        self._add_infinity(band)
        self._add(self._grid(finite_band, models, thorough=thorough))

        rounds = _BISECTION_ROUNDS if thorough else _COSTLY_BISECTION_ROUNDS
        if thorough and self._weighting.relative:  # a relative error peaks where the gain dips
            self._refine(lambda: self.plain_gains, steep_dips, finite_band, rounds)
        peaks = partial(highest_peaks, count=PEAK_COUNT if thorough else _COSTLY_PEAK_COUNT)
        self._refine(lambda: self.errors, peaks, finite_band, rounds)
        return self

    def follow(self, surrogate: ModelResponse, band: Band, *, quick: bool) -> None:
        """Look where the surrogate's error and gain peak. Unless `quick`, test it, and sample if it fails."""
        forecast = Sweep(surrogate, self._rom, None, self._weighting).sample(band)
        self._add_infinity(band)
        # With a singular E there is no value at infinity, and the highest frequency stands in for it.
        has_value_at_infinity = np.isinf(self.omega[-1])
        usable = within(forecast.omega, band) & (np.isfinite(forecast.omega) | has_value_at_infinity)
        omega = forecast.omega[usable]
        count = _COSTLY_PEAK_COUNT if quick and not self._original.is_cheap else PEAK_COUNT
        self._add(omega[highest_peaks(forecast.errors[usable], count)])
        self._add(omega[highest_peaks(forecast.gains[usable], 1)])
        self._add(omega[highest_peaks(forecast.plain_gains[usable], 1)])
        self._add_peaks_of_small_channel(surrogate, forecast, omega[np.isfinite(omega)])
        if quick:
            return

        self._add(np.geomspace(*self._finite_band(band, [self._rom, surrogate]), _SPOT_CHECK_COUNT))
        forecast._add(self.omega)
        if not self._agrees_with(forecast, band):
            self.sample(band, thorough=False)

    def certify(self) -> bool:
        """Run the level-set iteration from the largest error so far, and return whether that is now exact."""
        if not self._can_use_original_poles() or not self._is_resolvable():
            return False
        original = self._original.standard
        rom = self._rom.standard
        sampling_time = self._rom.sampling_time
        error_system = parallel(original, replace(rom, C=-rom.C, D=-rom.D))
        if sampling_time:
            error_system = in_continuous_time(error_system)

        for _ in range(_MAX_LEVELS):
            level = (1 + _LEVEL_GAP) * max(self.errors.max(), np.linalg.norm(error_system.D, 2))
            if not self._has_time_for_eigenvalues(2 * error_system.order):
                return False
            omega = _crossings(error_system, level)
            if sampling_time:
                omega = 2 * np.arctan(omega) / sampling_time
            midpoints = np.append((omega[1:] + omega[:-1]) / 2, np.sqrt(omega[1:] * omega[:-1]))
            was_in_time = self._add(midpoints)
            if not was_in_time:
                return False
            if self.errors.max() <= level:
                return True
        return False

    def _finite_band(self, band: Band, models: list[ModelResponse]) -> tuple[float, float]:
        """Replace the open ends of a band by frequencies beyond which nothing changes."""
        margin = COMPARISON_GRID.margin
        lowest, highest = frequency_range(models, margin)
        weight_magnitudes = abs(self._weighting.s_plane_poles)
        if len(weight_magnitudes):
            lowest = min(lowest, weight_magnitudes.min() / margin)
            highest = max(highest, weight_magnitudes.max() * margin)

        start, end = band or (0, np.inf)
        if not np.isfinite(end):
            sampling_time = self._rom.sampling_time
            end = np.pi / sampling_time if sampling_time else max(highest, start * margin)
        if start == 0:
            start = min(lowest, end / margin)
        return start, end

    def _grid(self, band: tuple[float, float], models: list[ModelResponse], *, thorough: bool) -> Array:
        """Return frequencies across the band, with the resonances of the reduced model and of the weights."""
        omega = (COMPARISON_GRID if thorough else COSTLY_COMPARISON_GRID).between(*band)
        if thorough:
            poles = np.concatenate([self._weighting.s_plane_poles, *(model.s_plane_poles for model in models)])
            # Real poles make peaks a decade wide, unless they are the delays of a discrete-time model.
            sharp_poles = poles if self._rom.sampling_time else poles[poles.imag != 0]
            omega = resolving_grid(omega, sharp_poles, _MAX_INTERVAL_RATIO)
        omega = np.concatenate([omega, self._weighting.s_plane_poles.imag, resonances(self._rom.s_plane_poles)])
        return omega[within(omega, band)]

    def _refine(self, curve: Callable[[], Array], select: Callable[[Array], Array], band: Band, rounds: int) -> None:
        """Add frequencies around the selected places of one of the recorded curves."""

        def recorded(omega: Array) -> Array:
            self._add(omega)
            return np.interp(omega, self.omega, curve())  # past a deadline, some of them are missing

        inside = within(self.omega, band)
        refine(recorded, self.omega[inside], curve()[inside], lambda _, values: select(values), rounds=rounds)

    def _add_peaks_of_small_channel(self, surrogate: ModelResponse, forecast: 'Sweep', omega: Array) -> None:
        """Look where a channel that is far smaller than the others has its largest gain and error, among `omega`."""
        relative_errors = relative_channel_errors(*forecast.channel_peaks)
        limit = _SMALL_CHANNEL_RATIO * np.nanmax(forecast.errors) / (np.nanmax(forecast.gains) or 1)
        if relative_errors.max() > limit:
            i, j = np.unravel_index(relative_errors.argmax(), relative_errors.shape)
            values = surrogate(omega)[:, i, j]
            errors = values - self._rom(omega)[:, i, j]
            self._add(omega[[np.nanargmax(abs(values)), np.nanargmax(abs(errors))]])

    def _agrees_with(self, forecast: 'Sweep', band: Band) -> bool:
        """Tell whether the errors against a surrogate are close to those against the original."""
        in_band = within(self.omega, band)
        usable = in_band & np.isfinite(self.omega + self.errors)
        predicted = np.interp(self.omega[usable], forecast.omega, forecast.errors)
        worst_error = np.nan_to_num(self.errors[in_band]).max()
        return bool(np.all(abs(predicted - self.errors[usable]) <= _MAX_MISPREDICTION * worst_error))

    def _is_resolvable(self) -> bool:
        """Tell whether the Hamiltonian's eigenvalues are cheap, and accurate enough to certify the error."""
        poles = np.append(self._original.s_plane_poles, self._rom.s_plane_poles)
        min_widths = np.maximum(ZERO_POLE_TOLERANCE * abs(poles), _MIN_CERTIFIED_WIDTH * abs(poles).max(initial=0))
        is_damped = bool(np.all(abs(poles.real) > min_widths))
        is_above_rounding = self.errors.max() > _MIN_CERTIFIED_ERROR * self.gains.max()
        return len(poles) <= MAX_CERTIFIED_ORDER and is_damped and is_above_rounding

    def _can_use_original_poles(self) -> bool:
        return self._has_time_for_eigenvalues(self._original.order or 0) and self._original.has_poles

    def _has_time_for_eigenvalues(self, order: int) -> bool:
        seconds = _EIGENVALUE_SECONDS * (order / 1000) ** _EIGENVALUE_EXPONENT
        return self._deadline is None or time.monotonic() + seconds < self._deadline

    def _add_infinity(self, band: Band) -> None:
        """Add the error at infinite frequency, if the band goes that far and the original's feedthrough is known."""
        is_unbounded = band is None or np.isinf(band[1])
        is_missing = np.isfinite(self.omega[-1])
        if is_unbounded and is_missing and not self._rom.sampling_time:
            feedthrough = self._original.evaluator.feedthrough
            if feedthrough is not None:
                self._store(np.array([np.inf]), feedthrough[None], self._rom.standard.D[None])

    def _add(self, omega: Array) -> bool:
        """Evaluate at those of these frequencies that are new, and return whether there was time for all of them."""
        is_known = np.isclose(omega[:, None], self.omega, rtol=_FREQUENCY_TOLERANCE, atol=0).any(axis=1)
        omega = np.unique(omega[~is_known])
        while len(omega):
            count = self._next_batch_size(len(omega))
            if count < 1:
                return False
            chosen = np.linspace(0, len(omega) - 1, count).round().astype(int)
            self._evaluate(omega[chosen])
            omega = np.delete(omega, chosen)
        return True

    def _next_batch_size(self, wanted: int) -> int:
        if self._deadline is None:
            return wanted
        affordable = (self._deadline - time.monotonic()) / (_TIME_SAFETY_FACTOR * self._seconds_per_point)
        # Batches double, so that the first ones tell what the later ones will cost.
        return int(min(wanted, max(core_count(), len(self.omega)), affordable))

    def _evaluate(self, omega: Array) -> None:
        """Evaluate both models, store the errors, and note how long that took."""
        start = time.monotonic()
        try:
            with np.errstate(all='ignore'):
                values = self._original(omega)
        except ArithmeticError:  # a function with a pole, or a removable singularity, at 0
            if omega.any():
                raise
            values = np.nan * self._rom(omega)
        self._store(omega, values, self._rom(omega))
        seconds = max(time.monotonic() - start, time.get_clock_info('monotonic').resolution)
        self._seconds_per_point = seconds / len(omega)

    def _store(self, omega: Array, original: Array, reduced: Array) -> None:
        """Merge the values of both models at new frequencies into the sorted curves."""
        ascending = np.argsort(np.append(self.omega, omega))
        new_columns = errors_and_gains(omega, original, reduced, self._weighting)
        self._table = np.hstack([self._table, new_columns])[:, ascending]
        self.omega = np.append(self.omega, omega)[ascending]
        self.channel_peaks = np.maximum(self.channel_peaks, channel_peaks(omega, original, reduced, self._weighting))
        self.errors = self._table[2]
        self.gains = self._table[3]
        if self._weighting.relative:
            model = self._original if self._can_use_original_poles() else self._rom
            floor = self._weighting.floor(self.omega, self.plain_gains, model.s_plane_poles)
            divisor = np.maximum(self.plain_gains, floor)
            self.errors = self.errors / divisor
            self.gains = self.gains / divisor


def errors_and_gains(omega: Array, original: Array, reduced: Array, weighting: Weighting) -> Array:
    """Return four rows: the errors and the original's gains, and both again with the weights."""
    stacks = [difference(original, reduced), original]
    plain = [gains(values, np.nan) for values in stacks]
    if not weighting.has_weights:
        return np.array(plain + plain)
    with np.errstate(invalid='ignore'):  # at a pole
        weighted = [gains(weighting.weighted(omega, values), np.nan) for values in stacks]
    return np.array(plain + weighted)


def channel_peaks(omega: Array, original: Array, reduced: Array, weighting: Weighting) -> Array:
    """Return two matrices: the largest weighted error of each channel in the bands, and its largest gain."""
    usable = weighting.contains(omega) & np.isfinite(original - reduced).all(axis=(1, 2))
    stacks = [(original - reduced)[usable], original[usable]]
    return np.array([abs(weighting.weighted(omega[usable], values)).max(axis=0, initial=0) for values in stacks])


def relative_channel_errors(errors: Array, peaks: Array) -> Array:
    """Return each channel's error over the peak gain of its output or of its input, whichever is lower.

    Faint crosstalk between two strong channels is not judged by its own size, since no choice of units raises it.
    """
    sizes = np.minimum(peaks.max(axis=1, keepdims=True), peaks.max(axis=0))
    return np.divide(errors, sizes, out=np.zeros_like(errors), where=sizes > DOUBLE * peaks.max())


def _crossings(system: StateSpace, level: float) -> Array:
    """Return frequencies that include all at which a singular value equals `level`: a Hamiltonian's eigenvalues."""
    d = state_scaling(system.A, system.B, system.C)
    A = scaled(system.A, 1 / d, d)
    B = system.B / d[:, None]
    C = system.C * d / level
    D = system.D / level
    return np.unique(abs(hamiltonian_eigenvalues(A, B, C, D, 'scattering').imag))
