"""What a functional mock-up unit is made from: matrices that C can step, and what a simulator needs to know of them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_spa.errors import ImproperModelError, InputError, SingularModelError
from pymor_spa.failures import fast_pole_advice
from pymor_spa.io.simulators.blocks import block_form, check_order, decades_of
from pymor_spa.io.simulators.names import variable_names
from pymor_spa.linalg.basics import Array, dense
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.linalg.scaling import power_of_two
from pymor_spa.models.affine.formulas import formula_of
from pymor_spa.models.affine.parameter_range import ParameterRange
from pymor_spa.models.affine.system import AffineMatrix, AffineSystem
from pymor_spa.models.initial_state import constant_initial_state, duration_of
from pymor_spa.models.metadata import RANGES, control_port_names, metadata_of
from pymor_spa.models.state_space import StateSpace
from pymor_spa.pencils.pencil import Pencil

#: The sizes of the states are sampled in this direction, which is clear of resonances and avoids round numbers.
_SAMPLING_DIRECTION = 0.47 + 0.89j


class Parameter(NamedTuple):
    """One component of a parameter."""

    key: str
    component: int
    default: float
    lowest: float
    highest: float


@dataclass(frozen=True)
class FmuContent:
    """All that the C sources and the description of an FMU are made from."""

    #: With E = I, and for the default parameters.
    system: StateSpace
    #: The sizes of the diagonal blocks of A.
    block_sizes: list[int]
    #: The formula and the entries of each term, by the letter of the matrix.
    terms: dict[str, list[tuple[Any, Array]]]
    parameters: list[Parameter]
    initial_state: Array
    #: How large each state gets for inputs of size 1. A solver takes its absolute tolerances from that.
    nominals: Array
    #: The length of the default experiment, in seconds.
    stop_time: float
    #: The names of the inputs, outputs, parameters, states and derivatives, in that order.
    names: list[str]


#: The first five fields of `FmuContent`.
_Equations = tuple[StateSpace, list[int], dict[str, list[tuple[Any, Array]]], list[Parameter], Array]


def fmu_content(model: LTIModel) -> FmuContent:
    equations = _parametric_equations(model) if model.parametric else _constant_equations(model)
    system, block_sizes, terms, parameters, initial_state = equations
    names = _variable_names(model, system, parameters)
    with serial_blas():
        nominals = _nominals(system, initial_state)
        duration = duration_of(model, system)
    stop_time = np.ceil(duration) * system.sampling_time if system.discrete else duration
    return FmuContent(system, block_sizes, terms, parameters, initial_state, nominals, float(stop_time), names)


def _variable_names(model: LTIModel, system: StateSpace, parameters: list[Parameter]) -> list[str]:
    inputs, outputs = control_port_names(model)
    parameter_names = [
        f'{each.key}[{each.component}]' if model.parameters[each.key] > 1 else each.key for each in parameters
    ]
    states = [f'x[{k}]' for k in range(system.order)]
    derivatives = [] if system.discrete else [f'der({name})' for name in states]
    return variable_names([*inputs, *outputs, *parameter_names, *states, *derivatives])


def _constant_equations(model: LTIModel) -> _Equations:
    """Return the block form of a model without parameters. Of A, only the entries of the blocks are stored."""
    form = block_form(model)
    if form.polynomial.any():
        raise ImproperModelError(
            'The model has a term in s, but an FMU does not get the derivatives of its inputs. Save it as .cir, or add '
            f'a fast pole: {fast_pole_advice(model, "save_model", ", path")}'
        )
    if not form.blocks:
        raise InputError('The model is a static gain without states. Enter its D matrix in the simulator instead.')
    system = form.system
    A = np.concatenate([block.A.ravel() for block in form.blocks])
    terms = {letter: [(1.0, M)] for letter, M in zip('ABCD', (A, system.B, system.C, system.D), strict=True)}
    return system, [block.order for block in form.blocks], terms, [], form.initial_state


def _parametric_equations(model: LTIModel) -> _Equations:
    """Return the terms of an affine model. A is one block, since no one basis decouples the states for all values.

    A parameter without a range has the default 1.
    """
    check_order(model)
    ranges = metadata_of(model).get(RANGES, {})
    space = model.parameters.space({key: ranges.get(key, (1, 1)) for key in model.parameters})
    mu = ParameterRange(model.parameters, space).typical()
    try:
        affine = AffineSystem.of(model)
        initial_state = constant_initial_state(model)
        terms = {letter: _dense_terms(getattr(affine, letter)) for letter in 'ABCDE'}
        system = affine.at(mu).densified()
        if Pencil(system.mass).A_factorization is None:
            raise SingularModelError(f'E is singular at {mu}.')
    except InputError as error:
        raise type(error)(f'{error} To save the model for one value, pass mu.') from None
    parameters = [
        Parameter(key, k, float(value), *ranges.get(key, (-np.inf, np.inf)))
        for key in model.parameters
        for k, value in enumerate(mu[key])
    ]
    if initial_state is None:
        initial_state = np.zeros(system.order)
    return system.standard(), [system.order], terms, parameters, initial_state


def _dense_terms(matrix: AffineMatrix) -> list[tuple[Any, Array]]:
    pairs = zip(matrix.coefficients, matrix.terms, strict=True)
    return [(formula_of(coefficient), dense(term)) for coefficient, term in pairs]


def _nominals(system: StateSpace, initial_state: Array) -> Array:
    """Return a power of 2 for each state, from its response in each decade that has a pole, and one below."""
    system = replace(system, A=system.A - system.steady_point * system.mass)
    decades = decades_of(abs(system.poles()))
    points = _SAMPLING_DIRECTION * np.append(decades, decades[0] / 10)
    sizes = np.max([abs(np.linalg.solve(s * system.mass - system.A, system.B)).max(axis=1) for s in points], axis=0)
    sizes = np.where(sizes > 0, sizes, abs(initial_state))
    # A solver would chase the rounding errors in a weak state, whose own errors hardly show.
    smallest = np.median(sizes[sizes > 0]) if sizes.any() else 1
    return power_of_two(sizes.clip(smallest))
