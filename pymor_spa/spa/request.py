"""What `reduce` was asked for: whether an intermediate model serves it, the order, and the result."""

from dataclasses import dataclass, replace

import numpy as np

from pymor_spa.errors import InputError, warn
from pymor_spa.failures import DAMPING_ADVICE, sign_advice
from pymor_spa.linalg.basics import EPS, gain
from pymor_spa.models.projection import Projection
from pymor_spa.spa.balance.order import check_order, choose_order, warn_of_equal_values, warn_of_unmet_tol
from pymor_spa.spa.residualize.algorithm import reduce_onto
from pymor_spa.spa.residualize.steady_state import with_value
from pymor_spa.spa.stopping import is_settled
from pymor_spa.spa.verify.channels import lost_channel_warning
from pymor_spa.spa.verify.checks import Result
from pymor_spa.spa.verify.intermediate import Intermediate
from pymor_spa.spa.verify.reference import ROUNDING
from pymor_spa.spa.verify.report import has_wrong_sign, report

#: No method gives bounds below this fraction of the largest Hankel value.
_FINEST = 1e-12
#: If compression has left out more than this fraction of the largest value, a finer one may be worth its time, ...
_COARSE = 1e-7
#: ... and it is, if that is more than this share of the error that the request allows.
_LEFT_OUT_SHARE = 0.5


@dataclass(frozen=True)
class Request:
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
        balancing = intermediate.balancing
        V, W = balancing.bases(chosen_order(intermediate, self.r, self.tol) - intermediate.unstable_part.order)
        reduction = reduce_onto(balancing.model, V, W, self.s0, intermediate.solves)
        return Result(intermediate, self._finished(intermediate, reduction))

    def report(self, result: Result, failure: str | None) -> None:
        intermediate, order, tol = result.intermediate, result.order, self.tol
        if failure is not None:  # beyond the rank, the order is to blame
            check_order(order, intermediate.largest_order)
        if order < intermediate.largest_order:
            warn_of_equal_values(intermediate.values, order)
        if order < intermediate.largest_order or intermediate.is_compressed:
            warn_of_unmet_tol(tol, order, intermediate.bounds[order - 1])
        elif tol is not None and (deviation := intermediate.uncertainty.deviation) > tol:
            warn(f'tol = {tol:g} is not met: rounding errors amount to {deviation:.1e}. Raise tol.')
        report(result, failure)
        is_plain = intermediate.options.balancing == 'lyapunov' and not self.has_weights
        if is_plain and (message := lost_channel_warning(result, self.initial_state_count)):
            warn(message)

    def _finished(self, intermediate: Intermediate, reduction: Projection) -> Projection:
        """Choose the coordinates, and give the model the original's value at s0 as far as that is known."""
        reduction, reference = intermediate.state_map.in_coordinates(reduction, self.projection), intermediate.reference
        # The reference is that of the core, so it does not apply where the kept part was balanced too.
        if np.isinf(self.s0) or intermediate.unstable_part is not intermediate.decomposition.unstable_part:
            return reduction
        sample, rounding = reference.matched(self.s0), ROUNDING * reference.gain
        if sample is None:
            return reduction
        # Beside a large unstable part, the value is known less well than the reduced model has it already.
        unstable = ROUNDING * gain(intermediate.unstable_part.response(np.array([self.s0]), as_found=True)[0])
        if gain(sample.value - sample.value_of(reduction.system)) <= unstable > rounding:
            return reduction
        harmless = float(intermediate.uncertainty.estimated_at(np.array([self.s0 - reduction.system.steady_point]))[0])
        allowed = intermediate.uncertainty.largest + sample.allowance
        return replace(reduction, system=with_value(reduction.system, self.s0, sample.value.real, harmless, allowed))


def chosen_order(intermediate: Intermediate, r: int | None, tol: float | None) -> int:
    """A request for every state, by r or by tol, gets a minimal realization."""
    n, largest = intermediate.model.operators.order, intermediate.largest_order
    if r is not None and r < intermediate.unstable_part.order:
        raise _too_few_states(intermediate)
    # Only a tolerance that the rounding of the gain itself would break is refused for a model that was not compressed.
    is_attainable = tol is not None and not intermediate.is_compressed and tol >= EPS * intermediate.balancing.scale
    if r == n or (r is None and is_attainable):
        r = largest
    elif r is not None and tol is None and not intermediate.is_compressed and intermediate.values[r - 1] > 0:
        largest = max(largest, r)  # values at the level of rounding errors are worth a try, which the check judges
    return choose_order(r, tol, intermediate.bounds, largest)


def is_too_coarse(intermediate: Intermediate, r: int | None, tol: float | None) -> bool:
    """Tell whether compression is too coarse for a request that double precision could meet."""
    if not intermediate.is_compressed or intermediate.largest_order == 0:
        return False
    scale, tails = intermediate.balancing.scale, intermediate.tails
    if tol is None and r is not None and intermediate.largest_order < r < intermediate.model.operators.order:
        return True
    if r is None and tol is not None and _FINEST * scale <= tol < intermediate.bounds[intermediate.largest_order - 1]:
        return True
    if tol is None and r is not None and (likely := intermediate.compressed.likely_error) is not None:
        # The error of the reduction itself is about twice the next Hankel value.
        return bool(likely > _COARSE * scale and likely > 2 * intermediate.values[min(r, len(tails) - 1)])
    left_out = intermediate.uncertainty.largest
    allowed = max(0.0 if r is None else tails[min(r, len(tails)) - 1], tol or 0)
    return bool(left_out > _COARSE * scale and left_out > _LEFT_OUT_SHARE * allowed)


def _too_few_states(intermediate: Intermediate) -> InputError:
    kept, structure = intermediate.unstable_part, intermediate.model.structure
    kinds, discrete = 'are unstable or marginally stable', kept.system.discrete
    advice = f' {sign_advice(discrete)}' if has_wrong_sign(intermediate, 2) else ''
    if structure is not None and structure.is_undamped:
        advice = f' The model has no damping. {DAMPING_ADVICE}'
    elif not discrete and not kept.is_improper:
        advice += ' If the model is in discrete time, give it a sampling time.'
    if kept.is_improper:
        kinds = ('are unstable or ' if kept.projection.order else '') + 'make the improper term in s,'
    count, n = kept.order, intermediate.model.operators.order
    return InputError(f'{count} of the {n} states {kinds} and must be kept. Choose r >= {count}.{advice}')
