"""LRSPAReductor.at: the reductors of a parametric model share their work."""

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from support import cases
from support.models import lti
from support.operators import Assembled
from support.parametric_models import parametric
from support.responses import assert_same_response, axis, peak, response
from support.textbook import assert_near_textbook, balanced

from pymor_spa import InputError, LRSPAReductor
from pymor_spa.examples import heat_model
from pymor_spa.models.affine.system import AffineSystem
from pymor_spa.models.convert.to_lti import as_lti
from pymor_spa.parametric import reduced_basis
from pymor_spa.parametric.model_at_mu import ModelAtMu

pytestmark = [pytest.mark.threaded, pytest.mark.usefixtures('large')]

pytest.importorskip('rslab', reason='Without the inertia from rslab, no model is projected.')


@pytest.mark.slow
@pytest.mark.parametrize('kind', ['cooling', 'flow', 'conductivity', 'capacity', 'discrete'])
def test_other_parameter_values_give_textbook_spa(kind):
    fom = parametric(kind, 12)
    reductor = LRSPAReductor(fom, 1)
    first = reductor.reduce(4)
    for mu in (1.01, 1.5, 0, 30, 2):
        member, exact = reductor.at(mu), as_lti(fom, mu)
        assert_near_textbook(rom := member.reduce(4), exact)
        assert_same_response(rom, exact, 1e-10, [float(kind == 'discrete')])
    np.testing.assert_allclose(member.hsv()[:6], balanced(exact)[1][:6], rtol=1e-5)
    assert reductor.mu == 1
    assert_same_response(reductor.reduce(4), first, 1e-12)


@pytest.mark.parametrize('kind', ['conductivity', 'flow', 'discrete'])
def test_residuals_bound_the_error_on_a_foreign_basis(kind):
    fom = parametric(kind)
    system = AffineSystem.of(fom)
    first, second = (ModelAtMu(system, mu) for mu in map(fom.parameters.parse, (1, 5)))
    trial = reduced_basis.ResidualBound(
        reduced_basis.seeded(reduced_basis.ReducedBasis.empty(system, first.mu), first), second
    )
    exact, model = as_lti(fom, 5), trial.model.system.to_model()
    error = peak(response(exact, axis(model)) - response(model, axis(model)))
    assert error <= trial.bound <= 1e3 * error


@pytest.mark.slow
@pytest.mark.parametrize('kind', ['not affine', 'not dissipative', 'nearly insulated', 'boundary rows'])
def test_at_gives_the_result_of_a_new_reductor(kind):
    fom = parametric('cooling', 12)
    if kind == 'not affine':
        fom = fom.with_(A=Assembled(fom.A))
    elif kind == 'not dissipative':
        shear = NumpyMatrixOperator(sps.csc_matrix(sps.identity(144) + 0.9 * sps.eye(144, k=12)))
        fom = fom.with_(A=shear @ fom.A, E=shear)
    else:
        fom = lti(cases.leaky_plate(0, 12) if kind == 'nearly insulated' else cases.dirichlet('rows', 12))
        loss = sps.diags(1e-6 * (fom.E.matrix.diagonal() > 0 if kind == 'boundary rows' else np.ones(144)))
        fom = fom.with_(A=fom.A - NumpyMatrixOperator(loss.tocsc()) * ProjectionParameterFunctional('mu'))
    reductor = LRSPAReductor(fom, 1)
    for mu in (2, 3):
        alone = LRSPAReductor(fom, mu)
        rom = reductor.at(mu).reduce(3)
        expected = alone.reduce(3)
        assert peak(response(rom, axis(rom)) - response(expected, axis(rom))) <= 2e-3 * alone.error_bounds()[2]


def test_member_may_be_unstable():
    reductor = LRSPAReductor(parametric('cooling'), 1)
    reductor.reduce(4)
    assert np.isinf(reductor.at(-25).hsv()).sum() == 1  # the slowest pole was near −2π²
    assert_near_textbook(reductor.at(2).reduce(4), as_lti(reductor.fom, 2))


def test_at_keeps_the_options_and_checks_its_argument():
    member = LRSPAReductor(parametric('cooling'), 1, band=(1, 10), memory_budget=1e7).at({'mu': 2})
    assert (member.band, member.memory_budget, member.mu) == ((1, 10), 1e7, {'mu': 2})
    with pytest.raises(InputError, match='Pass matching values'):
        member.at({'nu': 2})
    with pytest.raises(InputError, match='no parameters'):
        LRSPAReductor(heat_model(8)).at(2)
