"""A small dense model so close to a large original that it tells where a reduced model's error peaks."""

import warnings
from contextlib import suppress
from typing import Any

from pymor.core.logger import log_levels

from pymor_spa.errors import SPAError
from pymor_spa.models.state_space import StateSpace
from pymor_spa.reductors.lrspa import LRSPAReductor, intermediate_of

#: A thousand values of a dense model of this order take about a second.
_MAX_SURROGATE_ORDER = 300


def surrogate_of(reductor: LRSPAReductor) -> StateSpace:
    """Return the intermediate model with the unstable and polynomial part, less its weakest states."""
    intermediate, ports = intermediate_of(reductor)
    return ports.unscaled(intermediate.truncated(_MAX_SURROGATE_ORDER))


def find_surrogate(source: Any) -> StateSpace | None:
    """Return a surrogate for a `ModelResponse` if one can be had. Nobody asked for this reduction, so it is silent."""
    with warnings.catch_warnings(), log_levels({'pymor': 'ERROR'}), suppress(SPAError, MemoryError):
        warnings.simplefilter('ignore')
        # The model's own initial state has no bearing on its frequency response.
        reductor = source.reductor or LRSPAReductor(source.lti, initial_state=source.lti.solution_space.zeros())
        return surrogate_of(reductor)
    return None
