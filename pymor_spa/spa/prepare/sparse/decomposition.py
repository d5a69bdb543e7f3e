"""The stable part of a large model, which stays as sparse as the model.

Its unstable poles are not known in advance. They are deflated as the solvers come upon them. So are poles that are far
slower than all others: their gain is so large that its rounding errors would swamp the rest of the model.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from pymor.core.logger import getLogger

from pymor_spa.failures import (
    UnstablePoleFound,
    is_nearly_all_unstable,
    sign_advice,
    too_many_unstable_error,
    unstable_pole_found_error,
)
from pymor_spa.linalg.basics import Array, Matrix
from pymor_spa.linalg.machine import in_background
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
    """The decomposition of a large sparse model, which takes in its unstable poles as they are found."""

    def __init__(
        self,
        model: PreparedModel,
        *,
        rescales: bool = True,
        make_pencil: Callable[[StateSpace], Pencil] = continuous_pencil,
    ) -> None:
        """`make_pencil` chooses the linear solver. It returns the continuous-time pencil of a system."""
        self.model = model
        self._margin = model.options.stability_margin or 0.0
        first_order = replace(model.first_order, system=model.first_order.system.sparsified())
        if _grows_everywhere(first_order.system):
            advice = sign_advice(first_order.system.discrete)
            raise too_many_unstable_error(MAX_DEFLATED_POLES, f'In fact no pole is stable. {advice}')
        if rescales:
            first_order = equilibrate_pencil(first_order)
        #: The model with a B and a C that miss its infinite poles, and the indices of its semi-explicit constraints.
        self.finite, self._constraints = absorb_constraints(first_order)
        #: The factor of s in the transfer function.
        self._polynomial: Array | None = None
        #: A random right-hand side that misses the infinite poles, if those are not of semi-explicit constraints.
        self._probe: Array | None = None
        system = self.finite.system
        #: The continuous-time pencil with all poles.
        self._pencil = make_pencil(system)
        self._solved = self.finite
        self._solves = MatrixSolves(system, self._pencil)
        if self._constraints is not None:
            return
        with in_background(lambda: self._is_dissipative_flow):
            _ = self._pencil.A_factorization  # the next stage needs it
        if system.E is not None:
            # E is the difference of two definite matrices if multigrid has taken a model in discrete time.
            pencil = Pencil(system.A, system.E) if system.discrete and self._pencil.is_direct else self._pencil
            if pencil.E_solver is None:
                self.finite, self._polynomial, self._probe = without_polynomial_part(self.finite, pencil)

    @property
    def has_infinite_poles(self) -> bool:
        return self._constraints is not None or self._probe is not None

    @cached_property
    def _is_dissipative_flow(self) -> bool:
        """Whether a nonsymmetric pencil is strictly dissipative. The inertia of a symmetric one tells that anyway."""
        if self._constraints is not None or self._pencil.E_solver is None or self._pencil.symmetric:
            return False
        return Dissipation(self._pencil).factorization is not None

    @cached_property
    def _deflation(self) -> Deflation:
        """The poles that are split off so far. At first they are those at 0, and those near it within the margin."""
        deflation = deflate_zero_poles(self._pencil)
        return deflate_around(self._pencil, deflation, 0, self._margins) if self._margin else deflation

    @cached_property
    def estimates(self) -> SpectralEstimates:
        """The spectral estimates of the pencil without the deflated poles.

        Slow poles beneath a gap are deflated first. If an unstable pole shows, `UnstablePoleFound` is raised.
        """
        system = self.finite.system
        while True:
            pencil = DeflatedPencil(self._pencil, self._deflation) if self._deflation.count else self._pencil
            estimates = SpectralEstimates(
                pencil,
                system.discrete,
                sum(system.D.shape),
                self.model.options.memory_budget,
                constraints=self._constraints,
                probe=self._probe,
            )
            gap = self._slow_gap(estimates)
            if gap is None:
                break
            has_grown = self._adopt(deflate_slow_poles(self._pencil, self._deflation, *gap))
            if not has_grown:
                break
        self._pencil.release_E()
        return estimates

    def _slow_gap(self, estimates: SpectralEstimates) -> tuple[float, float] | None:
        """Return the gap above the slowest poles, if there is one."""
        if self._deflation.count or not self._pencil.is_direct:
            return estimates.slow_gap
        # The solves for it leave a processor core idle, which finds the steady state for the check meanwhile.
        with in_background(lambda: self._solves.steady_state):
            return estimates.slow_gap

    @property
    def is_strictly_dissipative(self) -> bool:
        """Whether the symmetric part of A is negative definite and E positive definite. Then all poles are stable."""
        return self.estimates.is_definite or (self._is_dissipative_flow and not self._deflation.count)

    @property
    def system(self) -> StateSpace:
        """The stable part, whose B and C miss the deflated poles."""
        system = self.finite.system
        pencil = self.estimates.pencil
        if not isinstance(pencil, DeflatedPencil):
            return system
        return replace(system, B=pencil.projected(system.B), C=pencil.projected(system.C.T, transposed=True).T)

    def is_dissipative(self) -> bool:
        """Tell whether the unscaled matrices are dissipative. Scaling can hide that."""
        system = self.model.first_order.system.sparsified()
        return is_dissipative(*_continuous_matrices(system), system.precision)

    @property
    def has_wrong_sign(self) -> bool:
        """Whether the diagonals of A and E suggest that nearly all poles are unstable."""
        growing_count = int(np.sum(self._pencil.A.diagonal() * self._pencil.E.diagonal() > 0))
        return is_nearly_all_unstable(growing_count, self._pencil.order)

    def deflate(self, found: UnstablePoleFound) -> bool:
        """Split off the poles that a solver has met, and tell whether there were any."""
        has_grown = self._adopt(deflate_around(self._pencil, self._deflation, found.point, self._margins))
        if not has_grown:
            return False
        vars(self).pop('estimates', None)  # the cached ones belong to the former pencil
        logger.info(f'{self._deflation.count} poles are split off. Those that are not stable are kept as they are.')
        return True

    def without_deflation(self) -> Decomposition:
        """Return the decomposition that takes all finite poles as stable."""
        unstable_part = UnstablePart.none(self.finite.system, self._polynomial)
        return Decomposition(self.finite, unstable_part, self._solves, self._solved)

    def divided(self, compressed: StateSpace) -> tuple[Decomposition, Projection]:
        """Return the decomposition, and the deflated stable poles, which have to rejoin the `compressed` rest."""
        poles = continuous_poles(compressed)
        within_margin = poles[self._is_not_stable(poles)]
        if len(within_margin):
            raise unstable_pole_found_error('it has a pole within the stability margin', complex(within_margin[0]))
        finite = self.finite
        deflation = self._deflation
        decomposition = self.without_deflation()
        if deflation.count == 0:
            return replace(decomposition, shift_cache=self.estimates.cache), Projection.empty(finite.system)
        self.estimates.cache.release()  # the check has no use for the factorizations of a deflated pencil

        zero = self._deflated_part(at_zero=True)
        others = self._deflated_part(at_zero=False)
        unstable, slow = others.divided(self._is_not_stable(continuous_poles(others.system), self._pencil.precision))
        stable = replace(slow, system=parallel(slow.system, compressed))  # only its gain counts
        spectrum = Spectrum(stable, zero, unstable, finite.system.D, None, deflation.slowest, self._polynomial)
        unstable_part = minimal_unstable_part(finite.system, spectrum)
        unstable_part = replace(unstable_part, projection=unstable_part.projection.embedded(finite.V, finite.W))
        return replace(decomposition, unstable_part=unstable_part), slow

    def _adopt(self, deflation: Deflation) -> bool:
        """Go on with this deflation, and tell whether it has more poles than the last."""
        has_grown = deflation.count > self._deflation.count
        self._deflation = deflation
        return has_grown

    def _deflated_part(self, *, at_zero: bool) -> Projection:
        """Return the spectral projection on the deflated poles at 0, or on the other deflated ones."""
        system = self.finite.system
        zero_count = self._deflation.zero_count
        columns = slice(zero_count) if at_zero else slice(zero_count, None)
        X = self._deflation.X[:, columns]
        Y = self._deflation.Y[:, columns]
        if X.size == 0:
            return Projection.empty(system)
        Y = np.linalg.solve(Y.T @ (system.mass @ X), Y.T).T
        origin = system.steady_point
        # For a slow pole the terms of A X cancel, and a plain product would leave it few digits.
        centred_A = Y.T @ accurate_residual(system.A, system.mass, origin, X, 0 * X)
        projected = replace(system.stateless(), A=centred_A, B=Y.T @ system.B, C=system.C @ X)
        if at_zero:  # poles at 0 have no time scales
            form, Q = projected.schur_form()
            return Projection(form, X @ Q, Y @ Q).shifted(origin)
        return triangular_form(projected, WIDE_SPAN).embedded(X, Y).shifted(origin)

    def _is_not_stable(self, poles: Array, precision: float = 0.0) -> Array:
        """Tell which poles are unstable, within the margin, or undamped to this precision."""
        return poles.real >= -self._margins(poles) - undamped_ratio(precision) * abs(poles)

    def _margins(self, poles: Array) -> Array:
        """Return the margin for poles of the continuous-time pencil. The Cayley transform stretches it."""
        stretch = abs(1 - poles) ** 2 / 2 if self.finite.system.discrete else np.ones(len(poles))
        return self._margin * stretch


def _continuous_matrices(system: StateSpace) -> tuple[Matrix, Matrix]:
    """Return A and E in continuous time, with an identity spelled out."""
    return continuous_pair(replace(system, E=system.mass))


def _grows_everywhere(system: StateSpace) -> bool:
    """Tell whether a model would be dissipative with the other sign of A, and has too many poles to keep."""
    A, E = _continuous_matrices(system)
    is_suspect = np.any(A.diagonal() > 0) and np.count_nonzero(E.diagonal()) > MAX_DEFLATED_POLES
    return bool(is_suspect) and is_dissipative(-A, E, system.precision)
