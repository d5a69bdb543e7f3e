"""The interface of LRSPAReductor, on small models."""

import control
import numpy as np
import pytest
import scipy.linalg as spla
from hypothesis import given
from hypothesis import strategies as st
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors.bt import BTReductor
from support.models import random_matrices, random_model, well_conditioned
from support.responses import abcde, assert_same_response, axis, is_stable, peak, response
from support.textbook import balanced, textbook_spa

from pymor_spa import InputError, LRSPAReductor, SPAWarning
from pymor_spa.examples import heat_model

seeds, ports = st.integers(0, 10**6), st.integers(1, 3)


@given(seeds, ports, ports, st.integers(1, 6), st.booleans(), st.booleans(), st.sampled_from([0, 0.7, 30, np.inf]))
def test_equals_textbook_spa_within_the_bound(seed, m, p, r, discrete, mass, offset):
    fom, s0 = random_model(seed, 10, m, p, discrete=discrete, mass=mass), offset + discrete
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(r, s0=s0)
    assert (rom.order, rom.sampling_time) == (r, fom.sampling_time)
    assert is_stable(rom)
    assert_same_response(rom, textbook_spa(fom, r, s0), 1e-7)
    assert peak(response(fom, axis(fom)) - response(rom, axis(fom))) <= reductor.error_bounds()[r - 1] * (1 + 1e-9)
    if np.isfinite(s0):
        assert_same_response(rom, fom, 1e-11, [s0])


@given(seeds, st.booleans())
def test_ignores_the_state_coordinates(seed, discrete):
    fom, T = random_model(seed, discrete=discrete), well_conditioned(seed, 12)
    A, B, C, D, _ = abcde(fom)
    other = LTIModel.from_matrices(A @ T, B, C @ T, D, T, fom.sampling_time)
    assert_same_response(LRSPAReductor(other).reduce(4), LRSPAReductor(fom).reduce(4))


@pytest.mark.parametrize('projection', ['bfsr', 'sr', 'biorth'])
def test_projections_give_one_transfer_function(projection):
    fom = random_model(1, mass=True)
    assert_same_response(LRSPAReductor(fom).reduce(5, projection=projection), textbook_spa(fom, 5))


def test_square_root_projection_is_balanced():
    reductor = LRSPAReductor(random_model(2))
    A, B, *_ = abcde(reductor.reduce(4, projection='sr'))
    np.testing.assert_allclose(spla.solve_continuous_lyapunov(A, -B @ B.T), np.diag(reductor.hsv()[:4]), atol=1e-10)


def test_values_bounds_and_tol_agree_with_pymor():
    fom = random_model(3)
    ours, theirs = LRSPAReductor(fom), BTReductor(fom)
    np.testing.assert_allclose(ours.hsv(), balanced(fom)[1], atol=1e-9)
    np.testing.assert_allclose(ours.error_bounds(), theirs.error_bounds(), atol=1e-8)
    for tol in (3, 0.3, 0.01):
        assert ours.reduce(tol=tol).order == theirs.reduce(tol=tol).order
    assert ours.reduce(11, 0.3).order == theirs.reduce(11, 0.3).order
    assert_same_response(ours.reduce(4, s0=np.inf), theirs.reduce(4))


def test_parametric_model():
    A, B, C, _ = random_matrices(4)
    operator = NumpyMatrixOperator(A) - ProjectionParameterFunctional('loss') * NumpyMatrixOperator(np.eye(12))
    fom = LTIModel(operator, NumpyMatrixOperator(B), NumpyMatrixOperator(C))
    expected = textbook_spa(LTIModel.from_matrices(A - 2 * np.eye(12), B, C), 3)
    assert_same_response(LRSPAReductor(fom, mu=2).reduce(3), expected)
    with pytest.raises(InputError, match='loss'):
        LRSPAReductor(fom)


@pytest.mark.parametrize('fom', [random_model(5, mass=True), heat_model(50)], ids=['dense', 'sparse'])
def test_reconstruction_is_exact_at_a_steady_state(fom):
    reductor, u = LRSPAReductor(fom), np.array([1.0, -2.0])
    A, B, *_ = abcde(reductor.reduce(3))
    expected = -fom.A.apply_inverse(fom.B.apply(fom.B.source.from_numpy(u[:, None]))).to_numpy()
    np.testing.assert_allclose(reductor.reconstruct(-np.linalg.solve(A, B @ u), u).to_numpy(), expected, atol=1e-10)


