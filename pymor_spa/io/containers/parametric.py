"""The variables of an affine parametric model: the terms of each matrix, and a JSON text with their coefficients."""

import json
from typing import Any

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel

from pymor_spa.errors import InputError
from pymor_spa.io.containers.variables import Variables
from pymor_spa.io.files import check_size
from pymor_spa.linalg.basics import dense
from pymor_spa.models.affine.formulas import Formula, formula_of
from pymor_spa.models.affine.system import AffineMatrix, affine_matrix
from pymor_spa.models.initial_state import constant_initial_state
from pymor_spa.models.metadata import RANGES, metadata_of, with_metadata
from pymor_spa.models.state_space import checked_matrices, real_matrix

DESCRIPTION = 'pymor_spa_parameters'
#: Each holds the terms of one matrix, one below the other.
TERMS = {name: f'pymor_spa_{name}_terms' for name in 'ABCDE'}
#: Terms with more entries than this share are stored as dense matrices.
_FULL = 0.5


def parametric_variables(model: LTIModel) -> dict[str, Any]:
    try:
        matrices = {name: affine_matrix(name, getattr(model, name)) for name in TERMS}
        coefficients = {name: list(map(formula_of, each.coefficients)) for name, each in matrices.items()}
        constant_initial_state(model)
    except InputError as error:
        raise InputError(f'{error} To save the model for one value, pass mu.') from None
    description = {'sizes': dict(model.parameters), 'ranges': metadata_of(model).get(RANGES, {}), **coefficients}
    variables = {DESCRIPTION: json.dumps(description), 'sampling_time': model.sampling_time}
    for name, each in matrices.items():
        terms = sps.vstack([sps.csr_matrix(term) for term in each.terms], 'csc')
        variables[TERMS[name]] = dense(terms) if terms.nnz > _FULL * np.prod(terms.shape, dtype=float) else terms
    return variables


def parametric_model(variables: Variables, sampling_time: float, name: str) -> LTIModel:
    try:
        description = json.loads(str(np.ravel(variables.get(DESCRIPTION))[0]))
        sizes = {key: int(size) for key, size in description['sizes'].items()}
        ranges = {key: (float(low), float(high)) for key, (low, high) in description['ranges'].items()}
        formulas = {key: [Formula(each, sizes) for each in description[key]] for key in TERMS}
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, OverflowError) as error:
        raise InputError(f'{DESCRIPTION} is damaged ({error}). Save the model again.') from None
    matrices = {key: _matrix(key, variables, formulas[key]) for key in TERMS}
    checked_matrices(*(each.terms[0] for each in matrices.values()))
    operators = {key: each.to_operator() for key, each in matrices.items()}
    model = LTIModel(**operators, sampling_time=sampling_time, name=name)
    return with_metadata(model, {RANGES: {key: ends for key, ends in ranges.items() if key in model.parameters}})


def _matrix(name: str, variables: Variables, formulas: list[Formula]) -> AffineMatrix:
    stored = variables.get(TERMS[name])
    if stored is None or not formulas or (stack := real_matrix(TERMS[name], stored)).shape[0] % len(formulas):
        raise InputError(f'{TERMS[name]} does not hold {len(formulas)} terms. Save the model again.')
    rows = stack.shape[0] // len(formulas)
    terms = AffineMatrix(
        tuple(each if each.parametric else each.evaluate() for each in formulas),
        tuple(stack[first : first + rows] for first in range(0, stack.shape[0], rows)),
    )
    if name in ('A', 'E'):
        return terms
    check_size(TERMS[name], stack.shape)
    return terms.map(dense)
