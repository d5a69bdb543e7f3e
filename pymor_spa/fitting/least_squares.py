"""The best outputs for given poles and inputs: a linear least squares problem."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as spla

from pymor_spa.fitting.modes import Modes
from pymor_spa.frequency.samples import Response
from pymor_spa.linalg.basics import Array, norm


@dataclass(frozen=True)
class Target:
    """Samples to fit. The constant term is fixed if it is given."""

    omega: Array
    values: Array
    constant: Array | None

    @classmethod
    def of(cls, response: Response) -> 'Target':
        return cls(response.omega, response.values, response.at_infinity)

    def transposed(self) -> 'Target':
        return Target(self.omega, self.values.swapaxes(1, 2), None if self.constant is None else self.constant.T)

    def error(self, modes: Modes) -> float:
        """Return the relative RMS error."""
        return norm(modes(self.omega) - self.values) / (norm(self.values) or 1)


def real_columns(omega: Array, poles: Array, inputs: Array, power: int = 1) -> Array:
    """Return the responses of bᵀ/(s − λ)^power plus its conjugate term, to the output 1 and, for pairs, to i.

    There is a row for each frequency and input; the real parts come first.
    """
    s = 1j * omega[:, None, None]
    direct, mirror = inputs.T * (1 / (s - poles)) ** power, inputs.T.conj() * (1 / (s - poles.conj())) ** power
    return _real_rows(np.concatenate([direct + mirror, 1j * (direct - mirror)[:, :, poles.imag != 0]], axis=2))


def _real_rows(blocks: Array) -> Array:
    return np.concatenate([blocks.real, blocks.imag]).reshape(2 * blocks.shape[0] * blocks.shape[1], blocks.shape[2])


def normalized(modes: Modes) -> Modes:
    """Scale the inputs so that the size of a mode's output is its peak gain."""
    inputs = np.where(modes.inputs.any(axis=1, keepdims=True), modes.inputs, 1)
    factors = (abs(modes.poles.real) / np.linalg.norm(inputs, axis=1))[:, None]
    return replace(modes, inputs=inputs * factors, outputs=modes.outputs / factors)


class LinearFit:
    """Minimizes the squared error plus `ridge`² times the squared outputs. Without that penalty on the gains,
    modes that the samples barely see could grow without bound."""

    def __init__(self, target: Target, modes: Modes, ridge: float) -> None:
        columns, (count, _, m) = real_columns(target.omega, modes.poles, modes.inputs), target.values.shape
        values, r, fixed = target.values, modes.order, target.constant
        if fixed is None:
            columns = np.hstack([columns, _real_rows(np.tile(np.eye(m), (count, 1, 1)))])
        else:
            values = values - fixed
        rhs = _real_rows(values.swapaxes(1, 2))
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


def ridge_for(target: Target, error: float) -> float:
    """Return the penalty at which a mode as large as the data's peak costs as much as a few samples' errors."""
    noise = error * norm(target.values) / np.sqrt(target.values.size)
    return max(3 * noise / (abs(target.values).max() or 1), 1e-13)


def refitted(target: Target, modes: Modes, rounds: int = 2) -> Modes:
    """Keep the stable poles, and fit the inputs and the outputs in turn."""
    ridge = ridge_for(target, min(target.error(modes), 0.1))
    for _ in range(2 * rounds):
        target, modes = target.transposed(), modes.transposed()
        fit = LinearFit(target, normalized(modes), ridge)
        modes, ridge = fit.modes, ridge_for(target, norm(fit.residual) / (norm(target.values) or 1))
    return modes
