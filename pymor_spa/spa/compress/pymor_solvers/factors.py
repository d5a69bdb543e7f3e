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
from pymor_spa.failures import not_converged
from pymor_spa.models.operators import input_vectors, mass_operator, output_vectors
from pymor_spa.models.transforms.cayley import PORT_FACTOR, transformed_pair
from pymor_spa.spa.balance.residual import SUSPECT_RESIDUAL, relative_residual
from pymor_spa.spa.balance.square_root import DENSE_RESOLUTION, Balancing
from pymor_spa.spa.compress.compressed_model import CompressedModel, from_factors

#: ADI updates its residual by a recurrence, which may drift from the true one by this factor.
_DRIFT = 100


def has_presets(model: LTIModel) -> bool:
    return any(name in model.presets for name in ('c_lr', 'o_lr', 'c_dense', 'o_dense'))


def external_projection(model: LTIModel, solver: Any) -> CompressedModel:
    """Compress with pyMOR's or the user's solver. With the user's own Gramians, the model stays as it is."""
    U, L = _factors(model, solver)
    resolution = max(getattr(solver, 'adi_tol', 0), DENSE_RESOLUTION)
    if has_presets(model):
        return CompressedModel.complete(None, known_balancing=Balancing(model, U, L, resolution))
    return from_factors(model, U, L, resolution)


def _factors(model: LTIModel, solver: Any) -> tuple[VectorArray, VectorArray]:
    """Return the model's presets, and solve for the factors that it has none for."""
    factors = []
    for kind, rhs in (('c', input_vectors(model)), ('o', output_vectors(model))):
        equation = LyapunovEquation(model.A, mass_operator(model), rhs, kind == 'o', model.sampling_time == 0)
        if {f'{kind}_lr', f'{kind}_dense'} & model.presets.keys():
            factors.append(model.gramian(f'{kind}_lr'))
            _check(relative_residual(_continuous(equation), factors[-1]), None)
        else:
            factors.append(checked_factor(solver, equation))
    return factors[0], factors[1]


def checked_factor(solver: Any, equation: LyapunovEquation) -> VectorArray:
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
    _check(relative_residual(_continuous(equation), factor), solver)
    return factor


def _check(residual: float, solver: Any) -> None:
    is_adi = isinstance(solver, ADILyapunovSolver)
    if not np.isfinite(residual) or (is_adi and residual > max(_DRIFT * solver.adi_tol, SUSPECT_RESIDUAL)):
        source = 'in the presets' if solver is None else f'with {type(solver).__name__}'
        raise not_converged(residual, solver.adi_tol if is_adi else SUSPECT_RESIDUAL, source)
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
