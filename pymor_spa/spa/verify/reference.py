"""Values of the original's transfer function, to check results against.

The error of a reduced model is stable, so by the maximum principle its bound holds all over the right half-plane, and
not just on the axis. A misplaced or lost pole λ shows best near its mirror image −λ̄. That point is real for a real
pole, and a real factorization takes a third of the time.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import EPS, Array, gain, norm, random_block
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import in_threads
from pymor_spa.linalg.schur import block_eigenvalues
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.cayley import to_disc, to_half_plane
from pymor_spa.response.solves import MatrixSolves, Solves, accurate_value
from pymor_spa.spa.balance.square_root import Balancing
from pymor_spa.spa.compress.compressed_model import CompressedModel
from pymor_spa.spa.prepare.decomposition import Decomposition

#: Errors below this fraction of the gain pass for rounding errors.
ROUNDING_TOLERANCE = 1e-9
#: The real part of a point is this fraction of that of its pole. The mirror image could be an unstable pole itself.
_MIRROR_FACTOR = 0.83
#: Points by the axis keep this relative distance from it, where a pole of the unstable part may lie.
_AXIS_DISTANCE = 0.05
#: Points that are closer than this, by |s − t| / |s + t̄|, would tell the same.
_MIN_POINT_DISTANCE = 0.2
#: A dense model's Schur form costs more than so many points, and an operator's ADI run too.
_MIN_POINTS = 4
#: No model gets more points than this, however cheap they are.
_MAX_POINTS = 24
#: A compressed model with more inputs than this counts as large.
_MAX_SEPARATE_INPUTS = 16
#: Of the factorizations that compression leaves, one is used each time the shifts span this ratio.
_SPAN_PER_FACTORIZATION = 1e4


@dataclass(frozen=True)
class Sample:
    """The transfer function of the original's stable part at a point, times some inputs."""

    point: complex
    value: Array
    inputs: Array
    #: How far the solve may be off in each entry.
    uncertainty: Array
    #: The rounding errors of a gain that is huge here and nowhere else: that of unstable or of very slow poles.
    allowance: float

    def value_of(self, rom: StateSpace) -> Array:
        """Return a reduced model's value at the same point, for the same inputs."""
        return accurate_value(rom, self.point, self.inputs)

    def error(self, value: Array) -> float:
        """Return how far a value for these inputs may be from the original's."""
        return max(0.0, gain(value - self.value) + gain(self.uncertainty) - self.allowance)


class _Query(NamedTuple):
    """Where a sample is taken, and whether for all inputs or for one mix of them."""

    point: complex
    all_inputs: bool


