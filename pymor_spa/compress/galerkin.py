"""The intermediate model of a dissipative pencil, by Galerkin projection onto ADI's iterates.

The iterates for B, and those of the transposed pencil for Cᵀ, together span a rational Krylov space. The model that is
projected onto it matches the original and its derivative at the mirror image of each shift. Its error is the product
of the errors of the two sides, so it settles in about half the steps that ADI itself needs.

A cycle solves Vⱼ = (A + pⱼE)⁻¹W for all shifts side by side. ADI's residual after those steps follows from the partial
fractions of its factor, with conjugate shifts counted too:

    W ← W + E Σ cⱼVⱼ,     cⱼ = −2pⱼ Π (pᵢ + pⱼ) / (pⱼ − pᵢ)  over i ≠ j.

The change that a round of cycles makes on the imaginary axis is the error of the round before it. The error that is
left is smaller by the rate at which those changes fall.

Druskin, Knizhnerman and Simoncini, "Analysis of the rational Krylov subspace and ADI methods for solving the Lyapunov
equation", SIAM Journal on Numerical Analysis 49, 2011.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import getLogger

from pymor_spa.compress.adi.wachspress import wachspress_shifts
from pymor_spa.compress.intermediate import Intermediate, finished
from pymor_spa.compress.projected_model import FLOOR, ProjectedModel
from pymor_spa.compress.projected_space import ProjectedSpace
from pymor_spa.compress.recycling import recycled_model
from pymor_spa.compress.shared_basis import SharedBasis
from pymor_spa.compress.survey import Survey
from pymor_spa.linalg.basics import TINY, Array, row_energy, triangular_factor
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.prepare.deflation import DeflatedPencil
from pymor_spa.systems.matrices import Matrices

#: The eigenvalue problems of a larger space take minutes, and ADI with compressed factors is better.
_MOST_COLUMNS = 6000
#: Most models need this many rounds at least for all their Hankel values.
_USUAL_ROUNDS = 3
#: One eigendecomposition of the projected pencil leaves the fastest pole few digits beyond this span.
_STIFFEST = 1e11
#: The ratio of neighbouring Wachspress shifts. Closer ones save fewer steps than their factorizations cost.
_SHIFT_SPACING = 15
#: Real shifts gain half as much on complex poles, so a round of a nonsymmetric pencil has this many cycles.
_NONSYMMETRIC_CYCLES = 2
#: No round is trusted to gain more than this factor, and the rate may worsen by that one from round to round.
_BEST_RATE, _WORSENING = 0.01, 4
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


def galerkin_model(
    core: Matrices,
    survey: Survey,
    tolerance: float,
    step_limit: int,
    shared: SharedBasis,
    fallback: Callable[[], Intermediate],
) -> Intermediate:
    """Return the first draft of the model. `fallback` takes over if projection does not suit, or does not settle."""
    if tolerance < FLOOR or not (core.B.any() and core.C.any() and survey.dissipation):
        return fallback()
    shared = SharedBasis() if isinstance(survey.pencil, DeflatedPencil) else shared  # its basis misses the kept poles

    def from_scratch() -> Intermediate:
        if survey.span > _STIFFEST:
            return fallback()
        is_successor = bool(shared.blocks)
        projection = _Projection(core, survey, tolerance, step_limit, shared)
        model = projection.next_model(fallback) if projection.is_affordable(_USUAL_ROUNDS) else fallback()
        # A draft's basis has proved too coarse for the family, and the next member will try this one.
        return finished(model) if is_successor and shared.pause == 0 else model

    return recycled_model(core, survey, tolerance, shared, from_scratch) if shared.take_turn() else from_scratch()


@dataclass
class _Side:
    """The residual of one ADI iteration."""

    W: Array
    transposed: bool


class _Projection:
    def __init__(self, core: Matrices, survey: Survey, tolerance: float, step_limit: int, shared: SharedBasis) -> None:
        self._core, self._survey, self._tolerance, self._step_limit = core, survey, tolerance, step_limit
        self._shared = shared
        pencil = survey.pencil
        self._space = ProjectedSpace(core, pencil)
        ports = [np.hstack([core.B, core.C.T])] if pencil.symmetric else [core.B, core.C.T]
        weights = 1 / np.sqrt(pencil.E.diagonal())
        self._sides = [_Side(_independent_columns(block, weights), bool(i)) for i, block in enumerate(ports)]
        self._width = sum(side.W.shape[1] for side in self._sides)
        self._cycles = 1 if pencil.symmetric else _NONSYMMETRIC_CYCLES
        # Projection finds a block's width of the slowest real poles by itself, given one solve with A.
        lowest = min(survey.slow_rates[-1 if pencil.symmetric else 0], survey.fastest / 2)
        #: For each shift, the largest change at its frequencies in the last round that it took part in.
        self._changes = {complex(p): np.inf for p in wachspress_shifts(lowest, survey.fastest, _SHIFT_SPACING)}
        self._latest: ProjectedModel | None = None
        self._record: list[float] = []
        self._steps = 0

    def is_affordable(self, rounds: int) -> bool:
        steps = rounds * self._cycles * len(self._changes)
        columns = self._space.size + steps * self._width
        return columns <= _MOST_COLUMNS and self._steps + steps <= self._step_limit

    def next_model(self, fallback: Callable[[], Intermediate]) -> Intermediate:
        with serial_blas():
            if self._latest is None:  # the first round has nothing to be compared with
                self._advance()
            model = self._round() if cast(ProjectedModel, self._latest).is_well_damped else None
        if model is None:
            logger.info('The projected model does not settle. Starting over with plain ADI.')
            self._shared.replace(())
            del self._space, self._latest
            return fallback()
        self._shared.replace(self._space.blocks)
        if model.draft is not None:
            model.draft.finer = partial(self.next_model, fallback)
        return model

    def _round(self) -> Intermediate | None:
        """Return the next model, or `None` if the projection is getting nowhere."""
        if not self.is_affordable(1):
            return None
        earlier = cast(ProjectedModel, self._latest)
        model, omega, changes, shifts = self._advance()
        if not model.is_well_damped:
            return None
        change = self._record[-1]
        rate = float(np.clip(change / (self._record[-2] or TINY), _BEST_RATE, 1))
        self._plan(shifts, omega, changes, rate)
        estimate = rate * max(change, *(c for c in self._changes.values() if c < np.inf))
        logger.info(f'Relative error at step {self._steps}: about {estimate / model.scale:.1e}')
        # The rate of a symmetric pencil is steady by the end.
        caution = 1 if self._survey.pencil.symmetric else _WORSENING
        if model.has_settled(final := max(caution * estimate, model.rounding), self._tolerance):
            return model.finished(final)
        has_stalled = len(self._record) > _PATIENCE and change > _LEAST_GAIN * self._record[-1 - _PATIENCE]
        if has_stalled or model.has_settled(caution * estimate, self._tolerance):
            return None
        return model.draft(max(_WORSENING * estimate, model.rounding), earlier, change, omega)

    def _advance(self) -> tuple[ProjectedModel, Array, Array, list[complex]]:
        """Return the model after another round, frequencies, the changes there, and the shifts that took part."""
        largest, slowest = max(self._changes.values()), self._survey.slow_rates[0]
        shifts = [p for p, change in self._changes.items() if change >= _ACTIVE_SHARE * largest]
        self._extend(shifts)
        earlier, model = self._latest, ProjectedModel(*self._space.model())
        omega = model.frequencies(slowest, self._survey.span * slowest, _POINTS_A_DECADE)
        changes = model.changes(earlier, omega)
        self._latest = model
        self._record.append(float(changes.max()))
        return model, omega, changes, shifts

    def _extend(self, shifts: list[complex]) -> None:
        cycles = [[*shifts, *([] if cycle or self._steps else [0j])] for cycle in range(self._cycles)]
        sizes = [self._width * sum(1 + bool(p.imag) for p in cycle) for cycle in cycles]
        block = np.empty((self._survey.pencil.order, sum(sizes)))
        for cycle, columns in zip(cycles, np.hsplit(block, np.cumsum(sizes)[:-1]), strict=True):
            self._cycle(cycle, columns)
        self._steps += self._cycles * len(shifts)
        if not self._survey.pencil.symmetric:  # its modes cancel each other, which takes more digits
            self._space.remove_span(block)
        self._space.extend(block)

    def _cycle(self, shifts: list[complex], columns: Array) -> None:
        """Fill `columns` with the real and imaginary parts of the iterates, and move the residuals on."""
        survey, starts = self._survey, np.cumsum([0, *(1 + bool(p.imag) for p in shifts)])
        parts = np.hsplit(columns, starts[-1] * np.cumsum([side.W.shape[1] for side in self._sides])[:-1])

        def solve(side: _Side, part: Array, shift: complex, factorization: Factorization) -> None:
            V = factorization.solve(side.W, transposed=side.transposed)
            V, first = np.hstack([V.real, V.imag]) if shift.imag else V, starts[shifts.index(shift)] * V.shape[1]
            part[:, first : first + V.shape[1]] = V

        pairs = list(zip(self._sides, parts, strict=True))
        survey.cache.apply([partial(solve, *pair) for pair in pairs], shifts, self._width)
        weights = _partial_fractions(shifts)
        for side, part in pairs:
            side.W += survey.pencil.E @ (part @ np.kron(weights[:, None], np.eye(side.W.shape[1])))

    def _plan(self, active: list[complex], omega: Array, changes: Array, rate: float) -> None:
        """Credit each change to the nearest shift, and add a shift where none is near."""
        shifts, targets = -np.array(list(self._changes))[:, None], _DIRECTION * omega
        distances = abs(targets - shifts) / abs(targets + shifts.conj())
        for i, shift in enumerate(list(self._changes)):
            change = float(changes[distances.argmin(axis=0) == i].max(initial=0))
            self._changes[shift] = change if shift in active else max(change, self._changes[shift])
        worst = changes.argmax()
        if rate > _SLOW_RATE and not self._survey.pencil.symmetric and distances[:, worst].min() > _NEAR:
            self._changes[complex(-targets[worst])] = float(changes[worst])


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
