"""Values of the original's transfer function, to check results against.

The error of a reduced model is stable, so by the maximum principle its bound holds all over the right half-plane, and
not just on the axis. A misplaced or lost pole λ shows best near its mirror image −λ̄. That point is real for a real
pole, and a real factorization takes a third of the time.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast

import numpy as np

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import EPS, Array, gain, norm, random_block
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import in_threads
from pymor_spa.linalg.schur import block_eigenvalues
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.cayley import to_disc, to_half_plane
from pymor_spa.response.solves import MatrixSolves, accurate_value
from pymor_spa.spa.balance.square_root import Balancing
from pymor_spa.spa.compress.compressed_model import CompressedModel
from pymor_spa.spa.prepare.decomposition import Decomposition

#: Errors below this fraction of the gain pass for rounding errors.
ROUNDING = 1e-9
#: The real part of a point, relative to that of its pole. A mirror image could be an unstable pole itself.
_BESIDE_THE_MIRROR = 0.83
#: Points by the axis keep this relative distance from it, where a kept pole may lie.
_OFF_THE_AXIS = 0.05
#: Closer points, by |s − t| / |s + t̄|, would tell the same.
_SAME_POINT = 0.2
#: A dense model's Schur form costs more than the fewer of these points, and an operator's ADI run too.
_FEWEST_POINTS, _MOST_POINTS = 4, 24
#: A compressed model with more inputs counts as large.
_MOST_PROBES = 16
#: Of the factorizations that compression leaves, one is used for each such span of the poles.
_SPAN_A_SPARE = 1e4


@dataclass(frozen=True)
class Sample:
    """The core's transfer function at a point, times some inputs."""

    point: complex
    value: Array
    inputs: Array
    #: How far the solve may be off in each entry.
    uncertainty: Array
    #: The rounding errors of a gain that is huge here and nowhere else: that of kept or of very slow poles.
    allowance: float

    def value_of(self, rom: StateSpace) -> Array:
        """Return a reduced model's value at the same point, for the same inputs."""
        return accurate_value(rom, self.point, self.inputs)

    def error(self, value: Array) -> float:
        """Return how far a value for these inputs may be from the original's."""
        return max(0.0, gain(value - self.value) + gain(self.uncertainty) - self.allowance)


