"""The rational interpolant of samples, and its stable part."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from pymor_spa.errors import InputError
from pymor_spa.fitting.least_squares import LinearFit, Target, normalized
from pymor_spa.fitting.modes import Modes
from pymor_spa.frequency.data_matrices import DataMatrices, nearest
from pymor_spa.frequency.samples import Response, gains
from pymor_spa.linalg.basics import Array, norm
from pymor_spa.systems.matrices import DENSE_LIMIT, Matrices

#: Modes may together be this much larger than the data's peak before they count as cancelling each other.
_HEADROOM = 3


def interpolant(data: DataMatrices, *, knows_constant: bool) -> Matrices:
    """Return the Loewner interpolant, which is QuadBT at the numerical rank."""
    data.svd.extend()
    if not data.svd.complete or data.svd.rank > DENSE_LIMIT:
        raise InputError(
            'The interpolant of these samples has too many states, which is typical of noise. '
            "Use fit(), gramians='quadrature', or fewer samples."
        )
    if data.svd.rank == 0:
        return Modes.static(data.constant).realization()
    return data.project(data.svd.rank, None if knows_constant else data.constant_offset())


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
    fits = [LinearFit(rest, doubtful, 10)]
    for ridge in 10.0 ** -np.arange(12):
        fit = LinearFit(rest, doubtful, ridge)
        if norm(fit.modes.peaks) > allowed:
            break
        fits.append(fit)
    # Of the fits that are nearly the best, the first has the least gain where there are no samples.
    best = next(fit for fit in fits if norm(fit.residual) <= 1.2 * norm(fits[-1].residual))
    return _corrected(target, _without_hidden_peaks(target, kept + best.modes))


def unconfirmed_peaks(response: Response, data: DataMatrices, modes: Modes) -> Array:
    """Return the frequencies of resonances that tower over all samples, unless spare samples vouch for them."""
    if data.svd.rank < 0.8 * min(data.shape):
        return np.zeros(0)
    at = modes.poles.imag
    distance = abs(response.omega[nearest(response.omega, at)[0]] - at)
    is_hidden = (distance > 3 * abs(modes.poles.real)) & (response.omega[0] < at) & (at < response.omega[-1])
    return at[is_hidden & (modes.peaks > 2 * response.peak)]


def _corrected(target: Target, modes: Modes) -> Modes:
    """Let small changes of all outputs take up the error that is left."""
    modes = normalized(modes)
    constant = None if target.constant is None else 0 * target.constant
    change = LinearFit(Target(target.omega, target.values - modes(target.omega), constant), modes, 0.01).modes
    return replace(modes, outputs=modes.outputs + change.outputs, constant=modes.constant + change.constant)


def _without_hidden_peaks(target: Target, modes: Modes) -> Modes:
    """Damp the modes whose damping is too small to show in the samples, given the error that remains there.

    Artefacts fall on either side of the axis. One that is barely stable would have a tall peak between two samples.
    """
    index = nearest(target.omega, modes.poles.imag)[0]
    error = maximum_filter1d(gains(modes(target.omega) - target.values), 5)[index]
    distance = abs(1j * target.omega[index] - modes.poles)
    residues = (modes.peaks * -modes.poles.real).clip(1e-300)
    floor = distance * np.minimum(error * distance, 0.3 * residues) / residues
    return replace(modes, poles=np.minimum(modes.poles.real, -floor) + 1j * modes.poles.imag)
