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

from pymor_spa.linalg.basics import TINY, Array, squared_row_norms, triangular_factor
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.pencils.basis import Basis
from pymor_spa.pencils.pencil import Pencil

#: Most runs need fewer columns, and never compress.
_FIRST_CAPACITY = 512
#: So many of the latest columns of the factor go into the choice of shifts, ...
_HISTORY_COLUMNS = 24
#: ... but they come from so many steps at least.
_MIN_HISTORY_STEPS = 4


class GrowingFactor:
    """The columns of a Gramian factor, compressed whenever their number has doubled."""

    def __init__(self, rows: int, accuracy: float) -> None:
        self._basis = Basis(rows)
        self._accuracy = accuracy
        self._capacity = _FIRST_CAPACITY

    def append(self, block: Array) -> None:
        if self._basis.size and self._basis.size + block.shape[1] > self._capacity:
            self._compress()
            self._capacity = max(self._capacity, 2 * (self._basis.size + block.shape[1]))
        self._basis = self._basis.extended(block)

    def release(self) -> Array:
        """Return the factor as one array, and free its blocks."""
        basis = self._basis
        self._basis = Basis(basis.shape[0])
        return basis.rows()

    def _compress(self) -> None:
        """Drop the directions that change no row by more than the accuracy."""
        R = np.zeros((0, self._basis.size))
        for rows in map(self._basis.rows, self._basis.chunks()):
            # Normalized rows make the outcome independent of the states' units.
            R = triangular_factor(np.vstack([R, rows / np.sqrt(squared_row_norms(rows)).clip(TINY)[:, None]]))
        _, values, Vt = spla.svd(R, full_matrices=False)
        directions = Vt[values >= self._accuracy * values[0]].T
        self._basis = Basis(self._basis.shape[0], [self._basis @ directions])


class Iteration:
    """ADI for A X Eᵀ + E X Aᵀ + B Bᵀ = 0, or for the transposed pencil. The residual is W Wᵀ.

    `constraints` are the indices of the algebraic equations. Without a `factor`, only the residual is followed.
    """

    def __init__(
        self, pencil: Pencil, B: Array, transposed: bool, constraints: Array | None, factor: GrowingFactor | None
    ) -> None:
        needs_transposes = transposed and not pencil.symmetric
        self.A = pencil.A.T if needs_transposes else pencil.A
        self.E = pencil.E.T if needs_transposes else pencil.E
        self.transposed = transposed
        self.factor = factor
        self._constraints = constraints
        self.B = self._constrained(np.array(B, order='C'))
        self.W = self.B.copy()
        #: The diagonal of X so far.
        self.diagonal = np.zeros(len(B))
        #: The latest blocks of the factor, unscaled, newest first.
        self.history: deque[Array] = deque(maxlen=max(_MIN_HISTORY_STEPS, _HISTORY_COLUMNS // B.shape[1]))

    def step(self, shift: complex, factorization: Factorization) -> None:
        """Apply a real shift, or a complex one with its conjugate. `factorization` holds A + shift·E."""
        V = factorization.solve(self.W, transposed=self.transposed)
        if shift.imag == 0:
            blocks = [V]
            weight = -2 * shift.real
        else:
            ratio = shift.real / shift.imag
            blocks = [V.real + ratio * V.imag, np.hypot(ratio, 1) * V.imag]
            weight = -4 * shift.real
        update = self._constrained(self.E @ blocks[0])
        update *= weight
        self.W += update
        self.history.extendleft(blocks)
        for block in blocks:
            self.diagonal += weight * squared_row_norms(block)
            if self.factor is not None:
                self.factor.append(np.sqrt(weight) * block)

    def _constrained(self, block: Array) -> Array:
        if self._constraints is not None:  # rounding errors in these rows would never decay
            block[self._constraints] = 0
        return block
