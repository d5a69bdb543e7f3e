"""A real system as a sum of first-order terms."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymor_spa.linalg.basics import TINY, Array, norm, random_block
from pymor_spa.models.samples import Response
from pymor_spa.models.state_space import StateSpace

#: A relative error below this is put down to rounding.
ROUNDING_ERROR = 1e-10
#: An entry this large in the inverse of the eigenvector matrix marks a multiple pole.
_MAX_EIGENVECTOR_CONDITION = 1e8
#: A relative perturbation of about √eps splits a multiple pole.
_PERTURBATION = 1e-8
#: A mirrored pole stays this fraction of its magnitude off the axis, so that rounding cannot put it back.
_MIN_DAMPING_RATIO = 1e-9
#: When it is mirrored, a pole at 0 counts as having this fraction of the largest magnitude.
_MIN_RELATIVE_MAGNITUDE = 1e-14
#: Frequencies times poles in one evaluation stay below this number, which takes 16 MB.
_MAX_TERMS = 1_000_000


@dataclass(frozen=True)
class Modes:
    """A real system in pole-residue form, H(s) = constant + Σ (c bᵀ/(s − λ) + c̄ b̄ᵀ/(s − λ̄)).

    Each pole λ has one row b of `inputs` and one row c of `outputs`.
    A complex pole stands for its pair. A real one has real b and c, and is one state.
    """

    poles: Array
    inputs: Array
    outputs: Array
    constant: Array

    @classmethod
    def of(cls, system: StateSpace) -> 'Modes':
        """Diagonalize a dense system with E = I.

        The terms of a multiple pole would cancel to all digits. A slight perturbation splits it, and keeps
        half of the digits.
        """
        for perturbation in (0, _PERTURBATION):
            perturbed = system.A * (1 + perturbation * random_block(*system.A.shape))
            poles, vectors = np.linalg.eig(perturbed)
            poles = poles.astype(complex)
            vectors = vectors.astype(complex)
            with suppress(np.linalg.LinAlgError):
                inverse = np.linalg.inv(vectors)
                if abs(inverse).max(initial=0) < _MAX_EIGENVECTOR_CONDITION:
                    break
        inputs = inverse @ system.B
        outputs = (system.C @ vectors).T

        # Near a multiple pole, rounding leaves the two rows of a pair far from conjugate, though their sum is right.
        upper = np.flatnonzero(poles.imag > 0)
        inputs[upper] = (inputs[upper] + inputs[upper + 1].conj()) / 2
        is_real = poles.imag == 0
        inputs[is_real] = inputs[is_real].real
        outputs[is_real] = outputs[is_real].real / 2  # the sum counts a real pole twice
        return cls(poles, inputs, outputs, system.D).select(poles.imag >= 0)

    @classmethod
    def static(cls, constant: Array) -> 'Modes':
        """Return the system without poles."""
        return cls(np.zeros(0, complex), np.zeros((0, constant.shape[1])), np.zeros((0, len(constant))), constant)

    @property
    def paired(self) -> Array:
        """A mask of the poles that stand for a complex conjugate pair."""
        return self.poles.imag != 0

    @property
    def order(self) -> int:
        return len(self.poles) + int(self.paired.sum())

    @property
    def peak_gains(self) -> Array:
        """Each mode's gain at its resonance, roughly."""
        sizes = np.linalg.norm(self.inputs, axis=1) * np.linalg.norm(self.outputs, axis=1)
        return sizes / abs(self.poles.real).clip(TINY)

    def select(self, index: Array) -> 'Modes':
        return replace(self, poles=self.poles[index], inputs=self.inputs[index], outputs=self.outputs[index])

    def transposed(self) -> 'Modes':
        return Modes(self.poles, self.outputs, self.inputs, self.constant.T)

    def mirrored(self) -> 'Modes':
        """Reflect the unstable poles in the imaginary axis, and move those that lie on it."""
        magnitudes = abs(self.poles)
        smallest = _MIN_RELATIVE_MAGNITUDE * magnitudes.max(initial=0) or _MIN_RELATIVE_MAGNITUDE
        widths = np.maximum(abs(self.poles.real), _MIN_DAMPING_RATIO * magnitudes.clip(smallest))
        return replace(self, poles=-widths + 1j * self.poles.imag)

    def normalized(self, omega: Array | None = None) -> 'Modes':
        """Scale the inputs so that ‖c‖ is a mode's peak gain, within the range of `omega` if that is given."""
        frequencies = self.poles.imag
        beyond_band = 0 if omega is None else frequencies - frequencies.clip(omega[0], omega[-1])
        distances = np.hypot(self.poles.real, beyond_band)
        inputs = np.where(self.inputs.any(axis=1, keepdims=True), self.inputs, 1)
        factors = (distances / np.linalg.norm(inputs, axis=1))[:, None]
        return replace(self, inputs=inputs * factors, outputs=self.outputs / factors)

    def __add__(self, other: 'Modes') -> 'Modes':
        poles = np.concatenate([self.poles, other.poles])
        inputs = np.concatenate([self.inputs, other.inputs])
        outputs = np.concatenate([self.outputs, other.outputs])
        return Modes(poles, inputs, outputs, self.constant + other.constant)

    def __call__(self, omega: Array) -> Array:
        """Return H(iω)."""
        residues = (self.outputs[:, :, None] * self.inputs[:, None, :]).reshape(len(self.poles), self.constant.size)
        chunks = 1 + len(omega) * len(self.poles) // _MAX_TERMS
        values = [
            1 / (s - self.poles) @ residues + 1 / (s - self.poles.conj()) @ residues.conj()
            for s in np.array_split(1j * omega[:, None], chunks)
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
        input_norms = np.linalg.norm(self.inputs, axis=1, keepdims=True).clip(TINY)
        output_norms = np.linalg.norm(self.outputs, axis=1, keepdims=True).clip(TINY)
        ratio = np.sqrt(output_norms / input_norms)
        b = np.sqrt(2) * self.inputs * ratio
        c = np.sqrt(2) * self.outputs / ratio

        n = self.order
        A = np.zeros((n, n))
        B = np.zeros((n, b.shape[1]))
        Ct = np.zeros((n, c.shape[1]))

        # Each mode has a first state.
        paired = self.paired
        first = np.cumsum(1 + paired) - 1 - paired
        A[first, first] = self.poles.real
        B[first] = b.real
        Ct[first] = c.real

        # A pair has a second one, which completes its 2×2 block.
        second = first[paired] + 1
        A[second, second] = self.poles[paired].real
        A[second, second - 1] = self.poles[paired].imag
        A[second - 1, second] = -self.poles[paired].imag
        B[second] = b[paired].imag
        Ct[second] = -c[paired].imag
        return StateSpace(A, B, Ct.T, self.constant)
