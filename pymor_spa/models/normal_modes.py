"""The undamped modes of a structure: their shapes, and the structure in their coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pymor_spa.linalg.basics import Array, norm, svd
from pymor_spa.linalg.precision import DOUBLE, undamped_ratio
from pymor_spa.models.modal_form import ModalForm
from pymor_spa.models.second_order import SecondOrder, tolerance
from pymor_spa.pencils.basis import lazy_product

#: Less than this share of the largest d/k would give a massless mode a pole of either sign, far beyond all others.
_FAINT = 1e3 * DOUBLE


@dataclass(frozen=True)
class NormalModes:
    #: With the modal damping, and with exact zeros where the matrices have only their errors.
    form: ModalForm
    #: The same modes as the matrices have them.
    as_found: ModalForm
    #: The shapes of the modes are the product of a basis, which may be lazy, and these coordinates.
    basis: Any
    coordinates: Array
    #: Which of them are rigid, soft or negative.
    is_slow: Array
    #: What the user has to be told of the rigid-body modes.
    warning: str | None = None
    #: Which of them are modes of the structure, or `None` for all. The others of a projection each stand in for many.
    is_resolved: Array | None = None

    def with_exact_zeros(self, structure: SecondOrder, is_rigid: Array, is_massless: Array) -> 'NormalModes':
        """Make the form from the modes as they were found."""
        found, rotation, is_damped = self.as_found, np.eye(len(is_rigid)), np.ones(len(is_rigid), bool)
        mass, stiffness = found.mass * ~is_massless, found.stiffness * ~is_rigid
        if (rayleigh := structure.rayleigh) is not None:
            form = replace(found, mass=mass, stiffness=stiffness, damping=rayleigh_damping(mass, stiffness, rayleigh))
            return replace(self, form=form.with_damping_ratio(structure.damping_ratio))
        for group in filter(np.any, (is_rigid, is_massless)):
            rotation[np.ix_(group, group)], is_damped[group] = _by_damping(structure, self.shapes @ rotation[:, group])
        damping = rotation.T @ found.damping @ rotation
        delays = abs(damping.diagonal()) / np.where(self.is_slow, np.inf, stiffness)
        is_damped &= ~is_massless | (delays > _FAINT * delays.max())
        damping *= np.outer(is_damped, is_damped)
        ports = rotation.T @ found.B, found.Cp @ rotation, found.Cv @ rotation
        form = ModalForm(mass, stiffness, damping, *ports, found.D).with_damping_ratio(structure.damping_ratio)
        return replace(self, form=form, coordinates=self.coordinates @ rotation)

    @property
    def shapes(self) -> LinearOperator:
        return lazy_product(self.basis, self.coordinates)

    @cached_property
    def lowest(self) -> int | None:
        """The first elastic mode that is not slow."""
        places = np.flatnonzero(self.form.is_elastic & ~self.is_slow)
        return places[np.argmin(self.form.stiffness[places] / self.form.mass[places])] if len(places) else None

    @property
    def lowest_frequency(self) -> float:
        return 0.0 if self.lowest is None else np.sqrt(self.form.stiffness[self.lowest] / self.form.mass[self.lowest])

    def rounding_errors(self, structure: SecondOrder, omega: Array) -> Array:
        """Return how far rounding blurs the response. The lowest mode's stiffness is a sum of terms that cancel."""
        if self.lowest is None:
            return 0 * omega
        form, lowest, frequency = self.form, np.arange(len(self.is_slow)) == self.lowest, self.lowest_frequency
        squares = (self.shapes @ (1.0 * lowest)) ** 2
        scatter = DOUBLE * np.sqrt(squares @ (structure.K.power(2) @ squares))
        mode = form.of(lowest)
        resonance = max(abs(frequency * mode.damping.item()), undamped_ratio() * mode.stiffness.item())
        residue = norm(mode.B) * norm(mode.Cp + 1j * frequency * mode.Cv)
        peak = residue * scatter * (1 / resonance + 1 / mode.stiffness.item()) ** 2
        return peak * np.minimum(1, (2 * frequency / omega) ** 4)


def rayleigh_damping(mass: Array, stiffness: Array, rayleigh: tuple[float, float]) -> Array:
    return np.diag(rayleigh[0] * mass + rayleigh[1] * stiffness)


def _by_damping(structure: SecondOrder, X: Array) -> tuple[Array, Array]:
    """Return a rotation of modes with one frequency after which the undamped ones stand apart, and which are damped.

    The errors in the entries of D must not damp a rigid-body mode, nor give a massless one a pole.
    """
    D, allowed = structure.D, tolerance(structure)
    X = X @ (rotation := svd(D @ X)[2].T)
    forces, gross = D @ X, abs(D) @ abs(X)
    is_gyroscopic = np.linalg.norm(forces - D.T @ X, axis=0) > allowed * np.linalg.norm(gross, axis=0)
    losses = abs(np.einsum('ij,ij->j', X, forces)) - allowed * np.einsum('ij,ij->j', abs(X), gross)
    return rotation, is_gyroscopic | (losses > allowed**2 * abs(D).max() * np.einsum('ij,ij->j', X, X))
