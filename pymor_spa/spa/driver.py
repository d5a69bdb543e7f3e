"""The one loop through the five stages. Every retry is here."""

from collections.abc import Generator, Iterator
from contextlib import nullcontext
from typing import Any

from pymor.core.logger import getLogger

from pymor_spa.errors import ConvergenceError, SingularModelError, UnstableModelError
from pymor_spa.failures import TooManyUnstablePoles, UnstablePoleFound, sign_advice
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.spa.compress.methods import Approximations, Method
from pymor_spa.spa.compress.plan import Plan, current_plan
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.sparse.decomposition import SparseDecomposition
from pymor_spa.spa.prepare.sparse.deflation import MAX_DEFLATED_POLES
from pymor_spa.spa.request import Request
from pymor_spa.spa.verify.checks import Result, verify
from pymor_spa.spa.verify.intermediate import Intermediate

#: Up to this order, waking the threads of BLAS takes longer than the work.
_UNTHREADED_ORDER = 200

logger = getLogger('pymor.spa.verify')


class Driver:
    """The loop that serves requests on one model. A later request goes on where the last one stopped."""

    def __init__(self, model: PreparedModel) -> None:
        self.model = model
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
            is_enough = intermediate is served or not intermediate.compressed.is_preliminary
            if is_enough and intermediate.is_converged and intermediate.is_accurate:
                break
        return intermediate

    def _intermediates(self, r: int | None = None) -> Iterator[Intermediate]:
        """Yield the latest intermediate model, and then ever finer ones. The last has converged."""
        if self._latest is not None:
            yield self._latest
        while True:
            # An exception ends a generator for good, so it is kept only once it has yielded.
            finer = self._finer or _follow(current_plan(self.model), self.model, r)
            self._finer = None
            new = next(finer, None)
            self._finer = finer
            if new is None:
                return
            if self._latest is None or new.supersedes(self._latest):
                self._latest = new
                yield new


def _follow(plan: Plan, model: PreparedModel, r: int | None) -> Iterator[Intermediate]:
    """Yield the intermediate models of the plan's methods, or raise the last failure if none has converged."""
    run = _Run(model, plan, r)
    for method in plan.try_in_turn:
        if (yield from run.attempt(method)):
            for careful in plan.if_inaccurate:
                yield from run.attempt(careful)
            return
    if not run.has_converged:
        raise run.failure


class _Run:
    """What the methods of one plan hand on to each other: the latest preparation, and what has failed."""

    def __init__(self, model: PreparedModel, plan: Plan, r: int | None) -> None:
        self._model = model
        self._plan = plan
        self._r = r
        self._tried: list[Method] = []
        #: The result of one function `Method.prepare`. It may hold factorizations, so no other is kept.
        self._prepared: dict[Any, Any] = {}
        #: The preparations after which the model was to blame for a failure, and not the method.
        self._ruled_out: list[Any] = []
        self.has_converged = False
        self.failure: Exception = ConvergenceError('No solver suits the model. Reduce it from frequency samples.')

    def attempt(self, method: Method) -> Generator[Intermediate, None, bool]:
        """Yield the method's intermediate models, and return whether it has succeeded."""
        if method in self._tried or method.prepare in self._ruled_out:
            return False
        self._tried.append(method)
        if self.has_converged:
            logger.info('The result needs more accuracy. Trying a more careful method.')
        try:
            if method.prepare not in self._prepared:
                self._prepared.clear()
                self._prepared[method.prepare] = method.prepare(self._model)
            for core, compressed in self._approximations(method):
                yield Intermediate(self._model, core, compressed, self._plan.check_budget)
                self.has_converged |= compressed.convergence is None and not compressed.is_preliminary
        except (ConvergenceError, SingularModelError, UnstableModelError) as error:
            self._note_failure(method, error)
            return False
        return self.has_converged

    def _approximations(self, method: Method) -> Approximations:
        prepared = self._prepared[method.prepare]
        while True:
            try:
                yield from method.compress(self._model, prepared)
                return
            except UnstablePoleFound as pole:  # it goes back to the first stage, here and nowhere else
                if not (isinstance(prepared, SparseDecomposition) and prepared.deflate(pole)):
                    raise

    def _note_failure(self, method: Method, error: Exception) -> None:
        self.failure = _with_sign_advice(error, self._prepared.get(method.prepare))
        # The dense method may take minutes, only to find more poles to keep than r has room for.
        must_keep_poles = self._model.options.balancing != 'lqg'
        has_no_room = self._r is not None and self._r <= MAX_DEFLATED_POLES
        if isinstance(error, TooManyUnstablePoles) and must_keep_poles and has_no_room:
            raise self.failure from None
        logger.info(f'{str(error).split(". ")[0]}. Switching to another solver, if there is one.')
        if not self._prepared or not isinstance(error, ConvergenceError):
            self._ruled_out.append(method.prepare)


def _with_sign_advice(error: Exception, prepared: Any) -> Exception:
    if isinstance(error, UnstableModelError) and isinstance(prepared, SparseDecomposition) and prepared.has_wrong_sign:
        return UnstableModelError(f'{error} {sign_advice(prepared.finite.system.discrete)}')
    return error
