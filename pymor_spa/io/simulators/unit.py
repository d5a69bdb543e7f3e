"""What a functional mock-up unit is made from: matrices that C can step, and what a simulator needs to know of them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_spa.errors import ImproperModelError, InputError, SingularModelError
from pymor_spa.failures import fast_pole
from pymor_spa.io.simulators.blocks import block_form, check_order, decades_of
from pymor_spa.io.simulators.names import variable_names
from pymor_spa.linalg.basics import Array, dense
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.linalg.scaling import power_of_two
from pymor_spa.models.affine.formulas import formula_of
from pymor_spa.models.affine.parameter_range import ParameterRange
from pymor_spa.models.affine.system import AffineSystem
from pymor_spa.models.initial_state import constant_initial_state, duration_of
from pymor_spa.models.metadata import RANGES, metadata_of, signal_names
from pymor_spa.models.state_space import StateSpace
from pymor_spa.pencils.pencil import Pencil

#: The sizes of the states are sampled in this direction, which is clear of resonances and avoids round numbers.
_DIRECTION = 0.47 + 0.89j


class Parameter(NamedTuple):
    """One component of a parameter."""

    key: str
    component: int
    default: float
    lowest: float
    highest: float


@dataclass(frozen=True)
class Unit:
    #: With E = I, and for the default parameters.
    system: StateSpace
    #: The sizes of the diagonal blocks of A.
    sizes: list[int]
    #: The formula and the entries of each term, by the letter of the matrix.
    terms: dict[str, list[tuple[Any, Array]]]
    parameters: list[Parameter]
    start: Array
    #: How large each state gets for inputs of size 1. A solver takes its absolute tolerances from that.
    nominals: Array
    seconds: float
    #: Those of the inputs, outputs, parameters, states and derivatives, in that order.
    names: list[str]


def unit_of(model: LTIModel) -> Unit:
    system, sizes, terms, parameters, start = _parametric(model) if model.parametric else _constant(model)
    inputs, outputs = signal_names(model)
    names = [each.key + f'[{each.component}]' * (model.parameters[each.key] > 1) for each in parameters]
    states = [f'x[{k}]' for k in range(system.order)]
    derivatives = [] if system.discrete else [f'der({name})' for name in states]
    names = variable_names([*inputs, *outputs, *names, *states, *derivatives])
    with serial_blas():
        nominals, duration = _nominals(system, start), duration_of(model, system)
    seconds = np.ceil(duration) * system.sampling_time if system.discrete else duration
    return Unit(system, sizes, terms, parameters, start, nominals, float(seconds), names)


_Matrices = tuple[StateSpace, list[int], dict[str, list[tuple[Any, Array]]], list[Parameter], Array]


def _constant(model: LTIModel) -> _Matrices:
    form = block_form(model)
    if form.polynomial.any():
        raise ImproperModelError(
            'The model has a term in s, but an FMU does not get the derivatives of its inputs. Save it as .cir, or add '
            f'a fast pole: {fast_pole(model, "save_model", ", path")}'
        )
    if not form.blocks:
        raise InputError('The model is a static gain without states. Enter its D matrix in the simulator instead.')
    system, A = form.system, np.concatenate([block.A.ravel() for block in form.blocks])
    terms = {letter: [(1.0, M)] for letter, M in zip('ABCD', (A, system.B, system.C, system.D), strict=True)}
    return system, [block.order for block in form.blocks], terms, [], form.start


def _parametric(model: LTIModel) -> _Matrices:
    """No one basis decouples the states for all values, so A is one block. Without a range, the default is 1."""
    check_order(model)
    ranges = metadata_of(model).get(RANGES, {})
    space = model.parameters.space({key: ranges.get(key, (1, 1)) for key in model.parameters})
    mu = ParameterRange(model.parameters, space).typical()
    try:
        affine, start = AffineSystem.of(model), constant_initial_state(model)
        terms = {
            letter: [(formula_of(c), dense(M)) for c, M in zip(each.coefficients, each.terms, strict=True)]
            for letter, each in ((letter, getattr(affine, letter)) for letter in 'ABCDE')
        }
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
    return system.standard(), [system.order], terms, parameters, np.zeros(system.order) if start is None else start


def _nominals(system: StateSpace, start: Array) -> Array:
    """Return powers of 2, from the response of the states in each decade that has a pole, and one below."""
    system = replace(system, A=system.A - system.steady_point * system.mass)
    decades = decades_of(abs(system.poles()))
    points = _DIRECTION * np.append(decades, decades[0] / 10)
    sizes = np.max([abs(np.linalg.solve(s * system.mass - system.A, system.B)).max(axis=1) for s in points], axis=0)
    sizes = np.where(sizes > 0, sizes, abs(start))
    # A solver would chase the rounding errors in a weak state, whose own errors hardly show.
    return power_of_two(sizes.clip(np.median(sizes[sizes > 0]) if sizes.any() else 1))
