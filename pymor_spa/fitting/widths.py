"""The width −Re λ of a resonance, measured in the gaps between samples."""

from dataclasses import replace

import numpy as np

from pymor_spa.fitting.modes import Modes
from pymor_spa.linalg.basics import Array

#: The least width of a resonance, in gaps between samples. A narrower one could hide there and fit the noise.
VISIBLE = 0.25
#: Widths within this factor of each other count as equal, since a pole's gap changes as it moves.
SAME_WIDTH = 1.001
#: A pole this factor above the band acts as a constant within it, so nothing is gained farther out.
_REACH = 1e4


def sample_gaps(omega: Array, poles: Array) -> Array:
    """Return the width of the unsampled interval at each pole's frequency; beyond the band, the distance to it."""
    at = abs(poles.imag)
    spacing = np.interp(at, (omega[1:] + omega[:-1]) / 2, np.diff(omega))
    return spacing + np.maximum(omega[0] - at, at - omega[-1]).clip(0)


def widened(omega: Array, modes: Modes, least_width: float) -> Modes:
    """Keep each resonance at least `least_width` sample gaps wide, and within reach of the band."""
    poles = modes.poles / np.maximum(1, abs(modes.poles) / (_REACH * omega[-1]))
    return replace(modes, poles=np.minimum(poles.real, -least_width * sample_gaps(omega, poles)) + 1j * poles.imag)
