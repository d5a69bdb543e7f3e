"""Why a fit is poor. A cause is named only if a measurement or a trial fit bears it out."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import label

from pymor_spa.data_driven.fit.least_squares.regularization import stabilized
from pymor_spa.data_driven.fit.noise import FEWEST, local_noise_levels
from pymor_spa.data_driven.fit.order.delay import delay, implied_order
from pymor_spa.data_driven.fit.order.search import DOUBTFUL, MOST_STATES, OrderSearch
from pymor_spa.data_driven.fit.problem import HIGH, LOW, Problem
from pymor_spa.data_driven.fit.widths import is_exact
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.linalg.basics import TINY, Array, gain
from pymor_spa.models.samples import Response

#: A trial fit bears a cause out if it leaves less than this fraction of the error.
_CURED = 0.5
#: The trial with more states has twice the order and this many more.
_MORE_STATES = 20
#: A feature is this many successive samples that are this many times their noise, and are missed by this fraction.
_FEATURE_SAMPLES, _CLEAR, _MISSED = 3, 10, 0.5
#: Beyond the band, a gain of so many times the largest sample is ten times what a fit allows without a reason.
_FAR_ABOVE = 30


def cause(problem: Problem, modes: Modes, order_is_given: bool, samples: Response) -> str:
    """Return sentences on why the error is no smaller. The `samples` are in the user's units."""
    error, r = problem.error(modes), modes.order
    if (needed := implied_order(samples, DOUBTFUL)) > max(r, _MORE_STATES) and (seconds := delay(samples)):
        remedy = 'Raise r, narrow' if order_is_given and needed < MOST_STATES else 'Narrow'
        return (
            f'The phase shows a delay of {seconds:.3g} s, and following it takes about {needed} states. {remedy} the '
            'band, or take the delay out of the samples before the fit: multiply them by exp(s * delay).'
        )
    # Samples too far apart look like noise, too. Unlike noise, they may yield to more states.
    is_rough = problem.is_noise(error)
    larger, causes = min(2 * r + _MORE_STATES, MOST_STATES), []
    if order_is_given:
        trial = OrderSearch(problem).best_up_to(larger).modes
        if trial.order > r and problem.error(trial) < _CURED * error:
            causes.append(f'The order is too low: {trial.order} states leave {problem.error(trial):.2g}. Raise r.')
            error = problem.error(trial)
    if problem.stable and not (is_rough and not causes):
        free = replace(problem, stable=False)
        trial = stabilized(free, OrderSearch(free).best_up_to(larger).modes)
        if problem.error(trial) < _CURED * error and np.any(trial.poles.real > 0):
            return _unstable(trial, problem.error(trial))
    if causes:
        return causes[0]
    if is_rough:
        return 'The samples scatter by about as much from one to the next: they are noisy, or too far apart.'
    return 'Neither noise nor the trials with other models explain that. Plot the model against the samples.'


def missed_feature(response: Response, modes: Modes) -> Array:
    """Return the frequencies of the longest run of clear samples that the model misses, or none."""
    if len(response.omega) < FEWEST:
        return np.zeros(0)
    sizes, errors, noise = (
        np.linalg.norm(part, axis=(1, 2))
        for part in (response.values, modes.remainder(response).values, local_noise_levels(response))
    )
    runs = label((errors > _MISSED * sizes) & (errors > _CLEAR * noise))[0]
    lengths = np.bincount(runs)
    lengths[0] = 0
    return response.omega[runs == lengths.argmax()] if lengths.max() >= _FEATURE_SAMPLES else np.zeros(0)


def unsupported_gain(problem: Problem, modes: Modes) -> tuple[int, float] | None:
    """Return an end of the band beyond which the gain far exceeds the largest sample, and by what factor.

    A gain that the samples lead up to, as those of an integrator or an inductor do, is no surprise. Nor is one that
    exact samples determine.
    """
    response = problem.response
    if is_exact(response, modes):
        return None
    limits = {LOW: modes(np.zeros(1))[0], HIGH: modes.constant}
    for end, peak in enumerate(problem.gains_beyond(modes)):
        is_known = end == HIGH and response.at_infinity is not None
        factor = max(peak, gain(limits[end])) / max(response.peak, is_known * gain(modes.constant), TINY)
        if factor > _FAR_ABOVE and not problem.rises_for_a_decade(end):
            return end, factor
    return None


def _unstable(trial: Modes, error: float) -> str:
    count = trial.select(trial.poles.real > 0).order
    found = f'A model of order {trial.order} with {count} of its poles unstable leaves {error:.2g}.'
    other = 'the sign of the phase' if 2 * count > trial.order else 'whether a calibration has removed too much delay'
    return f'{found} So the system is unstable, or the samples are not causal. Pass stable=False, or check {other}.'
