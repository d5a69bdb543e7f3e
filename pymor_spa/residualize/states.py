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

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array, Matrix, triangular_factor
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.prepare.split import Split
from pymor_spa.residualize.algorithm import Residualization
from pymor_spa.systems.matrices import Matrices
from pymor_spa.systems.operators import inner, input_vectors
from pymor_spa.systems.solves import Solves

PROJECTIONS = ('bfsr', 'sr', 'biorth')
#: Orthonormal coordinates may cost the slowest pole this many roundings. Otherwise the balanced ones stay.
_LARGEST_DISTORTION = 1e7


@dataclass(frozen=True)
class Embedding:
    """Takes the states, or the equations, of the model that was balanced back through the stages before it."""

    space: Any
    #: What compression projected on, with a method `lincomb`, and how many coordinates that takes.
    basis: Any
    size: int
    #: From the core to the user's model, if they differ.
    core: Matrix | None
    #: The same for the kept part. Further coordinates are its own, if it was balanced along with the core.
    kept: Array

    def __call__(self, vectors: VectorArray) -> VectorArray:
        if self.basis is None and self.core is None:
            return vectors
        z, rest = np.vsplit(vectors.to_numpy(), [self.size])
        if self.core is None:
            return self.basis.lincomb(z)
        full = self.core @ (z if self.basis is None else self.basis.lincomb(z).to_numpy())
        return self.space.from_numpy(full + self.kept @ rest if len(rest) else full)


@dataclass(frozen=True)
class StateMap:
    """Reduced states are those of the reduced core, followed by the kept ones."""

    fom: LTIModel
    right: Embedding
    left: Embedding
    reduction: Residualization
    projection: str
    #: The share of the input in the algebraic states.
    feed: Array | None
    rom: Matrices
    s0: float
    #: Solves with the original, if it has no pole at a finite s0, and how that model sits in the user's.
    original: tuple[Solves, Split | None] | None
    #: The last states of an improper model only differentiate the input, and have no counterpart in V and W.
    derivative_order: int

    @property
    def kept_order(self) -> int:
        return self.rom.order - self.reduction.rom.order

    @cached_property
    def V(self) -> VectorArray:
        return self._with_kept(self.right, self.reduction.V)

    @cached_property
    def W(self) -> VectorArray:
        return _orthonormalized(self._biorthogonal_W)[0] if self.projection == 'bfsr' else self._biorthogonal_W

    @cached_property
    def _biorthogonal_W(self) -> VectorArray:
        return self._with_kept(self.left, self.reduction.W)

    def restrict(self, x: VectorArray) -> Array:
        return np.pad(inner(self._biorthogonal_W, self.fom.E.apply(x)), [(0, self.derivative_order), (0, 0)])

    def lift(self, x: Any, u: Any) -> VectorArray:
        m = self.fom.dim_input
        x = _columns('x', x, self.rom.order + self.derivative_order)[: self.rom.order]
        u = _columns('u', np.zeros(m) if u is None else u, m)
        if u.shape[1] not in (1, x.shape[1]):
            raise InputError(
                f'There are {x.shape[1]} states and {u.shape[1]} inputs. Pass one input, or one for each state.'
            )
        u = np.broadcast_to(u, (m, x.shape[1]))
        if self.original is None:
            return self._lift(x, u)
        # The state equation, with the derivative taken from the reduced model. That is exact in a steady state.
        force = self.fom.E.apply(self.V.lincomb(self.s0 * x - self.rom.A @ x - self.rom.B @ u))
        solves, split = self.original
        if split is None:
            force += input_vectors(self.fom).lincomb(u)
        else:
            force = NumpyVectorSpace.from_numpy(split.left.T @ force.to_numpy() + split.core.B @ u)
        states = solves.resolvent(self.s0)(force)
        if split is None:
            return states
        return self.fom.solution_space.from_numpy(
            split.right @ states.to_numpy() + (0 if split.feed is None else split.feed @ u)
        )

    def _lift(self, x: Array, u: Array) -> VectorArray:
        reduction, (core, kept) = self.reduction, np.vsplit(x, [self.reduction.rom.order])
        states = self.right(reduction.states.lincomb(reduction.coefficients @ np.vstack([core, u])))
        for matrix, factor in ((self.right.kept if self.kept_order else None, kept), (self.feed, u)):
            if matrix is not None:
                states = states + self.fom.solution_space.from_numpy(matrix @ factor)
        return states

    def _with_kept(self, embedding: Embedding, basis: VectorArray) -> VectorArray:
        full = embedding(basis).copy()
        if self.kept_order:
            full.append(self.fom.solution_space.from_numpy(embedding.kept))
        return full


def with_orthonormal_basis(reduction: Residualization, right: Embedding) -> Residualization:
    """Change to coordinates in which V is orthonormal, unless that would cost digits."""
    rom = reduction.rom
    R = _orthonormalized(right(reduction.V), needs_Q=False)[1] if rom.order else np.zeros((1, 0))
    if R.shape != rom.A.shape or np.linalg.cond(R) > _LARGEST_DISTORTION:
        return reduction
    changed = reduction.in_coordinates(R)
    centred = changed.rom.A - rom.steady_point * np.eye(rom.order)
    return changed if np.linalg.cond(R) * np.linalg.cond(centred) <= _LARGEST_DISTORTION else reduction


def _orthonormalized(V: VectorArray, *, needs_Q: bool = True) -> tuple[VectorArray, Array]:
    if not all(isinstance(space, NumpyVectorSpace) for space in getattr(V.space, 'subspaces', [V.space])):
        return gram_schmidt(V, return_R=True, atol=0, rtol=0, check=False)
    if not needs_Q:
        with serial_blas():  # threads only slow down the QR decomposition of a thin matrix
            return V, triangular_factor(V.to_numpy())
    Q, R = spla.qr(V.to_numpy(), mode='economic', check_finite=False)
    return V.space.from_numpy(Q), R


def _columns(name: str, values: Any, rows: int) -> Array:
    array = np.atleast_1d(values.to_numpy() if isinstance(values, VectorArray) else np.asarray(values))
    if array.ndim == 1:
        array = array[None] if rows == 1 else array[:, None]
    if array.ndim != 2 or len(array) != rows or array.dtype.kind not in 'biufc':
        raise InputError(f'{name} must hold numbers, with shape ({rows},) or ({rows}, count), not shape {array.shape}.')
    return array
