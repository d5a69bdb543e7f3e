"""Controller reduction, weighted by the closed loop.

With the plant P and the controller K, the sensitivities at the plant's output and input are Sₒ = (I + P K)⁻¹ and
Sᵢ = (I + K P)⁻¹. A change ΔK changes them by about −Sₒ P ΔK Sₒ and −Sᵢ ΔK Sₒ P. The loop stays stable if K keeps its
unstable poles and Sₒ P ΔK or ΔK Sₒ P has a gain below 1. Each of these four errors is a weighting. Every model that
they give is put into the loop, and the loop decides.

All of these depend on the units of the signals. So those are first chosen to even out the loop's peak gains into and
out of each signal, which gives the same units whatever the user's are.

Anderson and Liu, "Controller reduction: concepts and approaches", IEEE Transactions on Automatic Control 34, 1989.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymor_spa.errors import ImproperModelError, InputError, UnstableModelError, warn
from pymor_spa.linalg.basics import EPS, norm
from pymor_spa.linalg.schur import stability_margin
from pymor_spa.models.convert.to_lti import as_lti, is_transfer_function
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace, matrices_of
from pymor_spa.spa.driver import Driver
from pymor_spa.spa.prepare.model import Options, prepare
from pymor_spa.spa.prepare.port_scaling import PortScaling
from pymor_spa.spa.request import Request, chosen_order
from pymor_spa.spa.verify.checks import Result
from pymor_spa.spa.verify.intermediate import Intermediate
from pymor_spa.spa.verify.report import report
from pymor_spa.weighted.loop import Loop, Margins, closed_loop
from pymor_spa.weighted.request import WeightedResult, search_on
from pymor_spa.weighted.search import Search

#: A pole that is this many roundings of A away from 0 is no integrator.
_ROUNDINGS = 3
#: Up to this order, closing the loop takes no time worth saving.
_SMALL = 100


def reduce_in_loop(controller: Any, plant: Any, r: int | None, sign: int) -> StateSpace:
    """Return the reduced controller, with r states or else the fewest that keep the margins."""
    driver, P, ports = _in_even_units(controller, plant, sign)
    operators = driver.model.operators
    if r is not None and r > operators.order:
        raise InputError(f'r must be at or below the order of the controller, {operators.order}, not {r}.')
    loop = _stable_loop(P, _realization(driver.converged()), sign)
    steady_point = float(operators.sampling_time > 0)
    result = driver.reduce(_ControllerRequest(r, None, steady_point, loop=loop))
    return ports.unscaled(result.intermediate.unstable_part.added_to(result.reduction.system))


@dataclass(frozen=True)
class _Trial:
    margins: Margins
    search: Search
    reduction: Projection


@dataclass(frozen=True)
class _ControllerRequest(Request):
    loop: Loop = field(kw_only=True)
    _trials: dict[tuple[Intermediate, int], _Trial] = field(default_factory=dict, kw_only=True)

    def is_served_by(self, intermediate: Intermediate) -> bool:
        return intermediate.is_converged and not intermediate.compressed.is_preliminary

    def reduce(self, intermediate: Intermediate) -> Result:
        if self.r is None:
            trial = self._trial(intermediate, self._smallest_order(intermediate))
        else:  # beyond the rank there is nothing left to keep
            trial = self._trial(intermediate, chosen_order(intermediate, min(self.r, intermediate.largest_order), None))
        error, frequency = trial.search.measure.worst_error(trial.reduction.system)
        reduction = self._finished(intermediate, trial.reduction)
        return WeightedResult(intermediate, reduction, search=trial.search, error=error, worst_frequency=frequency)

    def report(self, result: Result, failure: str | None) -> None:
        intermediate = result.intermediate
        report(result, failure)
        if not (margins := self.loop.margins(intermediate.unstable_part.added_to(result.reduction.system))).are_kept:
            smallest = self._smallest_order(intermediate)
            works = self._trial(intermediate, smallest).margins.are_kept
            remedy = f'The smallest order that works is {smallest}.'
            remedy = remedy if works else 'No reduced order works. Keep the controller.'
            warn(f'With the controller of order {result.order}, {margins.complaint} {remedy}')

    def _smallest_order(self, intermediate: Intermediate) -> int:
        """Return the first order that works, or else the last. A higher order can fail where a lower one works."""
        orders = range(intermediate.unstable_part.order, intermediate.largest_order + 1)
        return next((r for r in orders if self._trial(intermediate, r).margins.are_kept), orders[-1])

    def _trial(self, intermediate: Intermediate, r: int) -> _Trial:
        if (intermediate, r) not in self._trials:
            kept, searches = (
                intermediate.unstable_part,
                [search_on(intermediate, each) for each in self.loop.weightings],
            )
            request = r - kept.order, self.s0
            found = [(search, c) for search in searches for c in search.balanced(*request) + search.finalists(*request)]
            stable = {c.reduction.system.A.tobytes(): (search, c) for search, c in found if c.stable}.values() or found[
                :1
            ]
            trials = (_Trial(self.loop.margins(kept.added_to(c.reduction.system)), s, c.reduction) for s, c in stable)
            self._trials[intermediate, r] = min(trials, key=lambda trial: trial.margins.rank)
        return self._trials[intermediate, r]


def _in_even_units(controller: Any, plant: Any, sign: int) -> tuple[Driver, StateSpace, PortScaling]:
    """Return the controller's driver and the plant in those units, and how the controller was scaled."""
    driver, P = _controller_driver(controller, PortScaling()), _dense_plant(plant, PortScaling())
    if P.D.size == 1:
        return driver, P, PortScaling()
    sensors, actuators = np.split(_stable_loop(P, _realization(driver.converged()), sign).even_units(), [len(P.D)])
    # Both are prepared again, since a channel that is tiny in the user's units may have been lost.
    ports = PortScaling(np.diag(1 / actuators), np.diag(sensors))
    P = _dense_plant(plant, PortScaling(np.diag(1 / sensors), np.diag(actuators)))
    return _controller_driver(controller, ports), P, ports


