"""Estimates of a transfer function's value beyond the sampled band."""

import numpy as np

from pymor_spa.frequency.samples import Response
from pymor_spa.linalg.basics import Array

_MOST_NODES = 6
#: Closer nodes would amplify noise more than they add information.
_SPACING = 1.2


def value_at_infinity(response: Response) -> tuple[Array, float]:
    """Return H(∞) and its uncertainty, which is 0 if the value is known.

    Re H(iω) is a power series in 1/ω². It is extrapolated with more and more nodes, until that stops helping.
    """
    if response.at_infinity is not None:
        return response.at_infinity, 0.0
    chosen = [len(response.omega) - 1]
    for i in reversed(range(chosen[0])):
        if len(chosen) < _MOST_NODES and response.omega[i] * _SPACING <= response.omega[chosen[-1]]:
            chosen.append(i)
    x, column = (response.omega[-1] / response.omega[chosen])[:, None, None] ** 2, response.values[chosen].real
    # Re H differs from the limit by less than Im H does, unless poles lie close by.
    estimates, errors = [column[0]], [float(np.linalg.norm(response.values[-1].imag, 2))]
    for k in range(1, len(chosen)):  # Neville's scheme
        column = (x[k:] * column[:-1] - x[:-k] * column[1:]) / (x[k:] - x[:-k])
        errors.append(float(np.linalg.norm(column[0] - estimates[-1], 2)))
        estimates.append(column[0])
        if errors[-1] >= errors[-2]:
            return estimates[-2], errors[-1]
    return estimates[-1], errors[-1]
