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
    C, p = np.vstack([system.C, R]), len(system.C)
    extended = replace(system, C=C, D=np.zeros((len(C), system.B.shape[1])))
    response = extended.response(peak_points(system))
    outputs, field = gains(response[:, :p]).max(), gains(response[:, p:]).max()
    C[p:] *= outputs / field if outputs and field else 1
    balancing = lyapunov_balancing(extended)
    balancing.model = system.to_model()
    return balancing
