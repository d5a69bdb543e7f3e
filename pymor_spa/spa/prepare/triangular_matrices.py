"""The warning for a finite element matrix of which an export has stored only one triangle."""

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import warn
from pymor_spa.linalg.basics import Matrix
from pymor_spa.linalg.precision import is_symmetric
from pymor_spa.models.second_order import SecondOrder
from pymor_spa.models.state_space import StateSpace
from pymor_spa.spa.prepare.boundary import off_diagonal_magnitudes

#: Smaller models are often triangular by design.
_MIN_MESH_NODES = 10
#: A row of a stiffness matrix sums to zero, but for rounding and a reaction term of at most this fraction.
_MAX_REACTION = 0.1
#: Lags in series have one neighbour each, as half a rod has. Only row sums below this fraction tell the two apart.
_MAX_VANISHING_SUM = 1e-6


def warn_of_triangular_storage(system: StateSpace | SecondOrder) -> None:
    """Warn if a matrix is one triangle of what would be a finite element matrix."""
    name = _suspect_matrix(system)
    if name is not None and system.order >= _MIN_MESH_NODES:
        warn(
            f'{name} is triangular, like one half of a symmetric stiffness or mass matrix, and is used as it is. '
            f'If the export stored only that half, mirror it: {name} + {name}.T - diag({name}).'
        )


def _suspect_matrix(system: StateSpace | SecondOrder) -> str | None:
    """Return the name of the first matrix that looks like one triangle of a symmetric one."""
    if isinstance(system, SecondOrder):
        if _is_triangular(system.K):
            return 'K'
        return 'M' if _is_triangular(system.M) else None
    if _is_triangular(system.A) and _mirrors_to_stiffness(system):
        return 'A'
    if system.E is None or not _is_triangular(system.E):
        return None
    # A mass matrix has no zero on its diagonal, unlike the E of a chain of constraints.
    return 'E' if system.E.diagonal().all() and is_symmetric(system.A) else None


def _is_triangular(matrix: Matrix) -> bool:
    """Tell whether there are entries on exactly one side of the diagonal."""
    rows, columns = sps.coo_matrix(matrix).nonzero()
    return bool(np.any(rows < columns)) != bool(np.any(rows > columns))


def _mirrors_to_stiffness(system: StateSpace) -> bool:
    """Tell whether a triangular A looks like a stiffness matrix once it is mirrored.

    Transport and decay have a triangular A by nature. Mirrored, its rows would not sum to zero.
    """
    A = sps.csr_matrix(system.A)
    diagonal = A.diagonal()
    triangle = A - sps.diags(diagonal)
    row_sums = diagonal + np.asarray((triangle + triangle.T).sum(axis=1)).ravel()
    entry_count = triangle.count_nonzero()

    is_chain = entry_count < system.order
    max_reaction = _MAX_VANISHING_SUM if is_chain else _MAX_REACTION
    # A reaction term only adds to the diagonal.
    allowed_sums = np.where(row_sums * diagonal > 0, max_reaction, _MAX_VANISHING_SUM) * abs(diagonal)
    if np.median(abs(row_sums) - allowed_sums) < 0:
        return True

    # Beams and shells have no zero row sums, but a consistent mass matrix with the same sparse pattern.
    shared_count = off_diagonal_magnitudes(sps.csr_matrix(system.mass)).multiply(triangle).count_nonzero()
    is_mostly_zero = entry_count < system.order**2 / 4
    shares_the_pattern = 2 * shared_count > entry_count
    return is_mostly_zero and shares_the_pattern