class Reference:
    """The original less its kept part."""

    def __init__(
        self,
        core: Decomposition,
        compressed: CompressedModel,
        balancing: Balancing,
        ready: dict[complex, Factorization],
        budget: float,
    ) -> None:
        """`ready` has factorizations for some points. Those of the others may have `budget` entries together."""
        self._kept, self._solves, self._slow_below = core.unstable_part, core.original, balancing.slow_below
        found, is_compressed = core.unstable_part.as_found, not compressed.is_complete
        self._discrete, self._known = found.discrete, dict[tuple[complex, bool], Sample | None]()
        self.has_matrices, self.point_count = isinstance(self._solves, MatrixSolves), _FEWEST_POINTS
        if isinstance(self._solves, MatrixSolves):
            affordable = budget / max(1, self._solves.pencil.factor_entries)
            self.point_count = int(np.clip(affordable, 0 if is_compressed else _FEWEST_POINTS, _MOST_POINTS))
        # In discrete time a slow pole is 1 less a small number, which leaves it few digits.
        distances = (
            abs(1 - block_eigenvalues(compressed.system.A)) if compressed.system and found.discrete else np.zeros(0)
        )
        self._slow_rounding = ROUNDING + EPS / distances.min(initial=np.inf)
        # On a large model, one mix of the inputs tells nearly as much as all of them.
        self._all_inputs, mix = np.eye(found.B.shape[1]), np.sign(random_block(found.B.shape[1], 1))
        self._mix = mix / norm(mix)
        self._is_small = self.point_count >= _FEWEST_POINTS and (not is_compressed or len(mix) <= _MOST_PROBES)

        #: The samples that every check starts from. They do not depend on the requests.
        self.samples: list[Sample] = []
        if self.has_matrices and not cast(MatrixSolves, self._solves).pencil.is_direct:
            self.matched(found.steady_point)  # on its own, so that its columns get all cores
        self.samples += self.at([*([] if core.unstable_part.zero_count else [found.steady_point]), *ready], ready=ready)
        if compressed.system is not None:
            # Compression matches the original near the mirror images of real poles, so these points lie by the axis.
            poles = block_eigenvalues(compressed.system.A)
            self.samples += self.at(self.beside(poles, self.point_count, turns_real_poles=is_compressed))
            # The noise around a pole at 0 hides everything, so those get no points.
            poles = block_eigenvalues(found.A)[core.unstable_part.zero_count :]
            self.samples += self.at(self.beside(poles, self.point_count // 2, _OFF_THE_AXIS))
        #: The largest gain, apart from that of very slow poles.
        self.gain = max([balancing.scale, *(gain(s.value) for s in self.samples if not self._is_slow(s.point))])

    def matched(self, s0: float) -> Sample | None:
        """Return the value at a matching point, or `None` if the original has a pole there."""
        is_pole = s0 == float(self._discrete) and self._kept.zero_count
        return None if is_pole else next(iter(self.at([s0], all_inputs=True)), None)

    def at(
        self, points: Iterable[complex], *, all_inputs: bool = False, ready: dict[complex, Factorization] | None = None
    ) -> list[Sample]:
        """Return the samples at those of the points that are no poles. The steady state always gets all inputs."""

        def sample(key: tuple[complex, bool]) -> Sample | None:
            s, inputs = key[0], self._all_inputs if key[1] else self._mix
            try:
                evaluation = self._solves.evaluate(s, inputs, (ready or {}).get(s))
            except SingularModelError:
                return None
            kept = self._kept.response(np.array([s]), as_found=True)[0] @ inputs
            allowance = ROUNDING * gain(kept) + self._is_slow(s) * self._slow_rounding * gain(evaluation.value)
            return Sample(s, evaluation.value - kept, inputs, evaluation.uncertainty, allowance)

        keys = [(s, all_inputs or self._is_small or s == float(self._discrete)) for s in points]
        new = [key for key in dict.fromkeys(keys) if key not in self._known]
        # Operators may not be safe to use from threads, and small matrices gain nothing.
        is_threaded = self.has_matrices and self.point_count < _MOST_POINTS
        self._known.update(zip(new, in_threads(sample, new) if is_threaded else map(sample, new), strict=True))
        return [found for key in keys if (found := self._known[key]) is not None]

    def beside(
        self, poles: Array, count: int, least_damping: float = 0.0, *, turns_real_poles: bool = False
    ) -> list[complex]:
        """Return new points beside up to `count` poles: the fastest, the least damped, and others between."""
        poles = self._in_half_plane(poles)
        poles = poles[np.isfinite(poles) & (poles.imag >= 0) & (abs(poles) > self._kept.unreliable_below)]
        poles = poles[np.argsort(-abs(poles))]
        if len(poles) > count > 0:
            levels = np.geomspace(abs(poles[0]), abs(poles[-1]), count - count // 3)
            spread = abs(np.log(abs(poles[:, None]) / levels)).argmin(axis=0)
            poles = poles[np.append(spread, np.argsort(abs(poles.real / abs(poles)))[: count // 3])]
        points = np.maximum(_BESIDE_THE_MIRROR * abs(poles.real), least_damping * abs(poles)) + 1j * poles.imag
        if turns_real_poles:
            points = np.where(poles.imag < abs(poles.real), abs(poles) * (_OFF_THE_AXIS + 1j), points)
        if not self.has_matrices:  # the user's solvers may be real ones
            points = _BESIDE_THE_MIRROR * abs(poles) + 0j
        known = list(self._in_half_plane(np.array([sample.point for sample in self.samples])))
        for s in points[:count]:
            if all(abs(s - t) > _SAME_POINT * abs(s + np.conj(t)) for t in known):
                known.append(s)
        return [complex(to_disc(s) if self._discrete else s) for s in known[len(self.samples) :]]

    def _in_half_plane(self, points: Array) -> Array:
        return to_half_plane(points) if self._discrete else points

    def _is_slow(self, point: complex) -> bool:
        return bool(abs(self._in_half_plane(np.array(point))) < self._slow_below)


def spread_factorizations(shifted: dict[complex, Factorization], discrete: bool) -> dict[complex, Factorization]:
    """Return a few of the factorizations of A + p·E that span the shifts p, by the points that they serve."""
    shifts = sorted(shifted, key=abs, reverse=True)
    count = 1 + int(np.log(abs(shifts[0] / shifts[-1])) / np.log(_SPAN_A_SPARE)) if shifts else 0
    chosen = [shifts[round(k)] for k in np.linspace(0, len(shifts) - 1, count)]
    return {complex(to_disc(-p) if discrete else -p): shifted[p] for p in chosen if p != -1}
