"""A request for the modes that matter most, as a second-order model."""

from dataclasses import dataclass, field
from typing import cast

from pymor_spa.errors import InputError, warn
from pymor_spa.failures import DAMPING_ADVICE
from pymor_spa.models.projection import Projection
from pymor_spa.models.second_order import SecondOrder
from pymor_spa.response.grids import Bands
from pymor_spa.spa.balance.order import warn_of_unmet_tol
from pymor_spa.spa.modes.ranking import Ranking
from pymor_spa.spa.request import Request
from pymor_spa.spa.verify.checks import Result
from pymor_spa.spa.verify.intermediate import Intermediate
from pymor_spa.spa.verify.report import report

#: The coupling is too strong if leaving it out changes the response by this fraction of the peak gain.
_MAX_COUPLING = 0.1
#: Down to this fraction, it is also too strong if it changes more than the largest mode that is left out.
_NEGLIGIBLE_COUPLING = 1e-3


@dataclass(frozen=True)
class ModesRequest(Request):
    """A request for the dominant modes in some bands of frequencies. Its r is the number of modes."""

    bands: Bands = ()
    #: This holds the ranking for the latest intermediate model only.
    _rankings: dict[Intermediate, Ranking] = field(default_factory=dict)

    def is_served_by(self, intermediate: Intermediate) -> bool:
        ranking = self.ranking(intermediate)
        count = ranking.count(self.r, self.tol)
        if not intermediate.is_compressed:
            return True
        return count is not None and ranking.unresolved_dominant_frequency(count) is None

    def reduce(self, intermediate: Intermediate) -> Result:
        ranking = self.ranking(intermediate)
        count = self.count(intermediate)
        reduction = Projection(ranking.stable_part(count), V=None, W=None)
        return Result(intermediate, reduction, bound=ranking.plain_bound(count))

    def report(self, result: Result, failure: str | None) -> None:
        ranking = self.ranking(result.intermediate)
        count = self.count(result.intermediate)
        report(result, failure)
        warn_of_unmet_tol(self.tol, count, ranking.bounds[count])
        omega = ranking.unresolved_dominant_frequency(count)
        if omega is not None:
            warn(
                f'A mode near {omega:.3g} rad/s may matter more than some of those that were kept, but could not be '
                'told from its neighbours. The bound includes it. reduce() needs no single modes.'
            )
        coupling, peak_gain = ranking.coupling
        largest_dropped = ranking.contributions[~ranking.kept(count)].max(initial=0)
        allowed_coupling = min(_MAX_COUPLING * peak_gain, max(_NEGLIGIBLE_COUPLING * peak_gain, largest_dropped))
        if coupling > allowed_coupling:
            warn(
                f'The damping couples the modes too strongly: as separate modes they are off by up to {coupling:.2e}, '
                f'which is {coupling / peak_gain:.1%} of the peak gain. The bound includes that. '
                'reduce() keeps the coupling.'
            )

    def ranking(self, intermediate: Intermediate) -> Ranking:
        if intermediate not in self._rankings:
            self._rankings.clear()
            self._rankings[intermediate] = Ranking(intermediate, self.bands)
        return self._rankings[intermediate]

    def count(self, intermediate: Intermediate) -> int:
        """Return how many modes to keep, or say why the request cannot be met."""
        ranking = self.ranking(intermediate)
        count = ranking.count(self.r, self.tol)
        needed = ranking.min_count
        if self.r is not None and self.r < needed:
            message = f'{needed} modes are rigid, undamped or unstable, and must be kept. Choose count >= {needed}.'
            if cast(SecondOrder, intermediate.model.structure).is_undamped:
                message += f' The model has no damping. {DAMPING_ADVICE}'
            raise InputError(message)
        if count is not None:
            return count

        available = len(ranking.order)
        if self.r is not None:
            found = (
                'could be resolved' if intermediate.is_compressed else 'have a mass and link the inputs to the outputs'
            )
            raise InputError(f'count = {self.r} is too large: only {available} modes {found}. Lower it.')
        coupling = ranking.coupling.error
        cause = f', of which {coupling:.3g} is the coupling by the damping' if coupling else ''
        raise InputError(
            f'tol = {self.tol:g} cannot be met by modes: with {available} of them the bound is '
            f'{ranking.bounds[-1]:.3g}{cause}. Raise tol, pass count, or use reduce().'
        )
