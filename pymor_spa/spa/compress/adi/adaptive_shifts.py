"""ADI shifts for general pencils, chosen by trying them on a small projection.

A step with the shift p multiplies each mode's share of the residual W by (λ − p̄)/(λ + p). So W is written as a sum of
Ritz vectors, each candidate is tried on that sum, and the one that lowers it most for its work is taken.

The Ritz pairs are those of N = E (A − σE)⁻¹, with the eigenvalues μ = 1/(λ − σ). Its images come without solves:
for the latest iterates X, N maps (A − σE) X to E X. With (A − σE) X = Q R, the pairs are those of QᵀE X R⁻¹.

Kürschner, "Approximate residual-minimizing shift parameters for the low-rank ADI iteration", Electronic Transactions
on Numerical Analysis 51, 2019.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

from pymor_spa.linalg.basics import TINY, Array, Matrix, norm, row_energy
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.spa.compress.adi.iteration import Iteration

#: Only the leading directions of a wide residual are projected. The others get their turn once these are small.
_DIRECTIONS = 3
#: So many random sums of rows keep the angles in a subspace of a hundred dimensions to a few percent.
_SKETCH_ROWS = 4000
#: Directions with smaller singular values would turn rounding errors into Ritz values.
_INDEPENDENT = 1e-9
#: Smaller eigenvalues μ, relative to the largest, are zero but for rounding.
_FINITE = 1e-15
#: A projection is trusted for this many shifts, or until they promise this decay of the squared residual, ...
_SHIFTS_PER_ROUND, _DECAY_PER_ROUND = 4, 1e-2
#: ... and one shift gets no credit for promising more than this.
_BEST_DECAY = 1e-4
#: Closer to the real axis than this slope, a complex shift gains little and its real form loses accuracy.
_LEAST_SLOPE = 0.2
#: A factorization that is made will usually serve this many steps.
_REUSES = 3


@dataclass
class RitzResidual:
    """An iteration's residual as a sum of Ritz vectors."""

    #: The larger of the two relative residuals that a `ResidualEstimator` measures.
    size: float
    poles: Array
    #: Each Ritz pair's relative residual.
    misfits: Array
    amplitudes: Array
    #: Maps amplitudes to the two relative residuals, stacked.
    observer: Array


class ResidualEstimator:
    """Watches the residual of one iteration around one time scale σ, given the factorization of A − σE.

    W says little about slow poles, which matter most in the Gramians, and N W with σ = 0 is dominated by them. Both
    have to become small. In a stiff model neither shows the poles in between, so it has monitors at several σ > 0.
    These look at N W and N²W, which the poles near σ dominate.
    """

    def __init__(self, iteration: Iteration, anchor: float, factorization: Factorization) -> None:
        self.iteration, self._anchor, self._factorization = iteration, anchor, factorization
        self._sketch = _sketch(len(iteration.B))
        B = self._filtered(iteration.B)
        self._energies = row_energy(B), row_energy(iteration.E @ self._solve(B))

    def size(self, weights: Array) -> float:
        """Return the larger relative residual. `weights` are those of the rows' squares in the norm."""
        return float(np.max(self._residuals(weights)[2]))

    def ritz_residual(self, weights: Array) -> RitzResidual:
        A, E = self.iteration.A, self.iteration.E
        W, solved, sizes = self._residuals(weights)
        if not np.isfinite(sizes).all() or min(sizes) == 0:
            return RitzResidual(float(np.max(sizes)), np.zeros(0), np.zeros(0), np.zeros((0, 1)), np.zeros((0, 0)))

        sketch = self._sketch @ sps.diags(np.sqrt(weights))
        W = sketch @ W
        directions = spla.eigh(W.T @ W)[1][:, -_DIRECTIONS:]
        # A − σE maps these blocks onto the span of the latest residuals, which include W.
        blocks = [solved, *(self._solve(E @ block) if self._anchor else block for block in self.iteration.history)]
        AX, EX = (np.hstack([M @ block @ directions for block in blocks]) for M in (sketch @ A, sketch @ E))
        AX -= self._anchor * EX
        lengths = np.linalg.norm(AX, axis=0).clip(TINY**2)
        Q, R = spla.qr(AX / lengths, mode='economic', check_finite=False)
        left, values, right = spla.svd(R, full_matrices=False)
        rank = int(np.sum(values > _INDEPENDENT * values[0]))
        # Q `left` is an orthonormal basis, and `images` is N times that.
        left, images = left[:, :rank], EX @ (right[:rank].T / values[:rank] / lengths[:, None])
        mu, vectors = spla.eig(left.T @ (Q.T @ images))
        amplitudes = spla.lstsq(vectors, left.T @ (Q.T @ (W @ directions)))[0]

        finite = abs(mu) > _FINITE * abs(mu).max()
        mu, vectors, amplitudes = mu[finite], vectors[:, finite], amplitudes[finite]
        # For a unit Ritz vector y, ‖N y − μ y‖² = ‖N y‖² − |μ|².
        image_energy = np.einsum('ij,ij->j', vectors.conj(), images.T @ images @ vectors).real
        misfits = np.sqrt(abs(image_energy / abs(mu) ** 2 - 1))
        parts = zip((vectors, vectors * mu), sizes, strict=True)
        observer = np.vstack([part * np.sqrt(size) / (norm(part @ amplitudes) or 1) for part, size in parts])
        return RitzResidual(max(sizes), self._anchor + 1 / mu, misfits, amplitudes, observer)

    def _residuals(self, weights: Array) -> tuple[Array, Array, list[float]]:
        W = self._filtered(self.iteration.W)
        solved = self._solve(W)
        pairs = zip((W, self.iteration.E @ solved), self._energies, strict=True)
        return W, solved, [_weighted_ratio(row_energy(block), start, weights) for block, start in pairs]

    def _solve(self, block: Array) -> Array:
        return self._factorization.solve(block, transposed=self.iteration.transposed)

    def _filtered(self, block: Array) -> Array:
        return self.iteration.E @ self._solve(block) if self._anchor else block


