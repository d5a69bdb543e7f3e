"""Why a fit is poor. A cause is named only if a measurement or a trial fit bears it out."""

from dataclasses import replace

from pymor_spa.data_driven.fit.least_squares.regularization import stabilized
from pymor_spa.data_driven.fit.order.delay import delay, implied_order
from pymor_spa.data_driven.fit.order.search import MAX_FIT_ORDER, SUSPECT_ERROR, OrderSearch
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.models.samples import Response

#: A trial fit bears a cause out if it leaves less than this fraction of the error.
_MAX_TRIAL_ERROR_RATIO = 0.5
#: The trial with more states has twice the order and this many more. A delay that takes no more is not named.
_EXTRA_TRIAL_STATES = 20


def cause_of_poor_fit(problem: Problem, modes: Modes, order_is_given: bool, samples: Response) -> str:
    """Return sentences on why the error is no smaller. The `samples` are in the user's units."""
    r = modes.order
    if long_delay := _delay_cause(samples, r, order_is_given):
        return long_delay

    error = problem.error(modes)
    # Samples too far apart look like noise, too. Unlike noise, they may yield to more states.
    looks_like_noise = problem.is_noise(error)
    trial_order = min(2 * r + _EXTRA_TRIAL_STATES, MAX_FIT_ORDER)
    low_order = None
    if order_is_given:
        trial = OrderSearch(problem).best_up_to(trial_order).modes
        if trial.order > r and problem.error(trial) < _MAX_TRIAL_ERROR_RATIO * error:
            error = problem.error(trial)  # unstable poles have to improve on this
            low_order = f'The order is too low: {trial.order} states leave {error:.2g}. Raise r.'
    if looks_like_noise and low_order is None:
        return 'The samples scatter by about as much from one to the next: they are noisy, or too far apart.'

    if instability := _instability_cause(problem, trial_order, error):
        return instability
    if low_order is not None:
        return low_order
    return 'Neither noise nor the trials with other models explain that. Plot the model against the samples.'


def _delay_cause(samples: Response, r: int, order_is_given: bool) -> str | None:
    """Name a delay if the phase shows one that takes more than r states."""
    needed = implied_order(samples, SUSPECT_ERROR)
    if needed <= max(r, _EXTRA_TRIAL_STATES):
        return None
    seconds = delay(samples)
    if not seconds:
        return None
    remedy = 'Raise r, narrow' if order_is_given and needed < MAX_FIT_ORDER else 'Narrow'
    return (
        f'The phase shows a delay of {seconds:.3g} s, and following it takes about {needed} states. {remedy} the '
        'band, or take the delay out of the samples before the fit: multiply them by exp(s * delay).'
    )


def _instability_cause(problem: Problem, max_order: int, error: float) -> str | None:
    """Name an instability if the problem forbids unstable poles, and a trial with them lowers `error` clearly."""
    if not problem.stable:
        return None
    relaxed = replace(problem, stable=False)
    trial = stabilized(relaxed, OrderSearch(relaxed).best_up_to(max_order).modes)
    trial_error = problem.error(trial)
    count = trial.select(trial.poles.real > 0).order
    unstable_poles_help = count > 0 and trial_error < _MAX_TRIAL_ERROR_RATIO * error
    if not unstable_poles_help:
        return None
    found = f'A model of order {trial.order} with {count} of its poles unstable leaves {trial_error:.2g}.'
    other = 'the sign of the phase' if 2 * count > trial.order else 'whether a calibration has removed too much delay'
    return f'{found} So the system is unstable, or the samples are not causal. Pass stable=False, or check {other}.'
