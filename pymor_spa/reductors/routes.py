"""Which choices within the first two stages a model takes, and which it falls back on."""

from dataclasses import dataclass
from typing import Any

from pymor.models.iosys import LTIModel
from pymor.solvers.matrix_equations.default import DefaultLyapunovSolver, DefaultLyapunovSolverLR

from pymor_spa.compress.adi.operators import WatchedADISolver
from pymor_spa.compress.external import has_presets
from pymor_spa.compress.fast_solver import FastLyapunovSolver
from pymor_spa.compress.intermediate import Intermediate
from pymor_spa.compress.stage import compress_externally, compress_sparse
from pymor_spa.linalg.pencil import is_symmetric
from pymor_spa.prepare.boundary import warn_of_half_storage
from pymor_spa.prepare.stage import Prepared, as_given, prepare_dense, prepare_sparse
from pymor_spa.systems.inputs import users_linear_solver
from pymor_spa.systems.matrices import DENSE_LIMIT, SMALL_ORDER, TINY_ORDER, Matrices, has_matrices, matrices_of

#: On a small symmetric model, ADI beats the dense solver if there are this many states to each input or output.
_STATES_A_PORT = 50


@dataclass(frozen=True)
class Options:
    """What the user asked of the reductor."""

    balancing: str = 'lyapunov'
    gamma: float = 1.0
    memory_budget: float | None = None
    stability_margin: float | None = None
    #: Whether the states come from realizing a transfer function, and so mean nothing to the user.
    is_realization: bool = False


@dataclass(frozen=True)
class AsGiven:
    """The model's own operators."""

    solver: Any

    def prepare(self, model: LTIModel, options: Options) -> Prepared:
        return as_given(model)

    def compress(self, model: LTIModel, prepared: Prepared, options: Options) -> Intermediate:
        return compress_externally(model, self.solver)


class Uncompressed:
    """The model itself is balanced, which needs no stability for LQG balancing."""

    def prepare(self, model: LTIModel, options: Options) -> Prepared:
        return as_given(model)

    def compress(self, model: LTIModel, prepared: Prepared, options: Options) -> Intermediate:
        return Intermediate(None)


@dataclass(frozen=True)
class Dense:
    """Schur forms, after which there is nothing to compress."""

    system: Matrices
    careful: bool = False

    def prepare(self, model: LTIModel, options: Options) -> Prepared:
        margin, drops_growing = options.stability_margin, options.is_realization
        return prepare_dense(self.system, margin=margin, drops_growing=drops_growing, careful=self.careful)

    def compress(self, model: LTIModel, prepared: Prepared, options: Options) -> Intermediate:
        return Intermediate(prepared.core)


@dataclass(frozen=True)
class Sparse:
    """Sparse factorizations, and our ADI."""

    system: Matrices
    careful: bool = False

    def prepare(self, model: LTIModel, options: Options) -> Prepared:
        return prepare_sparse(self.system, rescales=True)

    def compress(self, model: LTIModel, prepared: Prepared, options: Options) -> Intermediate:
        return compress_sparse(prepared, options.memory_budget, careful=self.careful)


@dataclass(frozen=True)
class UsersSolver:
    """The user's solver, in the user's coordinates unless something has to be split off."""

    system: Matrices
    solver: Any

    def prepare(self, model: LTIModel, options: Options) -> Prepared:
        if self.system.order > SMALL_ORDER:
            prepared = prepare_sparse(self.system, rescales=False) if self.system.sparse else as_given(model)
        else:
            prepared = Dense(self.system).prepare(model, options)
        split = prepared.split
        is_whole = split is None or (split.core.order == model.order and split.constraints is None)
        return as_given(model) if is_whole else prepared

    def compress(self, model: LTIModel, prepared: Prepared, options: Options) -> Intermediate:
        if prepared.split is not None and prepared.core.order == 0:
            return Intermediate(prepared.core)
        return compress_externally(model if prepared.split is None else prepared.core.to_model(), self.solver)


Route = AsGiven | Uncompressed | Dense | Sparse | UsersSolver


def routes_for(model: LTIModel, options: Options) -> list[Route]:
    """Return the routes to try in turn, from the fastest to the most careful."""
    solver, is_lyapunov = _users_solver(model), options.balancing == 'lyapunov'
    last: list[Route] = [Uncompressed()] if options.balancing == 'lqg' else []
    if not has_matrices(model):
        return [AsGiven(solver or WatchedADISolver(shifted_system_solver=users_linear_solver(model))), *last]
    system = matrices_of(model)
    warn_of_half_storage(system)
    if is_lyapunov and has_presets(model):
        return [AsGiven(solver or FastLyapunovSolver(memory_budget=options.memory_budget))]
    if solver is not None and (is_lyapunov or system.order > SMALL_ORDER):
        return [UsersSolver(system, solver), *last]

    dense: list[Route] = [Dense(system), Dense(system, careful=True)]
    compact = system.compact()
    if not compact.sparse or system.order <= TINY_ORDER:
        return dense
    if system.order > DENSE_LIMIT:
        return [Sparse(compact), Sparse(compact, careful=True), *(last if system.sparse else dense)]
    if options.stability_margin is not None:
        return dense
    if system.order > SMALL_ORDER:
        return [Sparse(compact), *dense]
    has_few_ports = _STATES_A_PORT * max(system.D.shape) <= system.order
    is_quick = has_few_ports and is_symmetric(compact.A) and is_symmetric(compact.mass)
    return [Sparse(compact, careful=True), *dense] if is_quick else dense


def _users_solver(model: LTIModel) -> Any:
    """Return the Lyapunov solver that the model's settings call for, if they call for another than ours."""
    solvers, linear_solver = model.matrix_equation_solvers, users_linear_solver(model)
    if type(solvers.lyapunov_lr) not in (DefaultLyapunovSolverLR, FastLyapunovSolver):
        return solvers.lyapunov_lr
    if model.order <= SMALL_ORDER and has_matrices(model):
        return None if type(solvers.lyapunov) is DefaultLyapunovSolver else solvers.lyapunov
    return None if linear_solver is None else WatchedADISolver(shifted_system_solver=linear_solver)
