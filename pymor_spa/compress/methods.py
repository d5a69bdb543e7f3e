"""The methods that suit a model, from the fastest to the most careful."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, cast

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.default import DefaultLyapunovSolver, DefaultLyapunovSolverLR

from pymor_spa.compress.adi.operators import WatchedADISolver
from pymor_spa.compress.adi.pymor_solver import FastLyapunovSolver
from pymor_spa.compress.adi.solver import adi_projections
from pymor_spa.compress.external import external_projection, has_presets
from pymor_spa.compress.galerkin.rounds import galerkin_projections
from pymor_spa.compress.krylov.projection import searched_krylov_projections
from pymor_spa.compress.krylov.samples import sampling_work
from pymor_spa.compress.modal import modal_iterates
from pymor_spa.compress.projection import Projection
from pymor_spa.compress.structure.projection import krylov_on_structure, structure_projections
from pymor_spa.errors import InputError
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.linalg.precision import DOUBLE, is_symmetric
from pymor_spa.prepare.all_modes import core_of_all_modes
from pymor_spa.prepare.constraints import absorb_constraints
from pymor_spa.prepare.core import Core, core_as_given, dense_core
from pymor_spa.prepare.model import PreparedModel
from pymor_spa.prepare.sparse_core import SparseCore
from pymor_spa.prepare.split import Split
from pymor_spa.prepare.structure_core import StructureCore
from pymor_spa.systems.failures import DAMPING_ADVICE, unstable
from pymor_spa.systems.inputs import users_linear_solver
from pymor_spa.systems.second_order import SecondOrder
from pymor_spa.systems.state_space import DENSE_LIMIT, SMALL_ORDER, TINY_ORDER, StateSpace, has_matrices

#: On a small symmetric model, ADI beats the dense solver if there are this many states to each input or output.
_STATES_A_PORT = 50
#: Eliminating constraints makes dense bases with this many entries at most.
_MOST_ELIMINATED = 5e7
#: The dense method takes this time for each n³ if E is singular, in the unit of `Pattern.work`.
_STAIRCASE_WORK = 1.5
#: A smaller model with the form of a structure is more likely the realization of a transfer function.
_FEWEST_STATES = 20
#: Where ADI stands in for the dense solver, or has a second try, it has to be as accurate as rounding allows.
_TIGHT_TOLERANCE = 1e-20

Projections = Iterator[tuple[Core, Projection]]
#: Yields the projections to a tolerance that the work on other parameter values gives.
Shared = Callable[[float, PreparedModel], Projections]


@dataclass(frozen=True)
class Method:
    #: Splits off what has to be kept. Methods in a row with the same function share its result.
    prepare: Callable[[PreparedModel], Any]
    #: Yields ever finer projections of that, or none if the method does not suit it after all.
    compress: Callable[[Any], Projections]
    #: A standby is no more accurate than the methods before it, and a refinement would fail where they do.
    role: Literal['standby', 'refinement', 'both'] = 'both'


def methods_for(model: PreparedModel, shared: Shared | None) -> list[Method]:
    options, structure = model.options, model.structure
    if structure is not None and (structure.damping_ratio or options.needs_modes or options.rigid_modes is not None):
        if not structure.has_real_modes:
            raise InputError(
                'M or K is not symmetric, so the structure has no real modes. Use reduce() without options.'
            )
        return _for_structure(model)  # the other methods know nothing of modes
    operators, is_lyapunov, is_own = model.operators, options.balancing == 'lyapunov', options.damping is None
    solver = _users_solver(operators) if is_own else None
    # LQG balancing needs no stability, so it can do without the first two stages.
    last = [Method(core_as_given, _uncompressed, 'standby')] if options.balancing == 'lqg' and is_own else []
    if model.system is None:
        solver = solver or WatchedADISolver(shifted_system_solver=users_linear_solver(operators))
        return [Method(core_as_given, partial(_external, operators, solver)), *last]
    if is_lyapunov and is_own and has_presets(operators):
        solver = solver or FastLyapunovSolver(memory_budget=options.memory_budget)
        return [Method(core_as_given, partial(_external, operators, solver))]
    if solver is not None and (is_lyapunov or model.system.order > SMALL_ORDER):
        return [Method(_core_for_users_solver, partial(_external, operators, solver)), *last]
    is_mesh = structure is not None and (structure.order > _FEWEST_STATES or structure.precision > DOUBLE)
    structural = _for_structure(model) if is_mesh else []
    return structural + _for_matrices(model, shared, bool(structural), last)


def _for_structure(model: PreparedModel) -> list[Method]:
    structure = cast(SecondOrder, model.structure)
    if structure.order <= SMALL_ORDER:
        return [Method(core_of_all_modes, partial(_dense, model))] * structure.has_real_modes
    if structure.is_undamped and model.options.balancing != 'lqg':
        raise unstable('it has no damping', DAMPING_ADVICE)
    methods = [Method(StructureCore, structure_projections), Method(StructureCore, krylov_on_structure, 'standby')]
    methods += [Method(core_of_all_modes, _uncompressed, 'standby')] * (structure.order <= DENSE_LIMIT)
    return methods * structure.has_real_modes


def _for_matrices(model: PreparedModel, shared: Shared | None, is_standby: bool, last: list[Method]) -> list[Method]:
    def sparse(compress: Callable[..., Iterator[Projection]], role: Any = 'standby', **settings: Any) -> Method:
        return Method(SparseCore, partial(_rejoined, partial(compress, **settings)), role)

    defaults = ADILyapunovSolver()
    settings = {'tolerance': defaults.adi_tol, 'step_limit': defaults.adi_maxiter}
    dense = [
        Method(dense_core, partial(_dense, model)),
        Method(partial(dense_core, careful=True), _uncompressed, 'refinement'),
    ]
    quick = [sparse(galerkin_projections, **settings), sparse(adi_projections, **settings)]
    if shared and model.options.takes_iterates and not is_standby:
        quick.insert(0, Method(_as_it_is, partial(shared, defaults.adi_tol)))
    krylov = sparse(searched_krylov_projections)
    tight = sparse(adi_projections, 'refinement', **settings | {'tolerance': _TIGHT_TOLERANCE})
    if is_standby:  # the first-order form of a structure is not even made unless its own methods fail
        return [*quick, krylov, *last] if model.operators.order > DENSE_LIMIT else [replace(dense[0], role='standby')]
    system = model.first_order.core
    compact = system.compact()
    if not compact.sparse or system.order <= TINY_ORDER:
        return dense
    size = _dense_size(compact)
    if size > DENSE_LIMIT:
        return [*quick, tight, krylov, *(last if system.sparse else dense)]
    if size == system.order and system.E is not None and Pencil(compact.mass).A_factorization is None:
        if sampling_work(Pencil(compact.A, compact.E), max(system.D.shape)) < _STAIRCASE_WORK * size**3:
            return [*quick, tight, krylov, *dense]
        return [*quick, *dense, replace(krylov, role='both')]
    if size > SMALL_ORDER:
        return [*quick, *dense]
    has_few_ports = _STATES_A_PORT * max(system.D.shape) <= size == system.order
    is_quick = has_few_ports and is_symmetric(compact.A) and is_symmetric(compact.mass)
    # ADI would drop the part of the field that no output sees.
    return [replace(tight, role='both'), *dense] if is_quick and not model.options.field else dense


def _as_it_is(model: PreparedModel) -> PreparedModel:
    return model


def _uncompressed(core: Core) -> Projections:
    yield core, Projection(core.system)


def _dense(model: PreparedModel, core: Core) -> Projections:
    if model.options.takes_iterates and not model.options.needs_modes:
        yield from ((core, iterate) for iterate in modal_iterates(cast(StateSpace, core.system)))
    yield from _uncompressed(core)


def _external(operators: LTIModel, solver: Any, core: Core) -> Projections:
    if core.system is not None and core.system.order == 0:
        yield core, Projection(core.system)
    else:
        yield core, external_projection(operators if core.system is None else core.system.to_model(), solver)


def _rejoined(compress: Callable[[SparseCore], Iterator[Projection]], sparse: SparseCore) -> Projections:
    for projection in compress(sparse):
        if projection.convergence is None or sparse.model.options.takes_iterates:
            core, slow = sparse.divided(cast(StateSpace, projection.system))
            yield core, projection.beside(slow)


def _core_for_users_solver(model: PreparedModel) -> Core:
    """The user's solver gets the user's coordinates, unless something has to be split off."""
    system = model.first_order.core
    if system.order <= SMALL_ORDER:
        core: Any = dense_core(model)
        is_changed = core.system.order < model.operators.order
    elif is_changed := system.sparse:
        sparse = SparseCore(model, rescales=False)
        core, split = sparse.without_deflation(), sparse.split
        is_changed = system.order < model.operators.order or split.constraints is not None or split.probe is not None
    return core if is_changed else core_as_given(model)


def _dense_size(system: StateSpace) -> int:
    """Return the order that the dense method would work with. Semi-explicit constraints do not count."""
    dynamic = int(np.count_nonzero(abs(system.mass) @ np.ones(system.order)))
    if dynamic == system.order or dynamic > DENSE_LIMIT or dynamic * system.order > _MOST_ELIMINATED:
        return system.order
    return system.order if absorb_constraints(Split.trivial(system)).constraints is None else dynamic


def _users_solver(model: LTIModel) -> Any:
    """Return the Lyapunov solver that the model's settings call for, if they call for another than ours."""
    solvers, linear_solver = model.matrix_equation_solvers, users_linear_solver(model)
    if type(solvers.lyapunov_lr) not in (DefaultLyapunovSolverLR, FastLyapunovSolver):
        return solvers.lyapunov_lr
    if model.order <= SMALL_ORDER and has_matrices(model):
        return None if type(solvers.lyapunov) is DefaultLyapunovSolver else solvers.lyapunov
    return None if linear_solver is None else WatchedADISolver(shifted_system_solver=linear_solver)
