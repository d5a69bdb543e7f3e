"""From the model a user passes to a non-parametric `LTIModel`."""

import sys
from numbers import Real
from typing import Any

import numpy as np
from pymor.algorithms.simplify import expand
from pymor.bindings.scipy import ScipyLUSolveSolver, ScipySpSolveSolver
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.constructions import FixedParameterOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.solvers.default import DefaultSolver
from pymor.solvers.interface import Solver

from pymor_spa.errors import InputError, warn
from pymor_spa.limits import DENSE_LIMIT
from pymor_spa.linalg.machine import memory_size
from pymor_spa.models.convert.mistakes import check_not_structure, is_order, misplaced_model_advice
from pymor_spa.models.convert.realization import from_polynomials, from_roots
from pymor_spa.models.metadata import RANGES, metadata_of, with_metadata
from pymor_spa.models.state_space import checked_matrices, has_matrices, real_matrix

#: With more inputs and outputs, even a few ADI steps make an intermediate model too large for dense algorithms.
_MAX_PORTS = 2000
#: The Gramians' factors take this much memory, since they hold the iterates of ten steps at the very least.
_BYTES_PER_STATE_AND_PORT = 80
#: So many ports are always accepted, since they are not to blame if the memory runs out.
_MIN_PORT_LIMIT = 20


def is_control(value: Any, *class_names: str) -> bool:
    """Test for python-control's classes without importing it, which takes a second."""
    control = sys.modules.get('control')
    return control is not None and isinstance(value, tuple(getattr(control, name) for name in class_names))


def is_scipy(value: Any, *class_names: str) -> bool:
    """Test for the classes of `scipy.signal` without importing it."""
    signal = sys.modules.get('scipy.signal')
    return signal is not None and isinstance(value, tuple(getattr(signal, name) for name in class_names))


def is_transfer_function(value: Any) -> bool:
    """Tell whether a model is a transfer function of python-control or SciPy, whose states are of our own making."""
    return is_control(value, 'TransferFunction') or is_scipy(value, 'TransferFunction', 'ZerosPolesGain')


def is_state_space(value: Any) -> bool:
    """Tell whether `as_lti` accepts `value`."""
    if isinstance(value, tuple):
        return 3 <= len(value) <= 5 and not any(map(is_state_space, value))
    is_foreign = is_control(value, 'StateSpace') or is_scipy(value, 'StateSpace') or is_transfer_function(value)
    return is_foreign or isinstance(value, LTIModel | SecondOrderModel)


def check_positive(name: str, value: Any) -> None:
    """Raise unless an optional argument is absent or a positive finite number."""
    if value is None:
        return
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not 0 < float(value) < np.inf:
        raise InputError(f'{name} must be a positive finite number, not {value!r}.')


def check_port_count(model: LTIModel) -> None:
    """Refuse at once a large model whose inputs and outputs alone would fill the memory."""
    m = model.dim_input
    p = model.dim_output
    limit = int(min(_MAX_PORTS, memory_size() / (_BYTES_PER_STATE_AND_PORT * model.order)))
    has_too_many_ports = m + p > max(limit, _MIN_PORT_LIMIT)
    if model.order > DENSE_LIMIT and has_matrices(model) and has_too_many_ports:
        raise InputError(
            f'The model has too many {"inputs" if m > p else "outputs"}: {m} inputs and {p} outputs, where at most '
            f'{limit} together can be handled at {model.order} states. Keep the ones that matter. To see the whole '
            'state, choose a few outputs and use reconstruct().'
        )


def parse_mu(model: Any, mu: Any) -> Mu:
    """Return `mu` as values for all parameters of a pyMOR object."""
    if not model.parametric and (mu is None or isinstance(mu, Mu)):
        return Mu()
    if not model.parametric and is_order(mu):
        raise InputError(
            f'The model has no parameters, but the second argument, mu, is {mu}. If that is the order, '
            f'call LRSPAReductor(model).reduce({mu}) or balred(model, {mu}).'
        )
    try:
        mu = mu if isinstance(mu, Mu) else model.parameters.parse(mu)
        if model.parameters.is_compatible(mu):
            return mu
    except (ValueError, TypeError, AssertionError):
        pass
    raise InputError(f'The model has the parameters {dict(model.parameters)}, but mu is {mu!r}. Pass matching values.')


def as_lti(model: Any, mu: Any = None) -> LTIModel:
    """Return a model of any kind as an `LTIModel` whose operators are assembled at `mu`."""
    if not is_state_space(model):
        raise TypeError(
            'Expected an LTIModel, SecondOrderModel or PHLTIModel from pyMOR, or a StateSpace or TransferFunction '
            f'from python-control or scipy.signal, not {type(model).__name__}. {misplaced_model_advice(model)}'
        )
    if isinstance(model, SecondOrderModel):
        model = with_metadata(model.to_lti(), metadata_of(model))
    elif isinstance(model, tuple):
        model = _from_tuple(model)
    elif not isinstance(model, LTIModel):
        model = from_control(model)
    mu = parse_mu(model, mu)
    if not model.parametric:
        return model
    _warn_if_out_of_range(model, mu)
    return LTIModel(
        *(_assembled(getattr(model, name), mu) for name in 'ABCDE'),
        sampling_time=model.sampling_time,
        initial_data=None if model.T is None else model.initial_data.as_range_array(mu),
        matrix_equation_solvers=model.matrix_equation_solvers,
        shifted_system_solver=users_linear_solver(model),
        name=model.name,
        **time_stepping(model),
    )


