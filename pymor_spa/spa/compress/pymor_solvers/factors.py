"""Gramian factors from the solvers, presets and operators that a model brings along. Their residuals are checked."""

from typing import Any

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import InputError, SingularModelError, warn
from pymor_spa.failures import gramians_not_converged_error
from pymor_spa.models.operators import input_vectors, mass_operator, output_vectors
from pymor_spa.models.transforms.cayley import PORT_FACTOR, transformed_pair
from pymor_spa.spa.balance.residual import SUSPECT_RESIDUAL, relative_residual
from pymor_spa.spa.balance.square_root import DENSE_RESOLUTION, Balancing
from pymor_spa.spa.compress.compressed_model import CompressedModel, from_factors

#: ADI updates its residual by a recurrence, which may drift from the true one by this factor.
_MAX_RESIDUAL_DRIFT = 100


def has_presets(model: LTIModel) -> bool:
    """Tell whether the model brings a Gramian along, or a factor of one."""
    return any(name in model.presets for name in ('c_lr', 'o_lr', 'c_dense', 'o_dense'))


def external_projection(model: LTIModel, solver: Any) -> CompressedModel:
    """Compress with pyMOR's or the user's solver. With the user's own Gramians, the model stays as it is."""
    U = _factor(model, solver, 'c', input_vectors(model))
    L = _factor(model, solver, 'o', output_vectors(model))
    resolution = max(getattr(solver, 'adi_tol', 0), DENSE_RESOLUTION)
    if has_presets(model):
        return CompressedModel.complete(None, known_balancing=Balancing(model, U, L, resolution))
    return from_factors(model, U, L, resolution)


def _factor(model: LTIModel, solver: Any, kind: str, rhs: VectorArray) -> VectorArray:
    """Return a factor of the Gramian of the kind 'c' or 'o': the model's preset, or else the solver's."""
    equation = LyapunovEquation(
        model.A, mass_operator(model), rhs, trans=kind == 'o', cont_time=model.sampling_time == 0
    )
    is_preset = f'{kind}_lr' in model.presets or f'{kind}_dense' in model.presets
    if not is_preset:
        return checked_factor(solver, equation)
    factor = model.gramian(f'{kind}_lr')
    _check_residual(relative_residual(_continuous(equation), factor), None)
    return factor


def checked_factor(solver: Any, equation: LyapunovEquation) -> VectorArray:
    """Solve with a dense or a low-rank pyMOR solver, and return a factor whose residual has been checked."""
    if not np.isfinite(equation.B.norm()).all():
        raise InputError('B or C contains NaN or inf. Check how the model was assembled.')
    try:
        factor = solver.solve(_continuous(equation) if isinstance(solver, ADILyapunovSolver) else equation)
    except InversionError as error:
        raise SingularModelError(
            'Solving with A + pE failed. If the operators are not matrices, '
            f'set shifted_system_solver on the model. ({error})'
        ) from error
    if not isinstance(factor, VectorArray):
        values, vectors = np.linalg.eigh(factor)
        factor = equation.A.source.from_numpy(vectors * np.sqrt(values.clip(0)))
    _check_residual(relative_residual(_continuous(equation), factor), solver)
    return factor


def _check_residual(residual: float, solver: Any) -> None:
    """Raise if the solver has failed, and warn of any other large residual. `solver` is `None` for a preset."""
    is_adi = isinstance(solver, ADILyapunovSolver)
    adi_has_failed = is_adi and residual > max(_MAX_RESIDUAL_DRIFT * solver.adi_tol, SUSPECT_RESIDUAL)
    if adi_has_failed or not np.isfinite(residual):
        source = 'in the presets' if solver is None else f'with {type(solver).__name__}'
        raise gramians_not_converged_error(residual, solver.adi_tol if is_adi else SUSPECT_RESIDUAL, source)
    if residual > SUSPECT_RESIDUAL:
        warn(
            f'A Gramian from your solver or presets has the relative residual {residual:.1e}. '
            'The error bound may not hold.'
        )


def _continuous(equation: LyapunovEquation) -> LyapunovEquation:
    """Return the continuous-time equation with the same solution."""
    if equation.cont_time:
        return equation
    A, E = transformed_pair(equation.A, equation.E or IdentityOperator(equation.A.source))
    return LyapunovEquation(A.assemble(), E.assemble(), equation.B * PORT_FACTOR, trans=equation.trans)
