"""The way from samples to a fitted model: scale, search for the order, enforce passivity, and check."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymor_spa.data_driven.fit.diagnostics import (
    MAX_PASSIVITY_COST,
    PRINTING_ERROR,
    check_passivity,
    error_warning,
    gain_warning,
    missed_feature_warning,
    spurious_resonance_warning,
)
from pymor_spa.data_driven.fit.integrators import with_integrators
from pymor_spa.data_driven.fit.least_squares.regularization import Fit, stabilized
from pymor_spa.data_driven.fit.noise import outliers
from pymor_spa.data_driven.fit.order.search import OrderSearch, logger
from pymor_spa.data_driven.fit.passive.enforcement import distance_from_passivity, nearest_passive, passive_fit
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.fit.units import Units
from pymor_spa.data_driven.fit.weights import noise_weights
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.data_driven.quadrature.gramians import check_data_order, from_reciprocal
from pymor_spa.errors import ConvergenceError, warn
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.models.samples import Response
from pymor_spa.models.state_space import StateSpace
from pymor_spa.response.passivity import check_kind, is_passive
from pymor_spa.spa.balance.order import require_stable

#: If passivity costs too much, other orders aim at these fractions of the tolerance, or else of the passive error.
_GOAL_FRACTIONS = (0.8, 0.3, 0.1, 0.03)


def fit_samples(
    response: Response, r: int | None, tol: float | None, *, stable: bool, passive: str | None, has_weights: bool
) -> StateSpace:
    """Return the model that `fit` describes. `has_weights` tells whether the user has chosen those of the samples."""
    was_passive = True
    if passive is not None:
        check_kind(passive, response.shape)
        was_passive = check_passivity(response, passive)
        if response.at_zero is not None:
            response = replace(response, at_zero=nearest_passive(response.at_zero[None], passive)[0])
    units = Units.of(response, keep_gain=passive == 'scattering')
    is_automatic = r is None and tol is None

    with serial_blas():  # NumPy's and SciPy's thread pools get in each other's way on products this small
        problem = _problem(units.scaled(response), units, stable, weight_by_noise=is_automatic and not has_weights)
        search = OrderSearch(problem)
        unconstrained = _unconstrained_fit(search, r, tol)
        if passive is None:
            modes = _without_needless_unstable_poles(search.problem, unconstrained, tol)
            unconstrained = Fit(unconstrained.problem, modes)
        else:
            modes = _passive_modes(search, unconstrained, r, tol, passive)

        message = error_warning(unconstrained, modes, r, tol, was_passive, response)
        if message is None and not has_weights:
            message = missed_feature_warning(problem.response, unconstrained.modes, units, is_uniform=not is_automatic)
        messages = [message, spurious_resonance_warning(problem, modes, units), gain_warning(problem, modes, units)]

    system = _realization(problem, modes, units)
    if stable:
        require_stable(system, system.order)
    if passive is not None and not is_passive(system, passive):
        raise ConvergenceError(f'The model of order {system.order} fails the test of passivity. Choose another r.')
    for message in filter(None, messages):
        warn(message)
    logger.info(f'The model of order {modes.order} has the relative RMS error {problem.error(modes):.3e}')
    return system


def _problem(response: Response, units: Units, stable: bool, weight_by_noise: bool) -> Problem:
    """Return the least squares problem of the scaled samples, without their isolated outliers."""
    is_outlier = outliers(response)
    kept = response.select(~is_outlier)
    if is_outlier.any():
        at = np.array2string(np.sort(units.frequencies(response.omega[is_outlier])), precision=6, threshold=8)
        logger.warning(f'Left out the isolated outliers at ω = {at} rad/s.')
    if weight_by_noise:
        return Problem(replace(kept, weights=noise_weights(kept)), stable)
    return Problem(kept, stable, all_samples=response if is_outlier.any() else None)


def _unconstrained_fit(search: OrderSearch, r: int | None, tol: float | None) -> Fit:
    """Return the fit that `r` and `tol` ask for, with no regard to passivity."""
    min_order = r if r is not None and tol is None else 1
    check_data_order(search.data(min_order), min_order)
    if tol is not None:
        return search.within(tol, r)
    if r is not None:
        return search.at_order(r)
    return search.at_noise_floor()


def _without_needless_unstable_poles(problem: Problem, fit: Fit, tol: float | None) -> Modes:
    """Mirror the unstable poles that the samples do not call for, unless the result misses `tol`."""
    if problem.stable:
        return fit.modes
    mirrored = stabilized(fit.problem, fit.modes)
    return mirrored if tol is None or problem.meets(mirrored, tol) else fit.modes


def _passive_modes(search: OrderSearch, unconstrained: Fit, r: int | None, tol: float | None, kind: str) -> Modes:
    """Make the fit passive, and try other orders if that raises its error too much."""
    problem = search.problem
    modes = passive_fit(unconstrained.problem, unconstrained.modes, kind)
    distance = distance_from_passivity(problem, kind)
    if tol is None:
        goal = problem.error(modes)
        min_goal = max(distance, unconstrained.error)
        is_too_costly = r is None and goal > MAX_PASSIVITY_COST * max(unconstrained.error, distance, PRINTING_ERROR)
    else:
        goal = tol
        min_goal = distance
        is_attainable = distance < tol and problem.meets(unconstrained.modes, tol)
        is_too_costly = is_attainable and not problem.meets(modes, tol)
    if not is_too_costly:
        return modes

    # What passivity costs depends on the gain beyond the band, and so varies widely from order to order.
    for fraction in _GOAL_FRACTIONS:
        tighter_goal = fraction * goal
        if tighter_goal < min_goal:
            break
        other = search.within(tighter_goal, r)
        with suppress(ConvergenceError):
            modes = min(modes, passive_fit(other.problem, other.modes, kind), key=problem.error)
        meets_tol = tol is not None and problem.meets(modes, tol)
        if meets_tol or not problem.meets(other.modes, tighter_goal):
            break
    return modes


def _realization(problem: Problem, modes: Modes, units: Units) -> StateSpace:
    """Return the matrices of the model, in the user's units and in the variable s."""
    if units.reciprocal:
        return from_reciprocal(units.restored(modes.realization()))
    if problem.stable:
        return units.restored(modes.realization())
    return units.restored(with_integrators(problem.response, modes))
