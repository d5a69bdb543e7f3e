"""Values of a huge structure for the check, from the factorization of K alone.

For any x and x', with the residuals r = B − Z x and r' = Cᵀ − Z x' in the original's own matrices,

    C Z⁻¹B = C x + x'ᵀr + r'ᵀZ⁻¹r.

If D is αM + βK, then Z = (1 + βs)(K + zM) with z = (s² + αs)/(1 + βs). For a positive definite K, the last term is then
at most ‖K⁻¹r‖ · ‖K⁻¹r'‖ / |1 + βs| in the norm of K, times the largest λ/|λ + z| for λ ≥ 0. The projection only
supplies x and x', so a fault in it makes the enclosure wide, and never wrong.
"""

import numpy as np

from pymor_spa.linalg.basics import Array, gain
from pymor_spa.models.normal_modes import NormalModes
from pymor_spa.response.solves import Evaluation, StructureSolves
from pymor_spa.spa.prepare.structure.decomposition import ModalSolves


class EnclosingSolves(ModalSolves):
    """Solves that enclose the values of a structure with Rayleigh damping, without factorizing Z.

    Where the enclosure is wider than `max_width`, Z is factorized after all.
    """

    def __init__(
        self, solves: StructureSolves, modes: NormalModes, rayleigh: tuple[float, float], max_width: float
    ) -> None:
        super().__init__(solves, modes)
        self._rayleigh = rayleigh
        self._max_width = max_width

    def measure(self, s: complex, inputs: Array) -> Evaluation:
        if s.imag == 0:
            return super().measure(s, inputs)
        structure = self.structure
        form = self.modes.as_found
        alpha, beta = self._rayleigh
        m = inputs.shape[1]

        # X is [x, x'] and R is [r, r']. The real matrices act on real and imaginary parts as separate columns.
        loads = np.hstack([structure.B @ inputs, (structure.Cp + s * structure.Cv).T])
        modal_X = (
            np.hstack([form.B @ inputs, (form.Cp + s * form.Cv).T]) / form.dynamic_stiffness_diagonal(np.array([s]))[0]
        )
        real_X = self.modes.shapes @ modal_X.view(float)
        X = _as_complex(real_X)
        KX = _as_complex(structure.K @ real_X)
        MX = _as_complex(structure.M @ real_X)
        R = loads - (1 + beta * s) * KX - (s + alpha) * s * MX

        static_response = _as_complex(self.pencil.quadratic(0).solve(np.ascontiguousarray(R).view(float)))
        residual_norms = np.sqrt(abs(np.einsum('ij,ij->j', R.conj(), static_response)))
        z = (s + alpha) * s / (1 + beta * s)
        resonance_factor = abs(z / z.imag) if z.real < 0 else 1  # the largest λ/|λ + z|
        amplification = resonance_factor / abs(1 + beta * s)
        uncertainty = amplification * np.outer(residual_norms[m:], residual_norms[:m])
        if not gain(uncertainty) <= self._max_width:
            return super().measure(s, inputs)
        value = loads[:, m:].T @ X[:, :m] + X[:, m:].T @ R[:, :m] + structure.feedthrough @ inputs
        return Evaluation(value, uncertainty)


def _as_complex(parts: Array) -> Array:
    """Join columns that hold real and imaginary parts in turn."""
    return np.ascontiguousarray(parts).view(complex)
