"""Unknowns that a finite element export fixes by rows of their own.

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
from pymor_spa.models.projection import Projection
from pymor_spa.models.second_order import SecondOrder
from pymor_spa.models.state_space import StateSpace
from pymor_spa.pencils.pencil import Pencil

#: A penalty row is condensed if its pole is this much faster than all others, and it moves them by less than the
#: reciprocal. A milder penalty makes a stiff model, which is reduced as such.
_MIN_PENALTY = 1e12

logger = getLogger('pymor.spa.prepare')


def condense(system: StateSpace) -> Projection:
    """Remove the fixed unknowns of a model in first-order form."""
    is_fixed, G = _fixed_unknowns(system, sps.csr_matrix(system.A), sps.csr_matrix(system.mass))
    if 0 < is_fixed.sum() < system.order:
        return _without_fixed_unknowns(system, is_fixed, G)
    return Projection.identity(system)


def condense_structure(structure: SecondOrder) -> tuple[SecondOrder, Matrix]:
    """Remove the unknowns that stay at rest, and return the basis of the first-order states that are left.

    Unknowns that an input sets stay, since removing them would take derivatives of the input.
    """
    M = structure.M
    K = structure.K
    B = structure.B
    positions = StateSpace(-K, B, abs(structure.Cp) + abs(structure.Cv), structure.feedthrough)
    is_fixed, G = _fixed_unknowns(positions, positions.A, abs(M) + abs(structure.D), M)

    # A loaded unknown still counts as at rest if it is attached to the free ones, but passes next to no force on.
    transmitted_forces = np.asarray(abs(K).T @ ~is_fixed)[:, None] * abs(G)
    largest_loads = abs(B[~is_fixed]).max(axis=0, initial=0)
    transmits_little = np.all(_MIN_PENALTY * transmitted_forces <= largest_loads, axis=1)
    is_undriven = ~G.any(axis=1)
    is_attached = (transmitted_forces > 0).any(axis=1)
    is_fixed &= transmits_little & (is_undriven | is_attached)

    selection = sps.identity(structure.order, format='csc')
    if 0 < is_fixed.sum() < len(is_fixed):
        logger.info(f'Dropping {is_fixed.sum()} unknowns that boundary rows fix, or that no input reaches.')
        return structure.restricted(np.flatnonzero(~is_fixed)), selection[:, np.tile(~is_fixed, 2)]
    return structure, selection


def _fixed_unknowns(system: StateSpace, A: Matrix, E: Matrix, mass: Matrix | None = None) -> tuple[Array, Array]:
    """Return which unknowns are fixed, and G.

    For a second-order model, E is only the pattern of M and D, and `mass` sets the time scales in its place.
    """
    a = A.diagonal()
    e = E.diagonal() if mass is None else mass.diagonal()
    row_counts, column_counts = _off_diagonal_counts(A) + _off_diagonal_counts(E)
    has_own_row = row_counts == 0
    has_own_column = column_counts == 0
    is_driven = system.B.any(axis=1)
    is_measured = system.C.any(axis=0)
    has_dynamics = E.diagonal() != 0

    is_empty = has_own_row & has_own_column & (a == 0) & ~has_dynamics
    if (is_empty & is_driven).any():
        warn(
            'B has entries in rows where A and E are empty. These unknowns count as fixed, and the entries are ignored.'
        )

    # An undriven unknown with a row of its own stays at 0. If it would grow, it has to look like a boundary row.
    grows = abs(a) > abs(e) if system.discrete else a * e > 0
    may_be_an_export = system.sparse or system.E is not None
    is_identity_row = (abs(a) == 1) & may_be_an_export
    has_no_effect = has_own_column & ~is_measured
    is_at_rest = has_own_row & has_dynamics & ~is_driven & (~grows | is_identity_row | has_no_effect)

    # Algebraic rows and penalty rows both say x = G u.
    is_prescribed = has_own_row & (a != 0) & ~has_dynamics
    if not system.discrete:
        is_prescribed |= _penalty_rows(system, a, e, A)
    G = np.zeros_like(system.B)
    G[is_prescribed] = -system.B[is_prescribed] / a[is_prescribed, None]
    return is_empty | is_at_rest | is_prescribed, G


def _penalty_rows(system: StateSpace, a: Array, e: Array, A: Matrix) -> Array:
    """Tell which rows are weakly coupled and far faster than all others. `a` and `e` are the diagonals of A and E.

    Both tests are blind to the units of states and equations.
    """
    with np.errstate(divide='ignore', invalid='ignore', over='ignore'):
        pole_estimates = abs(a / e)
        is_finite = np.isfinite(pole_estimates)
        ordinary = pole_estimates[is_finite & (pole_estimates > 0)]
        if len(ordinary) == 0 or np.nanmax(pole_estimates) < _MIN_PENALTY * ordinary.min():
            return np.zeros(len(a), bool)

        ratios = sps.diags(1 / abs(a)) @ off_diagonal_magnitudes(A)
        coupling = np.asarray(ratios.multiply(ratios.T).sum(axis=1)).ravel()
        is_weakly_coupled = (coupling > 0) & (coupling < 1 / _MIN_PENALTY)
        fastest_other = pole_estimates[~is_weakly_coupled & is_finite].max(initial=0)
        is_far_faster = (pole_estimates > _MIN_PENALTY * fastest_other) & (fastest_other > 0)

        # An output that multiplies the unknown by the penalty measures the reaction, which condensing would lose.
        reaction = abs(system.C) * np.asarray(ratios.sum(axis=1)).ravel()
        largest_other_weights = abs(system.C[:, ~is_weakly_coupled]).max(axis=1, initial=0)
        is_unmeasured = np.all(_MIN_PENALTY * reaction <= largest_other_weights[:, None], axis=0)
        return is_weakly_coupled & is_far_faster & is_unmeasured


def _without_fixed_unknowns(system: StateSpace, is_fixed: Array, G: Array) -> Projection:
    """Return the model for the state z, or the whole model if z needs the inverse of a singular E_ii."""
    free = np.flatnonzero(~is_fixed)
    A = sps.csr_matrix(system.A)[free]
    E = sps.csr_matrix(system.mass)[free]
    lifting = G.copy()
    derivative_term = E @ G
    if derivative_term.any():
        E_ii = Pencil(E[:, free]).A_factorization
        if E_ii is None:  # the general method for a singular E decides whether the derivative shows
            return Projection.identity(system)
        lifting[free] = -E_ii.solve_refined(derivative_term)
    store = sps.csc_matrix if system.sparse else dense
    condensed = replace(
        system,
        A=store(A[:, free]),
        B=system.B[free] + A @ lifting,
        C=system.C[:, free],
        D=system.D + system.C @ lifting,
        E=None if system.E is None else store(E[:, free]),
    )
    logger.info(f'Dropping {is_fixed.sum()} states that boundary rows fix, or that no input reaches.')
    selection = sps.identity(system.order, format='csc')[:, free]
    return Projection(condensed, selection, selection, lifting if lifting.any() else None)


def _off_diagonal_counts(matrix: Matrix) -> Array:
    """Count the nonzero entries off the diagonal, in each row and in each column."""
    matrix.sum_duplicates()
    counts = np.array([np.bincount(indices, minlength=matrix.shape[0]) for indices in matrix.nonzero()])
    return counts - (matrix.diagonal() != 0)


def off_diagonal_magnitudes(matrix: Matrix) -> Matrix:
    return abs(matrix - sps.diags(matrix.diagonal()))