class Reference:
    """Samples of the original less its unstable and polynomial part. Each is computed once."""

    def __init__(
        self,
        decomposition: Decomposition,
        compressed: CompressedModel,
        balancing: Balancing,
        factorizations: dict[complex, Factorization],
        budget: float,
    ) -> None:
        """Take the first samples.

        Some points have their `factorizations` already. Those of the others may have `budget` entries together.
        """
        unstable_part = decomposition.unstable_part
        solves = decomposition.original
        is_compressed = not compressed.is_complete
        self._unstable_part = unstable_part
        self._solves = solves
        self._discrete = unstable_part.as_found.discrete
        self._steady_point = unstable_part.as_found.steady_point
        self._slow_below = balancing.slow_below
        self._slow_rounding = _slow_pole_rounding(compressed.system, self._discrete)
        self._known: dict[_Query, Sample | None] = {}
        self.has_matrices = isinstance(solves, MatrixSolves)
        #: How many points a check can afford.
        self.point_count = _affordable_points(solves, budget, is_compressed)

        # On a large model, one mix of the inputs tells nearly as much as all of them.
        input_count = unstable_part.as_found.B.shape[1]
        signs = np.sign(random_block(input_count, 1))
        self._mixed_inputs = signs / norm(signs)
        self._all_inputs = np.eye(input_count)
        has_too_many_inputs = is_compressed and input_count > _MAX_SEPARATE_INPUTS
        self._is_small = self.point_count >= _MIN_POINTS and not has_too_many_inputs

        #: The samples that every check starts from. They do not depend on the requests.
        self.samples: list[Sample] = []
        self._sample_steady_state_and_shifts(factorizations)
        if compressed.system is not None:
            self._sample_beside_poles(compressed.system, is_compressed)
        sampled_gains = [gain(sample.value) for sample in self.samples if not self._is_slow(sample.point)]
        #: The largest gain, apart from that of very slow poles.
        self.gain = max([balancing.scale, *sampled_gains])

    def at_matching_point(self, s0: float) -> Sample | None:
        """Return the value at a matching point, or `None` if the original has a pole there."""
        if s0 == self._steady_point and self._unstable_part.zero_count:
            return None
        samples = self.at([s0], all_inputs=True)
        return samples[0] if samples else None

    def at(
        self,
        points: Iterable[complex],
        *,
        all_inputs: bool = False,
        factorizations: dict[complex, Factorization] | None = None,
    ) -> list[Sample]:
        """Return the samples at those of the points that are no poles. The steady state always gets all inputs."""
        queries = [_Query(s, all_inputs or self._is_small or s == self._steady_point) for s in points]
        new = [query for query in dict.fromkeys(queries) if query not in self._known]
        evaluate = partial(self._evaluate, factorizations=factorizations or {})
        # Operators may not be safe to use from threads, and small matrices gain nothing.
        is_threaded = self.has_matrices and self.point_count < _MAX_POINTS
        new_samples = in_threads(evaluate, new) if is_threaded else map(evaluate, new)
        self._known.update(zip(new, new_samples, strict=True))
        samples = [self._known[query] for query in queries]
        return [sample for sample in samples if sample is not None]

    def points_beside(
        self, poles: Array, count: int, min_damping: float = 0.0, *, turns_real_poles: bool = False
    ) -> list[complex]:
        """Return new points beside up to `count` poles: the fastest, the least damped, and others between.

        The points keep the relative distance `min_damping` from the axis. With `turns_real_poles`, a pole that is real
        or nearly so gets a point by the axis, at its own magnitude.
        """
        poles = self._in_half_plane(poles)
        is_usable = np.isfinite(poles) & (poles.imag >= 0) & (abs(poles) > self._unstable_part.unreliable_below)
        poles = _representative_poles(poles[is_usable], count)
        points = np.maximum(_MIRROR_FACTOR * abs(poles.real), min_damping * abs(poles)) + 1j * poles.imag
        if turns_real_poles:
            points = np.where(poles.imag < abs(poles.real), abs(poles) * (_AXIS_DISTANCE + 1j), points)
        if not self.has_matrices:  # the user's solvers may be real ones
            points = _MIRROR_FACTOR * abs(poles) + 0j

        known = list(self._in_half_plane(np.array([sample.point for sample in self.samples])))
        new: list[complex] = []
        for s in points[:count]:
            if all(abs(s - t) > _MIN_POINT_DISTANCE * abs(s + np.conj(t)) for t in known + new):
                new.append(s)
        return [complex(to_disc(s) if self._discrete else s) for s in new]

    def _sample_steady_state_and_shifts(self, factorizations: dict[complex, Factorization]) -> None:
        """Add the sample at the steady state, unless that is a pole, and those that need no new factorization."""
        is_iterative = isinstance(self._solves, MatrixSolves) and not self._solves.pencil.is_direct
        if is_iterative:
            self.at_matching_point(self._steady_point)  # on its own, so that its columns get all cores
        steady_points = [] if self._unstable_part.zero_count else [self._steady_point]
        self.samples += self.at([*steady_points, *factorizations], factorizations=factorizations)

    def _sample_beside_poles(self, stable_part: StateSpace, is_compressed: bool) -> None:
        """Add samples beside the poles of the intermediate model, the stable ones first."""
        # Compression matches the original near the mirror images of real poles, so these points lie by the axis.
        stable_poles = block_eigenvalues(stable_part.A)
        self.samples += self.at(self.points_beside(stable_poles, self.point_count, turns_real_poles=is_compressed))
        # The rounding errors around a pole at 0 hide everything, so those get no points.
        unstable_poles = block_eigenvalues(self._unstable_part.as_found.A)[self._unstable_part.zero_count :]
        self.samples += self.at(self.points_beside(unstable_poles, self.point_count // 2, _AXIS_DISTANCE))

    def _evaluate(self, query: _Query, factorizations: dict[complex, Factorization]) -> Sample | None:
        """Solve with the original, and subtract the unstable and polynomial part. Return `None` at a pole."""
        s = query.point
        inputs = self._all_inputs if query.all_inputs else self._mixed_inputs
        try:
            evaluation = self._solves.evaluate(s, inputs, factorizations.get(s))
        except SingularModelError:
            return None
        unstable_value = self._unstable_part.response(np.array([s]), as_found=True)[0] @ inputs
        slow_rounding = self._slow_rounding if self._is_slow(s) else 0.0
        allowance = ROUNDING_TOLERANCE * gain(unstable_value) + slow_rounding * gain(evaluation.value)
        return Sample(s, evaluation.value - unstable_value, inputs, evaluation.uncertainty, allowance)

    def _in_half_plane(self, points: Array) -> Array:
        return to_half_plane(points) if self._discrete else points

    def _is_slow(self, point: complex) -> bool:
        """Tell whether a point lies where very slow poles make the gain huge."""
        return bool(abs(self._in_half_plane(np.array(point))) < self._slow_below)


def _affordable_points(solves: Solves, budget: float, is_compressed: bool) -> int:
    """Return the number of points whose factorizations have `budget` entries together, within the limits."""
    if not isinstance(solves, MatrixSolves):
        return _MIN_POINTS
    affordable = budget / max(1, solves.pencil.factor_entries)
    return int(np.clip(affordable, 0 if is_compressed else _MIN_POINTS, _MAX_POINTS))


def _slow_pole_rounding(stable_part: StateSpace | None, discrete: bool) -> float:
    """Return the relative rounding error in the gain of the slowest pole."""
    if stable_part is None or not discrete:
        return ROUNDING_TOLERANCE
    # In discrete time a slow pole is 1 less a small number, which leaves it few digits.
    distances = abs(1 - block_eigenvalues(stable_part.A))
    return ROUNDING_TOLERANCE + EPS / distances.min(initial=np.inf)


def _representative_poles(poles: Array, count: int) -> Array:
    """Return the poles from fast to slow, or a choice of `count` if there are more.

    A third of the choice are the least damped poles. The others are spread evenly over the logarithm of the magnitude.
    """
    poles = poles[np.argsort(-abs(poles))]
    if count <= 0 or len(poles) <= count:
        return poles
    levels = np.geomspace(abs(poles[0]), abs(poles[-1]), count - count // 3)
    nearest_to_levels = abs(np.log(abs(poles[:, None]) / levels)).argmin(axis=0)
    least_damped = np.argsort(abs(poles.real / abs(poles)))[: count // 3]
    return poles[np.append(nearest_to_levels, least_damped)]


def spread_factorizations(shifted: dict[complex, Factorization], discrete: bool) -> dict[complex, Factorization]:
    """Return a few of the factorizations of A + p·E that span the shifts p, by the points that they serve."""
    if not shifted:
        return {}
    shifts = sorted(shifted, key=abs, reverse=True)
    count = 1 + int(np.log(abs(shifts[0] / shifts[-1])) / np.log(_SPAN_PER_FACTORIZATION))
    chosen = [shifts[round(k)] for k in np.linspace(0, len(shifts) - 1, count)]
    return {complex(to_disc(-p) if discrete else -p): shifted[p] for p in chosen if p != -1}
