"""Huge DC gains, channels of very different size, rounding debris, and entries with few digits."""

import re
from dataclasses import replace
from unittest.mock import patch

import control
import numpy as np
import pytest
import scipy.fft
import scipy.linalg as spla
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
from support import cases, varied_models
from support.models import lti, random_matrices, well_conditioned
from support.operators import Opaque, ProbingSolver
from support.plans import large_beyond
from support.responses import assert_same_response, peak, poles, response
from support.textbook import textbook_spa

from pymor_spa import LRSPAReductor, SPAWarning, balred, compare
from pymor_spa.examples import convection_diffusion_model, heat_model
from pymor_spa.linalg.precision import DOUBLE, precision_of
from pymor_spa.models.state_space import StateSpace
from pymor_spa.spa.residualize.algorithm import truncate
from pymor_spa.spa.residualize.steady_state import with_value

AXIS = 1j * np.geomspace(0.1, 1e6, 40)


def plate_response(leak, k, points):
    """The modes of the plate are cosines. The leak has to be a power of two, or the matrix rounds it."""
    _, B, C = cases.leaky_plate(leak, k)
    b, c = (scipy.fft.dctn(X.reshape(k, k, 2), axes=(0, 1), norm='ortho').reshape(-1, 2) for X in (B, C.T))
    line = (2 * k * np.sin(np.pi * np.arange(k) / (2 * k))) ** 2
    return np.array([c.T / (s + (line[:, None] + line).ravel() + leak) @ b for s in points])


@pytest.mark.parametrize('leak', [2.0**-10, 2.0**-20, 2.0**-30])
@pytest.mark.usefixtures('large_beyond_300')
@pytest.mark.parametrize('k', [16, 32])
def test_nearly_insulated_plate(k, leak):
    reductor = LRSPAReductor(cases.leaky_plate(leak, k))
    rom = reductor.reduce(8)
    assert peak(plate_response(leak, k, AXIS) - response(rom, AXIS)) < reductor.error_bounds()[7] < 1e-3
    slow = np.array([0, 1j * leak, 30j * leak])
    np.testing.assert_allclose(response(rom, slow), plate_response(leak, k, slow), rtol=1e-9)
    assert LRSPAReductor(cases.leaky_plate(leak, k)).reduce(tol=0.01).order == 6
    state = reductor.reconstruct(-np.linalg.solve(rom.A.matrix, rom.B.matrix[:, 0]), [1, 0]).to_numpy()
    assert state.mean() == pytest.approx(cases.leaky_plate(leak, k)[1][:, 0].mean() / leak, rel=1e-3)


@pytest.mark.parametrize('options', [{'band': (0, 100)}, {'band': (1, 100), 'balancing': 'relative'}])
def test_huge_dc_gain_costs_nothing_in_a_band(options):
    points, errors = 1j * np.geomspace(1, 100, 200), []
    for leak in (2.0**-8, 2.0**-36):
        rom = LRSPAReductor(cases.leaky_plate(leak, 12), **options).reduce(5)
        errors.append(peak(plate_response(leak, 12, points) - response(rom, points)))
    assert errors[1] < 1.3 * errors[0]


@pytest.mark.parametrize('k', [12, 20, 46])
def test_compare_does_not_blame_its_own_rounding_on_the_result(k):
    fom = cases.leaky_plate(2.0**-20, k)
    reductor = LRSPAReductor(fom)
    result = compare(fom, reductor.reduce(8))
    assert result.dc_error < 1e-6 and result.worst_error <= reductor.error_bounds()[7]


def test_hankel_values_beside_a_huge_one():
    A, B, C, _ = random_matrices(0)
    fom = spla.block_diag(A, -1e-13), np.vstack([B, [[1, 1]]]), np.hstack([C, [[1], [1]]])
    np.testing.assert_allclose(LRSPAReductor(fom).hsv(), [1e13, *LRSPAReductor((A, B, C)).hsv()], rtol=1e-7)
    assert LRSPAReductor(fom).reduce(13).order == 13


