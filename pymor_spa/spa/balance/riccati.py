"""Positive-real, bounded-real and LQG balancing, with pyMOR's Riccati solvers.

The controllability Gramian solves A P + P Aᵀ + (a term below) = 0, and the observability Gramian its transpose.

    positive real     (P Cᵀ − B)(D + Dᵀ)⁻¹(P Cᵀ − B)ᵀ
    bounded real      B Bᵀ + (P Cᵀ + B Dᵀ)(γ²I − D Dᵀ)⁻¹(P Cᵀ + B Dᵀ)ᵀ
    LQG               B Bᵀ − P CᵀC P

Gugercin and Antoulas, "A survey of model reduction by balanced truncation and some new results", International
Journal of Control 77, 2004; Jonckheere and Silverman, IEEE Transactions on Automatic Control 28, 1983, for LQG.
"""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.solvers.matrix_equations.default import DefaultPositiveRiccatiSolverLR, MatrixEquationSolvers
from pymor.solvers.matrix_equations.equations import PositiveRiccatiEquation, RiccatiEquation
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import ConvergenceError, InputError
from pymor_spa.limits import SMALL_ORDER
from pymor_spa.linalg.basics import Array, gains, norm
from pymor_spa.linalg.schur import block_eigenvalues
from pymor_spa.models.operators import input_vectors, mass_operator, output_vectors
from pymor_spa.models.state_space import StateSpace, thin_matrix
from pymor_spa.models.transforms.cayley import in_continuous_time
from pymor_spa.response.passivity import is_passive
from pymor_spa.spa.balance.residual import SUSPECT_RESIDUAL, relative_residual
from pymor_spa.spa.balance.square_root import Balancing

#: pyMOR's solvers give the Gramians themselves, not factors, and so resolve fewer of the values.
_RESOLUTION = 1e-10
#: A feedthrough of this fraction of the peak gain leaves the solvers half their digits.
_MIN_RELATIVE_FEEDTHROUGH = 1e-8
#: Each kind of balancing needs a model with this property.
_REQUIRED_PROPERTIES = {
    'positive_real': 'strictly passive',
    'bounded_real': 'below gamma',
    'lqg': 'stabilizable and detectable',
}


def riccati_balancing(
    system: StateSpace | LTIModel, balancing: str, gamma: float, solvers: MatrixEquationSolvers
) -> Balancing:
    """Balance a dense system with E = I, or a model as it is given."""
    if isinstance(system, LTIModel):
        U, L = _factors(system, balancing, gamma, solvers)
        return Balancing(system, U, L, _RESOLUTION)
    model = system.to_model()
    if system.order == 0:
        U = L = model.solution_space.empty()
    else:
        U, L = _dense_factors(system, balancing, gamma, solvers)
    return Balancing(model, U, L, _RESOLUTION)


def _dense_factors(
    system: StateSpace, balancing: str, gamma: float, solvers: MatrixEquationSolvers
) -> list[VectorArray]:
    """Solve for a system with E = I, in units of time and gain near 1, which the dense solvers need."""
    system = in_continuous_time(system)
    _check_feedthrough(system.D, balancing, gamma, system)
    gain = {'lqg': 1.0, 'bounded_real': gamma, 'positive_real': norm(system.D)}[balancing]
    frequency = np.linalg.norm(system.A, 1) or 1
    imbalance = np.sqrt((norm(system.B) or 1) / (norm(system.C) or 1))
    unit = np.sqrt(frequency * gain)
    scaled = StateSpace(
        A=system.A / frequency, B=system.B / (unit * imbalance), C=system.C * imbalance / unit, D=system.D / gain
    )
    try:
        U, L = _factors(scaled.to_model(), balancing, 1.0, solvers)
    except ConvergenceError as error:
        if balancing == 'lqg':
            raise
        raise _diagnosis(system, balancing, gamma) from error
    size = np.sqrt(gamma) if balancing == 'bounded_real' else 1.0
    return [U * (size * imbalance), L * (size / imbalance)]


