"""The search for the largest error over frequency: the supremum of σ₁(G(iω)), where G = H − Hᵣ.

The search of `systems.peaks` gives a lower bound γ. For small models it is then certified: the Hamiltonian test of
`systems.passivity` finds all frequencies at which a singular value of G(iω) equals γ.
The errors midway between those frequencies raise γ, until none is larger (Bruinsma and Steinbuch, "A fast algorithm
to compute the H∞-norm of a transfer function matrix", 1990).

For a large original, the search runs on a surrogate, and the original is solved with only where that found peaks.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pymor_spa.analysis.poles import SCATTER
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

Band = tuple[float, float] | None

#: Up to this order of both models together, the Hamiltonian's eigenvalues take about a second.
EXACT_ORDER = 600
#: So many of the highest peaks are followed up, since sampled heights can put near ties in the wrong order.
PEAKS = 8
#: The same, where each value takes a large factorization.
FEW_PEAKS = 2
#: The rounds of bisection around a peak, and the same where each value takes a large factorization.
_ROUNDS = 12
_FEW_ROUNDS = 4
#: An interval's length over its distance from the nearest pole. A resonance then shows with 80% of its height at least.
_FINENESS = 1.5
#: Frequencies across the band at which a surrogate is put to the test, away from its own peaks.
_SPOT_CHECKS = 5
#: A surrogate that mispredicts an error by this fraction of the worst one may have misplaced the peak.
_MISPREDICTION = 0.05
#: A channel gets frequencies of its own if its relative error is this much larger than that of the whole.
_DWARFED = 30
#: Frequencies this close, relatively, differ only by rounding.
_SAME_FREQUENCY = 1e-12
#: A smaller relative error is a difference of nearly equal models, which the eigenvalues cannot resolve.
_LEAST_CERTIFIED = 1e-6
#: Eigenvalues are off by ε times the fastest pole, which has to be far less than the narrowest peak.
_NARROWEST_CERTIFIED = 1e-11
#: The relative accuracy of a certified error: more digits than are printed.
_LEVEL_GAP = 1e-6
#: The iteration converges quadratically, so needing more levels than this means that rounding has taken over.
_MOST_LEVELS = 20
#: For a time limit: the seconds that the eigenvalues of a matrix of order 1000 take on a slow machine, and the power
#: of the order with which they grow at such sizes.
_EIGENVALUE_SECONDS, _EIGENVALUE_GROWTH = 2.0, 2.5
#: For a time limit: the next frequencies may take this much longer than the last ones.
_TIME_RESERVE = 1.5


class Sweep:
    """Errors at a growing set of frequencies. Past a `deadline`, it ignores requests for more."""

    def __init__(
        self,
        original: ModelResponse,
        rom: ModelResponse,
        deadline: float | None = None,
        weighting: Weighting | None = None,
    ) -> None:
        self._original, self._rom, self._deadline = original, rom, deadline
        self._weighting = weighting or Weighting()
        self.omega, self.errors, self.gains = np.zeros(0), np.zeros(0), np.zeros(0)
        self._columns = np.zeros((4, 0))
        #: The largest weighted error and gain of each channel in the bands.
        self.channel_peaks = np.zeros((2, 1, 1))
        self._seconds_a_point = 0.0
        self._record(np.zeros(1))

    def sample(self, band: Band, *, thorough: bool = True) -> 'Sweep':
        """Cover the band from coarse to fine."""
        models = [self._rom, self._original] if thorough and self._has_poles() else [self._rom]
        lowest, highest = self._finite(band, models)
        self._add_infinity(band)
        omega = (COMPARISON_GRID if thorough else COSTLY_COMPARISON_GRID).between(lowest, highest)
        rates = np.concatenate([self._weighting.s_plane_poles, *(model.s_plane_poles for model in models)])
        if thorough:
            # Real poles make peaks a decade wide, unless they are the delays of a discrete-time model.
            omega = resolving_grid(omega, rates if self._rom.sampling_time else rates[rates.imag != 0], _FINENESS)
        omega = np.concatenate([omega, self._weighting.s_plane_poles.imag, resonances(self._rom.s_plane_poles)])
        self._add(omega[within(omega, (lowest, highest))])
        rounds = _ROUNDS if thorough else _FEW_ROUNDS
        if thorough and self._weighting.relative:
            self._refine(lambda: self.plain_gains, steep_dips, (lowest, highest), rounds)
        peaks = partial(highest_peaks, count=PEAKS if thorough else FEW_PEAKS)
        self._refine(lambda: self.errors, peaks, (lowest, highest), rounds)
        return self

    def follow(self, surrogate: ModelResponse, band: Band, *, quick: bool) -> None:
        """Look where the surrogate's error and gain peak. Unless `quick`, test it, and sample if it fails."""
        forecast = Sweep(surrogate, self._rom, None, self._weighting).sample(band)
        self._add_infinity(band)
        # With a singular E there is no value at infinity, and the highest frequency stands in for it.
        usable = within(forecast.omega, band) & (np.isfinite(forecast.omega) | np.isinf(self.omega[-1]))
        count = FEW_PEAKS if quick and not self._original.is_cheap else PEAKS
        for values, most in ((forecast.errors, count), (forecast.gains, 1), (forecast.plain_gains, 1)):
            self._add(forecast.omega[usable][highest_peaks(values[usable], most)])
        # A channel that is far smaller than the others has its worst error elsewhere.
        shares = channel_shares(*forecast.channel_peaks)
        if shares.max() > _DWARFED * np.nanmax(forecast.errors) / (np.nanmax(forecast.gains) or 1):
            omega = forecast.omega[usable & np.isfinite(forecast.omega)]
            i, j = np.unravel_index(shares.argmax(), shares.shape)
            values = surrogate(omega)[:, i, j]
            self._add(omega[[np.nanargmax(abs(each)) for each in (values, values - self._rom(omega)[:, i, j])]])
        if quick:
            return
        self._add(np.geomspace(*self._finite(band, [self._rom, surrogate]), _SPOT_CHECKS))
        forecast._add(self.omega)
        inside = within(self.omega, band) & np.isfinite(self.omega + self.errors)
        misses = abs(np.interp(self.omega[inside], forecast.omega, forecast.errors) - self.errors[inside])
        if not np.all(misses <= _MISPREDICTION * np.nan_to_num(self.errors[within(self.omega, band)]).max()):
            self.sample(band, thorough=False)

    def certify(self) -> bool:
        """Run the level-set iteration from the largest error so far, and return whether that is now exact."""
        if not self._has_poles() or not self._is_resolvable():
            return False
        first, second, step = self._original.standard, self._rom.standard, self._rom.sampling_time
        error = parallel(first, replace(second, C=-second.C, D=-second.D))
        error = in_continuous_time(error) if step else error
        for _ in range(_MOST_LEVELS):
            level = (1 + _LEVEL_GAP) * max(self.errors.max(), np.linalg.norm(error.D, 2))
            if not self._affords(2 * error.order):
                break
            omega = _crossings(error, level)
            omega = 2 * np.arctan(omega) / step if step else omega
            if not self._add(np.append((omega[1:] + omega[:-1]) / 2, np.sqrt(omega[1:] * omega[:-1]))):
                break
            if self.errors.max() <= level:
                return True
        return False

    @property
    def plain_errors(self) -> Array:
        """The errors without weights."""
        return self._columns[0]

    @property
    def plain_gains(self) -> Array:
        return self._columns[1]

    def _refine(self, curve: Callable[[], Array], select: Callable[[Array], Array], band: Band, rounds: int) -> None:
        """Add frequencies around the selected places of one of the recorded curves."""

        def recorded(omega: Array) -> Array:
            self._add(omega)
            return np.interp(omega, self.omega, curve())  # past a deadline, some of them are missing

        inside = within(self.omega, band)
        refine(recorded, self.omega[inside], curve()[inside], lambda _, values: select(values), rounds=rounds)

    def _finite(self, band: Band, models: list[ModelResponse]) -> tuple[float, float]:
        """Replace the open ends of a band by frequencies beyond which nothing changes."""
        (lowest, highest), (low, high) = frequency_range(models, COMPARISON_GRID.margin), band or (0, np.inf)
        if len(rates := abs(self._weighting.s_plane_poles)):
            lowest, highest = (
                min(lowest, rates.min() / COMPARISON_GRID.margin),
                max(highest, rates.max() * COMPARISON_GRID.margin),
            )
        if self._rom.sampling_time:
            highest = np.pi / self._rom.sampling_time
        elif np.isinf(high):
            highest = max(highest, low * COMPARISON_GRID.margin)
        high = high if np.isfinite(high) else highest
        return low or min(lowest, high / COMPARISON_GRID.margin), high

    def _is_resolvable(self) -> bool:
        rates = np.append(self._original.s_plane_poles, self._rom.s_plane_poles)
        narrowest = np.maximum(SCATTER * abs(rates), _NARROWEST_CERTIFIED * abs(rates).max(initial=0))
        is_damped = bool(np.all(abs(rates.real) > narrowest))
        return len(rates) <= EXACT_ORDER and is_damped and self.errors.max() > _LEAST_CERTIFIED * self.gains.max()

    def _has_poles(self) -> bool:
        return self._affords(self._original.order or 0) and self._original.has_poles

    def _affords(self, order: int) -> bool:
        seconds = _EIGENVALUE_SECONDS * (order / 1000) ** _EIGENVALUE_GROWTH
        return self._deadline is None or time.monotonic() + seconds < self._deadline

    def _add_infinity(self, band: Band) -> None:
        if (band is None or np.isinf(band[1])) and not self._rom.sampling_time and np.isfinite(self.omega[-1]):
            feedthrough = self._original.evaluator.feedthrough
            if feedthrough is not None:
                self._store(np.array([np.inf]), feedthrough[None], self._rom.standard.D[None])

    def _add(self, omega: Array) -> bool:
        """Return whether there was time for all of these frequencies."""
        is_known = np.isclose(omega[:, None], self.omega, rtol=_SAME_FREQUENCY, atol=0).any(axis=1)
        omega = np.unique(omega[~is_known])
        while len(omega):
            count = self._next_batch(len(omega))
            if count < 1:
                return False
            chosen = np.linspace(0, len(omega) - 1, count).round().astype(int)
            self._record(omega[chosen])
            omega = np.delete(omega, chosen)
        return True

    def _next_batch(self, wanted: int) -> int:
        if self._deadline is None:
            return wanted
        affordable = (self._deadline - time.monotonic()) / (_TIME_RESERVE * self._seconds_a_point)
        # Batches double, so that the first ones tell what the later ones will cost.
        return int(min(wanted, max(core_count(), len(self.omega)), affordable))

    def _record(self, omega: Array) -> None:
        start = time.monotonic()
        try:
            with np.errstate(all='ignore'):
                values = self._original(omega)
        except ArithmeticError:  # a function with a pole, or a removable singularity, at 0
            if omega.any():
                raise
            values = np.nan * self._rom(omega)
        self._store(omega, values, self._rom(omega))
        self._seconds_a_point = max(time.monotonic() - start, time.get_clock_info('monotonic').resolution) / len(omega)

    def _store(self, omega: Array, original: Array, reduced: Array) -> None:
        order = np.argsort(np.append(self.omega, omega))
        self._columns = np.hstack([self._columns, measured(omega, original, reduced, self._weighting)])[:, order]
        self.omega = np.append(self.omega, omega)[order]
        self.channel_peaks = np.maximum(self.channel_peaks, channel_peaks(omega, original, reduced, self._weighting))
        self.errors, self.gains = self._columns[2:]
        if self._weighting.relative:
            rates = (self._original if self._has_poles() else self._rom).s_plane_poles
            divisor = np.maximum(self.plain_gains, self._weighting.floor(self.omega, self.plain_gains, rates))
            self.errors, self.gains = self.errors / divisor, self.gains / divisor


