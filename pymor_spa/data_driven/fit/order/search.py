"""Fitted models of a given order, of the smallest order that meets a tolerance, or at the noise floor.

The search is stepwise, from the order that the phase implies. Going up, the initial guess is QuadBT of the samples, or
the last model plus QuadBT of its remainder. Going down, it is the last model less its weakest modes.
`variable_projection` then takes each guess to a local minimum, and the error or the `information_criterion` decides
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
    final_fit,
    regularized_fit,
    with_regularized_gain,
    with_regularized_widths,
    with_relaxed_gain,
)
from pymor_spa.data_driven.fit.least_squares.variable_projection import variable_projection
from pymor_spa.data_driven.fit.order.delay import implied_order
from pymor_spa.data_driven.fit.order.initial_guesses import (
    backward_elimination,
    data_matrices,
    extension,
    truncation,
    with_outer_poles,
)
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.pole_residue import ROUNDING_ERROR, Modes
from pymor_spa.data_driven.quadrature.data_matrices import DataMatrices
from pymor_spa.linalg.machine import in_threads

#: Each step of a fit takes dense decompositions, whose time grows with the square of the order at least.
MAX_FIT_ORDER = 1000
#: A model with a larger relative error explains too little for that error to be taken for noise.
_POOR_ERROR = 0.3
#: From this relative error on, a model is poor unless noise explains it.
SUSPECT_ERROR = 0.1
#: Successive orders on the way up have this ratio. The last few fits then take most of the time.
_ORDER_GROWTH = 1.4
#: Progress slows down, so a step is this many times what the goal seems to need, and at least a full one over this.
_OVERSHOOT_FACTOR = 3
#: An error within this factor of another is as good. Spare states gain about that much on noise.
_ERROR_SLACK = 1.1
#: This many orders are tried past the best criterion. A tolerance gets one more, since the user expects to reach it.
_STAGNATION_ORDERS = 2
#: Up to this order, fits are cheap, and get more initial guesses.
_SMALL_ORDER = 10
#: Beyond this order, fits are costly, and one order less is tried past the best criterion.
_LARGE_ORDER = 50
#: Outer poles start so far beyond the band. Farther is more exact, until they cancel more digits than there are.
_OUTER_DISTANCES = (1e2, 3e3, 1e5)
#: Outer poles stand for powers of s to about this error, so below it the order stays within the rank of the samples.
_OUTER_POLE_ERROR = 1e-5
#: The way down begins with steps of the order over this.
_FIRST_STEP_DIVISOR = 6
#: The way down ends with steps of the order over this, which save only 2%.
_LAST_STEP_DIVISOR = 50
#: A fit on the way up takes this many steps of variable projection.
_QUICK_STEPS = 6
#: A fit that runs to convergence takes at most this many steps.
_MAX_STEPS = 40

logger = getLogger('pymor.spa.fit')


class OrderSearch:
    """The searches for an order on one set of samples. They share the data matrices, and nothing else."""

    def __init__(self, problem: Problem) -> None:
        self.problem = replace(problem, penalty_weights=1.0).with_trends()
        self._data: DataMatrices | None = None
        self._data_order = 0

    def data(self, r: int) -> DataMatrices:
        """Return data matrices for r states. One set serves all orders that are not large."""
        if self._data is None or r > self._data_order:
            self._data_order = max(r, _LARGE_ORDER)
            self._data = data_matrices(self.problem.response, self._data_order)
        return self._data

    def at_order(self, r: int, goal: float = 0.0) -> Fit:
        """Return the best fit of the order r, or one with the error `goal`.

        The initial guesses are the truncation, and a larger one less its weakest modes, which noise disturbs less.
        """
        problem = self.problem
        guesses = [self._truncation(r)]
        if problem.error(guesses[0]) > max(goal, ROUNDING_ERROR):
            guesses += self._from_larger_truncation(r)
            has_weights = np.ndim(problem.response.weights) > 0
            if has_weights:  # QuadBT overlooks what only the weights make large
                grown = self._search_upwards(ROUNDING_ERROR, _oversized_order(r), MAX_FIT_ORDER)[-1]
                if grown.order >= r:
                    guesses.append(backward_elimination(grown.fresh_problem, grown.modes, r))
        fits = in_threads(lambda modes: regularized_fit(problem, modes, _QUICK_STEPS, goal), guesses)
        return final_fit(problem, min(fits, key=problem.error), _MAX_STEPS, goal)

    def within(self, tol: float, max_order: int | None) -> Fit:
        """Return a small model that meets `tol`, or else the best one that does not fit the noise."""
        meets = self.problem.meets
        fits = self._search_upwards(tol, max_order or MAX_FIT_ORDER, _STAGNATION_ORDERS + 1)
        best = fits[-1]
        if not meets(best.modes, tol):
            if best.order != max_order:
                best = _first_adequate(fits, tol)
            best = self._refitted(best, tol)
        if not meets(best.modes, tol):
            return best
        return self._search_downwards(
            best,
            goal=lambda best, r: tol,
            is_better=lambda trial, best: meets(trial.modes, tol),
            step_divisor=_FIRST_STEP_DIVISOR,
        )

    def at_noise_floor(self) -> Fit:
        """Return the model that the Bayesian information criterion prefers."""

        def shrunk(fit: Fit, step_divisor: int) -> Fit:
            return self._search_downwards(
                fit,
                goal=lambda best, r: break_even_error(self.problem.response, best.modes, r),
                is_better=lambda trial, best: _criterion(trial) <= _criterion(best),
                step_divisor=step_divisor,
            )

        fits = self._search_upwards(ROUNDING_ERROR, MAX_FIT_ORDER, _STAGNATION_ORDERS)
        index = _index_of_best(fits)
        next_larger = fits[min(index + 1, len(fits) - 1)]
        best = shrunk(next_larger, _FIRST_STEP_DIVISOR)
        if _criterion(fits[index]) < _criterion(best):
            best = shrunk(fits[index], _FIRST_STEP_DIVISOR)
        while True:  # spare modes may show only once the others have converged
            best = final_fit(best.fresh_problem, best.modes, _MAX_STEPS, ROUNDING_ERROR)
            smaller = shrunk(best, _LAST_STEP_DIVISOR)
            if smaller is best:
                return best
            best = smaller

    def best_up_to(self, max_order: int) -> Fit:
        """Return the best model on the way up, which is enough to tell what more states could do."""
        return min(self._search_upwards(ROUNDING_ERROR, max_order, _STAGNATION_ORDERS), key=_criterion)

    def _refitted(self, fit: Fit, goal: float) -> Fit:
        """Return the better of this fit run to convergence, and a new one of its order."""
        candidates = [final_fit(fit.fresh_problem, fit.modes, _MAX_STEPS, goal)]
        if self._available_order(fit.order) == fit.order:
            candidates.append(self.at_order(fit.order, goal))
        return min(candidates, key=lambda candidate: candidate.error)

    def _search_upwards(self, goal: float, max_order: int, stagnation_orders: int) -> list[Fit]:
        """Return fits of growing order, from the one that the phase implies, until `goal` is met or they stagnate."""
        implied = implied_order(self.problem.response, goal if goal > ROUNDING_ERROR else SUSPECT_ERROR)
        r = max(1, self._available_order(min(implied, max_order))) if implied > _SMALL_ORDER else 1
        fits: list[Fit] = []
        while guesses := self._initial_guesses(r, fits[-1] if fits else None):
            fit = self._quick_fit(min(guesses, key=lambda guess: guess.error), goal)
            fits.append(fit)
            logger.info(f'Order {r}: relative RMS error {fit.error:.2e}')

            orders_past_best = len(fits) - 1 - _index_of_best(fits)
            allowed = stagnation_orders - 1 if r > _LARGE_ORDER else stagnation_orders
            has_stagnated = orders_past_best >= allowed
            # A poor fit may be on a plateau, which can last until the implied order is well behind.
            is_past_plateau = r > 2 * max(implied, _LARGE_ORDER)
            gives_up = has_stagnated and (is_past_plateau or not is_poor(self.problem, fit.error))
            if self.problem.meets(fit.modes, goal) or gives_up:
                break
            r = self._next_order(fits, goal, max_order)
            if r <= fit.order:
                break
        return fits

    def _initial_guesses(self, r: int, last: Fit | None) -> list[Fit]:
        """Return QuadBT, and the extension of the last model unless QuadBT, which leads to better minima, keeps up."""
        problem = self.problem if last is None else last.fresh_problem
        guesses = []
        if self._available_order(r) == r:
            guesses.append(Fit(problem, self._truncation(r)))
        if last is None:
            return guesses
        truncation_keeps_up = len(guesses) > 0 and r > _SMALL_ORDER and guesses[0].error < _ERROR_SLACK * last.error
        if truncation_keeps_up:
            return guesses
        extended = extension(problem, last.modes, r)
        if extended is not None:
            guesses.append(Fit(problem, extended))
        return guesses

    def _quick_fit(self, guess: Fit, goal: float) -> Fit:
        """Improve a guess on the way up, with the more effort the nearer it is to the goal."""
        problem = guess.problem
        is_far_from_goal = guess.order > _SMALL_ORDER and guess.error > max(_POOR_ERROR, 2 * goal)
        if is_far_from_goal:  # this order is only passed through
            return Fit(problem, with_regularized_widths(problem, variable_projection(problem, guess.modes, 1)))
        modes = regularized_fit(problem, guess.modes, _QUICK_STEPS, goal)
        if goal < problem.error(modes) < 2 * goal:  # more steps are cheaper than more states
            modes = _fit_towards_goal(problem, modes, goal)
        fit = Fit(problem, modes) if problem.meets(modes, goal) else with_relaxed_gain(problem, modes)
        may_be_last = fit.error <= (goal if goal > ROUNDING_ERROR else _POOR_ERROR)
        return with_regularized_gain(fit.problem, fit.modes) if may_be_last else fit

    def _next_order(self, fits: list[Fit], goal: float, max_order: int) -> int:
        """Return the order after a full step, or after a shorter one if the last two errors promise the goal sooner."""
        r = fits[-1].order
        error = fits[-1].error
        step = (_ORDER_GROWTH - 1) * r
        if r > _SMALL_ORDER and len(fits) > 1:
            progress = np.log(fits[-2].error / error)
            if progress > 0:
                needed = (r - fits[-2].order) * np.log(error / goal) / progress
                step = np.clip(_OVERSHOOT_FACTOR * needed, step / _OVERSHOOT_FACTOR, step)
        next_even = 2 * int((r + step) / 2 + 1)
        wanted = min(max_order, next_even)
        available = self._available_order(wanted)
        if available > r or error < _OUTER_POLE_ERROR:
            return available
        return min(wanted, *self.data(wanted).shape)  # outer poles need more states than the samples show

    def _search_downwards(
        self, best: Fit, goal: Callable[[Fit, int], float], is_better: Callable[[Fit, Fit], bool], step_divisor: int
    ) -> Fit:
        """Step down in order, halving the step after each failure.

        `goal(best, r)` is the error that a trial of the order r aims at, and `is_better(trial, best)` accepts it.
        """
        step = max(2, best.order // step_divisor)
        while step >= max(1, best.order // _LAST_STEP_DIVISOR):
            r = best.order - step
            smaller = self._accepted_trial(best, r, goal(best, r), is_better) if r > 0 else None
            if smaller is None:
                step = 2 if step == 3 else step // 2
            else:
                logger.info(f'Order {r}: relative RMS error {smaller.error:.2e}')
                best = smaller
        return best

    def _accepted_trial(self, best: Fit, r: int, goal: float, is_better: Callable[[Fit, Fit], bool]) -> Fit | None:
        """Return the first fit of the order r that is better than `best` even with its gain regularized."""
        for trial in self._trials(best, r, goal):
            # Regularization only raises the error, so a trial that fails without it is spared that work.
            if is_better(trial, best):
                regularized = with_regularized_gain(trial.problem, trial.modes)
                if is_better(regularized, best):
                    return regularized
        return None

    def _trials(self, best: Fit, r: int, goal: float) -> Iterator[Fit]:
        """Yield fits of the order r: from the best model, and for the last small steps, from a new initial guess."""
        problem = best.problem
        yield Fit(problem, _fit_towards_goal(problem, backward_elimination(problem, best.modes, r), goal))
        if best.order - r <= 2 and _oversized_order(r) <= _LARGE_ORDER:
            for guess in self._from_larger_truncation(r):
                yield Fit(best.fresh_problem, _fit_towards_goal(best.fresh_problem, guess, goal))

    def _available_order(self, r: int) -> int:
        """Return r, or the numerical rank of the data matrices if that is less."""
        return min(r, self.data(r).svd.rank)

    def _from_larger_truncation(self, r: int) -> list[Modes]:
        """Return a larger truncation less its weakest modes, or nothing if the samples determine no larger one."""
        larger = self._available_order(_oversized_order(r))
        if larger <= r:
            return []
        return [backward_elimination(self.problem, self._truncation(larger), r)]

    def _truncation(self, r: int) -> Modes:
        """Return the best of QuadBT alone, and QuadBT with outer poles."""
        problem = self.problem
        data = self.data(r)
        guesses = [with_regularized_widths(problem, truncation(problem, data, r))]
        if problem.error(guesses[0]) > ROUNDING_ERROR:
            for counts, distance in product(self._outer_pole_counts(r), _OUTER_DISTANCES):
                guesses.append(with_outer_poles(problem, data, r, counts, distance))
        return min(guesses, key=problem.error)

    def _outer_pole_counts(self, r: int) -> list[tuple[int, int]]:
        """Return the numbers of outer poles to try below and above the band.

        They are those that the trends call for, once or for each port. A small model with one input or one output
        also tries one above the band.
        """
        below, above = map(int, self.problem.slopes)
        ports = min(self.problem.response.shape)
        choices = {(below, above), (ports * below, ports * above)}
        if r <= _SMALL_ORDER and ports == 1:
            choices.add((below, max(above, 1)))
        return [counts for counts in sorted(choices) if 0 < sum(counts) <= r]


def is_poor(problem: Problem, error: float) -> bool:
    """Tell whether a relative error is too large for a usable model, given the noise of the samples."""
    return error > _POOR_ERROR or (error > SUSPECT_ERROR and not problem.is_noise(error))


def _fit_towards_goal(problem: Problem, guess: Modes, goal: float) -> Modes:
    """Run variable projection for as long as it promises to reach the error `goal`."""
    return with_regularized_widths(problem, variable_projection(problem, guess, _MAX_STEPS, goal, give_up=True))


def _criterion(fit: Fit) -> float:
    return information_criterion(fit.problem.response, fit.modes)


def _index_of_best(fits: list[Fit]) -> int:
    """Return the index of the fit that the information criterion prefers."""
    return int(np.argmin([_criterion(fit) for fit in fits]))


def _first_adequate(fits: list[Fit], tol: float) -> Fit:
    """Return the first fit that is as good as the one with the best criterion, or that meets `tol` but for outliers."""
    adequate_error = max(_ERROR_SLACK * min(fits, key=_criterion).error, tol)
    return next(fit for fit in fits if fit.error <= adequate_error)


def _oversized_order(r: int) -> int:
    """Return an order with enough spare modes for backward elimination to choose from."""
    return r + r // 2 + 2
