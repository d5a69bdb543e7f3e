"""What a few solves tell of a sparse pencil: its slowest and fastest poles, and whether it is symmetric definite."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymor_spa.errors import SingularModelError
from pymor_spa.failures import found_unstable, too_many_unstable, unstable
from pymor_spa.linalg.basics import Array, Matrix, largest_pole_estimate, norm, random_block, row_energy
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import together
from pymor_spa.models.quadratic_pencil import QuadraticPencil
from pymor_spa.models.transforms.time_scales import SEPARATED
from pymor_spa.pencils.pencil import Pencil
from pymor_spa.pencils.shift_cache import ShiftCache
from pymor_spa.spa.prepare.sparse.deflation import MAX_DEFLATED_POLES, DeflatedPencil

#: More slow poles than these would not change the shifts.
_SLOW_POLES = 8
#: Shifts depend on the logarithms of the extreme poles, so few steps of the iterations for them will do.
_SUBSPACE_STEPS, _POWER_STEPS = 3, 5
#: So few power steps stay below the fastest pole by about this factor.
_UNDERESTIMATE = 1.3
#: So will solves with E of this accuracy.
_ROUGH = 0.01
#: The search for the most unstable pole advances by this factor.
_SEARCH_STEP = 3.1
#: The normal equations of the subspace iteration resolve no pole that is this much faster than the slowest.
_RESOLVED_SPAN = 1e6
#: Its vectors collapse, and so lose the faster poles, only if those are at least this much faster than the slowest.
_COLLAPSE = 1e4


class SpectralEstimates:
    """The continuous-time pencil of a core, which is refused here if it is plainly not stable."""

    def __init__(
        self,
        pencil: Pencil,
        discrete: bool,
        width: int,
        memory_budget: float | None = None,
        *,
        constraints: Array | None = None,
        probe: Array | None = None,
    ) -> None:
        """`width` is the number of inputs and outputs.

        A pencil with a singular E comes with the indices of its `constraints`, or else with a `probe`: a random
        right-hand side that misses its infinite poles.
        """
        self.pencil = pencil
        self.discrete = discrete
        self.constraints = constraints
        self.width = width
        self._solves_with_mass = constraints is None and probe is None and not isinstance(pencil, QuadraticPencil)
        #: A random right-hand side for the core's poles.
        self.probe = random_block(pencil.order, 1) if probe is None else probe
        if isinstance(pencil, DeflatedPencil):
            self.probe = pencil.projected(self.probe)
        self.static, self._mass = together(self._factorize_A, self._factorize_E)
        E_is_definite = pencil.symmetric and self._mass is not None and self._mass.positive_count == pencil.order
        if E_is_definite and (count := self.static.positive_count):  # Sylvester's law of inertia
            evidence = f'{count} of its {pencil.order} poles are unstable'
            raise (
                too_many_unstable(MAX_DEFLATED_POLES)
                if count > MAX_DEFLATED_POLES
                else found_unstable(evidence, self._beyond_unstable_poles())
            )
        self.is_definite = E_is_definite and self.static.positive_count == 0
        self.cache = ShiftCache(pencil, memory_budget, self.static)

    @cached_property
    def _ends(self) -> list[Any]:
        # One multigrid cycle is close enough to A⁻¹.
        slow_end = partial(_slowest_magnitudes, self.static.precondition, self.pencil.E, _SLOW_POLES)
        # Multigrid shares the columns of one solve among the cores.
        ends = (
            together(slow_end, self._largest_magnitude)
            if self.pencil.is_direct
            else [slow_end(), self._largest_magnitude()]
        )
        self._mass = None
        return ends

    @property
    def slowest_magnitudes(self) -> Array:
        return self._ends[0][: self.width]

    @property
    def slow_gap(self) -> tuple[float, float] | None:
        """The magnitudes on both sides of a gap that sets the slowest poles apart from the others, if there is one."""
        rates = self._ends[0]
        if len(rates) < min(_SLOW_POLES, self.pencil.order):
            rates = np.append(rates, _COLLAPSE * rates[0])
        gaps = np.flatnonzero(rates[1:] >= SEPARATED * rates[:-1])
        return (rates[gaps[0]], rates[gaps[0] + 1]) if len(gaps) else None

    @property
    def fastest(self) -> float:
        return self._ends[1]

    @property
    def span(self) -> float:
        return max(1.0, self.fastest / self.slowest_magnitudes[0])

    def _beyond_unstable_poles(self) -> float:
        """Return a point just beyond the most unstable of the real poles, by the inertia of A − sE."""
        point = self.slowest_magnitudes[0]
        while point < self.fastest and self.pencil.factorize(1, -point).positive_count:
            point *= _SEARCH_STEP
        return point

    def _factorize_A(self) -> Factorization:
        static = self.pencil.A_factorization
        if static is None:
            raise unstable(
                'A (in discrete time, A - E) is singular to double precision, so it has an integrator, a pole too '
                'slow to tell from one, or a singular pencil'
            )
        return static

    def _factorize_E(self) -> Factorization | None:
        if not self._solves_with_mass:
            return None
        mass = self.pencil.E_solver
        if mass is None:
            raise (
                unstable('it has a pole at z = -1')
                if self.discrete
                else SingularModelError('E is singular. Use LRSPAReductor, which removes the algebraic part.')
            )
        return mass

    def _largest_magnitude(self) -> float:
        if self._mass is None:
            return largest_pole_estimate(self.pencil.A, self.pencil.E)
        x = random_block(self.pencil.order, 1)
        for _ in range(_POWER_STEPS):
            x = self._mass.solve(self.pencil.A @ (x / (norm(x) or 1)), rtol=_ROUGH)
        return _UNDERESTIMATE * norm(x)


def _slowest_magnitudes(solve: Callable[[Array], Array], E: Matrix, count: int) -> Array:
    """Estimate the magnitudes of the slowest poles, in ascending order, by subspace iteration with A⁻¹E."""
    X = random_block(E.shape[0], min(count, E.shape[0]))
    for _ in range(_SUBSPACE_STEPS):
        previous = X / np.sqrt(row_energy(X.T))
        X = solve(E @ previous)
    values = abs(np.linalg.eigvals(np.linalg.lstsq(previous.T @ previous, previous.T @ X, rcond=None)[0]))
    return np.sort(1 / values[_RESOLVED_SPAN * values > values.max()])
