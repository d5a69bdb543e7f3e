"""FastLyapunovSolver in pyMOR's own methods."""

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.reductors.bt import BTReductor
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from support.models import MODELS, lti
from support.operators import Opaque, ProbingSolver
from support.plans import first_method
from support.responses import abcd, assert_same_response
from support.textbook import balanced, textbook_spa

from pymor_spa import FastLyapunovSolver, LRSPAReductor, SingularModelError, UnstableModelError
from pymor_spa.examples import convection_diffusion_model, heat_model
from pymor_spa.limits import TINY_ORDER
from pymor_spa.spa.compress.methods import GALERKIN


def fast(model):
    return model.with_(matrix_equation_solvers=MatrixEquationSolvers(lyapunov_lr=FastLyapunovSolver()))


@pytest.mark.parametrize('kind', [kind for kind in MODELS if kind not in ('second order', 'port-Hamiltonian')])
@pytest.mark.parametrize('points', [14, pytest.param(25, marks=pytest.mark.slow)])
def test_fast_solver_serves_pymor(kind, points):
    fom = MODELS[kind](points)
    assert (fom.order > TINY_ORDER) == (points == 25)  # the smaller one is solved densely, and the larger one by ADI
    (_, B, *_), values = balanced(fom)
    np.testing.assert_allclose(fast(fom).hsv()[:6], values[:6], rtol=1e-6)
    assert_same_response(BTReductor(fast(fom)).reduce(4), textbook_spa(fom, 4, np.inf), 1e-6)
    if not abcd(fom)[3].any():
        assert fast(fom).h2_norm() == pytest.approx(np.sqrt(values[: len(B)] @ (B**2).sum(axis=1)), rel=1e-6)


@pytest.mark.slow
def test_fast_solver_with_bad_scaling_and_other_operators():
    fom = convection_diffusion_model(26)
    (A, B, C, *_), d = fom.to_matrices(), 10 ** np.random.default_rng(0).uniform(-4, 4, 676)
    scaled = lti((sps.diags(1 / d) @ A @ sps.diags(d), B / d[:, None], C * d))
    np.testing.assert_allclose(fast(scaled).hsv()[:4], balanced(fom)[1][:4], rtol=1e-5)
    small = heat_model(8)
    opaque = small.with_(A=Opaque(small.A, ProbingSolver([])))
    np.testing.assert_allclose(fast(opaque).hsv()[:4], balanced(small)[1][:4], rtol=1e-6)


@pytest.mark.parametrize('points', [8, 30])
def test_fast_solver_names_what_it_cannot_do(points):
    A, B, C, *_ = heat_model(points).to_matrices()
    with pytest.raises(UnstableModelError):
        fast(lti((A + 30 * sps.identity(len(B)), B, C))).hsv()
    with pytest.raises(SingularModelError):
        fast(lti((A, B, C, None, sps.diags(np.arange(len(B)) * 1.0).tocsc()))).hsv()


def test_fast_solver_leaves_the_reductor_on_its_own_path():
    assert first_method(fast(heat_model(50))) is GALERKIN
    assert LRSPAReductor(fast(heat_model(50))).reduce(4).order == 4
