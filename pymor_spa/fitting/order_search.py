"""Fitted models of a given order, of the smallest order that meets a tolerance, or at the noise floor.

The search is stepwise. Going up, a model starts from QuadBT of the samples, or from the last model plus QuadBT of
its remainder. Going down, it starts from the last model less the modes that the others replace best (backward
elimination). `variable_projection` then takes each start to a local minimum, and the error or the
`information_criterion` decides between orders.
"""

from collections.abc import Callable

import numpy as np
from pymor.core.logger import getLogger

from pymor_spa.fitting.alternating import alternating_least_squares
from pymor_spa.fitting.information import information_criterion
from pymor_spa.fitting.least_squares import LinearFit, with_guards
from pymor_spa.fitting.modes import ROUNDING, Modes
from pymor_spa.fitting.variable_projection import variable_projection
from pymor_spa.fitting.widths import SAME_WIDTH, VISIBLE, widened
from pymor_spa.frequency.data_matrices import DataMatrices
from pymor_spa.frequency.limits import value_at_infinity
from pymor_spa.frequency.rules import Rules
from pymor_spa.frequency.samples import Response

#: Each step of a fit takes dense decompositions, whose time grows with the square of the order at least.
MOST_STATES = 1000
#: A model with a larger relative error explains too little for that error to be taken for noise.
POOR = 0.3
#: Beyond this order, the search gives up on a poor model too.
_HOPELESS_ORDER = 100
#: The ratio of successive orders on the way up. The last few fits then take most of the time.
_GROWTH = 1.4
#: Orders to try past the best criterion. A tolerance gets one more, since the user expects to reach it.
_PATIENCE, _PATIENCE_WITH_TOL = 2, 3
#: The way down starts with steps of the order over the first, and ends at the second, where they save only 2%.
_FIRST_DIVISOR, _LAST_DIVISOR = 6, 50
#: Elimination ranks the modes anew after one mode for this many surplus states, since each removal changes the ranks.
_SURPLUS_PER_REMOVAL = 5
#: Steps of variable projection to see if narrow resonances help, to compare starts, and to finish a model.
_PROBE_STEPS, _QUICK_STEPS, _FULL_STEPS = 3, 8, 40
#: The least width of a resonance that the samples insist on, in gaps between them.
_SHARP = 1e-5
#: They insist if narrow resonances leave less than this fraction of the error. Fitting noise rarely gains as much.
_CLEARLY_BETTER = 0.7
#: Fractions of `VISIBLE` that tell a resonance below that width from one that is held at it.
_BELOW_VISIBLE, _AT_VISIBLE = 0.99, 1.01

logger = getLogger('pymor.spa.fit')


