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

#: The powers p. At the last one, an error 5% below the largest has next to no say.
_POWERS = (4, 16, 64)
#: The most steps for each power, and the fewest that are worth starting on.
_MOST_STEPS, _FEWEST_STEPS = 20, 2
#: The multiplications to spend on each power, which take about a tenth of a second, ...
_WORK = 6e8
#: ... or as many as the fewest steps need, up to this many.
_MOST_WORK = 2e10
#: A frequency costs about this many multiplications in overhead, for each entry of its matrices.
_OVERHEAD = 2000
#: A step that gains less than this fraction ends the work on a power.
_STALLED = 2e-3
#: The damping at first, its factors after a success and a failure, and the failures in a row that end the work.
_FIRST_DAMPING, _EASING, _STIFFENING, _MOST_FAILURES = 1e-4, 0.1, 8, 8
#: A reduced model may have this multiple of the original's peak gain. Plain SPA seldom has more.
_GAIN_LIMIT = 2
#: Poles may get this much slower, faster or less damped than any of the original or of the starting model.
_POLE_LEEWAY = 3
#: A frequency with less of the largest share in the sum is left out of the Gauss–Newton matrix.
_NEGLIGIBLE = 1e-8
#: The gain is held down at the model's resonances, and at so many points all over the axis.
_GUARD_POINTS = 40


def minimax_refinement(rom: StateSpace, measure: WeightedError, s0: float) -> StateSpace | None:
    """Return a stable model with the same value at s0 and most likely a smaller error, or `None` if it is too costly.

    Unstable poles of `rom` are mirrored first.
    """
    problem = _Problem(_mirrored(rom), measure, s0)
    size = rom.order * sum(rom.D.shape)
    work = len(problem.target.omega) * (size**2 + _OVERHEAD * (rom.order + rom.D.size)) + size**3
    if rom.order == 0 or _FEWEST_STEPS * work > _MOST_WORK:
        return None
    start = problem.start
    system = start if np.isinf(s0) else reciprocal_matrices(replace(start, A=start.A - s0 * np.eye(rom.order)))
    if np.isfinite(s0):  # mirroring changed it
        system = replace(system, D=rom.D + rom.C @ np.linalg.solve(s0 * np.eye(rom.order) - rom.A, rom.B))
    best = point = problem.evaluate(system)
    for power in _POWERS:
        point = _descend(problem, point, power, int(np.clip(_WORK / work, _FEWEST_STEPS, _MOST_STEPS)))
        best = min(best, point, key=lambda point: (point.excess > 1, point.error))
    if np.isinf(s0):
        return best.system
    shifted = reciprocal_matrices(best.system)
    return replace(shifted, A=shifted.A + s0 * np.eye(rom.order))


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
class _Point:
    """A model in the variable σ, with its weighted errors, and its gains over the limit."""

    system: StateSpace
    errors: _Terms
    gains: _Terms

    @property
    def error(self) -> float:
        return float(self.errors.values.max())

    @property
    def excess(self) -> float:
        return float(self.gains.values.max())

    def terms(self, level: float) -> list[_Terms]:
        """Return all terms, in units in which an error of `level` counts as much as a gain at the limit."""
        return [self.errors.scaled(1 / level), self.gains]

    def cost(self, level: float, power: int) -> float:
        values = np.append(self.errors.values / level, self.gains.values)
        return float(values.max() * np.sum((values / values.max()) ** power) ** (1 / power))


