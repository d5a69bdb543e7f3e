"""The intermediate model: what the stages that do not depend on the order have made of the user's model."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, cast

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.failures import improper, unstable_pole
from pymor_spa.limits import DENSE_LIMIT
from pymor_spa.linalg.basics import Array, triangular_factor
from pymor_spa.models.projection import Projection, joined
from pymor_spa.models.state_space import StateSpace, parallel
from pymor_spa.response.solves import Solves, solves_for
from pymor_spa.spa.balance.field import field_balancing
from pymor_spa.spa.balance.order import tail_sums
from pymor_spa.spa.balance.riccati import riccati_balancing
from pymor_spa.spa.balance.square_root import Balancing
from pymor_spa.spa.compress.compressed_model import CompressedModel
from pymor_spa.spa.prepare.decomposition import Decomposition
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.unstable_part import UnstablePart
from pymor_spa.spa.residualize.algorithm import truncate
from pymor_spa.spa.residualize.reconstruction import StateMap, orthonormalized
from pymor_spa.spa.verify.reference import Reference, spread_factorizations
from pymor_spa.spa.verify.uncertainty import Uncertainty

#: A result from an iterate may differ by this share of its bound from that of the converged projection. Some models
#: attain their bound, so the bounds of all compressed models allow for it.
ITERATE_SHARE = 1e-3
#: If the intermediate model is off by more than this fraction of the gain, for no known reason, a finer one is sought.
_ACCURATE = 1e-7
#: The bound of a structure's projection may rise by this factor while its basis grows. More is a breakdown.
_SETBACK = 10


class Intermediate:
    def __init__(
        self, model: PreparedModel, decomposition: Decomposition, compressed: CompressedModel, check_budget: float
    ) -> None:
        self._check_budget = check_budget
        self.model, self.options, self.decomposition, self.compressed = model, model.options, decomposition, compressed
        self.balancing, self.unstable_part = self._balanced()
        #: What requests have derived from it, and later ones may use again.
        self.derived: dict[Hashable, Any] = {}

    def _balanced(self) -> tuple[Balancing, UnstablePart]:
        """Also return the part that stays as it is. LQG balancing takes in the unstable poles."""
        options, kept, system = self.options, self.decomposition.unstable_part, self.compressed.system
        if options.field and system is not None:
            return field_balancing(system, self.field_factor).above(self.compressed.noise_floor), kept
        if options.balancing == 'lyapunov':
            return self.compressed.balancing, kept
        if kept.is_improper:
            raise improper(1, discrete=False)
        if kept.order and (options.balancing != 'lqg' or kept.system.discrete):
            raise unstable_pole(kept.system.poles()[0], kept.system.discrete)
        whole = self.model.operators if system is None else parallel(system, kept.system)
        balancing = riccati_balancing(
            whole, options.balancing, options.gamma, self.model.operators.matrix_equation_solvers
        )
        return balancing, UnstablePart.none(kept.system) if kept.order else kept

    @property
    def is_compressed(self) -> bool:
        return not self.compressed.is_complete

    @property
    def is_converged(self) -> bool:
        return self.compressed.convergence is None

    @property
    def is_accurate(self) -> bool:
        """Whether it agrees with the original as closely as compression claims."""
        return self.uncertainty.unexplained <= _ACCURATE * self.reference.gain

    def supersedes(self, other: 'Intermediate') -> bool:
        if not other.is_converged or other.compressed.is_preliminary:
            return True
        if None not in (self.compressed.likely_error, other.compressed.likely_error):  # the same basis has grown
            return self.compressed.error.largest <= _SETBACK * other.compressed.error.largest
        return self.is_converged and self.bounds[-1] <= max(other.bounds[-1], _ACCURATE * self.reference.gain)

    @cached_property
    def reference(self) -> Reference:
        """It costs solves, which an iterate that is too coarse anyway does not need."""
        shifts = self.decomposition.shifts
        ready = spread_factorizations(shifts.release() if shifts else {}, self.unstable_part.system.discrete)
        return Reference(self.decomposition, self.compressed, self.balancing, ready, self._check_budget)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.compressed, self.balancing.noise_floor, self.reference.samples)

    @property
    def largest_order(self) -> int:
        return self.unstable_part.order + self.balancing.rank

    @cached_property
    def values(self) -> Array:
        """The characteristic values, with ∞ for each kept state. Those that compression left out are missing."""
        values, n = (
            np.append(np.full(self.unstable_part.order, np.inf), self.balancing.values),
            self.model.operators.order,
        )
        is_complete = self.compressed.system is not None and not self.is_compressed
        length = n if is_complete else min(n, max(len(values), self.largest_order + 1))
        return np.pad(values, (0, max(0, length - len(values))))[:length]

    @cached_property
    def tails(self) -> Array:
        """Twice the sum of the discarded values, for the orders from 1 on. It bounds the error of the last stages."""
        values = np.append(self.values, 0)
        tails = tail_sums(values / np.hypot(1, values) if self.options.balancing == 'lqg' else values)
        return tails * (1 + ITERATE_SHARE * self.is_compressed)

    @property
    def bounds(self) -> Array:
        return self.tails + self.uncertainty.largest

    @cached_property
    def solves(self) -> Solves:
        """Solves with the model that was balanced."""
        return self.decomposition.original if self.compressed.system is None else solves_for(self.balancing.model)

    def truncated(self, most_states: int = DENSE_LIMIT) -> StateSpace:
        """Return the whole model, with only so many of the strongest states of the core."""
        balancing = self.balancing
        return self.unstable_part.added_to(
            truncate(balancing.model, *balancing.bases(min(balancing.rank, most_states))).system
        )

    @cached_property
    def field_factor(self) -> Array:
        """R, such that a state x of the projection has the length ‖R x‖ in the user's states."""
        projection = cast(Projection, self._in_users_states)
        if isinstance(projection.V, VectorArray):
            return orthonormalized(projection.V, needs_Q=False)[1]
        return triangular_factor(projection.V @ np.eye(projection.order))

    @cached_property
    def state_map(self) -> StateMap:
        projection = self._in_users_states
        if (
            projection is not None and self.unstable_part is not self.decomposition.unstable_part
        ):  # its states were balanced along with the others
            projection = joined([projection, self.decomposition.unstable_part.projection])
        return StateMap(
            self.model, self.decomposition, self.balancing.model, self.solves, projection, self.unstable_part
        )

    @property
    def _in_users_states(self) -> Projection | None:
        projection = self.compressed.projection
        if projection is None or self.decomposition.stable is None:
            return projection
        return projection.lazy().within(self.decomposition.stable)
