"""Poles at 0, hidden modes, and minimal realizations."""

import control
import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from hypothesis import given, settings
from hypothesis import strategies as st
from pymor.models.iosys import SecondOrderModel
from support import cases
from support.hard_models import exact_response
from support.models import lti, random_matrices, random_model, well_conditioned
from support.outputs import logged
from support.responses import abcde, assert_same_response, is_stable, poles, response
from support.textbook import balanced, textbook_spa

from pymor_spa import InputError, LRSPAReductor, SPAWarning, UnstableModelError, from_control, to_control
from pymor_spa.examples import convection_diffusion_model, heat_model

seeds = st.integers(0, 10**6)
MARGINAL = {'integrator': [[0.0]], 'double': [[0, 1.0], [0, 0]], 'undamped': [[0, 2.0], [-2, 0]]}


def slycot_realization(system):
    pytest.importorskip('slycot', reason="SLICOT's realization needs the slycot extra.")
    return control.ss(system)


@pytest.mark.parametrize('elements', [20, 64, 100, 128])
def test_free_beam(elements):
    reductor = LRSPAReductor(SecondOrderModel.from_matrices(*cases.free_beam(elements)))
    rom = reductor.reduce(10)
    values = np.linalg.eigvals(rom.A.matrix)
    assert np.sum(values == 0) == 2 and values.real.max() == 0
    # Pushed at its end, a rigid bar has a quarter of its mass.
    assert response(rom, [1j]).item() == pytest.approx(-5.09549, abs=3e-5)
    assert response(rom, [1e-4j]).item() == pytest.approx(-4e8 / 0.785, rel=1e-7)


def test_double_integrator_that_a_realization_has_split():
    plant = control.tf([500, 1500], np.poly([0, 0, -4, -10, -50]))
    values = LRSPAReductor(slycot_realization(plant)).hsv()
    np.testing.assert_allclose(values, [np.inf, np.inf, 8.98e-3, 2.08e-3, 1.67e-5], rtol=3e-3)


@pytest.mark.slow
@settings(max_examples=60)
@given(seeds, st.integers(1, 3), st.sampled_from(['companion', 'slycot', 'mixed']))
def test_integrators_stay_at_zero(seed, count, form):
    rng = np.random.default_rng(seed)
    unit = 1 if form == 'mixed' else 10 ** rng.uniform(-1, 3)
    roots = -unit * np.geomspace(1, 8, 3) * rng.uniform(0.8, 1.2, 3)
    plant = control.tf([1, 0.3 * unit], np.poly([*[0] * count, *roots]))
    system = slycot_realization(plant) if form == 'slycot' else plant
    if form == 'mixed':
        system = control.similarity_transform(control.tf2ss(plant, method='scipy'), well_conditioned(seed, count + 3))
    reductor = LRSPAReductor(system)
    rom = reductor.reduce(count + 2)
    assert np.sum(np.linalg.eigvals(rom.A.matrix) == 0) == count == np.isinf(reductor.hsv()).sum()
    # The realization has errors of its own, so it is the reference, and not the plant.
    points, matrices = 1j * unit * np.geomspace(0.1, 100, 5), abcde(from_control(system))
    exact = exact_response(*matrices, points).ravel()
    assert np.all(abs(response(rom, points).ravel() - exact) <= 1.001 * reductor.error_bounds()[-1] + 1e-8 * abs(exact))


def test_slow_oscillator_beside_a_fast_pole_is_no_double_integrator():
    A = np.array([[0, 1, 0, 0], [-1, 0, 1, 0], [0, 0, -1, 1], [0, 0, 0, -1e15]])
    rom = LRSPAReductor(lti((A, 1e15 * np.eye(4, 1, -3), np.eye(1, 4)))).reduce(3)
    np.testing.assert_allclose(np.sort_complex(poles(rom)), [-1, -1j, 1j], atol=1e-9)


def test_stability_margin_sets_the_boundary():
    A, B = np.diag([-1e-7, -1.0, -3, -10]), np.ones((4, 1))
    assert np.isfinite(LRSPAReductor(lti((A, B, B.T))).hsv()).all()
    reductor = LRSPAReductor(lti((A, B, B.T)), stability_margin=1e-3)
    np.testing.assert_allclose(reductor.hsv(), [np.inf, *balanced(lti((A[1:, 1:], B[1:], B[1:].T)))[1]], rtol=1e-8)
    assert poles(reductor.reduce(2)).real.max() == pytest.approx(-1e-7, rel=1e-12)
    with pytest.raises(InputError, match='stability_margin'):
        LRSPAReductor(lti((A, B, B.T)), stability_margin=-1)


def test_zero_margin_trusts_a_pole_within_the_noise():
    A, B = np.array([[-1, 1], [1, -1 - 2.0**-48]]), np.eye(2, 1)
    assert np.isinf(LRSPAReductor(lti((A, B, B.T))).hsv()[0])
    assert LRSPAReductor(lti((A, B, B.T)), stability_margin=0).hsv()[0] == pytest.approx(2.0**47, rel=1e-6)


