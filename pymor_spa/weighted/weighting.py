"""Where the user needs accuracy. The error of a reduced model Hᵣ is the largest value over the bands of

    σ₁(Wₒ (H − Hᵣ) Wᵢ),     or, if it is relative,     σ₁(Wₒ (H − Hᵣ) Wᵢ) / max(σ₁(H), floor).

The reductors and `compare` all take this definition from here.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import TINY, Array, dense
from pymor_spa.linalg.schur import block_eigenvalues, stability_margin
from pymor_spa.models.convert.to_lti import as_lti, is_state_space
from pymor_spa.models.state_space import StateSpace, matrices_of, real_matrix
from pymor_spa.models.transforms.reciprocal import reciprocal_matrices
from pymor_spa.models.transforms.s_plane import axis_points, is_undamped, to_s_plane
from pymor_spa.models.transforms.time_scales import in_schur_form
from pymor_spa.response.grids import Bands, in_bands
from pymor_spa.spa.prepare.dense.descriptor import standard_form
from pymor_spa.spa.prepare.port_scaling import PortScaling

#: A gain that rolls off to zero cannot be followed for ever, so a relative error ends 120 dB below the peak.
_DEFAULT_DEPTH = 1e-6
#: A band says how far to follow it. There the floor only keeps rounding errors from being divided by each other.
_DEPTH_IN_A_BAND = 1e-9
#: Within this relative distance of an undamped pole, the gain tells more of the distance than of the model.
_MIN_POLE_DISTANCE = 0.05
#: The ends of a band that is narrower than this, relatively, differ only by rounding.
_MIN_RELATIVE_BANDWIDTH = 1e-9
#: Sampling times that are this close, relatively, are the same.
_SAMPLING_TIME_TOLERANCE = 1e-9
#: Undoing a constant weight on the result may cost this many roundings.
_MAX_WEIGHT_CONDITION = 1e4


@dataclass(frozen=True, eq=False)
class Weighting:
    """The bands and the weights of an error, and whether it is relative.

    The weights are stable and in Schur form. The bands are in rad/s, ascending and apart; none means all.
    """

    bands: Bands = ()
    input: StateSpace | None = None
    output: StateSpace | None = None
    relative: bool = False
    #: The floor of a relative error as a fraction of the peak gain, if not the usual one.
    depth: float | None = None

    @property
    def has_weights(self) -> bool:
        return self.input is not None or self.output is not None

    @property
    def has_top(self) -> bool:
        """Whether the bands end at a finite frequency."""
        return bool(self.bands) and self.bands[-1][1] < np.inf

    @property
    def s_plane_poles(self) -> Array:
        """The weights' poles in the s-plane."""
        weights = [weight for weight in (self.input, self.output) if weight is not None]
        return np.concatenate([np.zeros(0), *(to_s_plane(block_eigenvalues(w.A), w.sampling_time) for w in weights)])

    def contains(self, omega: Array) -> Array:
        """Tell which frequencies lie in the bands."""
        return in_bands(omega, self.bands)

    def factors(self, omega: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Return Wₒ and Wᵢ at each frequency, for a model with this many outputs and inputs."""
        return _values(self.output, omega, shape[0]), _values(self.input, omega, shape[1])

    def weighted(self, omega: Array, values: Array) -> Array:
        """Return Wₒ H Wᵢ at each frequency, given the values of H."""
        if not self.has_weights:
            return values
        left, right = self.factors(omega, values.shape[1:])
        return left @ values @ right

    def floor(self, omega: Array, gains: Array, poles: Array) -> float:
        """Return the least gain to divide by, given the original's gains and its poles in the s-plane."""
        usable = self.contains(omega) & np.isfinite(gains)
        # Beside integrators and undamped poles the gain has no limit, so the peak is sought away from them.
        has_integrator = np.any(poles == 0)
        lowest = min(abs(poles[poles != 0]), default=1.0) if has_integrator else 0
        clear = usable & (omega >= lowest)
        for pole in poles[is_undamped(poles) & (poles.imag > 0)]:
            clear &= abs(omega - pole.imag) > _MIN_POLE_DISTANCE * pole.imag
        peak = gains[clear].max() if np.any(clear) else min(gains[usable], default=0)
        usual_depth = _DEPTH_IN_A_BAND if self.has_top else _DEFAULT_DEPTH
        return max(TINY, peak * (self.depth or usual_depth))

    def separated(self, shape: tuple[int, ...]) -> tuple[PortScaling, 'Weighting | None']:
        """Return constant factors for the model's ports, and the weighting that is left for the scaled model."""
        if self.relative:  # its divisor is the gain in the user's units
            return PortScaling(), self
        left, output_weight = _constant_factor(self.output, shape[0])
        # The transpose of an input weight is an output weight.
        transposed_right, transposed_weight = _constant_factor(_dual(self.input), shape[1])
        right = None if transposed_right is None else transposed_right.T
        rest = replace(self, input=_dual(transposed_weight), output=output_weight)
        has_rest = bool(rest.bands) or rest.has_weights
        return PortScaling(left, right), (rest if has_rest else None)

    def reciprocal(self) -> 'Weighting':
        """Return the weighting that measures the same error on H(1/s)."""
        bands = tuple((1 / high, 1 / low if low else np.inf) for low, high in reversed(self.bands))
        return Weighting(bands, _reciprocal(self.input), _reciprocal(self.output), self.relative)


def checked_weighting(
    band: Any, input_weight: Any, output_weight: Any, relative: bool, shape: tuple[int, ...], step: float
) -> Weighting | None:
    """Check the user's options for a model of this shape and sampling time. Return `None` if none was given."""
    has_weights = input_weight is not None or output_weight is not None
    if band is None and not has_weights and not relative:
        return None
    checked_input = _checked_weight('input', input_weight, shape[1], step)
    checked_output = _checked_weight('output', output_weight, shape[0], step)
    bands = () if band is None else _checked_bands(band, step)
    return Weighting(bands, checked_input, checked_output, relative)


def _dual(weight: StateSpace | None) -> StateSpace | None:
    return None if weight is None else weight.dual()


def _reciprocal(weight: StateSpace | None) -> StateSpace | None:
    return None if weight is None else in_schur_form(reciprocal_matrices(weight))


def _constant_factor(weight: StateSpace | None, size: int) -> tuple[Array | None, StateSpace | None]:
    """Return S and W with W S = `weight`. S is a regular constant weight itself, or else evens out the columns of W."""
    if weight is None:
        return None, None
    is_scalar_filter = weight.order > 0 and weight.D.shape == (1, 1)
    if is_scalar_filter:
        return None, weight
    omega = np.append([0, np.inf], abs(Weighting(output=weight).s_plane_poles))
    sizes = abs(_values(weight, omega, size)).max(axis=(0, 1))
    if not sizes.all():
        return None, weight
    constant = _values(weight, np.full(1, np.inf), size)[0].real
    is_square_constant = weight.order == 0 and len(constant) == size
    if is_square_constant and np.linalg.cond(constant / sizes) <= _MAX_WEIGHT_CONDITION:
        return constant, None
    sizes = np.exp2(np.round(np.log2(sizes / sizes.max())))
    return np.diag(sizes), replace(weight, B=weight.B / sizes, D=weight.D / sizes)


def _values(weight: StateSpace | None, omega: Array, size: int) -> Array:
    """Evaluate a weight for `size` channels, also at ω = ∞. A scalar weight acts on each, and none is the identity."""
    if weight is None:
        return np.broadcast_to(np.eye(size), (len(omega), size, size))
    finite = np.isfinite(omega)
    values = weight.response(axis_points(np.where(finite, omega, 0), weight.sampling_time))
    values = np.where(finite[:, None, None], values, weight.D)
    return values * np.eye(size) if weight.D.shape == (1, 1) else values


def _checked_bands(band: Any, step: float) -> Bands:
    """Return a user's bands in ascending order, cut off at the Nyquist frequency, and merged where they overlap."""
    try:
        ends = np.atleast_2d(band)
    except ValueError:  # ragged
        ends = np.zeros(0)
    is_pairs = ends.shape[1:] == (2,) and ends.size > 0 and ends.dtype.kind in 'iuf'
    are_bands = is_pairs and np.all((ends[:, 0] >= 0) & (ends[:, 0] * (1 + _MIN_RELATIVE_BANDWIDTH) < ends[:, 1]))
    if not are_bands:
        raise InputError(
            f'band must be (lowest, highest) in rad/s, with 0 <= lowest < highest, or a list of such pairs, '
            f'not {band!r}.'
        )
    nyquist = np.pi / step if step else np.inf
    if ends[:, 0].max() >= nyquist:
        raise InputError(
            f'A band starts at {ends[:, 0].max():g} rad/s, but a model with the sampling time {step:g} ends at the '
            f'Nyquist frequency, {nyquist:g} rad/s. Choose a band below it.'
        )
    bands: list[tuple[float, float]] = []
    for low, high in sorted(np.minimum(ends, nyquist).tolist()):
        if bands and low <= bands[-1][1]:
            last_low, last_high = bands[-1]
            bands[-1] = (last_low, max(high, last_high))
        else:
            bands.append((low, high))
    return tuple(bands)


def _checked_weight(side: str, weight: Any, size: int, step: float) -> StateSpace | None:
    """Return a user's weight for the model's 'input' or 'output' in Schur form, or say what is wrong with it."""
    if weight is None:
        return None
    name = f'{side}_weight'
    system = _weight_as_system(name, weight)

    # The inputs of an output weight take the model's outputs, and the other way round.
    if side == 'output':
        facing = 'inputs'
        ports = system.D.shape[1]
    else:
        facing = 'outputs'
        ports = system.D.shape[0]
    if ports != size and system.D.shape != (1, 1):
        raise InputError(
            f'{name} has {ports} {facing}, but the model has {size} {side}s. '
            'Make them agree, or pass a scalar weight for all channels.'
        )
    if system.order and not np.isclose(system.sampling_time, step, rtol=_SAMPLING_TIME_TOLERANCE, atol=0):
        raise InputError(
            f'{name} has the sampling time {system.sampling_time:g} and the model {step:g}, where 0 is continuous '
            'time. Make them agree, for example with control.c2d.'
        )
    poles = system.poles()
    if np.any(stability_margin(poles, system.discrete) <= 0):
        worst_pole = poles[np.argmin(stability_margin(poles, step > 0))]
        raise InputError(
            f'{name} must be stable, but has a pole at {worst_pole:.4g}. '
            'Mirror an unstable pole, which keeps the gain, and replace an integrator by a slow pole.'
        )
    has_dynamics = system.B.any() and system.C.any()
    if not has_dynamics and not system.D.any():
        raise InputError(f'{name} is zero, so every model would be as good as any other. Pass another weight.')
    return in_schur_form(replace(system, sampling_time=step))


def _weight_as_system(name: str, weight: Any) -> StateSpace:
    """Convert a model, a matrix or a number to a dense system with E = I."""
    if is_state_space(weight):
        try:
            return standard_form(matrices_of(as_lti(weight)))
        except InputError as error:
            raise type(error)(f'{name} cannot be used. {error}') from error
    if callable(weight):
        raise TypeError(f'{name} must be a pyMOR or python-control system, a number or a matrix, not a function.')
    D = dense(real_matrix(name, weight))
    return StateSpace(np.zeros((0, 0)), D[:0], D[:, :0], D)
