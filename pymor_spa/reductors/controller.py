"""`reduce_controller`, which reduces a controller within its closed loop."""

from typing import Any

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.models.convert.to_lti import as_lti, is_control
from pymor_spa.spa.balance.order import check_request
from pymor_spa.weighted.controller import reduce_in_loop

#: Sampling times this close, relatively, differ only by rounding.
_SAMPLING_TIME_TOLERANCE = 1e-9


def reduce_controller(controller: Any, plant: Any, r: int | None = None, *, sign: int = -1) -> Any:
    """Reduce a controller so that the closed loop changes as little as possible.

    The controller keeps its integrators and other unstable poles, and the DC gain of the rest. A reduced controller
    *works* if the loop is stable and keeps its margins at both ends of the plant: the peaks of the sensitivities
    (I + P K)⁻¹ and (I + K P)⁻¹ rise by at most 5%, and neither changes anywhere by more than a quarter of its peak.
    The result does not depend on the units of the signals.

    Parameters
    ----------
    controller
        A python-control or pyMOR system K that stabilizes the plant.
    plant
        Any model that `LRSPAReductor` takes, of any size, with the controller's sampling time.
    r
        The order, counting the unstable states. By default the smallest that works.
    sign
        −1 for u = K (reference − y), as `control.mixsyn` and `control.feedback` have it. +1 for u = K y, as
        `control.hinfsyn` has it.

    Returns
    -------
    control.StateSpace
        With the controller's signal names and sampling time.

    Raises
    ------
    InputError
        If the two systems do not fit together, or the loop with the full controller is not stable.

    Warns
    -----
    SPAWarning
        If the order r does not work. The warning names the smallest order that does.

    Examples
    --------
    >>> import control
    >>> from pymor_spa import reduce_controller
    >>> s = control.tf('s')
    >>> controller = (1 + 1 / s) * (s + 20) / (s + 21) / (s / 300 + 1)
    >>> reduce_controller(controller, 1 / (s + 1) ** 2).poles()
    array([0.+0.j])
    """
    import control  # slow to import

    check_request(r, None, required=False)
    if sign not in (-1, 1):
        raise InputError(f'sign must be -1 for negative feedback or 1 for positive feedback, not {sign!r}.')
    _check_loop(as_lti(controller), as_lti(plant))
    K = reduce_in_loop(controller, plant, r, sign)
    keywords = {'dt': K.sampling_time}
    if is_control(controller, 'StateSpace', 'TransferFunction'):
        keywords = {'dt': controller.dt, 'inputs': controller.input_labels, 'outputs': controller.output_labels}
    return control.ss(K.A, K.B, K.C, K.D, **keywords)


def _check_loop(K: Any, P: Any) -> None:
    """Raise unless the controller K and the plant P can be joined in a loop."""
    if (K.dim_input, K.dim_output) != (P.dim_output, P.dim_input):
        raise InputError(
            f'The plant has {P.dim_input} inputs and {P.dim_output} outputs, so the controller needs {P.dim_output} '
            f'inputs and {P.dim_input} outputs, not {K.dim_input} and {K.dim_output}. '
            'Pass only the channels that are in the loop.'
        )
    both_have_states = P.order > 0 and K.order > 0  # a static gain goes with any sampling time
    if both_have_states and not np.isclose(K.sampling_time, P.sampling_time, rtol=_SAMPLING_TIME_TOLERANCE, atol=0):
        raise InputError(
            f'The controller has the sampling time {K.sampling_time:g} and the plant {P.sampling_time:g}, where 0 is '
            'continuous time. Make them agree, for example with control.c2d.'
        )
