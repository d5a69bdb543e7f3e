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
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import getLogger

from pymor_spa.compress.adi.wachspress import wachspress_shifts
from pymor_spa.compress.galerkin.model import FLOOR, ProjectedModel
from pymor_spa.compress.galerkin.space import ProjectedSpace
from pymor_spa.compress.projection import Projection
from pymor_spa.linalg.basics import TINY, Array, row_energy, triangular_factor
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.prepare.sparse_core import SparseCore
from pymor_spa.prepare.spectral_estimates import SpectralEstimates
from pymor_spa.systems.progress import digits
from pymor_spa.systems.state_space import StateSpace

#: Most models need this many rounds at least for all their Hankel values.
_USUAL_ROUNDS = 3
#: One eigendecomposition of the projected pencil leaves the fastest pole few digits beyond this span.
STIFFEST = 1e11
#: The ratio of neighbouring Wachspress shifts. Closer ones save fewer steps than their factorizations cost.
SHIFT_SPACING = 15
#: The accuracy of iterative solves in the first round. Residuals shrink faster than it is relaxed, up to the last one.
_FIRST_ACCURACY, _RELAXATION, _ROUGHEST = 1e-4, 5, 0.1
#: The multiples of this number fill an interval most evenly.
_GOLDEN = (np.sqrt(5) - 1) / 2
#: Real shifts gain half as much on complex poles, so a round of a nonsymmetric pencil has this many cycles.
_NONSYMMETRIC_CYCLES = 2
#: No round is trusted to gain more than this factor, and the rate may worsen by that one from round to round.
_BEST_RATE, _WORSENING = 0.01, 4
#: From the third round on, iterative solves spend a part of their columns on mending the earlier ones.
_BEST_ROUGH_RATE = 0.2
#: The projection gives up unless so many rounds gain this factor.
_PATIENCE, _LEAST_GAIN = 3, 0.1
#: A shift sits a round out if the last change at its frequencies was below this share of the largest.
_ACTIVE_SHARE = 0.03
#: After a round with a worse rate, a complex shift is added at the largest change, ...
_SLOW_RATE = 0.03
#: ... in this direction from the origin, unless a shift is already this near, by |s − t| / |s + t̄|.
_DIRECTION, _NEAR = 0.5 + 1j, 0.4
#: Changes are measured at so many frequencies a decade.
_POINTS_A_DECADE = 4
#: A column that adds less than this to the others depends on them.
_DEPENDENT = 1e-13

logger = getLogger('pymor.spa.ADI')


def galerkin_projections(core: SparseCore, tolerance: float, step_limit: int, max_columns: int) -> Iterator[Projection]:
    """Yield an iterate after each round, and last the converged model. End early if the rounds do not settle."""
    suits = tolerance >= FLOOR and core.system.B.any() and core.system.C.any() and core.is_strictly_dissipative
    if not suits or core.estimates.span > STIFFEST:
        return
    rounds = _Rounds(core.system, core.estimates, tolerance, step_limit, max_columns)
    if not rounds.is_affordable(_USUAL_ROUNDS):
        return
    while projection := rounds.next_projection():
        yield projection
        if projection.convergence is None:
            return
    logger.info('The projected model does not settle. Starting over with plain ADI.')


@dataclass
class _Side:
    """The residual of one ADI iteration."""

    W: Array
    transposed: bool