def test_dc_mismatch_goes_to_the_slow_pole():
    fom = lti(cases.leaky_plate(2.0**-14, 8))
    with (
        patch('pymor_spa.spa.compress.compressed_model.truncate', with_slow_pole_off),
        pytest.warns(SPAWarning, match='only to'),
    ):
        rom = LRSPAReductor(fom.with_(A=Opaque(fom.A), shifted_system_solver=ProbingSolver([]))).reduce(8)
    exact = plate_response(2.0**-14, 8, AXIS)
    assert peak(exact - response(rom, AXIS)) < 2e-3
    np.testing.assert_allclose(response(rom, [0]), plate_response(2.0**-14, 8, [0]), rtol=1e-7)


def with_slow_pole_off(*arguments):
    """Errors in A move the slow pole by 0.1%, and so the DC gain by over 100."""
    result = truncate(*arguments)
    return replace(result, system=replace(result.system, A=result.system.A - 6e-8 * np.eye(result.order)))


def test_dc_mismatch_does_not_detune_a_resonance():
    rom = StateSpace(np.array([[0, 1], [-1, -1e-4]]), np.eye(2, 1, -1), np.eye(1, 2), np.zeros((1, 1)))
    mended = with_value(rom, 0, np.array([[1 + 1e-6]]), 0, 1e-5)
    assert np.array_equal(mended.A, rom.A) and mended.D.item() == pytest.approx(1e-6)


def test_dc_mismatch_never_moves_a_pole_across_the_axis():
    mended = with_value(StateSpace(-np.eye(1), np.eye(1), np.eye(1), np.zeros((1, 1))), 0, 3 * np.eye(1), 0, 0)
    assert (mended.A.item(), mended.D.item()) == (-1, 2)


def test_fast_weak_pole_does_not_make_noise_count_as_states():
    (A, B, C, _), T = random_matrices(0, 6), well_conditioned(0, 12)
    A, B, C = (
        np.linalg.solve(T, np.kron(np.eye(2), A) @ T),
        np.linalg.solve(T, np.vstack([B, 0 * B])),
        np.tile(C, 2) @ T,
    )
    fom = spla.block_diag(A, -1e9), np.vstack([B, [[1, 1]]]), np.hstack([C, [[1], [1]]])
    assert LRSPAReductor(fom).reduce(13).order == 7


def test_slow_pole_in_discrete_time_is_mended_beyond_its_last_digit():
    rom = StateSpace(np.diag([1 - 2.0**-40, 0.5]), np.ones((2, 1)), np.ones((1, 2)), np.zeros((1, 1)), None, 1.0)
    mended = with_value(rom, 1, np.array([[2.0**40 * (1 + 1e-6)]]), 1e-9, 0)
    assert abs(mended.D).item() < 1e-9
    assert response(mended.to_model(), [1]).item() == pytest.approx(2.0**40 * (1 + 1e-6), rel=1e-10)


def uneven(build, side):
    """Beside a model, a resonance that is twelve decades smaller has an output or an input of its own."""
    A, B, C, *_ = build().to_matrices()
    A, b, c = sps.block_diag([A, [[0, 50], [-50, -1]]], 'csc'), np.array([[0], [50]]), np.array([[1.0, 0]])
    if side == 'output':
        return A, np.vstack([B, b @ [[1, 1]]]), spla.block_diag(1e5 * C, 1e-7 * c)
    return A, spla.block_diag(1e5 * B, 1e-7 * b), np.hstack([C, [[1], [1]] @ c])


@pytest.mark.parametrize('side', ['output', 'input'])
@pytest.mark.parametrize(
    'build', [lambda: heat_model(10), lambda: convection_diffusion_model(24)], ids=['dense', 'ADI']
)
@pytest.mark.usefixtures('large_beyond_300')
def test_lost_channel_is_named_with_a_weight_that_mends_it(build, side):
    fom = uneven(build, side)
    with pytest.warns(SPAWarning, match=f'lost {side} 2') as caught:
        LRSPAReductor(fom).reduce(6)
    weight = np.diag([float(x) for x in re.search(r'diag\(\[(.*)\]\)', str(caught[0].message))[1].split(',')])
    rom = LRSPAReductor(fom, **{f'{side}_weight': weight}).reduce(16)
    channel = (0, 2, 0) if side == 'output' else (0, 0, 2)
    assert response(rom, [50j])[channel] == pytest.approx(-5e-6j, rel=0.02)


