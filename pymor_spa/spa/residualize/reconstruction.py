"""The maps between the user's states and the reduced ones."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.algorithms.gram_schmidt import gram_schmidt
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_spa.linalg.basics import Array, triangular_factor
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.models.operators import inner, input_vectors
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace, parallel
from pymor_spa.response.solves import Solves
from pymor_spa.spa.prepare.decomposition import Decomposition
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.port_scaling import PortScaling
from pymor_spa.spa.prepare.unstable_part import UnstablePart
from pymor_spa.spa.residualize.arguments import checked_columns, checked_inputs

#: The reduced coordinates have the names that pyMOR's `BTReductor` gives them.
PROJECTIONS = ('bfsr', 'sr', 'biorth')
#: Orthonormal coordinates may cost the slowest pole this many rounding errors. Otherwise the balanced ones stay.
_MAX_ROUNDING_AMPLIFICATION = 1e7


@dataclass(frozen=True)
class StateMap:
    """The map from the states of the model that was `balanced` back to those of the user's model."""

    model: PreparedModel
    decomposition: Decomposition
    balanced: LTIModel
    solves: Solves
    #: The balanced model in the user's states, or `None` if the two models are the same.
    projection: Projection | None
    unstable_part: UnstablePart

    @property
    def fom(self) -> LTIModel:
        return self.model.operators

    def embedded(self, vectors: VectorArray, *, transposed: bool = False) -> VectorArray:
        """Return states of the balanced model as the user's, or if `transposed` those of the transposed models."""
        if self.projection is None:
            return vectors
        basis = self.projection.W if transposed else self.projection.V
        z = vectors.to_numpy()
        if isinstance(basis, VectorArray):
            return basis.lincomb(z)
        return self.fom.solution_space.from_numpy(basis @ z)

    def solve(self, s: Any, force: VectorArray, u: Array) -> VectorArray:
        """Return the user's states x with (A − sE) x + B u = `force`."""
        resolvent = self.decomposition.original.resolvent(s)
        if self.decomposition.stable is None:
            return resolvent(force - input_vectors(self.fom).lincomb(u))
        solved = self.decomposition.solved or self.model.first_order
        rhs = solved.W.T @ force.to_numpy() - solved.system.B @ u
        states = solved.V @ resolvent(NumpyVectorSpace.from_numpy(rhs)).to_numpy()
        if solved.lifting is not None:
            states = states + solved.lifting @ u
        return self.fom.solution_space.from_numpy(states)

    def in_coordinates(self, reduction: Projection, projection: str) -> Projection:
        """Change from balanced coordinates to those of pyMOR's `projection`, unless that would cost digits."""
        rom = reduction.system
        if projection == 'sr' or rom.order == 0:
            return reduction
        if projection == 'biorth':  # the columns of W have the length 1 in the product of E
            W = self.embedded(reduction.W, transposed=True)
            lengths = np.sqrt(abs(W.pairwise_inner(self.fom.E.apply(W))))
            return reduction.in_coordinates(np.diag(1 / np.where(lengths > 0, lengths, 1)))
        R = orthonormalized(self.embedded(reduction.V), needs_Q=False)[1]
        if R.shape != rom.A.shape or np.linalg.cond(R) > _MAX_ROUNDING_AMPLIFICATION:
            return reduction
        changed = reduction.in_coordinates(R)
        centred = changed.system.A - rom.steady_point * np.eye(rom.order)
        amplification = np.linalg.cond(R) * np.linalg.cond(centred)
        return changed if amplification <= _MAX_ROUNDING_AMPLIFICATION else reduction


