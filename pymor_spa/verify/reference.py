"""Values of the original's transfer function, to check results against.

The error of a reduced model is stable, so by the maximum principle its bound holds all over the right half-plane, and
not just on the axis. A misplaced or lost pole λ shows best near its mirror image −λ̄. That point is real for a real
pole, and a real factorization takes a third of the time.
"""

from dataclasses import dataclass

import numpy as np

from pymor_spa.compress.intermediate import Intermediate
from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import Array, gain, norm, random_block
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import in_threads
from pymor_spa.linalg.schur import block_eigenvalues
from pymor_spa.prepare.stage import Prepared
from pymor_spa.systems.cayley import to_disc, to_half_plane
from pymor_spa.systems.solves import MatrixSolves
from pymor_spa.systems.triangular import triangular_response

#: Errors below this fraction of the gain pass for the rounding errors of a reduced model.
ROUNDING = 1e-9
#: The real part of a point, relative to that of its pole. A mirror image could be an unstable pole itself.
_BESIDE_THE_MIRROR = 0.83
#: Points by the axis keep this relative distance from it, where a kept pole may lie.
_OFF_THE_AXIS = 0.05
#: Closer points, by |s − t| / |s + t̄|, would tell the same.
_SAME_POINT = 0.2
#: The entries of all factorizations that a check may add. Large models only get the points that they must have.
_AFFORDABLE_ENTRIES = 1e6
#: A dense model's Schur form costs more than the fewer of these points, and an operator's ADI run too.
_FEWEST_POINTS, _MOST_POINTS = 4, 24
#: A compressed model with more inputs counts as large.
_MOST_PROBES = 16
#: Of the factorizations that compression leaves, one is used for each such span of the poles.
_SPAN_A_SPARE = 1e4


@dataclass(frozen=True)
class Sample:
    """The core's transfer function at a point, times some inputs."""

    value: Array
    inputs: Array
    #: How far the solve may be off.
    uncertainty: float
    #: The rounding errors of the unstable part, which had to be subtracted.
    allowance: float


