"""The stable core of a large model, which stays as sparse as the model.

Its unstable poles are not known in advance. They are deflated as the solvers come upon them. So are poles that are far
slower than all others: their gain is so large that its rounding errors would swamp the rest of the model.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from pymor.core.logger import getLogger

from pymor_spa.failures import UnstablePoleFound, found_unstable, is_nearly_all, sign_advice, too_many_unstable
from pymor_spa.linalg.basics import Array, Matrix
from pymor_spa.linalg.machine import meanwhile
from pymor_spa.linalg.precision import undamped_ratio
from pymor_spa.linalg.refinement import accurate_residual
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace, parallel
from pymor_spa.models.transforms.cayley import continuous_pair, continuous_pencil, continuous_poles
from pymor_spa.models.transforms.equilibration import equilibrate_pencil
from pymor_spa.models.transforms.time_scales import WIDE_SPAN, triangular_form
from pymor_spa.pencils.inertia import Dissipation, is_dissipative
from pymor_spa.pencils.pencil import Pencil
from pymor_spa.response.solves import MatrixSolves
from pymor_spa.spa.prepare.constraints import absorb_constraints
from pymor_spa.spa.prepare.decomposition import Decomposition
from pymor_spa.spa.prepare.minimal_realization import minimal_unstable_part
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.sparse.deflation import (
    MAX_DEFLATED_POLES,
    DeflatedPencil,
    Deflation,
    deflate_around,
    deflate_slow_poles,
    deflate_zero_poles,
)
from pymor_spa.spa.prepare.sparse.polynomial import without_polynomial_part
from pymor_spa.spa.prepare.sparse.spectral_estimates import SpectralEstimates
from pymor_spa.spa.prepare.unstable_part import Spectrum, UnstablePart

logger = getLogger('pymor.spa.prepare')


class SparseDecomposition:
    def __init__(self, model: PreparedModel, *, rescales: bool = True) -> None:
        self.model, self.margin = model, model.options.stability_margin or 0.0
        scaled = replace(model.first_order, system=model.first_order.system.sparsified())
        if _grows_everywhere(scaled.system):
            raise too_many_unstable(
                MAX_DEFLATED_POLES, f'In fact no pole is stable. {sign_advice(scaled.system.discrete)}'
            )
        #: The model with a B and a C that miss its infinite poles, and the indices of its semi-explicit constraints.
        self.finite, self._constraints = absorb_constraints(equilibrate_pencil(scaled) if rescales else scaled)
        self._polynomial: Array | None = None
        self._probe: Array | None = None
        system = self.finite.system
        self.whole = continuous_pencil(system)
        self._solved = self.finite
        self._solves = MatrixSolves(system, self.whole)
        if self._constraints is not None:
            return
        with meanwhile(lambda: self._is_dissipative_flow):
            _ = self.whole.A_factorization  # the next stage needs it
        if system.E is not None:
            # E is the difference of two definite matrices if multigrid has taken a model in discrete time.
            pencil = Pencil(system.A, system.E) if system.discrete and self.whole.is_direct else self.whole
            if pencil.E_solver is None:
                self.finite, self._polynomial, self._probe = without_polynomial_part(self.finite, pencil)

    @property
    def has_infinite_poles(self) -> bool:
        return self._constraints is not None or self._probe is not None

    @cached_property
    def _is_dissipative_flow(self) -> bool:
        """Whether a nonsymmetric pencil is strictly dissipative. The inertia of a symmetric one tells that anyway."""
        if self._constraints is not None or self.whole.E_solver is None or self.whole.symmetric:
            return False
        return Dissipation(self.whole).factorization is not None

    @cached_property
    def _deflation(self) -> Deflation:
        deflation = deflate_zero_poles(self.whole)
        return deflate_around(self.whole, deflation, 0, self._margins) if self.margin else deflation

    @cached_property
    def estimates(self) -> SpectralEstimates:
        """Those of the pencil without the deflated poles. They raise `UnstablePoleFound` if they show one."""
        while True:
            pencil = DeflatedPencil(self.whole, self._deflation) if self._deflation.count else self.whole
            system = self.finite.system
            estimates = SpectralEstimates(
                pencil,
                system.discrete,
                sum(system.D.shape),
                self.model.options.memory_budget,
                constraints=self._constraints,
                probe=self._probe,
            )
            gap = self._slow_gap(estimates)
            if gap is None or not self._adopt(deflate_slow_poles(self.whole, self._deflation, *gap)):
                self.whole.release_E()
                return estimates

    def _slow_gap(self, estimates: SpectralEstimates) -> tuple[float, float] | None:
        """The solves for it leave a core idle, which finds the steady state for the check meanwhile."""
        if self._deflation.count or not self.whole.is_direct:
            return estimates.slow_gap
        with meanwhile(lambda: self._solves.steady_state):
            return estimates.slow_gap

    @property
    def is_strictly_dissipative(self) -> bool:
        """Whether the symmetric part of A is negative definite and E positive definite. Then all poles are stable."""
        return self.estimates.is_definite or (self._is_dissipative_flow and not self._deflation.count)

    @property
    def system(self) -> StateSpace:
        """The core, whose B and C miss the deflated poles."""
        core, pencil = self.finite.system, self.estimates.pencil
        if not isinstance(pencil, DeflatedPencil):
            return core
        return replace(core, B=pencil.projected(core.B), C=pencil.projected(core.C.T, transposed=True).T)

    def is_dissipative(self) -> bool:
        """Ask the unscaled matrices, since scaling can hide that."""
        system = self.model.first_order.system.sparsified()
        return is_dissipative(*_pair(system), system.precision)

    @property
    def has_wrong_sign(self) -> bool:
        return is_nearly_all(int(np.sum(self.whole.A.diagonal() * self.whole.E.diagonal() > 0)), self.whole.order)

    def deflate(self, found: UnstablePoleFound) -> bool:
        """Split off the poles that a solver has met, and tell whether there were any."""
        if not self._adopt(deflate_around(self.whole, self._deflation, found.point, self._margins)):
            return False
        vars(self).pop('estimates', None)
        logger.info(f'{self._deflation.count} poles are split off. Those that are not stable are kept as they are.')
        return True

    def without_deflation(self) -> Decomposition:
        kept = UnstablePart.none(self.finite.system, self._polynomial)
        return Decomposition(self.finite, kept, self._solves, self._solved)

    def divided(self, compressed: StateSpace) -> tuple[Decomposition, Projection]:
        """Return the core with its kept part, and the slow stable poles, which have to rejoin the compressed rest."""
        poles = continuous_poles(compressed)
        if len(inside := poles[self._not_stable(poles)]):
            raise found_unstable('it has a pole within the stability margin', complex(inside[0]))
        finite = self.finite
        deflation = self._deflation
        core = self.without_deflation()
        if deflation.count == 0:
            return replace(core, shifts=self.estimates.cache), Projection.empty(finite.system)
        self.estimates.cache.release()  # the check has no use for the factorizations of a deflated pencil
        zero, others = self._part(slice(deflation.zero_count)), self._part(slice(deflation.zero_count, None))
        unstable, slow = others.divided(self._not_stable(continuous_poles(others.system), self.whole.precision))
        stable = replace(slow, system=parallel(slow.system, compressed))  # only its gain counts
        spectrum = Spectrum(stable, zero, unstable, finite.system.D, None, deflation.slowest, self._polynomial)
        kept = minimal_unstable_part(finite.system, spectrum)
        return replace(core, unstable_part=replace(kept, projection=kept.projection.embedded(finite.V, finite.W))), slow

    def _adopt(self, deflation: Deflation) -> bool:
        has_grown, self._deflation = deflation.count > self._deflation.count, deflation
        return has_grown

    def _part(self, columns: slice) -> Projection:
        core, X, Y = self.finite.system, self._deflation.X[:, columns], self._deflation.Y[:, columns]
        if X.size == 0:
            return Projection.empty(core)
        Y, origin = np.linalg.solve(Y.T @ (core.mass @ X), Y.T).T, core.steady_point
        # For a slow pole the terms of A X cancel, and a plain product would leave it few digits.
        centred = Y.T @ accurate_residual(core.A, core.mass, origin, X, 0 * X)
        small = replace(core.stateless(), A=centred, B=Y.T @ core.B, C=core.C @ X)
        if columns.start is None:  # poles at 0 have no time scales
            form, Q = small.schur_form()
            return Projection(form, X @ Q, Y @ Q).shifted(origin)
        return triangular_form(small, WIDE_SPAN).embedded(X, Y).shifted(origin)

    def _not_stable(self, poles: Array, precision: float = 0.0) -> Array:
        return poles.real >= -self._margins(poles) - undamped_ratio(precision) * abs(poles)

    def _margins(self, poles: Array) -> Array:
        """Return the margin for poles of the continuous-time pencil. The Cayley transform stretches it."""
        return self.margin * (abs(1 - poles) ** 2 / 2 if self.finite.system.discrete else np.ones(len(poles)))


def _pair(system: StateSpace) -> tuple[Matrix, Matrix]:
    return continuous_pair(replace(system, E=system.mass))


def _grows_everywhere(system: StateSpace) -> bool:
    """Tell whether a model would be dissipative with the other sign of A, and has too many poles to keep."""
    A, E = _pair(system)
    is_suspect = np.any(A.diagonal() > 0) and np.count_nonzero(E.diagonal()) > MAX_DEFLATED_POLES
    return bool(is_suspect) and is_dissipative(-A, E, system.precision)