def test_cancelled_integrator_of_a_transfer_function():
    with logged('pymor.spa.prepare') as messages:
        rom = LRSPAReductor(control.tf([5, 11, 28, 8, 0], [6, 22, 56, 75, 44, 8, 0])).reduce(3)
    assert is_stable(rom) and to_control(rom).dcgain() == pytest.approx(1, rel=1e-12)
    assert any('hidden' in message for message in messages)


@pytest.mark.parametrize('factor', [[1, -2], [1, 0, 0], [1, 0, 9], [1, -2, 1]])
def test_cancelled_factors_are_dropped(factor):
    numerator, denominator = [1, 4], np.poly([-1, -2, -7])
    rom = LRSPAReductor(control.tf(np.polymul(numerator, factor), np.polymul(denominator, factor))).reduce(2)
    assert_same_response(rom, LRSPAReductor(control.tf(numerator, denominator)).reduce(2), 1e-8)


def test_poles_that_columns_of_a_transfer_matrix_share_are_kept_once():
    shared = np.poly([0, 1])
    plant = control.tf([[[1], [2, 1]]], [[np.polymul(shared, [1, 2]), np.polymul(shared, [1, 5])]])
    rom = LRSPAReductor(plant).reduce(6)
    np.testing.assert_allclose(np.sort(poles(rom).real), [-5, -2, 0, 1], atol=1e-9)
    np.testing.assert_allclose(response(rom, [2j])[0], plant(2j), rtol=1e-9)


@pytest.mark.parametrize('seed', range(3))
def test_common_angle_of_generators(seed):
    rom = LRSPAReductor(lti(cases.generators(seed))).reduce(8)
    assert is_stable(rom) and to_control(rom).dcgain() == pytest.approx(1 / 80, rel=1e-10)


def with_hidden(seed, block, side, discrete=False):
    (A, B, C, D), k = random_matrices(seed, 7, discrete=discrete), len(block)
    _, B_k, C_k, _ = random_matrices(seed + 1, k)
    T = well_conditioned(seed, 7 + k)
    whole = spla.block_diag(A, spla.expm(np.array(block)) if discrete else block)
    B_w, C_w = np.vstack([B, B_k * (side != 'input')]), np.hstack([C, C_k * (side != 'output')])
    mixed = np.linalg.solve(T, whole @ T), np.linalg.solve(T, B_w), C_w @ T, D
    return lti(mixed, sampling_time=float(discrete)), lti((A, B, C, D), sampling_time=float(discrete))


@given(seeds, st.sampled_from(list(MARGINAL)), st.sampled_from(['input', 'output']), st.booleans())
def test_hidden_marginal_modes_are_dropped(seed, kind, side, discrete):
    fom, visible = with_hidden(seed, MARGINAL[kind], side, discrete)
    assert_same_response(LRSPAReductor(fom).reduce(3), textbook_spa(visible, 3), 1e-8)


@pytest.mark.parametrize('side', ['input', 'output'])
def test_hidden_growing_mode_is_kept_with_a_warning(side):
    with pytest.warns(SPAWarning, match='hidden growing'):
        rom = LRSPAReductor(with_hidden(0, [[0.5]], side)[0]).reduce(4)
    assert poles(rom).real.max() == pytest.approx(0.5)


@pytest.mark.parametrize(('b', 'c'), [(1e-7, 1e-7), (1e-15, 1e15), (1, 1e-9)])
def test_weak_integrator_is_not_hidden(b, c):
    A, B, C, _ = random_matrices(0, 5, 1, 1)
    rom = LRSPAReductor(lti((spla.block_diag(A, 0), np.vstack([B, [b]]), np.hstack([C, [[c]]])))).reduce(3)
    assert (1e-25 * response(rom, [1e-25])).item() == pytest.approx(b * c, rel=1e-6)


@pytest.mark.parametrize('request_', [{'r': 12}, {'tol': 1e-12}, {'r': 12, 'tol': 1e-12}])
@pytest.mark.parametrize('s0', [0, np.inf])
def test_asking_for_every_state_gives_the_model(request_, s0):
    fom = random_model(1)
    rom = LRSPAReductor(fom).reduce(**request_, s0=s0)
    assert rom.order == 12
    assert_same_response(rom, fom, 1e-11)


def test_full_order_gives_a_minimal_realization():
    fom, visible = with_hidden(2, [[-1.0, 3], [0, -2]], 'input')
    rom = LRSPAReductor(fom).reduce(9)
    assert rom.order == 7
    assert_same_response(rom, visible, 1e-11)
    assert LRSPAReductor(control.tf([2], [1, -3])).reduce(1).A.matrix.item() == pytest.approx(3)


@pytest.mark.parametrize('build', [heat_model, convection_diffusion_model])
@pytest.mark.parametrize(('points', 'error'), [(8, InputError), (70, UnstableModelError)])
def test_wrong_sign_is_suggested(build, points, error):
    A, B, C, *_ = build(points).to_matrices()
    with pytest.raises(error, match='sign of A'):
        LRSPAReductor(lti((-A, B, C))).reduce(5)


def test_wrong_sign_warns_when_tol_keeps_everything():
    B = np.ones((12, 1))
    with pytest.warns(SPAWarning, match='sign of A'):
        LRSPAReductor(lti((sps.diags(np.arange(2.0, 14)).tocsc(), B, B.T))).reduce(tol=1e-3)
