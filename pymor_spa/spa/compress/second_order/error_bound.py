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

from pymor_spa.linalg.basics import TINY, Array, gains, stack_product
from pymor_spa.linalg.precision import undamped_ratio
from pymor_spa.models.modal_form import ModalForm
from pymor_spa.response.grids import STRUCTURE_GRID
from pymor_spa.spa.prepare.structure.stability import PreparedStructure

#: A mode that the projection has not found is taken to be damped no less than the found ones within this factor.
_NEIGHBOURHOOD_FACTOR = 2
#: A mode is resolved if its frequency is sure to this fraction of its damping ratio, ...
_RESOLUTION_FRACTION = 0.1
#: ... or of this usual damping ratio, if that is less.
_USUAL_DAMPING_RATIO = 0.01


class ProjectionErrors(NamedTuple):
    """The error of a structure's projection at the frequencies `omega`."""

    omega: Array
    bounds: Array
    #: The lower of the bound and the distance from the coarser projection. The true error is about as large.
    likely: Array
    #: The peak gain from the first elastic resonance on.
    peak: float


@dataclass(frozen=True)
class ErrorBound:
    """The projection of a structure in modal coordinates, with the residuals that bound its error."""

    prepared: PreparedStructure
    form: ModalForm
    #: Which modes are rigid, soft or negative.
    is_slow: Array
    #: The negative dampers.
    U: Array
    #: What s² and s multiply in the residual.
    S: Array
    T: Array
    #: The projection on fewer vectors.
    coarser: ModalForm

    def errors(self) -> ProjectionErrors:
        """Evaluate the bound on a grid over the elastic modes, and at their resonances."""
        frequencies = self._frequencies if len(self._frequencies) else np.ones(1)
        resonances = self._poles.imag[self._poles.imag > 0]
        omega = np.union1d(STRUCTURE_GRID.over(frequencies[0], frequencies[-1]), resonances)
        s = 1j * omega

        is_resolved = self.is_resolved
        values, bounds = self._bounds(s, self.form, np.ones_like(is_resolved))
        resolved_values, resolved_bounds = self._bounds(s, self.form.of(is_resolved), is_resolved)
        bounds = np.minimum(bounds, gains(values - resolved_values) + resolved_bounds)

        changes = gains(values - self.coarser.outputs(s) @ self.coarser.states(s))
        peak = float(gains(values)[omega >= frequencies[0] / _NEIGHBOURHOOD_FACTOR].max())
        return ProjectionErrors(omega, bounds, np.minimum(bounds, changes), peak)

    def loop_error(self) -> float:
        """Return the bound on the error in s·UᵀZ⁻¹U. An unstable mode that is still missing would make it about 1."""
        if not self.U.size:
            return 0.0
        loop = replace(self.form, B=self.U, Cp=0 * self.U.T, Cv=self.U.T)
        return float(replace(self, form=loop, coarser=loop).errors().bounds.max())

    @cached_property
    def is_resolved(self) -> Array:
        """Which modes of the projection are modes of the structure.

        A true eigenvalue is within the length r of a mode's column of S, and within r² over the gap to the next.
        """
        is_projected = self.form.is_elastic & ~self.is_slow
        masses = self.form.mass[is_projected]  # the eigenvalues, since these modes have the stiffness 1 in K + σM
        residual_norms = np.linalg.norm(self.S[:, is_projected], axis=0)
        steps = np.pad(abs(np.diff(masses)), 1, constant_values=np.inf)
        gaps = np.minimum(np.minimum(steps[:-1], steps[1:])[: len(masses)], masses)
        eigenvalue_errors = residual_norms**2 / np.maximum(gaps, residual_norms).clip(TINY)
        resonance_widths = 2 * self.damping_ratios(self._frequencies).clip(0, _USUAL_DAMPING_RATIO) * masses

        is_resolved = self.is_slow.copy()
        is_resolved[is_projected] = eigenvalue_errors <= _RESOLUTION_FRACTION * resonance_widths
        return is_resolved

    @property
    def resolved_below(self) -> float:
        """The frequency of the lowest mode that is not resolved."""
        return float(self.form.frequencies[~self.is_resolved[self.form.is_elastic]].min(initial=np.inf))

    def damping_ratios(self, omega: Array) -> Array:
        """Return the least damping ratio that a mode near each frequency may have."""
        added_ratio = self.prepared.structure.damping_ratio
        if self.prepared.rayleigh is not None:
            alpha, beta = self.prepared.rayleigh
            return (alpha / omega + beta * omega) / 2 + added_ratio
        poles = self._poles[self._poles.imag > 0]
        if len(poles) == 0:
            return np.ones(len(omega))
        distances = abs(np.log(abs(poles) / omega[:, None]))
        is_near = distances <= np.log(_NEIGHBOURHOOD_FACTOR) + distances.min(axis=1, keepdims=True)
        min_ratio = max(added_ratio, undamped_ratio())  # what negative dampers take away is the loop's concern
        return np.where(is_near, abs(poles.real) / abs(poles), 1).min(axis=1).clip(min_ratio)

    @cached_property
    def _frequencies(self) -> Array:
        """The frequencies of the elastic modes that are not slow, in ascending order."""
        return self.form.frequencies[~self.is_slow[self.form.is_elastic]]

    def _amplification(self, omega: Array) -> Array:
        """Return the factor by which a mode near each frequency may exceed its static response."""
        amplification = 1 + 1 / (2 * self.damping_ratios(omega))
        if self.prepared.rayleigh is None:
            return amplification
        # Where βω is large the damping carries the load, and the response is less than the static one.
        _, beta = self.prepared.rayleigh
        return np.minimum(amplification, 1 / (beta * omega).clip(TINY))

    def _bounds(self, s: Array, part: ModalForm, chosen: Array) -> tuple[Array, Array]:
        """Return the response of the `part` with the chosen modes, and the bounds on its error."""
        form = self.form
        states = part.states(s)
        dual_states = part.states(s, of_outputs=True)
        input_residuals = self._residual_norms(s, states, form.B[None], form.damping, chosen)
        # Dᵀ differs from D only by gyroscopic terms, which are taken to leave a residual of the same size.
        output_residuals = self._residual_norms(s, dual_states, form.outputs(s).swapaxes(1, 2), form.damping.T, chosen)
        return part.outputs(s) @ states, input_residuals * output_residuals * self._amplification(s.imag)

    def _residual_norms(self, points: Array, y: Array, loads: Array, damping: Array, chosen: Array) -> Array:
        """Return ‖K⁻¹R‖ at each point, for the solutions y in the chosen modes.

        The residual has one part outside the basis, and one in the modes that are not chosen.
        """
        s = points[:, None, None]
        outside = (s**2 - self.prepared.shift) * stack_product(self.S[:, chosen], y) + s * stack_product(
            self.T[:, chosen], y
        )
        inside = loads[:, ~chosen]
        if self.form.is_coupled.any():
            inside = inside - s * stack_product(damping[~chosen][:, chosen], y)
        return np.hypot(gains(outside), gains(inside))

    @cached_property
    def _poles(self) -> Array:
        """The poles that are not slow. Under Rayleigh damping the undamped ones serve, since ζ is known."""
        if self.prepared.rayleigh is not None:
            return 1j * self._frequencies
        min_magnitude = self._frequencies.min(initial=np.inf) / STRUCTURE_GRID.margin
        return self.form.poles[abs(self.form.poles) > min_magnitude]
