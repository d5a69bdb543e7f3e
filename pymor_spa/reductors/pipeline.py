"""Running the first three stages along one route after another, until the result can be trusted."""

from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel

from pymor_spa.errors import ConvergenceError, SingularModelError, UnstableModelError
from pymor_spa.reductors.routes import Dense, Krylov, Options, Sparse, routes_for
from pymor_spa.reductors.stages import Stages

#: If the intermediate model is further than this fraction of the gain from the original, the next route is tried.
_ACCURATE = 1e-7
_FAILURES = ConvergenceError, SingularModelError, UnstableModelError

logger = getLogger('pymor.spa.verify')


class Pipeline:
    def __init__(self, model: LTIModel, options: Options) -> None:
        self._model, self._options, self._routes = model, options, routes_for(model, options)
        self.stages = self._first_that_works()
        while self.stages.unexplained > _ACCURATE * self.stages.reference.gain:
            if not self.take_next_route(f'The intermediate model is off by {self.stages.reference.deviation:.1e}.'):
                break

    def take_next_route(self, reason: str) -> bool:
        """Tell whether there was another route that is no worse."""
        # Other sparse solvers stand by in case this one fails. They are no more accurate.
        self._routes = [route for route in self._routes if isinstance(route, (self._kind, Dense))]
        while self._routes:
            logger.info(f'{reason} Trying a more careful route.')
            try:
                stages = self._first_that_works()
            except _FAILURES:
                break
            if stages.bounds[-1] <= max(self.stages.bounds[-1], _ACCURATE * stages.reference.gain):
                self.stages = stages
                return True
        return False

    def _first_that_works(self) -> Stages:
        while True:
            route = self._routes.pop(0)
            try:
                stages, self._kind = Stages(self._model, route, self._options), type(route)
                return stages
            except _FAILURES as error:
                # The same route with more care would end the same way, and so would other sparse solvers if
                # the model itself is to blame.
                skipped = (type(route),) if isinstance(error, ConvergenceError) else (type(route), Sparse, Krylov)
                self._routes = [other for other in self._routes if not isinstance(other, skipped)]
                if not self._routes:
                    raise
                logger.info(f'{str(error).split(". ")[0]}. Switching to another solver.')
