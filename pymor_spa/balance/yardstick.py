"""The weighted error of reduced models of one dense model, measured on a grid that follows the poles.

A rational function changes little over a fraction of the distance to its nearest pole. So intervals are halved until
each is shorter than such a fraction, and the highest peaks of an error are then narrowed down by further samples.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as spla
from scipy.spatial import KDTree

from pymor_spa.balance.weights import UNDAMPED, Weighting, as_rates, axis_points, largest_gains
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.schur import block_eigenvalues
from pymor_spa.systems.matrices import Matrices
from pymor_spa.systems.triangular import triangular_response

#: An interval's length over its distance from the nearest pole. The grid then misses a resonance's top by 3% at most.
_STEP = 0.5
#: This far below the slowest pole, a response is within 0.1% of its asymptote.
_BELOW = 1e3
#: This far above the fastest pole, even a first-order roll-off has reached the floor of a relative error.
_ABOVE = 1e7
#: Points a decade without any pole, and points in each band, where an error ripples whatever the poles are.
_DENSITY, _POINTS_A_BAND = 5, 80
#: Halving this often resolves any damping that can be told from none.
_MOST_HALVINGS = 32
#: An undamped pole is passed at this relative distance.
_CLEARANCE = 1e-2
#: A relative error peaks at the zeros. Intervals are halved towards them while the gain changes by this factor, ...
_GAIN_STEP = 1.3
#: ... but only so often, since a zero may lie on the axis.
_ZERO_HALVINGS = 12
#: So many peaks are narrowed down, in so many rounds, each of which cuts the intervals around them into so many parts.
_PEAKS, _ROUNDS, _PARTS = 8, 2, 5
#: So many complex numbers of state are held at a time: 64 MB.
_STATES_AT_ONCE = 4e6


@dataclass(frozen=True)
class Target:
    """The values that a reduced core should have at some frequencies, and the factors of its error there."""

    omega: Array
    values: Array
    left: Array
    right: Array

    def errors(self, values: Array) -> Array:
        return largest_gains(self.left @ (self.values - values) @ self.right)

    def __getitem__(self, chosen: Array) -> 'Target':
        return Target(self.omega[chosen], self.values[chosen], self.left[chosen], self.right[chosen])

    def joined(self, other: 'Target') -> 'Target':
        whole = Target(*(np.concatenate([mine, vars(other)[name]]) for name, mine in vars(self).items()))
        return whole[np.unique(whole.omega, return_index=True)[1]]


class Yardstick:
    """`core` is stable and in Schur form. `kept` and s·`slope` are the rest, which only adds to the gain."""

    def __init__(self, core: Matrices, kept: Matrices, weighting: Weighting, slope: Array | None = None) -> None:
        self._slope = np.zeros_like(core.D) if slope is None else slope
        self.core, self.weighting, self._kept, self.step = core, weighting, kept, core.sampling_time
        self.rates = as_rates(block_eigenvalues(core.A), self.step)
        rates = np.append(self.rates, as_rates(block_eigenvalues(kept.A), self.step))
        poles = np.append(rates if weighting.relative else self.rates, weighting.rates)
        omega = _halved(self._coarse_grid(poles), poles)
        #: Whether a relative error has met its floor at the highest frequency.
        self.rolls_off = False
        if weighting.relative:
            omega, gains = self._towards_zeros(omega, rates)
            self._floor = weighting.floor(omega, gains, rates)
            self.rolls_off = not weighting.has_top and bool(gains[-1] < self._floor)
        #: All frequencies, and those in the bands.
        self.everywhere = self.target(omega)
        self.inside = self.everywhere[weighting.contains(omega)]
        #: The core's largest gain at any frequency, in the bands, and with the weighting.
        self.peak = float(largest_gains(self.everywhere.values).max())
        self.peak_inside = float(largest_gains(self.inside.values).max())
        # The kept part counts only in a relative error, which also keeps its gain finite.
        rest = self._rest(self.inside.omega) if weighting.relative else np.zeros(1)
        self.weighted_peak = float(self.inside.errors(-rest).max())
        #: The most by which the weighting magnifies an error.
        self.magnification = self._highest(self.inside, lambda t: largest_gains(t.left) * largest_gains(t.right))

    def target(self, omega: Array) -> Target:
        values = response(self.core, omega)
        left, right = self.weighting.factors(omega, self.core.D.shape)
        if self.weighting.relative:
            gains = np.maximum(largest_gains(values + self._rest(omega)), self._floor)
            left, right = (factor / np.sqrt(gains)[:, None, None] for factor in (left, right))
        return Target(omega, values, left, right)

    def target_for(self, rom: Matrices) -> Target:
        """Return the grid in the bands, with the further points that a reduced model's poles call for."""
        omega = np.setdiff1d(_halved(self.everywhere.omega, as_rates(rom.poles(), self.step)), self.everywhere.omega)
        omega = omega[self.weighting.contains(omega)]
        return self.inside.joined(self.target(omega)) if len(omega) else self.inside

    def error(self, rom: Matrices, *, rough: bool = False) -> float:
        """Return the error of a reduced core. A `rough` one may be a few percent too low."""
        target, form = self.target_for(rom), schur_form(rom)[0]
        return self._highest(target, lambda t: t.errors(response(form, t.omega)), 0 if rough else _ROUNDS)

    def _rest(self, omega: Array) -> Array:
        return response(self._kept, omega) + 1j * omega[:, None, None] * self._slope

    def _highest(self, target: Target, measure: Callable[[Target], Array], rounds: int = _ROUNDS) -> float:
        omega, heights = target.omega, measure(target)
        for _ in range(rounds):
            padded = np.pad(heights, 1)
            peaks = np.flatnonzero((heights >= padded[:-2]) & (heights >= padded[2:]))
            peaks = peaks[np.argsort(-heights[peaks])[:_PEAKS]]
            ends = omega[np.append(peaks - 1, peaks + 1).clip(0, len(omega) - 1)]
            new = np.linspace(np.tile(omega[peaks], 2), ends, _PARTS, endpoint=False).ravel()
            new = new[self.weighting.contains(new)]
            omega, first = np.unique(np.append(omega, new), return_index=True)
            heights = np.append(heights, measure(self.target(new)))[first]
        return float(heights.max())

    def _coarse_grid(self, poles: Array) -> Array:
        scales = np.append(abs(poles), np.append(self.weighting.bands, [np.pi / self.step] if self.step else []))
        scales = scales[(scales > 0) & np.isfinite(scales)] if np.any(scales) else np.ones(1)
        lowest, highest = scales.min() / _BELOW, np.pi / self.step if self.step else _ABOVE * scales.max()
        parts = [np.geomspace(lowest, highest, 2 + int(_DENSITY * np.log10(highest / lowest)))]
        for low, high in np.clip(self.weighting.bands or [(0, np.inf)], lowest, highest):
            top = min(high, _BELOW * scales.max())
            # The points beyond the ends are for the flanks of a filter.
            flanks = np.linspace(2 * low - top, 2 * top - low, _POINTS_A_BAND // 2)
            parts += [np.geomspace(low, top, _POINTS_A_BAND), flanks[(flanks > lowest) & (flanks < highest)]]
        return np.unique(np.concatenate(parts))

    def _towards_zeros(self, omega: Array, rates: Array) -> tuple[Array, Array]:
        def gains_at(omega: Array) -> Array:
            return largest_gains(response(self.core, omega) + self._rest(omega))

        gains = gains_at(omega)
        for _ in range(_ZERO_HALVINGS):
            levels = np.log(gains.clip(self.weighting.floor(omega, gains, rates), np.finfo(float).max))
            # Only in a dip: a steady slope hides no zero.
            is_dip = np.pad((levels[1:-1] < levels[:-2]) & (levels[1:-1] < levels[2:]), 1)
            is_near = np.convolve(is_dip, np.ones(4), 'full')[2:-2] > 0
            new = ((omega[1:] + omega[:-1]) / 2)[is_near & (abs(np.diff(levels)) > np.log(_GAIN_STEP))]
            if not len(new):
                break
            omega, first = np.unique(np.append(omega, new), return_index=True)
            gains = np.append(gains, gains_at(new))[first]
        return omega, gains


def chunks(system: Matrices, count: int) -> list[slice]:
    """Cut `count` frequencies into pieces whose states fit the memory."""
    size = max(1, int(_STATES_AT_ONCE / max(1, system.order * max(system.D.shape))))
    return [slice(start, start + size) for start in range(0, count, size)]


def response(form: Matrices, omega: Array) -> Array:
    """Return the frequency response of a system in Schur form."""
    points = axis_points(omega, form.sampling_time)
    return np.concatenate([triangular_response(form, points[chunk]) for chunk in chunks(form, len(points))])


def schur_form(system: Matrices) -> tuple[Matrices, Array]:
    """Return a small system in Schur form, and the orthogonal basis of that form."""
    T, Q = spla.schur(system.A) if system.order else (system.A, system.A)
    return replace(system, A=T, B=Q.T @ system.B, C=system.C @ Q), Q


def dual(form: Matrices) -> Matrices:
    """Return the transposed system. Its states are in reverse order, which keeps the Schur form."""
    return replace(form, A=form.A.T[::-1, ::-1].copy(), B=form.C.T[::-1], C=form.B.T[:, ::-1], D=form.D.T)


def _halved(omega: Array, rates: Array) -> Array:
    if not len(rates):
        return omega
    widths = np.where(abs(rates.real) < UNDAMPED * abs(rates), _CLEARANCE * abs(rates), abs(rates.real))
    poles = KDTree(np.column_stack([widths, abs(rates.imag)]))
    parts, low, high = [omega], omega[:-1], omega[1:]
    for _ in range(_MOST_HALVINGS):
        middle = (low + high) / 2
        is_long = high - low > _STEP * poles.query(np.column_stack([0 * middle, middle]))[0]
        if not is_long.any():
            break
        parts.append(middle[is_long])
        low, high = np.append(low[is_long], parts[-1]), np.append(parts[-1], high[is_long])
    return np.unique(np.concatenate(parts))
