"""From the r and tol that `LRSPAReductor.reduce` was given to the order of the reduced model."""

from pymor_spa.balance.order import choose_order, warn_of_equal_values, warn_of_unmet_tol
from pymor_spa.errors import InputError, warn
from pymor_spa.linalg.basics import EPS
from pymor_spa.linalg.schur import block_eigenvalues, stability_margin
from pymor_spa.prepare.hidden import ON_THE_AXIS
from pymor_spa.reductors.stages import Stages
from pymor_spa.systems.failures import DAMPING_ADVICE, is_nearly_all, sign_advice
from pymor_spa.systems.matrices import matrices_of
from pymor_spa.systems.second_order import second_order

#: No route gives bounds below this fraction of the largest Hankel value.
_FINEST = 1e-12
#: If compression has left out more than this fraction of the largest value, a finer one may be worth its time, ...
_COARSE = 1e-7
#: ... and it is, if that is more than this share of the error that the request allows.
_LEFT_OUT_SHARE = 0.5
#: Smaller plants may well have nothing but unstable poles.
_SUSPICIOUS_COUNT = 10


def chosen_order(stages: Stages, r: int | None, tol: float | None) -> int:
    """A request for every state, by r or by tol, gets a minimal realization."""
    n, kept, largest = stages.model.order, stages.kept_order, stages.largest_order
    if r is not None and r < kept:
        timing = '' if stages.kept.discrete else ' If the model is in discrete time, give it a sampling time.'
        advice = f' {sign_advice(stages.kept.discrete)}' if _has_wrong_sign(stages, 2) else ''
        if (structure := second_order(matrices_of(stages.model))) is not None and structure.is_undamped:
            advice, timing = f' The model has no damping. {DAMPING_ADVICE}', ''
        kinds = 'are unstable or marginally stable'
        if stages.derivative.order:
            kinds, timing = ('are unstable or ' if stages.kept.order else '') + 'make the improper term in s,', ''
        raise InputError(f'{kept} of the {n} states {kinds} and must be kept. Choose r >= {kept}.{advice}{timing}')
    # Only a tolerance that the rounding of the gain itself would break is refused for a model that was not compressed.
    is_attainable = tol is not None and not stages.is_compressed and tol >= EPS * stages.balancing.largest
    if r == n or (r is None and is_attainable):
        r = largest
    elif r is not None and tol is None and not stages.is_compressed and stages.values[r - 1] > 0:
        largest = max(largest, r)  # values at the level of rounding errors are worth a try, which the check judges
    return choose_order(r, tol, stages.bounds, largest)


def is_out_of_reach(stages: Stages, r: int | None, tol: float | None) -> bool:
    """Tell whether compression is too coarse for a request that double precision could meet."""
    if not stages.is_compressed or stages.largest_order == 0:
        return False
    left_out, finest = stages.bounds[-1] - stages.tails[-1], stages.balancing.largest
    by_order = 0.0 if r is None else stages.tails[min(r, len(stages.tails)) - 1]
    if tol is None and r is not None and stages.largest_order < r < stages.model.order:
        return True
    if r is None and tol is not None and _FINEST * finest <= tol < stages.bounds[stages.largest_order - 1]:
        return True
    return bool(left_out > _COARSE * finest and left_out > _LEFT_OUT_SHARE * max(by_order, tol or 0))


def warn_of_order(stages: Stages, order: int, tol: float | None) -> None:
    if order < stages.largest_order:
        warn_of_equal_values(stages.values, order)
    if order < stages.largest_order or stages.is_compressed:
        warn_of_unmet_tol(tol, order, stages.bounds[order - 1])
    elif tol is not None and stages.reference.deviation > tol:
        warn(f'tol = {tol:g} is not met: rounding errors amount to {stages.reference.deviation:.1e}. Raise tol.')
    warn_of_wrong_sign(stages)


def warn_of_wrong_sign(stages: Stages) -> None:
    if _has_wrong_sign(stages, _SUSPICIOUS_COUNT):
        warn(f'Nearly all poles are unstable, and all of those are kept. {sign_advice(stages.kept.discrete)}')


def _has_wrong_sign(stages: Stages, fewest: int) -> bool:
    kept, poles = stages.kept, block_eigenvalues(stages.kept.A)
    growing = int((stability_margin(poles, kept.discrete) < -ON_THE_AXIS * abs(poles)).sum())
    return growing >= fewest and is_nearly_all(growing, kept.order + stages.balancing.model.order)
