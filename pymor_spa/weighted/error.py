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

#: An interval's length over its distance from the nearest pole. The grid then misses a resonance's top by 3% at most.
_FINENESS = 0.5
#: This far above the fastest pole, even a first-order roll-off has reached the floor of a relative error.
_ABOVE = 1e7
#: The points in each band, where an error ripples whatever the poles are.
_POINTS_A_BAND = 80
#: A relative error peaks at the zeros. Intervals are halved towards them only so often, since one may lie on the axis.
_ZERO_HALVINGS = 12
#: Peaks are narrowed down in so many rounds, each of which cuts the intervals around them into so many parts, ...
_ROUNDS, _PARTS = 2, 4
#: ... but no more peaks than these, which only an error that is all noise has.
_MOST_PEAKS = 200


@dataclass(frozen=True)
class Target:
    """The values that a reduced core should have at some frequencies, and the factors of its error there."""

    omega: Array
    values: Array
    left: Array
    right: Array

    def errors(self, values: Array) -> Array:
        return gains(self.left @ (self.values - values) @ self.right)

    def __getitem__(self, chosen: Array) -> 'Target':
        return Target(self.omega[chosen], self.values[chosen], self.left[chosen], self.right[chosen])

    def joined(self, other: 'Target') -> 'Target':
        whole = Target(*(np.concatenate([mine, vars(other)[name]]) for name, mine in vars(self).items()))
        return whole[np.unique(whole.omega, return_index=True)[1]]


class WeightedError:
    """`core` is stable and in Schur form. The `kept` part is the same in all models, and only adds to the gain."""

    def __init__(self, core: StateSpace, weighting: Weighting, kept: UnstablePart | None = None) -> None:
        self.core, self.weighting, self.step = core, weighting, core.sampling_time
        self._kept = kept or UnstablePart.none(core)
        self.s_plane_poles = to_s_plane(block_eigenvalues(core.A), self.step)
        rates = np.append(self.s_plane_poles, to_s_plane(self._kept.projection.poles, self.step))
        poles = np.append(rates if weighting.relative else self.s_plane_poles, weighting.s_plane_poles)
        omega = resolving_grid(self._coarse_grid(poles), poles, _FINENESS)
        #: Whether a relative error has met its floor at the highest frequency.
        self.rolls_off = False
        if weighting.relative:
            omega, levels = self._towards_zeros(omega, rates)
            self._floor = weighting.floor(omega, levels, rates)
            self.rolls_off = not weighting.has_top and bool(levels[-1] < self._floor)
        #: All frequencies, and those in the bands.
        self.everywhere = self.target(omega)
        self.inside = self.everywhere[weighting.contains(omega)]
        #: The core's largest gain at any frequency, and with the weighting.
        self.peak = float(gains(self.everywhere.values).max())
        # The kept part counts only in a relative error, which also keeps its gain finite.
        rest = self._kept.response(self.points(self.inside.omega)) if weighting.relative else np.zeros(1)
        self.weighted_peak = float(self.inside.errors(-rest).max())

    @cached_property
    def magnification(self) -> float:
        """The most by which the weighting magnifies an error."""
        return self.highest(self.inside, lambda target: gains(target.left) * gains(target.right))[0]

    def points(self, omega: Array) -> Array:
        return axis_points(omega, self.step)

    def target(self, omega: Array) -> Target:
        values = self.core.response(self.points(omega))
        left, right = self.weighting.factors(omega, self.core.D.shape)
        if self.weighting.relative:
            levels = np.maximum(gains(values + self._kept.response(self.points(omega))), self._floor)
            left, right = (factor / np.sqrt(levels)[:, None, None] for factor in (left, right))
        return Target(omega, values, left, right)

    def target_for(self, rom: StateSpace) -> Target:
        """Return the grid in the bands, with the further points that a reduced model's poles call for."""
        omega = resolving_grid(self.everywhere.omega, to_s_plane(rom.poles(), self.step), _FINENESS)
        return self._extended(self.inside, omega)

    def rough_error(self, rom: StateSpace) -> float:
        """Return the error of a reduced core on the grid. It may be a few percent too low."""
        target = self.target_for(rom)
        return float(target.errors(rom.response(self.points(target.omega))).max())

    def worst_error(self, rom: StateSpace) -> tuple[float, float]:
        """Return the error and its frequency. A model may have been fitted to the grid, so the gaps count too."""
        target = self.target_for(rom)
        target = self._extended(target.joined(self._gaps), (target.omega[1:] + target.omega[:-1]) / 2)
        return self.highest(target, lambda t: t.errors(rom.response(self.points(t.omega))))

    def highest(self, target: Target, height: Callable[[Target], Array]) -> tuple[float, float]:
        """Return the largest value of a function in the bands, and its frequency."""

        def in_the_bands(omega: Array) -> Array:
            return np.where(self.weighting.contains(omega), height(self.target(omega)), 0)

        return maximize(in_the_bands, target.omega, height(target), peaks=_MOST_PEAKS, rounds=_ROUNDS, parts=_PARTS)

    @cached_property
    def _gaps(self) -> Target:
        return self._extended(self.inside, (self.inside.omega[1:] + self.inside.omega[:-1]) / 2)

    def _extended(self, target: Target, omega: Array) -> Target:
        omega = np.setdiff1d(omega[self.weighting.contains(omega)], target.omega)
        return target.joined(self.target(omega)) if len(omega) else target

    def _coarse_grid(self, poles: Array) -> Array:
        scales = np.append(abs(poles), np.append(self.weighting.bands, [np.pi / self.step] if self.step else []))
        scales = scales[(scales > 0) & np.isfinite(scales)] if np.any(scales) else np.ones(1)
        lowest, highest = (
            scales.min() / ASYMPTOTIC_GRID.margin,
            np.pi / self.step if self.step else _ABOVE * scales.max(),
        )
        parts = [ASYMPTOTIC_GRID.between(lowest, highest)]
        for low, high in np.clip(self.weighting.bands or [(0, np.inf)], lowest, highest):
            top = min(high, ASYMPTOTIC_GRID.margin * scales.max())
            # A best approximation ripples fastest at the ends of a band, where Chebyshev's points crowd.
            chebyshev = low + (top - low) * np.sin(np.linspace(0, np.pi / 2, _POINTS_A_BAND // 2)[1:-1]) ** 2
            # The points beyond the ends are for the flanks of a filter.
            flanks = np.linspace(2 * low - top, 2 * top - low, _POINTS_A_BAND // 2)
            parts += [np.geomspace(low, top, _POINTS_A_BAND), flanks[(flanks > lowest) & (flanks < highest)]]
            parts += [chebyshev] if top == high else []
        return np.unique(np.concatenate(parts))

    def _towards_zeros(self, omega: Array, rates: Array) -> tuple[Array, Array]:
        def levels_at(omega: Array) -> Array:
            return gains(self.core.response(self.points(omega)) + self._kept.response(self.points(omega)))

        def dips(omega: Array, levels: Array) -> Array:
            return steep_dips(levels.clip(self.weighting.floor(omega, levels, rates)))

        return refine(levels_at, omega, levels_at(omega), dips, rounds=_ZERO_HALVINGS)
