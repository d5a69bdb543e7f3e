"""Which choices within the first two stages a model takes, and which it falls back on."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.solvers.matrix_equations.default import DefaultLyapunovSolver, DefaultLyapunovSolverLR

from pymor_spa.compress.adi.operators import WatchedADISolver
from pymor_spa.compress.external import has_presets
from pymor_spa.compress.family import Family
from pymor_spa.compress.fast_solver import FastLyapunovSolver
from pymor_spa.compress.intermediate import Effort, Intermediate
from pymor_spa.compress.rational_krylov import rational_krylov_model
from pymor_spa.compress.stage import by_adi, compress_externally, compress_sparse
from pymor_spa.compress.structure_stage import compress_structure
from pymor_spa.linalg.pencil import Pencil, is_symmetric
from pymor_spa.prepare.boundary import warn_of_half_storage
from pymor_spa.prepare.constraints import absorb_constraints
from pymor_spa.prepare.split import Split
from pymor_spa.prepare.stage import Prepared, as_given, prepare_dense, prepare_sparse, prepare_structure
from pymor_spa.systems.failures import DAMPING_ADVICE, unstable
from pymor_spa.systems.inputs import users_linear_solver
from pymor_spa.systems.matrices import DENSE_LIMIT, SMALL_ORDER, TINY_ORDER, Matrices, has_matrices, matrices_of
from pymor_spa.systems.second_order import second_order

#: On a small symmetric model, ADI beats the dense solver if there are this many states to each input or output.
_STATES_A_PORT = 50
#: Eliminating constraints makes dense bases with this many entries at most.
_MOST_ELIMINATED = 5e7
#: The Hankel values of lightly damped models fall slowly. The first effort serves most requests, and each further one
#: costs several times as much.
_EFFORTS = Effort(1e-3, 600), Effort(1e-5, SMALL_ORDER), Effort(1e-8, SMALL_ORDER)


@dataclass(frozen=True)
class Options:
    """What the user asked of the reductor."""

    balancing: str = 'lyapunov'
    gamma: float = 1.0
    memory_budget: float | None = None
    stability_margin: float | None = None
    #: Whether the states come from realizing a transfer function, and so mean nothing to the user.
    is_realization: bool = False
    #: The modal damping ratio that the projection of a structure has to add.
    modal_ratio: float = 0.0
    #: It is `None` unless the model has parameters.
    family: Family | None = None


Result = tuple[Prepared, Intermediate]


@dataclass(frozen=True)
class AsGiven:
    """The model's own operators."""

    solver: Any

    def run(self, model: LTIModel, options: Options) -> Result:
        return as_given(model), compress_externally(model, self.solver)


class Uncompressed:
    """The model itself is balanced, which needs no stability for LQG balancing."""

    def run(self, model: LTIModel, options: Options) -> Result:
        return as_given(model), Intermediate(None)


@dataclass(frozen=True)
class Dense:
    """Schur forms, after which there is nothing to compress."""

    system: Matrices
    careful: bool = False

    def run(self, model: LTIModel, options: Options) -> Result:
        margin, drops_growing = options.stability_margin, options.is_realization
        prepared = prepare_dense(self.system, margin=margin, drops_growing=drops_growing, careful=self.careful)
        return prepared, Intermediate(prepared.core)


@dataclass(frozen=True)
class Sparse:
    """Sparse factorizations, and our ADI."""

    system: Matrices
    careful: bool = False

    def run(self, model: LTIModel, options: Options) -> Result:
        prepared, shared = (options.family or Family()).prepare(self.system)
        method = partial(by_adi, careful=self.careful, shared=shared)
        return compress_sparse(prepared, method, options.memory_budget, options.stability_margin)


@dataclass(frozen=True)
class Krylov:
    """Sparse factorizations, and a rational Krylov projection."""

    system: Matrices
    effort: Effort

    def run(self, model: LTIModel, options: Options) -> Result:
        prepared = prepare_sparse(self.system, rescales=True)
        method = partial(rational_krylov_model, effort=self.effort)
        return compress_sparse(prepared, method, options.memory_budget, options.stability_margin)


@dataclass(frozen=True)
class Structure:
    """A second-order model with symmetric M and K, projected from one side."""

    system: Matrices
    effort: Effort

    def run(self, model: LTIModel, options: Options) -> Result:
        prepared = prepare_structure(self.system)
        return compress_structure(prepared, options.modal_ratio, options.stability_margin, self.effort)


