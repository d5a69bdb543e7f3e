"""The intermediate model of a symmetric definite pencil, by Galerkin projection onto ADI's iterates.

The iterates for [B, Cᵀ] span a rational Krylov space with a basis X. The model (XᵀA X, XᵀB, C X, XᵀE X) is stable like
the original, and matches it and its derivative at the mirror image of each shift. Its Hankel values settle in about
half the steps that ADI itself needs, since an error in the span enters them squared.

Druskin, Knizhnerman and Simoncini, "Analysis of the rational Krylov subspace and ADI methods for solving the Lyapunov
equation", SIAM Journal on Numerical Analysis 49, 2011.
"""

from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import getLogger
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_spa.compress.adi.wachspress import wachspress_shifts
from pymor_spa.compress.intermediate import Intermediate
from pymor_spa.compress.survey import Survey
from pymor_spa.linalg.basics import EPS, TINY, Array, row_energy, triangular_factor
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.hammarling import gramian_factors
from pymor_spa.linalg.machine import core_count, in_threads
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.systems.cayley import in_continuous_time, to_disc
from pymor_spa.systems.matrices import Matrices

#: With more inputs and outputs the projected equations grow too large, and compressed ADI is better.
_WIDEST = 40
#: One eigendecomposition of the projected pencil leaves the fastest pole few digits beyond this span.
_STIFFEST = 1e11
#: The ratio of neighbouring Wachspress shifts. Closer ones save fewer steps than their factorizations cost.
_SHIFT_SPACING = 15
#: Each cycle gains about two digits, so more of them would add nothing but rounding errors.
_MOST_CYCLES = 14
#: No cycle is trusted to gain more than this factor.
_BEST_RATE = 0.01
#: The Hankel values have to settle to this multiple of ADI's tolerance, which is what ADI achieves for them.
_SETTLED = 10
#: Rounding in the projected matrices limits the Hankel values to this fraction of what they would be if the
#: contributions of the modes did not cancel.
_FLOOR = 1e-11
#: A tail of values that are each off by the resolution adds up to about this many times as much.
_TAIL = 10
#: Directions with less of the largest energy are the rounding errors of a Gram matrix.
_RESOLVED_ENERGY = 50 * EPS
#: A column that adds less than this to the others depends on them.
_DEPENDENT = 1e-13
#: So many rows of the basis stay in the cache.
_ROW_CHUNK = 2048

logger = getLogger('pymor.spa.ADI')


