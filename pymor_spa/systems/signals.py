"""What a model keeps from its origin, and pyMOR's models have no place for, such as the names of its ports.

The keys `loads` and `sensors` hold the ports that were placed on a structure, `RANGES` and those in `NOTES` some
numbers, and `NETWORK` what a Touchstone file said. All others are keywords of `control.ss`.
"""

from typing import Any, TypeVar

Model = TypeVar('Model')

#: The keys for a structure's ports, and python-control's words for them.
PORTS = {'loads': 'inputs', 'sensors': 'outputs'}
#: How a reductor has changed the structure that a result stands for, and whether the states are modes.
NOTES = TREATMENT, MODES = 'treatment', 'modes'
#: The ends of the range that a parametric result was made for, by parameter.
RANGES = 'ranges'
NETWORK = 'network'
#: pyMOR's models are immutable, but for private attributes. This one is ours, and is pickled with the model.
_ATTRIBUTE = '_pymor_spa_signals'


def signals_of(model: Any) -> dict[str, Any]:
    """Return what a model has kept from its origin."""
    return dict(getattr(model, _ATTRIBUTE, {}))


def with_signals(model: Model, signals: dict[str, Any]) -> Model:
    """Note that on a model that this package has just made."""
    if signals:
        setattr(model, _ATTRIBUTE, signals)
    return model


def ports_of(model: Any) -> dict[str, list[str]]:
    """Return the names of the loads and of the sensors, as far as a model has them."""
    return {key: names for key, names in signals_of(model).items() if key in PORTS}


def control_keywords(model: Any) -> dict[str, Any]:
    """Return the keywords for `control.ss`.

    python-control allows no dot in a name, and its `interconnect` would feed a sensor back to a load of the same name.
    """
    keywords = {key: value for key, value in signals_of(model).items() if key not in (*NOTES, RANGES, NETWORK)}
    for key in ports_of(model):
        keywords[PORTS[key]] = [f'{key[:-1]}_{name.replace(".", "_")}' for name in keywords.pop(key)]
    return keywords


def signal_names(model: Any) -> tuple[list[str], list[str]]:
    """Return the names that the inputs and the outputs have in python-control."""
    keywords = control_keywords(model)
    inputs, outputs = [f'u[{k}]' for k in range(model.dim_input)], [f'y[{k}]' for k in range(model.dim_output)]
    return list(keywords.get('inputs', inputs)), list(keywords.get('outputs', outputs))
