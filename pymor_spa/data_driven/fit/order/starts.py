"""Models to start a fit from: QuadBT of the samples or of what a model leaves over, or a model less some modes.

A start only has to be near a good minimum, so QuadBT gets a few hundred of the samples. Half are spread evenly, and
half go where the response changes fastest. A remainder is weighted first. That changes its residues, which are fitted
anew, but hardly moves its resonances.

QuadBT cannot find poles at infinity, and rounding scatters a multiple one at 0. Such *outer* poles are added to it.

For QuadBT see `frequency.data_matrices`, and for backward elimination Miller, "Subset Selection in Regression" (2002),
chapter 3.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla

from pymor_spa.data_driven.fit.least_squares.linear import LinearFit, partners
from pymor_spa.data_driven.fit.least_squares.variable_projection import alternating_least_squares
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.fit.widths import SHARP, VISIBLE, widened
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.data_driven.quadrature.data_matrices import DataMatrices
from pymor_spa.data_driven.quadrature.limits import value_at_infinity
from pymor_spa.data_driven.quadrature.rules import QuadratureRule, alternating_rules
from pymor_spa.linalg.basics import TINY, Array, random_block
from pymor_spa.models.samples import Response

#: QuadBT gets this many rows and columns for each state, and the second number at least.
_ROWS_A_STATE, _LEAST_ROWS = 4, 300


def data_matrices(response: Response, r: int) -> DataMatrices:
    """Return the data matrices of enough samples for r states, with r + 1 singular values if there are as many."""
    count, index = max(_ROWS_A_STATE * r, _LEAST_ROWS) // min(response.shape) + r, np.arange(len(response.omega))
    if count < len(index):
        length = np.append(0, np.cumsum(np.linalg.norm(np.diff(response.values, axis=0), axis=(1, 2))))
        position = index / index[-1] + length / max(length[-1], TINY)
        index = np.unique(np.searchsorted(position, np.linspace(0, position[-1], count)))
    few = replace(response.select(index), weights=1.0)
    # With three samples, one rule has a single node. Any weight serves a start then.
    halves = (QuadratureRule(few.omega[::2], few.omega[::2]), QuadratureRule(few.omega[1::2], few.omega[1::2]))
    data = DataMatrices(
        few, halves if len(index) < 4 else alternating_rules(few.omega), value_at_infinity(response)[0], rough=True
    )
    data.svd.extend(r + 1)
    return data


def truncation(problem: Problem, data: DataMatrices, r: int) -> Modes:
    """Return QuadBT of the order r, with its residues fitted. Its resonances may be narrow."""
    offset = data.constant_offset() if problem.response.at_infinity is None and data.svd.complete else None
    modes = Modes.of(data.balanced_truncation(r, offset))
    modes = widened(problem.response.omega, modes.mirrored() if problem.stable else modes, SHARP)
    return alternating_least_squares(problem, modes)


def with_outer_poles(problem: Problem, data: DataMatrices, r: int, counts: tuple[int, int], distance: float) -> Modes:
    """Return QuadBT plus so many real poles the factor `distance` below and above the band, r in all."""
    response, inner = problem.response, r - sum(counts)
    modes = Modes.static(data.constant)
    if inner:
        modes = Modes.of(data.balanced_truncation(inner))
        modes = widened(response.omega, modes.mirrored() if problem.stable else modes, VISIBLE)
    (p, m), below, above = response.shape, *(np.arange(1, k + 1) * distance for k in counts)
    poles = -np.append(response.omega[0] / below, response.omega[-1] * above) + 0j
    outer = Modes(poles, random_block(len(poles), m), np.zeros((len(poles), p)), np.zeros((p, m)))
    free = LinearFit(response, (modes + outer).normalized(response.omega), problem.ridge(0)).modes
    return alternating_least_squares(problem, free)


def extension(problem: Problem, modes: Modes, r: int) -> Modes | None:
    """Add the leading modes of what `modes` leave unexplained, if that has enough of them."""
    response, missing = problem.response, r - modes.order
    misfit = modes.misfit(response)
    data = data_matrices(Response(response.omega, misfit, at_infinity=0 * modes.constant), missing)
    if data.svd.rank < missing:
        return None
    added = Modes.of(data.balanced_truncation(missing))
    added = widened(response.omega, added.mirrored() if problem.stable else added, VISIBLE)
    error = problem.error(modes)
    joined = (modes + added).normalized(response.omega)
    return alternating_least_squares(problem, LinearFit(problem.guarded(error), joined, problem.ridge(error)).modes)


def backward_elimination(problem: Problem, modes: Modes, r: int) -> Modes:
    """Return a model of the order r, with the residues fitted again."""
    error, omega = problem.error(modes), problem.response.omega
    guarded, ridge = problem.guarded(error), problem.ridge(error)
    fit = LinearFit(guarded, modes.normalized(omega), ridge)
    removed = removal_order(fit, modes.order - r)
    modes = fit.modes.select(np.setdiff1d(np.arange(len(modes.poles)), removed))
    if modes.order < r:  # a pair had to go, so a real pole takes half its place
        pair = fit.modes.select(np.array(removed[-1:]))
        modes += Modes(-abs(pair.poles) + 0j, abs(pair.inputs), 0 * pair.outputs, 0 * pair.constant)
    return alternating_least_squares(problem, LinearFit(guarded, modes.normalized(omega), ridge).modes)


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
        first, second = _unit(V[:, : len(paired)]), V[:, partners(paired)[: len(paired)]]
        second = _unit(second - np.sum(first * second, axis=2, keepdims=True) * first) * paired[:, None]
        costs = np.sum((first @ Z) ** 2 + (second @ Z) ** 2, axis=(0, 2)) / (1 + paired)
        costs[removed] = np.inf
        removed.append(int(np.argmin(costs)))
        for basis in (first, second):
            row = basis[:, removed[-1], None]
            V = V - (V @ row.swapaxes(1, 2)) * row
    return removed


def _unit(rows: Array) -> Array:
    return rows / np.linalg.norm(rows, axis=2, keepdims=True).clip(TINY)