def measured(omega: Array, original: Array, reduced: Array, weighting: Weighting) -> Array:
    """Return four rows: the errors and the original's gains, and both again with the weights."""
    plain = [difference(original, reduced), original]
    rows = [gains(values, np.nan) for values in plain]
    with np.errstate(invalid='ignore'):  # at a pole
        return np.array(
            rows + ([gains(weighting.weighted(omega, v), np.nan) for v in plain] if weighting.has_weights else rows)
        )


def channel_peaks(omega: Array, original: Array, reduced: Array, weighting: Weighting) -> Array:
    """Return two matrices: the largest weighted error of each channel in the bands, and its largest gain."""
    usable = weighting.contains(omega) & np.isfinite(original - reduced).all(axis=(1, 2))
    pair = (original - reduced)[usable], original[usable]
    return np.array([abs(weighting.weighted(omega[usable], values)).max(axis=0, initial=0) for values in pair])


def channel_shares(errors: Array, peaks: Array) -> Array:
    """Return each channel's error over the peak gain of its output or of its input, whichever is lower.

    Faint crosstalk between two strong channels is not judged by its own size, since no choice of units raises it.
    """
    sizes = np.minimum(peaks.max(axis=1, keepdims=True), peaks.max(axis=0))
    return np.divide(errors, sizes, out=np.zeros_like(errors), where=sizes > DOUBLE * peaks.max())


def _crossings(system: StateSpace, level: float) -> Array:
    """Return frequencies that include all at which a singular value equals `level`: a Hamiltonian's eigenvalues."""
    d = state_scaling(system.A, system.B, system.C)
    A, B, C, D = scaled(system.A, 1 / d, d), system.B / d[:, None], system.C * d / level, system.D / level
    return np.unique(abs(hamiltonian_eigenvalues(A, B, C, D, 'scattering').imag))
