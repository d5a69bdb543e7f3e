"""Initial guesses for a fit: QuadBT of the samples or of what a model leaves over, or a model less some modes.

A guess only has to be near a good minimum, so QuadBT gets a few hundred of the samples. Half are spread evenly, and
half go where the response changes fastest. A remainder is weighted first. That changes its residues, which are fitted
anew, but hardly moves its resonances.

QuadBT cannot find poles at infinity, and rounding scatters a multiple one at 0. Such *outer* poles are added to it.

For QuadBT see `quadrature.data_matrices`, and for backward elimination Miller, "Subset Selection in Regression" (2002),
chapter 3.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla

from pymor_spa.data_driven.fit.least_squares.linear import LinearFit, partners
from pymor_spa.data_driven.fit.least_squares.variable_projection import alternating_least_squares
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.fit.widths import MIN_WIDTH, VISIBLE_WIDTH, widened
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.data_driven.quadrature.data_matrices import DataMatrices
from pymor_spa.data_driven.quadrature.limits import value_at_infinity
from pymor_spa.data_driven.quadrature.rules import QuadratureRule, alternating_rules
from pymor_spa.linalg.basics import TINY, Array, random_block
from pymor_spa.models.samples import Response

#: QuadBT gets this many rows and columns for each state.
_ROWS_PER_STATE = 4
#: QuadBT gets at least this many rows and columns.
_MIN_ROWS = 300


def data_matrices(response: Response, r: int) -> DataMatrices:
    """Return the data matrices of enough samples for r states, with r + 1 singular values if there are as many."""
    count = max(_ROWS_PER_STATE * r, _MIN_ROWS) // min(response.shape) + r
    subset = replace(response.select(_thinned_indices(response, count)), weights=1.0)
    omega = subset.omega
    if len(omega) < 4:  # one rule has a single node, and any weight serves an initial guess
        rules = (QuadratureRule(omega[::2], omega[::2]), QuadratureRule(omega[1::2], omega[1::2]))
    else:
        rules = alternating_rules(omega)
    data = DataMatrices(subset, rules, value_at_infinity(response)[0], rough=True)
    data.svd.extend(r + 1)
    return data


def _thinned_indices(response: Response, count: int) -> Array:
    """Return the indices of up to `count` samples, evenly spaced in the sum of index and arc length of the response."""
    index = np.arange(len(response.omega))
    if count >= len(index):
        return index
    arc_length = np.append(0, np.cumsum(np.linalg.norm(np.diff(response.values, axis=0), axis=(1, 2))))
    position = index / index[-1] + arc_length / max(arc_length[-1], TINY)
    return np.unique(np.searchsorted(position, np.linspace(0, position[-1], count)))


def truncation(problem: Problem, data: DataMatrices, r: int) -> Modes:
    """Return QuadBT of the order r, with its residues fitted. Its resonances may be narrow."""
    corrects_constant = problem.response.at_infinity is None and data.svd.complete
    offset = data.constant_offset() if corrects_constant else None
    modes = _admissible(problem, Modes.of(data.balanced_truncation(r, offset)), MIN_WIDTH)
    return alternating_least_squares(problem, modes)


def with_outer_poles(problem: Problem, data: DataMatrices, r: int, counts: tuple[int, int], distance: float) -> Modes:
    """Return QuadBT plus so many real poles the factor `distance` below and above the band, r in all."""
    response = problem.response
    inner_order = r - sum(counts)
    if inner_order:
        inner = _admissible(problem, Modes.of(data.balanced_truncation(inner_order)), VISIBLE_WIDTH)
    else:
        inner = Modes.static(data.constant)

    below = response.omega[0] / (np.arange(1, counts[0] + 1) * distance)
    above = response.omega[-1] * (np.arange(1, counts[1] + 1) * distance)
    poles = -np.append(below, above) + 0j
    p, m = response.shape
    outer = Modes(poles, random_block(len(poles), m), np.zeros((len(poles), p)), np.zeros((p, m)))
    unpenalized = LinearFit(response, (inner + outer).normalized(response.omega), problem.ridge(0)).modes
    return alternating_least_squares(problem, unpenalized)


def extension(problem: Problem, modes: Modes, r: int) -> Modes | None:
    """Add the leading modes of what `modes` leave unexplained, if that has enough of them."""
    response = problem.response
    missing = r - modes.order
    misfit = modes.misfit(response)
    data = data_matrices(Response(response.omega, misfit, at_infinity=0 * modes.constant), missing)
    if data.svd.rank < missing:
        return None
    added = _admissible(problem, Modes.of(data.balanced_truncation(missing)), VISIBLE_WIDTH)
    error = problem.error(modes)
    joined = (modes + added).normalized(response.omega)
    return alternating_least_squares(
        problem, LinearFit(problem.with_penalty_points(error), joined, problem.ridge(error)).modes
    )


def _admissible(problem: Problem, modes: Modes, min_width: float) -> Modes:
    """Mirror the unstable poles if the problem forbids them, and widen all resonances to `min_width` gaps."""
    if problem.stable:
        modes = modes.mirrored()
    return widened(problem.response.omega, modes, min_width)


def backward_elimination(problem: Problem, modes: Modes, r: int) -> Modes:
    """Return a model of the order r, with the residues fitted again."""
    omega = problem.response.omega
    error = problem.error(modes)
    penalized = problem.with_penalty_points(error)
    ridge = problem.ridge(error)
    fit = LinearFit(penalized, modes.normalized(omega), ridge)
    removed = removal_order(fit, modes.order - r)
    modes = fit.modes.select(np.setdiff1d(np.arange(len(modes.poles)), removed))
    if modes.order < r:  # a pair had to go, so a real pole takes half its place
        pair = fit.modes.select(np.array(removed[-1:]))
        modes += Modes(-abs(pair.poles) + 0j, abs(pair.inputs), 0 * pair.outputs, 0 * pair.constant)
    return alternating_least_squares(problem, LinearFit(penalized, modes.normalized(omega), ridge).modes)


def removal_order(fit: LinearFit, states: int) -> list[int]:
    """Return the modes to remove, until at least so many states are gone.

    With the factor R of the linear fit and Z = R X, the outputs are X = V Z for V = R⁻¹. Let Q be an orthonormal basis
    of a mode's rows of V. Forcing its outputs to 0 raises the cost by ‖Qᵀ Z‖², and replaces V by V − V Q Qᵀ.
    """
    paired = fit.modes.paired
    V = np.array([spla.solve_triangular(design.R, np.eye(len(design.R))) for design, _ in fit.designs])
    Z = np.array([design.R @ fit.solution[:, group] for design, group in fit.designs])
    removed: list[int] = []
    while len(removed) + paired[removed].sum() < states:
        # For all modes at once, `first` and `second` are the columns of Q. A real pole has only the first.
        first = _unit_rows(V[:, : len(paired)])
        second = V[:, partners(paired)[: len(paired)]]
        second = _unit_rows(second - np.sum(first * second, axis=2, keepdims=True) * first) * paired[:, None]
        cost_per_state = np.sum((first @ Z) ** 2 + (second @ Z) ** 2, axis=(0, 2)) / (1 + paired)
        cost_per_state[removed] = np.inf
        removed.append(int(np.argmin(cost_per_state)))
        for basis in (first, second):
            row = basis[:, removed[-1], None]
            V = V - (V @ row.swapaxes(1, 2)) * row
    return removed


def _unit_rows(rows: Array) -> Array:
    return rows / np.linalg.norm(rows, axis=2, keepdims=True).clip(TINY)
