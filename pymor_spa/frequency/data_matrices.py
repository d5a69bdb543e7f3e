"""The products of the quadrature factors of the Gramians, from samples alone.

For G(s) = C (sI − A)⁻¹B and a node ω with the weight w, the factor Lᵀ has the rows √(w/π) (Re, Im) of
C (iωI − A)⁻¹, and U has the columns √(w/π) (Re, Im) of (iωI − A)⁻¹B. All real parts come first.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymor_spa.frequency.rules import QuadratureRule
from pymor_spa.frequency.samples import SAME_FREQUENCY, Response
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.partial_svd import PartialSVD
from pymor_spa.systems.matrices import Matrices

_CAUCHY_ENTRIES = 2_000_000
#: Samples from a linear solver are good to about this fraction of their peak.
_NOISE = 2e-13


@dataclass(frozen=True)
class _Side:
    """One rule's nodes, root weights and samples. The controllability side holds the transposed samples."""

    nodes: Array
    roots: Array
    values: Array
    slopes: Array | None

    def stacked(self, blocks: Array) -> Array:
        """Weight one complex block a node, and stack the real parts on the imaginary ones."""
        weighted = (self.roots[:, None, None] * blocks).reshape(-1, blocks.shape[2])
        return np.vstack([weighted.real, weighted.imag])

    def ones(self) -> Array:
        """Return what `stacked` gives for the constant identity."""
        return self.stacked(np.eye(self.values.shape[1])[None])


class DataMatrices:
    """LᵀU, LᵀA U, LᵀB and C U in real arithmetic. The first two are Loewner matrices, and are never stored."""

    def __init__(self, response: Response, rules: tuple[QuadratureRule, QuadratureRule], constant: Array) -> None:
        """`constant` is the value at infinity, which is subtracted from the samples."""
        self.constant = constant
        self._rows, columns = (_side(response, rule, constant) for rule in rules)
        self._columns = replace(
            columns,
            values=columns.values.swapaxes(1, 2),
            slopes=None if columns.slopes is None else columns.slopes.swapaxes(1, 2),
        )
        self.B, self.C = self._rows.stacked(self._rows.values), self._columns.stacked(self._columns.values).T
        self.shape = len(self.B), self.C.shape[1]
        peak = response.peak
        self.svd = PartialSVD(self.shape, self.hankel, self._hankel_transposed, lambda top: _NOISE * max(top, peak))

    def hankel(self, V: Array) -> Array:
        """Return LᵀU V."""
        return _loewner_product(self._rows, self._columns, V)

    def _hankel_transposed(self, W: Array) -> Array:
        return _loewner_product(self._columns, self._rows, W)

    def shifted(self, V: Array, image: Array) -> Array:
        """Return LᵀA U V from `image` = LᵀU V, since C (iωI − A)⁻¹A = iω C (iωI − A)⁻¹ − C."""
        real, imaginary = np.vsplit(image, 2)
        omega = np.repeat(self._rows.nodes, len(self.C))[:, None]
        return np.vstack([-omega * imaginary, omega * real]) - self._rows.ones() @ (self.C @ V)

    def project(self, r: int, offset: Array | None = None) -> Matrices:
        """Return the square-root balanced truncation of order r. `offset` corrects the constant."""
        W, V = (vectors / np.sqrt(self.svd.values[:r]) for vectors in self.svd.vectors(r))
        system = Matrices(W.T @ self.shifted(V, self.hankel(V)), W.T @ self.B, self.C @ V, self.constant)
        if offset is None:
            return system
        left, right = W.T @ self._rows.ones(), self._columns.ones().T @ V
        A, B, C = system.A + left @ offset @ right, system.B - left @ offset, system.C - offset @ right
        return Matrices(A, B, C, self.constant + offset)

    def constant_offset(self) -> Array | None:
        """Return what to add to `constant`, as far as the samples tell.

        LᵀU does not depend on the constant, and only the right one puts LᵀB in its range and C U in its row space.
        """
        W, V = self.svd.vectors(self.svd.rank)
        by_rows = self.shape[0] >= self.shape[1]
        basis, ones, data = (W, self._rows.ones(), self.B) if by_rows else (V, self._columns.ones(), self.C.T)
        lever, misfit = (block - basis @ (basis.T @ block) for block in (ones, data))
        if np.linalg.norm(lever, -2) < 1e-10 * np.linalg.norm(ones):
            return None
        offset = np.linalg.lstsq(lever, misfit, rcond=None)[0]
        if np.linalg.norm(misfit - lever @ offset) > 0.1 * np.linalg.norm(misfit):
            return None
        return offset if by_rows else offset.T


def nearest(omega: Array, nodes: Array) -> tuple[Array, Array]:
    """Return the index of the sorted frequency nearest to each node, and whether the two are the same."""
    index = np.searchsorted((omega[1:] + omega[:-1]) / 2, nodes)
    return index, abs(omega[index] - nodes) <= 2 * SAME_FREQUENCY * nodes


def _side(response: Response, rule: QuadratureRule, constant: Array) -> _Side:
    index = nearest(response.omega, rule.nodes)[0]
    slopes = None if response.derivatives is None else response.derivatives[index]
    return _Side(response.omega[index], np.sqrt(rule.weights / np.pi), response.values[index] - constant, slopes)


def _loewner_product(rows: _Side, columns: _Side, V: Array) -> Array:
    """Sum (G(a) − G(b))/(b − a) over b = ±iβ, with the real Cauchy matrix 1/(α² − β²) for both signs."""
    alpha, beta, (_, p, m), count = rows.nodes, columns.nodes, rows.values.shape, V.shape[1]
    real, imaginary = V.reshape(2, len(beta), m, count)
    v = columns.roots[:, None, None] / 2 * (real - 1j * imaginary)
    z = np.concatenate([v, columns.values.swapaxes(1, 2) @ v], axis=1).reshape(len(beta), -1)
    parts = np.hstack([z.real, beta[:, None] * z.imag])
    result = np.empty((len(alpha), p, count), complex)
    step = max(1, _CAUCHY_ENTRIES // len(beta))
    for start in range(0, len(alpha), step):
        chunk = slice(start, start + step)
        a = alpha[chunk, None]
        cauchy = (a - beta) * (a + beta)
        np.divide(2, cauchy, out=cauchy, where=cauchy != 0)
        even, odd = np.hsplit(cauchy @ parts, 2)
        sums = (1j * a * even - odd).reshape(len(a), m + p, count)
        result[chunk] = rows.values[chunk] @ sums[:, :m] - sums[:, m:]
    if rows.slopes is not None:  # where nodes coincide, the divided difference becomes the derivative
        _, k, j = np.intersect1d(alpha, beta, assume_unique=True, return_indices=True)
        result[k] -= rows.slopes[k] @ v[j] + rows.values[k].imag / alpha[k, None, None] @ v[j].conj()
    return rows.stacked(result)
