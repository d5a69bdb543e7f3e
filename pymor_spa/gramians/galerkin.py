"""Both Gramians of a symmetric definite pencil, by projection onto the ADI iterates.

Solving the projected equations exactly reaches a given accuracy in about half the steps of ADI itself,
and the Hankel matrix comes with it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_spa.linalg.basics import EPS, Array, row_energy, triangular_factor
from pymor_spa.linalg.hammarling import lyapunov_factor
from pymor_spa.linalg.machine import core_count, in_threads
from pymor_spa.linalg.pencil import Factorization, Pencil

_ROW_CHUNK = 2048


@dataclass(frozen=True)
class ProjectedFactor:
    """A Gramian factor kept as a basis and coefficients, because a reduction needs few combinations of it."""

    blocks: list[Array]
    coefficients: Array

    def __len__(self) -> int:
        return self.coefficients.shape[1]

    def lincomb(self, coefficients: Array) -> VectorArray:
        cuts = np.cumsum([block.shape[1] for block in self.blocks])[:-1]
        parts = np.split(self.coefficients @ coefficients, cuts)
        return NumpyVectorSpace.from_numpy(sum(block @ part for block, part in zip(self.blocks, parts, strict=True)))


class GalerkinSpace:
    """The span of the ADI iterates for [B, Cᵀ], with A and E projected onto it."""

    def __init__(self, pencil: Pencil, B: Array, Ct: Array, discrete: bool) -> None:
        self._pencil, self._discrete, self._inputs = pencil, discrete, B.shape[1]
        self._rhs = np.ascontiguousarray(np.hstack([B, Ct]))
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

    def solve(self) -> tuple[ProjectedFactor, ProjectedFactor, Array]:
        """Return U, L and the Hankel matrix of the projected model."""
        # The iterates are far from orthogonal, and a Gram matrix resolves only half the digits of their span.
        # That is enough, since errors in the span enter the Hankel values squared.
        scale = 1 / np.sqrt(abs(self._A.diagonal()).clip(1e-300))
        energies, vectors = np.linalg.eigh(-scale[:, None] * self._A * scale)
        resolved = energies > 50 * EPS * energies[-1]
        basis = scale[:, None] * vectors[:, resolved] / np.sqrt(energies[resolved])
        time_constants, vectors = np.linalg.eigh(basis.T @ self._E @ basis)
        resolved = time_constants > EPS * time_constants[-1]
        rates = 1 / time_constants[resolved]
        modes = basis @ vectors[:, resolved] * np.sqrt(rates)

        U, L = (
            lyapunov_factor(np.diag(-rates), rhs) for rhs in np.hsplit(modes.T @ self._projected_rhs, [self._inputs])
        )
        # The E of a discrete-time model is half the difference of the pencil's two matrices.
        hankel = L.T @ ((1 + rates[:, None]) / 2 * U if self._discrete else U)
        return ProjectedFactor(self._blocks, modes @ U), ProjectedFactor(self._blocks, modes @ L), hankel

    def _energy(self) -> float:
        return float(np.sum(row_energy(self._W) / self._pencil.E.diagonal()))


def _independent_columns(block: Array, weights: Array) -> Array:
    """Drop zero and dependent columns, such as the second half of [B, Cᵀ] when C = Bᵀ."""
    weighted = block * weights[:, None]
    lengths = np.sqrt(row_energy(weighted.T)).clip(1e-300)
    R, order = spla.qr(triangular_factor(weighted / lengths), mode='r', pivoting=True)
    keep = order[abs(R.diagonal()) > 1e-13]
    return np.ascontiguousarray(block[:, keep] / lengths[keep])


def _bordered(matrix: Array, columns: Array) -> Array:
    top, corner = np.vsplit(columns, [len(matrix)])
    return np.block([[matrix, top], [top.T, (corner + corner.T) / 2]])
