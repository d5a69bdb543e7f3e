"""The tuned solver for large sparse models."""

from collections.abc import Sequence
from itertools import zip_longest
from operator import methodcaller
from typing import Any

import numpy as np
from pymor.algorithms.to_matrix import to_matrix
from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import SingularModelError
from pymor_spa.gramians.adaptive_shifts import Monitor, next_shifts
from pymor_spa.gramians.factorizations import ShiftCache
from pymor_spa.gramians.factors import Gramians, adi_resolution, lyapunov_equations
from pymor_spa.gramians.failures import not_converged, singular_A, unstable
from pymor_spa.gramians.galerkin import GalerkinSpace, ProjectedFactor
from pymor_spa.gramians.instability import PoleWatch
from pymor_spa.gramians.iteration import GrowingFactor, Iteration
from pymor_spa.gramians.wachspress import slow_rates, spectral_radius, wachspress_shifts
from pymor_spa.linalg.basics import Array, random_block
from pymor_spa.linalg.machine import default_memory_budget, in_threads, serial_blas
from pymor_spa.linalg.pencil import Factorization, Pencil
from pymor_spa.systems.descriptor import NOT_SEMI_EXPLICIT

#: ADI often idles at first, so its rate is not judged before this step.
_PATIENCE = 80
#: With more inputs and outputs the projected equations grow too large, and compressed ADI is better.
_WIDEST_PROJECTION = 40
#: The ratio of neighbouring Wachspress shifts. Closer ones save fewer steps than their factorizations cost.
_SHIFT_SPACING = 15
_MOST_CYCLES = 14
_SLOW_POLES = 8
#: Rounding in the projected matrices limits the Hankel values to this fraction of the largest.
_PROJECTION_FLOOR = 1e-11

logger = getLogger('pymor.spa.ADI')


class SharedShiftADISolver(ADILyapunovSolver):
    """Low-rank ADI that factorizes few shifts and shares them between steps and Gramians.

    It keeps pyMOR's `adi_tol` and `adi_maxiter`, and replaces pyMOR's loop, which assembles and factorizes
    a new matrix at every step and copies its factor at every append.
    """

    def _solve(self, equation: LyapunovEquation) -> VectorArray:
        E = None if equation.E is None else to_matrix(equation.E, 'csc')
        pencil = Pencil.continuous(to_matrix(equation.A, 'csc'), E, not equation.cont_time)
        with serial_blas():
            return _Run(self, [equation], pencil, None, None).iterate()[0]

    def gramians(
        self, model: LTIModel, pencil: Pencil, constraints: Array | None, memory_budget: float | None
    ) -> Gramians:
        """Solve both of a model's equations in one run, given its continuous-time pencil."""
        with serial_blas():
            run = _Run(self, lyapunov_equations(model), pencil, constraints, memory_budget)
            if projected := run.project():
                U, L, hankel, accuracy = projected
                return Gramians(model, U, L, accuracy, pencil=pencil, hankel=hankel)
            U, L = run.iterate()
        return Gramians(model, U, L, adi_resolution(self), pencil=pencil)


