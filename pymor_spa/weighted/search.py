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
_CANDIDATE_FAILURES = np.linalg.LinAlgError, SingularModelError, ConvergenceError
#: A rough error may be too low by this factor. So one that is further above the best one cannot win.
_ROUGH_ERROR_MARGIN = 1.1
#: So many orders in a row have to miss a tolerance to end the descent. An odd one often does, for want of a pair.
_MAX_MISSES = 2
#: The states of a refined model are matched to the original's at about so many frequencies, ...
_STATE_MATCHING_POINTS = 200
#: ... in the directions that those excite at least this much.
_MIN_EXCITATION = 1e-6

#: Such a function estimates the weighted error of the stable part against the original, at a target's frequencies.
UncertaintyFunction = Callable[[Target], Array]


@dataclass(frozen=True)
class Candidate:
    """A reduced model of the stable part, with its weighted error."""

    reduction: Projection
    error: float
    stable: bool
    #: Where the error is largest, unless it is a rough one.
    frequency: float = 0.0


class Search:
    """The search for the best reduced model of a stable part, under one weighting. It keeps what it finds by order.

    Parameters
    ----------
    plain
        The Lyapunov balancing of the stable part.
    solves
        The solves with that balancing's model.
    weighting
        The bands and weights, and whether the error is relative.
    unstable_part
        The unstable and polynomial part, whose gain counts in a relative error.
    uncertainty_at
        A function that tells, for each frequency of a target, how far the stable part may be from the original, with
        the weights. Its maximum over the bands becomes the number `largest_uncertainty`. Without it, that number
        follows from the balancing's rounding errors.
    """

    def __init__(
        self,
        plain: Balancing,
        solves: Solves,
        weighting: Weighting,
        unstable_part: UnstablePart | None = None,
        uncertainty_at: UncertaintyFunction | None = None,
    ) -> None:
        self._plain = plain
        self._solves = solves
        self.weighting = weighting

        # States below the numerical rank would only cost time.
        minimal = truncate(plain.model, *plain.bases(plain.rank))
        schur = stable_schur_form(minimal.system)
        #: The bases of that Schur form in the model that was balanced.
        self._V = minimal.V.lincomb(schur.V)
        self._W = minimal.W.lincomb(schur.W)
        stable_part = replace(schur.system, D=minimal.system.D)
        self.measure = WeightedError(stable_part, weighting, unstable_part)

        #: A smaller weighted error cannot be trusted, and is not worth refining.
        self.largest_uncertainty: float
        if uncertainty_at is None:
            self.largest_uncertainty = plain.noise_floor * self.measure.magnification
        else:
            self.largest_uncertainty = self.measure.highest(self.measure.inside, uncertainty_at)[0]

        unstable_part = unstable_part or UnstablePart.none(stable_part)
        self._slow = _SlowPoles.of(plain, minimal, schur, weighting, unstable_part, uncertainty_at)
        self._balanced: dict[tuple[int, float], list[Candidate]] = {}
        self._finalists: dict[tuple[int, float], list[Candidate]] = {}

    @property
    def values(self) -> Array:
        """The weighted Hankel values."""
        return self._weighted_balancings[0].values if self._weighted_balancings else np.zeros(0)

    def for_order(self, r: int) -> 'Search':
        """Return the search that measures the models of this order."""
        slow = self._slow
        if slow is not None and r >= slow.order:
            return slow.rest.for_order(r - slow.order)
        return self

    def best(self, r: int, s0: float) -> Candidate:
        """Return the stable candidate with the smallest error, or plain SPA if none is stable."""
        return min(self.finalists(r, s0), key=lambda c: c.error, default=self.balanced(r, s0)[0])

    def smallest_order(self, tol: float, s0: float, lowest: int, highest: int) -> int:
        """Return an order that meets `tol` while the next lower ones do not, or else `highest`."""
        r = self._order_by_rough_errors(tol, s0, lowest, highest)
        while r < highest and self.best(r, s0).error > tol:  # the rough error was too low
            r += 1
        # Refinement costs more than balancing, so it only starts from here.
        lower = r - 1
        while lower >= max(lowest, r - _MAX_MISSES):
            if self.best(lower, s0).error <= tol:
                r = lower
            lower -= 1
        return r

    def balanced(self, r: int, s0: float) -> list[Candidate]:
        """Return plain SPA, then the models of the weighted balancings, with rough errors."""
        slow = self._slow
        if slow is not None and r >= slow.order:
            return slow.added_to(slow.rest.balanced(r - slow.order, s0))
        if (r, s0) not in self._balanced:
            self._balanced[r, s0] = self._find_balanced(r, s0)
        return self._balanced[r, s0]

    def finalists(self, r: int, s0: float) -> list[Candidate]:
        """Return the stable candidates that may be the best, refined ones included, with their exact errors."""
        slow = self._slow
        if slow is not None and r >= slow.order:
            return slow.added_to(slow.rest.finalists(r - slow.order, s0))
        if (r, s0) not in self._finalists:
            self._finalists[r, s0] = self._find_finalists(r, s0)
        return self._finalists[r, s0]

    def _order_by_rough_errors(self, tol: float, s0: float, lowest: int, highest: int) -> int:
        """Return an order at which balancing alone meets `tol`, or else `highest`, by doubling and then bisection."""

        def meets_tol(r: int) -> bool:
            return any(c.stable and _ROUGH_ERROR_MARGIN * c.error <= tol for c in self.balanced(r, s0))

        failed = lowest - 1
        r = min(max(lowest, 1), highest)
        while r < highest and not meets_tol(r):
            failed = r
            r = min(2 * r, highest)
        while r - failed > 1:
            middle = (r + failed) // 2
            if meets_tol(middle):
                r = middle
            else:
                failed = middle
        return r

    def _find_balanced(self, r: int, s0: float) -> list[Candidate]:
        found = [self._candidate(self._reduced(*self._plain.bases(r), s0))]
        for balancing in self._weighted_balancings:
            with suppress(*_CANDIDATE_FAILURES), np.errstate(all='ignore'):
                if 0 < r <= balancing.rank:
                    V, W = balancing.bases(r)
                    reduction = self._reduced(self._V.lincomb(V.to_numpy()), self._W.lincomb(W.to_numpy()), s0)
                    found.append(self._candidate(reduction))
        return found

    def _find_finalists(self, r: int, s0: float) -> list[Candidate]:
        ranked = sorted(self.balanced(r, s0), key=lambda c: c.error)
        stable = [c for c in ranked if c.stable]
        reductions = [c.reduction for c in stable if c.error <= _ROUGH_ERROR_MARGIN * stable[0].error]

        to_refine = stable[:1]
        if not ranked[0].stable:
            to_refine.append(ranked[0])
        for candidate in to_refine:
            if candidate.stable and candidate.error <= self.largest_uncertainty:
                continue
            with suppress(*_CANDIDATE_FAILURES), np.errstate(all='ignore'):
                rom = minimax_refinement(candidate.reduction.system, self.measure, s0)
                if rom is not None and rom.is_stable:
                    reductions.append(self._with_states(candidate.reduction, rom))

        finalists = []
        for reduction in reductions:
            error, frequency = self.measure.worst_error(reduction.system)
            finalists.append(Candidate(reduction, error, stable=True, frequency=frequency))
        return finalists

    @cached_property
    def _weighted_balancings(self) -> list[Balancing]:
        """The balancing of each pair of weighted Gramians, then of the first pair with one side left ordinary."""
        stable_part = self.measure.stable_part
        if stable_part.order == 0:
            return []
        pairs = weighted_factors(self.measure)
        weighted_U, weighted_L = pairs[0]

        # In balanced coordinates, both ordinary Gramians are the diagonal matrix of the Hankel values.
        plain = self._plain
        V, W = plain.bases(plain.rank)
        E = plain.model.E
        roots = np.sqrt(plain.values[: plain.rank])
        ordinary_U = inner(self._W, E.apply(V)) * roots
        ordinary_L = inner(E.apply(self._V), W) * roots
        pairs += [(weighted_U, ordinary_L), (ordinary_U, weighted_L)]

        model = stable_part.to_model()
        space = NumpyVectorSpace(stable_part.order)
        return [Balancing(model, space.from_numpy(U), space.from_numpy(L), DENSE_RESOLUTION) for U, L in pairs]

    def _reduced(self, V: VectorArray, W: VectorArray, s0: float) -> Projection:
        return reduce_onto(self._plain.model, V, W, s0, self._solves)

    def _candidate(self, reduction: Projection) -> Candidate:
        return Candidate(reduction, self.measure.rough_error(reduction.system), reduction.system.is_stable)

    def _with_states(self, unrefined: Projection, rom: StateSpace) -> Projection:
        """Give a refined model the basis V that takes its states to the original's, by least squares in the bands."""
        E = self._plain.model.E
        omega = self.measure.inside.omega
        stride = 1 + len(omega) // _STATE_MATCHING_POINTS
        points = axis_points(omega[::stride], rom.sampling_time)
        full = self.measure.stable_part.states(points)
        reduced = rom.states(points)
        sizes = np.linalg.norm(full, axis=(1, 2), keepdims=True).clip(TINY)
        full = _real_columns(full / sizes)
        reduced = _real_columns(reduced / sizes)

        misfit = full - inner(self._W, E.apply(unrefined.V)) @ reduced
        correction = np.linalg.lstsq(reduced.T, misfit.T, rcond=_MIN_EXCITATION)[0].T
        V = unrefined.V + self._V.lincomb(correction)
        W = unrefined.W.lincomb(np.linalg.inv(inner(unrefined.W, E.apply(V))).T)  # so that WᵀE V = I again
        return Projection(rom, V, W)


