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

#: Each sample takes a factorization. Their number is this multiple of what a check can afford, within these limits.
_BUDGET, _FEWEST, _MOST = 100, 300, 3000
#: A gap is not halved if even the tallest peak that it could hide has less than this share of the largest gain.
_IMMATERIAL = 1e-4
#: So many neighbouring samples share their pivots at most. The runs, and so the results, do not depend on the cores.
_RUN = 32

logger = getLogger('pymor.spa.Krylov')


@dataclass(frozen=True)
class ResolvedSamples:
    """C (iωE − A)⁻¹B for the continuous-time pencil, from ω = 0 upwards."""

    omega: Array
    values: Array
    distances: Array

    @property
    def unseen(self) -> Array:
        """By what factor a peak in the gaps beside each sample could be taller."""
        gaps = np.pad(np.diff(self.omega), 1)
        return np.hypot(1, np.maximum(gaps[:-1], gaps[1:]) / (2 * self.distances))


def resolved_samples(core: StateSpace, estimates: SpectralEstimates) -> ResolvedSamples:
    pencil, mix = estimates.pencil, random_block(core.B.shape[1], 1)
    B = np.ascontiguousarray(core.B, complex)

    def along(run: Array) -> list[tuple[Array, float]]:
        sweep = pencil.for_sweep()
        return [at(sweep, omega) for omega in run]

    def at(sweep: Pencil, omega: float) -> tuple[Array, float]:
        solve = (sweep.factorize(1, -1j * omega, threads=1) if omega else estimates.static).solve
        X = np.ascontiguousarray(solve(B))
        x = solve(pencil.E @ (X @ mix))
        distance = norm(x) / max(norm(solve(pencil.E @ x)), TINY * norm(x), TINY**2)
        return -(core.C @ X.view(float)).view(complex), distance or max(omega, TINY)

    slowest = estimates.slowest_magnitudes[0]
    new = np.append(0, SAMPLING_GRID.over(slowest, max(estimates.fastest, slowest)))
    budget = _budget(pencil)
    found: dict[float, tuple[Array, float]] = {}
    while len(new):
        pairs = ceil(len(new) / (2 * _RUN))  # even a few points then keep two cores busy
        runs = in_threads(along, np.array_split(new, 2 * pairs))
        found.update(zip(new.tolist(), chain(*runs), strict=True))
        omega = np.array(sorted(found))
        samples = ResolvedSamples(omega, *map(np.array, zip(*(found[w] for w in omega.tolist()), strict=True)))
        logger.info(f'Evaluated {len(omega)} of at most {max(budget, len(omega))} frequencies')
        ratios = np.diff(omega) / (2 * np.minimum(samples.distances[:-1], samples.distances[1:]))
        sizes = np.linalg.norm(samples.values, axis=(1, 2))
        hidden = ratios * np.maximum(sizes[:-1], sizes[1:])
        wide = np.flatnonzero((ratios > 1) & (hidden > _IMMATERIAL * sizes.max()))
        wide = wide[np.argsort(-hidden[wide])][: max(0, min(len(omega) // 2, budget - len(omega)))]
        new = np.setdiff1d((omega[wide] + omega[wide + 1]) / 2, omega)
    return samples


def _budget(pencil: Pencil) -> int:
    return int(np.clip(_BUDGET * pencil.affordable_factorizations, _FEWEST, _MOST))
