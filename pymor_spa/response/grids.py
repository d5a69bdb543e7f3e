"""The frequencies at which a rational function has to be looked at, given its poles.

A `Grid` spreads points evenly in the logarithm all over the poles' range, and adds the resonances. Where that is not
enough, `resolving_grid` halves its intervals. A rational function changes little over a fraction of the distance to its
nearest pole. Many poles together can make it ripple faster, as those of a long filter do, but only as fast as their
group delay Σ |Re λ| / |iω − λ|² allows. So the intervals have to be short beside both.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymor_spa.linalg.basics import TINY, Array
from pymor_spa.linalg.schur import block_eigenvalues
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.s_plane import axis_points, is_undamped, to_s_plane

#: The group delay may turn the phase this many times as far in an interval as the nearest pole alone.
_GROUP_DELAY_FACTOR = 3
#: Halving this often resolves any damping that can be told from none.
_MAX_HALVINGS = 36
#: The intervals around an undamped pole are those for this damping ratio.
_UNDAMPED_WIDTH = 1e-2
#: Points keep this relative distance from an undamped pole, where values and so their differences are rounding errors.
_UNDAMPED_CLEARANCE = 1e-4
#: So many distances between frequencies and poles are held at a time.
_MAX_DISTANCES = 1e6

#: Ranges of frequencies in rad/s, ascending and apart. None at all stand for all frequencies.
Bands = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Grid:
    """A rule for the frequencies of a model."""

    points_per_decade: float
    #: The grid reaches this factor beyond the slowest and the fastest pole.
    margin: float
    #: The grid has so many points more, however narrow its range is.
    extra_points: int = 2
    #: The grid has so many of the least damped resonances at most.
    max_resonances: int | None = None

    def between(self, lowest: float, highest: float) -> Array:
        """Return the points from one frequency to another."""
        count = self.extra_points + int(self.points_per_decade * np.log10(highest / lowest))
        return np.geomspace(lowest, highest, count)

    def over(self, slowest: float, fastest: float) -> Array:
        """Return the points for poles with magnitudes in this range."""
        return self.between(slowest / self.margin, self.margin * fastest)

    def around(self, poles: Array, ends: tuple[float, float] | None = None) -> Array:
        """Return the points for poles in the s-plane, or for the magnitudes `ends`, and then the resonances."""
        if ends is None:
            ends = (abs(poles).min(), abs(poles).max()) if len(poles) else (1.0, 1.0)
        by_damping = np.argsort(abs(poles.real) / abs(poles).clip(TINY), kind='stable')
        return np.append(self.over(*ends), resonances(poles[by_damping])[: self.max_resonances])


#: This grid gives peak gains to some tens of percent.
PEAK_GRID = Grid(points_per_decade=3, margin=30)
#: This grid finds the smooth peak in the error of a projection to a few percent.
PROJECTION_GRID = Grid(points_per_decade=4, margin=3, extra_points=1, max_resonances=24)
#: Residuals vary slowly with the frequency, and each further point loosens the bound that sums over them.
RESIDUAL_GRID = Grid(points_per_decade=1.5, margin=3, extra_points=1, max_resonances=24)
#: A structure may have unresolved modes anywhere. Its residuals have reached their limits a decade beyond the others.
STRUCTURE_GRID = Grid(points_per_decade=40, margin=10, extra_points=0)
#: These are the first samples of a model whose poles are not known. More follow wherever those turn out to be near.
SAMPLING_GRID = Grid(points_per_decade=8, margin=10, extra_points=0)
#: `resolving_grid` starts from this one. At its ends, a response is within 0.1% of its asymptotes.
ASYMPTOTIC_GRID = Grid(points_per_decade=5, margin=1e3)
#: These are the first constraints of a passive fit, which has to be passive at all frequencies.
PASSIVITY_GRID = Grid(points_per_decade=0, margin=1e3, extra_points=200)
#: Two models are compared on this grid. At its ends, they are within 1% of their asymptotes.
COMPARISON_GRID = Grid(points_per_decade=20, margin=100)
#: This coarser grid takes its place where each value needs a large factorization.
COSTLY_COMPARISON_GRID = Grid(points_per_decade=3, margin=100)


def in_bands(omega: Array, bands: Sequence[tuple[float, float]]) -> Array:
    """Tell which frequencies lie in one of the bands. Without any band, all do."""
    bands = bands or [(0, np.inf)]
    return np.any([(low <= omega) & (omega <= high) for low, high in bands], axis=0)


def resonances(poles: Array, offsets: Sequence[float] = (0,)) -> Array:
    """Return frequencies around the lightly damped poles in the s-plane, at these multiples of their decay rate."""
    poles = poles[poles.imag > abs(poles.real)]
    decay_rates = abs(poles.real)
    clearances = np.where(is_undamped(poles), _UNDAMPED_CLEARANCE * poles.imag, 0)
    widths = np.maximum(decay_rates, clearances)
    # The points of an undamped pole move off it by a third of the width, which no offset in use cancels.
    centres = poles.imag + np.where(widths > decay_rates, widths, 0) / 3
    return (centres[:, None] + widths[:, None] * np.asarray(offsets)).ravel()


def peak_points(form: StateSpace) -> Array:
    """Return the steady state's point and those of `PEAK_GRID`, for a stable system in Schur form."""
    step = form.sampling_time
    omega = np.append(0, PEAK_GRID.around(to_s_plane(block_eigenvalues(form.A), step)))
    nyquist = np.pi / step if step else np.inf
    return axis_points(np.minimum(omega, nyquist), step)


def resolving_grid(omega: Array, poles: Array, fineness: float) -> Array:
    """Halve the intervals until each is at most `fineness` times its distance from the poles in the s-plane."""
    poles = poles[poles.imag >= 0]
    if not len(poles):
        return omega
    widths = np.where(is_undamped(poles), _UNDAMPED_WIDTH * abs(poles), abs(poles.real))

    def density(omega: Array) -> Array:
        """Return the inverse distance to the nearest pole, or the scaled group delay if that is larger."""
        inverse_squares = 1 / (widths**2 + (omega[:, None] - poles.imag) ** 2)
        return np.maximum(np.sqrt(inverse_squares.max(axis=1)), inverse_squares @ widths / _GROUP_DELAY_FACTOR)

    parts = [omega]
    low = omega[:-1]
    high = omega[1:]
    for _ in range(_MAX_HALVINGS):
        middle = (low + high) / 2
        pieces = np.array_split(middle, 1 + int(len(middle) * len(poles) / _MAX_DISTANCES))
        is_long = (high - low) * np.concatenate([density(piece) for piece in pieces]) > fineness
        if not is_long.any():
            break
        parts.append(middle[is_long])
        low = np.append(low[is_long], middle[is_long])
        high = np.append(middle[is_long], high[is_long])
    return np.unique(np.concatenate(parts))


def covering_grid(poles: Array, step: float, fineness: float) -> Array:
    """Return a resolving grid from 0 to the Nyquist frequency, or to where a response has reached its limit."""
    top = np.pi / step if step else ASYMPTOTIC_GRID.margin * abs(poles).max(initial=0)
    return resolving_grid(np.union1d([0, top], abs(poles).clip(max=top)), poles, fineness)
