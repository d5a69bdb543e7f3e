"""Solves with sE − A at many points, from one Schur decomposition.

For a shift σ that is no pole, and the real Schur form (A − σE)⁻¹E = Q T Qᵀ,

    (sE − A)⁻¹ = −μ Q (μI − T)⁻¹ Qᵀ (A − σE)⁻¹,     μ = 1/(s − σ).

So each point costs one triangular solve, and E may be singular. Laub does the like with a Hessenberg form, in
"Efficient multivariable frequency response computations", IEEE Trans. Automat. Control 26 (1981).
"""

import numpy as np
import scipy.linalg as spla

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.schur import solve_shifted
from pymor_spa.pencils.pencil import Pencil

#: The shifts to try, in units of ‖A‖/‖E‖. They are positive and not round, so that a pole is unlikely to lie there.
_SHIFTS = (0.0137, 0.731, 5.3)


class SchurResolvent:
    """(sE − A)⁻¹ for dense A and E."""

    def __init__(self, A: Array, E: Array) -> None:
        pencil, rate = Pencil(A, E), (np.linalg.norm(A, 1) or 1) / (np.linalg.norm(E, 1) or 1)
        for self._shift in rate * np.array(_SHIFTS):
            if factorization := pencil.regular(1, -self._shift):
                break
        else:
            raise SingularModelError('The pencil sE - A is singular for every s. Look for a redundant equation.')
        self._T, self._Q = spla.schur(factorization.solve(E))
        self._entry = self._Q.T @ factorization.solve(np.eye(len(A)))

    def solve(self, points: Array, rhs: Array) -> Array:
        """Solve for each column of `rhs`, at that column's point."""
        X = (self._entry @ np.ascontiguousarray(rhs, complex).view(float)).view(complex)
        with np.errstate(all='ignore'):  # at a pole the result is not finite, which callers notice
            mu = 1 / (points - self._shift)
            solve_shifted(self._T, mu, X)
            return -mu * (self._Q @ X.view(float)).view(complex)
