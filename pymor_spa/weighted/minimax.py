"""Lowering the weighted error of a reduced model by damped Gauss–Newton steps, at a fixed value at s₀.

In the variable σ = 1/(s − s₀), the model is D + C (σI − A)⁻¹B with the value at s₀ as its D, which stays as it is.
The change (A + ΔL C, B + ΔB) has as many parameters as the transfer function, and to first order it adds

    Y Θ Z,     Y = C (σI − A)⁻¹,     Θ = [ΔL, ΔB],     Z = [Y B; I].

The largest error is approached through the sum of the p-th powers of the weighted errors' singular values over the
grid, for a growing p. Its Gauss–Newton matrix is a sum of Kronecker products of YᴴY and Z Zᴴ, plus one term of rank one
for each frequency. Nothing in the error speaks for frequencies without weight, so further terms of the sum hold the
gain there down. A step that raises the sum, or moves a pole too near the axis, is tried again with more damping.

Approaching the largest error through a growing p is Pólya's algorithm, and the damping is that of Levenberg and
Marquardt. The parametrization is derived here.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as spla

from pymor_spa.linalg.basics import TINY, Array
from pymor_spa.linalg.schur import block_eigenvalues, stability_margin
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.reciprocal import reciprocal_matrices
from pymor_spa.models.transforms.s_plane import axis_points, to_s_plane
from pymor_spa.weighted.error import WeightedError

#: The power p takes these values in turn. At the last one, an error 5% below the largest has next to no say.
_POWERS = (4, 16, 64)
#: Each power gets no more steps than this.
_MAX_STEPS = 20
#: Fewer steps than this are not worth starting on.
_MIN_STEPS = 2
#: Each power may take so many multiplications, which is about a tenth of a second, ...
_WORK_PER_POWER = 6e8
#: ... or as many as the fewest steps need, up to this many.
_MAX_WORK_PER_POWER = 2e10
#: A frequency costs about this many multiplications in overhead, for each entry of its matrices.
_OVERHEAD_PER_ENTRY = 2000
#: A step that lowers the cost by less than this fraction ends the work on a power.
_MIN_RELATIVE_DECREASE = 2e-3
#: The Levenberg–Marquardt damping starts at this value for each power.
_INITIAL_DAMPING = 1e-4
#: A step that succeeds multiplies it by this factor, ...
_DAMPING_DECREASE = 0.1
#: ... and one that fails by this.
_DAMPING_INCREASE = 8
#: So many failures in a row end the work on a power.
_MAX_FAILURES = 8
#: A reduced model may have this multiple of the original's peak gain. Plain SPA seldom has more.
_MAX_RELATIVE_GAIN = 2
#: Poles may get this much slower, faster or less damped than any of the original or of the starting model.
_POLE_RANGE_FACTOR = 3
#: A frequency whose weight in the sum is below this fraction of the largest is left out of the Gauss–Newton matrix.
_MIN_FREQUENCY_WEIGHT = 1e-8
#: The gain is held down at the model's resonances, and at so many penalty points all over the axis.
_PENALTY_POINTS = 40


def minimax_refinement(rom: StateSpace, measure: WeightedError, s0: float) -> StateSpace | None:
    """Return a stable model with the same value at s0 and most likely a smaller error, or `None` if it is too costly.

    Unstable poles of `rom` are mirrored first.
    """
    problem = _Problem(_mirrored(rom), measure, s0)
    unknowns = rom.order * sum(rom.D.shape)
    work_per_frequency = unknowns**2 + _OVERHEAD_PER_ENTRY * (rom.order + rom.D.size)
    work_per_step = len(problem.target.omega) * work_per_frequency + unknowns**3
    if rom.order == 0 or _MIN_STEPS * work_per_step > _MAX_WORK_PER_POWER:
        return None
    steps = int(np.clip(_WORK_PER_POWER / work_per_step, _MIN_STEPS, _MAX_STEPS))

    system = _in_sigma(problem.start, s0)
    if np.isfinite(s0):  # mirroring has changed the value at s0
        system = replace(system, D=rom.D + rom.C @ np.linalg.solve(s0 * np.eye(rom.order) - rom.A, rom.B))
    iterate = problem.evaluate(system)
    best = iterate
    for power in _POWERS:
        iterate = _descend(problem, iterate, power, steps)
        best = min(best, iterate, key=lambda each: (each.exceeds_gain_limit, each.error))
    return _in_s(best.system, s0)


def _in_sigma(system: StateSpace, s0: float) -> StateSpace:
    """Change the variable from s to σ = 1/(s − s₀). For s₀ = ∞, σ is s itself."""
    if np.isinf(s0):
        return system
    return reciprocal_matrices(replace(system, A=system.A - s0 * np.eye(system.order)))


def _in_s(system: StateSpace, s0: float) -> StateSpace:
    """Undo `_in_sigma`."""
    if np.isinf(s0):
        return system
    shifted = reciprocal_matrices(system)
    return replace(shifted, A=shifted.A + s0 * np.eye(system.order))


@dataclass(frozen=True)
class _Terms:
    """Residuals, their singular values, and the Y and Z of their changes, at some frequencies."""

    residuals: Array
    values: Array
    Y: Array
    Z: Array

    def scaled(self, factor: float) -> '_Terms':
        return _Terms(factor * self.residuals, factor * self.values, factor * self.Y, self.Z)


@dataclass(frozen=True)
class _Iterate:
    """A model in the variable σ, with its weighted errors, and its gains at the penalty points over their limit."""

    system: StateSpace
    errors: _Terms
    gains: _Terms

    @property
    def error(self) -> float:
        return float(self.errors.values.max())

    @property
    def exceeds_gain_limit(self) -> bool:
        return bool(self.gains.values.max() > 1)

    def terms(self, level: float) -> list[_Terms]:
        """Return all terms, in units in which an error of `level` counts as much as a gain at the limit."""
        return [self.errors.scaled(1 / level), self.gains]

    def cost(self, level: float, power: int) -> float:
        """Return the p-norm of the singular values of those terms."""
        values = np.append(self.errors.values / level, self.gains.values)
        return float(values.max() * np.sum((values / values.max()) ** power) ** (1 / power))


class _Problem:
    """The grid on which models in the variable σ are measured, and the region in which their poles have to stay."""

    def __init__(self, start: StateSpace, measure: WeightedError, s0: float) -> None:
        self.start = start
        self.target = measure.target_for(start)
        self._measure = measure
        self._s0 = s0
        poles = np.append(measure.s_plane_poles, to_s_plane(start.poles(), measure.sampling_time))
        self._min_magnitude = min(abs(poles), default=0) / _POLE_RANGE_FACTOR
        self._max_magnitude = np.inf if measure.sampling_time else max(abs(poles), default=0) * _POLE_RANGE_FACTOR
        self._min_damping_ratio = min(-poles.real / abs(poles), default=1) / _POLE_RANGE_FACTOR

    def evaluate(self, system: StateSpace) -> _Iterate:
        """Evaluate a model, with its Y and Z, at the target's frequencies and then at the penalty points."""
        target = self.target
        p, m = system.D.shape
        form, Q = system.schur_form()
        resonances = self._s_plane_poles(block_eigenvalues(form.A)).imag
        penalized = np.append(_penalty_grid(self._measure), resonances)
        points = axis_points(np.append(target.omega, penalized[penalized > 0]), system.sampling_time)
        sigma = points if np.isinf(self._s0) else 1 / (points - self._s0)

        Y = form.dual().states(sigma).swapaxes(1, 2).reshape(-1, form.order) @ Q.T[::-1]
        G = (Y @ system.B).reshape(-1, p, m)
        Y = Y.reshape(len(G), p, -1)
        Z = np.hstack([G, np.broadcast_to(np.eye(m), (len(G), m, m))])

        k = len(target.omega)
        gain_limit = _MAX_RELATIVE_GAIN * self._measure.peak
        errors = target.left @ (target.values - G[:k] - system.D) @ target.right
        gains = -(G[k:] + system.D) / gain_limit
        return _Iterate(
            system,
            _Terms(errors, _singular_values(errors), target.left @ Y[:k], Z[:k] @ target.right),
            _Terms(gains, _singular_values(gains), Y[k:] / gain_limit, Z[k:]),
        )

    def admits(self, system: StateSpace) -> bool:
        """Tell whether the poles are stable, in range, and damped enough for the grid to see their resonances."""
        poles = self._s_plane_poles(np.linalg.eigvals(system.A))
        is_in_range = (abs(poles) >= self._min_magnitude) & (abs(poles) <= self._max_magnitude)
        is_damped = -poles.real >= self._min_damping_ratio * abs(poles)
        if not np.all(is_in_range & is_damped):
            return False
        resonant = poles[(poles.imag > 0) & self._measure.weighting.contains(poles.imag)]
        distances_to_grid = abs(resonant.imag[:, None] - self.target.omega).min(axis=1)
        return bool(np.all(distances_to_grid <= -resonant.real))

    def _s_plane_poles(self, eigenvalues: Array) -> Array:
        """Convert poles in the variable σ."""
        with np.errstate(all='ignore'):
            poles = eigenvalues if np.isinf(self._s0) else self._s0 + 1 / eigenvalues
            return to_s_plane(poles, self._measure.sampling_time)


