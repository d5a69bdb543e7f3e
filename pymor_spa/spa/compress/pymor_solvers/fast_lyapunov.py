"""Our Lyapunov solvers behind pyMOR's interface."""

from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation
from pymor.solvers.matrix_equations.interface import LyapunovSolverLR
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import ConvergenceError, SingularModelError
from pymor_spa.failures import unstable_error
from pymor_spa.limits import DENSE_LIMIT, TINY_ORDER
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.hammarling import gramian_factors
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.models.convert.to_lti import check_positive, users_linear_solver
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace, has_matrices, matrices_of
from pymor_spa.models.transforms.cayley import continuous_pencil, in_continuous_time
from pymor_spa.models.transforms.equilibration import equilibrate_pencil
from pymor_spa.pencils.pencil import Pencil
from pymor_spa.spa.compress.adi.solver import adi_factors
from pymor_spa.spa.compress.pymor_solvers.factors import checked_factor
from pymor_spa.spa.compress.pymor_solvers.operator_adi import CheckedADISolver
from pymor_spa.spa.prepare.dense.spectrum import divide_spectrum
from pymor_spa.spa.prepare.sparse.spectral_estimates import SpectralEstimates


class FastLyapunovSolver(LyapunovSolverLR):
    """A low-rank Lyapunov solver that speeds up pyMOR's own `BTReductor`, `hsv()` and `h2_norm()`.

    Large sparse matrices get an ADI iteration that reuses its factorizations, and small or dense ones a Schur
    decomposition. Other operators get pyMOR's ADI. It takes continuous and discrete time, follows pyMOR's defaults
    `adi_tol` and `adi_maxiter`, and raises where pyMOR's solver would only log a failure.

    Parameters
    ----------
    memory_budget
        As for `LRSPAReductor`.

    Raises
    ------
    UnstableModelError, SingularModelError, ConvergenceError
        If the model is not stable, E is singular, or the iteration does not converge.

    Examples
    --------
    >>> from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
    >>> from pymor_spa import FastLyapunovSolver
    >>> from pymor_spa.examples import heat_model
    >>> solvers = MatrixEquationSolvers(lyapunov_lr=FastLyapunovSolver())
    >>> fom = heat_model(50).with_(matrix_equation_solvers=solvers)
    >>> fom.hsv()[:2].round(3)
    array([0.41 , 0.238])
    """

    def __init__(self, *, memory_budget: float | None = None) -> None:
        check_positive('memory_budget', memory_budget)
        self.memory_budget = memory_budget

    def _solve(self, equation: LyapunovEquation) -> VectorArray:
        B = VectorArrayOperator(equation.B)
        C = VectorArrayOperator(equation.B, adjoint=True)
        model = LTIModel(equation.A, B, C, E=equation.E, sampling_time=float(not equation.cont_time))
        if not has_matrices(model) or users_linear_solver(model) is not None:
            return checked_factor(CheckedADISolver(shifted_system_solver=users_linear_solver(model)), equation)
        system = matrices_of(model).compact()
        if system.sparse and system.order > TINY_ORDER:
            try:
                return equation.A.source.from_numpy(self._sparse_factor(system, equation.trans))
            except ConvergenceError:
                if system.order > DENSE_LIMIT:
                    raise
        return equation.A.source.from_numpy(_dense_factor(system.densified(), equation.trans))

    def _sparse_factor(self, system: StateSpace, transposed: bool) -> Array:
        """Solve by ADI in equilibrated coordinates, and scale the factor back."""
        defaults = ADILyapunovSolver()
        scaling = equilibrate_pencil(Projection.identity(system))
        scaled = scaling.system
        rhs = scaled.C.T if transposed else scaled.B
        with serial_blas():
            estimates = SpectralEstimates(continuous_pencil(scaled), scaled.discrete, rhs.shape[1], self.memory_budget)
            (factor,), _ = adi_factors(estimates, [(rhs, transposed)], defaults.adi_tol, defaults.adi_maxiter)
        factor *= (scaling.W if transposed else scaling.V).diagonal()[:, None]
        return factor


def _dense_factor(system: StateSpace, transposed: bool) -> Array:
    """Solve by Hammarling's method on the Schur form."""
    if system.E is not None and Pencil(system.E).A_factorization is None:
        raise SingularModelError('E is singular, so the Lyapunov equation has no unique solution. Use LRSPAReductor.')
    stable = divide_spectrum(system, None, False).stable
    if stable.order < system.order:
        raise unstable_error(
            f'{system.order - stable.order} of its poles are not stable', 'LRSPAReductor keeps such poles.'
        )
    continuous = in_continuous_time(stable.system)
    U, L = gramian_factors(continuous.A, continuous.B, continuous.C)
    return stable.W @ L if transposed else stable.V @ U
