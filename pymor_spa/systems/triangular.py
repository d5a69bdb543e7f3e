"""Dense systems as sums of parts in Schur form, each with the maps to and from the whole."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.schur import block_eigenvalues, invariant_subspaces, solve_shifted
from pymor_spa.systems.matrices import Matrices, parallel


@dataclass(frozen=True)
class Part:
    """Some of the poles of a whole (A, B, C, E), as the system (leftᵀA right, leftᵀB, C right) with leftᵀE right = I.

    Its A is quasi-triangular, and its D is zero.
    """

    system: Matrices
    right: Array
    left: Array

    @classmethod
    def empty(cls, whole: Matrices) -> 'Part':
        return cls(whole.stateless(), np.zeros((whole.order, 0)), np.zeros((whole.order, 0)))

    @property
    def order(self) -> int:
        return self.system.order

    @property
    def poles(self) -> Array:
        return block_eigenvalues(self.system.A)

    def projected(self, A: Array, right: Array, left: Array) -> 'Part':
        """Return the part in the span of `right`, whose A is known."""
        system = replace(self.system, A=A, B=left.T @ self.system.B, C=self.system.C @ right)
        return Part(system, self.right @ right, self.left @ left)

    def shifted(self, offset: float) -> 'Part':
        """Add `offset` to the poles."""
        return replace(self, system=replace(self.system, A=self.system.A + offset * np.eye(self.order)))

    def divided(self, chosen: Array) -> tuple['Part', 'Part']:
        """Return the part with the chosen poles, and the part with the others."""
        if chosen.all() or not chosen.any():
            none = Part(self.system.stateless(), self.right[:, :0], self.left[:, :0])
            return (self, none) if chosen.any() else (none, self)
        first, second = invariant_subspaces(self.system.A, chosen)
        return self.projected(*first), self.projected(*second)


def joined(parts: Sequence[Part]) -> Part:
    right, left = (np.hstack([getattr(part, side) for part in parts]) for side in ('right', 'left'))
    return Part(parallel(*(part.system for part in parts)), right, left)


def triangular_states(system: Matrices, points: Array) -> Array:
    """Return (sI − A)⁻¹B at each point, for a quasi-triangular A. At a pole it is not finite."""
    m = system.B.shape[1]
    X = np.ascontiguousarray(np.tile(system.B, len(points)), complex)
    with np.errstate(all='ignore'):
        solve_shifted(system.A, np.repeat(points, m), X)
    return X.reshape(system.order, len(points), m).swapaxes(0, 1)


def triangular_response(system: Matrices, points: Array) -> Array:
    with np.errstate(all='ignore'):
        return system.C @ triangular_states(system, points) + system.D
