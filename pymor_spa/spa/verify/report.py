"""What the user has to be told of a result that no finer intermediate model could mend."""

import numpy as np

from pymor_spa.errors import warn
from pymor_spa.failures import is_nearly_all_unstable, sign_advice
from pymor_spa.linalg.schur import stability_margin
from pymor_spa.models.state_space import StateSpace
from pymor_spa.spa.balance.order import require_stable
from pymor_spa.spa.prepare.minimal_realization import AXIS_TOLERANCE
from pymor_spa.spa.verify.checks import Result
from pymor_spa.spa.verify.intermediate import Intermediate

#: The user is told if the original could not be reproduced to this fraction of its gain.
_MAX_SILENT_ERROR = 1e-6
#: That is not worth telling if the error of the reduction is this many times larger anyway.
_NEGLIGIBLE_ERROR_RATIO = 100
#: It takes so many unstable poles to suspect a wrong sign. Smaller plants may well have nothing but unstable poles.
_MIN_POLES_FOR_WRONG_SIGN = 10


def report(result: Result, failure: str | None) -> None:
    """Issue the warnings that all kinds of requests share, or raise if the reduced model is wrongly unstable."""
    intermediate = result.intermediate
    rom = result.reduction.system
    unstable_part = intermediate.decomposition.unstable_part
    if has_wrong_sign(intermediate, _MIN_POLES_FOR_WRONG_SIGN):
        warn(f'Nearly all poles are unstable, and all of those are kept. {sign_advice(rom.discrete)}')
    if intermediate.options.balancing != 'lqg':
        require_stable(rom, result.order)
    elif _unstable_pole_count(rom, unstable_part.zero_count):
        warn('The reduced model is unstable. LQG balancing keeps the closed loop stable, not the model itself.')
    count = unstable_part.nonminimal_count
    if count:
        warn(
            f'The model has {count} hidden growing modes, which no input reaches or no output sees beyond '
            'rounding errors. They are kept, since the state grows all the same. If they are artefacts, remove them.'
        )
    if failure is not None:
        warn(f'{failure} {_cause_of_inaccuracy(intermediate)}')
    reduction_error = result.bound or intermediate.tails[max(0, result.order - 1)]
    warn_of_inaccuracy(intermediate, reduction_error)


def warn_of_inaccuracy(intermediate: Intermediate, reduction_error: float) -> None:
    """Warn if the intermediate model may lack a pole, has moved one, or is further from the original than it claims."""
    unstable_part = intermediate.decomposition.unstable_part
    uncertainty = intermediate.uncertainty
    gain = intermediate.reference.gain
    if not intermediate.compressed.is_stability_proven:
        warn(
            'The matrices do not prove that the model is stable, and the search for unstable poles could not be '
            'finished, since too many modes are lightly damped. The reduced model may lack such a pole. '
            'Check the stability of the original by other means.'
        )
    if unstable_part.warning:
        warn(unstable_part.warning)
    if unstable_part.zero_change > _MAX_SILENT_ERROR:
        warn(
            f'{unstable_part.zero_count} slow poles cannot be told from 0 with the digits that the matrices have, and '
            f'were put there. That changes their response by {unstable_part.zero_change:.1e} of its size at the next '
            'pole. If they are not integrators, pass stability_margin, or use a realization that double precision '
            'resolves.'
        )
    if uncertainty.unexplained > max(_MAX_SILENT_ERROR * gain, reduction_error / _NEGLIGIBLE_ERROR_RATIO):
        warn(
            f'The model could be reproduced only to {uncertainty.deviation:.1e}, at a gain of {gain:.1e}. '
            f'The Hankel values and the error bound are no more accurate. {_cause_of_inaccuracy(intermediate)}'
        )


def has_wrong_sign(intermediate: Intermediate, min_count: int) -> bool:
    """Tell whether nearly all poles are unstable, and at least `min_count`, as they are if A has the wrong sign."""
    unstable = intermediate.unstable_part.system
    count = _unstable_pole_count(unstable)
    return count >= min_count and is_nearly_all_unstable(count, unstable.order + intermediate.balancing.model.order)


def _unstable_pole_count(system: StateSpace, integrator_count: int = 0) -> int:
    """Count the poles beyond the boundary of stability, but for integrators, which rounding may move to either side."""
    poles = system.poles()
    slowest_first = np.argsort(abs(poles - system.steady_point))
    poles = poles[slowest_first[integrator_count:]]
    return int(np.sum(stability_margin(poles, system.discrete) < -AXIS_TOLERANCE * abs(poles)))


def _cause_of_inaccuracy(intermediate: Intermediate) -> str:
    if intermediate.decomposition.stable is None:
        return 'Either the Gramians or the linear solvers are not accurate enough. Tighten their tolerances.'
    alternative = ', or compression has missed a part of it' if intermediate.is_compressed else ''
    return (
        f'The original is too ill-conditioned for double precision{alternative}. '
        'Use a better realization, such as a modal or series form.'
    )
