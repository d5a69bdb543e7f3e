"""Balancing in which the whole state counts, as further outputs.

With the triangular factor R of the basis V, ‖V x‖ = ‖R x‖. So the model with the outputs C and w·R is balanced, where w
gives both the same peak gain. Its bound holds for each of the two on its own.
"""

from dataclasses import replace

import numpy as np

from pymor_spa.linalg.basics import Array, gains
from pymor_spa.models.state_space import StateSpace
from pymor_spa.response.grids import peak_points
from pymor_spa.spa.balance.lyapunov import lyapunov_balancing
from pymor_spa.spa.balance.square_root import Balancing


def field_balancing(system: StateSpace, R: Array) -> Balancing:
    """Balance a stable dense system with E = I and a quasi-triangular A."""
    if system.order == 0:
        return lyapunov_balancing(system)
    p = len(system.C)
    C = np.vstack([system.C, R])
    extended = replace(system, C=C, D=np.zeros((len(C), system.B.shape[1])))
    response = extended.response(peak_points(system))
    output_gain = gains(response[:, :p]).max()
    field_gain = gains(response[:, p:]).max()
    if output_gain and field_gain:
        C[p:] *= output_gain / field_gain  # in place, since `extended` holds this array
    balancing = lyapunov_balancing(extended)
    balancing.model = system.to_model()
    return balancing
