"""The intermediate model of a dissipative pencil, by Galerkin projection onto ADI's iterates.

The iterates for B, and those of the transposed pencil for Cᵀ, together span a rational Krylov space. The model that is
projected onto it matches the original and its derivative at the mirror image of each shift. Its error is the product
of the errors of the two sides, so it settles in about half the steps that ADI itself needs.

A cycle solves Vⱼ = (A + pⱼE)⁻¹W for all shifts side by side. ADI's residual after those steps follows from the partial
fractions of its factor, with conjugate shifts counted too:

    W ← W + E Σ cⱼVⱼ,     cⱼ = −2pⱼ Π (pᵢ + pⱼ) / (pⱼ − pᵢ)  over i ≠ j.

Multigrid pays for digits and not for shifts. The model's error is quadratic in that of the solves, so half the digits
do. Later rounds solve only for the residual of the projected solution, at new shifts. That takes fewer digits still,
and mends what the earlier solves have missed.

The change that a round of cycles makes on the imaginary axis is the error of the round before it. The error that is
left is smaller by the rate at which those changes fall.

Druskin, Knizhnerman and Simoncini, "Analysis of the rational Krylov subspace and ADI methods for solving the Lyapunov
equation", SIAM Journal on Numerical Analysis 49, 2011.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import getLogger

from pymor_spa.linalg.basics import TINY, Array, gains, squared_row_norms, triangular_factor
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.cayley import boundary_points, continuous_poles
from pymor_spa.pencils.galerkin_space import GalerkinSpace
from pymor_spa.progress import describe_digits
from pymor_spa.response.grids import PROJECTION_GRID
from pymor_spa.spa.compress.adi.wachspress import wachspress_shifts
from pymor_spa.spa.compress.compressed_model import CompressedModel, Convergence, ErrorEstimate
from pymor_spa.spa.compress.galerkin.model import EnergyModes, schur_form_in, stacked_ports, with_projected_ports
from pymor_spa.spa.prepare.sparse.decomposition import SparseDecomposition
from pymor_spa.spa.prepare.sparse.spectral_estimates import SpectralEstimates

#: Most models need this many rounds at least for all their Hankel values.
_USUAL_ROUNDS = 3
#: One eigendecomposition of the projected pencil leaves the fastest pole few digits beyond this ratio to the slowest.
_MAX_STIFFNESS = 1e11
#: Rounding in the projected matrices limits the Hankel values to this fraction of what they would be if the
#: contributions of the modes did not cancel.
_ROUNDING_FLOOR = 1e-11
#: A tail of values that are each off by the resolution adds up to about this many times as much.
_TAIL_FACTOR = 10
#: The Hankel values have to settle to this multiple of ADI's tolerance, which is what ADI achieves for them.
_TOLERANCE_FACTOR = 10
#: Resonances with a smaller damping ratio turn up one by one, so the changes between models would say nothing.
_MIN_DAMPING_RATIO = 0.03
#: The ratio of neighbouring Wachspress shifts. Closer ones save fewer steps than their factorizations cost.
SHIFT_SPACING = 15
#: A complex shift lies in this direction from the origin.
COMPLEX_DIRECTION = 0.5 + 1j
#: The relative tolerance of iterative solves in the first round.
_FIRST_RTOL = 1e-4
#: Each round relaxes it by this factor, since the residuals shrink faster than that, ...
_RTOL_GROWTH = 5
#: ... up to this.
_MAX_RTOL = 0.1
#: The multiples of this number fill an interval most evenly.
_GOLDEN = (np.sqrt(5) - 1) / 2
#: Real shifts gain half as much on complex poles, so a round of a nonsymmetric pencil has this many cycles.
_NONSYMMETRIC_CYCLES = 2
#: No round is trusted to lower the error by more than this factor.
_BEST_RATE = 0.01
#: The same from the third round on with iterative solves, which spend a part of their columns on mending earlier ones.
_BEST_ITERATIVE_RATE = 0.2
#: The rate may worsen by this factor from round to round.
_RATE_SAFETY_FACTOR = 4
#: The projection gives up unless so many rounds ...
_STAGNATION_ROUNDS = 3
#: ... lower the change by this factor.
_STAGNATION_RATIO = 0.1
#: A shift sits a round out if the last change at its frequencies was below this fraction of the largest.
_MIN_ACTIVE_FRACTION = 0.03
#: After a round with a worse rate, a complex shift is added at the largest change, ...
_SLOW_RATE = 0.03
#: ... unless a shift is already this near, by |s − t| / |s + t̄|.
_MIN_SHIFT_DISTANCE = 0.4
#: A column that adds less than this to the others depends on them.
_RANK_TOLERANCE = 1e-13

logger = getLogger('pymor.spa.ADI')


def galerkin_projections(
    sparse: SparseDecomposition, tolerance: float, step_limit: int, max_columns: int
) -> Iterator[CompressedModel]:
    """Yield an iterate after each round, and last the converged model. End early if the rounds do not settle."""
    has_ports = sparse.system.B.any() and sparse.system.C.any()
    suits = tolerance >= _ROUNDING_FLOOR and has_ports and sparse.is_strictly_dissipative
    if not suits or sparse.estimates.span > _MAX_STIFFNESS:
        return
    rounds = _Rounds(sparse.system, sparse.estimates, tolerance, step_limit, max_columns)
    if not rounds.is_affordable(_USUAL_ROUNDS):
        return
    while compressed := rounds.next_model():
        yield compressed
        if compressed.convergence is None:
            return
    logger.info('The projected model does not settle. Starting over with another method.')


@dataclass
class _Side:
    """The residual of one ADI iteration."""

    W: Array
    transposed: bool


class _Round(NamedTuple):
    """The outcome of one round: the model, its distance from the last one by frequency, and the shifts that ran."""

    model: CompressedModel
    omega: Array
    changes: Array
    shifts: list[complex]


class _Rounds:
    """The state of the method between two rounds."""

    def __init__(
        self, system: StateSpace, estimates: SpectralEstimates, tolerance: float, step_limit: int, max_columns: int
    ) -> None:
        pencil = estimates.pencil
        self._system = system
        self._pencil = pencil
        self._estimates = estimates
        self._tolerance = tolerance
        self._step_limit = step_limit
        self._max_columns = max_columns
        self._ports = stacked_ports(system)
        self._space = GalerkinSpace([pencil.E, pencil.A], symmetric=[True, pencil.symmetric])
        self._modes = EnergyModes(np.zeros((0, 0)), np.zeros(0))

        blocks = [np.hstack([system.B, system.C.T])] if pencil.symmetric else [system.B, system.C.T]
        weights = 1 / np.sqrt(pencil.E.diagonal())
        self._sides = [_Side(_independent_columns(block, weights), bool(i)) for i, block in enumerate(blocks)]
        self._width = sum(side.W.shape[1] for side in self._sides)
        self._cycles = 1 if pencil.symmetric else _NONSYMMETRIC_CYCLES

        # Projection finds a block's width of the slowest real poles by itself, given one exact solve with A.
        slowest = estimates.slowest_magnitudes[-1 if pencil.symmetric and pencil.is_direct else 0]
        shifts = wachspress_shifts(min(slowest, estimates.fastest / 2), estimates.fastest, SHIFT_SPACING)
        #: For each shift, the largest change at its frequencies in the last round that it took part in.
        self._changes = {complex(p): np.inf for p in shifts}
        self._latest: CompressedModel | None = None
        #: The largest change of each round.
        self._history: list[float] = []
        self._steps = 0

    def is_affordable(self, rounds: int) -> bool:
        steps = rounds * self._cycles * len(self._changes)
        columns = self._space.size + steps * self._width
        return columns <= self._max_columns and self._steps + steps <= self._step_limit

    @serial_blas()
    def next_model(self) -> CompressedModel | None:
        """Run one more round. Return `None` if the rounds are getting nowhere."""
        previous = self._latest or self._first_model()
        if not (_is_well_damped(previous) and self.is_affordable(1)):
            return None
        latest = self._run_round()
        if not _is_well_damped(latest.model):
            return None

        change = self._history[-1]
        is_exact = self._pencil.is_direct or len(self._history) == 2
        best_rate = _BEST_RATE if is_exact else _BEST_ITERATIVE_RATE
        rate = float(np.clip(change / (self._history[-2] or TINY), best_rate, 1))
        self._update_shifts(latest, rate)
        estimate = rate * max(change, *(c for c in self._changes.values() if c < np.inf))

        balancing = latest.model.balancing
        scale = balancing.scale or TINY
        logger.info(f'Step {self._steps}: {describe_digits(estimate / scale, self._tolerance)}')
        goal = _TAIL_FACTOR * _TOLERANCE_FACTOR * self._tolerance * scale
        rounding = _TAIL_FACTOR * _ROUNDING_FLOOR * balancing.absolute_scale
        # The rate of a symmetric pencil is steady by the end.
        final_error = estimate if self._pencil.symmetric else _RATE_SAFETY_FACTOR * estimate
        if max(final_error, rounding) <= goal:
            error = max(final_error, rounding)
            noise = error / _TAIL_FACTOR
            return replace(
                latest.model, error=ErrorEstimate.uniform(error), noise_floor=noise, known_balancing=balancing
            )
        is_limited_by_rounding = final_error <= goal
        if is_limited_by_rounding or self._has_stagnated():
            return None

        error = max(_RATE_SAFETY_FACTOR * estimate, rounding)
        points = boundary_points(latest.omega, self._system.discrete)
        convergence = Convergence(previous, error / (change or TINY), points)
        return replace(
            latest.model, error=ErrorEstimate.uniform(error), known_balancing=balancing, convergence=convergence
        )

    def _has_stagnated(self) -> bool:
        history = self._history
        return len(history) > _STAGNATION_ROUNDS and history[-1] > _STAGNATION_RATIO * history[-1 - _STAGNATION_ROUNDS]

    def _first_model(self) -> CompressedModel:
        """Run the first round, whose changes are the gains. A shift rests where a round leaves more than that."""
        first = self._run_round()
        self._update_shifts(first, 0.0)
        low = _BEST_RATE / _RATE_SAFETY_FACTOR * first.changes.max()
        self._changes = {shift: gain if gain < low else np.inf for shift, gain in self._changes.items()}
        return first.model

    def _run_round(self) -> _Round:
        largest = max(self._changes.values())
        shifts = [p for p, change in self._changes.items() if change >= _MIN_ACTIVE_FRACTION * largest]
        self._extend(self._solutions(shifts))
        self._steps += self._cycles * len(shifts)

        projection = self._projection()
        slowest = self._estimates.slowest_magnitudes[0]
        ends = slowest, self._estimates.span * slowest
        omega = PROJECTION_GRID.around(continuous_poles(projection.system), ends)
        points = boundary_points(omega, self._system.discrete)
        before = self._system.D if self._latest is None else cast(StateSpace, self._latest.system).response(points)
        changes = gains(projection.system.response(points) - before)
        self._latest = CompressedModel(projection)
        self._history.append(float(changes.max()))
        return _Round(self._latest, omega, changes, shifts)

    def _solutions(self, shifts: list[complex]) -> Array:
        """Return the real and imaginary parts of the solutions at these shifts. The first cycle of all adds 0."""
        cycles = [list(shifts) for _ in range(self._cycles)]
        if self._steps == 0:
            cycles[0].append(0j)
        sizes = [self._width * sum(1 + bool(p.imag) for p in cycle) for cycle in cycles]
        block = np.empty((self._pencil.order, sum(sizes)))
        fill = self._fill_with_iterates if self._pencil.is_direct else self._fill_with_corrections
        for cycle, columns in zip(cycles, np.hsplit(block, np.cumsum(sizes)[:-1]), strict=True):
            fill(cycle, columns)
        return block

    def _extend(self, block: Array) -> None:
        basis = self._space.basis
        if basis.size and not self._pencil.symmetric:
            # Complex modes cancel each other, which takes more digits. A Gram matrix resolves more of a block that is
            # E-orthogonal to the others.
            Q = self._modes.vectors
            block -= basis @ (Q @ (Q.T @ basis.inner([block], [self._pencil.E])[0]))
        self._space = self._space.extended(block)
        E, A = self._space.projected
        self._modes = EnergyModes.of(A, E)

    def _projection(self) -> Projection:
        basis = self._space.basis
        projected = replace(with_projected_ports(self._system, self._ports, basis), A=self._space.projected[1], E=None)
        return schur_form_in(self._modes, projected, self._pencil.symmetric).lazy().embedded(basis, basis)

    def _fill_with_iterates(self, shifts: list[complex], columns: Array) -> None:
        """Run one cycle of ADI, and move its residuals on."""
        offsets = np.cumsum([0, *(1 + bool(p.imag) for p in shifts)])
        parts = np.hsplit(columns, offsets[-1] * np.cumsum([side.W.shape[1] for side in self._sides])[:-1])

        def solve(side: _Side, part: Array, shift: complex, factorization: Factorization) -> None:
            V = factorization.solve(side.W, transposed=side.transposed)
            first = offsets[shifts.index(shift)] * V.shape[1]
            V = np.hstack([V.real, V.imag]) if shift.imag else V
            part[:, first : first + V.shape[1]] = V

        pairs = list(zip(self._sides, parts, strict=True))
        self._estimates.cache.apply([partial(solve, *pair) for pair in pairs], shifts, self._width)
        weights = _partial_fractions(shifts)
        for side, part in pairs:
            side.W += self._pencil.E @ (part @ np.kron(weights[:, None], np.eye(side.W.shape[1])))

    def _fill_with_corrections(self, shifts: list[complex], columns: Array) -> None:
        """Solve for the residuals of the projection of a symmetric pencil, at shifts that have moved on."""
        pencil = self._pencil
        basis = self._space.basis
        W = self._sides[0].W
        Q, decay_rates = self._modes
        projected_W = Q.T @ basis.inner([W])[0]
        rounds_done = len(self._history)
        moved = [p * shift_offset(rounds_done) for p in shifts]
        rtol = min(_FIRST_RTOL * _RTOL_GROWTH**rounds_done, _MAX_RTOL)

        def residual(p: float) -> Array:
            if not basis.size:
                return W
            X = basis @ (Q @ (projected_W / (p - decay_rates[:, None])))
            return W - pencil.A @ X - p * (pencil.E @ X)

        def solve(shift: complex, factorization: Factorization) -> None:
            first = moved.index(shift) * self._width
            columns[:, first : first + self._width] = factorization.solve(residual(shift.real), rtol=rtol)

        self._estimates.cache.apply([solve], sorted(moved, key=abs), self._width)  # the slowest first

    def _update_shifts(self, latest: _Round, rate: float) -> None:
        """Credit each change to the nearest shift, and add a shift where none is near."""
        points = -np.array(list(self._changes))[:, None]
        targets = COMPLEX_DIRECTION * latest.omega
        distances = abs(targets - points) / abs(targets + points.conj())
        for i, shift in enumerate(list(self._changes)):
            change = float(latest.changes[distances.argmin(axis=0) == i].max(initial=0))
            self._changes[shift] = change if shift in latest.shifts else max(change, self._changes[shift])
        worst = latest.changes.argmax()
        is_out_of_reach = distances[:, worst].min() > _MIN_SHIFT_DISTANCE
        if rate > _SLOW_RATE and is_out_of_reach and not self._pencil.symmetric:
            self._changes[complex(-targets[worst])] = float(latest.changes[worst])


def _is_well_damped(model: CompressedModel) -> bool:
    poles = continuous_poles(cast(StateSpace, model.system))
    return bool(len(poles) and np.all(-poles.real >= _MIN_DAMPING_RATIO * abs(poles)))


def shift_offset(step: int) -> float:
    """Return a factor that moves a shift within its own interval, far from its places in the earlier steps."""
    return SHIFT_SPACING ** ((step * _GOLDEN + 0.5) % 1 - 0.5)


def _partial_fractions(shifts: list[complex]) -> Array:
    """Return the weights of the real columns: cⱼ for a real shift, and 2 Re cⱼ and −2 Im cⱼ for a pair."""
    with_conjugates = np.array(shifts + [p.conjugate() for p in shifts if p.imag])
    weights = []
    for j, p in enumerate(shifts):
        others = np.delete(with_conjugates, j)
        c = -2 * p * np.prod((others + p) / (p - others))
        weights += [2 * c.real, -2 * c.imag] if p.imag else [c.real]
    return np.array(weights)


def _independent_columns(block: Array, weights: Array) -> Array:
    """Drop zero and dependent columns, such as the second half of [B, Cᵀ] when C = Bᵀ."""
    touched = block.any(axis=1)
    weighted = block[touched] * weights[touched, None]
    lengths = np.sqrt(squared_row_norms(weighted.T)).clip(TINY**2)
    R, order = spla.qr(triangular_factor(weighted / lengths), mode='r', pivoting=True)
    keep = order[: len(R)][abs(R.diagonal()) > _RANK_TOLERANCE]
    return np.ascontiguousarray(block[:, keep] / lengths[keep])
