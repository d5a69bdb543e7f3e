"""Samples of a sparse model on the imaginary axis, as close together as its poles are close to the axis.

Two more solves at each point tell the distance d to the nearest pole that the inputs excite, since (sE − A)⁻¹E has the
eigenvalues 1/(s − λ). No pole lies nearer, so a gap narrower than 2d hides no peak more than √2 times taller than
the samples at its ends. Wider gaps are halved.
"""

from dataclasses import dataclass
from itertools import chain
from math import ceil

import numpy as np
from pymor.core.logger import getLogger

from pymor_spa.linalg.basics import TINY, Array, norm, random_block
from pymor_spa.linalg.machine import in_threads
from pymor_spa.models.state_space import StateSpace
from pymor_spa.pencils.pencil import Pencil
from pymor_spa.response.grids import SAMPLING_GRID
from pymor_spa.spa.prepare.sparse.spectral_estimates import SpectralEstimates

#: Each sample takes a factorization. Their number is this multiple of what a check can afford, ...
_BUDGET_FACTOR = 100
#: ... but at least this, ...
_MIN_SAMPLES = 300
#: ... and at most this.
_MAX_SAMPLES = 3000
#: A gap is not halved if even the tallest peak that it could hide has less than this fraction of the largest gain.
_MIN_PEAK_FRACTION = 1e-4
#: So many neighbouring samples share their pivots at most. The runs, and so the results, do not depend on the cores.
_MAX_RUN_LENGTH = 32

logger = getLogger('pymor.spa.Krylov')


@dataclass(frozen=True)
class ResolvedSamples:
    """C (iωE − A)⁻¹B for the continuous-time pencil, from ω = 0 upwards."""

    omega: Array
    values: Array
    #: How far the nearest pole is from each point.
    distances: Array

    @property
    def peak_factors(self) -> Array:
        """The factor by which a peak in the gaps beside each sample could be taller than the sample."""
        gaps = np.pad(np.diff(self.omega), 1)
        return np.hypot(1, np.maximum(gaps[:-1], gaps[1:]) / (2 * self.distances))


def resolved_samples(system: StateSpace, estimates: SpectralEstimates) -> ResolvedSamples:
    """Sample a grid, and halve its gaps until they hide no peak or the budget is spent."""
    pencil = estimates.pencil
    input_mix = random_block(system.B.shape[1], 1)
    B = np.ascontiguousarray(system.B, complex)

    def sample_run(run: Array) -> list[tuple[Array, float]]:
        sweep = pencil.for_sweep()
        return [sample(sweep, omega) for omega in run]

    def sample(sweep: Pencil, omega: float) -> tuple[Array, float]:
        """Return the value at iω, and the distance to the nearest pole."""
        factorization = sweep.factorize(1, -1j * omega, threads=1) if omega else estimates.A_factorization
        X = np.ascontiguousarray(factorization.solve(B))
        x = factorization.solve(pencil.E @ (X @ input_mix))
        distance = norm(x) / max(norm(factorization.solve(pencil.E @ x)), TINY * norm(x), TINY**2)
        value = -(system.C @ X.view(float)).view(complex)
        return value, distance or max(omega, TINY)

    slowest = estimates.slowest_magnitudes[0]
    new = np.append(0, SAMPLING_GRID.over(slowest, max(estimates.fastest, slowest)))
    budget = int(np.clip(_BUDGET_FACTOR * pencil.affordable_factorizations, _MIN_SAMPLES, _MAX_SAMPLES))
    found: dict[float, tuple[Array, float]] = {}
    while len(new):
        run_count = 2 * ceil(len(new) / (2 * _MAX_RUN_LENGTH))  # even a few points then keep two cores busy
        runs = in_threads(sample_run, np.array_split(new, run_count))
        found.update(zip(new.tolist(), chain(*runs), strict=True))
        omega = sorted(found)
        values, distances = zip(*(found[w] for w in omega), strict=True)
        samples = ResolvedSamples(np.array(omega), np.array(values), np.array(distances))
        logger.info(f'Evaluated {len(omega)} of at most {max(budget, len(omega))} frequencies')
        new = _next_frequencies(samples, budget)
    return samples


def _next_frequencies(samples: ResolvedSamples, budget: int) -> Array:
    """Return the midpoints of the gaps that could hide the tallest peaks. They add half to the samples at most."""
    omega = samples.omega
    relative_widths = np.diff(omega) / (2 * np.minimum(samples.distances[:-1], samples.distances[1:]))
    sizes = np.linalg.norm(samples.values, axis=(1, 2))
    possible_peaks = relative_widths * np.maximum(sizes[:-1], sizes[1:])
    gaps = np.flatnonzero((relative_widths > 1) & (possible_peaks > _MIN_PEAK_FRACTION * sizes.max()))
    count = max(0, min(len(omega) // 2, budget - len(omega)))
    gaps = gaps[np.argsort(-possible_peaks[gaps])][:count]
    return np.setdiff1d((omega[gaps] + omega[gaps + 1]) / 2, omega)
