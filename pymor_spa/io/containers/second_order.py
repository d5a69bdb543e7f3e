"""The variables of a structure: M and K, and optionally the damping, B, the outputs Cp and Cv, and D."""

from typing import Any

import numpy as np
from pymor.models.iosys import SecondOrderModel

from pymor_spa.errors import InputError, warn
from pymor_spa.io.containers.port_matrices import checked_port_matrices
from pymor_spa.io.containers.variables import Variables
from pymor_spa.io.fem.nodes import Ports, Unknowns
from pymor_spa.io.fem.triangular_storage import mirrored_if_triangular
from pymor_spa.linalg.basics import Array
from pymor_spa.models.convert.structures import checked_order, second_order_model
from pymor_spa.models.state_space import real_matrix, thin_matrix

#: The command line silences this warning when the user adds damping.
UNDAMPED_WARNING = 'The file has M and K but no damping matrix (E or D). The model is undamped.'


def structure_model(
    variables: Variables, labels: Array | None, ports: Ports, *, may_be_triangular: bool
) -> SecondOrderModel:
    """Build a second-order model.

    The user's `ports` take the place of the stored inputs and outputs, and refer to the `labels` of the unknowns if
    there are any. With `may_be_triangular`, a matrix of which only one triangle is stored is mirrored, with a warning.
    """
    M = real_matrix('M', variables.get('M'))
    K = real_matrix('K', variables.get('K'))
    order = checked_order(M, K)
    B = variables.get('B')
    if may_be_triangular:
        M = mirrored_if_triangular('M', M)
        K = mirrored_if_triangular('K', K)
    damping_name = _damping_name(variables, K.shape, has_inputs=B is not None)
    Cv = variables.get('Cv')
    Cp = variables.get('Cp') if damping_name == 'C' else variables.get('Cp', 'C')

    unknowns = Unknowns(M, K, labels)
    if 'loads' in ports:
        B = unknowns.selection('load', ports['loads'])
    elif B is None:
        raise _missing_loads_error(unknowns, order)
    if 'sensors' in ports:
        Cp = unknowns.selection('sensor', ports['sensors']).T
        Cv = None
    if damping_name is None and not ports:  # exports have no damping as a rule
        warn(UNDAMPED_WARNING)

    # The feedthrough in a file belongs to the ports in that file.
    may_have_feedthrough = damping_name != 'D' and not ports
    D = variables.get('D') if may_have_feedthrough else None
    B, C, D = checked_port_matrices(order, B, Cv if Cp is None else Cp, D)

    damping = None
    if damping_name is not None:
        damping = real_matrix(damping_name, variables.get(damping_name))
        if may_be_triangular and damping.shape == K.shape:
            damping = mirrored_if_triangular('the damping', damping)
    return second_order_model(M, K, B, None if Cp is None else C, damping=damping, Cv=Cv, D=D)


def second_order_variables(model: SecondOrderModel) -> dict[str, Any]:
    """Return the variables to write."""
    operators = dict(D=model.D, Cv=model.Cv, Cp=model.Cp, damping=model.E, B=model.B, M=model.M, K=model.K)
    return {name: thin_matrix(operator) for name, operator in operators.items()}


def _damping_name(variables: Variables, shape: tuple[int, ...], *, has_inputs: bool) -> str | None:
    """Return which variable is the damping, which goes by several names and has the `shape` of K."""
    candidates = ['damping', 'E', 'D']
    # C counts only if Cp or Cv gives the outputs, or if there are no inputs either.
    if variables.name('Cp', 'Cv') or not has_inputs:
        candidates.append('C')
    for name in candidates:
        if np.shape(variables.get(name)) == shape:
            return name
    if variables.name('damping'):  # its shape is wrong, and is reported later
        return variables.name('damping')
    if variables.name('E') or np.shape(variables.get('C')) == shape:
        raise InputError(
            f'the damping matrix is unclear. Name it E, with the shape {shape} of K, and the outputs Cp and Cv.'
        )
    return None


def _missing_loads_error(unknowns: Unknowns, order: int) -> InputError:
    example = unknowns.example()
    kind = f'the number of an unknown, from 1 to {order}' if unknowns.labels is None else 'a node and a direction'
    return InputError(
        f"the matrix B is missing, so say where the forces act, as in loads=['{example}'] (--load {example}). "
        f'A load is {kind}.'
    )