def _stable_loop(P: StateSpace, K: StateSpace, sign: int) -> Loop:
    P = replace(P, C=-sign * P.C, D=-sign * P.D, sampling_time=K.sampling_time)
    if (system := closed_loop(P, K)) is None:
        is_reversed = closed_loop(replace(P, C=-P.C, D=-P.D), K) is not None
        remedy = f'It does with sign={-sign}.' if is_reversed else 'Check the design, and the order of the two.'
        raise UnstableModelError(f'The full controller does not stabilize the plant with sign={sign}. {remedy}')
    return Loop(P, system)


def _driver(system: Any, ports: PortScaling, margin: float | None = None) -> Driver:
    options = Options(stability_margin=margin, is_realization=is_transfer_function(system))
    return Driver(prepare(ports.scaled(as_lti(system)), options))


def _controller_driver(controller: Any, ports: PortScaling) -> Driver:
    """An H∞ design has its weight's slow pole beside a very fast one. That pole must not pass for an integrator."""
    if as_lti(controller).order == 0:
        raise InputError('The controller is a static gain. It has no states to reduce.')
    driver = _driver(controller, ports)
    system, count = matrices_of(driver.model.operators).densified(), driver.converged().unstable_part.zero_count
    if count and system.E is None:
        poles = system.poles()
        margin = stability_margin(poles[np.argsort(abs(poles - system.steady_point))[:count]], system.discrete).min()
        if margin > _ROUNDINGS * EPS * norm(system.A):
            return _driver(controller, ports, margin / 2)
    return driver


def _dense_plant(plant: Any, ports: PortScaling) -> StateSpace:
    if (model := ports.scaled(as_lti(plant))).order == 0:
        return replace(matrices_of(model), E=None).densified()
    return _realization(_driver(plant, ports).converged())


def _realization(intermediate: Intermediate) -> StateSpace:
    """Return a dense model with E = I. A small one keeps its weak states, which other units may make strong."""
    if intermediate.unstable_part.is_improper:
        raise ImproperModelError('The controller or the plant has a term in s. Give that term a fast pole.')
    system = intermediate.compressed.system
    is_small = system is not None and system.order <= _SMALL
    return intermediate.unstable_part.added_to(system) if system and is_small else intermediate.truncated()
