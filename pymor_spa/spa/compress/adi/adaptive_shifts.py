"""ADI shifts for general pencils, chosen by trying them on a small projection.

A step with the shift p multiplies each mode's part of the residual W by (λ − p̄)/(λ + p). So W is written as a sum of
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

from pymor_spa.linalg.basics import TINY, Array, Matrix, norm, squared_row_norms
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.spa.compress.adi.iteration import Iteration

#: Only so many leading directions of a wide residual are projected. The others get their turn once these are small.
_MAX_DIRECTIONS = 3
#: So many random sums of rows keep the angles in a subspace of a hundred dimensions to a few percent.
_SKETCH_ROWS = 4000
#: Directions with smaller relative singular values would turn rounding errors into Ritz values.
_RANK_TOLERANCE = 1e-9
#: Smaller eigenvalues μ, relative to the largest, are zero but for rounding.
_ZERO_EIGENVALUE_TOLERANCE = 1e-15
#: A projection is trusted for this many shifts, ...
_MAX_SHIFTS_PER_ROUND = 4
#: ... or until they promise to lower the squared residual by this factor.
_DECAY_PER_ROUND = 1e-2
#: One shift gets no credit for promising a smaller factor than this.
_MIN_DECAY_FACTOR = 1e-4
#: Closer to the real axis than this slope, a complex shift gains little and its real form loses accuracy.
_MIN_COMPLEX_SLOPE = 0.2
#: A factorization that is made will usually serve this many steps.
_STEPS_PER_FACTORIZATION = 3


@dataclass
class RitzResidual:
    """An iteration's residual as a sum of Ritz vectors."""

    #: The larger of the two relative residuals that a `ResidualEstimator` measures.
    size: float
    #: The Ritz values λ.
    poles: Array
    #: Each Ritz pair's relative residual.
    misfits: Array
    #: The coefficients of the Ritz vectors in the sum.
    amplitudes: Array
    #: Maps amplitudes to the two relative residuals, stacked.
    output_map: Array


class ResidualEstimator:
    """Measures the residual of one iteration around one expansion point σ, given the factorization of A − σE.

    W says little about slow poles, which matter most in the Gramians, and N W with σ = 0 is dominated by them. Both
    have to become small. In a stiff model neither shows the poles in between, so it has estimators at several σ > 0.
    These look at N W and N²W, which the poles near σ dominate.
    """

    def __init__(self, iteration: Iteration, sigma: float, factorization: Factorization) -> None:
        self.iteration = iteration
        self._sigma = sigma
        self._factorization = factorization
        self._sketch = _sketch(len(iteration.B))
        B = self._filtered(iteration.B)
        self._initial_energies = squared_row_norms(B), squared_row_norms(iteration.E @ self._solve(B))

    def size(self, weights: Array) -> float:
        """Return the larger relative residual. `weights` are those of the rows' squares in the norm."""
        _, _, sizes = self._residuals(weights)
        return float(np.max(sizes))

    def ritz_residual(self, weights: Array) -> RitzResidual:
        """Write the residual as a sum of Ritz vectors. There are none if it has vanished or overflowed."""
        A = self.iteration.A
        E = self.iteration.E
        W, solved, sizes = self._residuals(weights)
        if not np.isfinite(sizes).all() or min(sizes) == 0:
            return RitzResidual(float(np.max(sizes)), np.zeros(0), np.zeros(0), np.zeros((0, 1)), np.zeros((0, 0)))

        sketch = self._sketch @ sps.diags(np.sqrt(weights))
        W = sketch @ W
        directions = spla.eigh(W.T @ W)[1][:, -_MAX_DIRECTIONS:]
        # A − σE maps these blocks onto the span of the latest residuals, which include W.
        blocks = [solved, *(self._solve(E @ block) if self._sigma else block for block in self.iteration.history)]

        def times_X(matrix: Matrix) -> Array:
            return np.hstack([matrix @ block @ directions for block in blocks])

        EX = times_X(sketch @ E)
        shifted_AX = times_X(sketch @ A)
        shifted_AX -= self._sigma * EX
        mu, vectors, misfits, amplitudes = _ritz_expansion(W @ directions, shifted_AX, EX)

        # In the Ritz vectors, the second residual is μ times the first. Each is scaled to its measured size.
        parts = zip((vectors, vectors * mu), sizes, strict=True)
        output_map = np.vstack([part * np.sqrt(size) / (norm(part @ amplitudes) or 1) for part, size in parts])
        return RitzResidual(max(sizes), self._sigma + 1 / mu, misfits, amplitudes, output_map)

    def _residuals(self, weights: Array) -> tuple[Array, Array, list[float]]:
        """Return the filtered residual W, then (A − σE)⁻¹W, and the relative squared norms of W and N W."""
        W = self._filtered(self.iteration.W)
        solved = self._solve(W)
        pairs = zip((W, self.iteration.E @ solved), self._initial_energies, strict=True)
        return W, solved, [_weighted_ratio(squared_row_norms(block), initial, weights) for block, initial in pairs]

    def _solve(self, block: Array) -> Array:
        return self._factorization.solve(block, transposed=self.iteration.transposed)

    def _filtered(self, block: Array) -> Array:
        """Apply N, unless σ is 0."""
        return self.iteration.E @ self._solve(block) if self._sigma else block


