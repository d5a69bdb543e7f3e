"""A small dense model so close to a large original that it tells where a reduced model's error peaks."""

import copy
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from pymor.core.logger import log_levels

from pymor_spa.errors import SPAError
from pymor_spa.reductors.lrspa import LRSPAReductor
from pymor_spa.systems.matrices import Matrices, matrices_of

#: A thousand values of a dense model of this order take about a second.
_MOST_STATES = 300
#: Hankel values below this fraction of the largest may be the noise of low-rank Gramians.
_FAINTEST = 1e-9


def guide_of(reductor: LRSPAReductor) -> Matrices:
    """Return a dense model with E = I and the original's sampling time."""
    values = reductor.hsv()
    count = int(np.sum(values > _FAINTEST * values[np.isfinite(values)].max(initial=0)))
    order = min(count, _MOST_STATES, len(values) - 1)
    # The copy shares the Gramians, and leaves `reconstruct` to the user's last model.
    return matrices_of(copy.copy(reductor).reduce(order, projection='sr', s0=np.inf))


def find_guide(model: Any, reductor: LRSPAReductor | None = None) -> Matrices | None:
    """Return a guide if one can be had. The user did not ask for this reduction, so it is silent."""
    with warnings.catch_warnings(), log_levels({'pymor': 'ERROR'}), suppress(SPAError, MemoryError):
        warnings.simplefilter('ignore')
        return guide_of(reductor or LRSPAReductor(model))
    return None
