"""Unknowns that a finite element export fixes by rows of their own, and half-stored matrices.

A boundary row says x_b = G u, and mostly G = 0. The other unknowns then obey

    E_ii ẋ_i + E_ib G u̇ = A_ii x_i + (B_i + A_ib G) u,

and the state z = x_i + E_ii⁻¹E_ib G u takes the derivative of the input away.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps
from pymor.core.logger import getLogger

from pymor_spa.errors import warn
from pymor_spa.linalg.basics import Array, Matrix, dense
from pymor_spa.linalg.precision import is_symmetric
from pymor_spa.models.projection import Projection
from pymor_spa.models.second_order import SecondOrder
from pymor_spa.models.state_space import StateSpace
from pymor_spa.pencils.pencil import Pencil

#: A penalty row is condensed if its pole is this much faster than all others, and it moves them by less than the
#: reciprocal. A milder penalty makes a stiff model, which is reduced as such.
_PENALTY = 1e12
#: Smaller models are often triangular by design.
_FEWEST_MESH_NODES = 10
#: A row of a stiffness matrix sums to zero, but for rounding and a reaction term of at most this share.
_REACTION = 0.1
#: Lags in series have one neighbour each, as half a rod has. Only sums that vanish to this share tell the two apart.
_REACTION_IN_A_CHAIN = 1e-6

logger = getLogger('pymor.spa.prepare')


def condense(system: StateSpace) -> Projection:
    """Remove the fixed unknowns of a model in first-order form."""
    fixed, G = _fixed_unknowns(system, sps.csr_matrix(system.A), sps.csr_matrix(system.mass))
    return _without(system, fixed, G) if 0 < fixed.sum() < system.order else Projection.identity(system)


def condense_structure(structure: SecondOrder) -> tuple[SecondOrder, Matrix]:
    """Remove the unknowns that stay at rest, and return the basis of the first-order states that are left.

    Unknowns that an input sets stay, since removing them would take derivatives of the input.
    """
    M, K, B = structure.M, structure.K, structure.B
    position = StateSpace(-K, B, abs(structure.Cp) + abs(structure.Cv), structure.feedthrough)
    fixed, G = _fixed_unknowns(position, position.A, abs(M) + abs(structure.D), M)
    pull = np.asarray(abs(K).T @ ~fixed)[:, None] * abs(G)
    fixed &= np.all(_PENALTY * pull <= abs(B[~fixed]).max(axis=0, initial=0), axis=1)
    fixed &= ~G.any(axis=1) | (pull > 0).any(axis=1)
    selection = sps.identity(structure.order, format='csc')
    if 0 < fixed.sum() < len(fixed):
        logger.info(f'Dropping {fixed.sum()} unknowns that boundary rows fix, or that no input reaches.')
        structure, selection = structure.restricted(np.flatnonzero(~fixed)), selection[:, np.tile(~fixed, 2)]
    return structure, selection


def _fixed_unknowns(system: StateSpace, A: Matrix, E: Matrix, mass: Matrix | None = None) -> tuple[Array, Array]:
    """Return which unknowns are fixed, and G. `mass` sets the rates of a second-order model, whose E is a pattern."""
    a, e = A.diagonal(), (E if mass is None else mass).diagonal()
    row_sizes, column_sizes = _neighbours(A) + _neighbours(E)
    alone, driven, seen = row_sizes == 0, system.B.any(axis=1), system.C.any(axis=0)
    has_dynamics = E.diagonal() != 0

    empty = alone & (column_sizes == 0) & (a == 0) & ~has_dynamics
    if (empty & driven).any():
        warn(
            'B has entries in rows where A and E are empty. These unknowns count as fixed, and the entries are ignored.'
        )
    algebraic = alone & (a != 0) & ~has_dynamics
    # An undriven unknown with a row of its own stays at 0. If it would grow, it has to look like a boundary row.
    grows = abs(a) > abs(e) if system.discrete else a * e > 0
    is_identity_row = (abs(a) == 1) & (system.sparse or system.E is not None)
    resting = alone & has_dynamics & ~driven & (~grows | is_identity_row | ((column_sizes == 0) & ~seen))
    held = algebraic | (_penalty_rows(system, a, e, A) & (not system.discrete))
    G = np.zeros_like(system.B)
    G[held] = -system.B[held] / a[held, None]
    return empty | resting | held, G


def _penalty_rows(system: StateSpace, a: Array, e: Array, A: Matrix) -> Array:
    """Both tests, of the coupling and of the rate, are blind to the units of states and equations."""
    with np.errstate(divide='ignore', invalid='ignore', over='ignore'):
        rates = abs(a / e)
        usual = rates[np.isfinite(rates) & (rates > 0)]
        if len(usual) == 0 or np.nanmax(rates) < _PENALTY * usual.min():
            return np.zeros(len(a), bool)
        ratios = sps.diags(1 / abs(a)) @ _off_diagonal(A)
        coupling = np.asarray(ratios.multiply(ratios.T).sum(axis=1)).ravel()
        weak = (coupling > 0) & (coupling < 1 / _PENALTY)
        others = rates[~weak & np.isfinite(rates)].max(initial=0)
        # An output that multiplies the unknown by the penalty measures the reaction, which condensing would lose.
        reaction = abs(system.C) * np.asarray(ratios.sum(axis=1)).ravel()
        is_unseen = np.all(_PENALTY * reaction <= abs(system.C[:, ~weak]).max(axis=1, initial=0)[:, None], axis=0)
        return weak & is_unseen & (rates > _PENALTY * others) & (others > 0)


def _without(system: StateSpace, fixed: Array, G: Array) -> Projection:
    free = np.flatnonzero(~fixed)
    A, E = sps.csr_matrix(system.A)[free], sps.csr_matrix(system.mass)[free]
    lifting, lag = G.copy(), E @ G
    if lag.any():
        mass = Pencil(E[:, free]).A_factorization
        if mass is None:  # the general treatment of singular E decides whether the derivative shows
            return Projection.identity(system)
        lifting[free] = -mass.solve_refined(lag)
    store = sps.csc_matrix if system.sparse else dense
    core = replace(
        system,
        A=store(A[:, free]),
        B=system.B[free] + A @ lifting,
        C=system.C[:, free],
        D=system.D + system.C @ lifting,
        E=None if system.E is None else store(E[:, free]),
    )
    logger.info(f'Dropping {fixed.sum()} states that boundary rows fix, or that no input reaches.')
    selection = sps.identity(system.order, format='csc')[:, free]
    return Projection(core, selection, selection, lifting if lifting.any() else None)


def warn_of_half_storage(system: StateSpace | SecondOrder) -> None:
    """Warn if a matrix is one triangle of what would be a finite element matrix."""
    if isinstance(system, SecondOrder):
        name = 'K' if _is_triangular(system.K) else 'M'
        suspect = _is_triangular(getattr(system, name))
    else:
        name, suspect = 'A', _is_triangular(system.A) and _mirrors_to_stiffness(system)
        if not suspect and system.E is not None and _is_triangular(system.E):
            # A mass matrix has no zero on its diagonal, unlike the E of a chain of constraints.
            name, suspect = 'E', system.E.diagonal().all() and is_symmetric(system.A)
    if suspect and system.order >= _FEWEST_MESH_NODES:
        warn(
            f'{name} is triangular, like one half of a symmetric stiffness or mass matrix, and is used as it is. '
            f'If the export stored only that half, mirror it: {name} + {name}.T - diag({name}).'
        )


def _is_triangular(matrix: Matrix) -> bool:
    rows, columns = sps.coo_matrix(matrix).nonzero()
    return bool(np.any(rows < columns)) != bool(np.any(rows > columns))


def _mirrors_to_stiffness(system: StateSpace) -> bool:
    """Transport and decay have a triangular A by nature. Mirrored, its rows would not sum to zero."""
    A = sps.csr_matrix(system.A)
    diagonal, off = A.diagonal(), A - sps.diags(A.diagonal())
    sums = diagonal + np.asarray((off + off.T).sum(axis=1)).ravel()
    reaction = _REACTION if off.count_nonzero() >= system.order else _REACTION_IN_A_CHAIN
    # A reaction term only adds to the diagonal.
    if np.median(abs(sums) - np.where(sums * diagonal > 0, reaction, _REACTION_IN_A_CHAIN) * abs(diagonal)) < 0:
        return True
    # Beams and shells have no zero row sums, but a consistent mass matrix with the same sparse pattern.
    shared = _off_diagonal(sps.csr_matrix(system.mass)).multiply(off).count_nonzero()
    return system.order**2 / 4 > off.count_nonzero() and 2 * shared > off.count_nonzero()


def _neighbours(matrix: Matrix) -> Array:
    """Count the nonzero entries off the diagonal, in each row and in each column."""
    matrix.sum_duplicates()
    return np.array([np.bincount(k, minlength=matrix.shape[0]) for k in matrix.nonzero()]) - (matrix.diagonal() != 0)


def _off_diagonal(matrix: Matrix) -> Matrix:
    return abs(matrix - sps.diags(matrix.diagonal()))
