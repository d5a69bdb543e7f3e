"""Gramian factors of small models, from one Schur decomposition."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as spla
from pymor.algorithms.to_matrix import to_matrix
from pymor.core.logger import getLogger
from pymor.solvers.matrix_equations.equations import LyapunovEquation
from pymor.solvers.matrix_equations.interface import LyapunovSolverLR
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.gramians.failures import singular_E, unstable_pole
from pymor_spa.linalg.basics import EPS, Array, row_energy
from pymor_spa.linalg.hammarling import lyapunov_factor
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.linalg.schur import block_eigenvalues, stability_margin, unstable_mask

#: Beyond this ratio of the fastest pole to the slowest, a Schur form of E⁻¹A blurs the slow ones.
_STIFF = 1e7

logger = getLogger('pymor.spa.Gramians')


class SchurLyapunovSolver(LyapunovSolverLR):
    """Hammarling's method for dense Lyapunov equations, without SLICOT."""

    def _solve(self, equation: LyapunovEquation) -> VectorArray:
        return self.solve_together([equation])[0]

    def solve_together(self, equations: Sequence[LyapunovEquation]) -> list[VectorArray]:
        """Solve equations that have A, E and the kind of time in common."""
        first = equations[0]
        logger.info(f'Computing the Schur form of order {first.dim} ...')
        E = None if first.E is None else to_matrix(first.E, 'dense')
        pencil, discrete = Pencil(to_matrix(first.A, 'dense'), E), not first.cont_time
        mass = None if E is None else pencil.E_factorization()
        if E is not None and mass is None:
            raise singular_E()
        T, Q = _stable_schur_form(pencil, pencil.A if mass is None else mass.solve(pencil.A), discrete)
        gain = None
        if discrete:  # the Cayley transform keeps both the triangle and the Gramians
            inverse = np.linalg.inv(T + np.eye(len(T)))
            T, gain = inverse @ (T - np.eye(len(T))), np.sqrt(2) * inverse

        def factor(equation: LyapunovEquation) -> VectorArray:
            rhs = equation.B.to_numpy()
            rhs = Q.T @ (rhs if mass is None or equation.trans else mass.solve(rhs))
            if gain is not None:
                rhs = (gain.T if equation.trans else gain) @ rhs
            order = slice(None, None, -1 if equation.trans else 1)  # reversing the order makes Tᵀ upper triangular
            U = lyapunov_factor((T.T if equation.trans else T)[order, order].copy(), rhs[order])[order]
            energy = row_energy(U.T)
            Z = Q @ U[:, energy >= EPS**2.5 * energy.max()]
            if mass is not None and equation.trans:
                Z = mass.solve(Z, transposed=True)
            return equation.A.source.from_numpy(Z)

        return [factor(equation) for equation in equations]


def _stable_schur_form(pencil: Pencil, standard: Array, discrete: bool) -> tuple[Array, Array]:
    T, Q = spla.schur(standard)
    poles = block_eigenvalues(T)
    unstable = unstable_mask(T, discrete)
    if unstable.any():
        raise unstable_pole(poles[unstable][np.argmin(stability_margin(poles[unstable], discrete))], discrete)
    slowest, fastest = abs(poles).min(), abs(poles).max()
    if discrete or fastest < _STIFF * slowest:
        return T, Q
    # (A - sE)⁻¹E has the same Schur vectors, and with s in the middle it loses half as many digits.
    middle = np.sqrt(slowest * fastest)
    M, Q_refined = spla.schur(pencil.factorize(1, -middle).solve_refined(pencil.E))
    refined = np.linalg.inv(M) + middle * np.eye(len(M))
    return (refined, Q_refined) if np.all(block_eigenvalues(refined).real < 0) else (T, Q)