class _Rounds:
    def __init__(
        self, core: StateSpace, estimates: SpectralEstimates, tolerance: float, step_limit: int, max_columns: int
    ) -> None:
        self._max_columns = max_columns
        self._estimates, self._tolerance, self._step_limit = estimates, tolerance, step_limit
        pencil = estimates.pencil
        self.space = ProjectedSpace(core, pencil)
        ports = [np.hstack([core.B, core.C.T])] if pencil.symmetric else [core.B, core.C.T]
        weights = 1 / np.sqrt(pencil.E.diagonal())
        self._sides = [_Side(_independent_columns(block, weights), bool(i)) for i, block in enumerate(ports)]
        self._width = sum(side.W.shape[1] for side in self._sides)
        self._cycles = 1 if pencil.symmetric else _NONSYMMETRIC_CYCLES
        # Projection finds a block's width of the slowest real poles by itself, given one exact solve with A.
        lowest = min(estimates.slow_rates[-1 if pencil.symmetric and pencil.is_direct else 0], estimates.fastest / 2)
        #: For each shift, the largest change at its frequencies in the last round that it took part in.
        self._changes = {complex(p): np.inf for p in wachspress_shifts(lowest, estimates.fastest, SHIFT_SPACING)}
        self._latest: ProjectedModel | None = None
        self._record: list[float] = []
        self._steps = 0

    def is_affordable(self, rounds: int) -> bool:
        steps = rounds * self._cycles * len(self._changes)
        columns = self.space.basis.size + steps * self._width
        return columns <= self._max_columns and self._steps + steps <= self._step_limit

    @serial_blas()
    def next_projection(self) -> Projection | None:
        """Return `None` if the rounds are getting nowhere."""
        earlier = self._latest or self._first_model()
        if not (earlier.is_well_damped and self.is_affordable(1)):
            return None
        model, omega, changes, shifts = self._advance()
        if not model.is_well_damped:
            return None
        change = self._record[-1]
        is_exact = self._estimates.pencil.is_direct or len(self._record) == 2
        rate = float(np.clip(change / (self._record[-2] or TINY), _BEST_RATE if is_exact else _BEST_ROUGH_RATE, 1))
        self._plan(shifts, omega, changes, rate)
        estimate = rate * max(change, *(c for c in self._changes.values() if c < np.inf))
        logger.info(f'Step {self._steps}: {digits(estimate / model.scale, self._tolerance)}')
        # The rate of a symmetric pencil is steady by the end.
        caution = 1 if self._estimates.pencil.symmetric else _WORSENING
        if model.has_settled(final := max(caution * estimate, model.rounding), self._tolerance):
            return model.projection(final)
        has_stalled = len(self._record) > _PATIENCE and change > _LEAST_GAIN * self._record[-1 - _PATIENCE]
        if has_stalled or model.has_settled(caution * estimate, self._tolerance):
            return None
        return model.iterate(max(_WORSENING * estimate, model.rounding), earlier, change, omega)

    def _first_model(self) -> ProjectedModel:
        """Its changes are the gains themselves. A shift rests where they are below what a round leaves elsewhere."""
        model, omega, gains, shifts = self._advance()
        self._plan(shifts, omega, gains, 0.0)
        low = _BEST_RATE / _WORSENING * gains.max()
        self._changes = {shift: gain if gain < low else np.inf for shift, gain in self._changes.items()}
        return model

    def _advance(self) -> tuple[ProjectedModel, Array, Array, list[complex]]:
        """Return the model after another round, frequencies, the changes there, and the shifts that took part."""
        largest, slowest = max(self._changes.values()), self._estimates.slow_rates[0]
        shifts = [p for p, change in self._changes.items() if change >= _ACTIVE_SHARE * largest]
        self._extend(shifts)
        earlier, model = self._latest, ProjectedModel(*self.space.model())
        omega = model.frequencies(_POINTS_A_DECADE, (slowest, self._estimates.span * slowest))
        changes = model.changes(earlier, omega)
        self._latest = model
        self._record.append(float(changes.max()))
        return model, omega, changes, shifts

    def _extend(self, shifts: list[complex]) -> None:
        cycles = [[*shifts, *([] if cycle or self._steps else [0j])] for cycle in range(self._cycles)]
        sizes = [self._width * sum(1 + bool(p.imag) for p in cycle) for cycle in cycles]
        block = np.empty((self._estimates.pencil.order, sum(sizes)))
        for cycle, columns in zip(cycles, np.hsplit(block, np.cumsum(sizes)[:-1]), strict=True):
            (self._cycle if self._estimates.pencil.is_direct else self._corrections)(cycle, columns)
        self._steps += self._cycles * len(shifts)
        # The modes of a nonsymmetric pencil cancel each other, which takes more digits.
        self.space.extend(block, orthogonalizes=not self._estimates.pencil.symmetric)

    def _cycle(self, shifts: list[complex], columns: Array) -> None:
        """Fill `columns` with the real and imaginary parts of the iterates, and move the residuals on."""
        estimates, starts = self._estimates, np.cumsum([0, *(1 + bool(p.imag) for p in shifts)])
        parts = np.hsplit(columns, starts[-1] * np.cumsum([side.W.shape[1] for side in self._sides])[:-1])

        def solve(side: _Side, part: Array, shift: complex, factorization: Factorization) -> None:
            V = factorization.solve(side.W, transposed=side.transposed)
            V, first = np.hstack([V.real, V.imag]) if shift.imag else V, starts[shifts.index(shift)] * V.shape[1]
            part[:, first : first + V.shape[1]] = V

        pairs = list(zip(self._sides, parts, strict=True))
        estimates.cache.apply([partial(solve, *pair) for pair in pairs], shifts, self._width)
        weights = _partial_fractions(shifts)
        for side, part in pairs:
            side.W += estimates.pencil.E @ (part @ np.kron(weights[:, None], np.eye(side.W.shape[1])))

    def _corrections(self, shifts: list[complex], columns: Array) -> None:
        """Fill `columns` with solutions for the residuals of the projection, at shifts that have moved on."""
        done, residual = len(self._record), self.space.residuals(self._sides[0].W)
        moved = [p * shift_offset(done) for p in shifts]
        accuracy = min(_FIRST_ACCURACY * _RELAXATION**done, _ROUGHEST)

        def solve(shift: complex, factorization: Factorization) -> None:
            first = moved.index(shift) * self._width
            columns[:, first : first + self._width] = factorization.solve(residual(shift.real), accuracy=accuracy)

        self._estimates.cache.apply([solve], sorted(moved, key=abs), self._width)  # the slowest first

    def _plan(self, active: list[complex], omega: Array, changes: Array, rate: float) -> None:
        """Credit each change to the nearest shift, and add a shift where none is near."""
        shifts, targets = -np.array(list(self._changes))[:, None], _DIRECTION * omega
        distances = abs(targets - shifts) / abs(targets + shifts.conj())
        for i, shift in enumerate(list(self._changes)):
            change = float(changes[distances.argmin(axis=0) == i].max(initial=0))
            self._changes[shift] = change if shift in active else max(change, self._changes[shift])
        worst = changes.argmax()
        if rate > _SLOW_RATE and not self._estimates.pencil.symmetric and distances[:, worst].min() > _NEAR:
            self._changes[complex(-targets[worst])] = float(changes[worst])


