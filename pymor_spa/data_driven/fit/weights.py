"""The factors on the errors of a fit. Least squares is the likeliest fit if they are 1/σ, for the noise σ."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymor_spa.data_driven.fit.noise import FEWEST, local_noise_levels, magnitudes, shows_noise
from pymor_spa.data_driven.quadrature.gathering import check_sample_count, gather
from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array
from pymor_spa.models.samples import Response, averaged, checked_samples, distinct, frequencies, response_of, unpack
from pymor_spa.response.evaluators import can_evaluate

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


def weighted_response(s: Any, Hs: Any, weights: Any, *, needs_dc: bool) -> Response:
    """Return the checked samples with the user's weights, less those that have none. Repeated sweeps are averaged."""
    s, Hs = unpack(s, Hs)
    if isinstance(weights, str) and weights not in ('uniform', 'relative'):
        raise InputError(f"weights must be 'uniform', 'relative' or an array, not {weights!r}.")
    is_array, omega = not isinstance(weights, str | None), frequencies(s)
    if can_evaluate(Hs):
        response = gather(s, Hs, None, None, None, None, needs_dc=needs_dc)[0]
        factors = _checked(weights, omega, response.shape) if is_array else np.ones((len(omega), 1, 1))
    else:
        shape = checked_samples(s, Hs).Hs.shape[1:]
        factors = _checked(weights, omega, shape) if is_array else np.ones((len(omega), 1, 1))
        means, errors = averaged(s, Hs, factors)
        response = response_of(*means)
        check_sample_count(len(response.omega), shape)
        if len(response.omega) < 3:
            raise InputError(
                f'Too few samples: there are {len(response.omega)} distinct positive frequencies. Pass at least 3.'
            )
        if errors.any():
            response = replace(response, scatter=_largest(means.s.imag, errors)[-len(response.omega) :])
    if not is_array:
        is_relative = weights == 'relative'
        return (
            replace(response, weights=1 / _without_zeros(response, magnitudes(response))) if is_relative else response
        )
    merged = _largest(omega, factors)
    at_zero = None if len(merged) > len(response.omega) and not merged[0].any() else response.at_zero
    merged = merged[-len(response.omega) :]
    if np.count_nonzero(merged, axis=0).min() < 2:
        raise InputError('weights leaves an entry with fewer than two samples above ω = 0. Make more of them positive.')
    response = replace(response, at_zero=at_zero, weights=merged if np.ndim(weights) == 3 else merged.ravel())
    return replace(response, values=np.where(merged > 0, response.values, 0)).select(merged.max(axis=(1, 2)) > 0)


def _checked(weights: Any, omega: Array, shape: tuple[int, ...]) -> Array:
    """Return an array of weights with three dimensions."""
    try:
        array = np.asarray(weights)
    except ValueError as error:
        raise InputError('The entries of weights differ in shape. Pass an array.') from error
    if array.shape not in (omega.shape, (len(omega), *shape)):
        raise InputError(
            f'weights has shape {array.shape}. Pass one weight for each sample, {omega.shape}, or for each entry, '
            f'{(len(omega), *shape)}.'
        )
    if array.dtype.kind not in 'biuf' or not np.all(np.isfinite(array) & (array >= 0)):
        raise InputError('weights must be real, finite and not negative. Pass 0 to leave a sample out.')
    return array.astype(float).reshape(len(omega), *(array.shape[1:] or (1, 1)))


def _largest(omega: Array, values: Array) -> Array:
    """Return the largest value at each distinct frequency."""
    points, group = distinct(omega)
    merged = np.zeros((len(points), *values.shape[1:]))
    np.maximum.at(merged, group, values)
    return merged


def _without_zeros(response: Response, levels: Array) -> Array:
    sizes = magnitudes(response)
    is_zero = (sizes <= _LEAST_ENTRY * sizes.max(axis=(1, 2), keepdims=True)).all(axis=0)
    return np.where(is_zero, levels.max(axis=(1, 2), keepdims=True), levels)
