"""Initial states, and the free response from them."""

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from support.responses import abcd


def hot_spot(n, centre):
    return 1.0 * (abs(np.arange(n) - centre) <= 1)


def free_response(model, x, times):
    """In discrete time, `times` counts steps. Without x, the model's own start is taken."""
    x = model.initial_data.as_range_array() if x is None else x
    A, _, C, _ = abcd(model)
    poles, vectors = np.linalg.eig(A)
    modes = np.linalg.solve(vectors, (x.to_numpy() if isinstance(x, VectorArray) else x).ravel())
    return (
        C @ vectors @ (modes * (poles ** times[:, None] if model.sampling_time else np.exp(np.outer(times, poles)))).T
    ).real
