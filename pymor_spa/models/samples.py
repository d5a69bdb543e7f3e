"""Samples as users give them, checked and brought to one form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymor_spa.errors import InputError, warn
from pymor_spa.linalg.basics import TINY, Array, gains
from pymor_spa.models.convert.mistakes import check_sample_arguments, is_sample_pair
from pymor_spa.models.convert.to_lti import is_control

#: Frequencies this close, relatively, are the same.
_FREQUENCY_TOLERANCE = 1e-10
#: Two samples at one frequency may differ by this fraction, as values printed with seven digits do.
_VALUE_TOLERANCE = 1e-6
#: In that comparison, no sample counts as smaller than this fraction of the largest, so that zeros can agree.
_MIN_RELATIVE_SIZE = 1e-6
#: A real part below this fraction of a point's imaginary part is a rounding error.
_AXIS_TOLERANCE = 1e-12
#: A narrower band, relatively, has too little room for distinct frequencies.
_MIN_RELATIVE_BANDWIDTH = 1e-6
#: The sample at 0 may be measured, so it passes for real with this relative imaginary part.
_MAX_IMAGINARY_AT_ZERO = 1e-3
#: A DC gain or a feedthrough that the user gives passes for real with this one.
_MAX_IMAGINARY_IN_CONSTANT = 1e-8


class Samples(NamedTuple):
    """A frequency response: the points `s` = iω in rad/s, and the values `Hs` with shape (J, outputs, inputs).

    Those from `load_samples` also have `reference_impedance`: for a Touchstone file the ohms of each port, else `None`.
    """

    s: Array
    Hs: Array


@dataclass(frozen=True)
class Response:
    """Checked samples H(iω), and what else is known of H. All that works on samples takes this type.

    The frequencies are distinct, positive and ascending, but for the penalty points that a least squares fit appends.
    """

    omega: Array
    values: Array
    derivatives: Array | None = None
    at_zero: Array | None = None
    at_infinity: Array | None = None
    #: The factor on each sample's `rows`: the root of its weight in a quadrature rule or a sum of squares.
    #: A fit may instead have one factor for each entry of `values`.
    weights: Array | float = 1.0
    #: If sweeps were averaged, the standard error of each entry. It is 0 where there was only one value.
    standard_errors: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @cached_property
    def peak(self) -> float:
        return float(gains(self.values).max())

    @property
    def entry_weights(self) -> Array:
        """The weights with the shape (J, 1, 1), or that of `values`."""
        weights = np.asarray(self.weights)
        return weights if weights.ndim == 3 else np.broadcast_to(weights, len(self.omega))[:, None, None]

    @cached_property
    def size(self) -> float:
        """The norm of the weighted samples, or 1 if they vanish."""
        return float(np.linalg.norm(self.entry_weights * self.values)) or 1.0

    def select(self, index: Array) -> 'Response':
        """Return the samples at some of the frequencies, without derivatives."""
        weights = self.weights[index] if isinstance(self.weights, np.ndarray) else self.weights
        scatter = None if self.standard_errors is None else self.standard_errors[index]
        return Response(self.omega[index], self.values[index], None, self.at_zero, self.at_infinity, weights, scatter)

    def reciprocal(self) -> 'Response':
        """Return the samples of H(1/s). The point 1/(iω) is the conjugate of i/ω."""
        omega = self.omega[::-1]
        derivatives = self.derivatives
        if derivatives is not None:
            derivatives = omega[:, None, None] ** 2 * derivatives[::-1].conj()
        return Response(
            omega=1 / omega,
            values=self.values[::-1].conj(),
            derivatives=derivatives,
            at_zero=self.at_infinity,
            at_infinity=self.at_zero,
            weights=self.weights[::-1] if isinstance(self.weights, np.ndarray) else self.weights,
            standard_errors=None if self.standard_errors is None else self.standard_errors[::-1],
        )

    def transposed(self) -> 'Response':
        """Return the samples of H(s)ᵀ."""

        def transpose(matrices: Array | None) -> Array | None:
            return None if matrices is None else matrices.swapaxes(-2, -1)

        return Response(
            omega=self.omega,
            values=self.values.swapaxes(1, 2),
            derivatives=transpose(self.derivatives),
            at_zero=transpose(self.at_zero),
            at_infinity=transpose(self.at_infinity),
            weights=self.entry_weights.swapaxes(1, 2) if np.ndim(self.weights) == 3 else self.weights,
            standard_errors=transpose(self.standard_errors),
        )

    def rows(self, blocks: Array) -> Array:
        """Weight a complex block for each frequency, and stack all real parts on all imaginary ones."""
        rows = np.array([blocks.real, blocks.imag])
        rows *= np.reshape(self.weights, (-1, 1, 1))
        return rows.reshape(2 * len(blocks) * blocks.shape[1], blocks.shape[2])

    def identity_rows(self, size: int) -> Array:
        """Return the `rows` of a constant identity matrix."""
        return self.rows(np.tile(np.eye(size), (len(self.omega), 1, 1)))


def frequencies(s: Any, name: str = 's') -> Array:
    """Return the signed angular frequencies of imaginary points, or real numbers as they are."""
    points = np.atleast_1d(np.squeeze(_finite_array(name, s)))
    if points.ndim != 1 or len(points) == 0:
        raise InputError(f'{name} must be a list of points or frequencies, not an array of shape {np.shape(s)}.')
    if not points.imag.any():
        return points.real.astype(float)
    off_axis = abs(points.real) > _AXIS_TOLERANCE * abs(points.imag)
    if off_axis.any():
        raise InputError(
            f'{name}[{np.argmax(off_axis)}] = {points[off_axis][0]:.6g} is off the imaginary axis. '
            'Pass purely imaginary points iω, or real frequencies ω in rad/s.'
        )
    return points.imag.astype(float)


def checked_band(band: Any) -> tuple[float, float]:
    """Return the lowest and the highest frequency of a user's band, or say what is wrong with it."""
    ends = _finite_array('band', band)
    is_real_pair = ends.shape == (2,) and ends.dtype.kind != 'c'
    if not is_real_pair or not 0 < ends[0] * (1 + _MIN_RELATIVE_BANDWIDTH) < ends[1]:
        raise InputError(f'band must be (lowest, highest) in rad/s, with 0 < lowest < highest, not {band!r}.')
    return float(ends[0]), float(ends[1])


