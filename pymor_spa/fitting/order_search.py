"""Refined models of a given order, of the smallest order that meets a tolerance, or at the noise floor."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pymor.core.logger import getLogger

from pymor_spa.fitting.least_squares import LinearFit, Target, normalized, refitted
from pymor_spa.fitting.modes import Modes
from pymor_spa.fitting.refinement import VISIBLE, damped, refined
from pymor_spa.frequency.data_matrices import DataMatrices
from pymor_spa.frequency.gathering import Rules
from pymor_spa.frequency.limits import value_at_infinity
from pymor_spa.frequency.samples import Response

#: The least width of a resonance that the samples insist on, in gaps between them.
_SHARP = 1e-5
_GROWTH = 1.4
_QUICK_STEPS, _FULL_STEPS = 8, 40
_ROUNDING = 1e-10
MOST_STATES = 1000

logger = getLogger('pymor.spa.fit')


class OrderSearch:
    """Starts from the balanced truncation of the data matrices, and removes modes to go down in order."""

    def __init__(self, response: Response, rules: Rules) -> None:
        self._response, self._rules, self.target = response, rules, Target.of(response)
        self.data = DataMatrices(response, rules, value_at_infinity(response)[0])

    def at_order(self, r: int, goal: float = 0.0) -> Modes:
        """Try the truncation itself and a larger one less its weakest modes, which noise disturbs less."""
        starts = [self._truncation(r)]
        if self.target.error(starts[0]) > max(goal, _ROUNDING) and (larger := self._available(r + r // 2 + 2)) > r:
            starts.append(self._pruned(self._truncation(larger), r))
        best = min((self._improved(modes, _QUICK_STEPS // 2, goal) for modes in starts), key=self.target.error)
        return self._improved(best, _FULL_STEPS, goal)

    def within(self, tol: float, largest: int | None) -> Modes:
        """Return a small model that meets `tol`, or else the best one that does not fit the noise."""
        models = self._growing(tol, largest or MOST_STATES, patience=3)
        best = models[-1]
        if self.target.error(best) > tol:
            best = best if best.order == largest else min(models, key=self._information)
            best = min(best, self.at_order(best.order, tol), key=self.target.error)
        if self.target.error(best) > tol:
            return best
        return self._smallest(best, tol, lambda modes, _: self.target.error(modes) <= tol)

    def at_noise_floor(self) -> Modes:
        """Return the model that the Bayesian information criterion prefers."""
        models = self._growing(_ROUNDING, MOST_STATES, patience=2)
        index = int(np.argmin([self._information(modes) for modes in models]))
        start = self._improved(models[min(index + 1, len(models) - 1)], _QUICK_STEPS, _ROUNDING)
        best = min(models[index], self._descend(start), key=self._information)
        return self._improved(best, _FULL_STEPS, _ROUNDING)

    def _growing(self, goal: float, largest: int, patience: int) -> list[Modes]:
        models: list[Modes] = []
        scores: list[float] = []
        r = 1
        while True:
            starts = [self._truncation(r), *(self._extended(modes, r) for modes in models[-1:])]
            models.append(self._improved(min(starts, key=self.target.error), _QUICK_STEPS, goal))
            scores.append(self._information(models[-1]))
            error = self.target.error(models[-1])
            logger.info(f'Order {r}: relative RMS error {error:.2e}')
            following = self._available(min(largest, 2 * int(_GROWTH * r / 2 + 1)))
            # While a model explains little, its error says nothing of the noise.
            is_stuck = len(scores) - np.argmin(scores) > patience and (error < 0.3 or r > 100)
            if error <= goal or following <= r or is_stuck:
                return models
            r = following

    def _smallest(self, best: Modes, goal: float, accept: Callable[[Modes, Modes], bool]) -> Modes:
        """Step down in order, halving the step after each failure."""
        step = max(2, best.order // 6)
        while step >= max(1, best.order // 50):
            if step < best.order:
                trial = self._improved(self._pruned(best, best.order - step), _FULL_STEPS // 2, goal)
                logger.info(f'Order {trial.order}: relative RMS error {self.target.error(trial):.2e}')
                if accept(trial, best):
                    best = trial
                    continue
            step = 2 if step == 3 else step // 2
        return best

    def _descend(self, start: Modes) -> Modes:
        return self._smallest(start, _ROUNDING, lambda new, old: self._information(new) <= self._information(old))

    def _available(self, r: int) -> int:
        svd = self.data.svd
        svd.extend(r)
        return min(r, svd.rank)

    def _truncation(self, r: int) -> Modes:
        """Mirror the unstable poles, and widen the narrow resonances unless the samples insist on them."""
        target, data = self.target, self.data
        data.svd.extend(r + 1)
        offset = data.constant_offset() if target.constant is None and data.svd.complete else None
        sharp = Modes.of(data.project(r, offset)).mirrored()
        visible, sharp = refitted(target, damped(target.omega, sharp, VISIBLE)), refitted(target, sharp, 1)
        return sharp if self._is_clearly_better(sharp, visible) else visible

    def _extended(self, modes: Modes, r: int) -> Modes:
        """Add the leading modes of what `modes` leave unexplained."""
        target, missing = self.target, r - modes.order
        rest = replace(self._response, values=target.values - modes(target.omega))
        data = DataMatrices(rest, self._rules, 0 * modes.constant)
        data.svd.extend(missing)
        if data.svd.rank < missing:
            return self._truncation(r)
        return refitted(target, modes + damped(target.omega, Modes.of(data.project(missing)).mirrored(), VISIBLE), 1)

    def _improved(self, modes: Modes, steps: int, goal: float) -> Modes:
        target = self.target
        if self._has_narrow_modes(modes, 0.99):
            return refined(target, modes, _SHARP, steps, goal)
        modes = refined(target, modes, VISIBLE, steps, goal)
        if self._has_narrow_modes(modes, 1.01) and target.error(modes) > goal:
            sharp = refined(target, modes, _SHARP, 3, goal)
            if self._is_clearly_better(sharp, modes):
                return refined(target, sharp, _SHARP, steps, goal)
        return modes

    def _has_narrow_modes(self, modes: Modes, margin: float) -> bool:
        return bool(np.any(damped(self.target.omega, modes, margin * VISIBLE).poles.real < 1.001 * modes.poles.real))

    def _is_clearly_better(self, first: Modes, second: Modes) -> bool:
        return self.target.error(first) < 0.7 * self.target.error(second)

    def _pruned(self, modes: Modes, r: int) -> Modes:
        """Remove the modes that the others replace best, a few at a time."""
        target = self.target
        while modes.order > r:
            fit = LinearFit(target.guarded(target.error(modes)), normalized(modes))
            ranking = np.argsort(fit.removal_costs() / (1 + modes.paired))
            modes = fit.modes.select(ranking[max(1, (modes.order - r) // 5) :])
            if modes.order < r:  # a pair had to go, so a real pole takes half its place
                pair = fit.modes.select(ranking[:1])
                modes += Modes(-abs(pair.poles) + 0j, abs(pair.inputs), 0 * pair.outputs, 0 * pair.constant)
        return refitted(target, modes, 1)

    def _information(self, modes: Modes) -> float:
        """Return the Bayesian information criterion, corrected for few samples.

        The noise is taken to have a constant part and one that grows with the gain, in the likeliest mix.
        States cost double, because the fit is not weighted for that noise and gains more from them than it should.
        """
        target = self.target
        count, unknowns = 2 * target.values.size, modes.order * sum(modes.constant.shape)
        if unknowns >= count:
            return np.inf
        values, typical = modes(target.omega), np.mean(abs(target.values) ** 2)
        squares = (abs(values - target.values) ** 2).clip(_ROUNDING**2 * typical)
        variances = [abs(values) ** 2 + level * typical for level in np.geomspace(1e-2, 1e3, 6)]
        misfit = min(np.log(np.mean(squares / variance)) + np.mean(np.log(variance)) for variance in variances)
        return float(count * misfit + 2 * unknowns * np.log(count) * count / (count - unknowns))
