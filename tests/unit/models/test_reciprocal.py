"""The reciprocal transform, explicit and lazy."""

import control
import numpy as np
import pytest
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from support.models import random_model
from support.responses import assert_same_response, response
from support.textbook import balanced

from pymor_spa import InputError, LRSPAReductor, SingularModelError, reciprocal
from pymor_spa.examples import convection_diffusion_model

POINTS = np.array([0.3j, 2j, 1 + 40j])


@given(st.integers(0, 10**6), st.booleans())
def test_reciprocal_of_a_dense_model(seed, mass):
    model = random_model(seed, 7, 2, 3, mass=mass)
    twin = reciprocal(model)
    assert isinstance(twin.A, NumpyMatrixOperator)
    np.testing.assert_allclose(response(twin, POINTS), response(model, 1 / POINTS), atol=1e-9)
    np.testing.assert_allclose(balanced(twin)[1], balanced(model)[1], atol=1e-7)
    assert_same_response(reciprocal(twin), model)


@pytest.mark.slow
def test_reciprocal_of_a_large_model_is_lazy():
    model = convection_diffusion_model(150)
    twin = reciprocal(model)
    assert not isinstance(twin.A, NumpyMatrixOperator)
    np.testing.assert_allclose(response(twin, POINTS[:2]), response(model, 1 / POINTS[:2]), atol=1e-10)
    slope = -model.transfer_function.eval_dtf(1 / 2j) / (2j) ** 2
    np.testing.assert_allclose(twin.transfer_function.eval_dtf(2j), slope, atol=1e-10)
    assert_same_response(reciprocal(twin), model, 1e-12, POINTS[:1])


@pytest.mark.slow
@pytest.mark.parametrize('mass', [False, True])
def test_truncating_the_lazy_reciprocal_gives_the_reciprocal_of_spa(mass):
    A, B, C, *_ = convection_diffusion_model(24).to_matrices()
    model = LTIModel.from_matrices(A, B, C, E=sps.diags(np.linspace(1, 2, 576), format='csc') if mass else None)
    reductors = LRSPAReductor(reciprocal(model)), LRSPAReductor(model)
    for s0, inverse in ((np.inf, 0), (0, np.inf), (0.01, 100)):
        assert_same_response(reciprocal(reductors[0].reduce(4, s0=s0)), reductors[1].reduce(4, s0=inverse), 1e-6)


def test_models_without_a_reciprocal():
    with pytest.raises(SingularModelError, match='A is singular'):
        reciprocal(control.tf([1], [1, 1, 0]))
    with pytest.raises(InputError, match='discrete'):
        reciprocal(random_model(0, discrete=True))
