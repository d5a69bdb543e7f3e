"""The ways to an intermediate model."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver

from pymor_spa.balance.square_root import DENSE_RESOLUTION
from pymor_spa.compress.adi.solver import adi_factors
from pymor_spa.compress.external import external_factors, has_presets
from pymor_spa.compress.galerkin import galerkin_model
from pymor_spa.compress.intermediate import Intermediate, from_factors
from pymor_spa.compress.survey import Survey
from pymor_spa.errors import UnstableModelError
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.prepare.split import Split
from pymor_spa.prepare.stage import Prepared
from pymor_spa.systems.failures import is_nearly_all, sign_advice
from pymor_spa.systems.solves import MatrixSolves

#: Where ADI stands in for the dense solver, or has a second try, it has to be as accurate as rounding allows.
_TIGHT_TOLERANCE = 1e-20


def compress_sparse(prepared: Prepared, memory_budget: float | None, *, careful: bool) -> Intermediate:
    """Compress a sparse core with our own solvers."""
    split, pencil = cast(Split, prepared.split), cast(MatrixSolves, prepared.reference).pencil
    try:
        return _compress_sparse(split, pencil, memory_budget, careful)
    except UnstableModelError as error:
        if is_nearly_all(int(np.sum(pencil.A.diagonal() * pencil.E.diagonal() > 0)), pencil.order):
            raise UnstableModelError(f'{error} {sign_advice(split.core.discrete)}') from None
        raise


def _compress_sparse(split: Split, pencil: Pencil, memory_budget: float | None, careful: bool) -> Intermediate:
    core, options = split.core, ADILyapunovSolver()
    tolerance = _TIGHT_TOLERANCE if careful else options.adi_tol
    with serial_blas():
        survey = Survey(pencil, core.discrete, split.constraints, sum(core.D.shape), memory_budget)
        intermediate = galerkin_model(core, survey, tolerance, options.adi_maxiter)
        if intermediate is not None:
            return replace(intermediate, spare=dict(survey.cache.alive))
        factors, left_out = adi_factors(survey, [(core.B, False), (core.C.T, True)], tolerance, options.adi_maxiter)
    model = core.to_model()
    U, L = map(model.solution_space.from_numpy, factors)
    intermediate = from_factors(model, U, L, max(tolerance, DENSE_RESOLUTION))
    return replace(intermediate, error=intermediate.error + left_out, spare=dict(survey.cache.alive))


def compress_externally(model: LTIModel, solver: Any) -> Intermediate:
    """Compress with pyMOR's or the user's solver. With the user's own Gramians, the model stays as it is."""
    factors = external_factors(model, solver)
    resolution = max(getattr(solver, 'adi_tol', 0), DENSE_RESOLUTION)
    if has_presets(model):
        return Intermediate(None, resolution=resolution, factors=factors)
    return from_factors(model, *factors, resolution)
