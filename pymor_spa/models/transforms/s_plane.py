"""The map z = exp(s·Δt), which gives a discrete-time model frequencies in rad/s and poles in the s-plane."""

import numpy as np

from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.precision import undamped_ratio

#: A discrete-time pole of a smaller modulus acts as a pure delay.
_DELAY_MODULUS = np.exp(-np.pi)


def axis_points(omega: Array, step: float) -> Array:
    """Return the points on the boundary of stability, for frequencies in rad/s and a sampling time."""
    return np.exp(1j * omega * step) if step else 1j * omega


def to_s_plane(poles: Array, step: float) -> Array:
    """Return poles in the s-plane, given a sampling time."""
    poles = poles.astype(complex)
    if not step:
        return poles
    return np.log(np.where(abs(poles) < _DELAY_MODULUS, _DELAY_MODULUS, poles)) / step


def is_undamped(poles: Array) -> Array:
    """Tell for each pole in the s-plane whether its damping is within the rounding errors."""
    return abs(poles.real) < undamped_ratio() * abs(poles)
