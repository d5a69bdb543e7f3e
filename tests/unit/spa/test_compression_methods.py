"""Each method of compression alone on a small model, against the textbook."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import SecondOrderModel
from support import cases
from support.models import chain, lti, random_matrices, random_model
from support.responses import assert_same_response
from support.textbook import assert_near_textbook

from pymor_spa import LRSPAReductor
from pymor_spa.examples import convection_diffusion_model, heat_model
from pymor_spa.spa.compress import methods
from pymor_spa.spa.compress.plan import Plan, following


def structure():
    M, _, K, B, C = chain(60, 0)
    return SecondOrderModel.from_matrices(M, sps.csc_matrix(0.2 * M + 0.1 * K), K, B, C)


MODELS = {
    methods.DENSE: lambda: random_model(0, mass=True),
    methods.CAREFUL_DENSE: lambda: random_model(0, mass=True),
    methods.GALERKIN: lambda: convection_diffusion_model(12, velocity=30),
    methods.CONVERGED_GALERKIN: lambda: heat_model(14),
    methods.ADI: lambda: convection_diffusion_model(12),
    methods.TIGHT_ADI: lambda: heat_model(12),
    methods.RATIONAL_KRYLOV: lambda: lti(cases.oscillators(60)),
    methods.ALL_MODES: structure,
    methods.SECOND_ORDER_GALERKIN: structure,
    methods.SECOND_ORDER_KRYLOV: structure,
}


def test_every_method_has_a_case():
    assert {each for each in vars(methods).values() if isinstance(each, methods.Method)} == {*MODELS, methods.AS_GIVEN}


@pytest.mark.parametrize('compression', MODELS, ids=lambda compression: compression.name)
def test_method_gives_textbook_spa(compression):
    if compression in (methods.GALERKIN, methods.CONVERGED_GALERKIN):
        pytest.importorskip('rslab', reason='Without the inertia from rslab, no model is projected.')
    fom = MODELS[compression]()
    with following(Plan([compression], [])):
        rom = LRSPAReductor(fom).reduce(4)
    first_order = fom.to_lti() if isinstance(fom, SecondOrderModel) else fom
    assert_near_textbook(rom, first_order)
    assert_same_response(rom, first_order, 1e-10, [0])


@following(Plan([methods.AS_GIVEN], []))
def test_unstable_model_as_given_has_the_lqg_values_of_scipy():
    A, B, C, _ = random_matrices(1)
    A = A + 0.3 * np.eye(12)
    P = spla.solve_continuous_are(A.T, C.T, B @ B.T, np.eye(2))
    Q = spla.solve_continuous_are(A, B, C.T @ C, np.eye(2))
    expected = np.sqrt(np.sort(np.linalg.eigvals(P @ Q).real)[::-1][:6])
    np.testing.assert_allclose(LRSPAReductor(lti((A, B, C)), balancing='lqg').hsv()[:6], expected, rtol=1e-6)
