"""The best passive model with given poles and inputs, by Kelley's cutting planes.

In the outputs X, the cost of `least_squares` is ‖R (X − X₀)‖² plus a constant, and passivity is a convex constraint.
Where it is violated at ω, with the singular vectors or the eigenvector u and v, every passive model has

    Re uᴴH(iω) v ≤ 1  for scattering parameters,    −Re vᴴH(iω) v ≤ 0  for an immittance.

Such a *cut* is linear in X. Each round adds the cuts at the peaks of the violation, tightened by a small margin, and
solves min ‖y‖ model to G y ≤ h for y = R (X − X₀). That is a non-negative least squares problem. The rounds search a
grid, to which the Hamiltonian test of `passivity` adds what it has missed.

See Kelley, "The cutting-plane method for solving convex programs", J. SIAM 8 (1960), and Lawson and Hanson, "Solving
Least Squares Problems" (1974), chapter 23.
"""

import numpy as np
import scipy.linalg as spla
from scipy.optimize import nnls

from pymor_spa.data_driven.fit.least_squares.linear import LinearFit, partial_fractions
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.linalg.basics import TINY, Array
from pymor_spa.response.grids import PASSIVITY_GRID
from pymor_spa.response.passivity import TOLERANCE, critical_frequencies, scales, violations

#: The margin over the fit's relative error. It ends the rounds, and adds little to that error.
_MARGIN = 0.05
#: The least margin is well above rounding, and the largest is 0.01 dB.
_LEAST_MARGIN, _MOST_MARGIN = 1e-8, 1e-3
#: The rounds aim at this fraction of the test's tolerance, which leaves room for rounding in the realization.
_STRICTER = 0.1
#: Most fits take a few dozen rounds. Lossless ones with a known DC gain take the most.
_MOST_ROUNDS = 300
#: A cut is dropped once it has not been binding for this many rounds.
_IDLE_ROUNDS = 8
#: The first grid has these points around each pole, in widths.
_AROUND = (-2, -1, -0.5, 0, 0.5, 1, 2)
#: This factor above all poles, the model has its value at infinity.
_INFINITE = 1e13
#: The last residual is 1/(1 + ‖y‖²) in scaled units. Below this it is rounding, and the cuts contradict each other.
_INFEASIBLE = 1e-14
#: Iterations of non-negative least squares for each cut. SciPy's default of 3 is too few for nearly parallel cuts.
_ITERATIONS = 50


def passive_outputs(problem: Problem, modes: Modes, kind: str) -> Modes | None:
    """Return a passive model that differs in the outputs and a free constant, or None if the rounds find none."""
    error, response = problem.error(modes), problem.response
    fit = LinearFit(problem.guarded(error), modes.normalized(response.omega), problem.ridge(error))
    margin, grid = np.clip(_MARGIN * error, _LEAST_MARGIN, _MOST_MARGIN), _first_grid(modes)
    modes, y = fit.modes, np.zeros(fit.solution.size)
    G, h, idle = np.zeros((0, len(y))), np.zeros(0), np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        at, which = _peaks(modes(grid), kind)
        if len(at) == 0:
            finer = np.union1d(grid, critical_frequencies(modes.realization(), kind))
            at, which = _peaks(modes(finer), kind)
            if len(at) == 0:
                return modes
            omega, grid = finer[at], np.union1d(grid, finer[(at[:, None] + [-1, 0, 1]).clip(0, len(finer) - 1)])
        else:
            omega = grid[at]
        rows, excess = _cuts(fit, modes(omega), omega, which, kind)
        excess += _margins(problem, modes(omega), omega, margin, kind)
        sizes = np.linalg.norm(rows, axis=1).clip(TINY)
        G, h = np.vstack([G, rows / sizes[:, None]]), np.append(h, (rows @ y - excess) / sizes)
        solution = least_distance(G, h)
        if solution is None:
            return None
        y, is_binding = solution
        idle = np.where(is_binding, 0, np.append(idle, np.zeros(len(rows))) + 1)
        G, h, idle = (part[idle < _IDLE_ROUNDS] for part in (G, h, idle))
        steps = y.reshape(fit.solution.shape)
        change = np.hstack([spla.solve_triangular(design.R, steps[:, group]) for design, group in fit.designs])
        modes = fit.modes_at(fit.solution + change)
    return None


def least_distance(G: Array, h: Array) -> tuple[Array, Array] | None:
    """Return the shortest y with G y ≤ h and which constraints bind, or None if there is none."""
    size = max(-h.min(), TINY)
    matrix, target = -np.vstack([G.T, h / size]), np.append(np.zeros(G.shape[1]), 1)
    try:
        multipliers = nnls(matrix, target, maxiter=_ITERATIONS * len(h))[0]
    except RuntimeError:
        return None
    residual = matrix @ multipliers - target
    return None if -residual[-1] < _INFEASIBLE else (-size * residual[:-1] / residual[-1], multipliers > 0)


def _first_grid(modes: Modes) -> Array:
    poles, sizes = modes.poles, abs(modes.poles)
    around = abs(poles.imag + np.outer(_AROUND, poles.real)).ravel()
    spread = PASSIVITY_GRID.over(sizes.min(), sizes.max())
    return np.unique(np.concatenate([[0, _INFINITE * sizes.max()], around, spread]))


def _peaks(values: Array, kind: str) -> tuple[Array, ...]:
    """Return the indices of the frequency and of the singular value or eigenvalue at each peak of a violation."""
    sizes = violations(values, kind) / scales(values, kind)[:, None]
    padded = np.pad(sizes, [(1, 1), (0, 0)], constant_values=-np.inf)
    return np.nonzero((sizes > _STRICTER * TOLERANCE) & (sizes > padded[:-2]) & (sizes >= padded[2:]))


def _cuts(fit: LinearFit, values: Array, omega: Array, which: Array, kind: str) -> tuple[Array, Array]:
    """Return the gradient of each violation with respect to y, and its size."""
    each = np.arange(len(omega))
    if kind == 'scattering':
        left, _, right = np.linalg.svd(values)
        u, v = left[each, :, which], right[each, which].conj()
    else:
        v = np.linalg.eigh(values + values.conj().swapaxes(1, 2))[1][each, :, which]
        u = -v
    functions = partial_fractions(omega, fit.modes.poles, True)
    gradients = []
    for design, group in fit.designs:
        columns = sum(design.columns(j, functions) * v[:, j] for j in design.inputs)
        columns = spla.solve_triangular(design.R, columns, trans='T')
        gradients.append((columns.T[:, :, None] * u[:, None, group].conj()).real)
    return np.concatenate(gradients, axis=2).reshape(len(omega), -1), violations(values, kind)[each, which]


def _margins(problem: Problem, values: Array, omega: Array, margin: float, kind: str) -> Array:
    """A known constant may have less than the margin, so the margin fades towards it."""
    response = problem.response
    margins = margin * (1 if kind == 'scattering' else np.minimum(scales(values, kind), response.peak))
    if response.at_infinity is None:
        return margins * np.ones(len(omega))
    room = max(-violations(response.at_infinity[None], kind)[0, 0], 0)
    return np.minimum(margins, room / 2 + margins / (1 + (omega / response.omega[0]) ** 2))
