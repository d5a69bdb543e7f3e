"""A structure in the coordinates of its undamped modes, in which the mass and the stiffness are diagonal."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_spa.linalg.basics import Array, stack_product
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.models.state_space import StateSpace


class _Eigensystem(NamedTuple):
    """The eigendecomposition of (A − σE)⁻¹E for a first-order form, whose eigenvalues are μ = 1/(λ − σ).

    With it, Z(s)⁻¹ = `to_displacements` · diag(1/((s − σ) μ − 1)) · `from_forces`.
    """

    shift: float
    mu: Array
    to_displacements: Array
    from_forces: Array


@dataclass(frozen=True)
class ModalForm:
    """A structure whose mass and stiffness are diagonal, and are stored as vectors. The damping is a full matrix.

    The modes may have any length. Each has a mass or a stiffness, and a zero in either is exact.
    """

    mass: Array
    stiffness: Array
    damping: Array
    B: Array
    Cp: Array
    Cv: Array
    D: Array

    @cached_property
    def is_elastic(self) -> Array:
        """Which modes have a natural frequency: a positive mass and a positive stiffness."""
        return (self.mass > 0) & (self.stiffness > 0)

    @cached_property
    def is_coupled(self) -> Array:
        """Which modes the damping joins to others."""
        couplings = (self.damping != 0) & ~np.eye(len(self.mass), dtype=bool)
        return couplings.any(axis=0) | couplings.any(axis=1)

    @cached_property
    def frequencies(self) -> Array:
        """The natural frequencies of the elastic modes."""
        return np.sqrt(self.stiffness[self.is_elastic] / self.mass[self.is_elastic])

    def with_damping_ratio(self, ratio: float) -> 'ModalForm':
        """Add modal damping. Massless, rigid-body and unstable modes have no frequency, and get none."""
        added = 2 * ratio * np.sqrt(abs(self.mass * self.stiffness)) * self.is_elastic
        return replace(self, damping=self.damping + np.diag(added))

    def of(self, chosen: Array) -> 'ModalForm':
        """Return the form with these modes alone."""
        return ModalForm(
            mass=self.mass[chosen],
            stiffness=self.stiffness[chosen],
            damping=self.damping[chosen][:, chosen],
            B=self.B[chosen],
            Cp=self.Cp[:, chosen],
            Cv=self.Cv[:, chosen],
            D=self.D,
        )

    def first_order(self) -> StateSpace:
        """Return the dense first-order form, with the modal displacements and then the velocities as its states."""
        identity = np.eye(len(self.mass))
        zero = np.zeros_like(self.damping)
        A = np.block([[zero, identity], [-np.diag(self.stiffness), -self.damping]])
        E = spla.block_diag(identity, np.diag(self.mass))
        return StateSpace(A, np.vstack([0 * self.B, self.B]), np.hstack([self.Cp, self.Cv]), self.D, E)

    def dynamic_stiffness_diagonal(self, points: Array) -> Array:
        """Return the diagonal of Z = K + sD + s²M, as a column for each point."""
        s = points[:, None]
        return (self.stiffness + s * self.damping.diagonal() + s**2 * self.mass)[:, :, None]

    def outputs(self, points: Array) -> Array:
        """Return the output matrix C = Cp + s Cv at each point."""
        return self.Cp + points[:, None, None] * self.Cv

    def states(self, points: Array, *, of_outputs: bool = False) -> Array:
        """Return Z⁻¹B at many points, or Z⁻ᵀCᵀ."""
        loads = self.outputs(points).swapaxes(1, 2) if of_outputs else self.B[None]
        if not self.is_coupled.any():
            return loads / self.dynamic_stiffness_diagonal(points)
        shift, mu, left, right = self._eigensystem
        if of_outputs:
            left, right = right.T, left.T
        return stack_product(left, stack_product(right, loads) / ((points[:, None] - shift) * mu - 1)[:, :, None])

    def response(self, s: complex) -> Array:
        """Return H(s) = C Z⁻¹B + D at one point."""
        if not self.is_coupled.any():
            return (self.Cp + s * self.Cv) @ self.states(np.array([s]))[0] + self.D
        Z = np.diag(self.stiffness + s * s * self.mass) + s * self.damping
        return (self.Cp + s * self.Cv) @ np.linalg.solve(Z, self.B) + self.D

    @cached_property
    def poles(self) -> Array:
        """The finite poles."""
        mu = self._eigensystem.mu
        is_finite = abs(mu) > DOUBLE * abs(mu).max()
        return self._eigensystem.shift + 1 / mu[is_finite]

    @cached_property
    def _eigensystem(self) -> _Eigensystem:
        """Diagonalize (A − σE)⁻¹E, which a massless mode does not upset. σ is the geometric mean of the frequencies."""
        system = self.first_order()
        count = len(self.mass)
        shift = float(np.exp(np.log(self.frequencies).mean())) if len(self.frequencies) else 1.0
        inverse = np.linalg.inv(system.A - shift * system.mass)
        mu, vectors = np.linalg.eig(inverse @ system.mass)
        return _Eigensystem(shift, mu, vectors[:count], np.linalg.solve(vectors, inverse[:, count:]))
