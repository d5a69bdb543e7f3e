"""The best stable reduced model for a weighting.

No weighted balancing wins throughout, and most can lose stability. So each pair of weighted Gramians is tried, and
also each weighted Gramian with the ordinary other one, which as a rule keeps stability. Plain SPA is always among the
candidates. The best stable one is refined, and so is the best unstable one if it was better still. All of them are
measured in the same way, and the smallest error wins.

Very slow poles with a huge gain stay as they are, once the order allows that. The search then works on the rest alone,
so that it does not chase their rounding errors.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_spa.errors import ConvergenceError, SingularModelError
from pymor_spa.linalg.basics import TINY, Array
from pymor_spa.models.operators import inner
from pymor_spa.models.projection import Projection, joined
from pymor_spa.models.state_space import StateSpace, parallel
from pymor_spa.models.transforms.cayley import continuous_poles
from pymor_spa.models.transforms.s_plane import axis_points
from pymor_spa.models.transforms.time_scales import stable_schur_form
from pymor_spa.response.solves import Solves, solves_for
from pymor_spa.spa.balance.lyapunov import lyapunov_balancing
from pymor_spa.spa.balance.square_root import DENSE_RESOLUTION, Balancing
from pymor_spa.spa.prepare.unstable_part import UnstablePart
from pymor_spa.spa.residualize.algorithm import reduce_onto, truncate
from pymor_spa.weighted.error import Target, WeightedError
from pymor_spa.weighted.gramians import weighted_factors
from pymor_spa.weighted.minimax import minimax_refinement
from pymor_spa.weighted.weighting import Weighting

#: A candidate can fail in these ways. The others remain.
_FAILURES = np.linalg.LinAlgError, SingularModelError, ConvergenceError
#: A rough error that is this much above the best one cannot win.
_CONTENDER = 1.1
#: So many orders in a row have to miss a tolerance to end the descent. An odd one often does, for want of a pair.
_MISSES = 2
#: The states of a refined model are matched to the original's at about so many frequencies, ...
_STATE_POINTS = 200
#: ... in the directions that those excite at least this much.
_EXCITED = 1e-6


@dataclass(frozen=True)
class Candidate:
    reduction: Projection
    error: float
    stable: bool
    #: Where the error is largest, unless it is a rough one.
    frequency: float = 0.0


class Search:
    """`plain` is the Lyapunov balancing of a stable core, and `solves` are those with its model."""

    def __init__(
        self,
        plain: Balancing,
        solves: Solves,
        weighting: Weighting,
        kept: UnstablePart | None = None,
        uncertainty: Callable[[Target], Array] | None = None,
    ) -> None:
        """`uncertainty` tells how far the core may be from the original, with the weights."""
        self._plain, self._solves, self.weighting = plain, solves, weighting
        # States below the numerical rank would only cost time.
        minimal = truncate(plain.model, *plain.bases(plain.rank))
        part = stable_schur_form(minimal.system)
        self._V, self._W = minimal.V.lincomb(part.V), minimal.W.lincomb(part.W)
        core = replace(part.system, D=minimal.system.D)
        self.measure = WeightedError(core, weighting, kept)
        #: A smaller weighted error cannot be trusted, and is not worth refining.
        self.uncertainty = (
            self.measure.highest(self.measure.inside, uncertainty)[0]
            if uncertainty
            else plain.noise_floor * self.measure.magnification
        )
        self._slow = _SlowPoles.of(plain, minimal, part, weighting, kept or UnstablePart.none(core), uncertainty)
        self._balanced: dict[tuple[int, float], list[Candidate]] = {}
        self._finalists: dict[tuple[int, float], list[Candidate]] = {}

    @property
    def values(self) -> Array:
        """The weighted Hankel values."""
        return self._variants[0].values if self._variants else np.zeros(0)

    def for_order(self, r: int) -> 'Search':
        """Return the search that measures the models of this order."""
        slow = self._slow
        return self if slow is None or r < slow.system.order else slow.rest.for_order(r - slow.system.order)

    def best(self, r: int, s0: float) -> Candidate:
        """Return the stable candidate with the smallest error, or plain SPA if none is stable."""
        return min(self.finalists(r, s0), key=lambda c: c.error, default=self.balanced(r, s0)[0])

    def smallest_order(self, tol: float, s0: float, lowest: int, highest: int) -> int:
        """Return an order that meets `tol` while the next lower ones do not, or else `highest`."""

        def meets(r: int) -> bool:
            return any(c.stable and _CONTENDER * c.error <= tol for c in self.balanced(r, s0))

        failed, r = lowest - 1, min(max(lowest, 1), highest)
        while r < highest and not meets(r):
            failed, r = r, min(2 * r, highest)
        while r - failed > 1:
            middle = (r + failed) // 2
            failed, r = (failed, middle) if meets(middle) else (middle, r)
        while r < highest and self.best(r, s0).error > tol:  # the rough error was too low
            r += 1
        # Refinement costs more than balancing, so it only starts from here.
        lower = r - 1
        while lower >= max(lowest, r - _MISSES):
            r, lower = lower if self.best(lower, s0).error <= tol else r, lower - 1
        return r

    def balanced(self, r: int, s0: float) -> list[Candidate]:
        """Return plain SPA, then the models of the weighted balancings, with rough errors."""
        if (slow := self._slow) and r >= slow.system.order:
            return slow.added_to(slow.rest.balanced(r - slow.system.order, s0))
        if (r, s0) not in self._balanced:
            found = [self._candidate(self._reduced(*self._plain.bases(r), s0))]
            for variant in self._variants:
                with suppress(*_FAILURES), np.errstate(all='ignore'):
                    if 0 < r <= variant.rank:
                        V, W = (basis.to_numpy() for basis in variant.bases(r))
                        found.append(self._candidate(self._reduced(self._V.lincomb(V), self._W.lincomb(W), s0)))
            self._balanced[r, s0] = found
        return self._balanced[r, s0]

    def finalists(self, r: int, s0: float) -> list[Candidate]:
        """Return the stable candidates that may be the best, refined ones included, with their exact errors."""
        if (slow := self._slow) and r >= slow.system.order:
            return slow.added_to(slow.rest.finalists(r - slow.system.order, s0))
        if (r, s0) not in self._finalists:
            ranked = sorted(self.balanced(r, s0), key=lambda c: c.error)
            stable = [c for c in ranked if c.stable]
            found = [c.reduction for c in stable if c.error <= _CONTENDER * stable[0].error]
            for start in stable[:1] + ([] if ranked[0].stable else ranked[:1]):
                with suppress(*_FAILURES), np.errstate(all='ignore'):
                    is_noise = start.stable and start.error <= self.uncertainty
                    rom = None if is_noise else minimax_refinement(start.reduction.system, self.measure, s0)
                    if rom is not None and rom.is_stable:
                        found.append(self._with_states(start.reduction, rom))
            measured = ((each, *self.measure.worst_error(each.system)) for each in found)
            self._finalists[r, s0] = [Candidate(each, error, True, frequency) for each, error, frequency in measured]
        return self._finalists[r, s0]

    @cached_property
    def _variants(self) -> list[Balancing]:
        core = self.measure.core
        if core.order == 0:
            return []
        # In balanced coordinates, both ordinary Gramians are the diagonal matrix of the Hankel values.
        plain, pairs = self._plain, weighted_factors(self.measure)
        (V, W), E, roots = plain.bases(plain.rank), plain.model.E, np.sqrt(plain.values[: plain.rank])
        U, L = inner(self._W, E.apply(V)) * roots, inner(E.apply(self._V), W) * roots
        pairs += [(pairs[0][0], L), (U, pairs[0][1])]
        model, vectors = core.to_model(), NumpyVectorSpace(core.order).from_numpy
        return [Balancing(model, vectors(U), vectors(L), DENSE_RESOLUTION) for U, L in pairs]

    def _reduced(self, V: VectorArray, W: VectorArray, s0: float) -> Projection:
        return reduce_onto(self._plain.model, V, W, s0, self._solves)

    def _candidate(self, reduction: Projection) -> Candidate:
        return Candidate(reduction, self.measure.rough_error(reduction.system), reduction.system.is_stable)

    def _with_states(self, start: Projection, rom: StateSpace) -> Projection:
        """Give a refined model the basis V that takes its states to the original's, by least squares in the bands."""
        model = self._plain.model
        omega = self.measure.inside.omega
        points = axis_points(omega[:: 1 + len(omega) // _STATE_POINTS], rom.sampling_time)
        full, reduced = self.measure.core.states(points), rom.states(points)
        sizes = np.linalg.norm(full, axis=(1, 2), keepdims=True).clip(TINY)
        full, reduced = (np.hstack([*(X / sizes).real, *(X / sizes).imag]) for X in (full, reduced))
        misfit = full - inner(self._W, model.E.apply(start.V)) @ reduced
        V = start.V + self._V.lincomb(np.linalg.lstsq(reduced.T, misfit.T, rcond=_EXCITED)[0].T)
        W = start.W.lincomb(np.linalg.inv(inner(start.W, model.E.apply(V))).T)
        return Projection(rom, V, W)


@dataclass(frozen=True)
class _SlowPoles:
    """The very slow poles, the search for the rest, and the bases of both in the model that was balanced."""

    system: StateSpace
    rest: Search
    V: VectorArray
    W: VectorArray

    @classmethod
    def of(
        cls,
        plain: Balancing,
        minimal: Projection,
        part: Projection,
        weighting: Weighting,
        kept: UnstablePart,
        uncertainty: Any,
    ) -> '_SlowPoles | None':
        slow, rest = part.divided(abs(continuous_poles(part.system)) < plain.slow_below)
        if slow.order == 0 or rest.order == 0:
            return None
        balancing = lyapunov_balancing(replace(rest.system, D=minimal.system.D)).above(plain.noise_floor)
        kept = replace(
            kept, projection=replace(slow, system=parallel(kept.system, slow.system))
        )  # only its gain counts
        search, both = (
            Search(balancing, solves_for(balancing.model), weighting, kept, uncertainty),
            joined([slow, rest]),
        )
        return cls(slow.system, search, minimal.V.lincomb(both.V), minimal.W.lincomb(both.W))

    def added_to(self, candidates: list[Candidate]) -> list[Candidate]:
        def whole(rest: Projection) -> Projection:
            V, W = (spla.block_diag(np.eye(self.system.order), basis.to_numpy()) for basis in (rest.V, rest.W))
            return Projection(parallel(self.system, rest.system), self.V.lincomb(V), self.W.lincomb(W))

        return [replace(candidate, reduction=whole(candidate.reduction)) for candidate in candidates]
