"""pyMOR's ADI for models whose operators are not matrices, with an eye on its progress."""

from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.algorithms.gram_schmidt import gram_schmidt
from pymor.operators.interface import Operator
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.failures import unstable_error
from pymor_spa.linalg.basics import triangular_factor
from pymor_spa.models.operators import inner

#: The iterates of a stable model may grow for a while, but not by this factor.
_MAX_GROWTH = 1e30
#: A Ritz pair with a smaller relative residual is an eigenpair.
_EIGENPAIR_TOLERANCE = 1e-8


class CheckedADISolver(ADILyapunovSolver):
    """pyMOR's ADI, which accepts dependent columns in B and stops at an unstable pole."""

    def _solve(self, equation: LyapunovEquation) -> VectorArray:
        # pyMOR's first shifts need independent columns.
        Q, R = gram_schmidt(equation.B, return_R=True, atol=0)
        if len(Q) == 0:
            return equation.B[:1].copy()
        if len(Q) < len(equation.B):
            equation = equation.with_(B=Q.lincomb(triangular_factor(R.T).T))
        return super()._solve(equation)

    def projection_shifts(self, A: Operator, E: Operator, V: VectorArray, Z: VectorArray, prev_shifts: Any) -> Any:
        """Return pyMOR's next shifts, unless the latest iterates show that the model is unstable."""
        latest = Z[-self.projection_shifts_subspace_columns * len(V) :]
        if not np.all(latest.norm() <= _MAX_GROWTH * Z[: len(V)].norm().max()):
            raise unstable_error('the ADI iteration diverges')
        Q = gram_schmidt(latest, atol=0)
        poles, vectors = spla.eig(inner(Q, A.apply(Q)), inner(Q, E.apply(Q)))
        is_suspect = np.isfinite(poles) & (poles.real >= 0)
        if is_suspect.any():
            # It is not known here which Gramian this is, so the vector may be a right or a left one.
            poles = poles[is_suspect]
            modes = Q.lincomb(vectors[:, is_suspect])
            for apply_A, apply_E in ((A.apply, E.apply), (A.apply_adjoint, E.apply_adjoint)):
                image = apply_A(modes)
                misfits = (image - apply_E(modes) * poles).norm() / image.norm()
                if misfits.min() < _EIGENPAIR_TOLERANCE:
                    raise unstable_error(f'ADI found the eigenvalue {poles[np.argmin(misfits)]:.4g}')
        return super().projection_shifts(A, E, V, Z, prev_shifts)