def distinct_frequencies(omega: Array) -> tuple[Array, Array]:
    """Return the distinct magnitudes in ascending order, and the index of each frequency among them."""
    magnitudes, positions = np.unique(abs(omega), return_inverse=True)
    is_new = np.append(True, np.diff(magnitudes) > _FREQUENCY_TOLERANCE * magnitudes[1:])
    return magnitudes[is_new], (np.cumsum(is_new) - 1)[positions]


def nearest_frequencies(omega: Array, nodes: Array) -> tuple[Array, Array]:
    """Return the index of the sorted frequency nearest to each node, and whether the two are the same."""
    index = np.searchsorted((omega[1:] + omega[:-1]) / 2, nodes)
    return index, abs(omega[index] - nodes) <= 2 * _FREQUENCY_TOLERANCE * nodes


def unpack_samples(s: Any, Hs: Any) -> tuple[Any, Any]:
    """Split a `Samples` tuple or a `FrequencyResponseData` that was passed alone."""
    check_sample_arguments(s, Hs)
    if is_control(s, 'FrequencyResponseData'):
        if Hs is not None:
            raise InputError('A FrequencyResponseData holds both frequencies and values. Pass it alone.')
        if s.isdtime(strict=True):
            raise discrete_time_error()
        return s.omega, np.moveaxis(s.frdata if hasattr(s, 'frdata') else s.fresp, -1, 0)
    if Hs is None and is_sample_pair(s):
        return s
    if Hs is None:
        raise InputError('Hs is missing. Pass points s and values Hs, or points s and a model to sample.')
    return s, Hs


def discrete_time_error() -> InputError:
    """Return the error for an attempt to take samples from a discrete-time system."""
    return InputError(
        'Frequency samples are supported in continuous time only, and this system is discrete. '
        'Reduce its matrices with LRSPAReductor.'
    )


def checked_samples(s: Any, Hs: Any, name: str = 'Hs') -> Samples:
    """Return copies in the standard shapes, in the order given."""
    omega = frequencies(s)
    values = _finite_array(name, Hs)
    if values.ndim not in (1, 3) or len(values) != len(omega) or values.size == 0:
        has_frequencies_last = values.ndim > 1 and values.shape[-1] == len(omega)
        hint = ' Move the frequency axis to the front.' if has_frequencies_last else ''
        raise InputError(
            f's has shape {omega.shape}, but {name} has shape {values.shape}. '
            f'It must be ({len(omega)},) or ({len(omega)}, outputs, inputs).{hint}'
        )
    if values.ndim == 1:
        values = values[:, None, None]
    return Samples(1j * omega, values.astype(complex))


