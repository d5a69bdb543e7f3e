"""Poles exactly at 0, in place of those that the samples cannot tell from 0.

The part C (sI − A)⁻¹B of the poles below the band has, within the band, the Laurent series

    M₁/s + M₂/s² + ...,    Mⱼ = C Aʲ⁻¹B.

Its first term has the realization (0, B, C). With a single input, its first k terms are a chain of k integrators,
whose output matrix is [M₁ ... Mₖ]. See Kailath, "Linear Systems" (1980), section 2.1.
"""

import numpy as np
import scipy.linalg as spla

from pymor_spa.data_driven.fit.information import price
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.linalg.basics import norm
from pymor_spa.models.samples import Response
from pymor_spa.models.state_space import StateSpace


def with_integrators(response: Response, modes: Modes) -> StateSpace:
    """Return a realization with as many poles at 0 as cost less error than a state is worth."""
    ranking, allowed = np.argsort(abs(modes.poles)), modes.error(response) * np.exp(price(response, 1))
    for count in range(int(np.sum(abs(modes.poles) < response.omega[0])), 0, -1):
        slow, others = modes.select(ranking[:count]).realization(), modes.select(ranking[count:])
        k, s = slow.order, 1j * response.omega[:, None, None]
        if response.shape[1] == 1:
            moments = [slow.C @ np.linalg.matrix_power(slow.A, j) @ slow.B for j in range(k)]
            A, B, C = np.eye(k, k=-1), np.eye(k, 1), np.hstack(moments)
        else:
            moments, A, B, C = [slow.C @ slow.B], np.zeros((k, k)), slow.B, slow.C
        series = sum(moment / s ** (j + 1) for j, moment in enumerate(moments))
        if norm(others.misfit(response) - response.entry_weights * series) <= allowed * response.size:
            rest = others.realization()
            return StateSpace(spla.block_diag(A, rest.A), np.vstack([B, rest.B]), np.hstack([C, rest.C]), rest.D)
    return modes.realization()
