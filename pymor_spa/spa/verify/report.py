"""What the user has to be told of a result that no finer intermediate model could mend."""

import numpy as np

from pymor_spa.errors import warn
from pymor_spa.failures import is_nearly_all, sign_advice
from pymor_spa.linalg.schur import stability_margin
from pymor_spa.models.state_space import StateSpace
from pymor_spa.spa.balance.order import require_stable
from pymor_spa.spa.prepare.minimal_realization import ON_THE_AXIS
from pymor_spa.spa.verify.checks import Result
from pymor_spa.spa.verify.intermediate import Intermediate

#: The user is told if the original could not be reproduced to this fraction of its gain, ...
_TRUSTED = 1e-6
#: ... unless the error of the reduction is this much larger anyway.
_MUCH_LARGER = 100
#: Smaller plants may well have nothing but unstable poles.
_SUSPICIOUS_COUNT = 10


def report(result: Result, failure: str | None) -> None:
    intermediate, rom = result.intermediate, result.reduction.system
    if has_wrong_sign(intermediate, _SUSPICIOUS_COUNT):
        warn(f'Nearly all poles are unstable, and all of those are kept. {sign_advice(rom.discrete)}')
    if intermediate.options.balancing != 'lqg':
        require_stable(rom, result.order)
    elif _growing_count(rom, intermediate.decomposition.unstable_part.zero_count):
        warn('The reduced model is unstable. LQG balancing keeps the closed loop stable, not the model itself.')
    if count := intermediate.decomposition.unstable_part.nonminimal_count:
        warn(
            f'The model has {count} hidden growing modes, which no input reaches or no output sees beyond '
            'rounding errors. They are kept, since the state grows all the same. If they are artefacts, remove them.'
        )
    if failure is not None:
        warn(f'{failure} {_limit_of_accuracy(intermediate)}')
    warn_of_inaccuracy(intermediate, result.bound or intermediate.tails[max(0, result.order - 1)])


def warn_of_inaccuracy(intermediate: Intermediate, reduction_error: float) -> None:
    kept, uncertainty, gain = (
        intermediate.decomposition.unstable_part,
        intermediate.uncertainty,
        intermediate.reference.gain,
    )
    if not intermediate.compressed.is_proven:
        warn(
            'The matrices do not prove that the model is stable, and the search for unstable poles could not be '
            'finished, since too many modes are lightly damped. The reduced model may lack such a pole. '
            'Check the stability of the original by other means.'
        )
    if kept.warning:
        warn(kept.warning)
    if kept.zero_change > _TRUSTED:
        warn(
            f'{kept.zero_count} slow poles cannot be told from 0 with the digits that the matrices have, and were put '
            f'there. That changes their response by {kept.zero_change:.1e} of its size at the next pole. If they are '
            'not integrators, pass stability_margin, or use a realization that double precision resolves.'
        )
    if uncertainty.unexplained > max(_TRUSTED * gain, reduction_error / _MUCH_LARGER):
        warn(
            f'The model could be reproduced only to {uncertainty.deviation:.1e}, at a gain of {gain:.1e}. '
            f'The Hankel values and the error bound are no more accurate. {_limit_of_accuracy(intermediate)}'
        )


def has_wrong_sign(intermediate: Intermediate, fewest: int) -> bool:
    kept = intermediate.unstable_part.system
    growing = _growing_count(kept)
    return growing >= fewest and is_nearly_all(growing, kept.order + intermediate.balancing.model.order)


def _growing_count(system: StateSpace, integrators: int = 0) -> int:
    """Rounding may have moved so many `integrators` to either side."""
    poles = system.poles()
    poles = poles[np.argsort(abs(poles - system.steady_point))[integrators:]]
    return int(np.sum(stability_margin(poles, system.discrete) < -ON_THE_AXIS * abs(poles)))


def _limit_of_accuracy(intermediate: Intermediate) -> str:
    if intermediate.decomposition.stable is None:
        return 'Either the Gramians or the linear solvers are not accurate enough. Tighten their tolerances.'
    alternative = ', or compression has missed a part of it' if intermediate.is_compressed else ''
    return (
        f'The original is too ill-conditioned for double precision{alternative}. '
        'Use a better realization, such as a modal or series form.'
    )
