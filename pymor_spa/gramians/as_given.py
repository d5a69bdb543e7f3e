"""Gramians from the solvers, presets and operators that a model brings along."""

from typing import Any

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.default import DefaultLyapunovSolver, DefaultLyapunovSolverLR
from pymor.solvers.matrix_equations.equations import LyapunovEquation
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import InputError, SingularModelError, warn
from pymor_spa.gramians.dense import SchurLyapunovSolver
from pymor_spa.gramians.factors import DENSE_RESOLUTION, Gramians, adi_resolution, lyapunov_equations
from pymor_spa.gramians.failures import not_converged
from pymor_spa.gramians.operator_adi import WatchedADISolver
from pymor_spa.gramians.residual import relative_residual
from pymor_spa.gramians.sparse import SharedShiftADISolver
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.systems.inputs import users_linear_solver
from pymor_spa.systems.matrices import SMALL_ORDER, Matrices

_SUSPECT_RESIDUAL = 1e-6


def has_presets(model: LTIModel) -> bool:
    return any(name in model.presets for name in ('c_lr', 'o_lr', 'c_dense', 'o_dense'))


def is_customized(fom: LTIModel) -> bool:
    solvers = fom.matrix_equation_solvers
    return (
        has_presets(fom)
        or type(solvers.lyapunov_lr) is not DefaultLyapunovSolverLR
        or (type(solvers.lyapunov) is not DefaultLyapunovSolver and fom.order <= SMALL_ORDER)
        or users_linear_solver(fom) is not None
    )


def _presets(model: LTIModel) -> list[VectorArray | None]:
    return [model.gramian(f'{k}_lr') if {f'{k}_lr', f'{k}_dense'} & model.presets.keys() else None for k in 'co']


def as_given(model: LTIModel, system: Matrices | None) -> Gramians:
    """Solve with the model's operators as they are, and check whatever comes from outside."""
    solver, factors = _solver_for(model, system), []
    for equation, factor in zip(lyapunov_equations(model), _presets(model), strict=True):
        if not np.isfinite(equation.B.norm()).all():
            raise InputError('B or C contains NaN or inf. Check how the model was assembled.')
        is_preset = factor is not None
        if factor is None:
            try:
                factor = _solve(solver, equation)
            except InversionError as error:
                raise SingularModelError(
                    'Solving with A + pE failed. If the operators are not matrices, '
                    f'set shifted_system_solver on the model. ({error})'
                ) from error
        residual = relative_residual(_continuous(equation), factor)
        is_adi = isinstance(solver, ADILyapunovSolver) and not is_preset
        if not np.isfinite(residual) or (is_adi and residual > max(100 * solver.adi_tol, _SUSPECT_RESIDUAL)):
            raise not_converged(
                residual, getattr(solver, 'adi_tol', _SUSPECT_RESIDUAL), f'with {type(solver).__name__}'
            )
        if residual > _SUSPECT_RESIDUAL:
            warn(
                f'A Gramian from your solver or presets has the relative residual {residual:.1e}. '
                'The error bound may not hold.'
            )
        factors.append(factor)
    resolution = adi_resolution(solver) if isinstance(solver, ADILyapunovSolver) else DENSE_RESOLUTION
    pencil = None
    if system is not None and users_linear_solver(model) is None:
        pencil = Pencil.continuous(system.A, system.E, system.discrete)
    return Gramians(model, factors[0], factors[1], resolution, pencil=pencil)


def _solver_for(model: LTIModel, system: Matrices | None) -> Any:
    solvers, linear_solver = model.matrix_equation_solvers, users_linear_solver(model)
    if type(solvers.lyapunov_lr) is not DefaultLyapunovSolverLR:
        return solvers.lyapunov_lr
    if system is not None and system.order <= SMALL_ORDER:
        return SchurLyapunovSolver() if type(solvers.lyapunov) is DefaultLyapunovSolver else solvers.lyapunov
    if system is not None and linear_solver is None:
        return SharedShiftADISolver()
    return WatchedADISolver(shifted_system_solver=linear_solver)


def _solve(solver: Any, equation: LyapunovEquation) -> VectorArray:
    solution = solver.solve(_continuous(equation) if isinstance(solver, ADILyapunovSolver) else equation)
    if isinstance(solution, VectorArray):
        return solution
    values, vectors = np.linalg.eigh(solution)
    return equation.A.source.from_numpy(vectors * np.sqrt(values.clip(0)))


def _continuous(equation: LyapunovEquation) -> LyapunovEquation:
    """Return the continuous-time equation with the same solution."""
    if equation.cont_time:
        return equation
    A, E = equation.A, equation.E or IdentityOperator(equation.A.source)
    return LyapunovEquation((A - E).assemble(), (A + E).assemble(), equation.B * np.sqrt(2), trans=equation.trans)
