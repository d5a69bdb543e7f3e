"""The factors on the errors of a fit. Least squares is the likeliest fit if they are 1/σ, for the noise σ."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.fitting.noise import FEWEST, local_noise_levels, magnitudes, shows_noise
from pymor_spa.frequency.samples import Response, distinct, frequencies
from pymor_spa.linalg.basics import Array

#: An entry below this fraction of its sample's largest is taken for a zero, whose relative error means nothing.
_LEAST_ENTRY = 1e-8
#: Entries share a weight, which is several times faster, if their noise is typically within this factor.
_ALIKE = 10


def noise_weights(response: Response) -> Array | float:
    """Return 1/σ, or 1 if the samples are too few to show their noise."""
    if len(response.omega) < FEWEST:
        return 1.0
    levels = _without_zeros(response, local_noise_levels(response))
    largest = levels.max(axis=(1, 2))
    # If the strong entries do not show their noise, it may be as small as that of the weak ones.
    noisy = levels[:, shows_noise(response)].max(axis=1, initial=0)
    differs = np.median(noisy / levels.min(axis=(1, 2))) > _ALIKE
    return 1 / levels if differs else 1 / largest


def with_weights(response: Response, weights: Any, s: Any) -> Response:
    """Attach the weights that a name stands for, or an array that goes with the points `s`. Drop what has none."""
    if isinstance(weights, str):
        if weights not in ('uniform', 'relative'):
            raise InputError(f"weights must be 'uniform', 'relative' or an array, not {weights!r}.")
        if weights == 'uniform':
            return response
        return replace(response, weights=1 / _without_zeros(response, magnitudes(response)))
    omega = frequencies(s)
    try:
        array = np.asarray(weights)
    except ValueError as error:
        raise InputError('The entries of weights differ in shape. Pass an array.') from error
    if array.shape not in (omega.shape, (len(omega), *response.shape)):
        raise InputError(
            f'weights has shape {array.shape}. Pass one weight for each sample, {omega.shape}, or for each entry, '
            f'{(len(omega), *response.shape)}.'
        )
    if array.dtype.kind not in 'biuf' or not np.all(np.isfinite(array) & (array >= 0)):
        raise InputError('weights must be real, finite and not negative. Pass 0 to leave a sample out.')
    points, group = distinct(omega)
    merged = np.zeros((len(points), *array.shape[1:]))
    np.maximum.at(merged, group, array)
    at_zero = None if points[0] == 0 and not merged[0].any() else response.at_zero
    merged = merged[points > 0]
    if np.count_nonzero(merged, axis=0).min() < 2:
        raise InputError('weights leaves an entry with fewer than two samples above ω = 0. Make more of them positive.')
    response = replace(response, at_zero=at_zero, weights=merged)
    response = replace(response, values=np.where(response.entry_weights > 0, response.values, 0))
    return response.select(response.entry_weights.max(axis=(1, 2)) > 0)


def _without_zeros(response: Response, levels: Array) -> Array:
    sizes = magnitudes(response)
    is_zero = (sizes <= _LEAST_ENTRY * sizes.max(axis=(1, 2), keepdims=True)).all(axis=0)
    return np.where(is_zero, levels.max(axis=(1, 2), keepdims=True), levels)