class OrderSearch:
    """The searches on one set of samples."""

    def __init__(self, response: Response, rules: Rules) -> None:
        self._response, self._rules = response, rules
        self.data = DataMatrices(response, rules, value_at_infinity(response)[0])

    def at_order(self, r: int, goal: float = 0.0) -> Modes:
        """Try the truncation itself and a larger one less its weakest modes, which noise disturbs less."""
        starts = [self._truncation(r)]
        if self._error(starts[0]) > max(goal, ROUNDING) and (larger := self._available(r + r // 2 + 2)) > r:
            starts.append(self._backward_elimination(self._truncation(larger), r))
        best = min((self._variable_projection(modes, _QUICK_STEPS // 2, goal) for modes in starts), key=self._error)
        return self._variable_projection(best, _FULL_STEPS, goal)

    def within(self, tol: float, largest: int | None) -> Modes:
        """Return a small model that meets `tol`, or else the best one that does not fit the noise."""
        models = self._growing(tol, largest or MOST_STATES, _PATIENCE_WITH_TOL)
        best = models[-1]
        if self._error(best) > tol:
            best = best if best.order == largest else min(models, key=self._information)
            best = min(best, self.at_order(best.order, tol), key=self._error)
        if self._error(best) > tol:
            return best
        return self._smallest(best, tol, lambda modes, _: self._error(modes) <= tol)

    def at_noise_floor(self) -> Modes:
        """Return the model that the Bayesian information criterion prefers."""
        models = self._growing(ROUNDING, MOST_STATES, _PATIENCE)
        index = int(np.argmin([self._information(modes) for modes in models]))
        start = self._variable_projection(models[min(index + 1, len(models) - 1)], _QUICK_STEPS, ROUNDING)
        best = min(models[index], self._descend(start), key=self._information)
        return self._variable_projection(best, _FULL_STEPS, ROUNDING)

    def _growing(self, goal: float, largest: int, patience: int) -> list[Modes]:
        models: list[Modes] = []
        scores: list[float] = []
        r = 1
        while True:
            starts = [self._truncation(r), *(self._extended(modes, r) for modes in models[-1:])]
            models.append(self._variable_projection(min(starts, key=self._error), _QUICK_STEPS, goal))
            scores.append(self._information(models[-1]))
            error = self._error(models[-1])
            logger.info(f'Order {r}: relative RMS error {error:.2e}')
            following = self._available(min(largest, 2 * int(_GROWTH * r / 2 + 1)))
            is_stuck = len(scores) - np.argmin(scores) > patience and (error < POOR or r > _HOPELESS_ORDER)
            if error <= goal or following <= r or is_stuck:
                return models
            r = following

    def _smallest(self, best: Modes, goal: float, accept: Callable[[Modes, Modes], bool]) -> Modes:
        """Step down in order, halving the step after each failure."""
        step = max(2, best.order // _FIRST_DIVISOR)
        while step >= max(1, best.order // _LAST_DIVISOR):
            if step < best.order:
                start = self._backward_elimination(best, best.order - step)
                trial = self._variable_projection(start, _FULL_STEPS // 2, goal)
                logger.info(f'Order {trial.order}: relative RMS error {self._error(trial):.2e}')
                if accept(trial, best):
                    best = trial
                    continue
            step = 2 if step == 3 else step // 2
        return best

    def _descend(self, start: Modes) -> Modes:
        return self._smallest(start, ROUNDING, lambda new, old: self._information(new) <= self._information(old))

    def _available(self, r: int) -> int:
        svd = self.data.svd
        svd.extend(r)
        return min(r, svd.rank)

    def _truncation(self, r: int) -> Modes:
        """Mirror the unstable poles, and widen the narrow resonances unless the samples insist on them."""
        response, data = self._response, self.data
        data.svd.extend(r + 1)
        offset = data.constant_offset() if response.at_infinity is None and data.svd.complete else None
        sharp = Modes.of(data.balanced_truncation(r, offset)).mirrored()
        visible = alternating_least_squares(response, widened(response.omega, sharp, VISIBLE))
        sharp = alternating_least_squares(response, sharp, 1)
        return sharp if self._is_clearly_better(sharp, visible) else visible

    def _extended(self, modes: Modes, r: int) -> Modes:
        """Add the leading modes of what `modes` leave unexplained."""
        response, missing = self._response, r - modes.order
        data = DataMatrices(modes.remainder(response), self._rules, 0 * modes.constant)
        data.svd.extend(missing)
        if data.svd.rank < missing:
            return self._truncation(r)
        added = widened(response.omega, Modes.of(data.balanced_truncation(missing)).mirrored(), VISIBLE)
        return alternating_least_squares(response, modes + added, 1)

    def _variable_projection(self, modes: Modes, steps: int, goal: float) -> Modes:
        """Keep the resonances visible, unless some are narrower already, or narrowing them clearly helps."""
        response = self._response
        if self._has_narrow_modes(modes, _BELOW_VISIBLE):
            return variable_projection(response, modes, _SHARP, steps, goal)
        modes = variable_projection(response, modes, VISIBLE, steps, goal)
        if self._has_narrow_modes(modes, _AT_VISIBLE) and self._error(modes) > goal:
            sharp = variable_projection(response, modes, _SHARP, _PROBE_STEPS, goal)
            if self._is_clearly_better(sharp, modes):
                return variable_projection(response, sharp, _SHARP, steps, goal)
        return modes

    def _has_narrow_modes(self, modes: Modes, fraction: float) -> bool:
        wide = widened(self._response.omega, modes, fraction * VISIBLE)
        return bool(np.any(wide.poles.real < SAME_WIDTH * modes.poles.real))

    def _is_clearly_better(self, first: Modes, second: Modes) -> bool:
        return self._error(first) < _CLEARLY_BETTER * self._error(second)

    def _backward_elimination(self, modes: Modes, r: int) -> Modes:
        """Remove the modes that the others replace best, a few at a time."""
        while modes.order > r:
            fit = LinearFit(with_guards(self._response, self._error(modes)), modes.normalized())
            ranking = np.argsort(fit.removal_costs() / (1 + modes.paired))
            modes = fit.modes.select(ranking[max(1, (modes.order - r) // _SURPLUS_PER_REMOVAL) :])
            if modes.order < r:  # a pair had to go, so a real pole takes half its place
                pair = fit.modes.select(ranking[:1])
                modes += Modes(-abs(pair.poles) + 0j, abs(pair.inputs), 0 * pair.outputs, 0 * pair.constant)
        return alternating_least_squares(self._response, modes, 1)

    def _error(self, modes: Modes) -> float:
        return modes.error(self._response)

    def _information(self, modes: Modes) -> float:
        return information_criterion(self._response, modes)
