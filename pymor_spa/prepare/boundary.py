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
from pymor_spa.linalg.pencil import Pencil, is_symmetric
from pymor_spa.prepare.split import Split
from pymor_spa.systems.matrices import Matrices
from pymor_spa.systems.second_order import second_order

#: A penalty row is condensed if its pole is this much faster than all others, and it moves them by less than the
#: reciprocal. A milder penalty makes a stiff model, which is reduced as such.
_PENALTY = 1e12
#: Smaller models are often triangular by design.
_FEWEST_MESH_NODES = 10
#: A row of a stiffness matrix sums to zero, but for rounding and a reaction term of at most this share.
_REACTION = 0.1

logger = getLogger('pymor.spa.prepare')


def condense(split: Split) -> Split:
    """Remove the fixed unknowns of a model in first-order or in second-order form."""
    system = split.core
    structure = None if system.discrete else second_order(system)
    if structure is None:
        A, E = sps.csr_matrix(system.A), sps.csr_matrix(system.mass)
        fixed, G = _fixed_unknowns(system, A, E)
    else:
        n = system.order // 2
        position = replace(system, A=-structure.K, B=system.B[n:], C=abs(system.C[:, :n]) + abs(system.C[:, n:]))
        fixed, G = _fixed_unknowns(position, position.A, abs(structure.M) + abs(structure.D), structure.M)
        # Only unknowns that stay at rest go, since others would need derivatives of the input.
        pull = np.asarray(abs(structure.K).T @ ~fixed)[:, None] * abs(G)
        fixed &= np.all(_PENALTY * pull <= abs(position.B[~fixed]).max(axis=0, initial=0), axis=1)
        fixed &= ~G.any(axis=1) | (pull > 0).any(axis=1)
        fixed, G = np.tile(fixed, 2), np.zeros_like(system.B)
    return _without(split, fixed, G) if 0 < fixed.sum() < system.order else split


def _fixed_unknowns(system: Matrices, A: Matrix, E: Matrix, mass: Matrix | None = None) -> tuple[Array, Array]:
    """Return which unknowns are fixed, and G. `mass` sets the rates of a second-order model, whose E is a pattern."""
    a, e = A.diagonal(), (E if mass is None else mass).diagonal()
    off_A, off_E = _off_diagonal(A), _off_diagonal(E)
    row_sizes, column_sizes = (np.asarray((off_A + off_E).sum(axis=axis)).ravel() for axis in (1, 0))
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
    held = algebraic | (_penalty_rows(system, a, e, off_A) & (not system.discrete))
    G = np.zeros_like(system.B)
    G[held] = -system.B[held] / a[held, None]
    return empty | resting | held, G


def _penalty_rows(system: Matrices, a: Array, e: Array, off_diagonal: Matrix) -> Array:
    """Both tests, of the coupling and of the rate, are blind to the units of states and equations."""
    with np.errstate(divide='ignore', invalid='ignore', over='ignore'):
        rates = abs(a / e)
        usual = rates[np.isfinite(rates) & (rates > 0)]
        if len(usual) == 0 or np.nanmax(rates) < _PENALTY * usual.min():
            return np.zeros(len(a), bool)
        ratios = sps.diags(1 / abs(a)) @ off_diagonal
        coupling = np.asarray(ratios.multiply(ratios.T).sum(axis=1)).ravel()
        weak = (coupling > 0) & (coupling < 1 / _PENALTY)
        others = rates[~weak & np.isfinite(rates)].max(initial=0)
        # An output that multiplies the unknown by the penalty measures the reaction, which condensing would lose.
        reaction = abs(system.C) * np.asarray(ratios.sum(axis=1)).ravel()
        is_unseen = np.all(_PENALTY * reaction <= abs(system.C[:, ~weak]).max(axis=1, initial=0)[:, None], axis=0)
        return weak & is_unseen & (rates > _PENALTY * others) & (others > 0)


def _without(split: Split, fixed: Array, G: Array) -> Split:
    system, free = split.core, np.flatnonzero(~fixed)
    A, E = sps.csr_matrix(system.A)[free], sps.csr_matrix(system.mass)[free]
    feed, lag = G.copy(), E @ G
    if lag.any():
        mass = Pencil(E[:, free]).A_factorization
        if mass is None:  # the general treatment of singular E decides whether the derivative shows
            return split
        feed[free] = -mass.solve_refined(lag)
    store = sps.csc_matrix if system.sparse else dense
    core = replace(
        system,
        A=store(A[:, free]),
        B=system.B[free] + A @ feed,
        C=system.C[:, free],
        D=system.D + system.C @ feed,
        E=None if system.E is None else store(E[:, free]),
    )
    logger.info(f'Dropping {fixed.sum()} states that boundary rows fix, or that no input reaches.')
    embedding = sps.identity(system.order, format='csc')[:, free]
    return split.transformed(core, embedding, embedding, feed if feed.any() else None)


def warn_of_half_storage(system: Matrices) -> None:
    """Warn if a matrix is one triangle of what would be a finite element matrix."""
    structure = second_order(system)
    if structure is None:
        name, suspect = 'A', _is_triangular(system.A) and _mirrors_to_stiffness(system)
        if not suspect and system.E is not None and _is_triangular(system.E):
            # A mass matrix has no zero on its diagonal, unlike the E of a chain of constraints.
            name, suspect = 'E', system.E.diagonal().all() and is_symmetric(system.A)
    else:
        name = 'K' if _is_triangular(structure.K) else 'M'
        suspect = _is_triangular(getattr(structure, name))
    if suspect and system.order >= _FEWEST_MESH_NODES:
        warn(
            f'{name} is triangular, like one half of a symmetric stiffness or mass matrix, and is used as it is. '
            f'If the export stored only that half, mirror it: {name} + {name}.T - diag({name}).'
        )


def _is_triangular(matrix: Matrix) -> bool:
    rows, columns = sps.coo_matrix(matrix).nonzero()
    return bool(np.any(rows < columns)) != bool(np.any(rows > columns))


def _mirrors_to_stiffness(system: Matrices) -> bool:
    """Transport and decay have a triangular A by nature. Mirrored, it would be far from definite."""
    A = sps.csr_matrix(system.A)
    diagonal, off = A.diagonal(), A - sps.diags(A.diagonal())
    sums = diagonal + np.asarray((off + off.T).sum(axis=1)).ravel()
    if np.median(abs(sums) - _REACTION * abs(diagonal)) < 0:
        return True
    # Beams and shells have no zero row sums, but a consistent mass matrix with the same sparse pattern.
    shared = _off_diagonal(sps.csr_matrix(system.mass)).multiply(off).count_nonzero()
    return system.order**2 / 4 > off.count_nonzero() and 2 * shared > off.count_nonzero()


def _off_diagonal(matrix: Matrix) -> Matrix:
    return abs(matrix - sps.diags(matrix.diagonal()))
