"""A system together with the bases that tie it to a larger one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sps
from pymor.vectorarrays.interface import VectorArray
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.schur import block_diagonalize, block_eigenvalues
from pymor_spa.models.state_space import StateSpace, parallel
from pymor_spa.pencils.basis import lazy_hstack, lazy_product


@dataclass(frozen=True)
class Projection:
    """A `system` with the states z, which stands for a larger system with the states x, or for a part of its poles.

    The states are tied by x = V z + `lifting` u, and the equations of `system` are Wᵀ times those of the larger one.
    Every stage hands on one of these: a model without its fixed unknowns, its stable part, the intermediate model and
    the reduced model. A basis is a dense or sparse matrix, a lazy product of matrices, or a pyMOR `VectorArray`.

    A *spectral* projection holds some of the poles. It has E = I, a quasi-triangular A, and WᵀE V = I.
    """

    system: StateSpace
    V: Any
    W: Any
    #: The states that follow the input at once, such as those on a boundary that the input sets.
    lifting: Array | None = None

    @classmethod
    def identity(cls, system: StateSpace) -> 'Projection':
        identity = sps.identity(system.order, format='csr')
        return cls(system, identity, identity)

    @classmethod
    def empty(cls, whole: StateSpace) -> 'Projection':
        """Return the spectral projection on none of the poles."""
        return cls(whole.stateless(), np.zeros((whole.order, 0)), np.zeros((whole.order, 0)))

    @property
    def order(self) -> int:
        return self.system.order

    @property
    def poles(self) -> Array:
        """The poles of a spectral projection, in the order of its states."""
        return block_eigenvalues(self.system.A)

    def embedded(self, V: Any, W: Any) -> 'Projection':
        """Return the same with its bases in a still larger system, in which the larger one has these bases."""
        lifting = None if self.lifting is None else V @ self.lifting
        return Projection(self.system, _product(V, self.V), _product(W, self.W), lifting)

    def within(self, outer: 'Projection') -> 'Projection':
        """Chain two projections. This one stands for all of `outer.system`, and so takes over its lifting."""
        chained = self.embedded(outer.V, outer.W)
        if outer.lifting is None:
            return chained
        return replace(chained, lifting=outer.lifting if chained.lifting is None else chained.lifting + outer.lifting)

    def lazy(self) -> 'Projection':
        """Return the same with bases whose products are not formed until they are applied."""
        return replace(self, V=aslinearoperator(_as_matrix(self.V)), W=aslinearoperator(_as_matrix(self.W)))

    def projected(self, A: Array, V: Array, W: Array) -> 'Projection':
        """Project a system with E = I once more, given its new A = WᵀA V."""
        system = replace(self.system, A=A, B=W.T @ self.system.B, C=self.system.C @ V)
        return Projection(system, V, W).embedded(self.V, self.W)

    def in_coordinates(self, R: Array) -> 'Projection':
        """Return the same with the states R z, for a system with E = I."""
        inverse = np.linalg.inv(R)
        return self.projected(R @ self.system.A @ inverse, inverse, R.T)

    def shifted(self, offset: float) -> 'Projection':
        """Add `offset` to the poles of a system with E = I."""
        if not offset:
            return self
        return replace(self, system=replace(self.system, A=self.system.A + offset * np.eye(self.order)))

    def divided(self, chosen: Array) -> tuple['Projection', 'Projection']:
        """Split a spectral projection with D = 0 into the chosen poles and the others."""
        if chosen.all() or not chosen.any():
            none = Projection(self.system.stateless(), self.V[:, :0], self.W[:, :0])
            return (self, none) if chosen.any() else (none, self)
        T, V, W, count = block_diagonalize(self.system.A, chosen)
        first = self.projected(T[:count, :count], V[:, :count], W[:, :count])
        second = self.projected(T[count:, count:], V[:, count:], W[:, count:])
        return first, second


def joined(parts: Sequence[Projection]) -> Projection:
    """Return the sum of spectral projections of one system."""
    nonzero = [part for part in parts if part.order or part.system.D.any()]
    if len(nonzero) == 1:  # spares copies of three square matrices
        return nonzero[0]
    V = _side_by_side([part.V for part in parts])
    W = _side_by_side([part.W for part in parts])
    return Projection(parallel(*(part.system for part in parts)), V, W)


def _side_by_side(bases: list[Any]) -> Any:
    if all(isinstance(basis, np.ndarray) for basis in bases):
        return np.hstack(bases)
    return reduce(lazy_hstack, map(_as_matrix, bases))


def _product(basis: Any, coefficients: Any) -> Any:
    coefficients = _as_matrix(coefficients)
    if isinstance(basis, VectorArray):
        return basis.lincomb(coefficients)
    if isinstance(coefficients, LinearOperator):
        return lazy_product(basis, coefficients)
    return basis @ coefficients


def _as_matrix(basis: Any) -> Any:
    return basis.to_numpy() if isinstance(basis, VectorArray) else basis
