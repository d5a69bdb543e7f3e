"""sample, against direct solves."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymor.models.iosys import LTIModel
from pymor.parallel.dummy import dummy_pool
from support.models import random_model
from support.responses import abcde, response

from pymor_spa import EvaluationError, QuadSPAReductor, sample
from pymor_spa.examples import convection_diffusion_model

OMEGA = np.geomspace(1e-4, 1e6, 40)


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_decomposition_agrees_with_direct_solves(seed, singular_mass, badly_scaled):
    A, B, C, D, E = abcde(random_model(seed, 9, 2, 3, mass=True))
    E = E * (np.arange(9) >= 2 * singular_mass)
    d = np.geomspace(1e-6, 1e6, 9) if badly_scaled else 1
    s, Hs = sample(LTIModel.from_matrices(A * d, B, C * d, D, E * d), OMEGA)
    np.testing.assert_allclose(Hs, response(LTIModel.from_matrices(A, B, C, D, E), s), rtol=1e-8)


@pytest.mark.parametrize('pool', [None, dummy_pool])
def test_sparse_model_in_any_order(pool):
    fom, omega = convection_diffusion_model(25), np.array([30, 0, -2, 2, 1e4])
    s, Hs = sample(fom, omega, pool=pool)
    np.testing.assert_array_equal(s, 1j * omega)
    np.testing.assert_allclose(Hs, response(fom, s), atol=1e-12)


def test_transfer_functions_proper_or_not():
    for system in (control.tf([1, 2], [1, 3, 1]), control.tf([1, 0, 2], [1, 3])):
        np.testing.assert_allclose(sample(system, OMEGA).Hs.ravel(), system(1j * OMEGA))


@pytest.mark.parametrize('bad', [lambda: 1 / 0, lambda: np.nan, lambda: np.ones((2, 2))])
def test_failure_names_the_frequency_and_keeps_the_rest(bad):
    with pytest.raises(EvaluationError, match='ω = 3 rad/s') as caught:
        sample(lambda s: bad() if s == 3j else s, [1, 2, 3, 4])
    assert caught.value.frequency == 3
    np.testing.assert_array_equal(caught.value.samples.Hs.ravel(), [1j, 2j])


def test_integrator_is_named():
    with pytest.raises(EvaluationError, match=r'ω = 0 .*pole.*dc_gain'):
        QuadSPAReductor(OMEGA, control.ss(control.tf([1], [1, 1, 0])))
