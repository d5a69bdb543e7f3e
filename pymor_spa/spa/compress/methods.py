"""The methods of compression, each paired with the preparation that it needs. `plan` chooses among them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from pymor.models.iosys import LTIModel
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver

from pymor_spa.limits import SMALL_ORDER
from pymor_spa.models.state_space import StateSpace
from pymor_spa.spa.compress.adi.solver import adi_projections
from pymor_spa.spa.compress.compressed_model import CompressedModel
from pymor_spa.spa.compress.galerkin.rounds import galerkin_projections
from pymor_spa.spa.compress.modal_iterates import modal_iterates
from pymor_spa.spa.compress.pymor_solvers.factors import external_projection
from pymor_spa.spa.compress.rational_krylov.projection import krylov_with_stability_search
from pymor_spa.spa.compress.second_order.projection import krylov_on_structure, structure_projections
from pymor_spa.spa.prepare.decomposition import Decomposition, leave_as_given
from pymor_spa.spa.prepare.dense.decomposition import decompose_dense
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.sparse.decomposition import SparseDecomposition
from pymor_spa.spa.prepare.structure.all_modes import decompose_by_all_modes
from pymor_spa.spa.prepare.structure.stability import PreparedStructure

#: ADI's second try has to be as accurate as rounding allows.
_TIGHT_ADI_TOLERANCE = 1e-20
#: The eigenvalue problems of a larger basis take minutes, and ADI with compressed factors is better.
_MAX_GALERKIN_COLUMNS = 6000

Approximations = Iterator[tuple[Decomposition, CompressedModel]]


@dataclass(frozen=True)
class Method:
    """A way from a prepared model to ever finer dense models of it."""

    name: str
    #: Splits off the unstable and polynomial part. Methods in a row with the same function share its result.
    prepare: Callable[[PreparedModel], Any]
    #: Takes the model and that result. It yields nothing if it does not suit them.
    compress: Callable[[PreparedModel, Any], Approximations]


def _uncompressed(_: PreparedModel, decomposition: Decomposition) -> Approximations:
    yield decomposition, CompressedModel.complete(decomposition.system)


def _dense(model: PreparedModel, decomposition: Decomposition) -> Approximations:
    """Yield the stable part itself: first with cheap Gramian factors, if it has them, and then with exact ones."""
    if model.options.allows_unconverged_models and not model.options.needs_modes:
        for iterate in modal_iterates(cast(StateSpace, decomposition.system)):
            yield decomposition, iterate
    yield from _uncompressed(model, decomposition)


def _galerkin(
    _: PreparedModel, sparse: SparseDecomposition, max_columns: int = _MAX_GALERKIN_COLUMNS
) -> Approximations:
    defaults = ADILyapunovSolver()  # the user may have changed pyMOR's defaults
    models = galerkin_projections(sparse, defaults.adi_tol, defaults.adi_maxiter, max_columns)
    return _with_deflated_poles(sparse, models)


def _converged_galerkin(model: PreparedModel, sparse: SparseDecomposition) -> Approximations:
    """Yield only the converged Galerkin projection.

    On a small model the last rounds take no time worth saving, and give the digits of the dense method.
    """
    max_columns = model.operators.order  # a larger basis would compress nothing
    for decomposition, compressed in _galerkin(model, sparse, max_columns):
        if compressed.convergence is None:
            yield decomposition, compressed


def _adi(_: PreparedModel, sparse: SparseDecomposition, tolerance: float | None = None) -> Approximations:
    defaults = ADILyapunovSolver()
    return _with_deflated_poles(sparse, adi_projections(sparse, tolerance or defaults.adi_tol, defaults.adi_maxiter))


def _rational_krylov(_: PreparedModel, sparse: SparseDecomposition) -> Approximations:
    return _with_deflated_poles(sparse, krylov_with_stability_search(sparse))


def _with_deflated_poles(sparse: SparseDecomposition, models: Iterator[CompressedModel]) -> Approximations:
    """Yield each model of the deflated system together with the slow stable poles that deflation took out."""
    for compressed in models:
        if compressed.convergence is None or sparse.model.options.allows_unconverged_models:
            decomposition, slow = sparse.divided(cast(StateSpace, compressed.system))
            yield decomposition, compressed.beside(slow)


DENSE = Method('dense Schur form', decompose_dense, _dense)
CAREFUL_DENSE = Method('dense Schur forms by time scale', partial(decompose_dense, careful=True), _uncompressed)
GALERKIN = Method('Galerkin projection', SparseDecomposition, _galerkin)
CONVERGED_GALERKIN = Method('Galerkin projection to all digits', SparseDecomposition, _converged_galerkin)
ADI = Method('ADI', SparseDecomposition, _adi)
TIGHT_ADI = Method('ADI to all digits', SparseDecomposition, partial(_adi, tolerance=_TIGHT_ADI_TOLERANCE))
RATIONAL_KRYLOV = Method('rational Krylov projection', SparseDecomposition, _rational_krylov)
ALL_MODES = Method('all modes', decompose_by_all_modes, _dense)
SECOND_ORDER_GALERKIN = Method('second-order projection', PreparedStructure, structure_projections)
SECOND_ORDER_KRYLOV = Method('rational Krylov projection of a structure', PreparedStructure, krylov_on_structure)
#: LQG balancing needs no stability, so it can do without the first two stages.
AS_GIVEN = Method('no compression', leave_as_given, _uncompressed)


def lyapunov_solver_method(solver: Any, *, splits: bool) -> Method:
    """Return the method that takes the Gramians from a pyMOR solver, and from the model's presets.

    If it `splits`, poles that are not stable and constraints go first. Otherwise the solver gets the model as it is.
    """
    prepare = _decompose_for_users_solver if splits else leave_as_given
    return Method(type(solver).__name__, prepare, partial(_by_solver, solver))


def _by_solver(solver: Any, model: PreparedModel, decomposition: Decomposition) -> Approximations:
    if decomposition.system is not None and decomposition.system.order == 0:
        yield from _uncompressed(model, decomposition)
        return
    stable_part: LTIModel = model.operators if decomposition.system is None else decomposition.system.to_model()
    yield decomposition, external_projection(stable_part, solver)


def _decompose_for_users_solver(model: PreparedModel) -> Decomposition:
    """Decompose the model if something has to be split off. Otherwise the user's solver gets the user's coordinates."""
    system = model.first_order.system
    if system.order <= SMALL_ORDER:
        decomposition = decompose_dense(model)
        is_changed = cast(StateSpace, decomposition.system).order < model.operators.order
    elif system.sparse:
        sparse = SparseDecomposition(model, rescales=False)
        decomposition = sparse.without_deflation()
        is_changed = system.order < model.operators.order or sparse.has_infinite_poles
    else:
        return leave_as_given(model)
    return decomposition if is_changed else leave_as_given(model)
