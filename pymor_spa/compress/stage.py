"""The ways to an intermediate model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver

from pymor_spa.balance.square_root import DENSE_RESOLUTION, Balancing
from pymor_spa.compress.adi.solver import adi_factors
from pymor_spa.compress.external import external_factors, has_presets
from pymor_spa.compress.galerkin import galerkin_model
from pymor_spa.compress.intermediate import Intermediate, finished, from_factors
from pymor_spa.compress.shared_basis import SharedBasis
from pymor_spa.compress.survey import Survey
from pymor_spa.errors import UnstableModelError
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.linalg.schur import block_eigenvalues
from pymor_spa.prepare.deflation import DeflatedPencil, deflate_around, deflate_zero_poles
from pymor_spa.prepare.split import Split
from pymor_spa.prepare.stage import Prepared, stable_core, with_deflated_poles
from pymor_spa.systems.cayley import to_half_plane
from pymor_spa.systems.failures import UnstablePoleFound, found_unstable, is_nearly_all, sign_advice
from pymor_spa.systems.matrices import Matrices
from pymor_spa.systems.solves import MatrixSolves

#: Where ADI stands in for the dense solver, or has a second try, it has to be as accurate as rounding allows.
_TIGHT_TOLERANCE = 1e-20

Method = Callable[[Matrices, Survey], Intermediate]

logger = getLogger('pymor.spa.prepare')


def compress_sparse(
    prepared: Prepared, method: Method, memory_budget: float | None, margin: float | None
) -> tuple[Prepared, Intermediate]:
    """Compress a sparse core with our own solvers. When they meet an unstable pole, it goes and they start over."""
    split, pencil = cast(Split, prepared.split), cast(MatrixSolves, prepared.reference).pencil
    core = split.core
    margins = partial(_margins, margin or 0.0, core.discrete)
    try:
        deflation = deflate_zero_poles(pencil)
        if margin:
            deflation = deflate_around(pencil, deflation, 0, margins)
        while True:
            rest = DeflatedPencil(pencil, deflation) if deflation.X.size else pencil
            try:
                survey = Survey(rest, split, sum(core.D.shape), memory_budget)
                pencil.release_E()
                intermediate = method(stable_core(core, rest), survey)
                intermediate = finished(intermediate) if margin else intermediate  # a draft may lack such a pole
                point = _within_margin(intermediate, margins)
                if point is None:
                    break
                error = found_unstable('it has a pole within the stability margin', point)
            except UnstablePoleFound as found:
                error = found
            count, deflation = deflation.X.shape[1], deflate_around(pencil, deflation, error.point, margins)
            if deflation.X.shape[1] == count:
                raise error
            logger.info(f'{deflation.X.shape[1]} poles are not stable. They are kept as they are.')
    except UnstableModelError as failure:
        if is_nearly_all(int(np.sum(pencil.A.diagonal() * pencil.E.diagonal() > 0)), pencil.order):
            raise UnstableModelError(f'{failure} {sign_advice(core.discrete)}') from None
        raise
    intermediate = replace(intermediate, spare=survey.cache.alive)
    if rest is pencil:
        return prepared, intermediate
    return with_deflated_poles(prepared, deflation, cast(Matrices, intermediate.system)), intermediate


def by_adi(core: Matrices, survey: Survey, *, careful: bool, shared: SharedBasis) -> Intermediate:
    """Project onto ADI's iterates where that is safe, and else truncate by its factors."""
    options = ADILyapunovSolver()
    settings = core, survey, _TIGHT_TOLERANCE if careful else options.adi_tol, options.adi_maxiter
    return galerkin_model(*settings, shared, partial(_from_adi_factors, *settings))


def _from_adi_factors(core: Matrices, survey: Survey, tolerance: float, step_limit: int) -> Intermediate:
    with serial_blas():
        factors, left_out = adi_factors(survey, [(core.B, False), (core.C.T, True)], tolerance, step_limit)
    model = core.to_model()
    U, L = map(model.solution_space.from_numpy, factors)
    intermediate = from_factors(model, U, L, max(tolerance, DENSE_RESOLUTION))
    return replace(intermediate, error=intermediate.error + left_out)


def _margins(margin: float, discrete: bool, poles: Array) -> Array:
    """Return the margin for poles of the continuous-time pencil. The Cayley transform stretches it."""
    return margin * abs(1 - poles) ** 2 / 2 if discrete else np.full(len(poles), margin)


def _within_margin(intermediate: Intermediate, margins: Callable[[Array], Array]) -> complex | None:
    system = cast(Matrices, intermediate.system)
    poles = block_eigenvalues(system.A)
    poles = to_half_plane(poles) if system.discrete else poles
    inside = poles[poles.real >= -margins(poles)]
    return complex(inside[0]) if len(inside) else None


def compress_externally(model: LTIModel, solver: Any) -> Intermediate:
    """Compress with pyMOR's or the user's solver. With the user's own Gramians, the model stays as it is."""
    factors = external_factors(model, solver)
    resolution = max(getattr(solver, 'adi_tol', 0), DENSE_RESOLUTION)
    if has_presets(model):
        return Intermediate(None, resolution=resolution, balancing=Balancing(model, *factors, resolution))
    return from_factors(model, *factors, resolution)
