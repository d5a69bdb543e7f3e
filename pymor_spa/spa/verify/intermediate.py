"""The intermediate model: what the stages that do not depend on the order have made of the user's model."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, cast

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.failures import improper_error, unstable_pole_error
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

#: A result from an iterate may differ by this fraction of its bound from that of the converged projection. Some models
#: attain their bound, so the bounds of all compressed models allow for it.
ITERATE_TOLERANCE = 1e-3
#: If the intermediate model is off by more than this fraction of the gain, for no known reason, a finer one is sought.
_MAX_UNEXPLAINED_ERROR = 1e-7
#: The bound of a structure's projection may rise by this factor while its basis grows. More is a breakdown.
_MAX_BOUND_GROWTH = 10


class Intermediate:
    """A decomposed, compressed and balanced model, from which a reduced model of any order follows cheaply.

    Its orders, values and bounds count the states of the unstable and polynomial part, which come first.
    """

    def __init__(
        self, model: PreparedModel, decomposition: Decomposition, compressed: CompressedModel, check_budget: float
    ) -> None:
        self.model = model
        self.options = model.options
        self.decomposition = decomposition
        self.compressed = compressed
        self._check_budget = check_budget
        self.balancing, self.unstable_part = self._balance()
        #: What requests have derived from it, and later ones may use again.
        self.derived: dict[Hashable, Any] = {}

    def _balance(self) -> tuple[Balancing, UnstablePart]:
        """Return the balancing, and the part that is left out of it. LQG balancing takes in the unstable poles."""
        options = self.options
        stable_part = self.compressed.system
        unstable_part = self.decomposition.unstable_part
        if options.field and stable_part is not None:
            return field_balancing(stable_part, self.field_factor).with_noise_floor(
                self.compressed.noise_floor
            ), unstable_part
        if options.balancing == 'lyapunov':
            return self.compressed.balancing, unstable_part

        # The other balancings solve Riccati equations, for the whole model.
        if unstable_part.is_improper:
            raise improper_error(1, discrete=False)
        unstable = unstable_part.system
        takes_unstable_poles = options.balancing == 'lqg' and not unstable.discrete
        if unstable_part.order and not takes_unstable_poles:
            raise unstable_pole_error(unstable.poles()[0], unstable.discrete)
        operators = self.model.operators
        whole = operators if stable_part is None else parallel(stable_part, unstable)
        balancing = riccati_balancing(whole, options.balancing, options.gamma, operators.matrix_equation_solvers)
        if unstable_part.order:
            return balancing, UnstablePart.none(unstable)
        return balancing, unstable_part

    @property
    def balances_unstable_part(self) -> bool:
        """Whether the balancing has taken in the unstable poles, so that none is kept exactly."""
        return self.unstable_part is not self.decomposition.unstable_part

    @property
    def is_compressed(self) -> bool:
        return not self.compressed.is_complete

    @property
    def is_converged(self) -> bool:
        return self.compressed.convergence is None

    @property
    def is_accurate(self) -> bool:
        """Whether it agrees with the original as closely as compression claims."""
        return self.uncertainty.unexplained <= _MAX_UNEXPLAINED_ERROR * self.reference.gain

    def supersedes(self, earlier: 'Intermediate') -> bool:
        """Tell whether this model is to take the place of an earlier one."""
        if not earlier.is_converged or earlier.compressed.is_preliminary:
            return True
        basis_has_grown = self.compressed.likely_error is not None and earlier.compressed.likely_error is not None
        if basis_has_grown:
            return self.compressed.error.largest <= _MAX_BOUND_GROWTH * earlier.compressed.error.largest
        if not self.is_converged:
            return False
        return self.bounds[-1] <= max(earlier.bounds[-1], _MAX_UNEXPLAINED_ERROR * self.reference.gain)

    @cached_property
    def reference(self) -> Reference:
        """The original's values to check against. They cost solves, which an iterate that is too coarse never needs."""
        shifts = self.decomposition.shift_cache
        discrete = self.unstable_part.system.discrete
        # The factorizations that are not chosen are freed before the reference makes its own.
        factorizations = spread_factorizations(shifts.release(), discrete) if shifts else {}
        return Reference(self.decomposition, self.compressed, self.balancing, factorizations, self._check_budget)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.compressed, self.balancing.noise_floor, self.reference.samples)

    @property
    def largest_order(self) -> int:
        """The numerical rank: the highest order whose last Hankel value is above the rounding errors."""
        return self.unstable_part.order + self.balancing.rank

    @cached_property
    def values(self) -> Array:
        """The characteristic values, with ∞ for each kept state. Those that compression left out are missing."""
        values = np.append(np.full(self.unstable_part.order, np.inf), self.balancing.values)
        n = self.model.operators.order
        has_all_states = self.compressed.system is not None and not self.is_compressed
        length = n if has_all_states else min(n, max(len(values), self.largest_order + 1))
        return np.pad(values, (0, max(0, length - len(values))))[:length]

    @cached_property
    def tails(self) -> Array:
        """Twice the sum of the discarded values, for the orders from 1 on. It bounds the error of the last stages."""
        values = np.append(self.values, 0)
        if self.options.balancing == 'lqg':
            values = values / np.hypot(1, values)
        tails = tail_sums(values)
        return tails * (1 + ITERATE_TOLERANCE) if self.is_compressed else tails

    @property
    def bounds(self) -> Array:
        """The bounds on the error against the original, for the orders from 1 on."""
        return self.tails + self.uncertainty.largest

    @cached_property
    def solves(self) -> Solves:
        """Solves with the model that was balanced."""
        return self.decomposition.original if self.compressed.system is None else solves_for(self.balancing.model)

    def truncated(self, max_states: int = DENSE_LIMIT) -> StateSpace:
        """Return the whole model, with its stable part cut to `max_states` by balanced truncation."""
        balancing = self.balancing
        V, W = balancing.bases(min(balancing.rank, max_states))
        return self.unstable_part.added_to(truncate(balancing.model, V, W).system)

    @cached_property
    def field_factor(self) -> Array:
        """R, such that a state x of the projection has the length ‖R x‖ in the user's states."""
        projection = cast(Projection, self._in_users_states)
        if isinstance(projection.V, VectorArray):
            return orthonormalized(projection.V, needs_Q=False)[1]
        return triangular_factor(projection.V @ np.eye(projection.order))

    @cached_property
    def state_map(self) -> StateMap:
        """The way back from the states of the balanced model to the user's."""
        projection = self._in_users_states
        if projection is not None and self.balances_unstable_part:
            projection = joined([projection, self.decomposition.unstable_part.projection])
        return StateMap(
            self.model, self.decomposition, self.balancing.model, self.solves, projection, self.unstable_part
        )

    @property
    def _in_users_states(self) -> Projection | None:
        """The compressed model, with its bases in the states of the user's model."""
        projection = self.compressed.projection
        if projection is None or self.decomposition.stable is None:
            return projection
        return projection.lazy().within(self.decomposition.stable)
