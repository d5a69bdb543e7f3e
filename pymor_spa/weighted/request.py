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
from pymor_spa.spa.verify.reference import ROUNDING
from pymor_spa.spa.verify.report import report
from pymor_spa.spa.verify.uncertainty import Uncertainty
from pymor_spa.weighted.error import Target
from pymor_spa.weighted.search import Candidate, Search
from pymor_spa.weighted.weighting import Weighting

#: An intermediate model within this share of the weighted gain is good enough, however small the reduction's error.
_TRUSTED = 1e-3
#: A relative error that is spread evenly is of no use from this size on: it is 6 dB, or 30 degrees.
_USELESS = 0.5
#: Then a gain that rolls off is followed less far, down to the first of these shares of its peak ...
_DEPTHS = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
#: ... that gives such a relative error.
_USEFUL = 0.1


def search_on(intermediate: Intermediate, weighting: Weighting, depth: float | None = None) -> Search:
    """Return the search for the best weighted reductions of an intermediate model, which that model keeps."""
    key = weighting, depth
    if key not in intermediate.derived:
        uncertainty = partial(_weighted_uncertainty, intermediate.uncertainty)
        weighting = replace(weighting, depth=depth)
        intermediate.derived[key] = Search(
            intermediate.balancing, intermediate.solves, weighting, intermediate.unstable_part, uncertainty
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
    def has_claim(self) -> bool:
        return True

    def measure(self, points: list[complex]) -> Measurement:
        """The claim is the error that the search has found, or the magnified bound of plain SPA if that is lower."""
        magnification = self.search.measure.magnification
        has_bound = not (self.search.weighting.relative or self.is_ambiguous)
        bound = min(self.error + self.search.uncertainty, magnification * self.plain_bound if has_bound else np.inf)
        rounding = magnification * ROUNDING * self.intermediate.reference.gain
        return Measurement(max([self.error, *self._true_errors(points)]), bound, rounding)

    def _true_errors(self, points: list[complex]) -> Iterator[float]:
        """A weighting holds on the axis alone, so the points move there. The first is the one with the worst error."""
        reference = self.intermediate.reference
        measure = self.search.measure
        if not reference.has_matrices:  # the user's solvers may be real ones
            return
        omega = np.append(self.worst_frequency, abs(to_s_plane(np.array(points), measure.step)))
        counts = self.search.weighting.contains(omega) & (omega * measure.step <= np.pi)
        omega = omega[counts][: 1 + reference.point_count // 2]
        for frequency in omega[omega > self.intermediate.unstable_part.unreliable_below]:
            target = measure.target(np.array([frequency]))
            for sample in reference.at(measure.points(target.omega), all_inputs=True):
                excused = gains(target.left) * gains(target.right) * (sample.allowance + gain(sample.uncertainty))
                errors = replace(target, values=sample.value[None]).errors(sample.value_of(self.reduction.system))
                yield float((errors - excused)[0])


@dataclass(frozen=True)
class WeightedRequest(Request):
    weighting: Weighting = field(default_factory=Weighting)

    def is_served_by(self, intermediate: Intermediate) -> bool:
        if not intermediate.is_converged or intermediate.compressed.is_preliminary:
            return False
        if is_too_coarse(intermediate, self.r, None):
            return False
        search, best = self._best(intermediate)
        is_good = (
            best.stable and not self._is_doubtful(search, best.error) and search.uncertainty < (self.tol or np.inf)
        )
        # Where the gain is all rounding errors, a slower method would most likely only give other ones.
        inside = search.measure.inside
        return is_good or not np.any(gains(inside.values) > intermediate.uncertainty.estimated_at(inside.omega))

    def reduce(self, intermediate: Intermediate) -> Result:
        search, best = self._best(intermediate)
        order = best.reduction.system.order
        if self._has_too_few_states(search, best.error):
            # A model that is right where the gain is high is better than one that is wrong everywhere.
            for depth in _DEPTHS if search.measure.rolls_off else ():
                shallower = search_on(intermediate, self.weighting, depth)
                other, shallower = shallower.best(order, self.s0), shallower.for_order(order)
                search, best = (shallower, other) if other.stable and other.error < best.error else (search, best)
                if best.error <= _USEFUL * shallower.measure.weighted_peak:
                    break
        reduction = self._finished(intermediate, best.reduction)
        return WeightedResult(intermediate, reduction, search=search, error=best.error, worst_frequency=best.frequency)

    def report(self, result: Result, failure: str | None) -> None:
        result = cast(WeightedResult, result)
        search = result.search
        tol = self.tol
        if tol is not None and self.r is None and result.error + search.uncertainty > tol:
            raise InputError(
                f'tol = {tol:g} cannot be met: the smallest weighted error that can be trusted is '
                f'{result.error + search.uncertainty:.3g}. Raise tol, or pass r.'
            )
        report(result, failure)
        warn_of_unmet_tol(tol, result.order, result.error + search.uncertainty, 'weighted error')
        if self._is_doubtful(search, result.error):
            warn(
                f'The weighted error is uncertain by up to {search.uncertainty:.1e}: where accuracy was asked for, '
                'the gain is not much higher than the errors with which the model could be reproduced. '
                'Check the result with compare(), or choose a band in which the gain is higher.'
            )
        elif (depth := search.weighting.depth) or self._has_too_few_states(search, result.error):
            outcome = f'the relative error is {result.error:.0%}'
            if depth:
                outcome = (
                    f'the model is within {result.error:.1%} only down to {-20 * np.log10(depth):.0f} dB below the peak'
                )
            warn(
                f'{result.order} states are too few to follow the gain at every frequency: {outcome}. '
                'Raise r, pass tol, or narrow the frequencies down with band.'
            )

    def _best(self, intermediate: Intermediate) -> tuple[Search, Candidate]:
        search, kept, r, tol = (
            search_on(intermediate, self.weighting),
            intermediate.unstable_part.order,
            self.r,
            self.tol,
        )
        is_open = r is None or (tol is not None and r > intermediate.largest_order)
        order = chosen_order(intermediate, intermediate.model.operators.order if is_open else r, None) - kept
        if tol is not None and tol > search.uncertainty:
            order = search.smallest_order(tol - search.uncertainty, self.s0, int(kept == 0), order)
        return search.for_order(order), search.best(order, self.s0)

    def _is_doubtful(self, search: Search, error: float) -> bool:
        peak = search.measure.weighted_peak
        return search.uncertainty > max(min(error, peak), _TRUSTED * peak, self.tol or 0)

    def _has_too_few_states(self, search: Search, error: float) -> bool:
        is_useless = self.weighting.relative and self.tol is None and error > _USELESS * search.measure.weighted_peak
        return is_useless and not self._is_doubtful(search, error)