def galerkin_model(core: Matrices, survey: Survey, tolerance: float, step_limit: int) -> Intermediate | None:
    """Cycle through Wachspress shifts until the Hankel values have settled. Return `None` if ADI has to do the work."""
    is_suited = survey.is_definite and survey.width <= _WIDEST and survey.span <= _STIFFEST
    if not is_suited or tolerance < _FLOOR or not core.B.any() or not core.C.any():
        return None
    # Projection finds a block's width of the slowest poles by itself, given one solve with A.
    lowest = min(survey.slow_rates[-1], survey.fastest / 2)
    shifts = list(wachspress_shifts(lowest, survey.fastest, _SHIFT_SPACING))
    count = len(shifts)
    survey.cache.prepare(shifts)
    space, values, change = _Space(survey.pencil, core), np.zeros(0), 1.0
    for cycle in range(min(_MOST_CYCLES, step_limit // count)):
        space.start_cycle(count + (cycle == 0))
        for shift in shifts:
            space.step(shift, survey.cache[shift])
        if cycle == 0:
            space.step(0, survey.static)
        space.finish_cycle()
        shifts.reverse()  # if not all factorizations fit, this starts with those still alive

        system, V, W = space.modal_model()
        twin = in_continuous_time(system)
        U, L = gramian_factors(twin.A, twin.B, twin.C)
        previous, values = values, np.linalg.svd(L.T @ U, compute_uv=False)
        difference = zip_longest(values, previous, fillvalue=0)
        earlier, change = change, max(abs(new - old) for new, old in difference) / (values[0] or 1)
        # The change is the previous cycle's error. This cycle's is smaller by the rate of convergence.
        error = change * np.clip(change / earlier, _BEST_RATE, 1)
        logger.info(
            f'Relative residual at step {count * (cycle + 1)}: {space.residual():.2e}, Hankel values within {error:.1e}'
        )
        floor = _FLOOR * np.sqrt(row_energy(U)) @ np.sqrt(row_energy(L)) / (values[0] or TINY)
        if error <= _SETTLED * tolerance and floor <= _SETTLED * tolerance:
            resolution = float(max(error, floor))
            return Intermediate(system, V, W, resolution, _TAIL * resolution * values[0])
        if error <= _SETTLED * tolerance or (change > earlier and len(previous)):
            break
    logger.info('The projected Hankel values do not settle. Starting over with plain ADI.')
    return None


@dataclass(frozen=True)
class _Basis:
    """Combinations of the iterates, which are not formed since a reduction needs few of them."""

    blocks: list[Array]
    coefficients: Array

    def lincomb(self, coefficients: Array) -> VectorArray:
        cuts = np.cumsum([block.shape[1] for block in self.blocks])[:-1]
        parts = np.split(self.coefficients @ coefficients, cuts)
        return NumpyVectorSpace.from_numpy(sum(block @ part for block, part in zip(self.blocks, parts, strict=True)))


class _Space:
    """The span of the iterates, with A and E projected onto it."""

    def __init__(self, pencil: Pencil, core: Matrices) -> None:
        self._pencil, self._core = pencil, core
        self._rhs = np.ascontiguousarray(np.hstack([core.B, core.C.T]))
        self._W = _independent_columns(self._rhs, 1 / np.sqrt(pencil.E.diagonal()))
        self._start = self._energy()
        rows = [slice(start, start + _ROW_CHUNK) for start in range(0, pencil.order, _ROW_CHUNK)]
        self._chunks = [(chunk, pencil.A[chunk], pencil.E[chunk]) for chunk in rows]
        self._blocks: list[Array] = []
        self._filled = 0
        self._A, self._E, self._projected_rhs = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, self._rhs.shape[1]))

    def residual(self) -> float:
        """Return the relative residual of plain ADI. The projected solution is far more accurate."""
        return self._energy() / self._start

    def start_cycle(self, steps: int) -> None:
        self._blocks.append(np.empty((self._pencil.order, steps * self._W.shape[1])))
        self._filled = 0

    def step(self, shift: float, factorization: Factorization) -> None:
        V = factorization.solve(self._W)
        columns, cores = self._blocks[-1][:, self._filled : self._filled + V.shape[1]], core_count()
        self._filled += V.shape[1]

        def update(core: int) -> None:
            for rows, _, E in self._chunks[core::cores]:
                columns[rows] = V[rows]
                self._W[rows] -= 2 * shift * (E @ V)

        in_threads(update, range(cores))

    def finish_cycle(self) -> None:
        """Extend the projected matrices by the new block."""
        new, cores = self._blocks[-1], core_count()

        def products(core: int) -> Array:
            total = np.zeros((len(self._A) + new.shape[1], 2 * new.shape[1]))
            for rows, A, E in self._chunks[core::cores]:
                images = np.hstack([A @ new, E @ new])
                total += np.vstack([block[rows].T @ images for block in self._blocks])
            return total

        A_columns, E_columns = np.hsplit(np.sum(in_threads(products, range(cores)), axis=0), 2)
        self._A, self._E = _bordered(self._A, A_columns), _bordered(self._E, E_columns)
        self._projected_rhs = np.vstack([self._projected_rhs, new.T @ self._rhs])

    def modal_model(self) -> tuple[Matrices, _Basis, _Basis]:
        """Diagonalize the projected pencil. Return the model, and the bases of its states and its equations."""
        # The iterates are far from orthogonal, and a Gram matrix resolves only half the digits of their span.
        scale = 1 / np.sqrt(abs(self._A.diagonal()).clip(TINY**2))
        energies, vectors = np.linalg.eigh(-scale[:, None] * self._A * scale)
        resolved = energies > _RESOLVED_ENERGY * energies[-1]
        basis = scale[:, None] * vectors[:, resolved] / np.sqrt(energies[resolved])
        time_constants, vectors = np.linalg.eigh(basis.T @ self._E @ basis)
        resolved = time_constants > EPS * time_constants[-1]
        rates = 1 / time_constants[resolved]
        right = basis @ vectors[:, resolved] * np.sqrt(rates)
        # The E of a discrete-time model is half the difference of the pencil's two matrices.
        core = self._core
        poles, left = (to_disc(-rates), right * 2 / (1 + rates)) if core.discrete else (-rates, right)
        B, Ct = np.hsplit(self._projected_rhs, [core.B.shape[1]])
        system = replace(core, A=np.diag(poles), B=left.T @ B, C=Ct.T @ right, E=None)
        return system, _Basis(self._blocks, right), _Basis(self._blocks, left)

    def _energy(self) -> float:
        return float(np.sum(row_energy(self._W) / self._pencil.E.diagonal()))


def _independent_columns(block: Array, weights: Array) -> Array:
    """Drop zero and dependent columns, such as the second half of [B, Cᵀ] when C = Bᵀ."""
    weighted = block * weights[:, None]
    lengths = np.sqrt(row_energy(weighted.T)).clip(TINY**2)
    R, order = spla.qr(triangular_factor(weighted / lengths), mode='r', pivoting=True)
    keep = order[abs(R.diagonal()) > _DEPENDENT]
    return np.ascontiguousarray(block[:, keep] / lengths[keep])


def _bordered(matrix: Array, columns: Array) -> Array:
    top, corner = np.vsplit(columns, [len(matrix)])
    return np.block([[matrix, top], [top.T, (corner + corner.T) / 2]])
