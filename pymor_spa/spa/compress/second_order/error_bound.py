"""The bound on what the projection of a structure has left out, in the coordinates of its modes.

`space` derives it from the residuals. Beside the modes that it has resolved, a projection has others that each stand in
for many high modes. At their resonances the residuals are huge, although the response is not. But the same argument
holds for the projection H₀ on the resolved modes alone, whose residuals take in the load on the others. So also

    ‖error(iω)‖ ≤ ‖projection − H₀‖ + ‖K⁻¹R₀‖ · ‖K⁻¹R₀'‖ · (1 + 1/(2ζ)).

The lower of the two bounds counts at each frequency. With point loads both stay far above the true error, which is
estimated by what the newest vectors have changed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymor_spa.linalg.basics import TINY, Array, gains, times
from pymor_spa.linalg.precision import undamped_ratio
from pymor_spa.models.modal_form import ModalForm
from pymor_spa.response.grids import STRUCTURE_GRID
from pymor_spa.spa.prepare.structure.stability import PreparedStructure

#: A mode that the projection has not found is taken to be damped no less than the found ones within this factor.
_NEIGHBOURHOOD = 2
#: A mode is resolved if its frequency is sure to this share of its damping ratio, or of the second one if that is less.
_RESOLVED, _USUAL_RATIO = 0.1, 0.01


class Errors(NamedTuple):
    omega: Array
    bounds: Array
    #: The lower of the bound and the distance from the coarser projection. The true error is about as large.
    likely: Array
    #: The peak gain from the first elastic resonance on.
    peak: float


@dataclass(frozen=True)
class ErrorBound:
    core: PreparedStructure
    form: ModalForm
    is_slow: Array
    #: The negative dampers.
    U: Array
    #: What s² and s multiply in the residual.
    S: Array
    T: Array
    #: The projection on fewer vectors.
    coarser: ModalForm

    def errors(self) -> Errors:
        form, own = self.form, self._frequencies if len(self._frequencies) else np.ones(1)
        omega = np.union1d(STRUCTURE_GRID.over(own[0], own[-1]), self._poles.imag[self._poles.imag > 0])
        s, resolved = 1j * omega, self.is_resolved
        (values, bounds), (partial, rest) = (
            self._bounds(s, form, np.ones_like(resolved)),
            self._bounds(s, form.of(resolved), resolved),
        )
        bounds = np.minimum(bounds, gains(values - partial) + rest)
        likely = np.minimum(bounds, gains(values - self.coarser.outputs(s) @ self.coarser.states(s)))
        return Errors(omega, bounds, likely, float(gains(values)[omega >= own[0] / _NEIGHBOURHOOD].max()))

    def loop_error(self) -> float:
        """Return the bound on the error in s·UᵀZ⁻¹U. An unstable mode that is still missing would make it about 1."""
        if not self.U.size:
            return 0.0
        loop = replace(self.form, B=self.U, Cp=0 * self.U.T, Cv=self.U.T)
        return float(replace(self, form=loop, coarser=loop).errors().bounds.max())

    @cached_property
    def is_resolved(self) -> Array:
        """A true eigenvalue is within the length r of a mode's column of S, and within r² over the gap to the next."""
        form, is_found = self.form, self.form.is_elastic & ~self.is_slow
        masses, lengths = form.mass[is_found], np.linalg.norm(self.S[:, is_found], axis=0)
        steps = np.pad(abs(np.diff(masses)), 1, constant_values=np.inf)
        gaps = np.minimum(np.minimum(steps[:-1], steps[1:])[: len(masses)], masses)
        is_resolved, widths = (
            self.is_slow.copy(),
            2 * self.damping_ratios(self._frequencies).clip(0, _USUAL_RATIO) * masses,
        )
        is_resolved[is_found] = lengths**2 / np.maximum(gaps, lengths).clip(TINY) <= _RESOLVED * widths
        return is_resolved

    @property
    def resolved_below(self) -> float:
        """The frequency of the lowest mode that is not resolved."""
        return float(self.form.frequencies[~self.is_resolved[self.form.is_elastic]].min(initial=np.inf))

    def damping_ratios(self, omega: Array) -> Array:
        """Return the least damping ratio that a mode near each frequency may have."""
        rayleigh, ratio = self.core.rayleigh, self.core.structure.damping_ratio
        if rayleigh is not None:
            return (rayleigh[0] / omega + rayleigh[1] * omega) / 2 + ratio
        poles = self._poles[self._poles.imag > 0]
        if len(poles) == 0:
            return np.ones(len(omega))
        distances = abs(np.log(abs(poles) / omega[:, None]))
        is_near = distances <= np.log(_NEIGHBOURHOOD) + distances.min(axis=1, keepdims=True)
        least = max(ratio, undamped_ratio())  # what negative dampers take away is the loop's concern
        return np.where(is_near, abs(poles.real) / abs(poles), 1).min(axis=1).clip(least)

    @cached_property
    def _frequencies(self) -> Array:
        return self.form.frequencies[~self.is_slow[self.form.is_elastic]]

    def _amplification(self, omega: Array) -> Array:
        amplification = 1 + 1 / (2 * self.damping_ratios(omega))
        if self.core.rayleigh is None:
            return amplification
        # Where βω is large the damping carries the load, and the response is less than the static one.
        return np.minimum(amplification, 1 / (self.core.rayleigh[1] * omega).clip(TINY))

    def _bounds(self, s: Array, part: ModalForm, chosen: Array) -> tuple[Array, Array]:
        """Return the response of the `part` with the chosen modes, and the bounds on its error."""
        form, column, lengths = self.form, s[:, None, None], []
        states = part.states(s), part.states(s, of_outputs=True)
        ports = form.B[None], form.outputs(s).swapaxes(1, 2)
        # Dᵀ differs from D only by gyroscopic terms, which are taken to leave a residual of the same size.
        for y, loads, damping in zip(states, ports, (form.damping, form.damping.T), strict=True):
            outside = (column**2 - self.core.shift) * times(self.S[:, chosen], y) + column * times(self.T[:, chosen], y)
            inside = loads[:, ~chosen]
            if form.is_coupled.any():
                inside = inside - column * times(damping[~chosen][:, chosen], y)
            lengths.append(np.hypot(gains(outside), gains(inside)))
        return part.outputs(s) @ states[0], lengths[0] * lengths[1] * self._amplification(s.imag)

    @cached_property
    def _poles(self) -> Array:
        if self.core.rayleigh is not None:
            return 1j * self._frequencies
        return self.form.poles[abs(self.form.poles) > self._frequencies.min(initial=np.inf) / STRUCTURE_GRID.margin]
