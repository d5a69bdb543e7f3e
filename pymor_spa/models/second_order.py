"""Structures M q̈ + D q̇ + K q = B u, y = Cp q + Cv q̇.

The first-order form has the states (q, q̇), and the matrices E = [[N, 0], [0, M]] and A = [[0, N], [−K, −D]], where N is
usually the identity. It is formed only for the methods that need it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockDiagonalOperator, SecondOrderModelOperator

from pymor_spa.linalg.basics import Array, Matrix
from pymor_spa.linalg.precision import DOUBLE, is_symmetric
from pymor_spa.models.state_space import StateSpace, matrices_of, real_matrix, square_matrix, thin_matrix

#: Finite element codes leave errors of some tens of roundings in their matrices.
ASSEMBLY_ERROR = 10 * DOUBLE


@dataclass(frozen=True)
class SecondOrder:
    """A structure as checked matrices, of which the square ones are sparse. D is the damping, not the feedthrough."""

    M: Matrix
    D: Matrix
    K: Matrix
    N: Matrix
    B: Array
    Cp: Array
    Cv: Array
    feedthrough: Array
    #: Modal damping on top of D. It has no sparse matrix.
    damping_ratio: float = 0.0
    #: The relative error of the entries.
    precision: float = DOUBLE
    #: α and β, if D is known to be αM + βK.
    rayleigh: tuple[float, float] | None = None

    @property
    def order(self) -> int:
        return 2 * len(self.B)

    @property
    def is_undamped(self) -> bool:
        """Whether no energy is dissipated. A skew-symmetric D is gyroscopic, and does not count."""
        return not (self.damping_ratio or self.D.diagonal().any() or (self.D + self.D.T).count_nonzero())

    @property
    def damping_size(self) -> float:
        """The sum of the absolute values in D, which tells a structure from the same one with more damping."""
        return float(abs(self.D.data).sum())

    @cached_property
    def has_real_modes(self) -> bool:
        """Whether M and K are symmetric, given that each of their triangles is rounded on its own."""
        return all(is_symmetric(X, 2 * self.precision) for X in (self.M, self.K))

    @cached_property
    def first_order(self) -> StateSpace:
        """The sparse first-order form, without the modal damping."""
        A = sps.bmat([[None, self.N], [-self.K, -self.D]], 'csc')
        E = sps.block_diag([self.N, self.M], 'csc')
        if _is_identity(E):
            E = None
        B = np.vstack([0 * self.B, self.B])
        C = np.hstack([self.Cp, self.Cv])
        return StateSpace(A, B, C, self.feedthrough, E, precision=self.precision)

    def restricted(self, free: Array) -> 'SecondOrder':
        """Return the structure with all other unknowns held at rest."""
        squares = {name: getattr(self, name)[free][:, free] for name in 'MDKN'}
        return replace(self, **squares, B=self.B[free], Cp=self.Cp[:, free], Cv=self.Cv[:, free])


def system_of(model: LTIModel) -> StateSpace | SecondOrder:
    """Return checked copies of a model's matrices: as a structure if it is one, or has the first-order form of one."""
    structure = _structure_from_operators(model)
    if structure is not None:
        return structure
    system = matrices_of(model)
    return _structure_from_matrices(system) or system


def _structure_from_operators(model: LTIModel) -> SecondOrder | None:
    """Recognize the block operators of `SecondOrderModel.to_lti`, without assembling the first-order form."""
    A = model.A
    E = model.E
    has_block_form = isinstance(A, SecondOrderModelOperator) and isinstance(E, BlockDiagonalOperator)
    if not has_block_form or (A.alpha, A.beta) != (0, 1) or model.sampling_time:
        return None
    n = model.order // 2
    B, C, feedthrough = (real_matrix(name, thin_matrix(getattr(model, name))) for name in 'BCD')
    operators = {'M': E.blocks[1, 1], 'The damping matrix': A.A, 'K': A.B, 'E': E.blocks[0, 0]}
    M, minus_D, minus_K, N = (sps.csr_matrix(real_matrix(name, square_matrix(op))) for name, op in operators.items())
    if B[:n].any() or not _is_identity(N):
        return None
    return SecondOrder(M, -minus_D, -minus_K, N, B[n:], C[:, :n], C[:, n:], feedthrough)


def _structure_from_matrices(system: StateSpace) -> SecondOrder | None:
    """Recognize the first-order form of a structure by the blocks of its matrices."""
    n = system.order // 2
    if system.discrete or system.order % 2 or n == 0:
        return None
    if system.B[:n].any() or system.A.diagonal()[:n].any():  # most models are ruled out here, before any copy
        return None
    A = sps.csr_matrix(system.A)
    E = sps.csr_matrix(system.mass)
    N = E[:n, :n]
    has_block_form = not any(block.count_nonzero() for block in (A[:n, :n], E[:n, n:], E[n:, :n], A[:n, n:] - N))
    if not has_block_form or 0 in N.diagonal():
        return None
    return SecondOrder(E[n:, n:], -A[n:, n:], -A[n:, :n], N, system.B[n:], system.C[:, :n], system.C[:, n:], system.D)


def _is_identity(matrix: Matrix) -> bool:
    return not (matrix - sps.identity(matrix.shape[0])).count_nonzero()


def max_entry_error(structure: SecondOrder) -> float:
    """Return the largest relative error that the entries are ever taken to have."""
    return max(100 * ASSEMBLY_ERROR, structure.precision)
