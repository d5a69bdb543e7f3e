"""The low-rank ADI recurrence on NumPy arrays.

For A X Eᵀ + E X Aᵀ + B Bᵀ = 0, start from W = B. A real shift p < 0 then gives

    V = (A + pE)⁻¹W,     W ← W − 2p·E V,     Z ← [Z, √(−2p) V],

and Z Zᵀ solves the equation up to the residual W Wᵀ. A complex pair of shifts takes one solve, and stays real.

Benner, Kürschner and Saak, "A reformulated low-rank ADI iteration with explicit residual factors", PAMM, 2013,
doi:10.1002/pamm.201310273; for the real form, their "Efficient handling of complex shift parameters in the low-rank
Cholesky factor ADI method", Numerical Algorithms 62, 2013.
"""

from collections import deque

import numpy as np
import scipy.linalg as spla

from pymor_spa.linalg.basics import TINY, Array, row_energy, triangular_factor
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.pencils.basis import Basis
from pymor_spa.pencils.pencil import Pencil

#: Most runs need fewer columns, and never compress.
_FIRST_CAPACITY = 512
#: The latest columns of the factor that go into the choice of shifts, and the fewest steps that they come from.
_HISTORY, _FEWEST_STEPS_REMEMBERED = 24, 4


class GrowingFactor:
    """The columns of a Gramian factor, compressed whenever their number has doubled."""

    def __init__(self, rows: int, accuracy: float) -> None:
        self._basis, self._accuracy, self._capacity = Basis(rows), accuracy, _FIRST_CAPACITY

    def append(self, block: Array) -> None:
        if self._basis.size and self._basis.size + block.shape[1] > self._capacity:
            self._compress()
            self._capacity = max(self._capacity, 2 * (self._basis.size + block.shape[1]))
        self._basis = self._basis.extended(block)

    def release(self) -> Array:
        """Return the factor as one array, and free its blocks."""
        basis, self._basis = self._basis, Basis(self._basis.shape[0])
        return basis.rows()

    def _compress(self) -> None:
        """Drop the directions that change no row by more than the accuracy."""
        R = np.zeros((0, self._basis.size))
        for rows in map(self._basis.rows, self._basis.chunks()):
            # Normalized rows make the outcome independent of the states' units.
            R = triangular_factor(np.vstack([R, rows / np.sqrt(row_energy(rows)).clip(TINY)[:, None]]))
        _, values, Vt = spla.svd(R, full_matrices=False)
        self._basis = Basis(self._basis.shape[0], [self._basis @ Vt[values >= self._accuracy * values[0]].T])


class Iteration:
    """ADI for A X Eᵀ + E X Aᵀ + B Bᵀ = 0, or for the transposed pencil. The residual is W Wᵀ."""

    def __init__(
        self, pencil: Pencil, B: Array, transposed: bool, constraints: Array | None, factor: GrowingFactor | None
    ) -> None:
        flip = transposed and not pencil.symmetric
        self.A, self.E = (pencil.A.T, pencil.E.T) if flip else (pencil.A, pencil.E)
        self.transposed = transposed
        self.factor = factor
        self._constraints = constraints
        self.B = self._constrained(np.array(B, order='C'))
        self.W = self.B.copy()
        #: The diagonal of X so far.
        self.diagonal = np.zeros(len(B))
        #: The latest blocks of the factor, unscaled, newest first.
        self.history: deque[Array] = deque(maxlen=max(_FEWEST_STEPS_REMEMBERED, _HISTORY // B.shape[1]))

    def step(self, shift: complex, factorization: Factorization) -> None:
        """Apply a real shift, or a complex one with its conjugate. `factorization` holds A + shift·E."""
        V = factorization.solve(self.W, transposed=self.transposed)
        if shift.imag == 0:
            blocks, weight = [V], -2 * shift.real
        else:
            ratio = shift.real / shift.imag
            blocks, weight = [V.real + ratio * V.imag, np.hypot(ratio, 1) * V.imag], -4 * shift.real
        update = self._constrained(self.E @ blocks[0])
        update *= weight
        self.W += update
        self.history.extendleft(blocks)
        for block in blocks:
            self.diagonal += weight * row_energy(block)
            if self.factor is not None:
                self.factor.append(np.sqrt(weight) * block)

    def _constrained(self, block: Array) -> Array:
        if self._constraints is not None:  # rounding errors in these rows would never decay
            block[self._constraints] = 0
        return block