def shift_offset(step: int) -> float:
    """Return a factor that moves a shift within its own interval, far from its places in the earlier steps."""
    return SHIFT_SPACING ** ((step * _GOLDEN + 0.5) % 1 - 0.5)


def _partial_fractions(shifts: list[complex]) -> Array:
    """Return the weights of the real columns: cⱼ for a real shift, and 2 Re cⱼ and −2 Im cⱼ for a pair."""
    closed, weights = np.array(shifts + [p.conjugate() for p in shifts if p.imag]), []
    for j, p in enumerate(shifts):
        others = np.delete(closed, j)
        c = -2 * p * np.prod((others + p) / (p - others))
        weights += [2 * c.real, -2 * c.imag] if p.imag else [c.real]
    return np.array(weights)


def _independent_columns(block: Array, weights: Array) -> Array:
    """Drop zero and dependent columns, such as the second half of [B, Cᵀ] when C = Bᵀ."""
    touched = block.any(axis=1)
    weighted = block[touched] * weights[touched, None]
    lengths = np.sqrt(row_energy(weighted.T)).clip(TINY**2)
    R, order = spla.qr(triangular_factor(weighted / lengths), mode='r', pivoting=True)
    keep = order[: len(R)][abs(R.diagonal()) > _DEPENDENT]
    return np.ascontiguousarray(block[:, keep] / lengths[keep])
