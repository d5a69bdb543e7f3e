"""The Loewner interpolant of samples.

Up to weights and a real change of basis, the data matrices LᵀU and LᵀA U are the Loewner and the shifted Loewner
matrix of the samples. Truncated at the numerical rank of LᵀU, they realize a rational function with

    H_r(±iω) = H(±iω)  at the nodes of both rules,

if the samples suffice. The weights then only choose its basis. It need not be stable.

See Mayo and Antoulas, "A framework for the solution of the generalized realization problem", Linear Algebra Appl. 425
(2007).
"""

import numpy as np

from pymor_spa.data_driven.loewner.stable_part import stable_part
from pymor_spa.data_driven.pole_residue import ROUNDING_ERROR, Modes
from pymor_spa.data_driven.quadrature.data_matrices import DataMatrices
from pymor_spa.errors import InputError, warn
from pymor_spa.limits import DENSE_LIMIT
from pymor_spa.linalg.basics import Array, gains
from pymor_spa.models.samples import Response, nearest_frequencies
from pymor_spa.models.state_space import StateSpace
from pymor_spa.response.evaluators import largest_error

#: An error beyond this fraction of the data's peak is worth a warning.
NOTABLE_ERROR = 0.02
#: With a rank below this fraction of the largest possible, spare samples have confirmed the interpolant.
_MAX_CONFIRMED_RANK_FRACTION = 0.8
#: A sample this many widths from a resonance sees less than a third of its height.
_MAX_WIDTHS_TO_SAMPLE = 3
#: A resonance this many times taller than all samples would set the model's peak gain unseen.
_MAX_PEAK_RATIO = 2


def interpolant(data: DataMatrices, *, knows_constant: bool) -> StateSpace:
    """Return QuadBT at the numerical rank."""
    data.svd.extend()
    if not data.svd.complete or data.svd.rank > DENSE_LIMIT:
        raise InputError(
            'The interpolant of these samples has too many states, which is typical of noise. '
            "Use fit(), gramians='quadrature', or fewer samples."
        )
    if data.svd.rank == 0:
        return Modes.static(data.constant).realization()
    offset = None if knows_constant else data.constant_offset()
    return data.balanced_truncation(data.svd.rank, offset)


def stable_interpolant(response: Response, data: DataMatrices) -> tuple[StateSpace, Modes]:
    """Return the stable part of the interpolant with E = I, and its modal form, which is costly to find again."""
    system = interpolant(data, knows_constant=response.at_infinity is not None)
    modes = Modes.of(system)
    # The modal form costs digits at multiple poles, so it is used only if something has to change.
    is_unstable = np.any(modes.poles.real >= 0)
    if is_unstable or largest_error(system, response) > ROUNDING_ERROR * (response.peak or 1):
        modes = stable_part(response, modes)
        system = modes.realization()
    return system, modes


def warn_of_unreliable_interpolant(
    response: Response, data: DataMatrices, system: StateSpace, modes: Modes, *, reciprocal: bool
) -> None:
    """Warn if the stable interpolant misses a sample, or has a resonance that may be spurious.

    `reciprocal` tells that the samples are those of H(1/s), so that the user knows 1/ω.
    """
    peak = response.peak or 1
    misfit = gains(modes.remainder(response).values).max() / peak
    # The modal form is quick to evaluate, but at a multiple pole it may be off where the system is not.
    if misfit > NOTABLE_ERROR and largest_error(system, response) > NOTABLE_ERROR * peak:
        warn(
            f'The stable part of the interpolant misses a sample by {misfit:.0%} of the peak gain. '
            'The samples are too few, noisy, or those of an unstable system. Sample more, or use fit().'
        )
    resonances = unconfirmed_peaks(response, data, modes)
    if len(resonances):
        omega = 1 / resonances[0] if reciprocal else resonances[0]
        warn(
            f'The interpolant has a resonance at ω = {omega:.6g} rad/s that is far taller than '
            'any sample, and may not be real. Add a sample there, or use sample_adaptively.'
        )


def unconfirmed_peaks(response: Response, data: DataMatrices, modes: Modes) -> Array:
    """Return the frequencies of resonances far taller than all samples, unless spare samples confirm them."""
    if data.svd.rank < _MAX_CONFIRMED_RANK_FRACTION * min(data.shape):
        return np.zeros(0)
    omega = response.omega
    frequencies = modes.poles.imag
    distances = abs(omega[nearest_frequencies(omega, frequencies)[0]] - frequencies)
    is_in_band = (omega[0] < frequencies) & (frequencies < omega[-1])
    is_between_samples = distances > _MAX_WIDTHS_TO_SAMPLE * abs(modes.poles.real)
    is_tall = modes.peak_gains > _MAX_PEAK_RATIO * response.peak
    return frequencies[is_in_band & is_between_samples & is_tall]
