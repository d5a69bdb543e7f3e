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
    """The square matrices are sparse."""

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
        return not (self.damping_ratio or self.D.diagonal().any() or (self.D + self.D.T).count_nonzero())

    @property
    def damping_size(self) -> float:
        """Tells a structure from the same one with more damping."""
        return float(abs(self.D.data).sum())

    @cached_property
    def has_real_modes(self) -> bool:
        return all(is_symmetric(X, 2 * self.precision) for X in (self.M, self.K))  # each half is rounded on its own

    @cached_property
    def first_order(self) -> StateSpace:
        """The sparse first-order form, without the modal damping."""
        A, E = sps.bmat([[None, self.N], [-self.K, -self.D]], 'csc'), sps.block_diag([self.N, self.M], 'csc')
        E = E if (E - sps.identity(self.order)).count_nonzero() else None
        B, C = np.vstack([0 * self.B, self.B]), np.hstack([self.Cp, self.Cv])
        return StateSpace(A, B, C, self.feedthrough, E, precision=self.precision)

    def restricted(self, free: Array) -> 'SecondOrder':
        """Return the structure with all other unknowns held at rest."""
        squares = {name: getattr(self, name)[free][:, free] for name in 'MDKN'}
        return replace(self, **squares, B=self.B[free], Cp=self.Cp[:, free], Cv=self.Cv[:, free])


def system_of(model: LTIModel) -> StateSpace | SecondOrder:
    """Return checked copies of a model's matrices: as a structure if it is one, or has the first-order form of one."""
    A, E, n = model.A, model.E, model.order // 2
    is_doubled = isinstance(A, SecondOrderModelOperator) and isinstance(E, BlockDiagonalOperator)
    if is_doubled and (A.alpha, A.beta) == (0, 1) and not model.sampling_time:
        B, C, feedthrough = (real_matrix(name, thin_matrix(getattr(model, name))) for name in 'BCD')
        operators = {'M': E.blocks[1, 1], 'The damping matrix': A.A, 'K': A.B, 'E': E.blocks[0, 0]}
        M, D, K, N = (sps.csr_matrix(real_matrix(name, square_matrix(each))) for name, each in operators.items())
        if not B[:n].any() and not (N - sps.identity(n)).count_nonzero():
            return SecondOrder(M, -D, -K, N, B[n:], C[:, :n], C[:, n:], feedthrough)
    system = matrices_of(model)
    if system.discrete or system.order % 2 or n == 0 or system.B[:n].any() or system.A.diagonal()[:n].any():
        return system
    A, E = sps.csr_matrix(system.A), sps.csr_matrix(system.mass)
    N = E[:n, :n]
    if any(block.count_nonzero() for block in (A[:n, :n], E[:n, n:], E[n:, :n], A[:n, n:] - N)) or 0 in N.diagonal():
        return system
    return SecondOrder(E[n:, n:], -A[n:, n:], -A[n:, :n], N, system.B[n:], system.C[:, :n], system.C[:, n:], system.D)


def tolerance(structure: SecondOrder) -> float:
    """Return the largest relative error that the entries are ever taken to have."""
    return max(100 * ASSEMBLY_ERROR, structure.precision)
