"""The variables of a first-order model: A, B, and optionally C, D and E."""

from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import ZeroOperator

from pymor_spa.errors import InputError, warn
from pymor_spa.io.containers.port_matrices import checked_port_matrices
from pymor_spa.io.containers.variables import Variables
from pymor_spa.linalg.basics import dense
from pymor_spa.models.state_space import checked_matrices, matrices_of, real_matrix


def first_order_model(variables: Variables, sampling_time: float, name: str) -> LTIModel:
    """Build the model E ẋ = A x + B u, y = C x + D u. An M of the size of A stands in for a missing E."""
    A = real_matrix('A', variables.get('A'))
    B = variables.get('B')
    C = variables.get('C')
    D = variables.get('D')
    E = variables.get('E')
    D = _feedthrough_unless_stray(A, B, C, D, E)
    B, C, D = checked_port_matrices(A.shape[0], B, C, D)
    if E is None and _has_mass_matrix(variables, A.shape):
        warn('The file has no E, but a matrix M of the same size as A. Using it as the mass matrix E.')
        E = variables.get('M')
    system = checked_matrices(A, B, C, D, E, sampling_time)
    return LTIModel.from_matrices(
        system.A, system.B, system.C, None if D is None else system.D, system.E, sampling_time, name=name
    )


def first_order_variables(model: LTIModel) -> dict[str, Any]:
    """Return the variables to write, with `None` for a matrix that the model does not have."""
    system = matrices_of(model)
    if system.order == 0:
        raise InputError('The model is a static gain without states. Save its D matrix instead.')
    D = None if isinstance(model.D, ZeroOperator) else system.D
    # A comes last, so that a file cut off between two variables does not pass for a simpler model.
    return dict(sampling_time=system.sampling_time, E=system.E, D=D, C=system.C, B=system.B, A=system.A)


def _has_mass_matrix(variables: Variables, shape: tuple[int, ...]) -> bool:
    """Tell whether there is an M of this shape. A scalar does not count."""
    return np.shape(variables.get('M')) == shape and shape != (1, 1)


def _feedthrough_unless_stray(A: Any, B: Any, C: Any, D: Any, E: Any) -> Any:
    """Return D, or warn and return `None` if it cannot be the feedthrough of a model that is complete without it."""
    if D is None or np.shape(E) != A.shape:
        return D
    if np.ndim(B) != 2 or np.ndim(C) != 2:
        return D
    is_complete = (B.shape[0], C.shape[1]) == A.shape
    expected = (C.shape[0], B.shape[1])
    found = (1, 1, *np.shape(D))[-2:]  # a scalar or a vector counts as one row
    is_scalar_zero = found == (1, 1) and dense(D).item() == 0
    if not is_complete or found == expected or is_scalar_zero:
        return D
    warn(
        f'D has the shape {found}, but a feedthrough needs {expected}. It is ignored, since E, A, B and C are a '
        'complete model. If D is meant as the feedthrough, correct its shape.'
    )
    return None
