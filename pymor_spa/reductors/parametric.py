"""One small model for a whole range of parameter values."""

from typing import Any

import numpy as np
from pymor.algorithms.projection import project
from pymor.algorithms.simplify import expand
from pymor.core.base import BasicObject
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import InputError, warn
from pymor_spa.linalg.basics import Array
from pymor_spa.models.affine.parameter_range import ParameterRange
from pymor_spa.models.affine.system import AffineSystem
from pymor_spa.models.convert.mistakes import conversion_advice
from pymor_spa.models.convert.to_lti import check_port_count, is_state_space, time_stepping
from pymor_spa.models.initial_state import initial_state_of, with_initial_state_like
from pymor_spa.models.metadata import RANGES, with_metadata
from pymor_spa.parametric.affine_model import REDUCE_EACH_VALUE_ADVICE, AffineModel
from pymor_spa.parametric.check import RangeCheck
from pymor_spa.parametric.driver import MIN_TOL, ParametricDriver
from pymor_spa.progress import progress
from pymor_spa.spa.balance.order import check_request
from pymor_spa.spa.residualize.arguments import checked_columns, checked_inputs, input_values


class ParametricReductor(BasicObject):
    """One small, stable model for all values in a range of parameters, by Galerkin projection onto a reduced basis.

    The basis is computed on first use, and later calls go on from there.

    Parameters
    ----------
    fom
        A parametric `LTIModel` of NumPy or SciPy matrices, in either kind of time. It has to be affine: each operator
        is a sum of fixed operators times parameter functionals. And it has to be dissipative all over the range: E is
        symmetric positive definite, and A + Aᵀ negative definite.
    parameter_space
        The range, as from `fom.parameters.space`. One that does not cross 0 is sampled on a logarithmic scale.
    initial_state
        A full state to start from; by default the model's `initial_data`. It is kept exactly, which takes one state,
        and its free response is held to the same relative accuracy as the transfer function.

    Attributes
    ----------
    V
        The orthonormal basis of the model that `reduce` returned last; else `None`.
    check
        The `RangeCheck` of that model; else `None`.

    Raises
    ------
    InputError
        If the model is not affine. `reduce` raises it if the model is not dissipative.

    Examples
    --------
    >>> from pymor_spa import LRSPAReductor, ParametricReductor
    >>> from pymor_spa.examples import package_model
    >>> fom = package_model(8)
    >>> reductor = ParametricReductor(fom, fom.parameters.space(10, 1e4))
    >>> rom = reductor.reduce(tol=1e-2)
    >>> reductor.check.meets(1e-2), LRSPAReductor(rom, {'top': 500, 'bottom': 20}).reduce(4).order
    (True, 4)
    """

    def __init__(self, fom: Any, parameter_space: Any, *, initial_state: Any = None) -> None:
        if not is_state_space(fom):
            message = f'Expected a parametric LTIModel from pyMOR, not {type(fom).__name__}. {conversion_advice(fom)}'
            raise TypeError(message.strip())
        if not getattr(fom, 'parametric', False):
            raise InputError('The model has no parameters. Pass a parametric pyMOR model, or use LRSPAReductor.')
        if not isinstance(fom, LTIModel):
            raise InputError(
                f'A second-order model is not dissipative in its first-order form. {REDUCE_EACH_VALUE_ADVICE}'
            )
        if initial_state is None and fom.T is not None and fom.initial_data.parametric:
            raise InputError(
                'The initial_data depends on the parameters. Pass one initial_state. '
                f'Or else: {REDUCE_EACH_VALUE_ADVICE}'
            )
        check_port_count(fom)
        self.fom = fom
        self.parameter_space = parameter_space
        self.initial_state = initial_state

        self._range = ParameterRange(fom.parameters, parameter_space)
        self._initial_state = initial_state_of(fom, initial_state)
        self._typical_mu = self._range.typical()
        self._affine_model = AffineModel(fom, self._typical_mu, self._initial_state)
        self._driver = ParametricDriver(self._affine_model, self._range)
        self.V: VectorArray | None = None
        self.check: RangeCheck | None = None

    @progress('Reducing')
    def reduce(self, r: int | None = None, tol: float | None = None) -> LTIModel:
        """Return a parametric model that is stable wherever the original is dissipative.

        Parameters
        ----------
        r
            The order. Together with `tol`, the largest order.
        tol
            The largest error over frequency, relative to the peak gain at the same parameter values. The steady state
            is held to a tenth of that.

        Warns
        -----
        SPAWarning
            If the check finds that `tol` is not met.
        """
        if r is None and tol is None:
            raise InputError('Pass the order r, the relative error tolerance tol, or both.')
        check_request(r, tol, model_order=self.fom.order)
        if tol is not None and not MIN_TOL <= tol < 1:
            raise InputError(f'tol is relative to the peak gain. It must be from {MIN_TOL:g} to below 1, not {tol:g}.')
        V, system, check = self._driver.reduce(r, tol)
        order = V.shape[1]
        if tol is not None and not check.meets(tol):
            limits = 'r or tol' if order == r else 'tol'
            warn(f'tol = {tol:g} is not met at r = {order}. {check} Raise {limits}, or narrow the range.')
        elif tol is None and order < r:
            raise InputError(f'r = {r} is above the numerical rank. The largest usable r is {order}.')
        self.V = self.fom.solution_space.from_numpy(V)
        self.check = check
        return self._projected(self.V, system)

    def reconstruct(
        self, x: VectorArray | Array, u: Any = None, *, input: Any = None, times: Any = None
    ) -> VectorArray:
        """Return full states for states of the model that `reduce` returned last.

        The input is needed only for unknowns that a boundary row ties to it. The arguments are those of
        `LRSPAReductor.reconstruct`.
        """
        if self.V is None:
            raise InputError('There is no reduced model yet. Call reduce() before reconstruct().')
        x = checked_columns('x', x, len(self.V))
        u = checked_inputs(input_values(self.fom, u, input, times), self.fom.dim_input, x)
        states = self.V.lincomb(x)
        lifting = self._affine_model.lifting
        return states if lifting is None else states + states.space.from_numpy(lifting @ u)

    def _projected(self, V: VectorArray, system: AffineSystem) -> LTIModel:
        """Project the user's operators onto V, which keeps their parameters. `system` is the same as matrices."""
        affine_model = self._affine_model
        fom = affine_model.fom
        bases = {'A': (V, V), 'B': (V, None), 'C': (None, V), 'D': (None, None), 'E': (V, V)}
        operators = {name: project(expand(getattr(fom, name)), left, right) for name, (left, right) in bases.items()}
        rom = LTIModel(**operators, sampling_time=fom.sampling_time, name=f'{fom.name}_reduced', **time_stepping(fom))
        if self._initial_state is not None:
            free_state = (
                np.zeros((affine_model.free_states.shape[1], 1))
                if affine_model.initial_state is None
                else affine_model.initial_state
            )
            reduced_state = V.to_numpy().T @ (affine_model.free_states @ free_state)
            rom = with_initial_state_like(rom, reduced_state, system.at(self._typical_mu))
        return with_metadata(rom, {RANGES: self._range.ranges})
