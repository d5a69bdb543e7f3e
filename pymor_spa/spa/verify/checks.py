"""The check that every reduced model takes before it is handed back."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from pymor_spa.linalg.basics import gain
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import thin_matrix
from pymor_spa.models.transforms.cayley import in_continuous_time
from pymor_spa.response.passivity import is_passive
from pymor_spa.spa.balance.order import cuts_equal_values
from pymor_spa.spa.verify.intermediate import Intermediate
from pymor_spa.spa.verify.reference import ROUNDING_TOLERANCE

#: An error may exceed its bound by this factor. Some models attain the bound, and the Hankel values in it have errors
#: of their own.
_BOUND_SLACK = 1.001


class Measurement(NamedTuple):
    """The largest error that was found, the claim for it, and the error that would pass for rounding."""

    error: float
    bound: float
    rounding: float


@dataclass(frozen=True)
class Result:
    """The reduced stable part, and what is claimed of it."""

    intermediate: Intermediate
    reduction: Projection
    #: Its error bound, if that does not come from the Hankel values.
    bound: float | None = None

    @property
    def order(self) -> int:
        """The order of the whole reduced model, counting the unstable and polynomial part."""
        return self.reduction.system.order + self.intermediate.unstable_part.order

    @property
    def is_ambiguous(self) -> bool:
        """Whether its order cuts between equal Hankel values."""
        has_cut = 0 < self.order < self.intermediate.largest_order
        return has_cut and cuts_equal_values(self.intermediate.values, self.order)

    @property
    def has_claim(self) -> bool:
        """Whether anything is promised of its stability and its error."""
        return self.bound is not None or not self.is_ambiguous

    @property
    def plain_bound(self) -> float:
        """The bound on its error at all frequencies."""
        intermediate = self.intermediate
        if self.bound is not None:
            return self.bound
        if self.order == 0:  # the bound for order 1 still holds if the first value is added
            return float(intermediate.bounds[0] + 2 * intermediate.values[0])
        return float(intermediate.bounds[self.order - 1])

    def measure(self, points: list[complex]) -> Measurement:
        """Compare the result with the original, at the known samples and at these new points."""
        rom = self.reduction.system
        reference = self.intermediate.reference
        error_at_infinity = gain(rom.D - thin_matrix(self.intermediate.balancing.model.D))
        errors = [sample.error(sample.value_of(rom)) for sample in reference.samples + reference.at(points)]
        return Measurement(max([error_at_infinity, *errors]), self.plain_bound, ROUNDING_TOLERANCE * reference.gain)


def verify(result: Result) -> str | None:
    """Return what is wrong with a result, if a finer intermediate model could mend it."""
    rom = result.reduction.system
    options = result.intermediate.options
    if options.balancing == 'lqg' or not result.has_claim:
        return None  # theory promises nothing
    if not rom.is_stable:
        return 'The reduced model is unstable.'
    if options.balancing == 'positive_real':
        return None if is_passive(in_continuous_time(rom), 'immittance') else 'The reduced model is not passive.'
    if options.balancing == 'bounded_real':
        normalized = replace(rom, C=rom.C / options.gamma, D=rom.D / options.gamma)
        if not is_passive(in_continuous_time(normalized), 'scattering'):
            return 'The gain of the reduced model is not below gamma.'

    reference = result.intermediate.reference
    points = reference.points_beside(rom.poles(), 1 + reference.point_count // 2)
    error, bound, rounding = result.measure(points)
    if error <= _BOUND_SLACK * bound + rounding:
        return None
    return f'The reduced model is off by {error:.2e}, against an error bound of {bound:.2e}.'
