"""A small dense model so close to a large original that it tells where a reduced model's error peaks."""

import warnings
from contextlib import suppress
from typing import Any

from pymor.core.logger import log_levels

from pymor_spa.errors import SPAError
from pymor_spa.reductors.lrspa import LRSPAReductor, stages_of
from pymor_spa.residualize.algorithm import truncate
from pymor_spa.systems.matrices import Matrices, parallel
from pymor_spa.systems.slope import with_derivative

#: A thousand values of a dense model of this order take about a second.
_MOST_STATES = 300


def guide_of(reductor: LRSPAReductor) -> Matrices:
    """Return the intermediate model with the kept part, less its weakest states."""
    stages = stages_of(reductor)
    balancing = stages.balancing
    core = truncate(balancing.model, *balancing.bases(min(balancing.rank, _MOST_STATES))).rom
    return with_derivative(parallel(core, stages.kept), stages.derivative)


def find_guide(model: Any, reductor: LRSPAReductor | None = None) -> Matrices | None:
    """Return a guide if one can be had. The user did not ask for this reduction, so it is silent."""
    with warnings.catch_warnings(), log_levels({'pymor': 'ERROR'}), suppress(SPAError, MemoryError):
        warnings.simplefilter('ignore')
        return guide_of(reductor or LRSPAReductor(model))
    return None
