"""What `reduce` was asked for: whether an intermediate model serves it, the order, and the result."""

from dataclasses import dataclass, replace

import numpy as np

from pymor_spa.errors import InputError, warn
from pymor_spa.failures import DAMPING_ADVICE, sign_advice
from pymor_spa.linalg.basics import EPS, gain
from pymor_spa.models.projection import Projection
from pymor_spa.spa.balance.order import check_order, choose_order, warn_of_equal_values, warn_of_unmet_tol
from pymor_spa.spa.residualize.algorithm import reduce_onto
from pymor_spa.spa.residualize.steady_state import with_matched_value
from pymor_spa.spa.stopping import is_settled
from pymor_spa.spa.verify.channels import warn_of_lost_channel
from pymor_spa.spa.verify.checks import Result
from pymor_spa.spa.verify.intermediate import Intermediate
from pymor_spa.spa.verify.reference import ROUNDING_TOLERANCE
from pymor_spa.spa.verify.report import has_wrong_sign, report

#: No method gives bounds below this fraction of the largest Hankel value.
_MIN_RELATIVE_BOUND = 1e-12
#: A finer compression is not worth its time unless more than this fraction of the largest Hankel value was left out.
_NEGLIGIBLE_COMPRESSION_ERROR = 1e-7
#: Beyond that, compression may use up this fraction of the error that the request allows.
_MAX_COMPRESSION_FRACTION = 0.5


@dataclass(frozen=True)
class Request:
    """The arguments of `LRSPAReductor.reduce`, and the three steps in which the driver serves them.

    The driver asks `is_served_by` of each intermediate model, lets `reduce` make a result, and ends with `report`.
    Weighted, modal and controller reduction are subclasses.
    """

    r: int | None
    tol: float | None
    s0: float
    projection: str = 'sr'
    #: Whether the user has said how much each channel counts.
    has_weights: bool = False
    #: So many of the last inputs stand for an initial state.
    initial_state_count: int = 0

    def is_served_by(self, intermediate: Intermediate) -> bool:
        """Tell whether a finer intermediate model would be of no use."""
        if not intermediate.is_converged and not is_settled(intermediate, self.r, self.tol, self.s0):
            return False
        return not is_too_coarse(intermediate, self.r, self.tol)

    def reduce(self, intermediate: Intermediate) -> Result:
        """Choose the order, and reduce the stable part with the paper's Algorithm 2."""
        balancing = intermediate.balancing
        stable_order = chosen_order(intermediate, self.r, self.tol) - intermediate.unstable_part.order
        V, W = balancing.bases(stable_order)
        reduction = reduce_onto(balancing.model, V, W, self.s0, intermediate.solves)
        return Result(intermediate, self._finalized(intermediate, reduction))

    def report(self, result: Result, failure: str | None) -> None:
        """Warn or raise where the final result falls short. `failure` is what `verify` has found wrong with it."""
        intermediate = result.intermediate
        if failure is not None:  # beyond the rank, the order is to blame
            check_order(result.order, intermediate.largest_order)
        self._warn_of_order(intermediate, result.order)
        report(result, failure)
        all_channels_count_alike = intermediate.options.balancing == 'lyapunov' and not self.has_weights
        if all_channels_count_alike:
            warn_of_lost_channel(result, self.initial_state_count)

    def _warn_of_order(self, intermediate: Intermediate, order: int) -> None:
        """Warn if the order cuts between equal Hankel values, or does not meet `tol`."""
        discards_states = order < intermediate.largest_order
        if discards_states:
            warn_of_equal_values(intermediate.values, order)
        if discards_states or intermediate.is_compressed:
            warn_of_unmet_tol(self.tol, order, intermediate.bounds[order - 1])
        elif self.tol is not None:
            rounding_error = intermediate.uncertainty.deviation
            if rounding_error > self.tol:
                warn(f'tol = {self.tol:g} is not met: rounding errors amount to {rounding_error:.1e}. Raise tol.')

    def _finalized(self, intermediate: Intermediate, reduction: Projection) -> Projection:
        """Choose the coordinates, and give the model the original's value at s0 as far as that is known."""
        reduction = intermediate.state_map.in_coordinates(reduction, self.projection)
        rom = reduction.system
        reference = intermediate.reference
        # The reference is that of the stable part, so it does not apply where the unstable part was balanced too.
        if np.isinf(self.s0) or intermediate.balances_unstable_part:
            return reduction
        sample = reference.at_matching_point(self.s0)
        if sample is None:
            return reduction

        # Beside a large unstable part, the value is known less well than the reduced model has it already.
        unstable_value = intermediate.unstable_part.response(np.array([self.s0]), as_found=True)[0]
        reference_error = ROUNDING_TOLERANCE * gain(unstable_value)
        reference_is_noisy = reference_error > ROUNDING_TOLERANCE * reference.gain
        mismatch = gain(sample.value - sample.value_of(rom))
        if reference_is_noisy and mismatch <= reference_error:
            return reduction

        uncertainty = intermediate.uncertainty
        harmless = float(uncertainty.estimated_at(np.array([self.s0 - rom.steady_point]))[0])
        allowed = uncertainty.largest + sample.allowance
        return replace(reduction, system=with_matched_value(rom, self.s0, sample.value.real, harmless, allowed))


