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

#: Singular values of M below this fraction of the largest are the errors of its computation.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class UnstablePart:
    """The unstable and polynomial part of a model. It is not reduced, but added to the result as it is."""

    #: The spectral projection on the unstable and marginal poles.
    projection: Projection
    #: The same poles as the matrices have them: before those near 0 were put there, and before uncontrollable or
    #: unobservable ones were dropped.
    as_found: StateSpace
    #: The factor M of s.
    polynomial: Array | None = None
    #: How many of the first poles `as_found` lie at s = 0, or at z = 1 in discrete time.
    zero_count: int = 0
    #: The relative change of their response, at the next pole, from putting them exactly there.
    zero_change: float = 0.0
    #: Closer to a pole at 0, the errors in the matrices outweigh what is to be checked.
    unreliable_below: float = 0.0
    #: How many of its growing modes are uncontrollable or unobservable.
    nonminimal_count: int = 0
    #: What the user has to be told of a structure's rigid-body modes.
    warning: str | None = None

    @classmethod
    def none(cls, whole: StateSpace, polynomial: Array | None = None) -> 'UnstablePart':
        """Return the part without poles for a system that is stable."""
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
        """Return the transfer function at each point, with the term in s."""
        system = self.as_found if as_found else self.system
        values = system.response(points)
        return values if self.polynomial is None else values + points[:, None, None] * self.polynomial

    def added_to(self, stable_part: StateSpace) -> StateSpace:
        """Return the sum with a dense system with E = I. Its states come first, and those of the term in s last."""
        proper = parallel(stable_part, self.system)
        if self.polynomial is None:
            return proper
        differentiator = self._differentiator
        return replace(parallel(proper, differentiator), E=spla.block_diag(proper.mass, differentiator.E))

    @cached_property
    def _differentiator(self) -> StateSpace:
        """A realization of s·M."""
        if self.polynomial is None:
            return self.system.stateless()
        U, values, Vt = svd(self.polynomial)
        rank = int(np.sum(values > _RANK_TOLERANCE * values[0]))
        P = U[:, :rank] * np.sqrt(values[:rank])
        Q = np.sqrt(values[:rank, None]) * Vt[:rank]
        return StateSpace(
            A=np.eye(2 * rank),
            B=np.vstack([0 * Q, -Q]),
            C=np.hstack([P, 0 * P]),
            D=0 * P @ Q,
            E=np.eye(2 * rank, k=rank),
        )


@dataclass(frozen=True)
class Spectrum:
    """A model as the sum of three spectral projections, the constant D, and a term in s."""

    stable: Projection
    #: The poles at s = 0, or at z = 1 in discrete time.
    zero: Projection
    #: The other unstable or marginal poles.
    unstable: Projection
    D: Array
    #: The part of the algebraic states that follows the input at once.
    lifting: Array | None
    #: The magnitude of the slowest pole that is not at 0.
    slowest: float
    #: The factor of s in the transfer function.
    polynomial: Array | None = None