def _ritz_expansion(W: Array, Y: Array, NY: Array) -> tuple[Array, Array, Array, Array]:
    """Expand W in the Ritz vectors of N on the span of Y, given N Y.

    Return the nonzero Ritz values μ, their vectors in an orthonormal basis, their misfits, and W's amplitudes.
    """
    lengths = np.linalg.norm(Y, axis=0).clip(TINY**2)
    Q, R = spla.qr(Y / lengths, mode='economic', check_finite=False)
    left, values, right = spla.svd(R, full_matrices=False)
    rank = int(np.sum(values > _RANK_TOLERANCE * values[0]))
    # Q `left` is an orthonormal basis, and `images` is N times that.
    left = left[:, :rank]
    images = NY @ (right[:rank].T / values[:rank] / lengths[:, None])
    mu, vectors = spla.eig(left.T @ (Q.T @ images))
    amplitudes = spla.lstsq(vectors, left.T @ (Q.T @ W))[0]

    is_nonzero = abs(mu) > _ZERO_EIGENVALUE_TOLERANCE * abs(mu).max()
    mu = mu[is_nonzero]
    vectors = vectors[:, is_nonzero]
    # For a unit Ritz vector y, ‖N y − μ y‖² = ‖N y‖² − |μ|².
    image_energy = np.einsum('ij,ij->j', vectors.conj(), images.T @ images @ vectors).real
    misfits = np.sqrt(abs(image_energy / abs(mu) ** 2 - 1))
    return mu, vectors, misfits, amplitudes[is_nonzero]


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
    candidates = np.concatenate([np.array(list(factorized), complex), _shifts_at(np.concatenate(poles))])
    if len(candidates) == 0:
        return []
    is_pair = candidates.imag != 0
    is_factorized = np.arange(len(candidates)) < len(factorized)
    work = np.where(is_factorized, 1, 1 + cost / _STEPS_PER_FACTORIZATION)

    multipliers = [_step_multipliers(candidates, ritz_values)[:, :, None] for ritz_values in poles]
    amplitudes = [residual.amplitudes for residual in residuals]
    energy = sum(norm(residual.output_map @ residual.amplitudes) ** 2 for residual in residuals)
    goal = _DECAY_PER_ROUND * energy
    shifts: list[complex] = []
    while len(shifts) < _MAX_SHIFTS_PER_ROUND and energy > goal:
        trials = [multiplier * amplitude for multiplier, amplitude in zip(multipliers, amplitudes, strict=True)]
        outputs = (residual.output_map @ trial for residual, trial in zip(residuals, trials, strict=True))
        energies = np.sum([np.sum(abs(block) ** 2, axis=(1, 2)) for block in outputs], axis=0)
        decays = (energies / energy).clip(_MIN_DECAY_FACTOR)
        best = np.argmin(np.log(decays) / (work * (1 + is_pair)))
        shifts.append(complex(candidates[best]))
        amplitudes = [trial[best] for trial in trials]
        energy = energies[best]
        work[best] = 1  # its factorization is paid for now
    return shifts


def _shifts_at(poles: Array) -> Array:
    """Return a real shift at the magnitude of each stable pole, and the poles that make useful complex shifts."""
    poles = poles[(poles.imag >= 0) & (poles.real < 0)]
    return np.concatenate([-abs(poles), poles[poles.imag > -_MIN_COMPLEX_SLOPE * poles.real]])


def _step_multipliers(shifts: Array, poles: Array) -> Array:
    """Return what a step multiplies each mode by, with a row for each shift. A complex one includes its conjugate."""
    p = shifts[:, None]
    single = (poles - p.conj()) / (poles + p)
    return np.where(p.imag != 0, single * (poles - p) / (poles + p.conj()), single)