@dataclass(frozen=True)
class UsersSolver:
    """The user's solver, in the user's coordinates unless something has to be split off."""

    system: Matrices
    solver: Any

    def run(self, model: LTIModel, options: Options) -> Result:
        if self.system.order > SMALL_ORDER:
            prepared = prepare_sparse(self.system, rescales=False) if self.system.sparse else as_given(model)
        else:
            prepared = Dense(self.system).run(model, options)[0]
        split = prepared.split
        if split is None or (split.core.order == model.order and split.constraints is None and split.probe is None):
            return AsGiven(self.solver).run(model, options)
        core = split.core
        return prepared, compress_externally(core.to_model(), self.solver) if core.order else Intermediate(core)


Route = AsGiven | Uncompressed | Dense | Sparse | Krylov | Structure | UsersSolver


def routes_for(model: LTIModel, options: Options) -> list[Route]:
    """Return the routes to try in turn, from the fastest to the most careful."""
    solver, is_lyapunov = _users_solver(model), options.balancing == 'lyapunov'
    last: list[Route] = [Uncompressed()] if options.balancing == 'lqg' else []
    if not has_matrices(model):
        return [AsGiven(solver or WatchedADISolver(shifted_system_solver=users_linear_solver(model))), *last]
    system = matrices_of(model)
    warn_of_half_storage(system)
    structural = _structural_routes(system, options)
    if options.modal_ratio:
        return structural
    if is_lyapunov and has_presets(model):
        return [AsGiven(solver or FastLyapunovSolver(memory_budget=options.memory_budget))]
    if solver is not None and (is_lyapunov or system.order > SMALL_ORDER):
        return [UsersSolver(system, solver), *last]

    dense: list[Route] = [Dense(system), Dense(system, careful=True)]
    compact = system.compact()
    if not compact.sparse or system.order <= TINY_ORDER:
        return dense
    sparse: list[Route] = [Sparse(compact), Sparse(compact, careful=True)]
    projections: list[Route] = [Krylov(compact, effort) for effort in _EFFORTS]
    size = _dense_size(compact)
    if size > DENSE_LIMIT:
        return [*structural, *sparse, *projections, *(last if system.sparse else dense)]
    if size == system.order and system.E is not None and Pencil(compact.mass).A_factorization is None:
        return [*structural, *sparse, *projections, *dense]  # the dense staircase would take minutes
    if size > SMALL_ORDER:
        return [*structural, *([] if structural else sparse[:1]), *dense]
    has_few_ports = _STATES_A_PORT * max(system.D.shape) <= size == system.order
    is_quick = has_few_ports and is_symmetric(compact.A) and is_symmetric(compact.mass)
    return [sparse[1], *dense] if is_quick else dense


def _dense_size(system: Matrices) -> int:
    """Return the order that the dense route would work with. Semi-explicit constraints do not count."""
    dynamic = int(np.count_nonzero(abs(system.mass) @ np.ones(system.order)))
    if dynamic == system.order or dynamic > DENSE_LIMIT or dynamic * system.order > _MOST_ELIMINATED:
        return system.order
    return system.order if absorb_constraints(Split.trivial(system)).constraints is None else dynamic


def _structural_routes(system: Matrices, options: Options) -> list[Route]:
    structure = second_order(system) if system.order > SMALL_ORDER and not system.discrete else None
    if structure is None:
        return []
    if structure.is_undamped and not options.modal_ratio and options.balancing != 'lqg':
        raise unstable('it has no damping', DAMPING_ADVICE)
    is_suited = is_symmetric(structure.M) and is_symmetric(structure.K) and structure.M.diagonal().min() >= 0
    return [Structure(system.sparsified(), effort) for effort in _EFFORTS] if is_suited else []


def _users_solver(model: LTIModel) -> Any:
    """Return the Lyapunov solver that the model's settings call for, if they call for another than ours."""
    solvers, linear_solver = model.matrix_equation_solvers, users_linear_solver(model)
    if type(solvers.lyapunov_lr) not in (DefaultLyapunovSolverLR, FastLyapunovSolver):
        return solvers.lyapunov_lr
    if model.order <= SMALL_ORDER and has_matrices(model):
        return None if type(solvers.lyapunov) is DefaultLyapunovSolver else solvers.lyapunov
    return None if linear_solver is None else WatchedADISolver(shifted_system_solver=linear_solver)
