"""Moving poles and inputs to lower the error: Levenberg-Marquardt, with the outputs eliminated."""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla

from pymor_spa.fitting.least_squares import LinearFit, Target, normalized, refitted
from pymor_spa.fitting.modes import Modes
from pymor_spa.linalg.basics import Array, norm

#: The least width of a resonance, in gaps between samples. A narrower one could hide there and fit the noise.
VISIBLE = 0.25
#: A step for all inputs has to fit these sizes. Otherwise the inputs follow by linear fits.
_MOST_UNKNOWNS, _MOST_JACOBIAN_ENTRIES = 2500, 50_000_000


def sample_gaps(omega: Array, poles: Array) -> Array:
    """Return the width of the unsampled interval at each pole's frequency; beyond the band, the distance to it."""
    at = abs(poles.imag)
    spacing = np.interp(at, (omega[1:] + omega[:-1]) / 2, np.diff(omega))
    return spacing + np.maximum(omega[0] - at, at - omega[-1]).clip(0)


def damped(omega: Array, modes: Modes, floor: float) -> Modes:
    """Keep each resonance at least `floor` sample gaps wide, and within reach of the band."""
    poles = modes.poles / np.maximum(1, abs(modes.poles) / (1e4 * omega[-1]))
    return replace(modes, poles=np.minimum(poles.real, -floor * sample_gaps(omega, poles)) + 1j * poles.imag)


def refined(target: Target, modes: Modes, floor: float, steps: int, goal: float = 0.0) -> Modes:
    """Return modes with a smaller error. Stops at the error `goal`, or when little is left to gain."""
    if target.values.shape[2] > target.values.shape[1]:
        return refined(target.transposed(), modes.transposed(), floor, steps, goal).transposed()
    modes = refitted(target, damped(target.omega, modes, floor))
    count, _, m = target.values.shape
    unknowns = modes.order * (1 + m)
    moves_inputs = m > 1 and unknowns <= _MOST_UNKNOWNS and 2 * count * m * unknowns <= _MOST_JACOBIAN_ENTRIES
    damping, errors, guarded_at = 1e-2, [target.error(modes)], np.inf
    while len(errors) <= steps and errors[-1] > max(goal, 1e-13):
        if errors[-1] < 0.8 * guarded_at or not (moves_inputs or m == 1):
            guarded, guarded_at = target.guarded(errors[-1]), errors[-1]
            current = LinearFit(guarded, normalized(modes))
        step = _Step(guarded, target.omega, current, floor, moves_inputs)
        while True:
            moved = step.take(damping)
            trial = None if moved is None else LinearFit(guarded, moved)
            if trial is not None and trial.cost < current.cost:
                break
            damping *= 5
            if damping > 1e4:
                return modes
        current, damping = trial, max(damping / 4, 1e-12)
        modes = trial.modes if moves_inputs or m == 1 else refitted(target, trial.modes, 1)
        errors.append(target.error(modes))
        if len(errors) > 4 and errors[-1] > 0.995 * errors[-5]:
            break
    return modes


class _Step:
    """The Gauss-Newton equations in Kaufman's variable projection."""

    def __init__(self, target: Target, sampled: Array, fit: LinearFit, floor: float, moves_inputs: bool) -> None:
        self._omega, self._modes, self._floor = sampled, fit.modes, floor
        modes, paired = fit.modes, fit.modes.paired
        b = modes.inputs
        size = np.linalg.norm(b, axis=1, keepdims=True)
        unit = b / size
        # Changes along b itself would only rescale the outputs.
        axes = np.eye(b.shape[1] * moves_inputs)
        self._directions = [(axis - unit * (unit.conj() @ axis)[:, None]) * size for axis in axes]
        F = np.hstack(
            [
                target.columns(modes.poles, b, 2),
                *(target.columns(modes.poles, direction) for direction in self._directions),
            ]
        )

        # The derivative by unknown i is F[:, i] ⊗ own[i] + F[:, partner[i]] ⊗ other[i].
        count, r, groups = len(paired), modes.order, 1 + len(self._directions)
        partner = np.concatenate([np.where(paired, count + np.cumsum(paired) - 1, 0), np.flatnonzero(paired)])
        partner = (partner + r * np.arange(groups)[:, None]).ravel()
        c = modes.outputs
        own, other = (np.tile(np.vstack(x), (groups, 1)) for x in ([c.real, c[paired].real], [c.imag, -c[paired].imag]))
        overlap, slopes = fit.basis.T @ F, F.T @ fit.residual
        gram = F.T @ F - overlap.T @ overlap
        cross = gram[:, partner] * (own @ other.T)
        normal = gram * (own @ own.T) + cross + cross.T + gram[partner][:, partner] * (other @ other.T)
        gradient = np.sum(slopes * own + slopes[partner] * other, axis=1)

        self._free = np.ones(len(gradient), bool)
        at_floor = modes.poles.real >= -1.001 * floor * sample_gaps(sampled, modes.poles)
        self._free[:count] = ~(at_floor & (gradient[:count] > 0))
        # Measuring steps in the width of each resonance keeps faint modes from jumping far.
        widths = np.concatenate([modes.poles.real, modes.poles.real[paired]])
        units = np.concatenate([-widths, np.ones(r * (groups - 1))])
        diagonal = normal.diagonal() * units**2
        self._scale = (units / np.sqrt(diagonal.clip(0) + 1e-3 * norm(fit.residual) ** 2 + 1e-300))[self._free]
        self._normal = normal[self._free][:, self._free] * self._scale * self._scale[:, None]
        self._gradient = gradient[self._free] * self._scale

    def take(self, damping: float) -> Modes | None:
        modes, paired, step = self._modes, self._modes.paired, np.zeros(len(self._free))
        try:
            factor = spla.cho_factor(self._normal + damping * np.eye(len(self._normal)), check_finite=False)
        except np.linalg.LinAlgError:
            return None
        step[self._free] = self._scale * spla.cho_solve(factor, self._gradient, check_finite=False)
        parts = step.reshape(-1, modes.order)
        change = parts[:, : len(paired)].astype(complex)
        change[:, paired] += 1j * parts[:, len(paired) :]
        poles = modes.poles + change[0]
        # Poles approach the axes by degrees. A pair stays a pair.
        poles = np.minimum(poles.real, modes.poles.real / 4) + 1j * np.maximum(poles.imag, modes.poles.imag / 4)
        inputs = modes.inputs + sum(x[:, None] * d for x, d in zip(change[1:], self._directions, strict=True))
        return damped(self._omega, replace(modes, poles=poles, inputs=inputs), self._floor)