def _weighted_ratio(energies: Array, reference: Array, weights: Array) -> float:
    total = np.einsum('i,i', weights, reference)
    return float(np.einsum('i,i', weights, energies) / total) if total != 0 else 0.0


def _sketch(order: int) -> Matrix:
    """Return a matrix that adds up rows at random. It nearly keeps the angles in a small subspace."""
    if order <= _SKETCH_ROWS:
        return sps.identity(order, format='csr')
    rng = np.random.default_rng(0)
    rows = rng.permutation(order) % _SKETCH_ROWS
    return sps.csr_matrix((rng.choice([-1.0, 1.0], order), (rows, np.arange(order))), (_SKETCH_ROWS, order))


def next_shifts(residuals: Sequence[RitzResidual], factorized: Collection[complex], cost: float) -> list[complex]:
    """Pick, one after another, the shifts with the least log(squared residual after / before) / work.

    A real shift is one step of work, and a pair two. `cost` is that of a factorization, in steps. The shifts in
    `factorized` come without it.
    """
    poles = [-abs(residual.poles.real) + 1j * residual.poles.imag for residual in residuals]
    ritz = np.concatenate(poles)
    ritz = ritz[(ritz.imag >= 0) & (ritz.real < 0)]
    ritz = np.concatenate([-abs(ritz), ritz[ritz.imag > -_LEAST_SLOPE * ritz.real]])
    candidates = np.concatenate([np.array(list(factorized), complex), ritz])
    if len(candidates) == 0:
        return []
    is_pair = candidates.imag != 0
    work = np.where(np.arange(len(candidates)) < len(factorized), 1, 1 + cost / _REUSES)

    def adi_factors(pole: Array) -> Array:
        shift = candidates[:, None]
        single = (pole - shift.conj()) / (pole + shift)
        return np.where(is_pair[:, None], single * (pole - shift) / (pole + shift.conj()), single)

    factors = [adi_factors(pole)[:, :, None] for pole in poles]
    amplitudes = [residual.amplitudes for residual in residuals]
    start = current = sum(norm(residual.observer @ residual.amplitudes) ** 2 for residual in residuals)
    shifts: list[complex] = []
    while len(shifts) < _SHIFTS_PER_ROUND and current > _DECAY_PER_ROUND * start:
        trials = [factor * amplitude for factor, amplitude in zip(factors, amplitudes, strict=True)]
        observed = (residual.observer @ trial for residual, trial in zip(residuals, trials, strict=True))
        energies = np.sum([np.sum(abs(block) ** 2, axis=(1, 2)) for block in observed], axis=0)
        best = np.argmin(np.log((energies / current).clip(_BEST_DECAY)) / (work * (1 + is_pair)))
        shifts.append(complex(candidates[best]))
        amplitudes, current, work[best] = [trial[best] for trial in trials], energies[best], 1
    return shifts
