"""The factors on the errors of a fit. Least squares is the likeliest fit if they are 1/σ, for the noise σ."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymor_spa.data_driven.fit.noise import MIN_SAMPLES_FOR_NOISE, local_noise_levels, magnitudes, shows_noise
from pymor_spa.data_driven.quadrature.gathering import check_sample_count, samples_and_rules
from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array
from pymor_spa.models.samples import (
    Response,
    averaged,
    checked_samples,
    distinct_frequencies,
    frequencies,
    response_of,
    unpack_samples,
)
from pymor_spa.response.evaluators import can_evaluate

#: An entry below this fraction of its sample's largest is taken for a zero, whose relative error means nothing.
_MIN_RELATIVE_ENTRY = 1e-8
#: Entries share a weight, which is several times faster, if their noise is typically within this factor.
_MAX_NOISE_SPREAD = 10


def noise_weights(response: Response) -> Array | float:
    """Return 1/σ, or 1 if the samples are too few to show their noise."""
    if len(response.omega) < MIN_SAMPLES_FOR_NOISE:
        return 1.0
    levels = _without_zeros(response, local_noise_levels(response))
    largest = levels.max(axis=(1, 2))
    # If the strong entries do not show their noise, it may be as small as that of the weak ones.
    noisy = levels[:, shows_noise(response)].max(axis=1, initial=0)
    entries_differ = np.median(noisy / levels.min(axis=(1, 2))) > _MAX_NOISE_SPREAD
    return 1 / levels if entries_differ else 1 / largest


def weighted_response(s: Any, Hs: Any, weights: Any, *, needs_dc: bool) -> Response:
    """Return the checked samples with the user's weights, less those that have none. Repeated sweeps are averaged."""
    s, Hs = unpack_samples(s, Hs)
    if isinstance(weights, str) and weights not in ('uniform', 'relative'):
        raise InputError(f"weights must be 'uniform', 'relative' or an array, not {weights!r}.")
    is_array = not isinstance(weights, str | None)
    omega = frequencies(s)

    def factors_for(shape: tuple[int, ...]) -> Array:
        return _checked_weights(weights, omega, shape) if is_array else np.ones((len(omega), 1, 1))

    if can_evaluate(Hs):
        response, _ = samples_and_rules(s, Hs, dHs=None, rules=None, mu=None, pool=None, needs_dc=needs_dc)
        factors = factors_for(response.shape)
    else:
        shape = checked_samples(s, Hs).Hs.shape[1:]
        factors = factors_for(shape)
        response = _averaged_response(s, Hs, factors, shape)

    if is_array:
        return _with_array_weights(response, _max_by_frequency(omega, factors), by_entry=np.ndim(weights) == 3)
    if weights == 'relative':
        return replace(response, weights=1 / _without_zeros(response, magnitudes(response)))
    return response


def _averaged_response(s: Any, Hs: Any, factors: Array, shape: tuple[int, ...]) -> Response:
    """Return the weighted means of the given samples at each frequency, with their standard errors as the scatter."""
    means, errors = averaged(s, Hs, factors)
    response = response_of(*means)
    count = len(response.omega)
    check_sample_count(count, shape)
    if count < 3:
        raise InputError(f'Too few samples: there are {count} distinct positive frequencies. Pass at least 3.')
    if errors.any():
        return replace(response, standard_errors=_max_by_frequency(means.s.imag, errors)[-count:])
    return response


def _with_array_weights(response: Response, weights: Array, by_entry: bool) -> Response:
    """Attach the weights of the distinct frequencies, which may begin with ω = 0, and drop what has the weight 0."""
    has_dc_sample = len(weights) > len(response.omega)
    if has_dc_sample and not weights[0].any():
        response = replace(response, at_zero=None)
    weights = weights[-len(response.omega) :]
    if np.count_nonzero(weights, axis=0).min() < 2:
        raise InputError('weights leaves an entry with fewer than two samples above ω = 0. Make more of them positive.')
    values = np.where(weights > 0, response.values, 0)
    response = replace(response, values=values, weights=weights if by_entry else weights.ravel())
    return response.select(weights.max(axis=(1, 2)) > 0)


def _checked_weights(weights: Any, omega: Array, shape: tuple[int, ...]) -> Array:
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


def _max_by_frequency(omega: Array, values: Array) -> Array:
    """Return the largest value at each distinct frequency."""
    points, group = distinct_frequencies(omega)
    merged = np.zeros((len(points), *values.shape[1:]))
    np.maximum.at(merged, group, values)
    return merged


def _without_zeros(response: Response, levels: Array) -> Array:
    """Give the entries that vanish at all frequencies the largest level of their sample, and so the least weight."""
    sizes = magnitudes(response)
    is_zero = (sizes <= _MIN_RELATIVE_ENTRY * sizes.max(axis=(1, 2), keepdims=True)).all(axis=0)
    return np.where(is_zero, levels.max(axis=(1, 2), keepdims=True), levels)
