"""Checks and conversions of the reduced states and the inputs that `reconstruct` is given."""

import re
from typing import Any

import numpy as np
from pymor.analyticalproblems.functions import ConstantFunction, Function
from pymor.parameters.base import Parameters
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array


def checked_columns(name: str, values: Any, rows: int) -> Array:
    """Return the argument called `name` as a matrix with so many rows, and a column for each instant."""
    given = values.to_numpy() if isinstance(values, VectorArray) else np.asarray(values)
    if given.dtype.kind not in 'biufc':
        raise InputError(f'{name} must hold numbers, not {type(given.flat[0]).__name__}.')
    if given.ndim > 1:
        array = given
    elif rows == 1:
        array = given.reshape(1, -1)
    else:
        array = given.reshape(-1, 1)
    if array.ndim != 2 or len(array) != rows:
        raise InputError(f'{name} must have the shape ({rows},) or ({rows}, count), not {given.shape}.')
    return array


def checked_inputs(u: Any, count: int, x: Array) -> Array:
    """Return `count` inputs for each column of the states x. `None` stands for zeros."""
    u = checked_columns('u', np.zeros(count) if u is None else u, count)
    if u.shape[1] not in (1, x.shape[1]):
        raise InputError(
            f'There are {x.shape[1]} states and {u.shape[1]} inputs. Pass one input, or one for each state.'
        )
    return np.broadcast_to(u, (count, x.shape[1]))


def input_values(model: Any, u: Any, input: Any, times: Any) -> Any:
    """Evaluate an input that is given as for pyMOR's `solve`. By default the times are those of solving `model`."""
    if u is not None and input is not None:
        raise InputError('u and input are the same thing. Pass one of them.')
    u = input if u is None else u
    if not isinstance(u, str | Function):
        return u
    if _is_constant(u):
        times = 0
    elif times is None:
        times = _solution_times(model)
    try:
        mu = Parameters(input=model.dim_input).parse(u)
    except (ValueError, TypeError, AssertionError) as error:
        raise InputError(
            f"The input must give {model.dim_input} values, as '[sin(t[0]), 1]' gives two, but it is {u!r}."
        ) from error
    return np.column_stack([mu.at_time(t)['input'] for t in checked_columns('times', times, 1)[0]])


def _is_constant(u: str | Function) -> bool:
    if isinstance(u, str):
        return not re.search(r'\bt\b', u)
    return isinstance(u, ConstantFunction)


def _solution_times(model: Any) -> Array:
    """Return the times of the states that `model.solve` gives."""
    time_stepper = getattr(model, 'time_stepper', None)
    steps = getattr(time_stepper, 'nt', None)
    if not steps:
        raise InputError('The input changes with time. Pass the time of each state, as times=.')
    return np.linspace(0, model.T, model.num_values or steps + 1)
