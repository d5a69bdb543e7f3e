"""The Bayesian information criterion of a model, which weighs its misfit against its size.

For n real data, k unknowns, and errors e of the variance σ² v, with the likeliest σ²:

    BIC = n (log mean(|e|²/v) + mean(log v)) + k log n.

The noise is taken to have a part that grows with the gain and a constant one: v = |H|² + level · mean |H|², at the
likeliest level. The second term is multiplied by `_PENALTY` and, for few samples, by n/(n − k).

See Schwarz, "Estimating the dimension of a model", Ann. Statist. 6 (1978).
"""

import numpy as np

from pymor_spa.fitting.modes import ROUNDING, Modes
from pymor_spa.frequency.samples import Response

#: From noise that is nearly proportional to the gain to noise that is nearly constant.
_LEVELS = np.geomspace(1e-2, 1e3, 6)
#: States cost double, because the fit is not weighted for the noise and gains more from them than it should.
_PENALTY = 2


def information_criterion(response: Response, modes: Modes) -> float:
    count, unknowns = 2 * response.values.size, modes.order * sum(response.shape)
    if unknowns >= count:
        return np.inf
    values, typical = modes(response.omega), np.mean(abs(response.values) ** 2)
    squares = (abs(values - response.values) ** 2).clip(ROUNDING**2 * typical)
    variances = [abs(values) ** 2 + level * typical for level in _LEVELS]
    misfit = min(np.log(np.mean(squares / variance)) + np.mean(np.log(variance)) for variance in variances)
    return float(count * misfit + _PENALTY * unknowns * np.log(count) * count / (count - unknowns))
