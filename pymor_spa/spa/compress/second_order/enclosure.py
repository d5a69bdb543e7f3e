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
    def __init__(
        self, solves: StructureSolves, modes: NormalModes, rayleigh: tuple[float, float], widest: float
    ) -> None:
        """Where the enclosure is wider than `widest`, Z is factorized after all."""
        super().__init__(solves, modes)
        self._rayleigh, self._widest = rayleigh, widest

    def measure(self, s: complex, inputs: Array) -> Evaluation:
        if s.imag == 0:
            return super().measure(s, inputs)
        structure, form, (alpha, beta), m = self.structure, self.modes.as_found, self._rayleigh, inputs.shape[1]
        loads = np.hstack([structure.B @ inputs, (structure.Cp + s * structure.Cv).T])
        modal = np.hstack([form.B @ inputs, (form.Cp + s * form.Cv).T]) / form.own_terms(np.array([s]))[0]
        parts = self.modes.shapes @ modal.view(float)
        X, KX, MX = (
            np.ascontiguousarray(each).view(complex) for each in (parts, structure.K @ parts, structure.M @ parts)
        )
        R = loads - (1 + beta * s) * KX - (s + alpha) * s * MX
        static = np.ascontiguousarray(self.pencil.quadratic(0).solve(np.ascontiguousarray(R).view(float))).view(complex)
        lengths, z = np.sqrt(abs(np.einsum('ij,ij->j', R.conj(), static))), (s + alpha) * s / (1 + beta * s)
        amplification = (abs(z / z.imag) if z.real < 0 else 1) / abs(1 + beta * s)
        uncertainty = amplification * np.outer(lengths[m:], lengths[:m])
        if not gain(uncertainty) <= self._widest:
            return super().measure(s, inputs)
        value = loads[:, m:].T @ X[:, :m] + X[:, m:].T @ R[:, :m] + structure.feedthrough @ inputs
        return Evaluation(value, uncertainty)
