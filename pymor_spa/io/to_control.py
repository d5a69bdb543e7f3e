"""Hand a model to python-control."""

from typing import Any

from pymor_spa.errors import InputError
from pymor_spa.prepare.descriptor import standard_form
from pymor_spa.systems.inputs import as_lti
from pymor_spa.systems.matrices import matrices_of

#: A dense A of this order takes nearly a gigabyte.
_LARGEST_ORDER = 10_000


def to_control(model: Any, mu: Any = None, **kwargs: Any) -> Any:
    """Convert a pyMOR model to a `control.StateSpace` with the same sampling time.

    E is eliminated. If it is singular, the result has fewer states than the model.

    Parameters
    ----------
    model
        An `LTIModel`, `PHLTIModel` or `SecondOrderModel`.
    mu
        Parameter values, if the model is parametric.
    kwargs
        Passed to `control.ss`, such as `inputs`, `outputs`, `states` and `name`.

    Raises
    ------
    InputError
        If the model has more than 10,000 states, or is improper.

    Examples
    --------
    >>> from pymor_spa import to_control
    >>> from pymor_spa.examples import heat_model
    >>> to_control(heat_model(5), inputs=['heater', 'lamp']).input_labels
    ['heater', 'lamp']
    """
    import control  # slow to import, and not needed elsewhere

    model = as_lti(model, mu)
    if model.order > _LARGEST_ORDER:
        raise InputError(
            f'python-control stores dense matrices, and {model.order} states are too many. Reduce the model first.'
        )
    system = standard_form(matrices_of(model))
    return control.ss(system.A, system.B, system.C, system.D, **{'dt': system.sampling_time, **kwargs})
