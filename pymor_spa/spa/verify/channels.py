"""Outputs and inputs that a reduced model has lost, since they are far smaller than the others.

A port is an output or an input. Arrays over the ports list the outputs first, and then the inputs.
"""

from typing import Any

import numpy as np

from pymor_spa.errors import warn
from pymor_spa.linalg.basics import TINY, Array
from pymor_spa.models.state_space import StateSpace
from pymor_spa.response.grids import peak_points
from pymor_spa.spa.balance.square_root import DENSE_RESOLUTION
from pymor_spa.spa.verify.checks import Result

#: A port is lost if its error exceeds this fraction of its own peak gain.
_MAX_PORT_ERROR = 0.3
#: The size of a port is to blame for that, rather than the order, if the largest gain is this many times higher.
_SMALL_PORT_RATIO = 100
#: A gain has to exceed the uncertainty of its solve by this factor. An output may vanish by symmetry, for one.
_UNCERTAINTY_FACTOR = 1e3


def warn_of_lost_channel(result: Result, initial_state_count: int) -> None:
    """Warn if the result has lost a small port. The intermediate model tells where to look, and the original decides.

    The last `initial_state_count` inputs stand for an initial state, and do not count.
    """
    intermediate = result.intermediate
    reference = intermediate.reference
    rom = result.reduction.system
    own_inputs = np.s_[..., : rom.B.shape[1] - initial_state_count]

    # Only a small port for which the error bound is too loose can be lost.
    schur_rom = rom.schur_form()[0]
    peaks = _port_peaks(schur_rom.response(peak_points(schur_rom))[own_inputs])
    is_suspect = _is_small(peaks) & (_MAX_PORT_ERROR * peaks < intermediate.bounds[result.order - 1])
    if not is_suspect.any():
        return

    # A port that compression has lost as well shows in the samples that there are.
    points = [sample.point for sample in reference.samples[:2]]
    compressed = intermediate.compressed.system
    if compressed is not None and reference.has_matrices:
        peaks, worst_point = _search_compressed_model(compressed, schur_rom, is_suspect, own_inputs)
        if worst_point is not None:
            points = [worst_point]

    samples = reference.at(points, all_inputs=True)
    if not samples:
        return
    sample_points = np.array([sample.point for sample in samples])
    stable_values = np.array([sample.value for sample in samples])[own_inputs]
    unstable_values = intermediate.unstable_part.response(sample_points, as_found=True)[own_inputs]
    reduced_values = np.array([sample.value_of(rom) for sample in samples])[own_inputs]
    uncertainties = np.array([sample.uncertainty for sample in samples])[own_inputs]

    peaks = np.max([peaks, _port_peaks(stable_values), _port_peaks(stable_values + unstable_values)], axis=0)
    errors = _port_peaks(stable_values - reduced_values)
    is_inaccurate = errors > _MAX_PORT_ERROR * peaks + _UNCERTAINTY_FACTOR * _port_peaks(uncertainties)
    is_above_rounding = peaks > DENSE_RESOLUTION * peaks.max()
    is_lost = is_suspect & _is_small(peaks) & is_inaccurate & is_above_rounding
    if is_lost.any():
        worst_port = int(np.argmax(is_lost * errors / peaks.clip(TINY)))
        warn(_lost_port_message(worst_port, errors, peaks, output_count=len(rom.D)))


def _port_peaks(values: Array) -> Array:
    """Return the largest entry of each output, and then of each input, in a stack of matrices."""
    peaks = np.nan_to_num(abs(values), posinf=0).max(axis=0, initial=0)
    return np.append(peaks.max(axis=1), peaks.max(axis=0))


def _is_small(peaks: Array) -> Array:
    return _SMALL_PORT_RATIO * peaks < peaks.max()


def _search_compressed_model(
    compressed: StateSpace, rom: StateSpace, is_suspect: Array, own_inputs: Any
) -> tuple[Array, complex | None]:
    """Return the ports' peak gains in the compressed model, and the point where `rom` has lost one most, if any."""
    points = peak_points(compressed)
    values = compressed.response(points)[own_inputs]
    peaks = _port_peaks(values)
    entry_errors = abs(values - rom.response(points)[own_inputs])
    errors = np.hstack([entry_errors.max(axis=2), entry_errors.max(axis=1)]) * is_suspect
    index, port = np.unravel_index(np.argmax(errors / peaks.clip(TINY)), errors.shape)
    is_lost = errors[index, port] > _MAX_PORT_ERROR * peaks[port]
    return peaks, points[index] if is_lost else None


def _lost_port_message(port: int, errors: Array, peaks: Array, output_count: int) -> str:
    if port < output_count:
        side = 'output'
        number = port
        sizes = peaks[:output_count]
    else:
        side = 'input'
        number = port - output_count
        sizes = peaks[output_count:]
    weight = ', '.join(f'{1 / size if size > 0 else 1:.1g}' for size in sizes)
    return (
        f'The reduced model has lost {side} {number} (counted from 0): it is off by {errors[port] / peaks[port]:.0%} '
        f'of its peak gain, which is only {peaks[port] / peaks.max():.1e} of the largest. To give all {side}s the '
        f'same say, pass {side}_weight=numpy.diag([{weight}]).'
    )