def _penalty_grid(measure: WeightedError) -> Array:
    omega = measure.everywhere.omega
    return np.geomspace(omega[0], omega[-1], _PENALTY_POINTS)


def _singular_values(matrices: Array) -> Array:
    if min(matrices.shape[1:]) == 1:
        return np.linalg.norm(matrices, axis=(1, 2))[:, None]
    return np.linalg.svd(matrices, compute_uv=False)


def _descend(problem: _Problem, iterate: _Iterate, power: int, steps: int) -> _Iterate:
    """Take up to so many Levenberg–Marquardt steps for one power."""
    damping = _INITIAL_DAMPING
    for _ in range(steps):
        level = max(iterate.error, TINY)
        cost = iterate.cost(level, power)
        matrix, descent = _normal_equations(iterate, level, cost, power)
        scale = 1 / np.sqrt(matrix.diagonal().clip(TINY))
        matrix = scale[:, None] * matrix * scale

        for _ in range(_MAX_FAILURES):
            _, step, has_failed = spla.lapack.dposv(matrix + damping * np.eye(len(matrix)), scale * descent)
            trial = _stepped(iterate.system, scale * step)
            is_admitted = not has_failed and np.isfinite(step).all() and problem.admits(trial)
            if is_admitted:
                found = problem.evaluate(trial)
                if found.cost(level, power) < cost:
                    break
            damping *= _DAMPING_INCREASE
        else:  # no damping gave a better model
            return iterate

        iterate = found
        damping *= _DAMPING_DECREASE
        has_stagnated = iterate.cost(level, power) > (1 - _MIN_RELATIVE_DECREASE) * cost
        if has_stagnated:
            break
    return iterate


