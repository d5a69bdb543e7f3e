"""ADI shifts for general pencils, chosen by trying them on a small projection."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

from pymor_spa.gramians.iteration import Iteration, energy_ratio
from pymor_spa.linalg.basics import Array, Matrix, norm
from pymor_spa.linalg.pencil import Factorization

_DIRECTIONS = 3
_SKETCH_ROWS = 4000
_SHIFTS_PER_ROUND = 4


@dataclass
class Projection:
    """An iteration's residual as a sum of Ritz vectors."""

    #: The larger of the relative residuals of the model and of its reciprocal.
    residual: float
    poles: Array
    #: Each Ritz pair's relative residual.
    misfits: Array
    amplitudes: Array
    #: Maps amplitudes to the two relative residuals, stacked.
    observer: Array


class Monitor:
    """Measures and projects the residual of one iteration.

    A residual says little about slow poles, which matter most in the Gramians. The reciprocal system has the same
    Gramians and the residual E A⁻¹W, which is dominated by those poles. Both have to become small.
    """

    def __init__(self, iteration: Iteration, A: Factorization) -> None:
        self.iteration = iteration
        self._A, self._sketch = A, _sketch(len(iteration.B))
        self._reciprocal_B = iteration.E @ A.solve(iteration.B, transposed=iteration.transposed)

    def project(self, weights: Array) -> Projection:
        iteration = self.iteration
        static = self._A.solve(iteration.W, transposed=iteration.transposed)
        residuals = iteration.residual(weights), energy_ratio(iteration.E @ static, self._reciprocal_B, weights)
        sketch = self._sketch @ sps.diags(np.sqrt(weights))
        W = sketch @ iteration.W
        if not np.isfinite(residuals).all() or min(residuals) == 0:
            return Projection(float(np.max(residuals)), np.zeros(0), np.zeros(0), np.zeros((0, 1)), np.zeros((0, 0)))

        # A maps these blocks onto the span of the latest residuals, which include W.
        directions = spla.eigh(W.T @ W)[1][:, -_DIRECTIONS:]
        AV, EV = (
            np.hstack([M @ block @ directions for block in (static, *iteration.history)])
            for M in (sketch @ iteration.A, sketch @ iteration.E)
        )
        lengths = np.linalg.norm(AV, axis=0).clip(1e-300)
        Q, R = spla.qr(AV / lengths, mode='economic', check_finite=False)
        left, values, right = spla.svd(R, full_matrices=False)
        rank = int(np.sum(values > 1e-9 * values[0]))
        left, images = left[:, :rank], EV @ (right[:rank].T / values[:rank] / lengths[:, None])
        reciprocals, vectors = spla.eig(left.T @ (Q.T @ images))
        amplitudes = spla.lstsq(vectors, left.T @ (Q.T @ (W @ directions)))[0]

        finite = abs(reciprocals) > 1e-15 * abs(reciprocals).max()
        reciprocals, vectors, amplitudes = reciprocals[finite], vectors[:, finite], amplitudes[finite]
        image_energy = np.einsum('ij,ij->j', vectors.conj(), images.T @ images @ vectors).real
        misfits = np.sqrt(abs(image_energy / abs(reciprocals) ** 2 - 1))
        observer = np.vstack(
            [
                part * np.sqrt(residual) / (norm(part @ amplitudes) or 1)
                for part, residual in zip((vectors, vectors * reciprocals), residuals, strict=True)
            ]
        )
        return Projection(max(residuals), 1 / reciprocals, misfits, amplitudes, observer)


def _sketch(order: int) -> Matrix:
    """Return a matrix that adds up rows at random. It nearly keeps the angles in a small subspace."""
    if order <= _SKETCH_ROWS:
        return sps.identity(order, format='csr')
    rng = np.random.default_rng(0)
    rows = rng.permutation(order) % _SKETCH_ROWS
    return sps.csr_matrix((rng.choice([-1.0, 1.0], order), (rows, np.arange(order))), (_SKETCH_ROWS, order))


def next_shifts(projections: Sequence[Projection], factorized: Collection[complex], cost: float) -> list[complex]:
    """Pick the shifts that promise the most decay per unit of work.

    `cost` is that of a factorization, in steps. The shifts in `factorized` come without it.
    """
    poles = [-abs(p.poles.real) + 1j * p.poles.imag for p in projections]
    ritz = np.concatenate(poles)
    ritz = ritz[(ritz.imag >= 0) & (ritz.real < 0)]
    # Close to the real axis, a complex shift gains little and its real form loses accuracy.
    ritz = np.concatenate([-abs(ritz), ritz[ritz.imag > -0.2 * ritz.real]])
    candidates = np.concatenate([np.array(list(factorized), complex), ritz])
    if len(candidates) == 0:
        return []
    is_pair = candidates.imag != 0
    # A factorization that is made will usually serve a few steps.
    work = np.where(np.arange(len(candidates)) < len(factorized), 1, 1 + cost / 3)

    def damping(pole: Array) -> Array:
        shift = candidates[:, None]
        single = (pole - shift.conj()) / (pole + shift)
        return np.where(is_pair[:, None], single * (pole - shift) / (pole + shift.conj()), single)

    factors = [damping(pole)[:, :, None] for pole in poles]
    amplitudes = [p.amplitudes for p in projections]
    start = current = sum(norm(p.observer @ p.amplitudes) ** 2 for p in projections)
    shifts: list[complex] = []
    while len(shifts) < _SHIFTS_PER_ROUND and current > 1e-2 * start:
        trials = [factor * amplitude for factor, amplitude in zip(factors, amplitudes, strict=True)]
        energies = np.sum(
            [np.sum(abs(p.observer @ t) ** 2, axis=(1, 2)) for p, t in zip(projections, trials, strict=True)], axis=0
        )
        best = np.argmin(np.log((energies / current).clip(1e-4)) / (work * (1 + is_pair)))
        shifts.append(complex(candidates[best]))
        amplitudes, current, work[best] = [trial[best] for trial in trials], energies[best], 1
    return shifts
