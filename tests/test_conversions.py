"""reciprocal, to_control and from_control."""

import control
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from support.models import random_matrices, random_model
from support.responses import assert_same_response, poles, response
from support.textbook import balanced

from pymor_spa import (
    ImproperModelError,
    InputError,
    LRSPAReductor,
    SingularModelError,
    balred,
    from_control,
    reciprocal,
    to_control,
)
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


def test_reciprocal_of_a_large_model_is_lazy():
    model = convection_diffusion_model(150)
    twin = reciprocal(model)
    assert not isinstance(twin.A, NumpyMatrixOperator)
    np.testing.assert_allclose(response(twin, POINTS[:2]), response(model, 1 / POINTS[:2]), atol=1e-10)
    slope = -model.transfer_function.eval_dtf(1 / 2j) / (2j) ** 2
    np.testing.assert_allclose(twin.transfer_function.eval_dtf(2j), slope, atol=1e-10)
    assert_same_response(reciprocal(twin), model, 1e-12, POINTS[:1])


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


@pytest.mark.parametrize('discrete', [False, True])
def test_to_control_and_back(discrete):
    model = random_model(1, mass=True, discrete=discrete)
    system = to_control(model, inputs=['force', 'heat'], name='plant')
    assert (system.dt, system.input_labels, system.name) == (model.sampling_time, ['force', 'heat'], 'plant')
    np.testing.assert_allclose(np.moveaxis(system(POINTS), -1, 0), response(model, POINTS), atol=1e-10)
    assert_same_response(from_control(system), model)


def test_to_control_moves_an_algebraic_state_into_d():
    model = LTIModel.from_matrices(-np.eye(2), np.ones((2, 1)), np.array([[1.0, 3.0]]), E=np.diag([1.0, 0.0]))
    system = to_control(model)
    assert system.nstates == 1
    assert system(2j) == pytest.approx(3 + 1 / (1 + 2j))


def test_transfer_matrix():
    system = control.tf([[[1, 2], [3]], [[0], [2, 0, 1]]], [[[1, 3, 1], [2]], [[1], [4, 1, 5]]])
    np.testing.assert_allclose(response(from_control(system), POINTS), np.moveaxis(system(POINTS), -1, 0), atol=1e-12)
    with pytest.raises(ImproperModelError):
        from_control(control.tf([1, 0, 0], [1, 1]))


@pytest.mark.parametrize(('dt', 'expected'), [(True, 1), (None, 0), (0, 0), (0.25, 0.25)])
def test_time_base(dt, expected):
    assert from_control(control.tf([1], [1, 0.5], dt)).sampling_time == expected


@pytest.mark.parametrize(
    'design',
    [
        scipy.signal.butter(8, 0.01, output='zpk'),
        scipy.signal.ellip(11, 0.5, 80, 1e-3, output='zpk'),
        scipy.signal.cheby1(6, 1, [0.2, 0.22], 'bandpass', output='zpk'),
        ([0.5], [0, 0.9, 0.3 + 0.4j, 0.3 - 0.4j], 2.0),
    ],
    ids=['low-pass', 'elliptic', 'band-pass', 'with a delay'],
)
def test_zeros_and_poles_are_not_multiplied_out(design):
    zeros, roots, gain = map(np.asarray, design)
    rom = LRSPAReductor(scipy.signal.dlti(*design)).reduce(len(roots))
    z = np.exp(1j * np.append(np.geomspace(1e-4, 3, 200), np.linspace(0.6, 0.7, 50)))[:, None]
    exact = gain * np.prod(z - zeros, axis=1) / np.prod(z - roots, axis=1)
    np.testing.assert_allclose(response(rom, z.ravel()).ravel(), exact, atol=1e-8 * abs(exact).max())
    assert abs(poles(rom)).max() == pytest.approx(abs(roots).max(), abs=1e-8)


@pytest.mark.parametrize('cutoff', [1e-3, 1, 1e9])
def test_analogue_filter_of_a_high_order(cutoff):
    zeros, roots, gain = scipy.signal.butter(24, cutoff, analog=True, output='zpk')
    rom, omega = LRSPAReductor(scipy.signal.lti(zeros, roots, gain)).reduce(tol=1e-6), np.geomspace(0.1, 3, 30)
    np.testing.assert_allclose(abs(response(rom, 1j * cutoff * omega).ravel()), (1 + omega**48) ** -0.5, atol=1e-6)


def test_roots_that_make_no_real_proper_model():
    with pytest.raises(ImproperModelError, match='higher degree'):
        from_control(scipy.signal.lti([1, 2], [-1], 1))
    with pytest.raises(InputError, match='conjugate'):
        from_control(scipy.signal.lti([], [-1 + 1j, -2], 1))
    assert response(from_control(scipy.signal.lti([], [], 3)), [1j]).item() == 3


@pytest.mark.parametrize(('step', 'alpha'), [(0, -1.5), (0.1, np.exp(-0.15))])
def test_alpha_keeps_the_poles_beyond_it(step, alpha):
    plant = control.ss(-np.diag([0.5, 1, 2, 4, 8]), np.ones((5, 1)), [[1e-3, 1e-3, 1, 1, 1]], 0)
    plant = control.c2d(plant, step) if step else plant
    small = balred(plant, 3, 'matchdc', alpha)
    np.testing.assert_allclose(np.sort(small.poles().real)[1:], np.sort(plant.poles().real)[3:], rtol=1e-10)
    np.testing.assert_allclose(balred(plant, 3, alpha=float(step > 0)).A, balred(plant, 3).A)
    for options in ({'alpha': 2}, {'alpha': 'low'}, {'alpha': alpha, 'stability_margin': 1}):
        with pytest.raises(InputError, match='alpha'):
            balred(plant, 3, **options)


def test_alpha_agrees_with_python_control():
    pytest.importorskip('slycot', reason='control.balred needs the slycot extra.')
    plant = control.ss(*random_matrices(0))
    ours, theirs = (function(plant, 8, 'matchdc', alpha=-0.6) for function in (balred, control.balred))
    np.testing.assert_allclose(ours(1j), theirs(1j), rtol=1e-8)
