"""The one loop through the five stages. Every retry is here."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

from pymor.core.logger import getLogger

from pymor_spa.compress.methods import Method, Projections, Shared, methods_for
from pymor_spa.errors import ConvergenceError, SingularModelError, UnstableModelError
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.prepare.deflation import MOST_KEPT
from pymor_spa.prepare.model import PreparedModel
from pymor_spa.prepare.sparse_core import SparseCore
from pymor_spa.reductors.request import Request
from pymor_spa.systems.failures import TooManyUnstablePoles, UnstablePoleFound, sign_advice
from pymor_spa.systems.state_space import SMALL_ORDER
from pymor_spa.verify.checks import Result, verify
from pymor_spa.verify.intermediate import Intermediate

#: Up to this order, waking the threads of BLAS takes longer than the work.
_UNTHREADED_ORDER = 200

logger = getLogger('pymor.spa.verify')


class Driver:
    """It remembers how far it has come, so a later request goes on from there."""

    def __init__(self, model: PreparedModel, shared: Shared | None = None) -> None:
        self.model, self._shared = model, shared
        self._latest: Intermediate | None = None
        self._finer: Iterator[Intermediate] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), '_finer': None}  # a copy starts over if it needs more, as factorizations cannot be copied

    def reduce(self, request: Request) -> Result:
        with serial_blas() if self.model.operators.order <= _UNTHREADED_ORDER else nullcontext():
            return self._reduce(request)

    def _reduce(self, request: Request) -> Result:
        for intermediate in self._intermediates(request.r):  # prepare, compress and balance
            with serial_blas():  # threads only slow down the small matrices from here on
                if request.is_served_by(intermediate) and intermediate.is_accurate:
                    result = request.reduce(intermediate)  # residualize
                    if (failure := verify(result)) is None:
                        request.report(result, None)
                        return result
                    logger.info(failure)
        with serial_blas():  # there is no finer one, so the best has to do, with a warning or an exception
            result = request.reduce(intermediate)
            request.report(result, verify(result))
        return result

    def first(self) -> Intermediate:
        return next(self._intermediates())

    def converged(self) -> Intermediate:
        """Return the first intermediate model that has converged and agrees with the original, or else the best."""
        served = self._latest  # its bounds are those of the last result
        for intermediate in self._intermediates():
            is_enough = intermediate is served or not intermediate.projection.is_preliminary
            if is_enough and intermediate.is_converged and intermediate.is_accurate:
                break
        return intermediate

    def _intermediates(self, r: int | None = None) -> Iterator[Intermediate]:
        """Yield the latest intermediate model, and then ever finer ones. The last has converged."""
        if self._latest is not None:
            yield self._latest
        while True:
            # An exception ends a generator for good, so it is kept only once it has yielded.
            finer, self._finer = self._finer or _from_all_methods(self.model, self._shared, r), None
            new, self._finer = next(finer, None), finer
            if new is None:
                return
            if self._latest is None or new.supersedes(self._latest):
                self._latest = new
                yield new


def _from_all_methods(model: PreparedModel, shared: Shared | None, r: int | None) -> Iterator[Intermediate]:
    methods, prepared, has_converged, has_finished = methods_for(model, shared), dict[Any, Any](), False, False
    failure: Exception = ConvergenceError('No solver suits the model. Reduce it from frequency samples.')
    while methods:
        method = methods.pop(0)
        if method.role == ('standby' if has_finished else 'refinement'):
            continue
        if has_converged:
            logger.info('The result needs more accuracy. Trying a more careful method.')
        try:
            if method.prepare not in prepared:
                prepared.clear()
                prepared[method.prepare] = method.prepare(model)
            for core, projection in _projections(method, prepared[method.prepare]):
                yield Intermediate(model, core, projection)
                has_converged |= projection.convergence is None and not projection.is_preliminary
            has_finished = has_converged
        except (ConvergenceError, SingularModelError, UnstableModelError) as error:
            failure = _with_sign_advice(error, prepared.get(method.prepare))
            if isinstance(error, TooManyUnstablePoles) and _is_hopeless(model, r):
                raise failure from None
            logger.info(f'{str(error).split(". ")[0]}. Switching to another solver, if there is one.')
            if not prepared or not isinstance(error, ConvergenceError):  # the model is to blame, and not the method
                methods = [other for other in methods if other.prepare != method.prepare]
    if not has_converged:
        raise failure


def _is_hopeless(model: PreparedModel, r: int | None) -> bool:
    """Tell whether the dense method would take minutes, only to find more poles to keep than r has room for."""
    keeps_poles = model.options.balancing != 'lqg'
    return keeps_poles and r is not None and r <= MOST_KEPT and model.operators.order > SMALL_ORDER


def _projections(method: Method, prepared: Any) -> Projections:
    while True:
        try:
            yield from method.compress(prepared)
            return
        except UnstablePoleFound as pole:  # it goes back to the first stage, here and nowhere else
            if not (isinstance(prepared, SparseCore) and prepared.deflate(pole)):
                raise


def _with_sign_advice(error: Exception, prepared: Any) -> Exception:
    if isinstance(error, UnstableModelError) and isinstance(prepared, SparseCore) and prepared.has_wrong_sign:
        return UnstableModelError(f'{error} {sign_advice(prepared.split.core.discrete)}')
    return error
