"""The part of a model that is kept exactly: its unstable and marginal poles, and a term in s.

The term s·M needs a singular E. With M = P Q of the least inner size, the equations ẋ₂ = x₁ and 0 = x₂ − Q u, and the
output P x₁, give s·M u.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as spla

from pymor_spa.linalg.basics import Array, svd
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace, parallel

#: Smaller singular values of M are the errors of its computation.
_RANK = 1e-9


@dataclass(frozen=True)
class UnstablePart:
    projection: Projection
    #: The same poles as the matrices have them: before those near 0 were put there, and hidden ones dropped.
    as_found: StateSpace
    #: The factor M of s.
    polynomial: Array | None = None
    #: How many of the first poles `as_found` lie at the steady state's point, ...
    zero_count: int = 0
    #: ... and by what share of their response at the next pole they were changed to put them there.
    zero_change: float = 0.0
    #: Closer to a pole at 0, the errors in the matrices outweigh what is to be checked.
    unreliable_below: float = 0.0
    #: How many hidden growing modes it has.
    nonminimal_count: int = 0
    #: What the user has to be told of a structure's rigid-body modes.
    warning: str | None = None

    @classmethod
    def none(cls, whole: StateSpace, polynomial: Array | None = None) -> 'UnstablePart':
        return cls(Projection.empty(whole), whole.stateless(), polynomial)

    @property
    def system(self) -> StateSpace:
        return self.projection.system

    @property
    def is_improper(self) -> bool:
        return self.polynomial is not None

    @property
    def order(self) -> int:
        return self.projection.order + self._differentiator.order

    def response(self, points: Array, *, as_found: bool = False) -> Array:
        values = (self.as_found if as_found else self.system).response(points)
        return values if self.polynomial is None else values + points[:, None, None] * self.polynomial

    def added_to(self, core: StateSpace) -> StateSpace:
        """Return the sum with a dense system with E = I. Its states come first, and those of the term in s last."""
        proper, differentiator = parallel(core, self.system), self._differentiator
        if self.polynomial is None:
            return proper
        return replace(parallel(proper, differentiator), E=spla.block_diag(proper.mass, differentiator.E))

    @cached_property
    def _differentiator(self) -> StateSpace:
        if self.polynomial is None:
            return self.system.stateless()
        U, values, Vt = svd(self.polynomial)
        k = int(np.sum(values > _RANK * values[0]))
        P, Q = U[:, :k] * np.sqrt(values[:k]), np.sqrt(values[:k, None]) * Vt[:k]
        return StateSpace(np.eye(2 * k), np.vstack([0 * Q, -Q]), np.hstack([P, 0 * P]), 0 * P @ Q, np.eye(2 * k, k=k))


@dataclass(frozen=True)
class Spectrum:
    """A model as the sum of three parts and a polynomial."""

    stable: Projection
    zero: Projection
    unstable: Projection
    D: Array
    #: The share of the input in the algebraic states.
    lifting: Array | None
    #: The magnitude of the slowest pole that is not at 0.
    slowest: float
    #: The factor of s in the transfer function.
    polynomial: Array | None = None
