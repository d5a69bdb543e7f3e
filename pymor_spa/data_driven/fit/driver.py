"""The way from samples to a fitted model: scale, search for the order, enforce passivity, and check."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymor_spa.data_driven.fit.complaints import (
    MAX_PASSIVITY_COST,
    PRINTING_ERROR,
    check_passivity,
    error_complaint,
    feature_complaint,
    gain_complaint,
    spike_complaint,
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
_TIGHTER = (0.8, 0.3, 0.1, 0.03)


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
    with serial_blas():  # NumPy's and SciPy's thread pools get in each other's way on products this small
        problem = _problem(units.scaled(response), units, stable, not has_weights and r is None and tol is None)
        search = OrderSearch(problem)
        least = 1 if r is None or tol is not None else r
        check_data_order(search.data(least), least)
        free, modes = _fitted(search, r, tol, passive)
        message = error_complaint(*free, modes, r, tol, was_passive, response)
        if message is None and not has_weights:
            message = feature_complaint(
                problem.response, free.modes, units, is_uniform=r is not None or tol is not None
            )
        messages = [message, spike_complaint(problem, modes, units), gain_complaint(problem, modes, units)]

    system = modes.realization() if stable or units.reciprocal else with_integrators(problem.response, modes)
    system = from_reciprocal(units.restored(system)) if units.reciprocal else units.restored(system)
    if stable:
        require_stable(system, system.order)
    if passive is not None and not is_passive(system, passive):
        raise ConvergenceError(f'The model of order {system.order} fails the test of passivity. Choose another r.')
    for message in filter(None, messages):
        warn(message)
    logger.info(f'The model of order {modes.order} has the relative RMS error {problem.error(modes):.3e}')
    return system


def _problem(response: Response, units: Units, stable: bool, follows_noise: bool) -> Problem:
    is_outlier = outliers(response)
    kept = response.select(~is_outlier)
    if is_outlier.any():
        at = np.array2string(np.sort(units.frequencies(response.omega[is_outlier])), precision=6, threshold=8)
        logger.warning(f'Left out the isolated outliers at ω = {at} rad/s.')
    if follows_noise:
        return Problem(replace(kept, weights=noise_weights(kept)), stable)
    return Problem(kept, stable, all_samples=response if is_outlier.any() else None)


def _fitted(search: OrderSearch, r: int | None, tol: float | None, passive: str | None) -> tuple[Fit, Modes]:
    """Return the model before and after it is made passive."""
    if tol is not None:
        free = search.within(tol, r)
    elif r is not None:
        free = search.at_order(r)
    else:
        free = search.at_noise_floor()
    problem = search.problem
    if passive is None:
        mirrored = free.modes if problem.stable else stabilized(*free)
        modes = mirrored if tol is None or problem.meets(mirrored, tol) else free.modes
        return Fit(free.problem, modes), modes
    modes, least = passive_fit(*free, passive), distance_from_passivity(problem, passive)
    if tol is None:
        goal = problem.error(modes)
        is_dear = r is None and goal > MAX_PASSIVITY_COST * max(free.error, least, PRINTING_ERROR)
    else:
        goal, is_dear = tol, least < tol and problem.meets(free.modes, tol) and not problem.meets(modes, tol)
    # What passivity costs depends on the gain beyond the band, and so varies widely from order to order.
    for fraction in _TIGHTER if is_dear else ():
        if fraction * goal < (least if tol else max(least, free.error)):
            break
        other = search.within(fraction * goal, r)
        with suppress(ConvergenceError):
            modes = min(modes, passive_fit(*other, passive), key=problem.error)
        if (tol and problem.meets(modes, tol)) or not problem.meets(other.modes, fraction * goal):
            break
    return free, modes