def _stepped(system: StateSpace, step: Array) -> StateSpace:
    """Return (A + ΔL C, B + ΔB), given the entries of Θ = [ΔL, ΔB] row by row."""
    delta_L, delta_B = np.hsplit(step.reshape(system.order, -1), [len(system.C)])
    return replace(system, A=system.A + delta_L @ system.C, B=system.B + delta_B)


def _normal_equations(iterate: _Iterate, level: float, cost: float, power: int) -> tuple[Array, Array]:
    """Add up the quadratic models of the errors and of the gains, in units in which the cost is 1."""
    errors, gains = iterate.terms(level)
    error_matrix, error_descent = _quadratic_model(errors.scaled(1 / cost), power)
    gain_matrix, gain_descent = _quadratic_model(gains.scaled(1 / cost), power)
    return error_matrix + gain_matrix, error_descent + gain_descent


def _quadratic_model(terms: _Terms, power: int) -> tuple[Array, Array]:
    """Return the Gauss–Newton matrix and the direction of descent, for the entries of Θ row by row."""
    weights = terms.values[:, 0] ** (power - 2)
    used = weights > _MIN_FREQUENCY_WEIGHT
    weights = weights[used]
    Y = terms.Y[used]
    Z = terms.Z[used]
    count, _, r = Y.shape
    k = Z.shape[1]
    Yh = Y.conj().swapaxes(1, 2)
    Zh = Z.conj().swapaxes(1, 2)

    # Each frequency has its own direction of steepest descent.
    U, values, Vh = np.linalg.svd(terms.residuals[used], full_matrices=False)
    relative_powers = (values / values[:, :1])[:, None] ** (power - 1)
    directions = (Yh @ (U * relative_powers) @ (Vh @ Zh)).real.reshape(count, r * k)
    descent = (weights * values[:, 0]) @ directions

    # One product sums the Kronecker products over all frequencies.
    YhY = (weights[:, None, None] * Yh @ Y).reshape(count, r * r)
    ZZh = (Z @ Zh).reshape(count, k * k)
    kronecker = (np.vstack([YhY.real, YhY.imag]).T @ np.vstack([ZZh.real, ZZh.imag])).reshape(r, r, k, k)
    rank_one_factors = np.sqrt((power - 2) * weights)[:, None] * directions
    matrix = kronecker.swapaxes(1, 2).reshape(r * k, r * k) + rank_one_factors.T @ rank_one_factors
    return matrix, descent


def _mirrored(rom: StateSpace) -> StateSpace:
    """Reflect the unstable poles in the boundary of stability."""
    form, Q = rom.schur_form()
    poles = block_eigenvalues(form.A)
    is_unstable = stability_margin(poles, rom.discrete) <= 0
    if not is_unstable.any():
        return rom
    T = form.A
    if rom.discrete:
        T = T / np.where(is_unstable, abs(poles) ** 2, 1)[:, None]
    else:
        T = T - np.diag(2 * poles.real * is_unstable)
    return replace(rom, A=Q @ T @ Q.T)
