"""The names and the time base of a python-control system, which pyMOR's models have no place for."""

from typing import Any

from pymor.models.iosys import LTIModel

#: pyMOR's models are immutable, but for private attributes. This one is ours, and is pickled with the model.
_ATTRIBUTE = '_pymor_spa_signals'


def signals_of(model: Any) -> dict[str, Any]:
    """Return the keywords for `control.ss` that a model has kept from its origin."""
    return dict(getattr(model, _ATTRIBUTE, {}))


def with_signals(model: LTIModel, signals: dict[str, Any]) -> LTIModel:
    """Note those keywords on a model that this package has just made."""
    if signals:
        setattr(model, _ATTRIBUTE, signals)
    return model