def test_compare_reports_the_worst_channel():
    fom = cases.pascals_and_metres()
    with pytest.warns(SPAWarning, match='lost output 1.*97%'):
        rom = LRSPAReductor(fom).reduce(8)
    for original in (fom, (omega := np.linspace(0, 100, 2001), response(lti(fom), 1j * omega))):
        result = compare(original, rom)
        assert result.relative_error < 1e-8 and result.worst_channel == (1, 0)
        assert result.channel_error == pytest.approx(0.972, abs=0.003) and 'input 0 to output 1' in repr(result)
    assert compare(control.tf([1], [1, 1]), control.tf([1], [1, 2])).worst_channel is None


def test_compare_finds_the_worst_channel_of_a_large_model():
    A, B, C = uneven(lambda: heat_model(46), 'output')
    fom = A, B, C * [[1e-5], [1e-5], [1e2]]
    with pytest.warns(SPAWarning, match='lost output 2'):
        rom = LRSPAReductor(fom).reduce(4)
    assert compare(fom, rom).channel_error == pytest.approx(1, abs=0.03)


def test_channels_that_are_small_but_right_or_that_vanish_do_not_warn():
    A, B, C, _ = random_matrices(1, 12, 1, 1)
    for other in (1e-9 * C, 0 * C, 1e-17 * random_matrices(2, 12, 1, 1)[2]):
        assert LRSPAReductor((A, B, np.vstack([C, other]))).reduce(6).order == 6
    # The difference of two copies, with a large factor, is nothing but the rounding errors of their entries.
    T = well_conditioned(0, 12)
    twins = spla.block_diag(A, np.linalg.solve(T, A @ T)), np.vstack([B, np.linalg.solve(T, B)])
    assert LRSPAReductor((*twins, np.block([[C, 0 * C], [1e5 * C, -1e5 * C @ T]]))).reduce(6).order == 6


@pytest.mark.parametrize('is_large', [False, True])
@pytest.mark.parametrize('more', [{}, {'band': (1, 100)}])
@pytest.mark.usefixtures('large_beyond_300')
def test_constant_weights_equal_scaling_by_hand(is_large, more):
    A, B, C = uneven(lambda: heat_model(24 if is_large else 8), 'output')
    left, right = np.diag([1e-5, 1e-5, 1e6]), np.array([[1e3, 1e-2], [0, 1e-2]]) * 1e-3
    weighted = LRSPAReductor((A, B, C), output_weight=left, input_weight=right, **more)
    by_hand = LRSPAReductor((A, B @ right, left @ C), **more)
    rom, expected = weighted.reduce(tol=1e-3), by_hand.reduce(tol=1e-3)
    assert rom.order == expected.order
    assert peak(left @ response(rom, AXIS) @ right - response(expected, AXIS)) < 1e-5
    np.testing.assert_allclose(weighted.error_bounds()[:8], by_hand.error_bounds()[:8], rtol=1e-6)
    state = weighted.reconstruct(-np.linalg.solve(rom.A.matrix, rom.B.matrix[:, 1]), [0, 1]).to_numpy()
    np.testing.assert_allclose(A @ state[:, 0], -B[:, 1], atol=1e-7 * abs(B).max())


def test_weight_on_pascals_and_metres():
    assert LRSPAReductor(cases.pascals_and_metres(), output_weight=np.diag([1e-5, 1e6])).reduce(tol=1e-3).order == 6


@pytest.mark.parametrize('weight', [[[1.0, 1]], [[1.0, 0], [0, 0]], [[1, 1], [1, 1 + 1e-13]]])
def test_constant_weights_that_cannot_be_undone(weight):
    fom = lti(random_matrices(2))
    rom = LRSPAReductor(fom, output_weight=weight).reduce(4)
    errors = [peak(weight @ (response(fom, AXIS) - response(each, AXIS))) for each in (rom, textbook_spa(fom, 4))]
    assert errors[0] < errors[1]
    assert_same_response(rom, fom, 1e-10, [0])


def test_debris_does_not_slow_an_integrator_down():
    points = 1j * np.geomspace(1e-6, 1e3, 10)
    whole, small = balred(cases.pi_with_lag(), [2, 1])
    np.testing.assert_allclose(whole(points), (0.5 + 0.25 / points) * (points + 30) / (points + 31), rtol=1e-7)
    np.testing.assert_allclose(small(points), 7.5 / 31 / points + 15 / 31 + 0.25 / 31**2, rtol=1e-3)
    assert small.A.item() == 0


