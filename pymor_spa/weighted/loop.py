"""A plant P in a loop with negative feedback, and the margins that a reduced controller K leaves it.

From disturbances at the plant's output and input to the signals there, the loop has the four blocks

    [Sₒ, Sₒ P; −K Sₒ, Sᵢ],     Sₒ = (I + P K)⁻¹,     Sᵢ = (I + K P)⁻¹.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as spla

from pymor_spa.linalg.basics import EPS, Array, gains
from pymor_spa.linalg.scaling import scaled, two_sided_scaling
from pymor_spa.linalg.schur import block_eigenvalues
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.s_plane import axis_points, to_s_plane
from pymor_spa.models.transforms.time_scales import in_schur_form
from pymor_spa.response.grids import covering_grid
from pymor_spa.weighted.weighting import Weighting

#: The margins are kept if the loop is stable, and each peak sensitivity is at most this much higher ...
_HIGHER_PEAK = 1.05
#: ... and each sensitivity changes by at most this share of its peak. An open loop has a low peak too.
_LARGEST_CHANGE = 0.25
#: A peak that is at most this much higher, 0.04 dB, is as good.
_SAME_PEAK = 1.005
#: An interval's length over its distance from the nearest pole. The grid then misses a peak by 0.3% at most.
_FINENESS = 0.15
#: Osborne's iteration has settled to several digits after so many sweeps, unless some loops are uncoupled.
_SWEEPS = 200


@dataclass(frozen=True)
class Margins:
    """The largest factor by which a peak sensitivity rises, and the largest change as a share of the peak."""

    rise: float = np.inf
    change: float = np.inf
    complaint: str = 'the closed loop is unstable.'

    @property
    def are_kept(self) -> bool:
        return self.rise <= _HIGHER_PEAK and self.change <= _LARGEST_CHANGE

    @property
    def rank(self) -> tuple[bool, float, float]:
        """The peak comes first until it is as good as the original's, and then the change."""
        return not self.are_kept, max(self.rise, _SAME_PEAK), self.change


class Loop:
    def __init__(self, plant: StateSpace, system: StateSpace) -> None:
        """`system` is the `closed_loop` with the full controller."""
        self._plant, self._system, p = plant, system, len(plant.D)
        self._ends = {'output': slice(p), 'input': slice(p, None)}

    @cached_property
    def weightings(self) -> list[Weighting]:
        loop, (y, u) = self._system, self._ends.values()
        So, SP, Si = (replace(loop, B=loop.B[:, j], C=loop.C[i], D=loop.D[i, j]) for i, j in ((y, y), (y, u), (u, u)))
        weightings = [Weighting(input=So, output=SP), Weighting(output=SP), Weighting(input=SP)]
        return weightings + [Weighting(input=SP, output=Si)] * (SP.D.size > 1)

    def even_units(self) -> Array:
        """Return a unit for each sensor, and then each actuator, in which the peak gains into and out of it agree."""
        peaks = abs(self._responses(self._system)[0]).max(axis=0)
        np.fill_diagonal(peaks, 0)
        units = np.ones(len(peaks))
        for k in np.tile(np.flatnonzero(peaks.any(axis=0) & peaks.any(axis=1)), _SWEEPS):
            units[k] = np.sqrt((peaks[k] @ units) / (peaks[:, k] @ (1 / units)))
        return units

    def margins(self, controller: StateSpace) -> Margins:
        """Each loop counts by itself as well, since its peak is the same in all units."""
        if (system := closed_loop(self._plant, controller)) is None:
            return Margins()
        old, new = self._responses(self._system, system)
        rises, changes = [], []
        for end, k in self._ends.items():
            S = old[:, k, k], new[:, k, k]
            before, after = (np.append(gains(each).max(), abs(each).max(axis=0).diagonal()) for each in S)
            worst = np.argmax(after / before)
            rises.append((after[worst] / before[worst], end, before[worst], after[worst]))
            changes.append(gains(S[1] - S[0]).max() / before[0])
        (rise, end, before, after), change = max(rises), max(changes)
        complaint = (
            f"the peak sensitivity at the plant's {end} goes from {before:.3g} to {after:.3g}, "
            f'and a sensitivity changes by up to {change:.0%} of its peak.'
        )
        return Margins(rise, change, complaint)

    def _responses(self, *systems: StateSpace) -> list[Array]:
        step = self._system.sampling_time
        rates = to_s_plane(np.concatenate([block_eigenvalues(system.A) for system in systems]), step)
        points = axis_points(covering_grid(rates, step, _FINENESS), step)
        return [system.response(points) for system in systems]


def closed_loop(P: StateSpace, K: StateSpace) -> StateSpace | None:
    """Return the four blocks in Schur form, or `None` if the loop is unstable or has no solution."""
    (p, m), B = P.D.shape, np.block([[np.zeros((P.order, len(P.D))), P.B], [K.B, np.zeros((K.order, len(K.D)))]])
    coupling = np.block([[np.eye(p), -P.D], [K.D, np.eye(m)]])
    if np.linalg.cond(scaled(coupling, *two_sided_scaling(coupling))) > 1 / EPS:
        return None
    D = np.linalg.inv(coupling)
    C = D @ spla.block_diag(P.C, -K.C)
    system = StateSpace(spla.block_diag(P.A, K.A) + B @ C, B @ D, C, D, None, K.sampling_time)
    return in_schur_form(system) if system.is_stable else None