def _warn_if_out_of_range(model: LTIModel, mu: Mu) -> None:
    """Warn if a parametric reduced model is used at values that it was not made for."""
    for name, (low, high) in metadata_of(model).get(RANGES, {}).items():
        if not np.all((low <= mu[name]) & (mu[name] <= high)):
            warn(
                f'{name} = {mu[name].squeeze()} lies outside the range from {low:g} to {high:g} that this model was '
                'reduced for, so its error is unknown. Reduce the original for a wider range.'
            )


def _assembled(operator: Operator, mu: Mu) -> Operator:
    """Assemble an operator at `mu`. pyMOR only wraps a product with a parametric factor, which hides its matrices."""
    assembled = operator.assemble(mu)
    return expand(operator).assemble(mu) if _is_wrapped(assembled) else assembled


def _is_wrapped(operator: Operator) -> bool:
    return isinstance(operator, FixedParameterOperator) or any(map(_is_wrapped, getattr(operator, 'operators', ())))


def assembled_if_parametric(model: Any, mu: Any) -> Any:
    """Return a parametric state-space model at `mu`, and anything else as it is."""
    return as_lti(model, mu) if is_state_space(model) and getattr(model, 'parametric', False) else model


def time_stepping(model: LTIModel) -> dict[str, Any]:
    """Return the keywords that hand a model's settings for simulation on to another `LTIModel`."""
    return {'T': model.T, 'time_stepper': model.time_stepper, 'num_values': model.num_values}


def users_linear_solver(model: LTIModel, *, shifted: bool = True) -> Solver | None:
    """Return the solver that the user set for sE − A, or for A alone. Either stands in for the other."""
    is_default = type(model.A.solver) in (DefaultSolver, ScipyLUSolveSolver, ScipySpSolveSolver)
    for_A = None if is_default else model.A.solver
    adi = model.matrix_equation_solvers.lyapunov_lr
    for_shifts = model.shifted_system_solver or getattr(adi, 'shifted_system_solver', None)
    return (for_shifts or for_A) if shifted else (for_A or for_shifts)


def from_control(sys: Any) -> LTIModel:
    """Convert a python-control or `scipy.signal` system to a pyMOR model.

    Parameters
    ----------
    sys
        A `control.StateSpace` or a proper `control.TransferFunction`. `dt=True` becomes the sampling time 1,
        and `dt=None` continuous time. A transfer matrix is realized in companion form, one block for each
        distinct denominator in a column, so the result need not be minimal. Zeros and poles become sections in
        series. `to_control` gives the signals their names back, and `dt=True`.

    Raises
    ------
    ImproperModelError
        If a numerator has a higher degree than its denominator.

    Examples
    --------
    >>> import control
    >>> from pymor_spa import from_control
    >>> from_control(control.tf([1], [1, 3, 2])).order
    2
    """
    if is_control(sys, 'StateSpace') or is_scipy(sys, 'StateSpace'):
        matrices = (sys.A, sys.B, sys.C, sys.D)
    elif is_control(sys, 'TransferFunction'):
        matrices = from_polynomials(sys.num, sys.den)
    elif is_scipy(sys, 'ZerosPolesGain'):
        matrices = from_roots(sys.zeros, sys.poles, sys.gain, bool(sys.dt))
    elif is_transfer_function(sys):
        rows = real_matrix('The numerator', sys.num)  # SciPy's own conversion drops small coefficients
        matrices = from_polynomials(rows[:, None], [real_matrix('The denominator', sys.den)] * len(rows))
    else:
        raise TypeError(
            f'Expected a control.StateSpace, a control.TransferFunction or a scipy.signal system, '
            f'not {type(sys).__name__}.'
        )
    metadata: dict[str, Any]
    if is_control(sys, 'LTI'):
        metadata = {'dt': sys.dt, 'inputs': list(sys.input_labels), 'outputs': list(sys.output_labels)}
        if not sys.name.startswith('sys['):  # python-control numbers the nameless
            metadata['name'] = sys.name
    else:
        metadata = {'dt': sys.dt or 0}
    model = checked_matrices(*matrices, sampling_time=sys.dt or 0).to_model(name=getattr(sys, 'name', None))
    return with_metadata(model, metadata)


def _from_tuple(matrices: tuple) -> LTIModel:
    """Take (A, B, C), with D and E if there are more. A number in the place of E is the sampling time, as in SciPy."""
    check_not_structure(matrices)
    A, B, C, D, E = matrices + (None,) * (5 - len(matrices))
    if np.ndim(B) == 1 and np.size(A) > 1:
        B = np.reshape(B, (-1, 1))
    if isinstance(D, Real) and D == 0:
        D = None
    if not isinstance(E, Real):
        return checked_matrices(A, B, C, D, E).to_model()
    if not 0 <= float(E) < np.inf:
        raise InputError(f'The fifth entry must be the matrix E, or a sampling time of 0 or more, not {E!r}.')
    return with_metadata(checked_matrices(A, B, C, D, None, float(E)).to_model(), {'dt': E})
