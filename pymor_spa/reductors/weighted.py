"""A reduction with a band, weights or a relative error: its order, its route, and what the user has to be told."""

from dataclasses import replace

import numpy as np

from pymor_spa.balance.weights import Weighting
from pymor_spa.errors import InputError, warn
from pymor_spa.linalg.basics import Array
from pymor_spa.reductors.pipeline import Pipeline
from pymor_spa.reductors.request import chosen_order, is_out_of_reach, warn_of_wrong_sign
from pymor_spa.reductors.search import Candidate, Search
from pymor_spa.reductors.stages import Stages
from pymor_spa.reductors.verdict import warn_of_hidden_modes, warn_of_inaccuracy
from pymor_spa.residualize.algorithm import Residualization
from pymor_spa.verify.checks import require_stable

#: An intermediate model within this share of the weighted gain is good enough, however small the reduction's error.
_TRUSTED = 1e-3
#: A relative error that is spread evenly is of no use from this size on: it is 6 dB, or 30 degrees.
_USELESS = 0.5
#: Then a gain that rolls off is followed less far, down to the first of these shares of its peak ...
_DEPTHS = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
#: ... that gives such a relative error.
_USEFUL = 0.1


class WeightedReduction:
    """The first three stages are those of plain SPA. The search then works on the model that they balanced."""

    def __init__(self, pipeline: Pipeline, weighting: Weighting) -> None:
        self._pipeline, self._weighting = pipeline, weighting
        self._last: tuple[Stages, Search] | None = None

    @property
    def search(self) -> Search:
        stages = self._pipeline.stages
        if self._last is None or self._last[0] is not stages:
            self._last = stages, _search(stages, self._weighting)
        return self._last[1]

    @property
    def values(self) -> Array:
        """The weighted Hankel values, in the places of the ordinary ones."""
        stages = self._pipeline.stages
        values = np.append(np.full(stages.kept_order, np.inf), self.search.values)
        return np.pad(values, (0, len(stages.values)))[: len(stages.values)]

    def reduce(self, r: int | None, tol: float | None, s0: float) -> tuple[Stages, Residualization]:
        while True:
            stages = self._pipeline.stages
            if is_out_of_reach(stages, r, None) and self._pipeline.take_next_route('The order needs more accuracy.'):
                continue
            search = self.search
            kept, doubt = stages.kept_order, search.yardstick.magnification * stages.uncertainty
            is_open = r is None or (tol is not None and r > stages.largest_order)
            order = chosen_order(stages, stages.model.order if is_open else r, None)
            if tol is not None and tol > doubt:
                order = kept + search.smallest_order(tol - doubt, s0, int(kept == 0), order - kept)
            best = search.best(order - kept, s0)
            is_doubtful = doubt > max(best.error, _TRUSTED * search.yardstick.weighted_peak, tol or 0)
            needs_more = is_doubtful or (tol is not None and tol <= doubt) or not best.stable
            # Where the gain is all rounding errors, a slower route would most likely only give other ones.
            needs_more &= search.yardstick.peak_inside > stages.uncertainty
            if not (needs_more and self._pipeline.take_next_route('The weighted error needs more accuracy.')):
                break
        if tol is not None and r is None and best.error + doubt > tol:
            raise InputError(
                f'tol = {tol:g} cannot be met: the smallest weighted error that can be trusted is '
                f'{best.error + doubt:.3g}. Raise tol, or pass r.'
            )
        require_stable(best.reduction.rom, order)
        if tol is not None:
            warn_of_unmet_error(tol, order, best.error + doubt)
        if is_doubtful:
            warn(
                f'The weighted error is uncertain by up to {doubt:.1e}: the model could be reproduced only to '
                f'{stages.uncertainty:.1e}, and its gain is not much higher where accuracy was asked for. '
                'Check the result with compare(), or choose a band in which the gain is higher.'
            )
        elif self._weighting.relative and tol is None and best.error > _USELESS * search.yardstick.weighted_peak:
            best = self._with_too_few_states(best, order, s0)
        warn_of_wrong_sign(stages)
        warn_of_hidden_modes(stages)
        warn_of_inaccuracy(stages, stages.tails[order - 1])
        return stages, best.reduction

    def _with_too_few_states(self, best: Candidate, order: int, s0: float) -> Candidate:
        """Warn, and return a model that is right where the gain is high in place of one that is wrong everywhere."""
        stages, outcome = self._pipeline.stages, f'the relative error is {best.error:.0%}'
        for depth in _DEPTHS if self.search.yardstick.rolls_off else ():
            search = _search(stages, replace(self._weighting, depth=depth))
            other = search.best(order - stages.kept_order, s0)
            if other.stable and other.error < best.error:
                best, decibels = other, -20 * np.log10(depth)
                outcome = f'the model is within {best.error:.1%} only down to {decibels:.0f} dB below the peak'
            if best.error <= _USEFUL * search.yardstick.weighted_peak:
                break
        warn(
            f'{order} states are too few to follow the gain at every frequency: {outcome}. '
            'Raise r, pass tol, or narrow the frequencies down with band.'
        )
        return best


def _search(stages: Stages, weighting: Weighting) -> Search:
    return Search(stages.balancing, stages.solves, weighting, stages.kept, stages.uncertainty, stages.prepared.slope)


def warn_of_unmet_error(tol: float, order: int, error: float) -> None:
    if error > tol:
        warn(f'tol = {tol:g} is not met at r = {order}, where the weighted error is {error:.3g}. Raise r or tol.')
