"""The undamped modes of a structure: their shapes, and the structure in their coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pymor_spa.linalg.basics import Array, norm, svd
from pymor_spa.linalg.precision import DOUBLE, undamped_ratio
from pymor_spa.models.modal_form import ModalForm
from pymor_spa.models.second_order import SecondOrder, max_entry_error
from pymor_spa.pencils.basis import lazy_product

#: Less than this fraction of the largest time constant d/k would give a massless mode a pole of either sign, far beyond
#: all others.
_MIN_RELATIVE_TIME_CONSTANT = 1e3 * DOUBLE


@dataclass(frozen=True)
class NormalModes:
    """Undamped modes of a structure, with their shapes and the modal form that they give it."""

    #: With the modal damping, and with exact zeros where the matrices have only their errors.
    form: ModalForm
    #: The same modes as the matrices have them.
    as_found: ModalForm
    #: The shapes of the modes are the product of a basis, which may be lazy, and these coordinates.
    basis: Any
    coordinates: Array
    #: Which of them are rigid-body modes, soft ones such as those of a suspension, or have a negative stiffness.
    is_slow: Array
    #: What the user has to be told of the rigid-body modes.
    warning: str | None = None
    #: Which of them are modes of the structure, or `None` for all. The others of a projection each stand in for many.
    is_resolved: Array | None = None

    def with_exact_zeros(self, structure: SecondOrder, is_rigid: Array, is_massless: Array) -> 'NormalModes':
        """Derive `form` from `as_found`, with no stiffness in the rigid-body modes and no mass in the massless ones."""
        found = self.as_found
        mass = found.mass * ~is_massless
        stiffness = found.stiffness * ~is_rigid
        if structure.rayleigh is not None:
            damping = rayleigh_damping(mass, stiffness, structure.rayleigh)
            form = replace(found, mass=mass, stiffness=stiffness, damping=damping)
            return replace(self, form=form.with_damping_ratio(structure.damping_ratio))

        rotation = np.eye(len(is_rigid))
        is_damped = np.ones(len(is_rigid), bool)
        for group in (is_rigid, is_massless):
            if group.any():
                block = np.ix_(group, group)
                rotation[block], is_damped[group] = _separate_undamped(structure, self.shapes @ rotation[:, group])

        damping = rotation.T @ found.damping @ rotation
        time_constants = abs(damping.diagonal()) / np.where(self.is_slow, np.inf, stiffness)
        is_significant = time_constants > _MIN_RELATIVE_TIME_CONSTANT * time_constants.max()
        is_damped &= ~is_massless | is_significant
        damping *= np.outer(is_damped, is_damped)

        B = rotation.T @ found.B
        Cp = found.Cp @ rotation
        Cv = found.Cv @ rotation
        form = ModalForm(mass, stiffness, damping, B, Cp, Cv, found.D).with_damping_ratio(structure.damping_ratio)
        return replace(self, form=form, coordinates=self.coordinates @ rotation)

    @property
    def shapes(self) -> LinearOperator:
        return lazy_product(self.basis, self.coordinates)

    @cached_property
    def lowest(self) -> int | None:
        """The index of the lowest elastic mode that is not slow, if there is one."""
        indices = np.flatnonzero(self.form.is_elastic & ~self.is_slow)
        if not len(indices):
            return None
        return indices[np.argmin(self.form.stiffness[indices] / self.form.mass[indices])]

    @property
    def lowest_frequency(self) -> float:
        return 0.0 if self.lowest is None else np.sqrt(self.form.stiffness[self.lowest] / self.form.mass[self.lowest])

    def rounding_errors(self, structure: SecondOrder, omega: Array) -> Array:
        """Estimate the response's rounding errors. The lowest mode's stiffness is a sum of terms that cancel."""
        if self.lowest is None:
            return 0 * omega
        is_lowest = np.arange(len(self.is_slow)) == self.lowest
        frequency = self.lowest_frequency
        squares = (self.shapes @ is_lowest.astype(float)) ** 2
        stiffness_error = DOUBLE * np.sqrt(squares @ (structure.K.power(2) @ squares))
        mode = self.form.of(is_lowest)
        resonance = max(abs(frequency * mode.damping.item()), undamped_ratio() * mode.stiffness.item())
        residue = norm(mode.B) * norm(mode.Cp + 1j * frequency * mode.Cv)
        peak = residue * stiffness_error * (1 / resonance + 1 / mode.stiffness.item()) ** 2
        return peak * np.minimum(1, (2 * frequency / omega) ** 4)


def rayleigh_damping(mass: Array, stiffness: Array, rayleigh: tuple[float, float]) -> Array:
    """Return αM + βK, given the diagonals of M and K."""
    alpha, beta = rayleigh
    return np.diag(alpha * mass + beta * stiffness)


def _separate_undamped(structure: SecondOrder, X: Array) -> tuple[Array, Array]:
    """Return a rotation of modes with one frequency after which the undamped ones stand apart, and which are damped.

    The errors in the entries of D must not damp a rigid-body mode, nor give a massless one a pole.
    """
    D = structure.D
    entry_error = max_entry_error(structure)
    rotation = svd(D @ X)[2].T
    X = X @ rotation
    forces = D @ X
    absolute_forces = abs(D) @ abs(X)  # what the forces would be if nothing cancelled

    asymmetry = np.linalg.norm(forces - D.T @ X, axis=0)
    is_gyroscopic = asymmetry > entry_error * np.linalg.norm(absolute_forces, axis=0)

    dissipation = abs(np.einsum('ij,ij->j', X, forces))
    dissipation_error = entry_error * np.einsum('ij,ij->j', abs(X), absolute_forces)
    negligible = entry_error**2 * abs(D).max() * np.einsum('ij,ij->j', X, X)
    is_dissipative = dissipation - dissipation_error > negligible
    return rotation, is_gyroscopic | is_dissipative