def response_of(s: Any, Hs: Any, dHs: Any = None) -> Response:
    """Return a user's samples as a `Response`: merge duplicates and conjugates, and set aside the sample at 0."""
    samples = checked_samples(s, Hs)
    omega, values = _merged(samples, 'Hs')
    derivatives = None
    if dHs is not None:
        slopes = checked_samples(s, dHs, 'dHs')
        if slopes.Hs.shape != samples.Hs.shape:
            raise InputError(f'Hs has shape {np.shape(Hs)}, but dHs has shape {np.shape(dHs)}. They must agree.')
        derivatives = _merged(slopes, 'dHs')[1][omega > 0]
    if omega[0] > 0:
        return Response(omega, values, derivatives)
    if abs(values[0].imag).max() > _MAX_IMAGINARY_AT_ZERO * abs(values).max():
        warn('The sample at 0 is not real, as that of a real system would be. Its imaginary part is ignored.')
    return Response(omega[1:], values[1:], derivatives, values[0].real)


def averaged(s: Any, Hs: Any, weights: Array | float = 1.0) -> tuple[Samples, Array]:
    """Return the mean at each distinct point, and its standard error. `weights` are factors on the errors."""
    samples = checked_samples(s, Hs)
    signed = samples.s.imag
    # A point and its conjugate have the same magnitude, but get different labels.
    labels = 2 * distinct_frequencies(signed)[1] + (signed < 0)
    _, first, group = np.unique(labels, return_index=True, return_inverse=True)

    def group_sums(terms: Array) -> Array:
        total = np.zeros((len(first), *terms.shape[1:]), terms.dtype)
        np.add.at(total, group, terms)
        return total

    fractions = np.broadcast_to(weights / (np.max(weights) or 1), samples.Hs.shape) ** 2
    counts = group_sums((fractions > 0).astype(int))
    fractions = fractions / group_sums(fractions).clip(TINY**2)[group]

    deviations = samples.Hs - samples.Hs[first][group]  # so equal values stay as they are
    mean_deviations = group_sums(fractions * deviations)
    variances = group_sums(fractions * abs(deviations - mean_deviations[group]) ** 2) / (counts - 1).clip(1)

    given_order = np.argsort(first)
    means = Samples(samples.s[first][given_order], (samples.Hs[first] + mean_deviations)[given_order])
    return means, np.sqrt(variances)[given_order]


def checked_constant(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return a user's DC gain or feedthrough as a real matrix. The number 0 fits every shape."""
    matrix = _finite_array(name, value)
    if abs(matrix.imag).max(initial=0) > _MAX_IMAGINARY_IN_CONSTANT * abs(matrix).max(initial=0):
        raise InputError(f'{name} must be real, since the system is. Pass its real part.')
    if matrix.ndim == 0 and matrix == 0:
        return np.zeros(shape)
    fits_as_vector = matrix.ndim < 2 and 1 in shape and matrix.size == np.prod(shape)
    if matrix.shape != shape and not fits_as_vector:
        raise InputError(f'{name} has shape {matrix.shape}, but each sample has shape {shape}. They must agree.')
    return matrix.real.astype(float).reshape(shape)


def _finite_array(name: str, values: Any) -> Array:
    """Return a user's argument as an array of finite numbers, or say what is wrong with it."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f'The entries of {name} differ in shape. Pass an array.') from error
    if array.dtype.kind not in 'iufc':
        raise InputError(f'{name} must hold numbers, not {type(values).__name__} of {array.dtype}.')
    if not np.isfinite(array).all():
        place = f' at index {np.argwhere(~np.isfinite(array))[0, 0]}' if array.ndim else ''
        raise InputError(f'{name} contains NaN or inf{place}. Remove or correct that entry.')
    return array


def _merged(samples: Samples, name: str) -> tuple[Array, Array]:
    """Return the distinct frequencies ω ≥ 0 and one value for each. Raise if duplicates or conjugates disagree."""
    signed = samples.s.imag
    values = np.where((signed < 0)[:, None, None], samples.Hs.conj(), samples.Hs)
    omega, group = distinct_frequencies(signed)
    first = np.unique(group, return_index=True)[1]
    sizes = abs(values).max(axis=(1, 2))
    differences = abs(values - values[first[group]]).max(axis=(1, 2))
    disagrees = differences > _VALUE_TOLERANCE * (sizes + _MIN_RELATIVE_SIZE * sizes.max())
    if disagrees.any():
        i = int(np.argmax(disagrees))
        j = first[group[i]]
        if signed[i] * signed[j] >= 0:
            kind = 'duplicate points with different values'
        else:
            kind = 'conjugate points whose values are not conjugate, as those of a real system are'
        raise InputError(
            f'{name}[{j}] and {name}[{i}] contradict each other at ω = {omega[group[i]]:.6g}: they are {kind}. '
            'Keep one of them, or use fit, which averages repeated sweeps.'
        )
    return omega, values[first]
