"""Solves with sE − A at many points, from one Schur decomposition.

For a shift σ that is no pole, and the complex Schur form (A − σE)⁻¹E = Q T Qᴴ,

    (sE − A)⁻¹ = Q ((s − σ) T − I)⁻¹ Qᴴ (A − σE)⁻¹.

So each point costs one triangular solve, and E may be singular. Laub does the like with a Hessenberg form, in
"Efficient multivariable frequency response computations", IEEE Trans. Automat. Control 26 (1981).
"""

import numpy as np
import scipy.linalg as spla

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.pencil import Pencil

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
        T, Q = spla.schur(factorization.solve(E))
        self._T, self._Q = spla.rsf2csf(T, Q)
        self._entry = self._Q.conj().T @ factorization.solve(np.eye(len(A)))

    def solve(self, points: Array, rhs: Array) -> Array:
        """Solve for each column of `rhs`, at that column's point."""
        X = self._entry @ rhs
        with np.errstate(all='ignore'):  # at a pole the result is not finite, which callers notice
            _substitute(self._T, points - self._shift, X)
            return self._Q @ X


def _substitute(T: Array, factors: Array, X: Array) -> None:
    """Overwrite each column x of X with (factor·T − I)⁻¹x. Halving T turns the work into matrix products."""
    if len(T) == 1:
        X /= factors * T[0, 0] - 1
        return
    k = len(T) // 2
    _substitute(T[k:, k:], factors, X[k:])
    X[:k] -= (T[:k, k:] @ X[k:]) * factors
    _substitute(T[:k, :k], factors, X[:k])
