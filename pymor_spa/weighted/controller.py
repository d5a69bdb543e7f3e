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
from pymor_spa.weighted.search import Candidate, Search

#: A pole that is farther from 0 than this many rounding errors of A is no integrator.
_MAX_INTEGRATOR_ROUNDINGS = 3
#: Up to this order a model is not truncated, since closing the loop takes no time worth saving.
_MAX_UNTRUNCATED_ORDER = 100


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
    """A reduced stable part of the controller, the search that found it, and the margins that it leaves the loop."""

    margins: Margins
    search: Search
    reduction: Projection


@dataclass(frozen=True)
class _ControllerRequest(Request):
    """A request for a reduced controller, whose candidates are judged by the margins of the closed loop."""

    loop: Loop = field(kw_only=True)
    _trials: dict[tuple[Intermediate, int], _Trial] = field(default_factory=dict, kw_only=True)

    def is_served_by(self, intermediate: Intermediate) -> bool:
        return intermediate.is_converged and not intermediate.compressed.is_preliminary

    def reduce(self, intermediate: Intermediate) -> Result:
        if self.r is None:
            order = self._smallest_order(intermediate)
        else:  # beyond the rank there is nothing left to keep
            order = chosen_order(intermediate, min(self.r, intermediate.largest_order), None)
        trial = self._trial(intermediate, order)
        error, frequency = trial.search.measure.worst_error(trial.reduction.system)
        reduction = self._finalized(intermediate, trial.reduction)
        return WeightedResult(intermediate, reduction, search=trial.search, error=error, worst_frequency=frequency)

    def report(self, result: Result, failure: str | None) -> None:
        intermediate = result.intermediate
        report(result, failure)
        margins = self.loop.margins(intermediate.unstable_part.added_to(result.reduction.system))
        if margins.are_kept:
            return
        smallest = self._smallest_order(intermediate)
        if self._trial(intermediate, smallest).margins.are_kept:
            remedy = f'The smallest order that works is {smallest}.'
        else:
            remedy = 'No reduced order works. Keep the controller.'
        warn(f'With the controller of order {result.order}, {margins.description} {remedy}')

    def _smallest_order(self, intermediate: Intermediate) -> int:
        """Return the first order that works, or else the last. A higher order can fail where a lower one works."""
        orders = range(intermediate.unstable_part.order, intermediate.largest_order + 1)
        return next((r for r in orders if self._trial(intermediate, r).margins.are_kept), orders[-1])

    def _trial(self, intermediate: Intermediate, r: int) -> _Trial:
        """Return the candidate of order r that leaves the best margins."""
        if (intermediate, r) not in self._trials:
            trials = []
            for search, candidate in self._candidates(intermediate, r):
                controller = intermediate.unstable_part.added_to(candidate.reduction.system)
                trials.append(_Trial(self.loop.margins(controller), search, candidate.reduction))
            self._trials[intermediate, r] = min(trials, key=lambda trial: trial.margins.sort_key)
        return self._trials[intermediate, r]

    def _candidates(self, intermediate: Intermediate, r: int) -> list[tuple[Search, Candidate]]:
        """Return the distinct stable candidates of all weightings with their searches, or plain SPA if none is."""
        searches = [search_on(intermediate, weighting) for weighting in self.loop.weightings]
        stable_order = r - intermediate.unstable_part.order
        found = []
        for search in searches:
            candidates = search.balanced(stable_order, self.s0) + search.finalists(stable_order, self.s0)
            found += [(search, candidate) for candidate in candidates]
        # Some models turn up several times. Plain SPA does in every search.
        distinct = {c.reduction.system.A.tobytes(): (search, c) for search, c in found if c.stable}
        return list(distinct.values()) or found[:1]


def _in_even_units(controller: Any, plant: Any, sign: int) -> tuple[Driver, StateSpace, PortScaling]:
    """Return the controller's driver and the plant in units that even out the loop, and the controller's scaling."""
    driver = _controller_driver(controller, PortScaling())
    P = _dense_plant(plant, PortScaling())
    if P.D.size == 1:
        return driver, P, PortScaling()
    units = _stable_loop(P, _realization(driver.converged()), sign).even_units()
    sensors, actuators = np.split(units, [len(P.D)])
    # Both are prepared again, since a channel that is tiny in the user's units may have been lost.
    ports = PortScaling(np.diag(1 / actuators), np.diag(sensors))
    P = _dense_plant(plant, PortScaling(np.diag(1 / sensors), np.diag(actuators)))
    return _controller_driver(controller, ports), P, ports


def _stable_loop(P: StateSpace, K: StateSpace, sign: int) -> Loop:
    """Close the loop with the full controller, with `sign` moved into the plant. Raise if that loop is unstable."""
    P = replace(P, C=-sign * P.C, D=-sign * P.D, sampling_time=K.sampling_time)
    system = closed_loop(P, K)
    if system is None:
        is_reversed = closed_loop(replace(P, C=-P.C, D=-P.D), K) is not None
        remedy = f'It does with sign={-sign}.' if is_reversed else 'Check the design, and the order of the two.'
        raise UnstableModelError(f'The full controller does not stabilize the plant with sign={sign}. {remedy}')
    return Loop(P, system)


def _driver(system: Any, ports: PortScaling, margin: float | None = None) -> Driver:
    options = Options(stability_margin=margin, is_realization=is_transfer_function(system))
    return Driver(prepare(ports.scaled(as_lti(system)), options))


def _controller_driver(controller: Any, ports: PortScaling) -> Driver:
    """Return the controller's driver, with a stability margin that keeps slow poles in the stable part.

    An H∞ design has its weight's slow pole beside a very fast one. That pole must not pass for an integrator.
    """
    if as_lti(controller).order == 0:
        raise InputError('The controller is a static gain. It has no states to reduce.')
    driver = _driver(controller, ports)
    system = matrices_of(driver.model.operators).densified()
    integrator_count = driver.converged().unstable_part.zero_count
    if integrator_count and system.E is None:
        poles = system.poles()
        supposed_integrators = poles[np.argsort(abs(poles - system.steady_point))[:integrator_count]]
        margin = stability_margin(supposed_integrators, system.discrete).min()
        if margin > _MAX_INTEGRATOR_ROUNDINGS * EPS * norm(system.A):
            return _driver(controller, ports, margin / 2)
    return driver


def _dense_plant(plant: Any, ports: PortScaling) -> StateSpace:
    """Return the scaled plant as a dense system with E = I."""
    model = ports.scaled(as_lti(plant))
    if model.order == 0:
        return replace(matrices_of(model), E=None).densified()
    return _realization(_driver(plant, ports).converged())


def _realization(intermediate: Intermediate) -> StateSpace:
    """Return a dense model with E = I. A small one keeps its weak states, which other units may make strong."""
    if intermediate.unstable_part.is_improper:
        raise ImproperModelError('The controller or the plant has a term in s. Give that term a fast pole.')
    system = intermediate.compressed.system
    if system is not None and system.order <= _MAX_UNTRUNCATED_ORDER:
        return intermediate.unstable_part.added_to(system)
    return intermediate.truncated()
