"""What a model keeps from its origin, and pyMOR's models have no place for, such as the names of its ports.

The keys `loads` and `sensors` hold the ports that were placed on a structure, `RANGES` and those in `NOTES` some
numbers, and `NETWORK` what a Touchstone file said. All others are keywords of `control.ss`.
"""

from typing import Any, TypeVar, cast

Model = TypeVar('Model')

#: The keys for a structure's ports, and python-control's words for them.
PORTS = {'loads': 'inputs', 'sensors': 'outputs'}
#: How a reductor has changed the structure that a result stands for, and whether the states are modes.
NOTES = ADDED_DAMPING, MODES = 'treatment', 'modes'
#: The ends of the range that a parametric result was made for, by parameter.
RANGES = 'ranges'
NETWORK = 'network'
#: pyMOR's objects are immutable, but for private attributes. This one is ours. It is set on the operator B, since
#: `with_` makes a new model of the old operators.
_ATTRIBUTE = '_pymor_spa_signals'
_OUTPUTS, _DYNAMICS = ('C', 'Cp', 'Cv'), ('A', 'D', 'E', 'K', 'M')


def metadata_of(model: Any) -> dict[str, Any]:
    """Return what a model has kept from its origin, and is still true of it."""
    if not hasattr(getattr(model, 'B', None), _ATTRIBUTE):
        return {}
    signals, origin = getattr(model.B, _ATTRIBUTE)
    if any(getattr(model, name, None) is not origin[name] for name in _OUTPUTS):
        return {}
    is_same = all(getattr(model, name, None) is origin[name] for name in _DYNAMICS)
    stale = [] if is_same else [*NOTES, RANGES]
    stale += ['dt'] * (model.sampling_time != origin['sampling_time']) + ['name'] * (model.name != origin['name'])
    return {key: value for key, value in signals.items() if key not in stale}


def with_metadata(model: Model, signals: dict[str, Any]) -> Model:
    """Note that on a model that this package has just made."""
    if signals:
        origin = {name: getattr(model, name, None) for name in (*_OUTPUTS, *_DYNAMICS, 'sampling_time', 'name')}
        setattr(cast(Any, model).B, _ATTRIBUTE, (signals, origin))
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
        keywords[PORTS[key]] = [f'{key[:-1]}_{name.replace(".", "_")}' for name in keywords.pop(key)]
    return keywords


def signal_names(model: Any) -> tuple[list[str], list[str]]:
    """Return the names that the inputs and the outputs have in python-control."""
    keywords = control_keywords(model)
    inputs, outputs = [f'u[{k}]' for k in range(model.dim_input)], [f'y[{k}]' for k in range(model.dim_output)]
    return list(keywords.get('inputs', inputs)), list(keywords.get('outputs', outputs))
