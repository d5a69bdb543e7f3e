"""A transfer function's value at infinity, by Neville's extrapolation of the highest samples.

Beyond all poles, Re H(iω) is a power series in x = 1/ω² with the constant term H(∞). The polynomial through the
nodes i to i + k has at x = 0 the value

    T(i, k) = (xᵢ₊ₖ T(i, k − 1) − xᵢ T(i + 1, k − 1)) / (xᵢ₊ₖ − xᵢ),    T(i, 0) = Re H(iωᵢ).

The degree k grows for as long as the change in T(0, k) shrinks, and the last change is the uncertainty.
See Stoer and Bulirsch, "Introduction to Numerical Analysis", section 2.1.
"""

import numpy as np

from pymor_spa.linalg.basics import Array
from pymor_spa.models.samples import Response

#: Each further node amplifies the noise more, and lies closer to the poles.
_MAX_NODES = 6
#: Nodes with a smaller ratio would amplify noise more than they add information.
_MIN_NODE_RATIO = 1.2


def value_at_infinity(response: Response) -> tuple[Array, float]:
    """Return H(∞) and its uncertainty, which is 0 if the value is known."""
    if response.at_infinity is not None:
        return response.at_infinity, 0.0
    nodes = _node_indices(response.omega)
    x = (response.omega[-1] / response.omega[nodes])[:, None, None] ** 2
    column = response.values[nodes].real  # T(i, k) for all i
    estimates = [column[0]]
    # Re H differs from the limit by less than Im H does, unless poles lie close by.
    errors = [float(np.linalg.norm(response.values[-1].imag, 2))]
    for k in range(1, len(nodes)):
        column = (x[k:] * column[:-1] - x[:-k] * column[1:]) / (x[k:] - x[:-k])
        errors.append(float(np.linalg.norm(column[0] - estimates[-1], 2)))
        estimates.append(column[0])
        if errors[-1] >= errors[-2]:
            return estimates[-2], errors[-1]
    return estimates[-1], errors[-1]


def _node_indices(omega: Array) -> list[int]:
    """Return the indices of the highest frequencies that are far enough apart, in descending order."""
    nodes = [len(omega) - 1]
    for i in reversed(range(nodes[0])):
        if len(nodes) < _MAX_NODES and omega[i] * _MIN_NODE_RATIO <= omega[nodes[-1]]:
            nodes.append(i)
    return nodes
