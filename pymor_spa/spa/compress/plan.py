"""Which methods of compression serve which model: a table by kind and size."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.solvers.matrix_equations.default import DefaultLyapunovSolver, DefaultLyapunovSolverLR

from pymor_spa.errors import InputError
from pymor_spa.failures import DAMPING_ADVICE, unstable_error
from pymor_spa.limits import DENSE_LIMIT, SMALL_ORDER, TINY_ORDER
from pymor_spa.linalg.precision import DOUBLE, is_symmetric
from pymor_spa.models.convert.to_lti import users_linear_solver
from pymor_spa.models.projection import Projection
from pymor_spa.models.second_order import SecondOrder
from pymor_spa.models.state_space import StateSpace, has_matrices
from pymor_spa.pencils.pencil import Pencil
from pymor_spa.spa.compress.methods import (
    ADI,
    ALL_MODES,
    AS_GIVEN,
    CAREFUL_DENSE,
    CONVERGED_GALERKIN,
    DENSE,
    GALERKIN,
    RATIONAL_KRYLOV,
    SECOND_ORDER_GALERKIN,
    SECOND_ORDER_KRYLOV,
    TIGHT_ADI,
    Method,
    lyapunov_solver_method,
)
from pymor_spa.spa.compress.pymor_solvers.factors import has_presets
from pymor_spa.spa.compress.pymor_solvers.fast_lyapunov import FastLyapunovSolver
from pymor_spa.spa.compress.pymor_solvers.operator_adi import CheckedADISolver
from pymor_spa.spa.prepare.constraints import absorb_constraints
from pymor_spa.spa.prepare.model import PreparedModel

#: Eliminating constraints makes dense bases with this many entries at most.
_MAX_ELIMINATION_ENTRIES = 5e7
#: A model with the form of a structure and no more states is more likely the realization of a transfer function.
_MAX_REALIZATION_ORDER = 20


@dataclass(frozen=True)
class Plan:
    """The methods that the driver runs on one model."""

    #: The fastest first. The next one runs only if the one before it fails, or does not suit the model.
    try_in_turn: list[Method]
    #: Slower methods, for a request that the one which succeeded cannot serve. None runs twice.
    if_inaccurate: list[Method]
    #: The entries of all the factors that the check may compute. A huge model gets only the points that it must have.
    check_budget: float = 1e6


#: The largest orders of the first three columns of `TABLE`.
SIZE_LIMITS = (TINY_ORDER, SMALL_ORDER, DENSE_LIMIT)

_DENSE = Plan([DENSE], [CAREFUL_DENSE])
_GALERKIN = Plan([CONVERGED_GALERKIN, DENSE], [DENSE, CAREFUL_DENSE])
_ADI = Plan([GALERKIN, ADI, DENSE], [DENSE, CAREFUL_DENSE])
# On a lightly damped circuit of 1400 to 3600 states, the dense method is at least twice as fast as rational Krylov.
_KRYLOV_LAST = Plan([ADI, DENSE, RATIONAL_KRYLOV], [DENSE, CAREFUL_DENSE, RATIONAL_KRYLOV])
_DENSE_LAST = Plan([GALERKIN, ADI, RATIONAL_KRYLOV, DENSE], [TIGHT_ADI, DENSE, CAREFUL_DENSE])
_SPARSE = Plan([GALERKIN, ADI, RATIONAL_KRYLOV], [TIGHT_ADI])
_ALL_MODES = Plan([ALL_MODES, DENSE], [])
_SECOND_ORDER = Plan([SECOND_ORDER_GALERKIN, SECOND_ORDER_KRYLOV, ALL_MODES, DENSE], [])
_SPARSE_SECOND_ORDER = Plan([SECOND_ORDER_GALERKIN, SECOND_ORDER_KRYLOV, GALERKIN, ADI, RATIONAL_KRYLOV], [])

# fmt: off
TABLE = {
    # States:      up to 600   up to 2000    up to 4000     more
    'dense':      (_DENSE,     _DENSE,       _DENSE,        _DENSE),
    'sparse':     (_DENSE,     _DENSE,       _ADI,          _SPARSE),
    'symmetric':  (_DENSE,     _GALERKIN,    _ADI,          _SPARSE),
    'singular E': (_DENSE,     _KRYLOV_LAST, _KRYLOV_LAST,  _SPARSE),
    'structure':  (_ALL_MODES, _ALL_MODES,   _SECOND_ORDER, _SPARSE_SECOND_ORDER),
}
# fmt: on

#: The methods that know the modes of a structure.
_MODAL_METHODS = (ALL_MODES, SECOND_ORDER_GALERKIN, SECOND_ORDER_KRYLOV)

Planner = Callable[[PreparedModel], Plan]


def plan_for(model: PreparedModel, limits: Sequence[int] = SIZE_LIMITS) -> Plan:
    """Return the plan for a model, by the first of these that applies.

    1. Modal damping, a number of rigid-body modes, and a request for modes need the methods that know modes.
    2. Operators that are not matrices, preset Gramians and the user's own solvers go to a pyMOR solver.
    3. All other models get their entry of `TABLE`.
    """
    options = model.options
    structure = model.structure
    if structure is not None and _needs_modal_method(model, structure):
        if not structure.has_real_modes:
            raise InputError(
                'M or K is not symmetric, so the structure has no real modes. Use reduce() without options.'
            )
        _check_damping(model, structure, limits)
        methods = TABLE['structure'][bisect_left(limits, structure.order)].try_in_turn
        return Plan([method for method in methods if method in _MODAL_METHODS], [])

    method = _solver_method(model, limits)
    plan = _from_table(model, limits) if method is None else Plan([method], [])
    # A dense method takes unstable poles into LQG balancing itself. The user's operators lack any added damping.
    if options.balancing == 'lqg' and options.damping is None and DENSE not in plan.try_in_turn:
        return replace(plan, try_in_turn=[*plan.try_in_turn, AS_GIVEN])
    return plan


_planner: ContextVar[Planner] = ContextVar('planner', default=plan_for)


def current_plan(model: PreparedModel) -> Plan:
    """Return `plan_for` the model, unless a caller has passed another plan to `following`."""
    return _planner.get()(model)


@contextmanager
def following(plan: Plan | Planner) -> Iterator[None]:
    """Make the reductions that start within the block follow this plan, or the one that a function picks.

    Tests and benchmarks send a small model down the route of a large one with it.
    """
    token = _planner.set(plan if callable(plan) else lambda _: plan)
    try:
        yield
    finally:
        _planner.reset(token)


def _needs_modal_method(model: PreparedModel, structure: SecondOrder) -> bool:
    options = model.options
    return bool(structure.damping_ratio or options.needs_modes or options.rigid_modes is not None)


def _from_table(model: PreparedModel, limits: Sequence[int]) -> Plan:
    """Return the model's entry of `TABLE`."""
    structure = model.structure
    if structure is not None and _is_mesh(structure):
        _check_damping(model, structure, limits)
        if structure.has_real_modes:
            return TABLE['structure'][bisect_left(limits, structure.order)]
    kind, size = _kind_and_size(model, limits)
    plan = TABLE[kind][bisect_left(limits, size)]
    is_stored_dense = not model.first_order.system.sparse  # then the memory allows the dense method at any size
    return _DENSE_LAST if plan is _SPARSE and is_stored_dense else plan


