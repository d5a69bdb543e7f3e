"""The Bayesian information criterion of a model, which weighs its misfit against its size.

For n real data, k unknowns, and the weighted error e:

    BIC = n log e² + k log n.

The second term is multiplied by `_PENALTY` and, for few samples, by n/(n − k).

See Schwarz, "Estimating the dimension of a model", Ann. Statist. 6 (1978).
"""

import numpy as np

from pymor_spa.data_driven.pole_residue import ROUNDING, Modes
from pymor_spa.models.samples import Response

#: States cost more than in theory, because a resonance can choose the noise that it fits.
_PENALTY = 1.5
#: Errors of calibration and drift do not average out. So more data than these are no reason for ever more states.
_MOST_INDEPENDENT = 4000


def information_criterion(response: Response, modes: Modes) -> float:
    """Return BIC/(2n), which is on the scale of log e."""
    return float(np.log(max(modes.error(response), ROUNDING)) + price(response, modes.order))


def break_even_error(response: Response, modes: Modes, r: int) -> float:
    """Return the error at which a smaller model of the order r is as good as `modes`."""
    saved = price(response, modes.order)
    return 1.0 if saved == np.inf else max(modes.error(response), ROUNDING) * float(np.exp(saved - price(response, r)))


def price(response: Response, r: int) -> float:
    """Return by how much r states have to lower log e."""
    count, unknowns = 2 * response.values.size, r * sum(response.shape)
    if unknowns >= count:
        return np.inf
    independent = min(count, _MOST_INDEPENDENT)
    share = _PENALTY * unknowns * np.log(independent) / (2 * independent) * count / (count - unknowns)
    return float(min(share, -2 * np.log(ROUNDING)))  # no error is small enough for that, and its exponential is finite
