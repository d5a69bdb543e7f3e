"""Poles exactly at 0, in place of those that the samples cannot tell from 0.

The part C (sI − A)⁻¹B of the poles below the band has, within the band, the Laurent series

    M₁/s + M₂/s² + ...,    Mⱼ = C Aʲ⁻¹B.

Its first term has the realization (0, B, C). With a single input, its first k terms are a chain of k integrators,
whose output matrix is [M₁ ... Mₖ]. See Kailath, "Linear Systems" (1980), section 2.1.
"""

import numpy as np
import scipy.linalg as spla

from pymor_spa.data_driven.fit.information import bic_penalty
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.linalg.basics import Array, norm
from pymor_spa.models.samples import Response
from pymor_spa.models.state_space import StateSpace


def with_integrators(response: Response, modes: Modes) -> StateSpace:
    """Return a realization with as many poles at 0 as cost less error than a state is worth."""
    by_magnitude = np.argsort(abs(modes.poles))
    allowed_error = modes.error(response) * np.exp(bic_penalty(response, 1))
    below_band = int(np.sum(abs(modes.poles) < response.omega[0]))
    s = 1j * response.omega[:, None, None]
    for count in range(below_band, 0, -1):
        moments, A, B, C = _laurent_part(modes.select(by_magnitude[:count]).realization())
        others = modes.select(by_magnitude[count:])
        series = sum(moment / s ** (j + 1) for j, moment in enumerate(moments))
        if norm(others.misfit(response) - response.entry_weights * series) <= allowed_error * response.size:
            rest = others.realization()
            return StateSpace(spla.block_diag(A, rest.A), np.vstack([B, rest.B]), np.hstack([C, rest.C]), rest.D)
    return modes.realization()


def _laurent_part(slow: StateSpace) -> tuple[list[Array], Array, Array, Array]:
    """Return the leading coefficients Mⱼ of the series, and A, B and C of the integrators that realize them."""
    k = slow.order
    if slow.B.shape[1] == 1:
        moments = [slow.C @ np.linalg.matrix_power(slow.A, j) @ slow.B for j in range(k)]
        return moments, np.eye(k, k=-1), np.eye(k, 1), np.hstack(moments)
    return [slow.C @ slow.B], np.zeros((k, k)), slow.B, slow.C
