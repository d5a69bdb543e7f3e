"""A structure in the coordinates of its undamped modes, in which the mass and the stiffness are diagonal."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as spla

from pymor_spa.linalg.basics import Array, times
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.models.state_space import StateSpace


@dataclass(frozen=True)
class ModalForm:
    """The modes may have any length. Each has a mass or a stiffness, and a zero in either is exact."""

    mass: Array
    stiffness: Array
    damping: Array
    B: Array
    Cp: Array
    Cv: Array
    D: Array

    @cached_property
    def is_elastic(self) -> Array:
        return (self.mass > 0) & (self.stiffness > 0)

    @cached_property
    def is_coupled(self) -> Array:
        """Which modes the damping joins to others."""
        joins = (self.damping != 0) & ~np.eye(len(self.mass), dtype=bool)
        return joins.any(axis=0) | joins.any(axis=1)

    @cached_property
    def frequencies(self) -> Array:
        """Those of the elastic modes."""
        return np.sqrt(self.stiffness[self.is_elastic] / self.mass[self.is_elastic])

    def with_damping_ratio(self, ratio: float) -> 'ModalForm':
        """Modes that are massless, rigid or unstable have no frequency, and get no damping."""
        added = 2 * ratio * np.sqrt(abs(self.mass * self.stiffness)) * self.is_elastic
        return replace(self, damping=self.damping + np.diag(added))

    def of(self, chosen: Array) -> 'ModalForm':
        """Return the form with these modes alone."""
        parts = self.mass[chosen], self.stiffness[chosen], self.damping[chosen][:, chosen]
        return ModalForm(*parts, self.B[chosen], self.Cp[:, chosen], self.Cv[:, chosen], self.D)

    def first_order(self) -> StateSpace:
        identity, zero = np.eye(len(self.mass)), np.zeros_like(self.damping)
        A = np.block([[zero, identity], [-np.diag(self.stiffness), -self.damping]])
        E = spla.block_diag(identity, np.diag(self.mass))
        return StateSpace(A, np.vstack([0 * self.B, self.B]), np.hstack([self.Cp, self.Cv]), self.D, E)

    def own_terms(self, points: Array) -> Array:
        """Return the diagonal of Z = K + sD + s²M, as a column for each point."""
        s = points[:, None]
        return (self.stiffness + s * self.damping.diagonal() + s**2 * self.mass)[:, :, None]

    def outputs(self, points: Array) -> Array:
        return self.Cp + points[:, None, None] * self.Cv

    def states(self, points: Array, *, of_outputs: bool = False) -> Array:
        """Return Z⁻¹B at many points, or Z⁻ᵀCᵀ."""
        loads = self.outputs(points).swapaxes(1, 2) if of_outputs else self.B[None]
        if not self.is_coupled.any():
            return loads / self.own_terms(points)
        centre, mu, positions, entries = self._eigensystem
        positions, entries = (entries.T, positions.T) if of_outputs else (positions, entries)
        return times(positions, times(entries, loads) / ((points[:, None] - centre) * mu - 1)[:, :, None])

    def response(self, s: complex) -> Array:
        if not self.is_coupled.any():
            return (self.Cp + s * self.Cv) @ self.states(np.array([s]))[0] + self.D
        Z = np.diag(self.stiffness + s * s * self.mass) + s * self.damping
        return (self.Cp + s * self.Cv) @ np.linalg.solve(Z, self.B) + self.D

    @cached_property
    def poles(self) -> Array:
        centre, mu = self._eigensystem[:2]
        return centre + 1 / mu[abs(mu) > DOUBLE * abs(mu).max()]

    @cached_property
    def _eigensystem(self) -> tuple[float, Array, Array, Array]:
        """Diagonalize (A − cE)⁻¹E, which a massless mode does not upset. Return c, its values, and maps for forces."""
        system, k = self.first_order(), len(self.mass)
        centre = float(np.exp(np.log(self.frequencies).mean())) if len(self.frequencies) else 1.0
        inverse = np.linalg.inv(system.A - centre * system.mass)
        mu, vectors = np.linalg.eig(inverse @ system.mass)
        return centre, mu, vectors[:k], np.linalg.solve(vectors, inverse[:, k:])
