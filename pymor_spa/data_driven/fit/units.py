"""The form in which samples are fitted, and the way back to the user's.

Frequency and gain are scaled to about 1, which keeps squares of squares in range. If the DC gain is known, the variable
is 1/s, in which that gain is the constant term. The samples are transposed if they have more inputs than outputs,
since variable projection eliminates the outputs. None of this changes stability or passivity.
"""

from dataclasses import dataclass

import numpy as np

from pymor_spa.linalg.basics import Array
from pymor_spa.models.samples import Response
from pymor_spa.models.state_space import StateSpace


@dataclass(frozen=True)
class Units:
    rate: float
    #: A power of 2, so that a known constant comes back exactly.
    gain: float
    reciprocal: bool
    transposed: bool

    @classmethod
    def of(cls, response: Response, keep_gain: bool) -> 'Units':
        reciprocal, middle = response.at_zero is not None, np.sqrt(response.omega[0] * response.omega[-1])
        gain = 1.0 if keep_gain else 2.0 ** round(np.log2(response.peak or 1))
        return cls(1 / middle if reciprocal else middle, gain, reciprocal, response.shape[1] > response.shape[0])

    def scaled(self, response: Response) -> Response:
        response = response.reciprocal() if self.reciprocal else response
        response = response.transposed() if self.transposed else response
        constant = None if response.at_infinity is None else response.at_infinity / self.gain
        weights = response.weights / np.max(response.weights)
        scatter = None if response.scatter is None else response.scatter / self.gain
        return Response(response.omega / self.rate, response.values / self.gain, None, None, constant, weights, scatter)

    def frequencies(self, omega: Array) -> Array:
        """Return the user's frequencies."""
        return 1 / (omega * self.rate) if self.reciprocal else omega * self.rate

    def restored(self, system: StateSpace) -> StateSpace:
        """Return the model in the user's units, but still in the variable 1/s if that was used."""
        root = np.sqrt(self.rate * self.gain)
        A, B, C, D = self.rate * system.A, root * system.B, root * system.C, self.gain * system.D
        return StateSpace(A.T, C.T, B.T, D.T) if self.transposed else StateSpace(A, B, C, D)
