"""One small model for a whole range of parameter values."""

from functools import cached_property
from typing import Any

import numpy as np
from pymor.algorithms.projection import project
from pymor.algorithms.simplify import expand
from pymor.core.base import BasicObject
from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.balance.order import check_request
from pymor_spa.errors import InputError, warn
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.parametric.check import RangeCheck, check
from pymor_spa.parametric.compression import Compression
from pymor_spa.parametric.family import USE_AT, Family
from pymor_spa.parametric.training import MOST_COLUMNS, Training
from pymor_spa.residualize.arguments import checked_columns, checked_inputs, input_values
from pymor_spa.systems.affine import AffineSystem
from pymor_spa.systems.initial_state import initial_state_of, started
from pymor_spa.systems.inputs import check_port_count, is_state_space, time_stepping
from pymor_spa.systems.mistakes import conversion_advice
from pymor_spa.systems.parameter_range import ParameterRange
from pymor_spa.systems.progress import progress
from pymor_spa.systems.signals import RANGES, with_signals

#: So many values beside the corners choose the states, and as many others check the result. Each takes milliseconds.
_VALUES = 64
#: The choice of the states may use this share of `tol`. The rest is for the basis, and for the values between.
_SHARE = 0.6
#: Without `tol`, the basis first gets the accuracy for this one. A small basis flatters the result, so the next
#: accuracy is no more than that step finer.
_USUAL_TOL, _LARGEST_STEP = 1e-2, 1e-2
#: The residuals of a basis cannot show a smaller error.
_FINEST = 1e-8
#: Each further attempt takes in the values that failed the check, and makes the basis this much more accurate there.
_ATTEMPTS, _STRICTER = 3, 3

logger = getLogger('pymor.spa.parametric')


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
            raise InputError(f'A second-order model is not dissipative in its first-order form. {USE_AT}')
        if initial_state is None and fom.T is not None and fom.initial_data.parametric:
            raise InputError(f'The initial_data depends on the parameters. Pass one initial_state. Or else: {USE_AT}')
        check_port_count(fom)
        self.fom, self.parameter_space, self.initial_state = fom, parameter_space, initial_state
        self._range, self._start = ParameterRange(fom.parameters, parameter_space), initial_state_of(fom, initial_state)
        self._typical = self._range.typical()
        start = None if self._start is None else self._start.to_numpy()
        self._family = Family(fom, self._typical, start)
        self._values = self._range.corners() + self._range.sample(_VALUES, seed=1)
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
        check_request(r, tol)
        if r is not None and r > self.fom.order:
            raise InputError(f'r must be at or below the order of the model, {self.fom.order}, not {r}.')
        if tol is not None and not _FINEST <= tol < 1:
            raise InputError(f'tol is relative to the peak gain. It must be from {_FINEST:g} to below 1, not {tol:g}.')
        for attempt in range(1, 1 + _ATTEMPTS):
            compression, U, error = self._compressed(r, tol)
            with serial_blas():
                # The seed changes once some of these values have joined the training.
                small, values = compression.system.projected(U), self._range.sample(_VALUES, seed=len(self._values))
                result, worst = check(self._family, compression, small, values)
            logger.info(repr(result))
            if tol is None or result.meets(tol) or error > _SHARE * tol or attempt == _ATTEMPTS:
                break
            self._values = self._values + worst
            for mu in worst:
                self._training.visit(mu, (1 - _SHARE) * tol / _STRICTER)
        if tol is not None and not result.meets(tol):
            warn(
                f'tol = {tol:g} is not met at r = {U.shape[1]}. {result} Raise {"r or " * (U.shape[1] == r)}tol, '
                'or narrow the range.'
            )
        elif tol is None and U.shape[1] < r:
            raise InputError(f'r = {r} is above the numerical rank. The largest usable r is {U.shape[1]}.')
        V = self._family.free @ np.linalg.qr(self._training.basis.columns @ U)[0]
        self.V, self.check = self.fom.solution_space.from_numpy(V), result
        return self._projected(self.V, small)

    def reconstruct(
        self, x: VectorArray | Array, u: Any = None, *, input: Any = None, times: Any = None
    ) -> VectorArray:
        """Return full states for states of the model that `reduce` returned last.

        The input is needed only for unknowns that a boundary row ties to it. The arguments are those of
        `LRSPAReductor.reconstruct`.
        """
        if self.V is None:
            raise InputError('There is no reduced model yet. Call reduce() before reconstruct().')
        x, u = checked_columns('x', x, len(self.V)), input_values(self.fom, u, input, times)
        states, u, feed = self.V.lincomb(x), checked_inputs(u, self.fom.dim_input, x), self._family.feed
        return states if feed is None else states + states.space.from_numpy(feed @ u)

    @cached_property
    def _training(self) -> Training:
        return Training(self._family, self._range)

    def _compressed(self, r: int | None, tol: float | None) -> tuple[Compression, Array, float]:
        """Refine the basis until it is well below the error of the result, which a given r leaves open."""
        training, finest = self._training, tol or _FINEST
        error = max(finest, _USUAL_TOL if r else 0)
        while True:
            if (1 - _SHARE) * error < training.accuracy:
                training.walk((1 - _SHARE) * error)
            with serial_blas():
                compression = Compression(self._family, training.basis, self._values)
                U, found = compression.directions(r, tol and _SHARE * tol)
            is_fine = (1 - _SHARE) * max(found, finest) >= training.accuracy
            if is_fine or training.basis.columns.size > MOST_COLUMNS:
                return compression, U, found
            error = max(finest, found / _STRICTER, _LARGEST_STEP * training.accuracy)

    def _projected(self, V: VectorArray, small: AffineSystem) -> LTIModel:
        fom = self._family.fom
        sides = {'A': (V, V), 'B': (V, None), 'C': (None, V), 'D': (None, None), 'E': (V, V)}
        operators = {name: project(expand(getattr(fom, name)), *bases) for name, bases in sides.items()}
        rom = LTIModel(**operators, sampling_time=fom.sampling_time, name=f'{fom.name}_reduced', **time_stepping(fom))
        if self._start is not None:
            rom = started(rom, V.inner(self._start), small.at(self._typical))
        return with_signals(rom, {RANGES: self._range.ranges})
