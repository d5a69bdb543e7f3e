"""The best outputs for given poles and inputs: linear least squares with a ridge.

With g(s) = b/(s − λ) and g̃(s) = b̄/(s − λ̄), the transposed term of a mode is linear in the real and imaginary part
of its output c:

    g cᵀ + g̃ c̄ᵀ = (g + g̃) Re cᵀ + i (g − g̃) Im cᵀ.

Let Φ hold the columns g + g̃ of all modes, then i (g − g̃) of the pairs, and let X hold the rows Re cᵀ, then Im cᵀ.
Let Y hold the transposed samples, less H(∞) if that is known. If not, Φ gains identity columns, and X gains the
constant, which the ridge ρ spares. Φ and Y are made real and weighted by `Response.rows`. The cost

    ‖Y − Φ X‖² + ρ² ‖X‖²

is minimized by a QR decomposition of Φ stacked on ρI. See Björck, "Numerical Methods for Least Squares Problems"
(1996).
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla

from pymor_spa.fitting.modes import Modes
from pymor_spa.frequency.samples import Response
from pymor_spa.linalg.basics import Array, norm

#: The default ridge over the least weight. Far weaker than the guards, it only keeps modes from cancelling.
_RIDGE = 1e-3
#: The ratio of neighbouring guards' distances from the band, and more such steps than any band needs.
_GUARD_SPACING, _GUARD_STEPS = 1.6, 200
#: The guards reach this factor above the band, and this many steps, about as far, below it.
_GUARD_REACH, _STEPS_BELOW = 1e2, 9
#: A guard this factor above the band lies beyond all poles, and so holds the constant.
_FAR_GUARD = 1e6
#: Keeps the guards and the ridge from vanishing when the fit is exact.
_LEAST_GUARD_WEIGHT = 1e-12


def with_guards(response: Response, error: float) -> Response:
    """Add faint zero samples beyond the band, where the gain could otherwise grow without bound.

    At a guard, a gain as large as the data's peak costs as much as a sample at the given relative error.
    """
    omega, values = response.omega, response.values
    steps = _GUARD_SPACING ** np.arange(_GUARD_STEPS)
    above, below = omega[-1] + (omega[-1] - omega[-2]) * steps, omega[0] - (omega[1] - omega[0]) * steps
    above, below = above[above < _GUARD_REACH * omega[-1]], below[below > 0]
    guards = np.concatenate([above, below, omega[0] / steps[1 : 1 + _STEPS_BELOW], [0, _FAR_GUARD * omega[-1]]])
    weight = max(error * norm(values) / np.sqrt(values.size) / (abs(values).max() or 1), _LEAST_GUARD_WEIGHT)
    return Response(
        np.append(omega, guards),
        np.pad(values, [(0, len(guards)), (0, 0), (0, 0)]),
        at_infinity=response.at_infinity,
        weights=np.append(np.full(len(omega), response.weights), np.full(len(guards), weight)),
    )


def modal_columns(response: Response, poles: Array, inputs: Array, power: int = 1) -> Array:
    """Return Φ for g(s) = b/(s − λ)^power."""
    s = 1j * response.omega[:, None, None]
    g, mirror = inputs.T * (1 / (s - poles)) ** power, inputs.T.conj() * (1 / (s - poles.conj())) ** power
    return response.rows(np.concatenate([g + mirror, 1j * (g - mirror)[:, :, poles.imag != 0]], axis=2))


class LinearFit:
    """The best `modes` with the given poles and inputs, their `residual` Y − Φ X, and their `cost`."""

    def __init__(self, response: Response, modes: Modes, ridge: float | None = None) -> None:
        ridge = _RIDGE * float(np.min(response.weights)) if ridge is None else ridge
        columns = modal_columns(response, modes.poles, modes.inputs)
        values, r, fixed = response.values, modes.order, response.at_infinity
        if fixed is None:
            columns = np.hstack([columns, response.identity_rows(response.shape[1])])
        else:
            values = values - fixed
        rhs = response.rows(values.swapaxes(1, 2))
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
        """Return how much the cost would grow without each mode: ‖(R⁻¹)ₖ⁺ Xₖ‖², over its one or two rows k."""
        inverse = spla.solve_triangular(self._R, np.eye(len(self._R)), check_finite=False)
        paired = self.modes.paired
        partners = len(paired) + np.cumsum(paired) - 1
        costs = []
        for k in range(len(paired)):
            rows = [k, partners[k]] if paired[k] else [k]
            costs.append(norm(np.linalg.lstsq(inverse[rows], self._solution[rows], rcond=None)[0]) ** 2)
        return np.array(costs)
