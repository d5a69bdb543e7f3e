"""Fitted models of a given order, of the smallest order that meets a tolerance, or at the noise floor.

The search is stepwise, from the order that `delay` implies. Going up, a model starts from QuadBT of the samples, or
from the last model plus QuadBT of its remainder. Going down, it starts from the last model less its weakest modes.
`variable_projection` then takes each start to a local minimum, and the error or the `information_criterion` decides
between orders. See Miller, "Subset Selection in Regression" (2002), chapter 3.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from pymor.core.logger import getLogger

from pymor_spa.data_driven.fit.information import break_even_error, information_criterion
from pymor_spa.data_driven.fit.least_squares.regularization import (
    Fit,
    polished,
    regularized_fit,
    released,
    settled,
    tamed,
)
from pymor_spa.data_driven.fit.least_squares.variable_projection import variable_projection
from pymor_spa.data_driven.fit.order.delay import implied_order
from pymor_spa.data_driven.fit.order.starts import (
    backward_elimination,
    data_matrices,
    extension,
    truncation,
    with_outer_poles,
)
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.pole_residue import ROUNDING, Modes
from pymor_spa.data_driven.quadrature.data_matrices import DataMatrices
from pymor_spa.linalg.machine import in_threads

#: Each step of a fit takes dense decompositions, whose time grows with the square of the order at least.
MOST_STATES = 1000
#: A model with a larger relative error explains too little for that error to be taken for noise.
POOR = 0.3
#: From this one on, a model is poor unless noise explains it.
DOUBTFUL = 0.1
#: The ratio of successive orders on the way up. The last few fits then take most of the time.
_GROWTH = 1.4
#: Progress slows down, so a step is this many times what the goal seems to need, and at least a full one over this.
_OVERSHOOT = 3
#: An error within this factor of another is as good. Spare states gain about that much on noise.
_AS_GOOD = 1.1
#: Orders to try past the best criterion. A tolerance gets one more, since the user expects to reach it.
_PATIENCE = 2
#: Up to the first order, fits are cheap, and get more starts. From the second on, the patience is one less.
_SMALL_ORDER, _LARGE_ORDER = 10, 50
#: Outer poles start so far beyond the band. Farther is more exact, until they cancel more digits than there are.
_OUTER_DISTANCES = (1e2, 3e3, 1e5)
#: Outer poles stand for powers of s to about this error, so below it the order stays within the rank of the samples.
_REACHABLE = 1e-5
#: The way down starts with steps of the order over the first, and ends at the second, where they save only 2%.
_FIRST_DIVISOR, _LAST_DIVISOR = 6, 50
#: Steps of variable projection on the way up, and at most.
_QUICK_STEPS, _FULL_STEPS = 6, 40

logger = getLogger('pymor.spa.fit')


class OrderSearch:
    """The searches on one set of samples. They share the data matrices, and nothing else."""

    def __init__(self, problem: Problem) -> None:
        self.problem = replace(problem, firmness=1.0).with_trends()
        self._data: DataMatrices | None = None
        self._data_order = 0

    def data(self, r: int) -> DataMatrices:
        """Return data matrices for r states. One set serves all orders that are not large."""
        if self._data is None or r > self._data_order:
            self._data_order = max(r, _LARGE_ORDER)
            self._data = data_matrices(self.problem.response, self._data_order)
        return self._data

    def at_order(self, r: int, goal: float = 0.0) -> Fit:
        """Try the truncation itself and a larger one less its weakest modes, which noise disturbs less."""
        problem, starts = self.problem, [self._truncation(r)]
        if problem.error(starts[0]) > max(goal, ROUNDING):
            starts += self._from_larger_truncation(r)
            if np.ndim(problem.response.weights):  # QuadBT overlooks what only the weights make large
                grown = self._growing(ROUNDING, _larger(r), MOST_STATES)[-1]
                starts += [backward_elimination(grown.loose, grown.modes, r)] if grown.order >= r else []
        fits = in_threads(lambda modes: regularized_fit(problem, modes, _QUICK_STEPS, goal), starts)
        return polished(problem, min(fits, key=problem.error), _FULL_STEPS, goal)

    def within(self, tol: float, largest: int | None) -> Fit:
        """Return a small model that meets `tol`, or else the best one that does not fit the noise."""
        fits, meets = self._growing(tol, largest or MOST_STATES, _PATIENCE + 1), self.problem.meets
        best = fits[-1]
        if not meets(best.modes, tol):
            if best.order != largest:  # the first that is as good as the likeliest, or meets tol but for outliers
                least = min(fits, key=_criterion).error
                best = next(fit for fit in fits if fit.error <= max(_AS_GOOD * least, tol))
            others = [self.at_order(best.order, tol)] if self._available(best.order) == best.order else []
            best = min([polished(best.loose, best.modes, _FULL_STEPS, tol), *others], key=lambda fit: fit.error)
        if not meets(best.modes, tol):
            return best
        return self._smallest(best, lambda best, r: tol, lambda trial, _: meets(trial.modes, tol), _FIRST_DIVISOR)

    def at_noise_floor(self) -> Fit:
        """Return the model that the Bayesian information criterion prefers."""

        def smallest(fit: Fit, divisor: int = _FIRST_DIVISOR) -> Fit:
            return self._smallest(
                fit,
                lambda best, r: break_even_error(self.problem.response, best.modes, r),
                lambda trial, best: _criterion(trial) <= _criterion(best),
                divisor,
            )

        fits = self._growing(ROUNDING, MOST_STATES, _PATIENCE)
        index = int(np.argmin(list(map(_criterion, fits))))
        best = smallest(fits[min(index + 1, len(fits) - 1)])
        best = smallest(fits[index]) if _criterion(fits[index]) < _criterion(best) else best
        while True:  # spare modes may show only once the others have converged
            best = polished(best.loose, best.modes, _FULL_STEPS, ROUNDING)
            if (smaller := smallest(best, _LAST_DIVISOR)) is best:
                return best
            best = smaller

    def best_up_to(self, largest: int) -> Fit:
        """Return the best model on the way up, which is enough to tell what more states could do."""
        return min(self._growing(ROUNDING, largest, _PATIENCE), key=_criterion)

    def _growing(self, goal: float, largest: int, patience: int) -> list[Fit]:
        """Begin at the order that the phase implies, and leave no plateau before it is well behind."""
        fits: list[Fit] = []
        response = self.problem.response
        implied = implied_order(response, goal if goal > ROUNDING else DOUBTFUL)
        r = max(1, self._available(min(implied, largest))) if implied > _SMALL_ORDER else 1
        while starts := self._starts(r, fits[-1] if fits else None):
            fit = self._fitted_on_the_way(min(starts, key=lambda start: start.error), goal)
            fits.append(fit)
            logger.info(f'Order {r}: relative RMS error {fit.error:.2e}')
            is_stuck = len(fits) - np.argmin(list(map(_criterion, fits))) > patience - (r > _LARGE_ORDER)
            gives_up = is_stuck and (r > 2 * max(implied, _LARGE_ORDER) or not is_poor(self.problem, fit.error))
            if self.problem.meets(fit.modes, goal) or gives_up:
                break
            r = self._following_order(fits, goal, largest)
            if r <= fit.order:
                break
        return fits

    def _starts(self, r: int, last: Fit | None) -> list[Fit]:
        """Return QuadBT, and the extension of the last model unless QuadBT, which leads to better minima, keeps up."""
        problem = self.problem if last is None else last.loose
        starts = [Fit(problem, self._truncation(r))] if self._available(r) == r else []
        if last is None or (starts and r > _SMALL_ORDER and starts[0].error < _AS_GOOD * last.error):
            return starts
        extended = extension(problem, last.modes, r)
        return starts if extended is None else [*starts, Fit(problem, extended)]

    def _fitted_on_the_way(self, start: Fit, goal: float) -> Fit:
        problem = start.problem
        if start.order > _SMALL_ORDER and start.error > max(POOR, 2 * goal):  # it is only passed through
            return Fit(problem, settled(problem, variable_projection(problem, start.modes, 1)))
        modes = regularized_fit(problem, start.modes, _QUICK_STEPS, goal)
        if goal < problem.error(modes) < 2 * goal:  # more steps are cheaper than more states
            modes = _pursued(problem, modes, goal)
        fit = Fit(problem, modes) if problem.meets(modes, goal) else released(problem, modes)
        may_be_last = fit.error <= (goal if goal > ROUNDING else POOR)
        return tamed(*fit) if may_be_last else fit

    def _following_order(self, fits: list[Fit], goal: float, largest: int) -> int:
        """Take a full step, or a shorter one if the last two errors promise the goal sooner."""
        r, error = fits[-1].order, fits[-1].error
        step = (_GROWTH - 1) * r
        if r > _SMALL_ORDER and len(fits) > 1 and (progress := np.log(fits[-2].error / error)) > 0:
            needed = (r - fits[-2].order) * np.log(error / goal) / progress
            step = np.clip(_OVERSHOOT * needed, step / _OVERSHOOT, step)
        following = min(largest, 2 * int((r + step) / 2 + 1))
        available = self._available(following)
        if available > r or error < _REACHABLE:
            return available
        return min(following, *self.data(following).shape)  # outer poles need more states than the samples show

    def _smallest(
        self, best: Fit, goal: Callable[[Fit, int], float], is_better: Callable[[Fit, Fit], bool], divisor: int
    ) -> Fit:
        """Step down in order, halving the step after each failure."""
        step = max(2, best.order // divisor)
        while step >= max(1, best.order // _LAST_DIVISOR):
            r = best.order - step
            for trial in self._trials(best, r, goal(best, r)) if r > 0 else ():
                # Taming only raises the error, so a trial that fails without it is spared that work.
                if is_better(trial, best) and is_better(trial := tamed(*trial), best):
                    logger.info(f'Order {r}: relative RMS error {trial.error:.2e}')
                    best = trial
                    break
            else:
                step = 2 if step == 3 else step // 2
        return best

    def _trials(self, best: Fit, r: int, goal: float) -> Iterator[Fit]:
        """Yield fits of the order r: from the best model, and for the last small steps, from a fresh start."""
        problem = best.problem
        yield Fit(problem, _pursued(problem, backward_elimination(problem, best.modes, r), goal))
        if best.order - r <= 2 and _larger(r) <= _LARGE_ORDER:
            yield from (Fit(best.loose, _pursued(best.loose, start, goal)) for start in self._from_larger_truncation(r))

    def _available(self, r: int) -> int:
        return min(r, self.data(r).svd.rank)

    def _from_larger_truncation(self, r: int) -> list[Modes]:
        larger = self._available(_larger(r))
        return [backward_elimination(self.problem, self._truncation(larger), r)] if larger > r else []

    def _truncation(self, r: int) -> Modes:
        """Return QuadBT, or QuadBT with as many outer poles as the trends call for, or with one above the band."""
        problem, data, (low, high) = self.problem, self.data(r), map(int, self.problem.slopes)
        starts, ports = [settled(problem, truncation(problem, data, r))], min(problem.response.shape)
        choices = {(low, high), (ports * low, ports * high), (low, high or int(r <= _SMALL_ORDER and ports == 1))}
        if problem.error(starts[0]) > ROUNDING:
            for counts, distance in product(sorted(choices), _OUTER_DISTANCES):
                starts += [with_outer_poles(problem, data, r, counts, distance)] if 0 < sum(counts) <= r else []
        return min(starts, key=problem.error)


def _pursued(problem: Problem, start: Modes, goal: float) -> Modes:
    return settled(problem, variable_projection(problem, start, _FULL_STEPS, goal, give_up=True))


def _criterion(fit: Fit) -> float:
    return information_criterion(fit.problem.response, fit.modes)


def is_poor(problem: Problem, error: float) -> bool:
    return error > POOR or (error > DOUBTFUL and not problem.is_noise(error))


def _larger(r: int) -> int:
    """Return an order with enough spare modes for backward elimination to choose from."""
    return r + r // 2 + 2
