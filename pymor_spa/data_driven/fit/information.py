"""The Bayesian information criterion of a model, which weighs its misfit against its size.

For n real data, k unknowns, and the weighted error e:

    BIC = n log e² + k log n.

The second term is the penalty. It is multiplied by `_PENALTY_FACTOR` and, for few samples, by n/(n − k).

See Schwarz, "Estimating the dimension of a model", Ann. Statist. 6 (1978).
"""

import numpy as np

from pymor_spa.data_driven.pole_residue import ROUNDING_ERROR, Modes
from pymor_spa.models.samples import Response

#: States cost more than in theory, because a resonance can choose the noise that it fits.
_PENALTY_FACTOR = 1.5
#: Errors of calibration and drift do not average out. So more data than these are no reason for ever more states.
_MAX_INDEPENDENT_DATA = 4000


def information_criterion(response: Response, modes: Modes) -> float:
    """Return BIC/(2n), which is on the scale of log e."""
    return float(np.log(max(modes.error(response), ROUNDING_ERROR)) + bic_penalty(response, modes.order))


def break_even_error(response: Response, modes: Modes, r: int) -> float:
    """Return the error at which a smaller model of the order r is as good as `modes`."""
    penalty = bic_penalty(response, modes.order)
    if penalty == np.inf:
        return 1.0
    return max(modes.error(response), ROUNDING_ERROR) * float(np.exp(penalty - bic_penalty(response, r)))


def bic_penalty(response: Response, r: int) -> float:
    """Return the penalty in BIC/(2n), which is the amount by which r states have to lower log e."""
    count = 2 * response.values.size
    unknowns = r * sum(response.shape)
    if unknowns >= count:
        return np.inf
    independent = min(count, _MAX_INDEPENDENT_DATA)
    penalty = _PENALTY_FACTOR * unknowns * np.log(independent) / (2 * independent) * count / (count - unknowns)
    # No error is small enough to make up for this limit, and its exponential is finite.
    return float(min(penalty, -2 * np.log(ROUNDING_ERROR)))
