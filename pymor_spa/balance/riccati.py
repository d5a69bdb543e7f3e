"""Positive-real, bounded-real and LQG balancing, with pyMOR's Riccati solvers.

The controllability Gramian solves A P + P Aᵀ + (a term below) = 0, and the observability Gramian its transpose.

    positive real     (P Cᵀ − B)(D + Dᵀ)⁻¹(P Cᵀ − B)ᵀ
    bounded real      B Bᵀ + (P Cᵀ + B Dᵀ)(γ²I − D Dᵀ)⁻¹(P Cᵀ + B Dᵀ)ᵀ
    LQG               B Bᵀ − P CᵀC P

Gugercin and Antoulas, "A survey of model reduction by balanced truncation and some new results", International
Journal of Control 77, 2004; Jonckheere and Silverman, IEEE Transactions on Automatic Control 28, 1983, for LQG.
"""

import warnings

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.solvers.matrix_equations.default import DefaultPositiveRiccatiSolverLR, MatrixEquationSolvers
from pymor.solvers.matrix_equations.equations import PositiveRiccatiEquation, RiccatiEquation
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.balance.residual import SUSPECT_RESIDUAL, relative_residual
from pymor_spa.balance.square_root import Balancing
from pymor_spa.errors import ConvergenceError, InputError
from pymor_spa.linalg.basics import Array, norm
from pymor_spa.systems.cayley import in_continuous_time
from pymor_spa.systems.matrices import SMALL_ORDER, Matrices, thin_matrix
from pymor_spa.systems.operators import input_vectors, mass_operator, output_vectors

#: pyMOR's solvers give the Gramians themselves, not factors, and so resolve fewer of the values.
_RESOLUTION = 1e-10


def riccati_balancing(
    system: Matrices | LTIModel, balancing: str, gamma: float, solvers: MatrixEquationSolvers
) -> Balancing:
    """Balance a dense system with E = I, or a model as it is given."""
    if isinstance(system, LTIModel):
        U, L = _factors(system, balancing, gamma, solvers)
        return Balancing(system, U, L, _RESOLUTION)
    model = system.to_model()
    U, L = _dense_factors(system, balancing, gamma, solvers) if system.order else [model.solution_space.empty()] * 2
    return Balancing(model, U, L, _RESOLUTION)


def _dense_factors(system: Matrices, balancing: str, gamma: float, solvers: MatrixEquationSolvers) -> list[VectorArray]:
    """Solve for a system with E = I, in units of time and gain near 1, which the dense solvers need."""
    system = in_continuous_time(system)
    _check_feedthrough(system.D, balancing, gamma)
    gain = {'lqg': 1.0, 'bounded_real': gamma, 'positive_real': norm(system.D)}[balancing]
    rate, skew = np.linalg.norm(system.A, 1) or 1, np.sqrt((norm(system.B) or 1) / (norm(system.C) or 1))
    unit = np.sqrt(rate * gain)
    scaled = Matrices(system.A / rate, system.B / (unit * skew), system.C * skew / unit, system.D / gain)
    U, L = _factors(scaled.to_model(), balancing, 1.0, solvers)
    size = np.sqrt(gamma) if balancing == 'bounded_real' else 1.0
    return [U * (size * skew), L * (size / skew)]


def _factors(model: LTIModel, balancing: str, gamma: float, solvers: MatrixEquationSolvers) -> list[VectorArray]:
    """Return the controllability and the observability factor of a continuous-time model."""
    solver = solvers.riccati_lr if balancing == 'lqg' else solvers.positive_riccati_lr
    if model.sampling_time > 0 or (model.order > SMALL_ORDER and type(solver) is DefaultPositiveRiccatiSolverLR):
        raise InputError(
            f'pyMOR solves the Riccati equations of {balancing!r} balancing with dense matrices here, which needs a '
            f'matrix model with at most {SMALL_ORDER} states. '
            'Reduce it with the default balancing first, then again with this one.'
        )
    failure = {
        'positive_real': InputError(
            'The model is not strictly passive, so it has no positive-real Gramians. Use the default balancing.'
        ),
        'bounded_real': InputError('The gain of the model is not below gamma. Choose gamma above its H-infinity norm.'),
        'lqg': ConvergenceError(
            'The LQG Gramians did not converge. Check that the model is stabilizable and detectable.'
        ),
    }[balancing]
    _check_feedthrough(thin_matrix(model.D), balancing, gamma)
    factors = []
    for trans in (False, True):
        equation = _equation(model, balancing, gamma, trans)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter('ignore')  # the residual decides
                factor = solver.solve(equation)
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            raise failure from error
        if not relative_residual(equation, factor) <= SUSPECT_RESIDUAL:
            raise failure
        factors.append(factor)
    return factors


def _check_feedthrough(D: Array, balancing: str, gamma: float) -> None:
    if balancing == 'bounded_real' and np.linalg.norm(D, 2) >= gamma:
        raise InputError(
            f'gamma = {gamma:g} is not above the norm of D, {np.linalg.norm(D, 2):g}. Choose a larger one.'
        )
    if balancing == 'positive_real' and (D.shape[0] != D.shape[1] or spla.eigvalsh(D + D.T)[0] <= 0):
        raise InputError(
            'Positive-real balancing needs as many inputs as outputs, and a positive definite D + Dᵀ. '
            'For a passive model without feedthrough, add a small multiple of the identity to D.'
        )


def _equation(model: LTIModel, balancing: str, gamma: float, trans: bool) -> RiccatiEquation | PositiveRiccatiEquation:
    A, E, B, C, D = model.A, mass_operator(model), input_vectors(model), output_vectors(model), thin_matrix(model.D)
    if balancing == 'lqg':
        return RiccatiEquation(A, E, B, C, trans=trans)
    if balancing == 'bounded_real':
        # Unlike LTIModel.gramian, this includes D; without it the gain bound would not hold.
        R = gamma**2 * np.eye(D.shape[trans]) - (D.T @ D if trans else D @ D.T)
        return PositiveRiccatiEquation(A, E, B, C, R=R, S=C.lincomb(D) if trans else B.lincomb(D.T), trans=trans)
    zero = A.source.zeros()
    return PositiveRiccatiEquation(
        A, E, *((-B, zero) if trans else (zero, -C)), R=D + D.T, S=C if trans else B, trans=trans
    )
