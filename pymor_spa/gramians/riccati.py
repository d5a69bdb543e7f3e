"""Gramian factors for positive-real, bounded-real and LQG balancing, from pyMOR's Riccati solvers."""

import warnings

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.solvers.matrix_equations.default import DefaultPositiveRiccatiSolverLR, MatrixEquationSolvers
from pymor.solvers.matrix_equations.equations import PositiveRiccatiEquation, RiccatiEquation
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import ConvergenceError, InputError
from pymor_spa.gramians.residual import relative_residual
from pymor_spa.systems.matrices import SMALL_ORDER, thin_matrix
from pymor_spa.systems.operators import input_vectors, mass_operator, output_vectors

_LARGEST_RESIDUAL = 1e-6


def riccati_factors(model: LTIModel, balancing: str, gamma: float, solvers: MatrixEquationSolvers) -> list[VectorArray]:
    """Return the controllability and the observability factor of a continuous-time model."""
    solver = solvers.riccati_lr if balancing == 'lqg' else solvers.positive_riccati_lr
    if model.sampling_time > 0 or (model.order > SMALL_ORDER and type(solver) is DefaultPositiveRiccatiSolverLR):
        raise InputError(
            f'pyMOR solves the Riccati equations of {balancing!r} balancing with dense matrices here, which needs a '
            f'matrix model with at most {SMALL_ORDER} states (and a stable one in discrete time). '
            'Reduce it with the default balancing first, then again with this one.'
        )
    failure = {
        'positive_real': InputError(
            'The model is not strictly passive, so it has no positive-real Gramians. Use the default balancing.'
        ),
        'bounded_real': InputError(
            f'The gain of the model is not below gamma = {gamma:g}. Choose gamma above its H-infinity norm.'
        ),
        'lqg': ConvergenceError(
            'The LQG Gramians did not converge. Check that the model is stabilizable and detectable.'
        ),
    }[balancing]
    factors = []
    for trans in (False, True):
        equation = _equation(model, balancing, gamma, trans)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter('ignore')  # the residual decides
                factor = solver.solve(equation)
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            raise failure from error
        if not relative_residual(equation, factor) <= _LARGEST_RESIDUAL:
            raise failure
        factors.append(factor)
    return factors


def _equation(model: LTIModel, balancing: str, gamma: float, trans: bool) -> RiccatiEquation | PositiveRiccatiEquation:
    A, E, B, C, D = model.A, mass_operator(model), input_vectors(model), output_vectors(model), thin_matrix(model.D)
    if balancing == 'lqg':
        return RiccatiEquation(A, E, B, C, trans=trans)
    if balancing == 'bounded_real':
        # Unlike LTIModel.gramian, this includes D; without it the gain bound would not hold.
        if np.linalg.norm(D, 2) >= gamma:
            raise InputError(
                f'gamma = {gamma:g} is not above the norm of D, {np.linalg.norm(D, 2):g}. Choose a larger one.'
            )
        R = gamma**2 * np.eye(D.shape[trans]) - (D.T @ D if trans else D @ D.T)
        return PositiveRiccatiEquation(A, E, B, C, R=R, S=C.lincomb(D) if trans else B.lincomb(D.T), trans=trans)
    if D.shape[0] != D.shape[1] or spla.eigvalsh(D + D.T)[0] <= 0:
        raise InputError(
            'Positive-real balancing needs as many inputs as outputs, and a positive definite D + Dᵀ. '
            'For a passive model without feedthrough, add a small multiple of the identity to D.'
        )
    zero = A.source.zeros()
    return PositiveRiccatiEquation(
        A, E, *((-B, zero) if trans else (zero, -C)), R=D + D.T, S=C if trans else B, trans=trans
    )
