"""What a few solves tell of a sparse pencil: its slowest and fastest poles, and whether it is symmetric definite."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymor_spa.errors import SingularModelError
from pymor_spa.failures import too_many_unstable_error, unstable_error, unstable_pole_found_error
from pymor_spa.linalg.basics import Array, Matrix, largest_pole_estimate, norm, random_block, squared_row_norms
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import in_parallel
from pymor_spa.models.quadratic_pencil import QuadraticPencil
from pymor_spa.models.transforms.time_scales import TIME_SCALE_GAP
from pymor_spa.pencils.pencil import Pencil
from pymor_spa.pencils.shift_cache import ShiftCache
from pymor_spa.spa.prepare.sparse.deflation import MAX_DEFLATED_POLES, DeflatedPencil

#: More slow poles than these would not change the shifts.
_SLOW_POLE_COUNT = 8
#: Shifts depend on the logarithms of the extreme poles, so few steps of subspace iteration will do for the slowest.
_SUBSPACE_STEPS = 3
#: For the same reason, few steps of the power method will do for the fastest.
_POWER_STEPS = 5
#: So few power steps stay below the fastest pole by about this factor.
_POWER_UNDERESTIMATE = 1.3
#: The solves with E in those steps need no better relative accuracy than this.
_POWER_RTOL = 0.01
#: The search for the most unstable pole advances by this factor.
_SEARCH_FACTOR = 3.1
#: The normal equations of the subspace iteration resolve no pole that is this much faster than the slowest.
_MAX_RESOLVED_SPAN = 1e6
#: Its vectors collapse, and so lose the faster poles, only if those are at least this much faster than the slowest.
_MIN_COLLAPSE_SPAN = 1e4


class _Extremes(NamedTuple):
    """The magnitudes of a few of the slowest poles in ascending order, and that of the fastest."""

    slowest: Array
    fastest: float


class SpectralEstimates:
    """The extreme poles and the factorizations of a stable part's continuous-time pencil.

    A pencil that is plainly not stable is refused here.
    """

    def __init__(
        self,
        pencil: Pencil,
        discrete: bool,
        port_count: int,
        memory_budget: float | None = None,
        *,
        constraints: Array | None = None,
        probe: Array | None = None,
    ) -> None:
        """Factorize A and E. `port_count` is the number of inputs and outputs.

        A pencil with a singular E comes with the indices of its `constraints`, or else with a `probe`: a random
        right-hand side that misses its infinite poles.
        """
        self.pencil = pencil
        self.discrete = discrete
        self.constraints = constraints
        self.port_count = port_count
        self._needs_E_solver = constraints is None and probe is None and not isinstance(pencil, QuadraticPencil)
        #: A random right-hand side that excites only the poles of the stable part.
        self.probe = random_block(pencil.order, 1) if probe is None else probe
        if isinstance(pencil, DeflatedPencil):
            self.probe = pencil.projected(self.probe)
        #: The factorization of A, and a solver for E that is kept only until the fastest pole is known.
        self.A_factorization, self._E_solver = in_parallel(self._factorize_A, self._factorize_E)

        E_is_definite = (
            pencil.symmetric and self._E_solver is not None and self._E_solver.positive_count == pencil.order
        )
        unstable_count = self.A_factorization.positive_count  # by Sylvester's law of inertia, if E is definite
        if E_is_definite and unstable_count:
            if unstable_count > MAX_DEFLATED_POLES:
                raise too_many_unstable_error(MAX_DEFLATED_POLES)
            evidence = f'{unstable_count} of its {pencil.order} poles are unstable'
            raise unstable_pole_found_error(evidence, self._beyond_unstable_poles())
        #: Whether the pencil is symmetric, with E positive and A negative definite.
        self.is_definite = E_is_definite and unstable_count == 0
        self.cache = ShiftCache(pencil, memory_budget, self.A_factorization)

    @cached_property
    def _extremes(self) -> _Extremes:
        # One multigrid cycle is close enough to A⁻¹.
        find_slowest = partial(_slowest_magnitudes, self.A_factorization.precondition, self.pencil.E, _SLOW_POLE_COUNT)
        if self.pencil.is_direct:
            extremes = _Extremes(*in_parallel(find_slowest, self._largest_magnitude))
        else:  # multigrid already spreads the columns of one solve over the processor cores
            extremes = _Extremes(find_slowest(), self._largest_magnitude())
        self._E_solver = None
        return extremes

    @property
    def slowest_magnitudes(self) -> Array:
        """The magnitudes of up to `port_count` of the slowest poles, in ascending order."""
        return self._extremes.slowest[: self.port_count]

    @property
    def slow_gap(self) -> tuple[float, float] | None:
        """The magnitudes on both sides of a gap that sets the slowest poles apart from the others, if there is one."""
        magnitudes = self._extremes.slowest
        has_collapsed = len(magnitudes) < min(_SLOW_POLE_COUNT, self.pencil.order)
        if has_collapsed:
            magnitudes = np.append(magnitudes, _MIN_COLLAPSE_SPAN * magnitudes[0])
        gaps = np.flatnonzero(magnitudes[1:] >= TIME_SCALE_GAP * magnitudes[:-1])
        if len(gaps) == 0:
            return None
        return magnitudes[gaps[0]], magnitudes[gaps[0] + 1]

    @property
    def fastest(self) -> float:
        """The magnitude of the fastest pole."""
        return self._extremes.fastest

    @property
    def span(self) -> float:
        """The ratio of the fastest pole to the slowest."""
        return max(1.0, self.fastest / self.slowest_magnitudes[0])

    def _beyond_unstable_poles(self) -> float:
        """Return a point just beyond the most unstable of the real poles, by the inertia of A − sE."""
        point = self.slowest_magnitudes[0]
        while point < self.fastest and self.pencil.factorize(1, -point).positive_count:
            point *= _SEARCH_FACTOR
        return point

    def _factorize_A(self) -> Factorization:
        factorization = self.pencil.A_factorization
        if factorization is None:
            raise unstable_error(
                'A (in discrete time, A - E) is singular to double precision, so it has an integrator, a pole too '
                'slow to tell from one, or a singular pencil'
            )
        return factorization

    def _factorize_E(self) -> Factorization | None:
        if not self._needs_E_solver:
            return None
        solver = self.pencil.E_solver
        if solver is not None:
            return solver
        if self.discrete:
            raise unstable_error('it has a pole at z = -1')
        raise SingularModelError('E is singular. Use LRSPAReductor, which removes the algebraic part.')

    def _largest_magnitude(self) -> float:
        """Estimate the fastest pole by the power method with E⁻¹A, or else from the row sums."""
        if self._E_solver is None:
            return largest_pole_estimate(self.pencil.A, self.pencil.E)
        x = random_block(self.pencil.order, 1)
        for _ in range(_POWER_STEPS):
            x = self._E_solver.solve(self.pencil.A @ (x / (norm(x) or 1)), rtol=_POWER_RTOL)
        return _POWER_UNDERESTIMATE * norm(x)


def _slowest_magnitudes(solve: Callable[[Array], Array], E: Matrix, count: int) -> Array:
    """Estimate the magnitudes of the slowest poles, in ascending order, by subspace iteration with A⁻¹E."""
    X = random_block(E.shape[0], min(count, E.shape[0]))
    for _ in range(_SUBSPACE_STEPS):
        previous = X / np.sqrt(squared_row_norms(X.T))
        X = solve(E @ previous)
    projected = np.linalg.lstsq(previous.T @ previous, previous.T @ X, rcond=None)[0]
    reciprocals = abs(np.linalg.eigvals(projected))
    is_resolved = _MAX_RESOLVED_SPAN * reciprocals > reciprocals.max()
    return np.sort(1 / reciprocals[is_resolved])
