"""The best outputs for given poles and inputs: a linear least squares problem."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as spla

from pymor_spa.fitting.modes import Modes
from pymor_spa.frequency.samples import Response
from pymor_spa.linalg.basics import Array, norm

#: The ratio of neighbouring guards' distances from the band.
_GUARD_SPACING = 1.6


@dataclass(frozen=True)
class Target:
    """Samples to fit. The constant term is fixed if it is given."""

    omega: Array
    values: Array
    constant: Array | None
    weights: Array | float = 1.0

    @classmethod
    def of(cls, response: Response) -> 'Target':
        return cls(response.omega, response.values, response.at_infinity)

    def transposed(self) -> 'Target':
        constant = None if self.constant is None else self.constant.T
        return replace(self, values=self.values.swapaxes(1, 2), constant=constant)

    def error(self, modes: Modes) -> float:
        """Return the relative RMS error."""
        return norm(modes(self.omega) - self.values) / (norm(self.values) or 1)

    def guarded(self, error: float) -> 'Target':
        """Add faint zero samples beyond the band, where the gain could otherwise grow without bound.

        At a guard, a gain as large as the data's peak costs as much as a sample at the given relative error.
        """
        omega = self.omega
        steps = _GUARD_SPACING ** np.arange(200)
        above, below = omega[-1] + (omega[-1] - omega[-2]) * steps, omega[0] - (omega[1] - omega[0]) * steps
        guards = np.concatenate([above[above < 1e2 * omega[-1]], below[below > 0], omega[0] / steps[1:10], [0]])
        guards = np.append(guards, 1e6 * omega[-1])
        weight = error * norm(self.values) / np.sqrt(self.values.size) / (abs(self.values).max() or 1)
        values = np.pad(self.values, [(0, len(guards)), (0, 0), (0, 0)])
        weights = np.append(np.ones(len(omega)), np.full(len(guards), max(weight, 1e-12)))
        return Target(np.append(omega, guards), values, self.constant, weights[:, None, None])

    def columns(self, poles: Array, inputs: Array, power: int = 1) -> Array:
        """Return the responses of bᵀ/(s − λ)^power plus its conjugate term, to the output 1 and, for pairs, to i."""
        s = 1j * self.omega[:, None, None]
        direct, mirror = inputs.T * (1 / (s - poles)) ** power, inputs.T.conj() * (1 / (s - poles.conj())) ** power
        return self.rows(np.concatenate([direct + mirror, 1j * (direct - mirror)[:, :, poles.imag != 0]], axis=2))

    def rows(self, blocks: Array) -> Array:
        """Return a weighted row for each frequency and input; the real parts come first."""
        rows = np.array([blocks.real, blocks.imag])
        rows *= self.weights
        return rows.reshape(2 * len(blocks) * blocks.shape[1], blocks.shape[2])


def normalized(modes: Modes) -> Modes:
    """Scale the inputs so that the size of a mode's output is its peak gain."""
    inputs = np.where(modes.inputs.any(axis=1, keepdims=True), modes.inputs, 1)
    factors = (abs(modes.poles.real) / np.linalg.norm(inputs, axis=1))[:, None]
    return replace(modes, inputs=inputs * factors, outputs=modes.outputs / factors)


class LinearFit:
    """Minimizes the weighted squared error plus `ridge`² times the squared outputs."""

    def __init__(self, target: Target, modes: Modes, ridge: float | None = None) -> None:
        """The default ridge is far weaker than the guards. It only keeps modes from cancelling to many digits."""
        ridge = 1e-3 * float(np.min(target.weights)) if ridge is None else ridge
        columns, (count, _, m) = target.columns(modes.poles, modes.inputs), target.values.shape
        values, r, fixed = target.values, modes.order, target.constant
        if fixed is None:
            columns = np.hstack([columns, target.rows(np.tile(np.eye(m), (count, 1, 1)))])
        else:
            values = values - fixed
        rhs = target.rows(values.swapaxes(1, 2))
        penalized = np.vstack([columns, ridge * np.eye(r, columns.shape[1])])
        Q, self._R = spla.qr(penalized, mode='economic', overwrite_a=True, check_finite=False)
        #: The rows of the orthonormal basis that belong to the samples.
        self.basis: Array = Q[: len(rhs)]
        self._solution = spla.solve_triangular(self._R, self.basis.T @ rhs, check_finite=False)
        self.residual: Array = rhs - columns @ self._solution
        self.cost = norm(self.residual) ** 2 + (ridge * norm(self._solution[:r])) ** 2
        outputs = self._solution[: len(modes.poles)].astype(complex)
        outputs[modes.paired] += 1j * self._solution[len(modes.poles) : r]
        self.modes = replace(modes, outputs=outputs, constant=self._solution[r:].T if fixed is None else fixed)

    def removal_costs(self) -> Array:
        """Return how much the cost would grow without each mode."""
        inverse = spla.solve_triangular(self._R, np.eye(len(self._R)), check_finite=False)
        paired = self.modes.paired
        partners = len(paired) + np.cumsum(paired) - 1
        costs = []
        for k in range(len(paired)):
            rows = [k, partners[k]] if paired[k] else [k]
            costs.append(norm(np.linalg.lstsq(inverse[rows], self._solution[rows], rcond=None)[0]) ** 2)
        return np.array(costs)


def refitted(target: Target, modes: Modes, rounds: int = 2) -> Modes:
    """Keep the stable poles, and fit the inputs and the outputs in turn."""
    for _ in range(2 * rounds):
        target, modes = target.transposed(), modes.transposed()
        modes = LinearFit(target.guarded(min(target.error(modes), 0.1)), normalized(modes)).modes
    return modes
