"""A request with a band, weights or a relative error. Its search works on the intermediate model of plain SPA."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np

from pymor_spa.errors import InputError, warn
from pymor_spa.linalg.basics import Array, gain, gains
from pymor_spa.models.transforms.s_plane import to_s_plane
from pymor_spa.spa.balance.order import warn_of_unmet_tol
from pymor_spa.spa.request import Request, chosen_order, is_too_coarse
from pymor_spa.spa.verify.checks import Measurement, Result
from pymor_spa.spa.verify.intermediate import Intermediate
from pymor_spa.spa.verify.reference import ROUNDING_TOLERANCE
from pymor_spa.spa.verify.report import report
from pymor_spa.spa.verify.uncertainty import Uncertainty
from pymor_spa.weighted.error import Target
from pymor_spa.weighted.search import Candidate, Search
from pymor_spa.weighted.weighting import Weighting

#: An intermediate model within this fraction of the weighted gain is good enough, however small the reduction's error.
_NEGLIGIBLE_UNCERTAINTY = 1e-3
#: A relative error that is spread evenly is of no use beyond this size: it is 6 dB, or 30 degrees.
_MAX_USEFUL_RELATIVE_ERROR = 0.5
#: Then a gain that rolls off is followed less far, down to the first of these fractions of its peak ...
_FALLBACK_DEPTHS = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
#: ... that gives such a relative error.
_FALLBACK_RELATIVE_ERROR = 0.1


def search_on(intermediate: Intermediate, weighting: Weighting, depth: float | None = None) -> Search:
    """Return the search for the best weighted reductions of an intermediate model, which that model keeps."""
    key = weighting, depth
    if key not in intermediate.derived:
        intermediate.derived[key] = Search(
            intermediate.balancing,
            intermediate.solves,
            replace(weighting, depth=depth),
            intermediate.unstable_part,
            uncertainty_at=partial(_weighted_uncertainty, intermediate.uncertainty),
        )
    return cast(Search, intermediate.derived[key])


def _weighted_uncertainty(uncertainty: Uncertainty, target: Target) -> Array:
    return uncertainty.weighted(target.omega, target.left, target.right)


@dataclass(frozen=True, kw_only=True)
class WeightedResult(Result):
    """A result with the search that found it, and its error and worst frequency on the intermediate model."""

    search: Search
    error: float
    worst_frequency: float

    @property
    def error_with_uncertainty(self) -> float:
        """The largest error that the result may have against the original model."""
        return self.error + self.search.largest_uncertainty

    @property
    def has_claim(self) -> bool:
        return True

    def measure(self, points: list[complex]) -> Measurement:
        """Measure the error against its claim: what the search found, or plain SPA's magnified bound if lower."""
        magnification = self.search.measure.magnification
        has_bound = not (self.search.weighting.relative or self.is_ambiguous)
        magnified_bound = magnification * self.plain_bound if has_bound else np.inf
        bound = min(self.error_with_uncertainty, magnified_bound)
        rounding = magnification * ROUNDING_TOLERANCE * self.intermediate.reference.gain
        return Measurement(max([self.error, *self._true_errors(points)]), bound, rounding)

    def _true_errors(self, points: list[complex]) -> Iterator[float]:
        """Yield weighted errors against the original model, less what its own solves and rounding can account for.

        A weighting holds on the axis alone, so the points move there. The first is the one with the worst error.
        """
        reference = self.intermediate.reference
        measure = self.search.measure
        if not reference.has_matrices:  # the user's solvers may be real ones
            return
        omega = np.append(self.worst_frequency, abs(to_s_plane(np.array(points), measure.sampling_time)))
        is_relevant = self.search.weighting.contains(omega) & (omega * measure.sampling_time <= np.pi)
        omega = omega[is_relevant][: 1 + reference.point_count // 2]
        for frequency in omega[omega > self.intermediate.unstable_part.unreliable_below]:
            target = measure.target(np.array([frequency]))
            for sample in reference.at(measure.points(target.omega), all_inputs=True):
                allowed = gains(target.left) * gains(target.right) * (sample.allowance + gain(sample.uncertainty))
                errors = replace(target, values=sample.value[None]).errors(sample.value_of(self.reduction.system))
                yield float((errors - allowed)[0])


@dataclass(frozen=True)
class WeightedRequest(Request):
    """A request whose error is weighted, so that the reduced model comes from a `Search`."""

    weighting: Weighting = field(default_factory=Weighting)

    def is_served_by(self, intermediate: Intermediate) -> bool:
        if not intermediate.is_converged or intermediate.compressed.is_preliminary:
            return False
        if is_too_coarse(intermediate, self.r, None):
            return False
        search, best = self._best(intermediate)
        is_accurate = not self._is_too_uncertain(search, best.error)
        leaves_room_for_tol = search.largest_uncertainty < (self.tol or np.inf)
        if best.stable and is_accurate and leaves_room_for_tol:
            return True
        # Where the gain is all rounding errors, a slower method would most likely only give other ones.
        inside = search.measure.inside
        return not np.any(gains(inside.values) > intermediate.uncertainty.estimated_at(inside.omega))

    def reduce(self, intermediate: Intermediate) -> Result:
        search, best = self._best(intermediate)
        if self._has_too_few_states(search, best.error) and search.measure.rolls_off:
            search, best = self._best_with_raised_floor(intermediate, search, best)
        reduction = self._finalized(intermediate, best.reduction)
        return WeightedResult(intermediate, reduction, search=search, error=best.error, worst_frequency=best.frequency)

    def report(self, result: Result, failure: str | None) -> None:
        result = cast(WeightedResult, result)
        search = result.search
        tol = self.tol
        total_error = result.error_with_uncertainty
        misses_tol = tol is not None and total_error > tol
        if misses_tol and self.r is None:
            raise InputError(
                f'tol = {tol:g} cannot be met: the smallest weighted error that can be trusted is '
                f'{total_error:.3g}. Raise tol, or pass r.'
            )
        report(result, failure)
        warn_of_unmet_tol(tol, result.order, total_error, 'weighted error')

        depth = search.weighting.depth
        if self._is_too_uncertain(search, result.error):
            warn(
                f'The weighted error is uncertain by up to {search.largest_uncertainty:.1e}: where accuracy was asked '
                'for, the gain is not much higher than the errors with which the model could be reproduced. '
                'Check the result with compare(), or choose a band in which the gain is higher.'
            )
        elif depth or self._has_too_few_states(search, result.error):
            if depth:
                decibels = -20 * np.log10(depth)
                outcome = f'the model is within {result.error:.1%} only down to {decibels:.0f} dB below the peak'
            else:
                outcome = f'the relative error is {result.error:.0%}'
            warn(
                f'{result.order} states are too few to follow the gain at every frequency: {outcome}. '
                'Raise r, pass tol, or narrow the frequencies down with band.'
            )

    def _best(self, intermediate: Intermediate) -> tuple[Search, Candidate]:
        """Choose the order from r and tol. Return the search that measures that order, and its best candidate."""
        search = search_on(intermediate, self.weighting)
        unstable_order = intermediate.unstable_part.order
        tol = self.tol
        tol_decides = self.r is None or (tol is not None and self.r > intermediate.largest_order)
        r = intermediate.model.operators.order if tol_decides else self.r
        order = chosen_order(intermediate, r, None) - unstable_order
        if tol is not None and tol > search.largest_uncertainty:
            lowest = 0 if unstable_order else 1  # a result has at least one state
            order = search.smallest_order(tol - search.largest_uncertainty, self.s0, lowest, order)
        return search.for_order(order), search.best(order, self.s0)

    def _best_with_raised_floor(
        self, intermediate: Intermediate, search: Search, best: Candidate
    ) -> tuple[Search, Candidate]:
        """Raise the floor of a relative error step by step, until the same order gives a useful model.

        A model that is right where the gain is high is better than one that is wrong everywhere.
        """
        order = best.reduction.system.order
        for depth in _FALLBACK_DEPTHS:
            shallower = search_on(intermediate, self.weighting, depth)
            candidate = shallower.best(order, self.s0)
            shallower = shallower.for_order(order)
            if candidate.stable and candidate.error < best.error:
                search = shallower
                best = candidate
            if best.error <= _FALLBACK_RELATIVE_ERROR * shallower.measure.weighted_peak:
                break
        return search, best

    def _is_too_uncertain(self, search: Search, error: float) -> bool:
        """Tell whether the intermediate model's own error may outweigh that of the reduction, and matter."""
        peak = search.measure.weighted_peak
        return search.largest_uncertainty > max(min(error, peak), _NEGLIGIBLE_UNCERTAINTY * peak, self.tol or 0)

    def _has_too_few_states(self, search: Search, error: float) -> bool:
        """Tell whether a given order leaves a relative error too large to be of use, and is to blame for that."""
        if not self.weighting.relative or self.tol is not None:
            return False
        is_useless = error > _MAX_USEFUL_RELATIVE_ERROR * search.measure.weighted_peak
        return is_useless and not self._is_too_uncertain(search, error)
