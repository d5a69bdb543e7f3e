"""Which coordinates and which solver give a model its Gramians."""

from dataclasses import replace

import numpy as np
from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import ConvergenceError, SingularModelError, UnstableModelError
from pymor_spa.gramians.as_given import as_given, has_presets, is_customized
from pymor_spa.gramians.dense import SchurLyapunovSolver
from pymor_spa.gramians.factors import DENSE_RESOLUTION, Gramians, lyapunov_equations
from pymor_spa.gramians.failures import unstable_pole
from pymor_spa.gramians.riccati import dense_riccati_factors, riccati_factors
from pymor_spa.gramians.sparse import SharedShiftADISolver
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.linalg.schur import stability_margin
from pymor_spa.systems.descriptor import absorb_constraints, finite_part
from pymor_spa.systems.inputs import users_linear_solver
from pymor_spa.systems.matrices import DENSE_LIMIT, SMALL_ORDER, Matrices, has_matrices, matrices_of
from pymor_spa.systems.split import Split, equilibrate_pencil, equilibrate_states, split_off_unstable

#: Below this order the dense solver is the fastest for every model.
_TINY_ORDER = 600
#: Where ADI stands in for the dense solver, it has to be as accurate.
_TIGHT_TOLERANCE = 1e-20

logger = getLogger('pymor.spa.Gramians')


def lyapunov_gramians(fom: LTIModel, memory_budget: float | None = None) -> Gramians:
    """Return the usual Gramians of the stable, finite part of an assembled model."""
    if not has_matrices(fom):
        return as_given(fom, None)
    system = matrices_of(fom)
    if is_customized(fom):
        return _customized(fom, system)
    compact = system.compact()
    if compact.sparse and system.order > _TINY_ORDER:
        try:
            gramians = _sparse(compact, memory_budget)
            if gramians is not None:
                return gramians
        except (ConvergenceError, SingularModelError, UnstableModelError) as error:
            if system.order > DENSE_LIMIT and system.sparse:
                raise
            logger.info(f'Switching to the dense solver. {str(error).split(". ")[0]}.')
    return _dense(system)


def riccati_gramians(fom: LTIModel, balancing: str, gamma: float) -> Gramians:
    """Return the Gramians of a balancing that needs Riccati equations."""
    solvers, resolution = fom.matrix_equation_solvers, 1e-10
    system = matrices_of(fom) if has_matrices(fom) else None
    if system is None or system.order > SMALL_ORDER:
        U, L = riccati_factors(fom, balancing, gamma, solvers)
        return Gramians(fom, U, L, resolution)
    split = _dense_split(system)
    core = split.core.standard()
    if core.order == 0:
        return _stateless(split)
    if balancing != 'lqg' or core.discrete:
        poles = core.poles()
        margin = stability_margin(poles, core.discrete)
        if margin.min() <= 0:
            raise unstable_pole(poles[np.argmin(margin)], core.discrete)
    U, L = dense_riccati_factors(core, balancing, gamma, solvers)
    return _of_core(replace(split, core=core), U, L, resolution, system)


def _sparse(system: Matrices, memory_budget: float | None) -> Gramians | None:
    """Run the tuned ADI, unless the model is small and ADI is not sure to be quick."""
    split = absorb_constraints(equilibrate_pencil(Split.trivial(system)))
    core = split.core
    pencil, solver = Pencil.continuous(core.A, core.E, core.discrete), SharedShiftADISolver()
    if core.order <= SMALL_ORDER:
        if not pencil.symmetric or split.constraints is not None or 50 * max(core.D.shape) > core.order:
            return None
        solver = solver.with_(adi_tol=_TIGHT_TOLERANCE)
    return replace(solver.gramians(core.to_model(), pencil, split.constraints, memory_budget), split=split)


def _dense_split(system: Matrices) -> Split:
    split = finite_part(Split.trivial(system.densified()))
    return equilibrate_states(split) if split.core.order else split


def _dense(system: Matrices) -> Gramians:
    def solve(split: Split) -> Gramians:
        if split.core.order == 0:
            return _stateless(split)
        U, L = SchurLyapunovSolver().solve_together(lyapunov_equations(split.core.to_model()))
        return _of_core(split, U, L, DENSE_RESOLUTION, system)

    split = _dense_split(system)
    try:
        return solve(split)
    except UnstableModelError:
        logger.info('The model is not stable. Its unstable part is kept as it is.')
        return solve(split_off_unstable(split))


def _stateless(split: Split) -> Gramians:
    model = split.core.to_model()
    return Gramians(model, model.solution_space.empty(), model.solution_space.empty(), 0, split)


def _of_core(split: Split, U: VectorArray, L: VectorArray, resolution: float, original: Matrices) -> Gramians:
    core = split.core.compact()
    return Gramians(
        core.to_model(), U, L, resolution, split, Pencil.continuous(core.A, core.E, core.discrete), original
    )


def _customized(fom: LTIModel, system: Matrices) -> Gramians:
    """Use the user's solvers and presets, in the user's coordinates unless a part must be split off."""
    if has_presets(fom):
        return as_given(fom, system)
    if system.order > SMALL_ORDER:
        split = absorb_constraints(Split.trivial(system)) if system.sparse else Split.trivial(system)
    else:
        split = _dense_split(system)
        split = split_off_unstable(split) if split.core.order else split
    if split.core.order == system.order and split.constraints is None:
        return as_given(fom, system)
    if split.core.order == 0:
        return _stateless(split)
    settings = {
        'matrix_equation_solvers': fom.matrix_equation_solvers,
        'shifted_system_solver': users_linear_solver(fom),
    }
    return replace(as_given(split.core.to_model(**settings), split.core), split=split)