class _Problem:
    def __init__(self, start: StateSpace, measure: WeightedError, s0: float) -> None:
        self.start, self.target, self._measure, self._s0 = start, measure.target_for(start), measure, s0
        rates = np.append(measure.s_plane_poles, to_s_plane(start.poles(), measure.step))
        self._slowest = min(abs(rates), default=0) / _POLE_LEEWAY
        self._fastest = np.inf if measure.step else max(abs(rates), default=0) * _POLE_LEEWAY
        self._least_damping = min(-rates.real / abs(rates), default=1) / _POLE_LEEWAY

    def evaluate(self, system: StateSpace) -> _Point:
        (form, Q), target, (p, m) = system.schur_form(), self.target, system.D.shape
        guarded = np.append(_guard_grid(self._measure), self._rates(block_eigenvalues(form.A)).imag)
        points = axis_points(np.append(target.omega, guarded[guarded > 0]), system.sampling_time)
        points = points if np.isinf(self._s0) else 1 / (points - self._s0)
        Y = form.dual().states(points).swapaxes(1, 2).reshape(-1, form.order) @ Q.T[::-1]
        G = (Y @ system.B).reshape(-1, p, m)
        Y, Z = Y.reshape(len(G), p, -1), np.hstack([G, np.broadcast_to(np.eye(m), (len(G), m, m))])
        k, limit = len(target.omega), _GAIN_LIMIT * self._measure.peak
        errors, gains = target.left @ (target.values - G[:k] - system.D) @ target.right, -(G[k:] + system.D) / limit
        return _Point(
            system,
            _Terms(errors, _singular_values(errors), target.left @ Y[:k], Z[:k] @ target.right),
            _Terms(gains, _singular_values(gains), Y[k:] / limit, Z[k:]),
        )

    def admits(self, system: StateSpace) -> bool:
        """Tell whether the poles are stable, in range, and damped enough for the grid to see their resonances."""
        rates, omega = self._rates(np.linalg.eigvals(system.A)), self.target.omega
        is_in_range = (abs(rates) >= self._slowest) & (abs(rates) <= self._fastest)
        if not np.all(is_in_range & (-rates.real >= self._least_damping * abs(rates))):
            return False
        rates = rates[(rates.imag > 0) & self._measure.weighting.contains(rates.imag)]
        return bool(np.all(abs(rates.imag[:, None] - omega).min(axis=1) <= -rates.real))

    def _rates(self, eigenvalues: Array) -> Array:
        with np.errstate(all='ignore'):
            return to_s_plane(eigenvalues if np.isinf(self._s0) else self._s0 + 1 / eigenvalues, self._measure.step)


def _guard_grid(measure: WeightedError) -> Array:
    omega = measure.everywhere.omega
    return np.geomspace(omega[0], omega[-1], _GUARD_POINTS)


def _singular_values(matrices: Array) -> Array:
    if min(matrices.shape[1:]) == 1:
        return np.linalg.norm(matrices, axis=(1, 2))[:, None]
    return np.linalg.svd(matrices, compute_uv=False)


def _descend(problem: _Problem, point: _Point, power: int, steps: int) -> _Point:
    damping = _FIRST_DAMPING
    for _ in range(steps):
        level, system = max(point.error, TINY), point.system
        cost = point.cost(level, power)
        models = [_quadratic_model(terms.scaled(1 / cost), power) for terms in point.terms(level)]
        matrix, descent = models[0][0] + models[1][0], models[0][1] + models[1][1]
        scale = 1 / np.sqrt(matrix.diagonal().clip(TINY))
        matrix = scale[:, None] * matrix * scale
        for _ in range(_MOST_FAILURES):
            _, step, has_failed = spla.lapack.dposv(matrix + damping * np.eye(len(matrix)), scale * descent)
            L, B = np.hsplit((scale * step).reshape(system.order, -1), [len(system.C)])
            trial = replace(system, A=system.A + L @ system.C, B=system.B + B)
            is_admitted = not has_failed and np.isfinite(step).all() and problem.admits(trial)
            if is_admitted and (found := problem.evaluate(trial)).cost(level, power) < cost:
                break
            damping *= _STIFFENING
        else:
            break
        point, damping = found, damping * _EASING
        if point.cost(level, power) > (1 - _STALLED) * cost:
            break
    return point


def _quadratic_model(terms: _Terms, power: int) -> tuple[Array, Array]:
    """Return the Gauss–Newton matrix and the direction of descent, for the entries of Θ row by row."""
    shares = terms.values[:, 0] ** (power - 2)
    used = shares > _NEGLIGIBLE
    shares, Y, Z = shares[used], terms.Y[used], terms.Z[used]
    count, r, k = len(Y), Y.shape[2], Z.shape[1]
    Yh, Zh = Y.conj().swapaxes(1, 2), Z.conj().swapaxes(1, 2)
    U, values, Vh = np.linalg.svd(terms.residuals[used], full_matrices=False)
    pulls = (Yh @ (U * (values / values[:, :1])[:, None] ** (power - 1)) @ (Vh @ Zh)).real.reshape(count, r * k)
    outer, inner = (shares[:, None, None] * Yh @ Y).reshape(count, r * r), (Z @ Zh).reshape(count, k * k)
    kronecker = (np.vstack([outer.real, outer.imag]).T @ np.vstack([inner.real, inner.imag])).reshape(r, r, k, k)
    rows = np.sqrt((power - 2) * shares)[:, None] * pulls
    return kronecker.swapaxes(1, 2).reshape(r * k, r * k) + rows.T @ rows, (shares * values[:, 0]) @ pulls


def _mirrored(rom: StateSpace) -> StateSpace:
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
