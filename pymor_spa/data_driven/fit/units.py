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
    """The scaling and the transformations between the user's samples and those that are fitted."""

    #: The geometric middle of the band, in the variable of the fit.
    frequency: float
    #: A power of 2, so that a known constant comes back exactly.
    gain: float
    #: Whether the variable of the fit is 1/s.
    reciprocal: bool
    transposed: bool

    @classmethod
    def of(cls, response: Response, keep_gain: bool) -> 'Units':
        """Choose the units for these samples. `keep_gain` is for scattering parameters, whose limit of 1 must stay."""
        reciprocal = response.at_zero is not None
        middle = np.sqrt(response.omega[0] * response.omega[-1])
        frequency = 1 / middle if reciprocal else middle
        gain = 1.0 if keep_gain else 2.0 ** round(np.log2(response.peak or 1))
        outputs, inputs = response.shape
        return cls(frequency, gain, reciprocal, transposed=inputs > outputs)

    def scaled(self, response: Response) -> Response:
        """Return the user's samples in the form in which they are fitted."""
        if self.reciprocal:
            response = response.reciprocal()
        if self.transposed:
            response = response.transposed()
        return Response(
            response.omega / self.frequency,
            response.values / self.gain,
            at_infinity=None if response.at_infinity is None else response.at_infinity / self.gain,
            weights=response.weights / np.max(response.weights),
            standard_errors=None if response.standard_errors is None else response.standard_errors / self.gain,
        )

    def frequencies(self, omega: Array) -> Array:
        """Return the user's frequencies."""
        return 1 / (omega * self.frequency) if self.reciprocal else omega * self.frequency

    def restored(self, system: StateSpace) -> StateSpace:
        """Return the model in the user's units, but still in the variable 1/s if that was used."""
        root = np.sqrt(self.frequency * self.gain)
        A = self.frequency * system.A
        B = root * system.B
        C = root * system.C
        D = self.gain * system.D
        return StateSpace(A.T, C.T, B.T, D.T) if self.transposed else StateSpace(A, B, C, D)
