"""Running the first three stages along one route after another, until the result can be trusted."""

from collections.abc import Callable
from dataclasses import replace

from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel

from pymor_spa.errors import ConvergenceError, SingularModelError, UnstableModelError
from pymor_spa.reductors.routes import Dense, Krylov, Options, Route, Sparse, routes_for
from pymor_spa.reductors.stages import Stages

#: If the intermediate model is further than this fraction of the gain from the original, the next route is tried.
_ACCURATE = 1e-7
_FAILURES = ConvergenceError, SingularModelError, UnstableModelError

logger = getLogger('pymor.spa.verify')


class Pipeline:
    def __init__(self, model: LTIModel, options: Options) -> None:
        self._model, self._options, self._routes = model, options, routes_for(model, options)
        self._route: Route | None = None
        self._stages: Stages | None = None
        self._is_checked = False

    @property
    def stages(self) -> Stages:
        """The stages with compression finished."""
        return self.stages_for(_is_finished)

    def stages_for(self, is_enough: Callable[[Stages], bool]) -> Stages:
        """Compress until a draft is enough. It has to agree with the original as closely as it claims."""
        if self._stages is None or not (_is_finished(self._stages) or is_enough(self._stages)):
            self._stages = self._first_that_works(self._stages, lambda s: is_enough(s) and not _is_off(s))
        if not self._is_checked and _is_finished(self._stages):
            while _is_off(self._stages):
                deviation = self._stages.reference.deviation
                if not self.take_next_route(f'The intermediate model is off by {deviation:.1e}.'):
                    break
            self._is_checked = True
        return self._stages

    def take_next_route(self, reason: str) -> bool:
        """Tell whether there was another route that is no worse. For a draft, it is to finish."""
        current = self._stages
        if current is None or not _is_finished(current):
            return self.stages is not current
        # Other sparse solvers stand by in case this one fails. They are no more accurate.
        self._routes = [route for route in self._routes if isinstance(route, (type(self._route), Dense))]
        while self._routes:
            logger.info(f'{reason} Trying a more careful route.')
            try:
                stages = self._first_that_works(None, _is_finished)
            except _FAILURES:
                self._routes = []
                break
            if stages.bounds[-1] <= max(current.bounds[-1], _ACCURATE * stages.reference.gain):
                self._stages = stages
                return True
        return False

    def _first_that_works(self, draft: Stages | None, is_enough: Callable[[Stages], bool]) -> Stages:
        """Go on with a draft if there is one, and then with the next routes. A failure uses up no route."""
        routes = [self._route, *self._routes] if draft and self._route else list(self._routes)
        while True:
            route = routes.pop(0)
            try:
                stages = self._advanced(draft, route)
                while not (_is_finished(stages) or is_enough(stages)):
                    stages = self._advanced(stages, route)
                self._route, self._routes = route, routes
                return stages
            except _FAILURES as error:
                # The same route with more care would end the same way, and so would other sparse solvers if
                # the model itself is to blame.
                skipped = (type(route),) if isinstance(error, ConvergenceError) else (type(route), Sparse, Krylov)
                draft, routes = None, [other for other in routes if not isinstance(other, skipped)]
                if not routes:
                    raise
                logger.info(f'{str(error).split(". ")[0]}. Switching to another solver.')

    def _advanced(self, stages: Stages | None, route: Route) -> Stages:
        draft = None if stages is None else stages.intermediate.draft
        if stages is None or draft is None or draft.finer is None:
            return Stages(self._model, self._options, *route.run(self._model, self._options))
        finer, draft.finer = draft.finer, None  # it cannot be called twice, not even after an interruption
        return Stages(self._model, self._options, stages.prepared, replace(finer(), spare=stages.intermediate.spare))


def _is_finished(stages: Stages) -> bool:
    return stages.intermediate.draft is None


def _is_off(stages: Stages) -> bool:
    return stages.unexplained > _ACCURATE * stages.reference.gain
