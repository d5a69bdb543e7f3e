"""The initial state of a model. pyMOR keeps one only together with a duration and a time stepper."""

from typing import Any

import numpy as np
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array, dense, gains
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.s_plane import to_s_plane

#: Unless the model has a duration of its own, a simulation lasts so many of the slowest time constants.
_DURATION_IN_TIME_CONSTANTS = 5
#: Unless the model has a time stepper of its own, a simulation takes so many steps.
_DEFAULT_STEPS = 1000
#: In discrete time it takes no fewer steps than this, ...
_MIN_DISCRETE_STEPS = 10
#: ... and no more than this.
_MAX_DISCRETE_STEPS = 100_000


def full_states(model: LTIModel, name: str, x: Any) -> VectorArray:
    """Return states that the user gave as vectors, or as the columns of an array."""
    if isinstance(x, VectorArray) and x in model.solution_space:
        if not np.isfinite(x.norm()).all():
            raise InputError(f'{name} contains NaN or inf. Check how it was computed.')
        return x
    array = dense(x.to_numpy() if isinstance(x, VectorArray) else x)
    has_right_shape = array.ndim in (1, 2) and len(array) == model.order
    if not has_right_shape or array.dtype.kind not in 'biuf':
        raise InputError(
            f'{name} must hold real numbers, one for each of the {model.order} states, not {array.dtype} with shape '
            f'{array.shape}. A structure has its displacements first, and then its velocities.'
        )
    return full_states(model, name, model.solution_space.from_numpy(array.reshape(len(array), -1).astype(float)))


def initial_state_of(model: LTIModel, given: Any) -> VectorArray | None:
    """Return the given state or else the model's own, or `None` if that state is zero."""
    if given is None and model.T is None:
        return None
    x = full_states(model, 'initial_state', model.initial_data.as_range_array() if given is None else given)
    if len(x) != 1:
        raise InputError(f'initial_state must be one state, not {len(x)}. Pass the others to restrict().')
    return x.copy() if x.norm()[0] else None


def initial_state_input(model: LTIModel, x: VectorArray) -> Operator:
    """Return the input that stands for the initial state x: its step response is the free response less C x.

    It is A x, or (A − E) x in discrete time, and depends on the parameters as those do.
    """
    drift = model.A - model.E if model.sampling_time else model.A
    return drift @ VectorArrayOperator(x)


def peak_gains(response: Array, input_count: int) -> tuple[float, Array]:
    """Return the peak gain of the model's own inputs, and that of each input for an initial state."""
    own_peak = gains(response[..., :input_count]).max()
    initial_state_peaks = np.linalg.norm(response[..., input_count:], axis=1).max(axis=0)
    return float(own_peak), initial_state_peaks


def constant_initial_state(model: LTIModel) -> Array | None:
    """Return the initial state that a parametric model has for all values."""
    if model.T is not None and model.initial_data.parametric:
        raise InputError('The initial_data depends on the parameters.')
    x = initial_state_of(model, None)
    return None if x is None else x.to_numpy()[:, 0]


def with_initial_state_like(model: LTIModel, x: Array, like: StateSpace) -> LTIModel:
    """Give a model an initial state. If it has no duration, that follows from the poles of a small model `like` it."""
    return with_initial_state(model, x, duration_of(model, like))


def duration_of(model: LTIModel, like: StateSpace) -> float:
    """Return how long a simulation lasts. In discrete time that is a number of steps."""
    if model.T is not None:
        return float(model.T)
    decay_rates = abs(to_s_plane(like.poles(), like.sampling_time).real)
    decay_rates = decay_rates[np.isfinite(decay_rates) & (decay_rates > 0)]
    duration = _DURATION_IN_TIME_CONSTANTS / decay_rates.min() if len(decay_rates) else 1.0
    if model.sampling_time:
        duration = np.clip(duration / model.sampling_time, _MIN_DISCRETE_STEPS, _MAX_DISCRETE_STEPS)
    return float(duration)


def with_initial_state(model: LTIModel, x: Array, duration: float) -> LTIModel:
    """Give a model an initial state and a duration, and a time stepper if it needs one."""
    T: float
    if model.sampling_time:
        stepper = model.time_stepper
        T = int(np.ceil(duration))
    else:
        stepper = model.time_stepper or ImplicitEulerTimeStepper(_DEFAULT_STEPS)
        T = duration
    return model.with_(T=T, time_stepper=stepper, initial_data=model.solution_space.from_numpy(x))
