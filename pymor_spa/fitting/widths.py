"""The width |Re λ| of a resonance, measured in the gaps between samples.

A resonance of the width w, at the distance d from the nearest sample, is √(1 + d²/w²) times as tall as that sample
shows. Since d is at most half a gap, a *visible* resonance, with w ≥ gap/4, is at most 2.24 times as tall.

A narrower one is widened for as long as the samples allow. With its term T, the term T_w at the width w, and the
weighted misfit E of the model, widening raises the cost by

    Δ(w) = min over α of ‖E + T − α T_w‖² − ‖E‖².

The largest w whose Δ is within the local noise is the upper end of a likelihood ratio confidence interval; see Bates
and Watts, "Nonlinear Regression Analysis and Its Applications" (1988), chapter 6.
"""

from dataclasses import replace

import numpy as np

from pymor_spa.fitting.modes import TINY, Modes
from pymor_spa.frequency.samples import Response
from pymor_spa.linalg.basics import Array

#: The least width of a resonance, in gaps between samples. A narrower one could hide there and fit the noise.
VISIBLE = 0.25
#: The least width of a resonance that the samples insist on.
SHARP = 1e-5
#: Widths within this factor of each other count as equal, since a pole's gap changes as it moves.
SAME_WIDTH = 1.01
#: A pole this factor beyond the band acts like one at 0 or infinity, to as many digits as rounding then leaves.
_REACH = 1e7
#: The samples around a resonance that decide its width.
WINDOW = 16
#: Δ may be this many times the mean squared misfit of these samples. Noise alone practically never gains as much.
_ALLOWANCE = 10
#: The ratio of successive trial widths.
_WIDENING = 1.3


def sample_gaps(omega: Array, poles: Array) -> Array:
    """Return the width of the unsampled interval at each pole's frequency; beyond the band, the distance to it.

    It is at most that frequency, so a well damped pole is visible anywhere.
    """
    at = abs(poles.imag)
    spacing = np.interp(at, (omega[1:] + omega[:-1]) / 2, np.diff(omega))
    return np.minimum(spacing + np.maximum(omega[0] - at, at - omega[-1]).clip(0), at)


def is_narrow(omega: Array, modes: Modes, width: float | Array = VISIBLE / SAME_WIDTH) -> Array:
    return abs(modes.poles.real) < width * sample_gaps(omega, modes.poles)


def is_in_band(omega: Array, modes: Modes) -> Array:
    return (omega[0] <= modes.poles.imag) & (modes.poles.imag <= omega[-1])


def widened(omega: Array, modes: Modes, least_width: float | Array) -> Modes:
    """Keep each pole at least `least_width` sample gaps from the axis, on its side, and within reach of the band."""
    poles = modes.poles / np.maximum(1, abs(modes.poles) / (_REACH * omega[-1]))
    widths = np.maximum(abs(poles.real), least_width * sample_gaps(omega, poles))
    # Poles at 0 go to different places, since equal ones could not stand for a multiple pole.
    at_zero = abs(poles) < omega[0] / _REACH
    widths[at_zero] = omega[0] / _REACH * np.arange(1, at_zero.sum() + 1)
    return replace(modes, poles=np.where(poles.real > 0, widths, -widths) + 1j * poles.imag)


def widest_allowed(response: Response, modes: Modes) -> Modes:
    """Widen each narrow resonance within the band until it is visible, or until the samples object."""
    omega, poles, outputs = response.omega, modes.poles.copy(), modes.outputs.astype(complex)
    visible, misfit = VISIBLE * sample_gaps(omega, poles), modes.misfit(response)
    for k in np.flatnonzero(is_narrow(omega, modes) & is_in_band(omega, modes)):
        near = np.argsort(abs(omega - poles[k].imag))[:WINDOW]
        count = 1 + int(np.ceil(np.log(visible[k] / abs(poles[k].real)) / np.log(_WIDENING)))
        trials = np.sign(poles[k].real) * np.geomspace(abs(poles[k].real), visible[k], count) + 1j * poles[k].imag
        residue = response.entry_weights[near] * np.outer(outputs[k], modes.inputs[k])
        terms = (residue / (1j * omega[near] - trials[:, None])[:, :, None, None]).reshape(count, -1)
        target = misfit[near].ravel() + terms[0]
        factors = terms.conj() @ target / np.sum(abs(terms) ** 2, axis=1).clip(TINY)
        costs = np.sum(abs(target - factors[:, None] * terms) ** 2, axis=1)
        best = np.flatnonzero(costs <= costs[0] * (1 + _ALLOWANCE / len(near)))[-1]
        poles[k], outputs[k] = trials[best], outputs[k] * factors[best]
    return replace(modes, poles=poles, outputs=outputs)
