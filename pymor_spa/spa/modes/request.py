"""A request for the modes that matter most, as a second-order model."""

from dataclasses import dataclass, field
from typing import Any, cast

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

#: The coupling is too strong if leaving it out changes the response by this share of the peak gain, or by more than
#: both the second share and the largest mode that is left out.
_STRONG, _NEGLIGIBLE = 0.1, 1e-3


@dataclass(frozen=True)
class ModesRequest(Request):
    """Its r is the number of modes."""

    bands: Bands = ()
    _rankings: dict[Intermediate, 'Ranking'] = field(default_factory=dict)

    def is_served_by(self, intermediate: Intermediate) -> bool:
        ranking = self.ranking(intermediate)
        count = ranking.count(self.r, self.tol)
        return not intermediate.is_compressed or (count is not None and ranking.rival(count) is None)

    def reduce(self, intermediate: Intermediate) -> Result:
        ranking, count = self.ranking(intermediate), self.count(intermediate)
        rom = ranking.stable_part(count)
        return Result(intermediate, Projection(rom, cast(Any, None), cast(Any, None)), bound=ranking.plain_bound(count))

    def report(self, result: Result, failure: str | None) -> None:
        ranking, count = self.ranking(result.intermediate), self.count(result.intermediate)
        report(result, failure)
        warn_of_unmet_tol(self.tol, count, ranking.bounds[count])
        if (omega := ranking.rival(count)) is not None:
            warn(
                f'A mode near {omega:.3g} rad/s may matter more than some of those that were kept, but could not be '
                'told from its neighbours. The bound includes it. reduce() needs no single modes.'
            )
        coupling, peak = ranking.coupling
        if coupling > min(_STRONG * peak, max(_NEGLIGIBLE * peak, ranking.sizes[~ranking.kept(count)].max(initial=0))):
            warn(
                f'The damping couples the modes too strongly: as separate modes they are off by up to {coupling:.2e}, '
                f'which is {coupling / peak:.1%} of the peak gain. The bound includes that. '
                'reduce() keeps the coupling.'
            )

    def ranking(self, intermediate: Intermediate) -> 'Ranking':
        if intermediate not in self._rankings:
            self._rankings.clear()
            self._rankings[intermediate] = Ranking(intermediate, self.bands)
        return self._rankings[intermediate]

    def count(self, intermediate: Intermediate) -> int:
        ranking, structure = self.ranking(intermediate), cast(SecondOrder, intermediate.model.structure)
        most, fewest, count = len(ranking.order), ranking.fewest, ranking.count(self.r, self.tol)
        if self.r is not None and self.r < fewest:
            advice = f' The model has no damping. {DAMPING_ADVICE}' * structure.is_undamped
            raise InputError(
                f'{fewest} modes are rigid, undamped or unstable, and must be kept. Choose count >= {fewest}.{advice}'
            )
        if count is None and self.r is not None:
            found = (
                'could be resolved' if intermediate.is_compressed else 'have a mass and link the inputs to the outputs'
            )
            raise InputError(f'count = {self.r} is too large: only {most} modes {found}. Lower it.')
        if count is None:
            coupling = ranking.coupling[0]
            cause = f', of which {coupling:.3g} is the coupling by the damping' * bool(coupling)
            raise InputError(
                f'tol = {self.tol:g} cannot be met by modes: with {most} of them the bound is '
                f'{ranking.bounds[-1]:.3g}{cause}. Raise tol, pass count, or use reduce().'
            )
        return count
