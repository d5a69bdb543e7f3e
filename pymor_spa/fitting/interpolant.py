"""The rational interpolant of samples, and its stable part."""

from dataclasses import replace

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.fitting.least_squares import LinearFit, Target, normalized
from pymor_spa.fitting.modes import Modes
from pymor_spa.frequency.data_matrices import DataMatrices, nearest
from pymor_spa.frequency.samples import gains
from pymor_spa.linalg.basics import norm
from pymor_spa.systems.matrices import DENSE_LIMIT

#: Modes may together be this much larger than the data's peak before they count as cancelling each other.
_HEADROOM = 3


def interpolant(data: DataMatrices, *, knows_constant: bool) -> Modes:
    """Return the Loewner interpolant, which is QuadBT at the numerical rank."""
    data.svd.extend()
    if not data.svd.complete or data.svd.rank > DENSE_LIMIT:
        raise InputError(
            'The interpolant of these samples has too many states, which is typical of noise. '
            "Use fit(), gramians='quadrature', or fewer samples."
        )
    if data.svd.rank == 0:
        return Modes.static(data.constant)
    return Modes.of(data.project(data.svd.rank, None if knows_constant else data.constant_offset()))


def stable_part(target: Target, modes: Modes) -> Modes:
    """Drop the unstable modes, and make up for what they contributed within the band.

    Most are artefacts between two samples, with tiny residues. Those beyond the band stand in for dynamics that
    were not sampled, and lean on the stable modes there. So all of these are fitted anew, with bounded gains.
    """
    stable, size = modes.poles.real < 0, abs(target.values).max()
    outside = (abs(modes.poles) > target.omega[-1]) | (abs(modes.poles) < target.omega[0])
    is_artefact = ~stable & ~outside & (abs(modes.poles.real) < 0.1 * abs(modes.poles))
    if target.error(modes.select(stable)) < 1e-10:
        return modes.select(stable)
    kept = replace(modes.select(stable & ~outside), constant=np.zeros_like(modes.constant))
    rest = replace(target, values=target.values - kept(target.omega))
    doubtful = normalized(modes.select((outside | ~stable) & ~is_artefact).mirrored())
    allowed = _HEADROOM * max(size, norm(kept.peaks))
    best = LinearFit(rest, doubtful, 10)
    for ridge in 10.0 ** -np.arange(12):
        fit = LinearFit(rest, doubtful, ridge)
        if norm(fit.modes.peaks) > allowed:
            break
        best = fit
    return _without_hidden_peaks(target, kept + best.modes)


def _without_hidden_peaks(target: Target, modes: Modes) -> Modes:
    """Damp the modes whose damping is too small to show in the samples, given the error that remains there.

    Artefacts fall on either side of the axis. One that is barely stable would have a tall peak between two samples.
    """
    error = gains(modes(target.omega) - target.values).max()
    distance = abs(1j * target.omega[nearest(target.omega, modes.poles.imag)[0]] - modes.poles)
    residues = (modes.peaks * -modes.poles.real).clip(1e-300)
    floor = distance * np.minimum(error * distance, 0.3 * residues) / residues
    return replace(modes, poles=np.minimum(modes.poles.real, -floor) + 1j * modes.poles.imag)