def _real_columns(blocks: Array) -> Array:
    """Set the real parts of a stack of matrices side by side, and then their imaginary parts."""
    return np.hstack([*blocks.real, *blocks.imag])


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
        schur: Projection,
        weighting: Weighting,
        unstable_part: UnstablePart,
        uncertainty_at: UncertaintyFunction | None,
    ) -> '_SlowPoles | None':
        """Split the Schur form of the `minimal` model at the very slow poles. Return `None` if one side is empty."""
        slow, rest = schur.divided(abs(continuous_poles(schur.system)) < plain.slow_below)
        if slow.order == 0 or rest.order == 0:
            return None
        balancing = lyapunov_balancing(replace(rest.system, D=minimal.system.D)).with_noise_floor(plain.noise_floor)
        # To the search for the rest, the slow poles belong to the unstable part. Only its gain counts, not its bases.
        unreduced = replace(slow, system=parallel(unstable_part.system, slow.system))
        unstable_part = replace(unstable_part, projection=unreduced)
        search = Search(balancing, solves_for(balancing.model), weighting, unstable_part, uncertainty_at)
        both = joined([slow, rest])
        return cls(slow.system, search, minimal.V.lincomb(both.V), minimal.W.lincomb(both.W))

    @property
    def order(self) -> int:
        return self.system.order

    def added_to(self, candidates: list[Candidate]) -> list[Candidate]:
        """Complete candidates for the rest with the slow poles, whose states come first."""

        def whole(rest: Projection) -> Projection:
            V = spla.block_diag(np.eye(self.order), rest.V.to_numpy())
            W = spla.block_diag(np.eye(self.order), rest.W.to_numpy())
            return Projection(parallel(self.system, rest.system), self.V.lincomb(V), self.W.lincomb(W))

        return [replace(candidate, reduction=whole(candidate.reduction)) for candidate in candidates]
