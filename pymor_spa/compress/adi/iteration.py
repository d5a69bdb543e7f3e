"""The low-rank ADI recurrence on NumPy arrays.

For A X Eᵀ + E X Aᵀ + B Bᵀ = 0, start from W = B. A real shift p < 0 then gives

    V = (A + pE)⁻¹W,     W ← W − 2p·E V,     Z ← [Z, √(−2p) V],

and Z Zᵀ solves the equation up to the residual W Wᵀ. A complex pair of shifts takes one solve, and stays real.

Benner, Kürschner and Saak, "Efficient handling of complex shift parameters in the low-rank Cholesky factor ADI
method", Numerical Algorithms 62, 2013.
"""

from collections import deque

import numpy as np
import scipy.linalg as spla

from pymor_spa.linalg.basics import TINY, Array, row_energy, triangular_factor
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.pencil import Pencil

#: Most runs need fewer columns, and never compress.
_FIRST_CAPACITY = 512
#: Storage that is fuller than this after a compression would soon need the next, and grows instead.
_CROWDED = 0.7
#: So many rows of a block stay in the cache.
_ROW_CHUNK = 8192
#: The latest columns of the factor that go into the choice of shifts, and the fewest steps that they come from.
_HISTORY, _FEWEST_STEPS_REMEMBERED = 24, 4


class GrowingFactor:
    """The columns of a Gramian factor, compressed whenever they fill their storage."""

    def __init__(self, rows: int, accuracy: float) -> None:
        # Pages that are never written take no memory.
        self._storage = np.empty((rows, _FIRST_CAPACITY), order='F')
        self._count = 0
        self._accuracy = accuracy

    @property
    def columns(self) -> Array:
        return self._storage[:, : self._count]

    def append(self, block: Array, scale: float) -> None:
        width, capacity = block.shape[1], self._storage.shape[1]
        if self._count + width > capacity:
            self._compress()
            needed = self._count + width
            if needed > _CROWDED * capacity:
                columns, self._storage = self.columns, np.empty((len(block), 2 * needed), order='F')
                self._storage[:, : self._count] = columns
        for start in range(0, len(block), _ROW_CHUNK):  # transposing is faster within the cache
            rows = slice(start, start + _ROW_CHUNK)
            self._storage[rows, self._count : self._count + width] = scale * block[rows]
        self._count += width

    def _compress(self) -> None:
        """Drop the directions that change no row by more than the accuracy, in place."""
        if self._count == 0:
            return
        chunks = [slice(start, start + _ROW_CHUNK) for start in range(0, len(self._storage), _ROW_CHUNK)]
        R = np.zeros((0, self._count))
        for rows in chunks:
            # Normalized rows make the outcome independent of the states' units.
            lengths = np.sqrt(row_energy(self.columns[rows])).clip(TINY)
            R = triangular_factor(np.vstack([R, self.columns[rows] / lengths[:, None]]))
        _, values, Vt = spla.svd(R, full_matrices=False)
        rotation = Vt[values >= self._accuracy * values[0]].T
        for rows in chunks:
            self._storage[rows, : rotation.shape[1]] = self.columns[rows] @ rotation
        self._count = rotation.shape[1]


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
                self.factor.append(block, np.sqrt(weight))

    def _constrained(self, block: Array) -> Array:
        if self._constraints is not None:  # rounding errors in these rows would never decay
            block[self._constraints] = 0
        return block