def _factors(model: LTIModel, balancing: str, gamma: float, solvers: MatrixEquationSolvers) -> list[VectorArray]:
    """Return the controllability and the observability factor of a continuous-time model."""
    solver = solvers.riccati_lr if balancing == 'lqg' else solvers.positive_riccati_lr
    is_too_large = model.order > SMALL_ORDER and type(solver) is DefaultPositiveRiccatiSolverLR
    if model.sampling_time > 0 or is_too_large:
        raise InputError(
            f'pyMOR solves the Riccati equations of {balancing!r} balancing with dense matrices here, which needs a '
            f'matrix model with at most {SMALL_ORDER} states. '
            'Reduce it with the default balancing first, then again with this one.'
        )
    _check_feedthrough(thin_matrix(model.D), balancing, gamma)
    factors = []
    for trans in (False, True):
        factor = _solve_checked(solver, _equation(model, balancing, gamma, trans))
        if factor is None:
            raise ConvergenceError(
                f'The Riccati equations of {balancing!r} balancing were not solved. They need a model that is '
                f'{_REQUIRED_PROPERTIES[balancing]}. Check that, or use the default balancing.'
            )
        factors.append(factor)
    return factors


def _solve_checked(solver: Any, equation: RiccatiEquation | PositiveRiccatiEquation) -> VectorArray | None:
    """Return a factor of the solution, or `None` if the solver fails or leaves a large residual."""
    with suppress(np.linalg.LinAlgError, ArithmeticError), warnings.catch_warnings():
        warnings.simplefilter('ignore')  # the residual decides
        factor = solver.solve(equation)
        if relative_residual(equation, factor) <= SUSPECT_RESIDUAL:
            return factor
    return None


def _diagnosis(system: StateSpace, balancing: str, gamma: float) -> Exception:
    """Return the exception that explains a failure of the solver.

    The solver fails if the model lacks the property, but also if it only just has it. A direct test tells which.
    """
    if balancing == 'positive_real' and not is_passive(system, 'immittance'):
        return InputError('The model is not passive, so it has no positive-real Gramians. Use the default balancing.')
    if balancing == 'positive_real':
        return ConvergenceError(
            'The model is passive, but by so small a margin that the Riccati solver fails. '
            f'Add {_useful_feedthrough(system):.0e} times the identity to D, or use the default balancing.'
        )
    if not is_passive(replace(system, C=system.C / gamma, D=system.D / gamma), 'scattering'):
        return InputError('The gain of the model is not below gamma. Choose gamma above its H-infinity norm.')
    return ConvergenceError('The gain is below gamma, but so close to it that the Riccati solver fails. Raise gamma.')


def _useful_feedthrough(system: StateSpace) -> float:
    """Return the multiple of the identity that would be enough as D for positive-real balancing."""
    form = system.schur_form()[0]
    return _MIN_RELATIVE_FEEDTHROUGH * gains(form.response(1j * abs(block_eigenvalues(form.A)))).max()


def _check_feedthrough(D: Array, balancing: str, gamma: float, system: StateSpace | None = None) -> None:
    """Raise unless D suits the balancing. With the `system`, the advice can name a figure."""
    if balancing == 'bounded_real' and np.linalg.norm(D, 2) >= gamma:
        raise InputError(
            f'gamma = {gamma:g} is not above the norm of D, {np.linalg.norm(D, 2):g}. Choose a larger one.'
        )
    if balancing == 'positive_real' and (D.shape[0] != D.shape[1] or spla.eigvalsh(D + D.T)[0] <= 0):
        if system is None:
            size = f'{_MIN_RELATIVE_FEEDTHROUGH:g} of its peak gain'
        else:
            size = f'{_useful_feedthrough(system):.0e}'
        raise InputError(
            'Positive-real balancing needs as many inputs as outputs, and a positive definite D + Dᵀ. '
            f'For a passive model without feedthrough, add {size} times the identity to D.'
        )


def _equation(model: LTIModel, balancing: str, gamma: float, trans: bool) -> RiccatiEquation | PositiveRiccatiEquation:
    """Return the equation of the controllability Gramian, or if `trans` that of the observability Gramian."""
    A = model.A
    E = mass_operator(model)
    B = input_vectors(model)
    C = output_vectors(model)
    D = thin_matrix(model.D)
    if balancing == 'lqg':
        return RiccatiEquation(A, E, B, C, trans=trans)
    if balancing == 'bounded_real':
        # Unlike LTIModel.gramian, this includes D; without it the gain bound would not hold.
        DD = D.T @ D if trans else D @ D.T
        S = C.lincomb(D) if trans else B.lincomb(D.T)
        return PositiveRiccatiEquation(A, E, B, C, R=gamma**2 * np.eye(len(DD)) - DD, S=S, trans=trans)
    zero = A.source.zeros()
    if trans:
        return PositiveRiccatiEquation(A, E, -B, zero, R=D + D.T, S=C, trans=True)
    return PositiveRiccatiEquation(A, E, zero, -C, R=D + D.T, S=B, trans=False)
