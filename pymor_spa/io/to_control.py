"""Hand a model to python-control."""

from typing import Any

from pymor_spa.errors import ImproperModelError, InputError
from pymor_spa.prepare.descriptor import standard_form
from pymor_spa.systems.failures import fast_pole
from pymor_spa.systems.inputs import as_lti
from pymor_spa.systems.signals import control_keywords
from pymor_spa.systems.state_space import matrices_of

#: A dense A of this order takes nearly a gigabyte.
_LARGEST_ORDER = 10_000


def to_control(model: Any, mu: Any = None, **kwargs: Any) -> Any:
    """Convert a pyMOR model to a `control.StateSpace` with the same sampling time.

    E is eliminated. If it is singular, the result has fewer states than the model. If the model was converted or
    reduced from a python-control system, the result has its name, its input and output names, and its `dt`.
    A load `'738.z'` from `load_model` becomes the input `'load_738_z'`, and a sensor there `'sensor_738_z'`.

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
    try:
        system = standard_form(matrices_of(model))
    except ImproperModelError as error:
        raise ImproperModelError(
            'The model is improper: its gain grows without bound with the frequency, as that of an inductor does. '
            'A python-control StateSpace has no matrix E, so its gain always tends to D. Add a fast pole first: '
            f'{fast_pole(model, "to_control")} Do so once for each power by which the gain grows.'
        ) from error
    return control.ss(
        system.A, system.B, system.C, system.D, **{'dt': system.sampling_time, **control_keywords(model), **kwargs}
    )
