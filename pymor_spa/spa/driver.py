"""The one loop through the five stages. Every retry is here.

1. `prepare` splits the model into its stable part, and its unstable and polynomial part, which is kept exactly.
2. `compress` turns a large stable part into a small dense model, and estimates the error of that.
3. `balance` computes the Hankel values and the bases of the dense model.
4. `residualize` makes the reduced model from those bases.
5. `verify` compares it with the original.

The first three stages do not depend on the order, and their outcome is an `Intermediate`. The methods of a `Plan` yield
ever finer intermediate models, until one is fine enough for the `Request` and its reduced model passes the check.
"""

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
_MAX_SERIAL_ORDER = 200

logger = getLogger('pymor.spa.verify')


class Driver:
    """The loop that serves requests on one model. A later request goes on where the last one stopped."""

    def __init__(self, model: PreparedModel) -> None:
        self.model = model
        #: The best intermediate model so far.
        self._latest: Intermediate | None = None
        #: The paused generator of finer ones.
        self._finer: Iterator[Intermediate] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), '_finer': None}  # a copy starts over if it needs more, as factorizations cannot be copied

    def reduce(self, request: Request) -> Result:
        """Return the first result that passes the check, or else the best one, with a warning or an exception."""
        is_small = self.model.operators.order <= _MAX_SERIAL_ORDER
        with serial_blas() if is_small else nullcontext():
            return self._reduce(request)

    def _reduce(self, request: Request) -> Result:
        for intermediate in self._intermediates(request.r):  # prepare, compress and balance
            with serial_blas():  # threads only slow down the small matrices from here on
                if not (request.is_served_by(intermediate) and intermediate.is_accurate):
                    continue
                result = request.reduce(intermediate)  # residualize
                failure = verify(result)
                if failure is None:
                    request.report(result, None)
                    return result
                logger.info(failure)

        # There is no finer intermediate model, so the last one has to do.
        with serial_blas():
            result = request.reduce(intermediate)
            request.report(result, verify(result))
        return result

    def first(self) -> Intermediate:
        """Return the intermediate model that is at hand, or else the coarsest one."""
        return next(self._intermediates())

    def converged(self) -> Intermediate:
        """Return the first intermediate model that has converged and agrees with the original, or else the best."""
        last_used = self._latest
        for intermediate in self._intermediates():
            # A preliminary model will do if it gave the last result, since its bounds are those of that result.
            is_eligible = intermediate is last_used or not intermediate.compressed.is_preliminary
            if is_eligible and intermediate.is_converged and intermediate.is_accurate:
                break
        return intermediate

    def _intermediates(self, r: int | None = None) -> Iterator[Intermediate]:
        """Yield the latest intermediate model, and then ever finer ones. The last has converged."""
        if self._latest is not None:
            yield self._latest
        while True:
            # An exception ends a generator for good, so it is kept only once it has yielded.
            finer = self._finer or _follow_plan(current_plan(self.model), self.model, r)
            self._finer = None
            new = next(finer, None)
            self._finer = finer
            if new is None:
                return
            if self._latest is None or new.supersedes(self._latest):
                self._latest = new
                yield new


def _follow_plan(plan: Plan, model: PreparedModel, r: int | None) -> Iterator[Intermediate]:
    """Yield the intermediate models of the plan's methods, or raise the last failure if none has converged."""
    run = _Run(model, plan, r)
    for method in plan.try_in_turn:
        has_succeeded = yield from run.attempt(method)
        if has_succeeded:
            # The driver gets this far only if none of that method's models was accurate enough.
            for careful_method in plan.if_inaccurate:
                yield from run.attempt(careful_method)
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
        #: Whether some method has yielded a model that is neither an iterate nor preliminary.
        self.has_converged = False
        #: What to raise if none does.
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
            for decomposition, compressed in self._approximations(method):
                yield Intermediate(self._model, decomposition, compressed, self._plan.check_budget)
                if compressed.convergence is None and not compressed.is_preliminary:
                    self.has_converged = True
        except (ConvergenceError, SingularModelError, UnstableModelError) as error:
            self._note_failure(method, error)
            return False
        return self.has_converged

    def _approximations(self, method: Method) -> Approximations:
        """Yield the method's compressed models. Whenever it finds an unstable pole, deflate that and start again."""
        prepared = self._prepared[method.prepare]
        while True:
            try:
                yield from method.compress(self._model, prepared)
                return
            except UnstablePoleFound as pole:  # it goes back to the first stage, here and nowhere else
                is_deflated = isinstance(prepared, SparseDecomposition) and prepared.deflate(pole)
                if not is_deflated:
                    raise

    def _note_failure(self, method: Method, error: Exception) -> None:
        """Remember why a method has failed, or raise that at once if no other method could meet the request."""
        self.failure = _with_sign_advice(error, self._prepared.get(method.prepare))
        # The dense method may take minutes, only to find more poles to keep than r has room for.
        must_keep_poles = self._model.options.balancing != 'lqg'
        has_no_room = self._r is not None and self._r <= MAX_DEFLATED_POLES
        if isinstance(error, TooManyUnstablePoles) and must_keep_poles and has_no_room:
            raise self.failure from None

        first_sentence = str(error).split('. ')[0]
        logger.info(f'{first_sentence}. Switching to another solver, if there is one.')
        preparation_has_failed = not self._prepared
        model_is_to_blame = not isinstance(error, ConvergenceError)
        if preparation_has_failed or model_is_to_blame:
            self._ruled_out.append(method.prepare)


def _with_sign_advice(error: Exception, prepared: Any) -> Exception:
    """Add to an error about unstable poles that A may have the wrong sign, if it looks so."""
    if isinstance(error, UnstableModelError) and isinstance(prepared, SparseDecomposition) and prepared.has_wrong_sign:
        return UnstableModelError(f'{error} {sign_advice(prepared.finite.system.discrete)}')
    return error
