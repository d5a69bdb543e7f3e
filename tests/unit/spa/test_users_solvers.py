"""The user's own solvers and Gramians, and operators that are not matrices."""

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from support.models import MODELS
from support.operators import Opaque, ProbingSolver
from support.plans import first_method
from support.responses import assert_same_response, axis
from support.textbook import balanced, textbook_spa

from pymor_spa import ConvergenceError, LRSPAReductor, SPAWarning, UnstableModelError
from pymor_spa.examples import heat_model

pytestmark = pytest.mark.threaded


@pytest.mark.parametrize('kind', ['symmetric with E', 'convection', 'discrete symmetric'])
def test_operators_that_are_not_matrices(kind):
    fom, calls = MODELS[kind](), []
    opaque = fom.with_(A=Opaque(fom.A), shifted_system_solver=ProbingSolver(calls))
    assert_same_response(LRSPAReductor(opaque).reduce(4), textbook_spa(fom, 4), 1e-6)
    assert calls


def test_unstable_operator_is_refused():
    fom = heat_model(10)
    A = NumpyMatrixOperator(fom.A.matrix + 30 * sps.identity(100))
    with pytest.raises(UnstableModelError):
        LRSPAReductor(fom.with_(A=Opaque(A), shifted_system_solver=ProbingSolver([]))).reduce(4)


def test_users_lyapunov_solver_is_used_and_checked():
    fom, calls = heat_model(14), []
    solvers = MatrixEquationSolvers(lyapunov_lr=ADILyapunovSolver(shifted_system_solver=ProbingSolver(calls)))
    assert_same_response(
        LRSPAReductor(fom.with_(matrix_equation_solvers=solvers)).reduce(4), textbook_spa(fom, 4), 1e-6
    )
    assert calls
    impatient = MatrixEquationSolvers(lyapunov_lr=ADILyapunovSolver(adi_maxiter=2))
    with pytest.raises(ConvergenceError, match='did not converge'):
        LRSPAReductor(fom.with_(matrix_equation_solvers=impatient)).reduce(2)


def test_users_linear_solver_on_a_large_model():
    fom = heat_model(46)
    expected = LRSPAReductor(fom).reduce(4)
    fom = fom.with_(shifted_system_solver=ScipySpSolveSolver())
    assert first_method(fom).name == 'CheckedADISolver'
    rom = LRSPAReductor(fom).reduce(4)
    assert_same_response(rom, expected, 1e-6, axis(expected))


def test_presets_are_used():
    fom = heat_model(10)
    doubled = {name: 2 * fom.gramian(name) for name in ('c_lr', 'o_lr')}
    with pytest.warns(SPAWarning, match='presets'):
        values = LRSPAReductor(fom.with_(presets=doubled)).hsv()
    np.testing.assert_allclose(values[:4], 4 * balanced(fom)[1][:4], rtol=1e-6)