class _Run:
    """The solution of one or two equations with a common pencil."""

    def __init__(
        self,
        options: ADILyapunovSolver,
        equations: Sequence[LyapunovEquation],
        pencil: Pencil,
        constraints: Array | None,
        memory_budget: float | None,
    ) -> None:
        self.tolerance, self.step_limit = options.adi_tol, options.adi_maxiter
        self.equations, self.pencil, self.constraints = equations, pencil, constraints
        self.discrete = not equations[0].cont_time
        self.blocks = [equation.B.to_numpy() * np.sqrt(1 + self.discrete) for equation in equations]
        self.width = sum(block.shape[1] for block in self.blocks)
        self.steps = 0

        ends: list[Any] = in_threads(lambda task: task(), [self._slow_end, self._fast_end])
        (self.A, self.slow_rates), (E_is_definite, self.fastest) = ends
        if E_is_definite and self.A.positive_count:  # Sylvester's law of inertia
            raise unstable(f'{self.A.positive_count} of its real poles are unstable')
        self.is_definite = E_is_definite and self.A.positive_count == 0
        self.cache = ShiftCache(pencil, memory_budget or default_memory_budget(), self.A.nbytes)

    def _slow_end(self) -> tuple[Factorization, Array]:
        A = self.pencil.A_factorization
        if A is None:
            raise singular_A()
        return A, slow_rates(A.solve, self.pencil.E, min(self.width, _SLOW_POLES))

    def _fast_end(self) -> tuple[bool, float]:
        """Tell whether E is positive definite in a symmetric pencil, and if so, the fastest pole."""
        pencil = self.pencil
        if self.constraints is not None:
            return False, np.inf
        E = pencil.E_factorization()
        if E is None:
            raise unstable('it has a pole at z = -1') if self.discrete else SingularModelError(NOT_SEMI_EXPLICIT)
        if not pencil.symmetric or E.positive_count != pencil.order:
            return False, np.inf
        return True, spectral_radius(lambda x: E.solve(pencil.A @ x), pencil.order)

    def project(self) -> tuple[ProjectedFactor, ProjectedFactor, Array, float] | None:
        """Cycle through Wachspress shifts until the Hankel values of the projected model have settled.

        Return its factors, Hankel matrix and relative accuracy, or `None` if `iterate` has to do the work.
        """
        too_accurate = self.tolerance < _PROJECTION_FLOOR
        if not self.is_definite or self.width > _WIDEST_PROJECTION or too_accurate or not all(map(np.any, self.blocks)):
            return None
        # Projection finds a block's width of the slowest poles by itself, given one solve with A.
        lowest = min(self.slow_rates[-1], self.fastest / 2)
        count = max(2, int(np.ceil(np.log(self.fastest / lowest) / np.log(_SHIFT_SPACING))))
        shifts = list(wachspress_shifts(lowest, self.fastest, count))
        self.cache.prepare(shifts)
        space = GalerkinSpace(self.pencil, self.blocks[0], self.blocks[1], self.discrete)
        values, change = np.zeros(0), 1.0
        for cycle in range(min(_MOST_CYCLES, self.step_limit // count)):
            space.start_cycle(count + (cycle == 0))
            for shift in shifts:
                space.step(shift, self.cache[shift])
            if cycle == 0:
                space.step(0, self.A)
            space.finish_cycle()
            shifts.reverse()  # if not all factorizations fit, this starts with those still alive
            self.steps += count

            U, L, hankel = space.solve()
            previous, values = values, np.linalg.svd(hankel, compute_uv=False)
            difference = zip_longest(values, previous, fillvalue=0)
            earlier, change = change, max(abs(new - old) for new, old in difference) / (values[0] or 1)
            # The change is the previous cycle's error. This cycle's is smaller by the rate of convergence.
            error = change * np.clip(change / earlier, 0.01, 1)
            logger.info(
                f'Relative residual at step {self.steps}: {space.residual():.2e}, Hankel values within {error:.1e}'
            )
            if error <= 10 * self.tolerance:
                return U, L, hankel, max(error, _PROJECTION_FLOOR)
            if change > earlier and len(previous):
                break
        logger.info('The projected Hankel values do not settle. Starting over with plain ADI.')
        self.steps = 0
        return None

    def iterate(self) -> list[VectorArray]:
        """Run ADI, choosing each round's shifts from the current residuals."""
        factors = [GrowingFactor(self.pencil.order, 1e-3 * np.sqrt(self.tolerance)) for _ in self.equations]
        iterations = [
            Iteration(self.pencil, block, equation.trans, self.constraints, factor)
            for equation, block, factor in zip(self.equations, self.blocks, factors, strict=True)
        ]
        self._converge(iterations)
        return [self.equations[0].A.source.from_numpy(factor.columns) for factor in factors]

    def _converge(self, iterations: list[Iteration]) -> None:
        A, cost = self.A, self.pencil.factorization_cost(self.width)
        order = self.pencil.order
        # A random right-hand side exposes the unstable modes that B and C barely touch.
        probe = Iteration(self.pencil, random_block(order, 1), False, self.constraints, None)
        monitors, probe_monitor = [Monitor(iteration, A) for iteration in iterations], Monitor(probe, A)
        watch, uniform = PoleWatch(self.pencil, self.discrete), np.ones(order)
        # Weighting each residual with the other Gramian makes it independent of the states' units.
        weights = [other.diagonal for other in iterations[::-1]] if len(monitors) == 2 else [uniform]
        shifts, active = [complex(-self.slow_rates[0])], iterations
        record: list[tuple[int, float]] = []
        while True:
            self.cache.prepare(shifts)
            for shift in shifts[: self.step_limit - self.steps]:
                in_threads(methodcaller('step', shift, self.cache[shift]), [*active, probe])
                self.steps += 1
            projections = in_threads(lambda pair: pair[0].project(pair[1]), list(zip(monitors, weights, strict=True)))
            residual = float(np.max([projection.residual for projection in projections]))
            for projection in projections:
                watch.inspect(projection)
            if residual <= self.tolerance or len(record) % 4 == 3:
                watch.inspect(probe_monitor.project(uniform))
            record.append((self.steps, residual))
            self._report(residual)
            if residual <= self.tolerance:
                return
            unfinished = [i for i, projection in enumerate(projections) if projection.residual > self.tolerance]
            active = [iterations[i] for i in unfinished]
            shifts = next_shifts([projections[i] for i in unfinished], self.cache.shifts, cost)
            if not shifts or self._has_stalled(record):
                raise not_converged(residual, self.tolerance, f'and ADI has stalled at step {self.steps}')

    def _has_stalled(self, record: list[tuple[int, float]]) -> bool:
        """Tell whether the decay in the second half of the run is far too slow for the steps that remain."""
        if self.steps < _PATIENCE:
            return False
        best = min(residual for steps, residual in record if steps > self.steps / 2)
        earlier = min(residual for steps, residual in record if self.steps / 4 <= steps <= self.steps / 2)
        rate = np.log(earlier / best) / (self.steps / 2)
        return bool(3 * rate * (self.step_limit - self.steps) < np.log(best / self.tolerance))

    def _report(self, residual: float) -> None:
        logger.info(f'Relative residual at step {self.steps}: {residual:.2e}')
        if not np.isfinite(residual) or residual > 1e40:
            raise unstable('the ADI iteration diverges')
        if self.steps >= self.step_limit and residual > self.tolerance:
            raise not_converged(residual, self.tolerance, f'after {self.steps} ADI steps')
