"""A real system as a sum of first-order terms."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymor_spa.linalg.basics import TINY, Array, norm, random_block
from pymor_spa.models.samples import Response
from pymor_spa.models.state_space import StateSpace

#: A relative error below this is put down to rounding.
ROUNDING = 1e-10
#: Inverse eigenvectors this large mark a multiple pole. A relative perturbation of about √eps splits it.
_ILL_CONDITIONED, _PERTURBATION = 1e8, 1e-8
#: A mirrored pole stays this fraction of its modulus off the axis, so that rounding cannot put it back.
_LEAST_DAMPING_RATIO = 1e-9
#: For that purpose a pole at 0 has this fraction of the largest modulus.
_LEAST_MODULUS = 1e-14
#: Frequencies times poles in one evaluation (16 MB).
_MOST_TERMS = 1_000_000


@dataclass(frozen=True)
class Modes:
    """H(s) = constant + Σ (c bᵀ/(s − λ) + c̄ b̄ᵀ/(s − λ̄)), with one row of `inputs` (b) and `outputs` (c) a pole.

    A complex pole stands for its pair. A real one has real b and c, and is one state.
    """

    poles: Array
    inputs: Array
    outputs: Array
    constant: Array

    @classmethod
    def of(cls, system: StateSpace) -> 'Modes':
        """Diagonalize a dense system with E = I.

        The terms of a multiple pole would cancel to all digits. A slight perturbation splits it, and keeps half.
        """
        for perturbation in (0, _PERTURBATION):
            perturbed = system.A * (1 + perturbation * random_block(*system.A.shape))
            poles, vectors = (part.astype(complex) for part in np.linalg.eig(perturbed))
            with suppress(np.linalg.LinAlgError):
                inverse = np.linalg.inv(vectors)
                if abs(inverse).max(initial=0) < _ILL_CONDITIONED:
                    break
        inputs, outputs = inverse @ system.B, (system.C @ vectors).T
        real, first = poles.imag == 0, np.flatnonzero(poles.imag > 0)
        # Near a multiple pole, rounding leaves the two rows of a pair far from conjugate, though their sum is right.
        inputs[first] = (inputs[first] + inputs[first + 1].conj()) / 2
        inputs[real], outputs[real] = inputs[real].real, outputs[real].real / 2
        return cls(poles, inputs, outputs, system.D).select(poles.imag >= 0)

    @classmethod
    def static(cls, constant: Array) -> 'Modes':
        return cls(np.zeros(0, complex), np.zeros((0, constant.shape[1])), np.zeros((0, len(constant))), constant)

    @property
    def paired(self) -> Array:
        return self.poles.imag != 0

    @property
    def order(self) -> int:
        return len(self.poles) + int(self.paired.sum())

    @property
    def peaks(self) -> Array:
        """Each mode's gain at its resonance, roughly."""
        sizes = np.linalg.norm(self.inputs, axis=1) * np.linalg.norm(self.outputs, axis=1)
        return sizes / abs(self.poles.real).clip(TINY)

    def select(self, index: Array) -> 'Modes':
        return replace(self, poles=self.poles[index], inputs=self.inputs[index], outputs=self.outputs[index])

    def transposed(self) -> 'Modes':
        return Modes(self.poles, self.outputs, self.inputs, self.constant.T)

    def mirrored(self) -> 'Modes':
        """Reflect the unstable poles in the imaginary axis, and move those that lie on it."""
        sizes = abs(self.poles).clip(_LEAST_MODULUS * abs(self.poles).max(initial=0) or _LEAST_MODULUS)
        widths = np.maximum(abs(self.poles.real), _LEAST_DAMPING_RATIO * sizes)
        return replace(self, poles=-widths + 1j * self.poles.imag)

    def normalized(self, omega: Array | None = None) -> 'Modes':
        """Scale the inputs so that ‖c‖ is a mode's peak gain, within the range of `omega` if that is given."""
        at = self.poles.imag
        distances = np.hypot(self.poles.real, 0 if omega is None else at - at.clip(omega[0], omega[-1]))
        inputs = np.where(self.inputs.any(axis=1, keepdims=True), self.inputs, 1)
        factors = (distances / np.linalg.norm(inputs, axis=1))[:, None]
        return replace(self, inputs=inputs * factors, outputs=self.outputs / factors)

    def __add__(self, other: 'Modes') -> 'Modes':
        parts = (np.concatenate([getattr(self, k), getattr(other, k)]) for k in ('poles', 'inputs', 'outputs'))
        poles, inputs, outputs = parts
        return Modes(poles, inputs, outputs, self.constant + other.constant)

    def __call__(self, omega: Array) -> Array:
        """Return H(iω)."""
        residues = (self.outputs[:, :, None] * self.inputs[:, None, :]).reshape(len(self.poles), self.constant.size)
        values = [
            1 / (s - self.poles) @ residues + 1 / (s - self.poles.conj()) @ residues.conj()
            for s in np.array_split(1j * omega[:, None], 1 + len(omega) * len(self.poles) // _MOST_TERMS)
        ]
        return np.vstack(values).reshape(len(omega), *self.constant.shape) + self.constant

    def error(self, response: Response) -> float:
        """Return the relative RMS error at the samples, with their weights."""
        return norm(self.misfit(response)) / response.size

    def misfit(self, response: Response) -> Array:
        """Return the weighted differences between the samples and the model."""
        return response.entry_weights * (response.values - self(response.omega))

    def remainder(self, response: Response) -> Response:
        """Return the samples less these modes."""
        at_infinity = None if response.at_infinity is None else response.at_infinity - self.constant
        values = response.values - self(response.omega)
        return Response(response.omega, values, at_infinity=at_infinity, weights=response.weights)

    def realization(self) -> StateSpace:
        """Return real block-diagonal matrices, with inputs and outputs of like size."""
        sizes = [np.linalg.norm(part, axis=1, keepdims=True).clip(TINY) for part in (self.inputs, self.outputs)]
        ratio = np.sqrt(sizes[1] / sizes[0])
        b, c, paired = np.sqrt(2) * self.inputs * ratio, np.sqrt(2) * self.outputs / ratio, self.paired
        first = np.cumsum(1 + paired) - 1 - paired
        second, n = first[paired] + 1, self.order
        A, B, Ct = np.zeros((n, n)), np.zeros((n, b.shape[1])), np.zeros((n, c.shape[1]))
        A[first, first], B[first], Ct[first] = self.poles.real, b.real, c.real
        A[second, second], B[second], Ct[second] = self.poles[paired].real, b[paired].imag, -c[paired].imag
        A[second, second - 1], A[second - 1, second] = self.poles[paired].imag, -self.poles[paired].imag
        return StateSpace(A, B, Ct.T, self.constant)
