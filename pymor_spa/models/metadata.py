"""What a model keeps from its origin, and pyMOR's models have no place for, such as the names of its ports.

The keys `loads` and `sensors` hold the ports that were placed on a structure, `RANGES` and those in `NOTES` some
numbers, and `NETWORK` what a Touchstone file said. All others are keywords of `control.ss`.
"""

from typing import Any, TypeVar, cast

Model = TypeVar('Model')

#: These keys hold the names of a structure's ports. Each is listed with python-control's word for it.
PORTS = {'loads': 'inputs', 'sensors': 'outputs'}
#: This key holds the damping that a reductor has added to the structure that a result stands for.
ADDED_DAMPING = 'treatment'
#: This key tells that the states of a result are modes.
MODES = 'modes'
#: These keys hold a reductor's notes on its result.
NOTES = (ADDED_DAMPING, MODES)
#: This key holds the ends of the range that a parametric result was made for, by parameter.
RANGES = 'ranges'
#: This key holds the `Network` of a Touchstone file.
NETWORK = 'network'
#: pyMOR's objects are immutable, but for private attributes. This one is ours. It is set on the operator B, since
#: `with_` makes a new model of the old operators.
_ATTRIBUTE = '_pymor_spa_signals'
#: None of the metadata holds any longer once one of these operators is replaced.
_OUTPUT_OPERATORS = ('C', 'Cp', 'Cv')
#: The notes and the ranges no longer hold once one of these is replaced.
_DYNAMICS_OPERATORS = ('A', 'D', 'E', 'K', 'M')


def metadata_of(model: Any) -> dict[str, Any]:
    """Return what a model has kept from its origin, and is still true of it."""
    if not hasattr(getattr(model, 'B', None), _ATTRIBUTE):
        return {}
    metadata, origin = getattr(model.B, _ATTRIBUTE)
    if any(getattr(model, name, None) is not origin[name] for name in _OUTPUT_OPERATORS):
        return {}
    stale: list[str] = []
    if any(getattr(model, name, None) is not origin[name] for name in _DYNAMICS_OPERATORS):
        stale += [*NOTES, RANGES]
    if model.sampling_time != origin['sampling_time']:
        stale.append('dt')
    if model.name != origin['name']:
        stale.append('name')
    return {key: value for key, value in metadata.items() if key not in stale}


def with_metadata(model: Model, metadata: dict[str, Any]) -> Model:
    """Attach metadata, in place, to a model that this package has just made, and return that model."""
    if metadata:
        names = (*_OUTPUT_OPERATORS, *_DYNAMICS_OPERATORS, 'sampling_time', 'name')
        origin = {name: getattr(model, name, None) for name in names}
        setattr(cast(Any, model).B, _ATTRIBUTE, (metadata, origin))
    return model


def ports_of(model: Any) -> dict[str, list[str]]:
    """Return the names of the loads and of the sensors, as far as a model has them."""
    return {key: names for key, names in metadata_of(model).items() if key in PORTS}


def control_keywords(model: Any) -> dict[str, Any]:
    """Return the keywords for `control.ss`.

    python-control allows no dot in a name, and its `interconnect` would feed a sensor back to a load of the same name.
    """
    keywords = {key: value for key, value in metadata_of(model).items() if key not in (*NOTES, RANGES, NETWORK)}
    for key in ports_of(model):
        prefix = key.removesuffix('s')
        keywords[PORTS[key]] = [f'{prefix}_{name.replace(".", "_")}' for name in keywords.pop(key)]
    return keywords


def control_port_names(model: Any) -> tuple[list[str], list[str]]:
    """Return the names that the inputs and the outputs have in python-control."""
    keywords = control_keywords(model)
    inputs = keywords.get('inputs', [f'u[{k}]' for k in range(model.dim_input)])
    outputs = keywords.get('outputs', [f'y[{k}]' for k in range(model.dim_output)])
    return list(inputs), list(outputs)
