"""A model from named matrices, and the named matrices of a model."""

from pathlib import Path
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_spa.errors import InputError
from pymor_spa.io.containers.first_order import first_order_model, first_order_variables
from pymor_spa.io.containers.metadata import (
    METADATA_NAMES,
    metadata_variables,
    with_stored_initial_state,
    with_stored_metadata,
)
from pymor_spa.io.containers.parametric import DESCRIPTION, TERMS, parametric_model, parametric_variables
from pymor_spa.io.containers.second_order import second_order_variables, structure_model
from pymor_spa.io.containers.variables import Variables, write_variables
from pymor_spa.io.fem.nodes import Ports
from pymor_spa.linalg.basics import Array
from pymor_spa.models.metadata import MODES, metadata_of

#: The sampling time goes by these names, in the order of preference.
_SAMPLING_TIME_NAMES = ('sampling_time', 'Ts', 'dt')
#: Only these variables are read from a model file.
MODEL_NAMES = (*'ABCDEMK', 'Cp', 'Cv', 'damping', *_SAMPLING_TIME_NAMES, *METADATA_NAMES, DESCRIPTION, *TERMS.values())


def variables_of_model(variables: Variables) -> Variables:
    """Return the top level, or else the one struct, that holds the model. Raise if an essential matrix is missing."""
    if variables.name(DESCRIPTION):
        return variables
    found = variables.holding('A') or variables.holding('K')
    if found is None:
        if variables.has_object():
            raise InputError(
                'it holds a MATLAB object, such as an ss model, which only MATLAB can read. Export the matrices there: '
                "[A, B, C, D, E, Ts] = dssdata(sys); save('model.mat', 'A', 'B', 'C', 'D', 'E', 'Ts')"
            )
        raise _missing_matrix_error('A', variables)
    required = 'B' if found.name('A') else 'M'
    if not found.name(required):
        raise _missing_matrix_error(required, found)
    return found


def model_from_variables(
    variables: Variables,
    name: str,
    sampling_time: float | None,
    ports: Ports,
    labels: Array | None,
    *,
    may_be_triangular: bool,
) -> LTIModel | SecondOrderModel:
    """Build a first-order, parametric or second-order model, with all that is stored beside its matrices.

    The user's `sampling_time` and `ports` take the place of the stored ones. The `labels` of the unknowns and
    `may_be_triangular` matter only for a structure; see `structure_model`.
    """
    if sampling_time is None:
        sampling_time = _stored_sampling_time(variables)
    is_structure = not variables.name('A', DESCRIPTION)
    if is_structure:
        model = structure_model(variables, labels, ports, may_be_triangular=may_be_triangular)
        model = model.with_(sampling_time=sampling_time, name=name)
    elif ports:
        raise InputError('loads and sensors are for structures, but this model has an A. Leave them out.')
    else:
        build = first_order_model if variables.name('A') else parametric_model
        model = with_stored_initial_state(build(variables, sampling_time, name), variables)
    return with_stored_metadata(model, variables, ports)


def write_model(path: Path, model: LTIModel, original: Any) -> None:
    """Write a .mat or .npz file. The `original` is the model as the user gave it, which may be of second order."""
    if model.parametric:
        matrices = parametric_variables(model)
    else:
        matrices = first_order_variables(model)  # raises for a model without states, of either order
        if isinstance(original, SecondOrderModel) and MODES in metadata_of(model):
            matrices = second_order_variables(original)
    present = {name: value for name, value in matrices.items() if value is not None}
    write_variables(path, metadata_variables(model) | present)


def _missing_matrix_error(name: str, variables: Variables) -> InputError:
    return InputError(
        f'the matrix {name} is missing; there is {variables.listing()}. A model needs A and B, or M, K and B.'
    )


def _stored_sampling_time(variables: Variables) -> float:
    stored = variables.number(*_SAMPLING_TIME_NAMES) or 0.0
    if stored == -1:  # MATLAB's mark for discrete time with an unspecified step
        return 1.0
    if not 0 <= stored < np.inf:
        raise InputError(f'the sampling time is {stored:g}. Pass the right one as sampling_time.')
    return stored
