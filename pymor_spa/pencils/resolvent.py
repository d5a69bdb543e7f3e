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
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.schur import solve_shifted
from pymor_spa.pencils.pencil import Pencil

#: These shifts are tried in turn, in units of ‖A‖/‖E‖. They are positive and not round, so poles are unlikely there.
_CANDIDATE_SHIFTS = (0.0137, 0.731, 5.3)


class SchurResolvent:
    """The resolvent (sE − A)⁻¹ for dense A and E."""

    def __init__(self, A: Array, E: Array) -> None:
        self._shift, factorization = _regular_shift(A, E)
        self._T, self._Q = spla.schur(factorization.solve(E))
        #: Qᵀ (A − σE)⁻¹, which takes a right-hand side to the Schur coordinates.
        self._to_schur = self._Q.T @ factorization.solve(np.eye(len(A)))

    def solve(self, points: Array, rhs: Array) -> Array:
        """Solve for each column of `rhs`, at that column's point."""
        X = (self._to_schur @ np.ascontiguousarray(rhs, complex).view(float)).view(complex)
        with np.errstate(all='ignore'):  # at a pole the result is not finite, which callers notice
            mu = 1 / (points - self._shift)
            solve_shifted(self._T, mu, X)
            return -mu * (self._Q @ X.view(float)).view(complex)


def _regular_shift(A: Array, E: Array) -> tuple[float, Factorization]:
    """Return a shift σ that is no pole, and the factorization of A − σE."""
    pencil = Pencil(A, E)
    unit = (np.linalg.norm(A, 1) or 1) / (np.linalg.norm(E, 1) or 1)
    for shift in unit * np.array(_CANDIDATE_SHIFTS):
        factorization = pencil.factorize_if_regular(1, -shift)
        if factorization is not None:
            return shift, factorization
    raise SingularModelError('The pencil sE - A is singular for every s. Look for a redundant equation.')
