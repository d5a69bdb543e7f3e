"""The way to python-control: `to_control`, and `balred`, which reduces and converts in one call."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from pymor_spa.errors import ImproperModelError, InputError
from pymor_spa.failures import fast_pole_advice
from pymor_spa.models.convert.to_lti import as_lti, is_state_space
from pymor_spa.models.metadata import control_keywords
from pymor_spa.models.state_space import matrices_of
from pymor_spa.progress import progress
from pymor_spa.reductors.lrspa import LRSPAReductor
from pymor_spa.spa.prepare.dense.descriptor import standard_form

#: The point at which each method matches the transfer function. `None` is the steady state.
_MATCHING_POINTS = {'matchdc': None, 'truncate': np.inf}
#: These options of `balred` go to `reduce`, and all others to the reductor.
_REDUCE_OPTIONS = ('tol', 'projection', 's0')
#: A dense A of this order takes nearly a gigabyte.
_MAX_DENSE_ORDER = 10_000


def balred(sys: Any, orders: Any = None, method: str = 'matchdc', alpha: float | None = None, **options: Any) -> Any:
    """Reduce a system, and return a `control.StateSpace`, or a list of them for a list of orders.

    It is called like `control.balred`, but keeps the DC gain by default and needs no slycot. The result has the
    system's name, the names of its inputs and outputs, and its `dt`, so it can take its place in `interconnect`.

    Parameters
    ----------
    sys
        A python-control or `scipy.signal` system, or anything else that `LRSPAReductor` takes.
    orders
        The number of states to keep, or a list of such numbers. It may be left out if `tol` is given.
    method
        `'matchdc'` keeps the steady state. `'truncate'` is balanced truncation, which keeps the feedthrough D.
    alpha
        The boundary of stability, as in `control.balred`: poles with a real part of `alpha` or more are kept exactly,
        and in discrete time those with such a modulus. It is another way to give `stability_margin`.
    options
        `tol`, `projection` and `s0` go to `LRSPAReductor.reduce`, and all others to `LRSPAReductor`.

    Examples
    --------
    >>> import control
    >>> from pymor_spa import balred
    >>> plant = control.tf([6], [1, 6, 11, 6], inputs='force', outputs='position')
    >>> small = balred(plant, 2)
    >>> small.nstates, small.input_labels, round(float(small.dcgain()), 9)
    (2, ['force'], 1.0)
    """
    if is_state_space(orders) and not is_state_space(sys):
        raise TypeError('The arguments are swapped. Call balred(sys, orders).')
    if not isinstance(method, str) or method not in _MATCHING_POINTS:
        raise InputError(f"method must be 'matchdc' or 'truncate', not {method!r}. Several orders go into one list.")
    if method == 'truncate' and 's0' in options:
        raise InputError("method='truncate' means s0=numpy.inf. Leave out one of the two.")
    request: dict[str, Any] = {'s0': _MATCHING_POINTS[method]}
    request |= {key: options.pop(key) for key in _REDUCE_OPTIONS if key in options}
    model = as_lti(sys, options.get('mu'))
    if alpha is not None and 'stability_margin' in options:
        raise InputError('alpha and stability_margin both set the boundary of stability. Leave out one of the two.')
    if alpha is not None:
        options['stability_margin'] = _stability_margin(alpha, model.sampling_time > 0)
    reductor = LRSPAReductor(sys, **options)
    is_list = isinstance(orders, Iterable) and not isinstance(orders, str)
    all_orders = orders if is_list else [orders]
    with progress('Reducing'):
        systems = [to_control(reductor.reduce(r, **request)) for r in all_orders]
    return systems if is_list else systems[0]


def _stability_margin(alpha: Any, discrete: bool) -> float | None:
    """Return the `stability_margin` that means the same as `alpha`."""
    lowest = 0 if discrete else -np.inf
    boundary = 1 if discrete else 0
    is_finite_number = isinstance(alpha, Real) and np.isfinite(float(alpha))
    if not (is_finite_number and lowest <= float(alpha) <= boundary):
        allowed = 'a modulus from 0 to 1 in discrete' if discrete else 'a real part of at most 0 in continuous'
        raise InputError(f'alpha must be {allowed} time, not {alpha!r}.')
    margin = boundary - float(alpha)
    # The usual boundary needs no margin, and then keeps the poles that only rounding has moved inside it.
    return margin or None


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
    if model.order > _MAX_DENSE_ORDER:
        raise InputError(
            f'python-control stores dense matrices, and {model.order} states are too many. Reduce the model first.'
        )
    try:
        system = standard_form(matrices_of(model))
    except ImproperModelError as error:
        raise ImproperModelError(
            'The model is improper: its gain grows without bound with the frequency, as that of an inductor does. '
            'A python-control StateSpace has no matrix E, so its gain always tends to D. Add a fast pole first: '
            f'{fast_pole_advice(model, "to_control")} Do so once for each power by which the gain grows.'
        ) from error
    keywords = {'dt': system.sampling_time, **control_keywords(model), **kwargs}
    return control.ss(system.A, system.B, system.C, system.D, **keywords)
