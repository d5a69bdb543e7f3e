"""Whether a reduced model can be handed back, and what the user has to be told of it."""

from dataclasses import replace

import numpy as np

from pymor_spa.balance.order import choose_order, cuts_equal_values
from pymor_spa.errors import warn
from pymor_spa.fitting.passivity import is_passive
from pymor_spa.reductors.request import warn_of_order
from pymor_spa.reductors.stages import Stages
from pymor_spa.systems.cayley import in_continuous_time
from pymor_spa.systems.matrices import Matrices, thin_matrix
from pymor_spa.verify.checks import excess_error, is_stable, require_stable

#: The user is told if the original could not be reproduced to this fraction of its gain, ...
_TRUSTED = 1e-6
#: ... unless the error of the reduction is this much larger anyway.
_MUCH_LARGER = 100


def verify(stages: Stages, rom: Matrices, order: int) -> str | None:
    """Return what is wrong with a reduced core, if another route could mend it."""
    failure = _failure(stages, rom, order)
    if failure is not None:  # beyond the rank, the order is to blame
        choose_order(order, None, np.zeros(0), stages.largest_order)
    return failure


def _failure(stages: Stages, rom: Matrices, order: int) -> str | None:
    balancing = stages.options.balancing
    if balancing == 'lqg' or (order < stages.largest_order and cuts_equal_values(stages.values, order)):
        return None  # theory promises nothing
    if not is_stable(rom):
        return 'The reduced model is unstable.'
    if balancing == 'positive_real':
        return None if is_passive(in_continuous_time(rom), 'immittance') else 'The reduced model is not passive.'
    if balancing == 'bounded_real':
        gamma = stages.options.gamma
        if not is_passive(in_continuous_time(replace(rom, C=rom.C / gamma, D=rom.D / gamma)), 'scattering'):
            return 'The gain of the reduced model is not below gamma.'
    bound = stages.bounds[order - 1]
    error = excess_error(rom, thin_matrix(stages.balancing.model.D), stages.reference, bound)
    return None if error is None else f'The reduced model is off by {error:.2e}, against an error bound of {bound:.2e}.'


def report(stages: Stages, rom: Matrices, order: int, tol: float | None, failure: str | None) -> None:
    """Raise or warn of whatever no route could mend."""
    warn_of_order(stages, order, tol)
    if stages.options.balancing != 'lqg':
        require_stable(rom, order)
    elif not is_stable(rom):
        warn('The reduced model is unstable. LQG balancing keeps the closed loop stable, not the model itself.')
    warn_of_hidden_modes(stages)
    if failure is not None:
        warn(f'{failure} {_limit_of_accuracy(stages)}')
    warn_of_inaccuracy(stages, stages.tails[order - 1])


def warn_of_hidden_modes(stages: Stages) -> None:
    if count := stages.prepared.hidden_count:
        warn(
            f'The model has {count} hidden growing modes, which no input reaches or no output sees. They are kept, '
            'since the state grows all the same. If they are artefacts, remove them from the model.'
        )


def warn_of_inaccuracy(stages: Stages, reduction_error: float) -> None:
    prepared, reference = stages.prepared, stages.reference
    if prepared.zero_change > _TRUSTED:
        warn(
            f'{prepared.zero_count} slow poles cannot be told from 0 in double precision, and were put there. '
            f'That changes their response by {prepared.zero_change:.1e} of its size at the next pole. '
            'If they are not integrators, use a better realization, or pass stability_margin.'
        )
    if stages.unexplained > max(_TRUSTED * reference.gain, reduction_error / _MUCH_LARGER):
        warn(
            f'The model could be reproduced only to {reference.deviation:.1e}, at a gain of {reference.gain:.1e}. '
            f'The Hankel values and the error bound are no more accurate. {_limit_of_accuracy(stages)}'
        )


def _limit_of_accuracy(stages: Stages) -> str:
    if stages.prepared.split is None:
        return 'Either the Gramians or the linear solvers are not accurate enough. Tighten their tolerances.'
    alternative = ', or compression has missed a part of it' if stages.is_compressed else ''
    return (
        f'The original is too ill-conditioned for double precision{alternative}. '
        'Use a better realization, such as a modal or series form.'
    )