def _check_damping(model: PreparedModel, structure: SecondOrder, limits: Sequence[int]) -> None:
    """Refuse a large structure whose modes would all have to be kept."""
    if structure.order > limits[1] and structure.is_undamped and model.options.balancing != 'lqg':
        raise unstable_error('it has no damping', DAMPING_ADVICE)


def _kind_and_size(model: PreparedModel, limits: Sequence[int]) -> tuple[str, int]:
    """Return the row of `TABLE` for the first-order form, and the order that the dense method would work with."""
    system = model.first_order.system.compact()
    if not system.sparse:
        return 'dense', system.order
    size = _dynamic_order(system, limits[-1])
    has_constraints = size < system.order
    is_in_middle_columns = limits[0] < size <= limits[-1]
    if has_constraints or not is_in_middle_columns:  # in the outer columns, the sparse rows agree
        return 'sparse', size
    if system.E is not None and Pencil(system.mass).A_factorization is None:
        return 'singular E', size
    # Projection would drop the part of the field that no output sees.
    if is_symmetric(system.A) and is_symmetric(system.mass) and not model.options.field:
        return 'symmetric', size
    return 'sparse', size


def _is_mesh(structure: SecondOrder) -> bool:
    """Tell a finite element model from a small realization that merely has the form of a structure."""
    return structure.order > _MAX_REALIZATION_ORDER or structure.precision > DOUBLE


def _dynamic_order(system: StateSpace, dense_limit: int) -> int:
    """Return the order without semi-explicit constraints, if the dense method can afford to eliminate them."""
    dynamic = int(np.count_nonzero(abs(system.mass) @ np.ones(system.order)))
    is_affordable = dynamic <= dense_limit and dynamic * system.order <= _MAX_ELIMINATION_ENTRIES
    if dynamic == system.order or not is_affordable:
        return system.order
    are_semi_explicit = absorb_constraints(Projection.identity(system))[1] is not None
    return dynamic if are_semi_explicit else system.order


def _solver_method(model: PreparedModel, limits: Sequence[int]) -> Method | None:
    """Return the method for a model whose operators, Gramians or solvers rule out our own methods."""
    operators = model.operators
    if model.options.damping is not None:  # those are for the model without it
        return None
    is_lyapunov = model.options.balancing == 'lyapunov'
    solver = _users_solver(operators, is_small=operators.order <= limits[1])
    if not model.has_matrices:
        solver = solver or CheckedADISolver(shifted_system_solver=users_linear_solver(operators))
        return lyapunov_solver_method(solver, splits=False)
    if is_lyapunov and has_presets(operators):
        solver = solver or FastLyapunovSolver(memory_budget=model.options.memory_budget)
        return lyapunov_solver_method(solver, splits=False)
    if solver is None:
        return None
    # The other balancings need the solver only to compress a large model.
    needs_solver = is_lyapunov or (model.structure or model.first_order).order > limits[1]
    return lyapunov_solver_method(solver, splits=True) if needs_solver else None


def _users_solver(model: LTIModel, *, is_small: bool) -> Any:
    """Return the Lyapunov solver that the model's settings call for, if they call for another than ours."""
    solvers = model.matrix_equation_solvers
    if type(solvers.lyapunov_lr) not in (DefaultLyapunovSolverLR, FastLyapunovSolver):
        return solvers.lyapunov_lr
    if is_small and has_matrices(model):
        return None if type(solvers.lyapunov) is DefaultLyapunovSolver else solvers.lyapunov
    linear_solver = users_linear_solver(model)
    return None if linear_solver is None else CheckedADISolver(shifted_system_solver=linear_solver)
