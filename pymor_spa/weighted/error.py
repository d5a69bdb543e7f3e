"""The weighted error of reduced models of one dense model, measured on a grid that follows the poles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymor_spa.linalg.basics import Array, gains
from pymor_spa.linalg.schur import block_eigenvalues
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.s_plane import axis_points, to_s_plane
from pymor_spa.response.grids import ASYMPTOTIC_GRID, resolving_grid
from pymor_spa.response.peaks import maximize, refine, steep_dips
from pymor_spa.spa.prepare.unstable_part import UnstablePart
from pymor_spa.weighted.weighting import Weighting

#: No interval is longer than this fraction of its distance from the nearest pole. The grid then misses a resonance's
#: top by 3% at most.
_MAX_RELATIVE_SPACING = 0.5
#: This far above the fastest pole, even a first-order roll-off has reached the floor of a relative error.
_MAX_RELATIVE_FREQUENCY = 1e7
#: Each band gets so many points, since an error ripples there whatever the poles are.
_POINTS_PER_BAND = 80
#: A relative error peaks at the zeros. Intervals are halved towards them only so often, since one may lie on the axis.
_MAX_ZERO_BISECTIONS = 12
#: Peaks are narrowed down in so many rounds, ...
_PEAK_ROUNDS = 2
#: ... each of which cuts the intervals around them into so many parts.
_PEAK_SUBDIVISIONS = 4
#: No more peaks than these are narrowed down. Only an error that is nothing but rounding has so many.
_MAX_PEAKS = 200


@dataclass(frozen=True)
class Target:
    """The values that a reduced stable part should have at some frequencies, and the weights on its error there."""

    omega: Array
    values: Array
    left: Array
    right: Array

    def errors(self, values: Array) -> Array:
        """Return the weighted error at each frequency, for a model with these values."""
        return gains(self.left @ (self.values - values) @ self.right)

    def __getitem__(self, chosen: Array) -> 'Target':
        return Target(self.omega[chosen], self.values[chosen], self.left[chosen], self.right[chosen])

    def joined(self, other: 'Target') -> 'Target':
        """Return the union of both, at distinct and ascending frequencies."""
        whole = Target(
            np.concatenate([self.omega, other.omega]),
            np.concatenate([self.values, other.values]),
            np.concatenate([self.left, other.left]),
            np.concatenate([self.right, other.right]),
        )
        return whole[np.unique(whole.omega, return_index=True)[1]]


class WeightedError:
    """The weighted error of reduced models of a `stable_part`, which is in Schur form.

    The `unstable_part` is the same in all models, and only adds to the gain by which a relative error is divided.
    """

    def __init__(
        self, stable_part: StateSpace, weighting: Weighting, unstable_part: UnstablePart | None = None
    ) -> None:
        self.stable_part = stable_part
        self.weighting = weighting
        self.sampling_time = stable_part.sampling_time
        self._unstable_part = unstable_part or UnstablePart.none(stable_part)
        #: The poles of the stable part.
        self.s_plane_poles = to_s_plane(block_eigenvalues(stable_part.A), self.sampling_time)

        all_poles = np.append(self.s_plane_poles, to_s_plane(self._unstable_part.projection.poles, self.sampling_time))
        grid_poles = np.append(all_poles if weighting.relative else self.s_plane_poles, weighting.s_plane_poles)
        omega = resolving_grid(self._coarse_grid(grid_poles), grid_poles, _MAX_RELATIVE_SPACING)
        #: Whether a relative error has met its floor at the highest frequency.
        self.rolls_off = False
        if weighting.relative:
            omega, total_gains = self._refined_towards_zeros(omega, all_poles)
            self._floor = weighting.floor(omega, total_gains, all_poles)
            self.rolls_off = not weighting.has_top and bool(total_gains[-1] < self._floor)

        #: The target at all frequencies of the grid, ...
        self.everywhere = self.target(omega)
        #: ... and at those in the bands.
        self.inside = self.everywhere[weighting.contains(omega)]
        #: The stable part's largest gain at any frequency.
        self.peak = float(gains(self.everywhere.values).max())
        # The unstable part counts only in a relative error, which also keeps its gain finite.
        rest = self._unstable_part.response(self.points(self.inside.omega)) if weighting.relative else np.zeros(1)
        #: The largest weighted gain in the bands.
        self.weighted_peak = float(self.inside.errors(-rest).max())

    @cached_property
    def magnification(self) -> float:
        """The most by which the weighting magnifies an error."""
        return self.highest(self.inside, lambda target: gains(target.left) * gains(target.right))[0]

    def points(self, omega: Array) -> Array:
        """Return the points on the boundary of stability for these frequencies."""
        return axis_points(omega, self.sampling_time)

    def target(self, omega: Array) -> Target:
        """Evaluate the stable part and the weights. A relative error's divisor is split evenly between the weights."""
        values = self.stable_part.response(self.points(omega))
        left, right = self.weighting.factors(omega, self.stable_part.D.shape)
        if self.weighting.relative:
            divisors = np.maximum(gains(values + self._unstable_part.response(self.points(omega))), self._floor)
            roots = np.sqrt(divisors)[:, None, None]
            left = left / roots
            right = right / roots
        return Target(omega, values, left, right)

    def target_for(self, rom: StateSpace) -> Target:
        """Return the grid in the bands, with the further points that a reduced model's poles call for."""
        omega = resolving_grid(
            self.everywhere.omega, to_s_plane(rom.poles(), self.sampling_time), _MAX_RELATIVE_SPACING
        )
        return self._extended(self.inside, omega)

    def rough_error(self, rom: StateSpace) -> float:
        """Return the error of a reduced stable part on the grid. It may be a few percent too low."""
        target = self.target_for(rom)
        return float(target.errors(rom.response(self.points(target.omega))).max())

    def worst_error(self, rom: StateSpace) -> tuple[float, float]:
        """Return the error and its frequency. A model may have been fitted to the grid, so midpoints count too."""
        target = self.target_for(rom)
        target = self._extended(target.joined(self._between_the_points), _midpoints(target.omega))
        return self.highest(target, lambda t: t.errors(rom.response(self.points(t.omega))))

    def highest(self, target: Target, height: Callable[[Target], Array]) -> tuple[float, float]:
        """Return the largest value of a function in the bands, and its frequency."""

        def in_the_bands(omega: Array) -> Array:
            return np.where(self.weighting.contains(omega), height(self.target(omega)), 0)

        return maximize(
            in_the_bands, target.omega, height(target), peaks=_MAX_PEAKS, rounds=_PEAK_ROUNDS, parts=_PEAK_SUBDIVISIONS
        )

    @cached_property
    def _between_the_points(self) -> Target:
        """The target in the bands, with the midpoints of its grid added."""
        return self._extended(self.inside, _midpoints(self.inside.omega))

    def _extended(self, target: Target, omega: Array) -> Target:
        """Add those of the frequencies that are new and lie in the bands."""
        omega = np.setdiff1d(omega[self.weighting.contains(omega)], target.omega)
        return target.joined(self.target(omega)) if len(omega) else target

    def _coarse_grid(self, poles: Array) -> Array:
        """Return frequencies that span the poles and the bands, and are denser in the bands."""
        nyquist = [np.pi / self.sampling_time] if self.sampling_time else []
        scales = np.append(abs(poles), np.append(self.weighting.bands, nyquist))
        scales = scales[(scales > 0) & np.isfinite(scales)] if np.any(scales) else np.ones(1)
        lowest = scales.min() / ASYMPTOTIC_GRID.margin
        highest = nyquist[0] if nyquist else _MAX_RELATIVE_FREQUENCY * scales.max()

        parts = [ASYMPTOTIC_GRID.between(lowest, highest)]
        for low, high in np.clip(self.weighting.bands or [(0, np.inf)], lowest, highest):
            top = min(high, ASYMPTOTIC_GRID.margin * scales.max())
            parts.append(np.geomspace(low, top, _POINTS_PER_BAND))
            # The points beyond the ends are for the flanks of a filter.
            flanks = np.linspace(2 * low - top, 2 * top - low, _POINTS_PER_BAND // 2)
            parts.append(flanks[(flanks > lowest) & (flanks < highest)])
            if top == high:
                # A best approximation ripples fastest at the ends of a band, where Chebyshev's points cluster.
                angles = np.linspace(0, np.pi / 2, _POINTS_PER_BAND // 2)[1:-1]
                parts.append(low + (top - low) * np.sin(angles) ** 2)
        return np.unique(np.concatenate(parts))

    def _refined_towards_zeros(self, omega: Array, poles: Array) -> tuple[Array, Array]:
        """Refine the grid around the dips in the gain of the whole model. Return it with that gain."""

        def total_gains_at(omega: Array) -> Array:
            points = self.points(omega)
            return gains(self.stable_part.response(points) + self._unstable_part.response(points))

        def dips(omega: Array, total_gains: Array) -> Array:
            return steep_dips(total_gains.clip(self.weighting.floor(omega, total_gains, poles)))

        return refine(total_gains_at, omega, total_gains_at(omega), dips, rounds=_MAX_ZERO_BISECTIONS)


def _midpoints(omega: Array) -> Array:
    return (omega[1:] + omega[:-1]) / 2
