"""The stages that do not depend on the reduced order, run once along one route."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_spa.balance.lyapunov import lyapunov_balancing
from pymor_spa.balance.order import tail_sums
from pymor_spa.balance.riccati import riccati_balancing
from pymor_spa.balance.square_root import Balancing
from pymor_spa.compress.intermediate import Intermediate
from pymor_spa.linalg.basics import Array
from pymor_spa.prepare.stage import Prepared
from pymor_spa.reductors.routes import Options
from pymor_spa.residualize.algorithm import Residualization
from pymor_spa.residualize.states import Embedding, StateMap
from pymor_spa.systems.failures import improper, unstable_pole
from pymor_spa.systems.matrices import Matrices, parallel
from pymor_spa.systems.slope import slope_system
from pymor_spa.systems.solves import Solves, solves_for
from pymor_spa.verify.reference import Reference

#: The intermediate model is compared with the original at a few points only. Between them it may be this much worse.
_UNSEEN = 4


class Stages:
    """A model that is prepared, compressed and balanced, with the values to verify reduced models against."""

    def __init__(self, model: LTIModel, options: Options, prepared: Prepared, intermediate: Intermediate) -> None:
        self.model, self.options, self.prepared, self.intermediate = model, options, prepared, intermediate
        self.balancing, self.kept = self._balance()

    @cached_property
    def reference(self) -> Reference:
        """It costs solves, which a draft that is too coarse anyway does not need."""
        return Reference(self.prepared, self.intermediate)

    def _balance(self) -> tuple[Balancing, Matrices]:
        """Also return the part that stays as it is."""
        options, intermediate, kept = self.options, self.intermediate, self.prepared.kept.system
        system = intermediate.system
        if self.prepared.slope is not None and options.balancing != 'lyapunov':
            raise improper(1, discrete=False)
        if options.balancing == 'lyapunov' and intermediate.balancing is not None:
            return intermediate.balancing, kept
        if options.balancing == 'lyapunov' and system is not None:
            return lyapunov_balancing(system, intermediate.resolution), kept
        if kept.order and (options.balancing != 'lqg' or kept.discrete):
            raise unstable_pole(kept.poles()[0], kept.discrete)
        whole = self.model if system is None else parallel(system, kept)
        solvers = self.model.matrix_equation_solvers
        return riccati_balancing(whole, options.balancing, options.gamma, solvers), kept.stateless()

    @property
    def is_compressed(self) -> bool:
        return self.intermediate.V is not None

    @property
    def damped_model(self) -> LTIModel:
        """The model with the damping that the user added. A large one has modal damping only once it is projected."""
        system = self.intermediate.system
        return parallel(system, self.kept).to_model() if system and self.options.modal_ratio else self.model

    @property
    def unexplained(self) -> float:
        """How much further the intermediate model is from the original than compression has estimated."""
        return max(0.0, self.reference.deviation - self.intermediate.error)

    @cached_property
    def derivative(self) -> Matrices:
        """The term in s, which has no states if the model is proper."""
        return slope_system(self.prepared.slope, self.kept)

    @property
    def kept_order(self) -> int:
        return self.kept.order + self.derivative.order

    @property
    def largest_order(self) -> int:
        return self.kept_order + self.balancing.rank

    @cached_property
    def values(self) -> Array:
        """The characteristic values, with ∞ for each kept state. Those that compression left out are missing."""
        values, n = np.append(np.full(self.kept_order, np.inf), self.balancing.values), self.model.order
        is_complete = self.intermediate.system is not None and not self.is_compressed
        length = n if is_complete else min(n, max(len(values), self.largest_order + 1))
        return np.pad(values, (0, max(0, length - len(values))))[:length]

    @cached_property
    def tails(self) -> Array:
        """Twice the sum of the discarded values, for the orders from 1 on. It bounds the error of the last stages."""
        values = np.append(self.values, 0)
        return tail_sums(values / np.hypot(1, values) if self.options.balancing == 'lqg' else values)

    @property
    def bounds(self) -> Array:
        """The same, with an estimate of what compression and rounding add."""
        # Matching the steady state moves the whole model by up to the deviation.
        deviation = self.reference.deviation + _UNSEEN * self.unexplained
        return self.tails + self.intermediate.error + self.balancing.noise + deviation

    @property
    def uncertainty(self) -> float:
        """That estimate alone."""
        return float(self.bounds[-1] - self.tails[-1])

    @cached_property
    def solves(self) -> Solves:
        """Solves with the model that was balanced."""
        return self.prepared.reference if self.intermediate.system is None else solves_for(self.balancing.model)

    def state_map(self, reduction: Residualization, rom: Matrices, s0: float, projection: str) -> StateMap:
        prepared, has_value = self.prepared, np.isfinite(s0) and self.reference.matched(s0) is not None
        original = (prepared.reference, prepared.reference_split) if has_value else None
        feed = None if prepared.split is None else prepared.split.feed
        return StateMap(
            self.model, *self.embeddings(), reduction, projection, feed, rom, s0, original, self.derivative.order
        )

    def embeddings(self) -> tuple[Embedding, Embedding]:
        """Return the maps from the states and from the equations of the balanced model to the user's."""
        split, kept, intermediate = self.prepared.split, self.prepared.kept, self.intermediate
        size = 0 if intermediate.system is None else intermediate.system.order
        right = Embedding(self.model.solution_space, intermediate.V, size, split and split.right, kept.right)
        return right, replace(right, basis=intermediate.W, core=split and split.left, kept=kept.left)