@given(st.integers(0, 10**6), st.booleans())
def test_integrators_of_filtered_pid_controllers(seed, is_triangular):
    rng, s = np.random.default_rng(seed), control.tf('s')
    unit, (a, b, c) = 10 ** rng.uniform(-3, 4), 10 ** rng.uniform([-2, 0.5, 0], [0, 3, 2])
    pid = control.tf2ss((1 + a * unit / s + s / unit / (1 + s / (b * unit))) * (s + unit) / (s + c * unit))
    T, Q = spla.schur(pid.A) if is_triangular else spla.hessenberg(pid.A, calc_q=True)
    rom = LRSPAReductor((T, Q.T @ pid.B, pid.C @ Q, pid.D)).reduce(3)
    assert np.sum(poles(rom) == 0) == 1
    assert response(rom, [1j * unit]).item() == pytest.approx(pid(1j * unit), rel=1e-8)


@pytest.mark.parametrize(
    ('A', 'B', 'C', 'pole'),
    [
        (np.diag([-1e-12, -1, -1e4]), [1, 1, 1], [1, 1, 1], -1e-12),
        ([[-1e-8, 0, 0], [1, -1, 0], [0, 1, -1e8]], [1, 0, 0], [1, 1, 1e8], -1e-8),
        ([[-1e8, 0, 0], [0, -1, 1e-7], [0, 1, -2e-7]], [1e8, 1, 0], [1, 1, 1], -1e-7),
        ([[-1e-16, 0, 0], [0, -1, 1], [0, 0, -2]], [1e-16, 1, 1], [1, 1, 1], -1e-16),
        ([[-1e-16, 0, 0], [0, -1, 0], [0, 1e-16, -2]], [1, 1e16, 0], [1, 0, 1], -1e-16),
    ],
    ids=['twelve decades', 'cascade', 'feedback', 'moderate gain', 'tiny coupling that matters'],
)
def test_slow_poles_that_are_meant_stay(A, B, C, pole):
    rom = LRSPAReductor(tuple(np.array(matrix, float) for matrix in (A, B, C))).reduce(3)
    assert np.linalg.eigvals(rom.A.matrix).real.max() == pytest.approx(pole, rel=1e-6, abs=0)


@pytest.mark.parametrize('digits', [8, 10, 14])
def test_precision_of_printed_entries(digits):
    X = np.random.default_rng(0).normal(size=(20, 20))
    assert precision_of(X, sps.csr_matrix(cases.printed(X, digits))) == pytest.approx(5 * 10.0**-digits)


def test_computed_and_typed_entries_have_double_precision():
    X = np.random.default_rng(0).normal(size=(20, 20))
    for matrix in (X, cases.printed(X, 4), cases.leaky_plate(1e-6)[0], np.diag(np.arange(100.0) + 1e-6), 0 * X):
        assert precision_of(matrix) == DOUBLE


@pytest.mark.parametrize('is_large', [False, True])
@pytest.mark.parametrize('digits', [10, 13])
def test_insulated_rod_from_a_text_file_has_its_integrator(digits, is_large):
    G = np.diff(np.eye(150), axis=0)
    A, B = -G.T * (1 + np.random.default_rng(0).random(149)) @ G, np.eye(150, 1)
    with large_beyond(600 * (not is_large)):
        rom = LRSPAReductor((cases.printed(A, digits), B, B.T)).reduce(6)
    assert np.sum(poles(rom) == 0) == 1
    assert_same_response(rom, LRSPAReductor((A, B, B.T)).reduce(6), 1e-5, 1j * np.geomspace(1e-3, 10, 9))


@pytest.mark.parametrize('first', range(0, 28, 7))
def test_varied_random_models_are_as_good_as_the_textbook(first):
    outcomes = [varied_models.outcome(seed) for seed in range(first, first + 7)]
    assert [detail for outcome, detail in outcomes if outcome != 'met'] == []


@pytest.mark.parametrize('seed', [46, 54, 150], ids=['slow pole in a band', 'leak with tol', 'soft suspension'])
def test_varied_random_models_with_two_hard_things_at_once(seed):
    assert varied_models.outcome(seed)[0] == 'met'