def test_reconstructed_states_give_the_reduced_output():
    fom, rng = random_model(6), np.random.default_rng(0)
    reductor, x, u = LRSPAReductor(fom), rng.standard_normal((4, 7)), rng.standard_normal((2, 7))
    _, _, C_r, D_r, _ = abcde(reductor.reduce(4))
    _, _, C, D, _ = abcde(fom)
    np.testing.assert_allclose(C @ reductor.reconstruct(x, u).to_numpy() + D @ u, C_r @ x + D_r @ u, atol=1e-10)


def test_keeps_time_stepping_and_initial_state():
    A, B, C, D = random_matrices(7)
    stepper = ImplicitEulerTimeStepper(200)
    fom = LTIModel.from_matrices(A, B, C, D, T=20, time_stepper=stepper, initial_data=B[:, 0].copy())
    rom = LRSPAReductor(fom).reduce(10)
    expected = fom.output(input=[1, 0])
    np.testing.assert_allclose(rom.output(input=[1, 0]), expected, atol=1e-3 * abs(expected).max())
    np.testing.assert_allclose(rom.step_resp()[..., -1, :], fom.step_resp()[..., -1, :], atol=1e-2)


def test_accepts_python_control_systems():
    system = control.tf([1, 4], np.poly([-1, -2, -30, -50]))
    for given_as in (system, control.ss(system)):
        assert response(LRSPAReductor(given_as).reduce(2), [0]).item() == pytest.approx(4 / 3000, rel=1e-12)


@pytest.mark.parametrize(
    ('arguments', 'message'),
    [
        ({}, 'Pass the order'),
        ({'r': 0}, 'positive integer'),
        ({'r': 2.5}, 'positive integer'),
        ({'r': True}, 'positive integer'),
        ({'r': 13}, 'below the order'),
        ({'tol': -1}, 'positive finite'),
        ({'tol': np.nan}, 'positive finite'),
        ({'tol': 1e-30}, 'cannot be met'),
        ({'r': 2, 'projection': 'qr'}, 'projection'),
        ({'r': 2, 's0': -1}, 's0'),
        ({'r': 2, 's0': 1j}, 's0'),
    ],
)
def test_bad_requests_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        LRSPAReductor(random_model(8)).reduce(**arguments)


def test_order_above_the_rank_states_the_largest_usable():
    B = np.array([[1.0, 1, 1, 0, 0, 0]]).T
    with pytest.raises(InputError, match='largest usable r is 3'):
        LRSPAReductor(LTIModel.from_matrices(-np.diag(np.arange(1.0, 7)), B, np.ones((1, 6)))).reduce(5)


@pytest.mark.parametrize('index', range(4))
@pytest.mark.parametrize('value', [np.nan, np.inf])
def test_non_finite_entries_are_named(index, value):
    matrices = random_matrices(9)
    matrices[index][0, 0] = value
    with pytest.raises(InputError, match=f'{"ABCD"[index]} contains NaN or inf'):
        LRSPAReductor(LTIModel.from_matrices(*matrices)).reduce(2)


def test_unmet_tol_warns():
    with pytest.warns(SPAWarning, match='not met'):
        assert LRSPAReductor(random_model(10)).reduce(2, 1e-3).order == 2


def test_cut_between_equal_values_warns():
    A, B, C, _ = random_matrices(11, 4, 1, 1)
    twins = LTIModel.from_matrices(*(spla.block_diag(M, M) for M in (A, B, C)))
    with pytest.warns(SPAWarning, match='equal Hankel'):
        LRSPAReductor(twins).reduce(3)


def test_wrong_kinds_of_use():
    with pytest.raises(TypeError, match='LTIModel'):
        LRSPAReductor(np.eye(3))
    reductor = LRSPAReductor(random_model(12))
    with pytest.raises(InputError, match='reduce'):
        reductor.reconstruct(np.zeros(3))
    reductor.reduce(3)
    with pytest.raises(InputError, match='shape'):
        reductor.reconstruct(np.zeros(4))
