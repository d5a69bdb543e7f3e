"""Models whose poles or gains span many decades."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
from support import cases
from support.hard_models import exact_response, outcome
from support.models import lti
from support.responses import assert_within_bound, is_stable, peak, poles, response

from pymor_spa import LRSPAReductor, SPAWarning, sample
from pymor_spa.linalg.refinement import solve_accurately


@pytest.mark.usefixtures('no_dense_fallback')
@pytest.mark.parametrize('size', [12, 26, 46])
@pytest.mark.parametrize('capacity', [1e-6, 1e-12, 1e-17])
def test_fast_mode_with_a_large_hankel_value(size, capacity):
    fom = lti(cases.light_port(capacity, size))
    reductor = LRSPAReductor(fom)
    rom, points = reductor.reduce(tol=1e-3), np.append(0, 1j * np.geomspace(1e-4, 1e3 / capacity, 25))
    # With its four neighbours held, the port node has the gain 1/4.
    assert abs(reductor.hsv() - 0.125).min() < 1e-4
    assert peak(response(fom, points) - response(rom, points)) <= 1e-3
    assert is_stable(rom) and (size < 46 or rom.order == 8)


@pytest.mark.usefixtures('no_dense_fallback')
def test_fast_mode_in_a_large_nonsymmetric_model():
    A, B, C, _, E = cases.light_port(1e-13, 46)
    fom = lti((A + 0.3 * sps.diags([1.0, -1.0], [1, -1], A.shape), B, C, None, E))
    reductor = LRSPAReductor(fom)
    assert_within_bound(fom, reductor.reduce(tol=1e-5), reductor, 1j * np.geomspace(1e-4, 1e16, 21))


@pytest.mark.parametrize(('decades', 'n'), [(16, 24), (20, 30), (12, 15), (18, 40)])
def test_decay_chain(decades, n):
    A, B, C, *_ = cases.decay_chain(decades, n)
    reductor = LRSPAReductor(lti((A, B, C)))
    rom, points = reductor.reduce(10), 1j * np.geomspace(10.0 ** (2 - decades), 1e4, 60)
    rates = -A.diagonal()
    exact = np.cumprod(rates / (points[:, None] + rates), axis=1).sum(axis=1)
    assert rom.order == 10 and np.linalg.eigvals(rom.A.matrix).real.max() < 0
    assert abs(response(rom, points).ravel() - exact).max() <= reductor.error_bounds()[9] + 1e-10
    assert response(rom, [0]).item() == pytest.approx(n, rel=1e-11)


def test_sensor_at_the_far_end_of_a_rod():
    n = 5000
    reductor = LRSPAReductor(lti(cases.rod(n)))
    values = reductor.hsv()
    assert values[11] / values[0] == pytest.approx(3.4e-9, rel=0.02)
    rom = reductor.reduce(tol=3e-8 * values[0])
    assert is_stable(rom) and response(rom, [0]).item() == pytest.approx(1 / (n + 1), rel=1e-12)


@pytest.mark.parametrize('flow', [0, 0.01])
def test_gain_far_below_that_of_the_states(flow):
    A, B, C, *_ = cases.fin()
    fom = lti((A + flow * sps.diags([1.0, -1.0], [1, -1], A.shape), B, C))
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(8)
    assert response(rom, [0]).item() == pytest.approx(3.4e-19, rel=0.05)
    assert_within_bound(fom, rom, reductor, 1j * np.geomspace(1e-4, 1, 9))


@given(st.integers(0, 10**6), st.sampled_from([0, 0.37, 2e-7 + 3e-7j]))
def test_refined_solve_with_a_condition_number_of_1e13(seed, s):
    rng = np.random.default_rng(seed)
    Q, B, E = np.linalg.qr(rng.standard_normal((6, 6)))[0], rng.standard_normal((6, 2)), np.eye(6) + 0.1
    A, store = -Q * np.geomspace(1e-7, 1e6, 6) @ Q.T, sps.csr_matrix if seed % 2 else np.asarray
    X = solve_accurately(lambda rhs: np.linalg.solve(s * E - A, rhs), store(A), store(E), s, B)[0]
    exact = exact_response(A, B, np.eye(6), 0 * B, E, [s])[0]
    np.testing.assert_allclose(X, exact, atol=1e-8 * abs(exact).max())


@pytest.mark.parametrize('slow', [1e-9, 1e-3])
@pytest.mark.parametrize('fast', [1e6, 1e11])
def test_slow_poles_are_not_judged_by_fast_ones(slow, fast):
    blocks = [[[-slow]], slow * np.array([[-0.01, 3], [-3, -0.01]]), [[-1.0]], [[-fast]]]
    A = spla.block_diag(*blocks)
    B = np.sqrt(abs(A).max(axis=1, keepdims=True))
    reductor = LRSPAReductor(lti((A, B, B.T)))
    rom = reductor.reduce(5)
    assert np.isfinite(reductor.hsv()).all()
    np.testing.assert_allclose(
        np.sort_complex(np.linalg.eigvals(rom.A.matrix)), np.sort_complex(poles(lti((A, B, B.T)))), 1e-9
    )


def test_poles_that_drown_in_rounding_errors_warn():
    rng = np.random.default_rng(0)
    Q, rates = np.linalg.qr(rng.standard_normal((24, 24)))[0], np.geomspace(1e-10, 1e10, 24)
    B = Q * np.sqrt(rates) @ np.ones((24, 1))
    with pytest.warns(SPAWarning, match='double precision'):
        LRSPAReductor(lti((-Q * rates @ Q.T, B, B.T))).hsv()


def test_sampling_sees_faint_slow_modes():
    rates, weights = np.geomspace(1e-10, 1e10, 12), np.geomspace(1e-5, 1, 12)
    fom = lti((np.diag(-rates), np.sqrt(rates)[:, None], (weights * np.sqrt(rates))[None]))
    s, values = sample(fom, np.geomspace(1e-11, 1e11, 100))
    np.testing.assert_allclose(values.ravel(), (weights * rates / (s[:, None] + rates)).sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize('seed', [578, 715], ids=['tol beyond ADI', 'many weak modes that act together'])
def test_hard_random_models_that_need_a_second_look(seed):
    assert outcome(seed)[0] == 'met'


@pytest.mark.parametrize('first', range(6, 24, 6))
def test_hard_random_models_are_never_wrong_in_silence(first):
    outcomes = [outcome(seed) for seed in range(first, first + 6)]
    assert [detail for result, detail in outcomes if result == 'wrong'] == []
    assert sum(result == 'met' for result, _ in outcomes) >= 5