class Reference:
    """The original less its unstable part, at a growing set of points."""

    def __init__(self, prepared: Prepared, intermediate: Intermediate) -> None:
        self._prepared, self._solves = prepared, prepared.reference
        self._discrete, self.steady_point = prepared.unstable.discrete, prepared.unstable.steady_point
        self.samples: dict[complex, Sample] = {}
        self.point_count = _FEWEST_POINTS
        if isinstance(self._solves, MatrixSolves):
            pencil = self._solves.pencil
            fewest = 0 if intermediate.V is not None else _FEWEST_POINTS
            self.point_count = int(np.clip(_AFFORDABLE_ENTRIES / max(1, pencil.factor_entries), fewest, _MOST_POINTS))

        # On a large model, one mix of the inputs tells nearly as much as all of them.
        self._all_inputs = np.eye(prepared.unstable.B.shape[1])
        mix = np.sign(random_block(len(self._all_inputs), 1))
        is_small = self.point_count >= _FEWEST_POINTS and (intermediate.V is None or len(mix) <= _MOST_PROBES)
        self._probe = self._all_inputs if is_small else mix / norm(mix)

        # Beside kept poles, the spare factorizations are those of a deflated pencil.
        spare = {} if prepared.unstable.order else self._spare_points(intermediate.spare)
        intermediate.spare.clear()
        self._add({**({} if prepared.zero_count else {self.steady_point: None}), **spare}, self.steady_point)
        del spare
        system = intermediate.system
        #: The largest distance of the intermediate model from the original that was found, and the largest gain.
        self.deviation = self.gain = 0.0
        if system is not None:
            # Compression matches the original near the mirror images of real poles, so these points lie by the axis.
            poles = block_eigenvalues(system.A)
            self.cover(poles, self.point_count, turns_real_poles=intermediate.V is not None)
            # The noise around a pole at 0 hides everything, so those get no points.
            self.cover(
                block_eigenvalues(prepared.unstable.A)[prepared.zero_count :], self.point_count // 2, _OFF_THE_AXIS
            )
            values = triangular_response(system, np.array(list(self.samples)))
            self.deviation = max(self.errors(values), default=0.0)
        self.gain = max((gain(sample.value) for sample in self.samples.values()), default=0.0)

    def errors(self, values: Array) -> list[float]:
        """Return how far these values, one for each of `samples`, may be from the original's."""
        pairs = zip(values, self.samples.values(), strict=True)
        return [max(0.0, gain(value @ s.inputs - s.value) + s.uncertainty - s.allowance) for value, s in pairs]

    def matched(self, s0: float) -> Sample | None:
        """Return the value at a matching point, or `None` if the original has a pole there."""
        is_known = s0 in self.samples and self.samples[s0].inputs is self._all_inputs
        if not is_known and not (s0 == self.steady_point and self._prepared.zero_count):
            self._add({s0: None}, s0)
        return self.samples.get(s0)

    def cover(self, poles: Array, count: int, least_damping: float = 0.0, *, turns_real_poles: bool = False) -> None:
        """Add points beside up to `count` poles: the fastest, the least damped, and others all over their range."""
        poles = to_half_plane(poles) if self._discrete else poles
        poles = poles[np.isfinite(poles) & (poles.imag >= 0) & (abs(poles) > self._prepared.blurred_below)]
        poles = poles[np.argsort(-abs(poles))]
        if len(poles) > count > 0:
            levels = np.geomspace(abs(poles[0]), abs(poles[-1]), count - count // 3)
            spread = abs(np.log(abs(poles[:, None]) / levels)).argmin(axis=0)
            poles = poles[np.append(spread, np.argsort(abs(poles.real / abs(poles)))[: count // 3])]
        points = np.maximum(_BESIDE_THE_MIRROR * abs(poles.real), least_damping * abs(poles)) + 1j * poles.imag
        if turns_real_poles:
            points = np.where(poles.imag < abs(poles.real), abs(poles) * (_OFF_THE_AXIS + 1j), points)
        if not isinstance(self._solves, MatrixSolves):  # the user's solvers may be real ones
            points = _BESIDE_THE_MIRROR * abs(poles) + 0j
        known = list(to_half_plane(np.array(list(self.samples))) if self._discrete else self.samples)
        new: dict[complex, Factorization | None] = {}
        for s in points[:count]:
            if all(abs(s - t) > _SAME_POINT * abs(s + np.conj(t)) for t in known):
                known.append(s)
                new[complex(to_disc(s) if self._discrete else s)] = None
        self._add(new)

    def _spare_points(self, spare: dict[complex, Factorization]) -> dict[complex, Factorization | None]:
        shifts = sorted(spare, key=abs, reverse=True)
        count = 1 + int(np.log(abs(shifts[0] / shifts[-1])) / np.log(_SPAN_A_SPARE)) if shifts else 0
        chosen = [shifts[round(k)] for k in np.linspace(0, len(shifts) - 1, count)]
        return {complex(to_disc(-p) if self._discrete else -p): spare[p] for p in chosen if p != -1}

    def _add(self, points: dict[complex, Factorization | None], matched: float | None = None) -> None:
        """The `matched` point gets all inputs."""

        def sample(s: complex) -> Sample | None:
            inputs = self._all_inputs if s == matched else self._probe
            try:
                evaluation = self._solves.evaluate(s, inputs, points[s])
            except SingularModelError:
                return None
            unstable, slope = triangular_response(self._prepared.unstable, np.array([s]))[0], self._prepared.slope
            unstable = (unstable if slope is None else unstable + s * slope) @ inputs
            return Sample(evaluation.value - unstable, inputs, evaluation.uncertainty, ROUNDING * gain(unstable))

        # Operators may not be safe to use from threads, and small matrices gain nothing.
        is_threaded = isinstance(self._solves, MatrixSolves) and self.point_count < _MOST_POINTS
        samples = in_threads(sample, list(points)) if is_threaded else map(sample, points)
        self.samples.update({s: found for s, found in zip(points, samples, strict=True) if found is not None})
