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

#: This variable holds the JSON text: the sizes and ranges of the parameters, and the formula of each coefficient.
DESCRIPTION = 'pymor_spa_parameters'
#: Each of these variables holds the terms of one matrix, one below the other.
TERMS = {name: f'pymor_spa_{name}_terms' for name in 'ABCDE'}
#: Terms in which a larger fraction of the entries is nonzero are stored as dense matrices.
_MAX_SPARSE_FRACTION = 0.5


def parametric_variables(model: LTIModel) -> dict[str, Any]:
    try:
        matrices = {name: affine_matrix(name, getattr(model, name)) for name in TERMS}
        coefficients = {name: list(map(formula_of, each.coefficients)) for name, each in matrices.items()}
        constant_initial_state(model)  # raises if it depends on the parameters
    except InputError as error:
        raise InputError(f'{error} To save the model for one value, pass mu.') from None
    description = {'sizes': dict(model.parameters), 'ranges': metadata_of(model).get(RANGES, {}), **coefficients}
    variables = {DESCRIPTION: json.dumps(description), 'sampling_time': model.sampling_time}
    for name, matrix in matrices.items():
        stack = sps.vstack([sps.csr_matrix(term) for term in matrix.terms], 'csc')
        is_dense = stack.nnz > _MAX_SPARSE_FRACTION * np.prod(stack.shape, dtype=float)
        variables[TERMS[name]] = dense(stack) if is_dense else stack
    return variables


def parametric_model(variables: Variables, sampling_time: float, name: str) -> LTIModel:
    try:
        description = json.loads(variables.text(DESCRIPTION))
        sizes = {key: int(size) for key, size in description['sizes'].items()}
        ranges = {key: (float(low), float(high)) for key, (low, high) in description['ranges'].items()}
        formulas = {key: [Formula(each, sizes) for each in description[key]] for key in TERMS}
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, OverflowError) as error:
        raise InputError(f'{DESCRIPTION} is damaged ({error}). Save the model again.') from None
    matrices = {key: _stored_matrix(key, variables, formulas[key]) for key in TERMS}
    checked_matrices(*(each.terms[0] for each in matrices.values()))
    operators = {key: each.to_operator() for key, each in matrices.items()}
    model = LTIModel(**operators, sampling_time=sampling_time, name=name)
    return with_metadata(model, {RANGES: {key: ends for key, ends in ranges.items() if key in model.parameters}})


def _stored_matrix(name: str, variables: Variables, formulas: list[Formula]) -> AffineMatrix:
    """Cut the stored stack into one term for each formula. The terms of B, C and D become dense."""
    message = f'{TERMS[name]} does not hold {len(formulas)} terms. Save the model again.'
    stored = variables.get(TERMS[name])
    if stored is None or not formulas:
        raise InputError(message)
    stack = real_matrix(TERMS[name], stored)
    rows, surplus_rows = divmod(stack.shape[0], len(formulas))
    if surplus_rows:
        raise InputError(message)
    coefficients = tuple(formula if formula.parametric else formula.evaluate() for formula in formulas)
    terms = tuple(stack[first : first + rows] for first in range(0, stack.shape[0], rows))
    matrix = AffineMatrix(coefficients, terms)
    if name in ('A', 'E'):
        return matrix
    check_size(TERMS[name], stack.shape)
    return matrix.map(dense)
