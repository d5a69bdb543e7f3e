"""Outputs and inputs that a reduced model has lost, since they are far smaller than the others."""

import numpy as np

from pymor_spa.linalg.basics import TINY, Array
from pymor_spa.response.grids import peak_points
from pymor_spa.spa.balance.square_root import DENSE_RESOLUTION
from pymor_spa.spa.verify.checks import Result

#: A port is lost if its error is this share of its own peak gain, ...
_LOST = 0.3
#: ... and its size is to blame, rather than the order, if the largest gain is this much higher.
_DWARFED = 100
#: A gain has to exceed the uncertainty of its solve by this factor. An output may vanish by symmetry, for one.
_SIGNIFICANT = 1e3


def port_peaks(values: Array) -> Array:
    """Return the largest entry of each output, and then of each input, in a stack of matrices."""
    peaks = np.nan_to_num(abs(values), posinf=0).max(axis=0, initial=0)
    return np.append(peaks.max(axis=1), peaks.max(axis=0))


def lost_channel_warning(result: Result, starts: int) -> str | None:
    """The intermediate model tells where to look, and the original decides. The last inputs stand for `starts`."""
    intermediate, rom = result.intermediate, result.reduction.system
    reference, p, form = intermediate.reference, len(rom.D), rom.schur_form()[0]
    own = np.s_[..., : rom.B.shape[1] - starts]
    peaks = port_peaks(form.response(peak_points(form))[own])
    is_small = (_DWARFED * peaks < peaks.max()) & (_LOST * peaks < intermediate.bounds[result.order - 1])
    if not is_small.any():
        return None
    points = [sample.point for sample in reference.samples[:2]]
    if (system := intermediate.compressed.system) is not None and reference.has_matrices:
        values = system.response(grid := peak_points(system))[own]
        errors, peaks = abs(values - form.response(grid)[own]), port_peaks(values)
        errors = np.hstack([errors.max(axis=2), errors.max(axis=1)]) * is_small
        worst = np.unravel_index(np.argmax(errors / peaks.clip(TINY)), errors.shape)
        # A port that compression has lost as well shows in the samples that there are.
        points = [grid[worst[0]]] if errors[worst] > _LOST * peaks[worst[1]] else points
    if not (samples := reference.at(points, all_inputs=True)):
        return None
    values, noise = np.array([s.value for s in samples])[own], np.array([s.uncertainty for s in samples])[own]
    kept = intermediate.unstable_part.response(np.array([s.point for s in samples]), as_found=True)[own]
    peaks = np.max([peaks, port_peaks(values), port_peaks(values + kept)], axis=0)
    errors = port_peaks(values - np.array([sample.value_of(rom) for sample in samples])[own])
    is_lost = is_small & (_DWARFED * peaks < peaks.max()) & (errors > _LOST * peaks + _SIGNIFICANT * port_peaks(noise))
    if not (is_lost := is_lost & (peaks > DENSE_RESOLUTION * peaks.max())).any():
        return None
    port = int(np.argmax(is_lost * errors / peaks.clip(TINY)))
    side, number, sizes = ('output', port, peaks[:p]) if port < p else ('input', port - p, peaks[p:])
    weight = ', '.join(f'{1 / size if size > 0 else 1:.1g}' for size in sizes)
    return (
        f'The reduced model has lost {side} {number} (counted from 0): it is off by {errors[port] / peaks[port]:.0%} '
        f'of its peak gain, which is only {peaks[port] / peaks.max():.1e} of the largest. To give all {side}s the '
        f'same say, pass {side}_weight=numpy.diag([{weight}]).'
    )
