"""The best passive model with given poles and inputs, by Kelley's cutting planes.

In the outputs X, the cost of `LinearFit` is ‖R (X − X₀)‖² plus a constant, and passivity is a convex constraint.
Where it is violated at ω, with the singular vectors or the eigenvector u and v, every passive model has

    Re uᴴH(iω) v ≤ 1  for scattering parameters,    −Re vᴴH(iω) v ≤ 0  for an immittance.

Such a *cut* is linear in X. Each round adds the cuts at the peaks of the violation, tightened by a small margin, and
solves min ‖y‖ subject to G y ≤ h for y = R (X − X₀). That is a non-negative least squares problem. The rounds search a
grid, to which the Hamiltonian test of `response.passivity` adds what it has missed.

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

#: The margin is this fraction of the fit's relative error. It ends the rounds, and adds little to that error.
_MARGIN_FRACTION = 0.05
#: The margin is at least this, which is well above rounding.
_MIN_MARGIN = 1e-8
#: The margin is at most this, which is 0.01 dB.
_MAX_MARGIN = 1e-3
#: The rounds aim at this fraction of the test's tolerance, which leaves room for rounding in the realization.
_TOLERANCE_FRACTION = 0.1
#: Most fits take a few dozen rounds. Lossless ones with a known DC gain take the most.
_MAX_ROUNDS = 300
#: A cut is dropped once it has not been binding for this many rounds.
_MAX_IDLE_ROUNDS = 8
#: The first grid has points at these offsets from each resonance, in widths.
_GRID_OFFSETS = (-2, -1, -0.5, 0, 0.5, 1, 2)
#: This factor above all poles, the model has its value at infinity.
_INFINITY_FACTOR = 1e13
#: The last residual is 1/(1 + ‖y‖²) in scaled units. Below this it is rounding, and the cuts contradict each other.
_MIN_FEASIBLE_RESIDUAL = 1e-14
#: Non-negative least squares gets so many iterations a cut. SciPy's default of 3 is too few for nearly parallel cuts.
_NNLS_ITERATIONS_PER_CUT = 50


def passive_outputs(problem: Problem, modes: Modes, kind: str) -> Modes | None:
    """Return a passive model that differs in the outputs and a free constant, or None if the rounds find none."""
    error = problem.error(modes)
    fit = LinearFit(problem.with_penalty_points(error), modes.normalized(problem.response.omega), problem.ridge(error))
    margin = np.clip(_MARGIN_FRACTION * error, _MIN_MARGIN, _MAX_MARGIN)
    grid = _first_grid(modes)

    modes = fit.modes
    y = np.zeros(fit.solution.size)
    G = np.zeros((0, len(y)))
    h = np.zeros(0)
    idle_rounds = np.zeros(0)
    for _ in range(_MAX_ROUNDS):
        omega, which, grid = _find_violations(modes, grid, kind)
        if len(omega) == 0:
            return modes

        values = modes(omega)
        rows, excess = _cuts(fit, values, omega, which, kind)
        excess += _margins(problem, values, omega, margin, kind)
        row_norms = np.linalg.norm(rows, axis=1).clip(TINY)
        G = np.vstack([G, rows / row_norms[:, None]])
        h = np.append(h, (rows @ y - excess) / row_norms)

        solution = least_distance(G, h)
        if solution is None:
            return None
        y, is_binding = solution
        modes = _modes_at(fit, y)

        idle_rounds = np.where(is_binding, 0, np.append(idle_rounds, np.zeros(len(rows))) + 1)
        is_kept = idle_rounds < _MAX_IDLE_ROUNDS
        G = G[is_kept]
        h = h[is_kept]
        idle_rounds = idle_rounds[is_kept]
    return None


def least_distance(G: Array, h: Array) -> tuple[Array, Array] | None:
    """Return the shortest y with G y ≤ h and which constraints bind, or None if there is none."""
    size = max(-h.min(), TINY)
    matrix = -np.vstack([G.T, h / size])
    target = np.append(np.zeros(G.shape[1]), 1)
    try:
        multipliers = nnls(matrix, target, maxiter=_NNLS_ITERATIONS_PER_CUT * len(h))[0]
    except RuntimeError:
        return None
    residual = matrix @ multipliers - target
    if -residual[-1] < _MIN_FEASIBLE_RESIDUAL:
        return None
    return -size * residual[:-1] / residual[-1], multipliers > 0


def _modes_at(fit: LinearFit, y: Array) -> Modes:
    """Return the model with the outputs X = X₀ + R⁻¹y."""
    Y = y.reshape(fit.solution.shape)
    change = np.hstack([spla.solve_triangular(design.R, Y[:, group]) for design, group in fit.designs])
    return fit.modes_at(fit.solution + change)


def _first_grid(modes: Modes) -> Array:
    """Return frequencies from 0 to practically infinity, with some around each resonance."""
    magnitudes = abs(modes.poles)
    around = abs(modes.poles.imag + np.outer(_GRID_OFFSETS, modes.poles.real)).ravel()
    spread = PASSIVITY_GRID.over(magnitudes.min(), magnitudes.max())
    return np.unique(np.concatenate([[0, _INFINITY_FACTOR * magnitudes.max()], around, spread]))


def _find_violations(modes: Modes, grid: Array, kind: str) -> tuple[Array, Array, Array]:
    """Return the frequency and the index of the singular value or eigenvalue at each violation, and the next grid.

    Only if the grid shows no violation does the Hamiltonian test run. What it finds joins the grid.
    """
    peaks, which = _violation_peaks(modes(grid), kind)
    if len(peaks):
        return grid[peaks], which, grid
    finer = np.union1d(grid, critical_frequencies(modes.realization(), kind))
    peaks, which = _violation_peaks(modes(finer), kind)
    with_neighbours = (peaks[:, None] + [-1, 0, 1]).clip(0, len(finer) - 1)
    return finer[peaks], which, np.union1d(grid, finer[with_neighbours])


def _violation_peaks(values: Array, kind: str) -> tuple[Array, ...]:
    """Return the indices of the frequency and of the singular value or eigenvalue at each peak of a violation."""
    sizes = violations(values, kind) / scales(values, kind)[:, None]
    padded = np.pad(sizes, [(1, 1), (0, 0)], constant_values=-np.inf)
    is_local_maximum = (sizes > padded[:-2]) & (sizes >= padded[2:])
    return np.nonzero(is_local_maximum & (sizes > _TOLERANCE_FRACTION * TOLERANCE))


def _cuts(fit: LinearFit, values: Array, omega: Array, which: Array, kind: str) -> tuple[Array, Array]:
    """Return the gradient of each violation with respect to y, and its size."""
    each = np.arange(len(omega))
    if kind == 'scattering':
        left, _, right = np.linalg.svd(values)
        u = left[each, :, which]
        v = right[each, which].conj()
    else:
        v = np.linalg.eigh(values + values.conj().swapaxes(1, 2))[1][each, :, which]
        u = -v
    functions = partial_fractions(omega, fit.modes.poles, constant=True)
    gradients = []
    for design, group in fit.designs:
        columns = sum(design.columns(j, functions) * v[:, j] for j in design.inputs)
        columns = spla.solve_triangular(design.R, columns, trans='T')
        gradients.append((columns.T[:, :, None] * u[:, None, group].conj()).real)
    return np.concatenate(gradients, axis=2).reshape(len(omega), -1), violations(values, kind)[each, which]


def _margins(problem: Problem, values: Array, omega: Array, margin: float, kind: str) -> Array:
    """Return the amount by which each cut is tightened.

    A known constant may be passive by less than the margin, so the margin fades towards it.
    """
    response = problem.response
    scale = 1 if kind == 'scattering' else np.minimum(scales(values, kind), response.peak)
    margins = margin * scale
    if response.at_infinity is None:
        return margins * np.ones(len(omega))
    room_at_infinity = max(-violations(response.at_infinity[None], kind)[0, 0], 0)
    return np.minimum(margins, room_at_infinity / 2 + margins / (1 + (omega / response.omega[0]) ** 2))