def chosen_order(intermediate: Intermediate, r: int | None, tol: float | None) -> int:
    """Return the order that r and tol lead to, counting the unstable and polynomial part.

    A request for every state, by r or by tol, gets a minimal realization.
    """
    if r is not None and r < intermediate.unstable_part.order:
        raise _too_few_states(intermediate)
    largest = intermediate.largest_order
    is_complete = not intermediate.is_compressed
    asks_for_every_state = r == intermediate.model.operators.order
    # Only a tolerance that the rounding of the gain itself would break is refused for a model that was not compressed.
    tol_is_attainable = is_complete and tol is not None and tol >= EPS * intermediate.balancing.scale
    if asks_for_every_state or (r is None and tol_is_attainable):
        r = largest
    elif r is not None and tol is None:
        # Values at the level of rounding errors are worth a try, which the check judges.
        is_worth_a_try = is_complete and intermediate.values[r - 1] > 0
        if is_worth_a_try:
            largest = max(largest, r)
    return choose_order(r, tol, intermediate.bounds, largest)


def is_too_coarse(intermediate: Intermediate, r: int | None, tol: float | None) -> bool:
    """Tell whether compression is too coarse for a request that double precision could meet."""
    largest = intermediate.largest_order
    if not intermediate.is_compressed or largest == 0:
        return False
    scale = intermediate.balancing.scale
    tails = intermediate.tails
    negligible = _NEGLIGIBLE_COMPRESSION_ERROR * scale

    if r is not None and tol is None:
        lacks_states = largest < r < intermediate.model.operators.order
        if lacks_states:
            return True
        likely_error = intermediate.compressed.likely_error
        if likely_error is not None:
            # The error of the reduction itself is about twice the next Hankel value.
            reduction_error = 2 * intermediate.values[min(r, len(tails) - 1)]
            return bool(likely_error > negligible and likely_error > reduction_error)

    if r is None and tol is not None:
        tol_is_attainable = tol >= _MIN_RELATIVE_BOUND * scale
        if tol_is_attainable and tol < intermediate.bounds[largest - 1]:
            return True

    left_out = intermediate.uncertainty.largest
    tail = 0.0 if r is None else tails[min(r, len(tails)) - 1]
    allowed = max(tail, tol or 0)
    return bool(left_out > negligible and left_out > _MAX_COMPRESSION_FRACTION * allowed)


def _too_few_states(intermediate: Intermediate) -> InputError:
    """Return the error for an order below that of the unstable and polynomial part."""
    unstable_part = intermediate.unstable_part
    if not unstable_part.is_improper:
        reason = 'are unstable or marginally stable'
    elif unstable_part.projection.order:
        reason = 'are unstable or make the improper term in s,'
    else:
        reason = 'make the improper term in s,'

    structure = intermediate.model.structure
    discrete = unstable_part.system.discrete
    advice = f' {sign_advice(discrete)}' if has_wrong_sign(intermediate, min_count=2) else ''
    if structure is not None and structure.is_undamped:
        advice = f' The model has no damping. {DAMPING_ADVICE}'
    elif not discrete and not unstable_part.is_improper:
        advice += ' If the model is in discrete time, give it a sampling time.'

    count = unstable_part.order
    n = intermediate.model.operators.order
    return InputError(f'{count} of the {n} states {reason} and must be kept. Choose r >= {count}.{advice}')
