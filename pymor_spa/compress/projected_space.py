"""A growing basis X, and the Galerkin model (XᵀA X, XᵀB, C X, XᵀE X) of a dissipative pencil.

With E positive definite and A + Aᵀ negative definite, that model is stable for every X. So the basis is stored as it
comes, and made orthonormal only in the small matrices.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sps
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_spa.linalg.basics import EPS, TINY, Array, Matrix, bordered
from pymor_spa.linalg.machine import core_count, in_threads
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.systems.cayley import discrete_pair, to_disc
from pymor_spa.systems.matrices import Matrices
from pymor_spa.systems.time_scales import stable_schur_form

#: Directions with less of the largest energy are the rounding errors of a Gram matrix.
_RESOLVED_ENERGY = 50 * EPS
#: So many rows of the basis stay in the cache.
_ROW_CHUNK = 2048
#: Ports that touch less than this share of the states are multiplied faster as sparse matrices.
_SPARSE_PORTS = 0.05


@dataclass(frozen=True)
class Combinations:
    """Combinations of the columns of some blocks, which are not formed since a reduction needs few of them."""

    blocks: tuple[Array, ...]
    coefficients: Array

    def lincomb(self, coefficients: Array) -> VectorArray:
        cuts = np.cumsum([block.shape[1] for block in self.blocks])[:-1]
        parts = np.split(self.coefficients @ coefficients, cuts)
        result = np.empty((len(self.blocks[0]), coefficients.shape[1]))

        def fill(chunks: list[slice]) -> None:
            for rows in chunks:
                result[rows] = sum(block[rows] @ part for block, part in zip(self.blocks, parts, strict=True))

        in_threads(fill, _chunks_by_core(len(result)))
        return NumpyVectorSpace.from_numpy(result)


class ProjectedSpace:
    """The span of some blocks, with the continuous-time pencil and the ports of a core projected onto it."""

    def __init__(self, core: Matrices, pencil: Pencil) -> None:
        self._core, self._pencil = core, pencil
        self._At = None if pencil.symmetric else pencil.A.T.tocsr()
        self.blocks: tuple[Array, ...] = ()
        self._A = self._E = np.zeros((0, 0))
        self._B, self._C = core.B[:0], core.C[:, :0]
        self._ports = _thin(core.B.T), _thin(core.C)
        self._orthonormal: Array | None = None

    @property
    def size(self) -> int:
        return len(self._A)

    def start_with(self, blocks: tuple[Array, ...], A: Array, E: Array) -> None:
        """Take over blocks whose projections are known."""
        self.blocks, self._A, self._E = blocks, A, E
        self._B, self._C = self._projected_ports(blocks)

    def extend(self, new: Array) -> None:
        """Add a block, which must not change afterwards."""
        self.blocks += (new,)
        matrices = [self._pencil.E, self._pencil.A, *([] if self._At is None else [self._At])]
        E, A, *transposed = _products(self.blocks, matrices, new)
        self._A, self._E = bordered(self._A, A, *transposed), bordered(self._E, E)
        B, C = self._projected_ports([new])
        self._B, self._C, self._orthonormal = np.vstack([self._B, B]), np.hstack([self._C, C]), None

    def remove_span(self, new: Array) -> None:
        """Make a block E-orthogonal to the space, in place. A Gram matrix then resolves more of what it adds."""
        if self.blocks:
            basis = self._orthonormal_basis()
            (overlap,) = _products(self.blocks, [self._pencil.E], new)
            new -= Combinations(self.blocks, basis).lincomb(basis.T @ overlap).to_numpy()

    def model(self) -> tuple[Matrices, Combinations, Combinations]:
        """Return the model with E = I and a quasi-triangular A, and the bases of its states and its equations."""
        right = left = self._orthonormal_basis()
        if self._pencil.symmetric:
            poles = -self._rates
            if self._core.discrete:  # its E is half the difference of the pencil's two matrices
                poles, left = to_disc(poles), right * 2 / (1 - poles)
            system = replace(self._core, A=np.diag(poles), B=left.T @ self._B, C=self._C @ right, E=None)
        else:
            A = right.T @ self._A @ right
            if self._core.discrete:
                A, E = discrete_pair(A, np.eye(len(A)))
                A, left = np.linalg.solve(E, A), np.linalg.solve(E, right.T).T
            form = stable_schur_form(replace(self._core, A=A, B=left.T @ self._B, C=self._C @ right, E=None))
            system, right, left = replace(form.system, D=self._core.D), right @ form.right, left @ form.left
        return system, Combinations(self.blocks, right), Combinations(self.blocks, left)

    def _orthonormal_basis(self) -> Array:
        """Return the coefficients of an E-orthonormal basis in which the symmetric part of A is diagonal."""
        if self._orthonormal is None:
            # The columns are far from orthogonal, and a Gram matrix resolves only half the digits of their span.
            scale = 1 / np.sqrt(abs(self._A.diagonal()).clip(TINY**2))
            energies, vectors = np.linalg.eigh(-scale[:, None] * (self._A + self._A.T) / 2 * scale)
            resolved = energies > _RESOLVED_ENERGY * energies[-1]
            basis = scale[:, None] * vectors[:, resolved] / np.sqrt(energies[resolved])
            time_constants, vectors = np.linalg.eigh(basis.T @ self._E @ basis)
            resolved = time_constants > EPS * time_constants[-1]
            self._rates = 1 / time_constants[resolved]
            self._orthonormal = basis @ vectors[:, resolved] * np.sqrt(self._rates)
        return self._orthonormal

    def _projected_ports(self, blocks: Sequence[Array]) -> tuple[Array, Array]:
        Bt, C = self._ports
        return np.hstack([Bt @ block for block in blocks]).T, np.hstack([C @ block for block in blocks])


def projected(matrix: Matrix, blocks: Sequence[Array]) -> Array:
    """Return XᵀM X for the blocks of X."""
    return _products(blocks, [matrix], *blocks)[0]


def _products(blocks: Sequence[Array], matrices: list[Matrix], *new: Array) -> list[Array]:
    """Return XᵀM Y for each matrix M, in one pass over the `blocks` of X and the `new` ones of Y."""

    def total(chunks: list[slice]) -> Array:
        result = np.zeros((1, 1))
        for rows in chunks:
            images = np.hstack([part @ block for part in (matrix[rows] for matrix in matrices) for block in new])
            result = result + np.vstack([block[rows].T @ images for block in blocks])
        return result

    return np.hsplit(np.sum(in_threads(total, _chunks_by_core(len(new[0]))), axis=0), len(matrices))


def _thin(ports: Array) -> Matrix:
    return sps.csr_matrix(ports) if np.count_nonzero(ports) < _SPARSE_PORTS * ports.size else ports


def _chunks_by_core(order: int) -> list[list[slice]]:
    chunks = [slice(start, start + _ROW_CHUNK) for start in range(0, order, _ROW_CHUNK)]
    cores = min(core_count(), len(chunks))
    return [chunks[core::cores] for core in range(cores)]