@dataclass(frozen=True)
class ReducedStates:
    """The maps between the states of one reduced model and the user's.

    The reduced states are those of the stable part, then those of the unstable part, and last those of the polynomial
    part, which V and W lack.
    """

    state_map: StateMap
    reduction: Projection
    projection: str
    ports: PortScaling
    s0: float
    #: Whether the original is free of a pole at s0.
    is_regular_at_s0: bool

    @cached_property
    def V(self) -> VectorArray:
        return self._with_unstable_part(
            self.state_map.embedded(self.reduction.V), self.state_map.unstable_part.projection.V
        )

    @cached_property
    def W(self) -> VectorArray:
        return orthonormalized(self._biorthogonal_W)[0] if self.projection == 'bfsr' else self._biorthogonal_W

    @cached_property
    def _biorthogonal_W(self) -> VectorArray:
        W = self.state_map.embedded(self.reduction.W, transposed=True)
        return self._with_unstable_part(W, self.state_map.unstable_part.projection.W)

    def restrict(self, x: VectorArray) -> Array:
        """Return the reduced states WᵀE x, with zeros for the polynomial part."""
        unstable_part = self.state_map.unstable_part
        polynomial_order = unstable_part.order - unstable_part.projection.order
        reduced = inner(self._biorthogonal_W, self.state_map.fom.E.apply(x))
        return np.pad(reduced, [(0, polynomial_order), (0, 0)])

    @cached_property
    def rom(self) -> StateSpace:
        """The reduced model with the scaled ports, less its polynomial part."""
        return parallel(self.reduction.system, self.state_map.unstable_part.system)

    def lift(self, x: Any, u: Any) -> VectorArray:
        """Return the user's states for the reduced states x and the inputs u, both as the user gives them."""
        x = checked_columns('x', x, self.reduction.system.order + self.state_map.unstable_part.order)
        x = x[: self.rom.order]
        input_count = self.state_map.fom.dim_input - self.ports.initial_state_count
        return self.lift_scaled(x, self.ports.scaled_inputs(checked_inputs(u, input_count, x)))

    def lift_scaled(self, x: Array, u: Array) -> VectorArray:
        """Solve the state equation, with the derivative taken from the reduced model. That is exact at s0."""
        if not self.is_regular_at_s0:
            return self._lift_by_parts(x, u)
        force = self.state_map.fom.E.apply(self.V.lincomb(self._shifted_derivative(self.rom, x, u)))
        return self.state_map.solve(self.s0, force, u)

    def lift_to_balanced(self, x: Array, u: Array) -> VectorArray:
        """Return the states of the balanced model for those of the reduced stable part, as `lift_scaled` finds them."""
        balanced = self.state_map.balanced
        V = self.reduction.V
        # LQG balancing takes the unstable poles into the balanced model.
        balances_unstable_part = self.state_map.unstable_part is not self.state_map.decomposition.unstable_part
        if np.isinf(self.s0) or balances_unstable_part or balanced.order == 0:
            return V.lincomb(x)
        force = balanced.E.apply(V.lincomb(self._shifted_derivative(self.reduction.system, x, u)))
        return self.state_map.solves.resolvent(self.s0)(force - input_vectors(balanced).lincomb(u))

    def _lift_by_parts(self, x: Array, u: Array) -> VectorArray:
        """Add up the states of the stable part, of the unstable part and of the lifting, with no solve of the whole."""
        x_stable, x_unstable = np.vsplit(x, [self.reduction.system.order])
        space = self.state_map.fom.solution_space
        states = self.state_map.embedded(self.lift_to_balanced(x_stable, u))
        if len(x_unstable):
            states = states + space.from_numpy(self.state_map.unstable_part.projection.V @ x_unstable)
        stable_part = self.state_map.decomposition.stable
        if stable_part is not None and stable_part.lifting is not None:
            states = states + space.from_numpy(stable_part.lifting @ u)
        return states

    def _shifted_derivative(self, rom: StateSpace, x: Array, u: Array) -> Array:
        """Return ẋ − s₀x."""
        return rom.A @ x + rom.B @ u - self.s0 * x

    def _with_unstable_part(self, stable_basis: VectorArray, unstable_basis: Array) -> VectorArray:
        basis = stable_basis.copy()
        if unstable_basis.size:
            basis.append(self.state_map.fom.solution_space.from_numpy(unstable_basis))
        return basis


@dataclass(frozen=True)
class ModalStates:
    """The shapes of the modes that were kept, and the static deflection that the others give for each load."""

    shapes: Array
    static: Array

    @property
    def V(self) -> VectorArray:
        return NumpyVectorSpace.from_numpy(self.shapes.copy())

    W = V

    def lift(self, x: Any, u: Any) -> VectorArray:
        """Return the displacements for the modal coordinates x and the loads u."""
        x = checked_columns('x', x, self.shapes.shape[1])
        u = checked_inputs(u, self.static.shape[1], x)
        return NumpyVectorSpace.from_numpy(self.shapes @ x + self.static @ u)


def orthonormalized(V: VectorArray, *, needs_Q: bool = True) -> tuple[VectorArray, Array]:
    """Return Q and R of the thin decomposition V = Q R. Unless it `needs_Q`, V may stand in the place of Q."""
    subspaces = getattr(V.space, 'subspaces', [V.space])
    if not all(isinstance(space, NumpyVectorSpace) for space in subspaces):
        return gram_schmidt(V, return_R=True, atol=0, rtol=0, check=False)
    if not needs_Q:
        with serial_blas():  # threads only slow down the QR decomposition of a thin matrix
            return V, triangular_factor(V.to_numpy())
    Q, R = spla.qr(V.to_numpy(), mode='economic', check_finite=False)
    return V.space.from_numpy(Q), R
