"""Dense systems in Schur form: their response, and their parts, each with the maps to and from the whole."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as spla

from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.schur import block_eigenvalues, invariant_subspaces, solve_shifted
from pymor_spa.systems.peaks import as_rates, axis_points
from pymor_spa.systems.state_space import StateSpace, parallel

#: So many complex numbers of state are held at a time: 64 MB.
_STATES_AT_ONCE = 4e6
#: Peaks between the resonances are sought at so many points a decade, up to this factor beyond the poles.
_POINTS_A_DECADE, _BEYOND = 3, 30


@dataclass(frozen=True)
class Part:
    """Some of the poles of a whole (A, B, C, E), as the system (leftᵀA right, leftᵀB, C right) with leftᵀE right = I.

    Its A is quasi-triangular, and its D is zero.
    """

    system: StateSpace
    right: Array
    left: Array

    @classmethod
    def empty(cls, whole: StateSpace) -> 'Part':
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

    def embedded(self, right: Any, left: Any) -> 'Part':
        """Return the part with its bases in a larger system, in which the whole has these bases."""
        return replace(self, right=right @ self.right, left=left @ self.left)

    def shifted(self, offset: float) -> 'Part':
        """Add `offset` to the poles."""
        A = self.system.A
        return replace(self, system=replace(self.system, A=A + offset * np.eye(self.order) if offset else A))

    def divided(self, chosen: Array) -> tuple['Part', 'Part']:
        """Return the part with the chosen poles, and the part with the others."""
        if chosen.all() or not chosen.any():
            none = Part(self.system.stateless(), self.right[:, :0], self.left[:, :0])
            return (self, none) if chosen.any() else (none, self)
        first, second = invariant_subspaces(self.system.A, chosen)
        return self.projected(*first), self.projected(*second)


def joined(parts: Sequence[Part]) -> Part:
    if len(filled := [part for part in parts if part.order]) == 1:  # spares copies of three square matrices
        return filled[0]
    right, left = (np.hstack([getattr(part, side) for part in parts]) for side in ('right', 'left'))
    return Part(parallel(*(part.system for part in parts)), right, left)


def schur_form(system: StateSpace) -> tuple[StateSpace, Array]:
    """Return a small system with E = I in Schur form, and the orthogonal basis of that form."""
    T, Q = spla.schur(system.A) if system.order else (system.A, system.A)
    return replace(system, A=T, B=Q.T @ system.B, C=system.C @ Q), Q


def dual(form: StateSpace) -> StateSpace:
    """Return the transposed system. Its states are in reverse order, which keeps the Schur form."""
    return replace(form, A=form.A.T[::-1, ::-1].copy(), B=form.C.T[::-1], C=form.B.T[:, ::-1], D=form.D.T)


def batches(form: StateSpace, count: int) -> list[slice]:
    """Cut `count` points into pieces whose states fit the memory."""
    size = max(1, int(_STATES_AT_ONCE / max(1, form.order * max(form.D.shape))))
    return [slice(start, start + size) for start in range(0, max(1, count), size)]


def schur_states(form: StateSpace, points: Array) -> Array:
    """Return (sI − A)⁻¹B at each point, for a quasi-triangular A. At a pole it is not finite."""
    m = form.B.shape[1]
    X = np.ascontiguousarray(np.tile(form.B, len(points)), complex)
    with np.errstate(all='ignore'):
        solve_shifted(form.A, np.repeat(points, m), X)
    return X.reshape(form.order, len(points), m).swapaxes(0, 1)


def schur_response(form: StateSpace, points: Array) -> Array:
    with np.errstate(all='ignore'):
        return np.concatenate([form.C @ schur_states(form, points[k]) for k in batches(form, len(points))]) + form.D


def peak_grid(form: StateSpace) -> Array:
    """Return 0, the resonances, and points all over the poles' range. That gives peaks to some tens of percent."""
    step = form.sampling_time
    rates = as_rates(block_eigenvalues(form.A), step)
    lowest, highest = (abs(rates).min(), _BEYOND * abs(rates).max()) if len(rates) else (1.0, 1.0)
    omega = np.geomspace(lowest, highest, 1 + int(_POINTS_A_DECADE * np.log10(highest / lowest)))
    omega = np.concatenate([[0], omega, rates.imag[rates.imag > abs(rates.real)]])
    return axis_points(np.minimum(omega, np.pi / step if step else np.inf), step)
