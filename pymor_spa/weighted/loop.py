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
_MAX_PEAK_RISE = 1.05
#: ... and each sensitivity changes by at most this fraction of its peak. An open loop has a low peak too.
_MAX_RELATIVE_CHANGE = 0.25
#: A peak that is at most this much higher, 0.04 dB, is as good.
_NEGLIGIBLE_PEAK_RISE = 1.005
#: No interval is longer than this fraction of its distance from the nearest pole. The grid then misses a peak by 0.3%
#: at most.
_MAX_RELATIVE_SPACING = 0.15
#: Osborne's iteration has settled to several digits after so many sweeps, unless some loops are uncoupled.
_OSBORNE_SWEEPS = 200


@dataclass(frozen=True)
class Margins:
    """How a reduced controller changes the sensitivities of the loop. The defaults are for an unstable loop."""

    #: The largest factor by which a peak sensitivity rises.
    rise: float = np.inf
    #: The largest change of a sensitivity, as a fraction of its peak.
    change: float = np.inf
    #: The same in words, for a warning.
    description: str = 'the closed loop is unstable.'

    @property
    def are_kept(self) -> bool:
        return self.rise <= _MAX_PEAK_RISE and self.change <= _MAX_RELATIVE_CHANGE

    @property
    def sort_key(self) -> tuple[bool, float, float]:
        """A key that puts the best first. The peak decides until it is as good as the original's, then the change."""
        return not self.are_kept, max(self.rise, _NEGLIGIBLE_PEAK_RISE), self.change


class Loop:
    """A plant with its `closed_loop` under the full controller, against which reduced controllers are measured."""

    def __init__(self, plant: StateSpace, system: StateSpace) -> None:
        self._plant = plant
        self._system = system
        sensor_count = len(plant.D)
        #: The ports of the closed loop that lie at the plant's output and at its input.
        self._ports = {'output': slice(sensor_count), 'input': slice(sensor_count, None)}

    @cached_property
    def weightings(self) -> list[Weighting]:
        """The weightings for the errors Sₒ P ΔK Sₒ, Sₒ P ΔK, ΔK Sₒ P and Sᵢ ΔK Sₒ P of a controller."""
        y = self._ports['output']
        u = self._ports['input']
        So = self._block(y, y)
        SP = self._block(y, u)
        Si = self._block(u, u)
        weightings = [Weighting(input=So, output=SP), Weighting(output=SP), Weighting(input=SP)]
        if SP.D.size > 1:  # in a single loop, the last equals the first
            weightings.append(Weighting(input=SP, output=Si))
        return weightings

    def even_units(self) -> Array:
        """Return a unit for each sensor, and then each actuator, in which the peak gains into and out of it agree."""
        peaks = abs(self._responses(self._system)[0]).max(axis=0)
        np.fill_diagonal(peaks, 0)
        units = np.ones(len(peaks))
        for k in np.tile(np.flatnonzero(peaks.any(axis=0) & peaks.any(axis=1)), _OSBORNE_SWEEPS):
            units[k] = np.sqrt((peaks[k] @ units) / (peaks[:, k] @ (1 / units)))
        return units

    def margins(self, controller: StateSpace) -> Margins:
        """Compare the sensitivities under another controller with those under the full one."""
        system = closed_loop(self._plant, controller)
        if system is None:
            return Margins()
        old_response, new_response = self._responses(self._system, system)
        rises = []
        changes = []
        for end, ports in self._ports.items():
            old = old_response[:, ports, ports]
            new = new_response[:, ports, ports]
            old_peaks = _peak_sensitivities(old)
            new_peaks = _peak_sensitivities(new)
            worst = np.argmax(new_peaks / old_peaks)
            rises.append((new_peaks[worst] / old_peaks[worst], end, old_peaks[worst], new_peaks[worst]))
            changes.append(gains(new - old).max() / old_peaks[0])

        rise, end, before, after = max(rises)
        change = max(changes)
        description = (
            f"the peak sensitivity at the plant's {end} goes from {before:.3g} to {after:.3g}, "
            f'and a sensitivity changes by up to {change:.0%} of its peak.'
        )
        return Margins(rise, change, description)

    def _block(self, outputs: slice, inputs: slice) -> StateSpace:
        system = self._system
        return replace(system, B=system.B[:, inputs], C=system.C[outputs], D=system.D[outputs, inputs])

    def _responses(self, *systems: StateSpace) -> list[Array]:
        """Evaluate closed loops on one grid, which resolves the poles of them all."""
        sampling_time = self._system.sampling_time
        poles = to_s_plane(np.concatenate([block_eigenvalues(system.A) for system in systems]), sampling_time)
        points = axis_points(covering_grid(poles, sampling_time, _MAX_RELATIVE_SPACING), sampling_time)
        return [system.response(points) for system in systems]


def _peak_sensitivities(S: Array) -> Array:
    """Return the peak gain of a sensitivity, and then that of each loop by itself, which is the same in all units."""
    return np.append(gains(S).max(), abs(S).max(axis=0).diagonal())


def closed_loop(P: StateSpace, K: StateSpace) -> StateSpace | None:
    """Return the four blocks in Schur form, or `None` if the loop is unstable or has no solution."""
    p, m = P.D.shape
    B = np.block([[np.zeros((P.order, p)), P.B], [K.B, np.zeros((K.order, len(K.D)))]])
    coupling = np.block([[np.eye(p), -P.D], [K.D, np.eye(m)]])
    if np.linalg.cond(scaled(coupling, *two_sided_scaling(coupling))) > 1 / EPS:
        return None
    D = np.linalg.inv(coupling)
    C = D @ spla.block_diag(P.C, -K.C)
    system = StateSpace(spla.block_diag(P.A, K.A) + B @ C, B @ D, C, D, None, K.sampling_time)
    return in_schur_form(system) if system.is_stable else None
