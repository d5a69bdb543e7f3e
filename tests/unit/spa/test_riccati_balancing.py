"""Positive-real, bounded-real and LQG balancing."""

import re

import control
import numpy as np
import pytest
import scipy.linalg as spla
from hypothesis import given
from hypothesis import strategies as st
from pymor.models.iosys import LTIModel
from support import cases
from support.models import passive_model, random_matrices, random_model
from support.responses import abcde, assert_same_response, axis, is_stable, peak, response

from pymor_spa import ConvergenceError, InputError, LRSPAReductor, NoErrorBoundError

seeds = st.integers(0, 10**6)
OFF_AXIS = 0.05 + 1j * np.geomspace(0.01, 100, 30)


@given(seeds, st.integers(1, 6))
def test_passivity_survives(seed, r):
    fom = passive_model(seed)
    rom = LRSPAReductor(fom, balancing='positive_real').reduce(r)
    values = response(rom, axis(fom, 300))
    assert is_stable(rom)
    assert np.linalg.eigvalsh(values + values.conj().swapaxes(1, 2)).min() > 0
    assert_same_response(rom, fom, 1e-10, [0])


@given(seeds, st.integers(1, 6), st.booleans())
def test_gain_bound_survives(seed, r, discrete):
    fom = random_model(seed, 10, 2, 3, discrete=discrete, mass=True)
    points = axis(fom, 400)
    gamma = 1.1 * peak(response(fom, points))
    reductor = LRSPAReductor(fom, balancing='bounded_real', gamma=gamma)
    rom = reductor.reduce(r)
    assert is_stable(rom)
    assert peak(response(rom, points)) < gamma
    assert peak(response(rom, points) - response(fom, points)) <= reductor.error_bounds()[r - 1]
    assert_same_response(rom, fom, 1e-10, [float(discrete)])


@pytest.mark.parametrize('balancing', ['positive_real', 'bounded_real', 'lqg'])
@pytest.mark.parametrize(('rate', 'gain'), [(1e12, 1e7), (1e-12, 1e-7)])
def test_riccati_balancing_in_any_units(balancing, rate, gain):
    A, B, C, D, _ = abcde(passive_model(0))
    gain, responses = 1 if balancing == 'lqg' else gain, []
    for k, g in ((1, 1), (rate, gain)):
        fom = LTIModel.from_matrices(k * A, k * B, g * C, g * D)
        reductor = LRSPAReductor(fom, balancing=balancing, gamma=100 * g if balancing == 'bounded_real' else None)
        responses.append(response(reductor.reduce(6), k * OFF_AXIS) / g)
    np.testing.assert_allclose(*responses, atol=1e-7)


def test_lqg_values_and_steady_state():
    A, B, C, _ = random_matrices(1)
    fom = LTIModel.from_matrices(A, B, C)
    P, Q = (spla.solve_continuous_are(M, N, K @ K.T, np.eye(2)) for M, N, K in ((A.T, C.T, B), (A, B, C.T)))
    expected = np.sqrt(np.sort(np.linalg.eigvals(P @ Q).real)[::-1][:6])
    reductor = LRSPAReductor(fom, balancing='lqg')
    np.testing.assert_allclose(reductor.hsv()[:6], expected, rtol=1e-7)
    assert reductor.error_bounds()[3] - reductor.error_bounds()[4] == pytest.approx(
        2 * expected[4] / np.hypot(1, expected[4])
    )
    assert_same_response(reductor.reduce(7), fom, 1e-10, [0])


def test_riccati_requirements_are_named():
    fom = random_model(2)
    with pytest.raises(InputError, match='gamma'):
        LRSPAReductor(fom, balancing='bounded_real', gamma=0.9 * peak(response(fom, axis(fom)))).reduce(3)
    with pytest.raises(InputError, match='passive'):
        LRSPAReductor(fom.with_(D=passive_model(0).D), balancing='positive_real').reduce(3)
    with pytest.raises(NoErrorBoundError):
        LRSPAReductor(passive_model(0), balancing='positive_real').error_bounds()
    with pytest.raises(InputError, match='gamma has no effect'):
        LRSPAReductor(fom, gamma=2)


def test_passive_model_with_a_tiny_feedthrough():
    rom = LRSPAReductor(cases.radiation(1e-2), balancing='positive_real').reduce(10)
    values = response(rom, 1j * np.geomspace(1e-3, 1e4, 500))
    assert np.linalg.eigvalsh(values + values.conj().swapaxes(1, 2)).min() > 0


@pytest.mark.parametrize(('d', 'error', 'cause'), [(0, InputError, 'definite'), (1e-8, ConvergenceError, 'is passive')])
def test_failure_of_the_riccati_solver_is_no_lack_of_passivity(monkeypatch, d, error, cause):
    with monkeypatch.context() as patch, pytest.raises(error, match=cause) as caught:
        patch.setattr('pymor_spa.spa.balance.riccati.SUSPECT_RESIDUAL', -1)  # where it fails depends on its version
        LRSPAReductor(cases.radiation(d), balancing='positive_real').reduce(10)
    more = float(re.search(r'dd (\S+) times', str(caught.value))[1])
    assert LRSPAReductor(cases.radiation(d + more), balancing='positive_real').reduce(10).order == 10


def test_failure_of_the_riccati_solver_is_no_gain_above_gamma(monkeypatch):
    monkeypatch.setattr('pymor_spa.spa.balance.riccati.SUSPECT_RESIDUAL', -1)
    with pytest.raises(ConvergenceError, match='gain is below gamma'):
        LRSPAReductor(random_model(2), balancing='bounded_real', gamma=1e3).reduce(3)


@pytest.mark.parametrize('roots', [[0, -1, -10], [0, 0, -1, -10]])
def test_lqg_balancing_with_integrators(roots):
    plant = control.tf([1], np.poly(roots))
    reductor = LRSPAReductor(plant, balancing='lqg')
    A, B, C, D = control.ssdata(control.tf2ss(plant, method='scipy'))
    U, L = (spla.cholesky(spla.solve_continuous_are(M, N, K @ K.T, 1)).T for M, N, K in ((A.T, C.T, B), (A, B, C.T)))
    V = U @ np.linalg.svd(L.T @ U)[2].T
    A, B, C = np.linalg.solve(V, A @ V), np.linalg.solve(V, B), C @ V
    F = A[:, -1:] / A[-1, -1]  # the Schur complement of the LQG-balanced model
    expected = (A - F * A[-1])[:-1, :-1], (B - F * B[-1])[:-1], (C - C[:, -1:] / A[-1, -1] * A[-1])[:, :-1]
    rom = reductor.reduce(len(roots) - 1)
    assert_same_response(rom, LTIModel.from_matrices(*expected, D - C[:, -1:] * B[-1] / A[-1, -1]), 1e-8, OFF_AXIS)
    assert response(rom, [1e-3j]).item() == pytest.approx(plant(1e-3j), rel=1e-2)
    assert reductor.reconstruct(np.ones(rom.order), 1).dim == len(roots)
