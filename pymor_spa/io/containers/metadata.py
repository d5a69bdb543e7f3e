"""The variables beside the matrices of a model: the names of its ports, its notes, its network and initial state."""

from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_spa.errors import InputError, warn
from pymor_spa.io.containers.variables import NETWORK_NAME, Variables
from pymor_spa.io.fem.nodes import Ports
from pymor_spa.models.initial_state import full_states, initial_state_of, with_initial_state
from pymor_spa.models.metadata import NETWORK, NOTES, PORTS, metadata_of, ports_of, with_metadata
from pymor_spa.models.network import network_metadata

#: Each of these variables is one text, with blanks between the names of the ports.
_PORT_NAMES = {key: f'pymor_spa_{key}' for key in PORTS}
#: These variables hold numbers that describe the added damping and the modes.
_NOTE_NAMES = {key: f'pymor_spa_{key}' for key in NOTES}
#: This variable holds the initial state.
_INITIAL_STATE_NAME = 'pymor_spa_initial_state'
#: This variable holds the end time `T` of a model with an initial state.
_DURATION_NAME = 'pymor_spa_duration'
#: These are all variables of this module.
METADATA_NAMES = (*_PORT_NAMES.values(), *_NOTE_NAMES.values(), _INITIAL_STATE_NAME, _DURATION_NAME, NETWORK_NAME)


def metadata_variables(model: LTIModel) -> dict[str, Any]:
    """Return the variables to write beside the matrices of this model."""
    metadata = metadata_of(model)
    variables: dict[str, Any] = {_PORT_NAMES[key]: ' '.join(names) for key, names in ports_of(model).items()}
    variables |= {_NOTE_NAMES[key]: np.array(value) for key, value in metadata.items() if key in NOTES}
    if NETWORK in metadata:
        variables[NETWORK_NAME] = metadata[NETWORK].note()
    initial_state = initial_state_of(model, None)
    if initial_state is not None:
        variables[_INITIAL_STATE_NAME] = initial_state.to_numpy()
        variables[_DURATION_NAME] = float(model.T)
    return variables


def with_stored_metadata(model: Any, variables: Variables, ports: Ports) -> Any:
    """Attach the notes, the network and the names of the ports. The user's `ports` replace the stored ones."""
    stored_notes = {key: variables.get(name) for key, name in _NOTE_NAMES.items() if variables.name(name)}
    notes = {key: tuple(np.ravel(value).astype(float).tolist()) for key, value in stored_notes.items()}
    network = network_metadata(variables.network(), (model.dim_output, model.dim_input))
    stored_ports = _stored_ports(variables, model, ports)
    return with_metadata(model, metadata_of(model) | notes | network | stored_ports | ports)


def with_stored_initial_state(model: LTIModel, variables: Variables) -> LTIModel:
    if not variables.name(_INITIAL_STATE_NAME):
        return model
    initial_state = full_states(model, _INITIAL_STATE_NAME, np.ravel(variables.get(_INITIAL_STATE_NAME)))
    duration = variables.number(_DURATION_NAME)
    if duration is None or not 0 < duration < np.inf:
        raise InputError(f'{_DURATION_NAME} must be a positive number, not {duration}. Save the model again.')
    return with_metadata(with_initial_state(model, initial_state.to_numpy(), duration), metadata_of(model))


def _stored_ports(variables: Variables, model: Any, given: Ports) -> Ports:
    """Return the stored names of the loads and of the sensors, unless the user has `given` others."""
    stored = {}
    for key, count in zip(PORTS, (model.dim_input, model.dim_output), strict=True):
        if key in given or not variables.name(_PORT_NAMES[key]):
            continue
        names = variables.text(_PORT_NAMES[key]).split()
        are_distinct = len(set(names)) == len(names)
        if are_distinct and len(names) == count:
            stored[key] = names
        else:
            warn(f'{_PORT_NAMES[key]} is ignored, since it does not hold {count} different names.')
    return stored
