"""Large sparse models by the tuned ADI and by Galerkin projection, against the textbook."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
from pymor.models.iosys import LTIModel
from pymor.parameters.functionals import ProjectionParameterFunctional
from support.models import MODELS
from support.outputs import logged
from support.plans import first_method, large_beyond
from support.responses import assert_same_response
from support.textbook import balanced, textbook_spa

from pymor_spa import LRSPAReductor
from pymor_spa.examples import convection_diffusion_model, heat_model
from pymor_spa.pencils import pencil
from pymor_spa.spa.compress.methods import DENSE, GALERKIN, TIGHT_ADI
from pymor_spa.spa.compress.plan import Plan, following, plan_for

pytestmark = pytest.mark.threaded


def without_dense_method(model):
    plan = plan_for(model, limits=(0, 0, 0))
    return Plan([method for method in plan.try_in_turn if method is not DENSE], [TIGHT_ADI], check_budget=0)


@pytest.mark.parametrize('kind', MODELS)
@pytest.mark.parametrize('backend', ['rslab', 'SuperLU'])
@following(without_dense_method)
def test_tuned_adi_gives_textbook_spa(monkeypatch, kind, backend):
    if backend == 'SuperLU':
        monkeypatch.setattr(pencil, 'rslab', None)
    fom = MODELS[kind]()
    reductor, lti = LRSPAReductor(fom), fom.to_lti() if kind == 'second order' else fom
    np.testing.assert_allclose(reductor.hsv()[:6], balanced(lti)[1][:6], rtol=1e-6)
    for s0 in (None, 3.0, np.inf):
        assert_same_response(reductor.reduce(4, s0=s0), textbook_spa(lti, 4, s0), 1e-6)


@pytest.mark.parametrize('build', [heat_model, convection_diffusion_model])
def test_memory_budget_does_not_cost_accuracy(large, build):
    fom = build(14)
    frugal, plain = LRSPAReductor(fom, memory_budget=1), LRSPAReductor(fom)
    assert_same_response(frugal.reduce(4), plain.reduce(4), 1e-9)
    np.testing.assert_allclose(frugal.hsv()[:6], balanced(fom)[1][:6], rtol=1e-6)
    assert_same_response(frugal.reduce(4), textbook_spa(fom, 4), 1e-6)


@pytest.mark.parametrize('build', [heat_model, convection_diffusion_model])
def test_scaling_and_redundancy(large, build):
    A, B, C, *_ = build(14).to_matrices()
    B = np.column_stack([B, B[:, 0], np.zeros(len(B))])
    d = 10 ** np.random.default_rng(0).uniform(-6, 6, len(B))
    scaled = LTIModel.from_matrices(1e10 * sps.diags(1 / d) @ A @ sps.diags(d), 1e10 * B / d[:, None], C * d)
    np.testing.assert_allclose(LRSPAReductor(scaled).hsv()[:6], balanced(LTIModel.from_matrices(A, B, C))[1][:6], 1e-6)


@given(st.integers(0, 10**6), st.integers(0, 9), st.integers(1, 6), st.integers(1, 4), st.booleans())
def test_symmetric_models_with_gaps_in_the_spectrum(seed, slow, gap, ports, collocated):
    rng = np.random.default_rng(seed)
    rates = np.append(10 ** rng.uniform(-gap, 0, slow), 10 ** rng.uniform(0, 5, 400))
    B, C = (np.sqrt(rates)[:, None] * rng.standard_normal((len(rates), ports)) for _ in range(2))
    C = B if collocated else C
    # For a diagonal A, the Gramians are Cauchy-like matrices.
    P, Q = (M @ M.T / (rates + rates[:, None]) for M in (B, C))
    U, L = (vectors * np.sqrt(values.clip(0)) for values, vectors in map(np.linalg.eigh, (P, Q)))
    model = LTIModel.from_matrices(sps.diags(-rates, format='csc'), B, C.T)
    with large_beyond():
        expected, values = spla.svdvals(L.T @ U), LRSPAReductor(model).hsv()
    np.testing.assert_allclose(values[:20], expected[:20], atol=1e-8 * expected[0])


def test_many_inputs(large):
    A, _, C, *_ = heat_model(14).to_matrices()
    fom = LTIModel.from_matrices(A, sps.identity(196, format='csc')[:, :120], C)
    assert_same_response(LRSPAReductor(fom).reduce(4), textbook_spa(fom, 4), 1e-6)


@pytest.mark.parametrize('symmetric', [True, False])
def test_semi_explicit_index_one(large, symmetric):
    A, B, C, *_ = (heat_model(16) if symmetric else convection_diffusion_model(16)).to_matrices()
    dynamic = np.arange(256) % 3 > 0
    rows = np.arange(256) if symmetric else np.random.default_rng(0).permutation(256)
    fom = LTIModel.from_matrices(A[rows], B[rows], C, E=sps.diags(dynamic * 1.0, format='csc')[rows])
    M = np.block([[A.toarray(), B], [C, np.zeros((2, 2))]])
    kept = np.append(dynamic, [True, True])
    M = M[kept][:, kept] - M[kept][:, ~kept] @ np.linalg.solve(M[~kept][:, ~kept], M[~kept][:, kept])
    explicit = LTIModel.from_matrices(M[:-2, :-2], M[:-2, -2:], M[-2:, :-2], M[-2:, -2:])
    reductor = LRSPAReductor(fom)
    for s0 in (np.inf, 0):
        rom = reductor.reduce(4, s0=s0)
        assert_same_response(rom, textbook_spa(explicit, 4, s0), 1e-6)
    steady = -np.linalg.solve(rom.A.matrix, rom.B.matrix[:, 0])
    np.testing.assert_allclose(A @ reductor.reconstruct(steady, [1, 0]).to_numpy()[:, 0], -B[:, 0], atol=1e-8)


def test_large_nonsymmetric_model_agrees_with_pymor():
    fom = convection_diffusion_model(70)
    np.testing.assert_allclose(LRSPAReductor(fom).hsv()[:8], fom.hsv()[:8], rtol=1e-5)


def test_gramians_and_factorizations_are_reused(monkeypatch):
    reductor, factorize, orders = LRSPAReductor(heat_model(250)), pencil.Pencil.factorize, []
    reductor.reduce(4)
    monkeypatch.setattr(
        pencil.Pencil, 'factorize', lambda self, *args: orders.append(self.order) or factorize(self, *args)
    )
    assert reductor.reduce(4).order == 4 and max(orders) < 1000
    reductor.hsv()
    orders.clear()
    # Another order has another fastest pole to check at.
    assert reductor.reduce(8).order == 8 and orders.count(250**2) <= 1


def test_progress_is_logged():
    with logged('pymor.spa.ADI') as messages:
        LRSPAReductor(heat_model(50)).hsv()
    assert any(message.startswith('Step') for message in messages)


def test_assembled_parametric_model_takes_the_tuned_path(large):
    plain = heat_model(14)
    fom = plain.with_(A=plain.A * ProjectionParameterFunctional('conductivity'))
    assert first_method(fom, 2) is GALERKIN
    assert_same_response(LRSPAReductor(fom, mu=2).reduce(4), textbook_spa(plain.with_(A=plain.A * 2), 4), 1e-6)
