"""A model or a set of samples, as something to compare and plot."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pymor_spa.analysis.poles import ZERO_POLE_TOLERANCE, poles_of
from pymor_spa.errors import ImproperModelError, InputError, SingularModelError
from pymor_spa.limits import DENSE_LIMIT, SMALL_ORDER
from pymor_spa.linalg.basics import Array
from pymor_spa.models.convert.to_lti import as_lti, is_control, is_state_space
from pymor_spa.models.samples import Samples, averaged, response_of, unpack_samples
from pymor_spa.models.state_space import StateSpace, has_matrices, matrices_of
from pymor_spa.models.transforms.s_plane import axis_points, to_s_plane
from pymor_spa.response.evaluators import evaluator_for
from pymor_spa.response.grids import in_bands
from pymor_spa.spa.prepare.dense.descriptor import finite_part, standard_form

#: Sampling times this close, relatively, differ only by rounding.
_SAMPLING_TIME_TOLERANCE = 1e-9


def as_samples(value: Any) -> Samples | None:
    """Return the samples from 0 upwards with repeated ones averaged, or `None` if `value` is a model."""
    if is_state_space(value):
        return None
    if isinstance(value, list):
        value = tuple(value)
    if not (isinstance(value, tuple) or is_control(value, 'FrequencyResponseData')):
        return None
    means, _ = averaged(*unpack_samples(value, None))
    response = response_of(*means)
    if response.at_zero is None:
        return Samples(1j * response.omega, response.values)
    return Samples(1j * np.append(0, response.omega), np.vstack([response.at_zero[None], response.values]))


def as_model_list(roms: Any) -> list[Any]:
    """Return the models of a list or a dictionary, or a single one, as a list."""
    if isinstance(roms, Mapping):
        return list(roms.values())
    return list(roms) if isinstance(roms, list | tuple) else [roms]


class ModelResponse:
    """A model in either kind of time, evaluated at frequencies in rad/s."""

    def __init__(self, model: Any, mu: Any = None, reductor: Any = None) -> None:
        #: A reductor of this model, which has a surrogate at hand.
        self.reductor = reductor
        #: Whether `lti` is only a projection of what the evaluator solves with.
        self.is_projection = False
        self.evaluator = evaluator_for(model, mu)
        self.sampling_time = float(self.evaluator.sampling_time)
        self.lti = as_lti(model, mu) if is_state_space(model) else None
        self.order: int | None = getattr(self.lti or model, 'order', None)

    @property
    def is_small(self) -> bool:
        """Whether it is a state-space model that dense methods can take."""
        return self.lti is not None and not self.is_large and has_matrices(self.lti)

    @property
    def is_large(self) -> bool:
        """Whether it is a state-space model of which each value takes a large factorization."""
        return self.lti is not None and (self.is_projection or self.lti.order > SMALL_ORDER)

    @property
    def is_cheap(self) -> bool:
        """Whether hundreds of evaluations are affordable. A function is taken to be."""
        if self.lti is not None:
            return not self.is_large
        return self.order is None or self.order <= SMALL_ORDER

    @cached_property
    def standard(self) -> StateSpace:
        """A dense realization with E = I."""
        if self.lti is None or self.lti.order > DENSE_LIMIT:
            raise InputError(f'This needs a state-space model with at most {DENSE_LIMIT} states. Reduce it first.')
        return standard_form(matrices_of(self.lti))

    @cached_property
    def proper(self) -> StateSpace:
        """A dense realization with E = I, less any term in s."""
        try:
            return self.standard
        except ImproperModelError:
            if self.lti is None:
                raise
            finite = finite_part(matrices_of(self.lti).densified(), keeps_polynomial=True)[0]
            return standard_form(finite.system)

    @cached_property
    def poles(self) -> Array:
        return poles_of(self.proper.A, self.sampling_time > 0)

    @cached_property
    def has_poles(self) -> bool:
        """Whether there are poles, and few enough to compute."""
        try:
            return self.is_small and self.standard.order > 0
        except InputError:  # improper
            return False

    @cached_property
    def s_plane_poles(self) -> Array:
        """The poles in the s-plane, also for a discrete-time model."""
        return to_s_plane(self.poles, self.sampling_time)

    def __call__(self, omega: Array) -> Array:
        """Return the values, with NaN at a pole."""
        points = axis_points(omega, self.sampling_time)
        size = max(2, self.evaluator.batch_size)
        return np.vstack([self._at(points[start : start + size]) for start in range(0, len(points), size)])

    def _at(self, points: Array) -> Array:
        """Evaluate one batch. If it holds a pole, halve it until that point stands alone."""
        try:
            return self.evaluator(points)
        except SingularModelError:
            if self.lti is None:
                raise
            if len(points) == 1:
                return np.full((1, self.lti.dim_output, self.lti.dim_input), np.nan, complex)
            return np.vstack([self._at(half) for half in np.array_split(points, 2)])


def nonzero_poles(models: list[ModelResponse], original: ModelResponse | None = None) -> Array:
    """Return the poles that set a time scale, which integrators do not. `original` only helps to tell those."""
    all_models = [*models, original] if original is not None and original.has_poles else models
    integrator_count = max(np.sum(model.s_plane_poles == 0) for model in all_models)
    nonzero = []
    for model in models:
        poles = model.s_plane_poles[np.argsort(abs(model.s_plane_poles))]
        # A tiny pole counts as a rounded integrator only if another model has an exact one in its place.
        is_tiny = abs(poles) <= ZERO_POLE_TOLERANCE * abs(poles).max(initial=0)
        is_integrator = is_tiny & (np.arange(len(poles)) < integrator_count)
        nonzero.extend(poles[~is_integrator])
    return np.array(nonzero or [1.0])


def within(omega: Array, band: tuple[float, float] | None) -> Array:
    """Tell which frequencies lie in a band. `None` holds them all."""
    return in_bands(omega, [band] if band else [])


def frequency_range(
    models: list[ModelResponse], margin: float, original: ModelResponse | None = None
) -> tuple[float, float]:
    """Return a band that reaches `margin` times beyond the models' poles, and ends at the Nyquist frequency."""
    magnitudes = abs(nonzero_poles(models, original))
    sampling_time = models[0].sampling_time
    highest = np.pi / sampling_time if sampling_time else margin * magnitudes.max()
    return min(magnitudes.min(), highest) / margin, highest


def check_compatible(original: ModelResponse | Samples, rom: ModelResponse) -> None:
    """Raise unless both have the same sampling time. Samples are in continuous time."""
    step = 0.0 if isinstance(original, Samples) else original.sampling_time
    if not np.isclose(step, rom.sampling_time, rtol=_SAMPLING_TIME_TOLERANCE, atol=0):
        raise InputError(f'The sampling times differ: {step:g} and {rom.sampling_time:g}. Compare like with like.')


def difference(original: Array, reduced: Array) -> Array:
    """Subtract two stacks of values, or say that the models differ in their numbers of inputs or outputs."""
    if original.shape != reduced.shape:
        raise InputError(
            f'The original has the shape {original.shape[1:]} (outputs, inputs) and the reduced model '
            f'{reduced.shape[1:]}. They must agree.'
        )
    return original - reduced
