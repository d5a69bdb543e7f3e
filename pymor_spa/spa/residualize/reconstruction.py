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

PROJECTIONS = ('bfsr', 'sr', 'biorth')
#: Orthonormal coordinates may cost the slowest pole this many roundings. Otherwise the balanced ones stay.
_LARGEST_DISTORTION = 1e7


@dataclass(frozen=True)
class StateMap:
    """The way back from the model that was `balanced` to the user's."""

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
        return basis.lincomb(z) if isinstance(basis, VectorArray) else self.fom.solution_space.from_numpy(basis @ z)

    def solve(self, s: Any, force: VectorArray, u: Array) -> VectorArray:
        """Return the user's states x with (A − sE) x + B u = `force`."""
        resolvent = self.decomposition.original.resolvent(s)
        if self.decomposition.stable is None:
            return resolvent(force - input_vectors(self.fom).lincomb(u))
        solved = self.decomposition.solved or self.model.first_order
        rhs = solved.W.T @ force.to_numpy() - solved.system.B @ u
        states = solved.V @ resolvent(NumpyVectorSpace.from_numpy(rhs)).to_numpy()
        return self.fom.solution_space.from_numpy(states if solved.lifting is None else states + solved.lifting @ u)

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
        if R.shape != rom.A.shape or np.linalg.cond(R) > _LARGEST_DISTORTION:
            return reduction
        changed = reduction.in_coordinates(R)
        centred = changed.system.A - rom.steady_point * np.eye(rom.order)
        return changed if np.linalg.cond(R) * np.linalg.cond(centred) <= _LARGEST_DISTORTION else reduction


@dataclass(frozen=True)
class ReducedStates:
    """The states of the reduced core, then the kept ones, and last those of a term in s, which V and W lack."""

    map: StateMap
    reduction: Projection
    projection: str
    ports: PortScaling
    s0: float
    #: Whether the original is free of a pole at s0.
    has_value: bool

    @cached_property
    def V(self) -> VectorArray:
        return self._with_kept(self.map.embedded(self.reduction.V), self.map.unstable_part.projection.V)

    @cached_property
    def W(self) -> VectorArray:
        return orthonormalized(self._biorthogonal_W)[0] if self.projection == 'bfsr' else self._biorthogonal_W

    @cached_property
    def _biorthogonal_W(self) -> VectorArray:
        return self._with_kept(
            self.map.embedded(self.reduction.W, transposed=True), self.map.unstable_part.projection.W
        )

    def restrict(self, x: VectorArray) -> Array:
        kept = self.map.unstable_part
        return np.pad(
            inner(self._biorthogonal_W, self.map.fom.E.apply(x)), [(0, kept.order - kept.projection.order), (0, 0)]
        )

    @cached_property
    def rom(self) -> StateSpace:
        """The reduced model with the scaled ports, less a term in s."""
        return parallel(self.reduction.system, self.map.unstable_part.system)

    def lift(self, x: Any, u: Any) -> VectorArray:
        x = checked_columns('x', x, self.reduction.system.order + self.map.unstable_part.order)[: self.rom.order]
        inputs = self.map.fom.dim_input - self.ports.initial_state_count
        return self.lift_scaled(x, self.ports.scaled_inputs(checked_inputs(u, inputs, x)))

    def lift_scaled(self, x: Array, u: Array) -> VectorArray:
        """Solve the state equation, with the derivative taken from the reduced model. That is exact at s0."""
        if not self.has_value:
            return self._lift_by_parts(x, u)
        return self.map.solve(self.s0, self.map.fom.E.apply(self.V.lincomb(self._lag(self.rom, x, u))), u)

    def lift_to_balanced(self, x: Array, u: Array) -> VectorArray:
        """Do the same for the reduced core, with the balanced model in the place of the original."""
        maps = self.map
        if np.isinf(self.s0) or maps.unstable_part is not maps.decomposition.unstable_part or maps.balanced.order == 0:
            return self.reduction.V.lincomb(x)
        force = maps.balanced.E.apply(self.reduction.V.lincomb(self._lag(self.reduction.system, x, u)))
        return maps.solves.resolvent(self.s0)(force - input_vectors(maps.balanced).lincomb(u))

    def _lift_by_parts(self, x: Array, u: Array) -> VectorArray:
        maps, (x, kept) = self.map, np.vsplit(x, [self.reduction.system.order])
        states = maps.embedded(self.lift_to_balanced(x, u))
        lifting = None if maps.decomposition.stable is None else maps.decomposition.stable.lifting
        for matrix, factor in ((maps.unstable_part.projection.V if len(kept) else None, kept), (lifting, u)):
            if matrix is not None:
                states = states + maps.fom.solution_space.from_numpy(matrix @ factor)
        return states

    def _lag(self, rom: StateSpace, x: Array, u: Array) -> Array:
        return rom.A @ x + rom.B @ u - self.s0 * x

    def _with_kept(self, vectors: VectorArray, kept: Array) -> VectorArray:
        full = vectors.copy()
        if kept.size:
            full.append(self.map.fom.solution_space.from_numpy(kept))
        return full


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
        x = checked_columns('x', x, self.shapes.shape[1])
        return NumpyVectorSpace.from_numpy(self.shapes @ x + self.static @ checked_inputs(u, self.static.shape[1], x))


def orthonormalized(V: VectorArray, *, needs_Q: bool = True) -> tuple[VectorArray, Array]:
    if not all(isinstance(space, NumpyVectorSpace) for space in getattr(V.space, 'subspaces', [V.space])):
        return gram_schmidt(V, return_R=True, atol=0, rtol=0, check=False)
    if not needs_Q:
        with serial_blas():  # threads only slow down the QR decomposition of a thin matrix
            return V, triangular_factor(V.to_numpy())
    Q, R = spla.qr(V.to_numpy(), mode='economic', check_finite=False)
    return V.space.from_numpy(Q), R
