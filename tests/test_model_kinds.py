"""Unstable, descriptor, passive and badly scaled models of dense size."""

import re

import control
import numpy as np
import pytest
import scipy.linalg as spla
import scipy.signal
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel
from support import cases
from support.models import mixed, passive_model, random_matrices, random_model
from support.responses import abcde, assert_same_response, axis, is_stable, peak, poles, response
from support.textbook import balanced, slicot_spa, textbook_spa

from pymor_spa import (
    ConvergenceError,
    ImproperModelError,
    InputError,
    LRSPAReductor,
    NoErrorBoundError,
    SingularModelError,
    from_control,
)

seeds = st.integers(0, 10**6)
OFF_AXIS = 0.05 + 1j * np.geomspace(0.01, 100, 30)
UNSTABLE = {
    'real': [[0.5]],
    'pair': [[0.2, 3], [-3, 0.2]],
    'integrator': [[0.0]],
    'double integrator': [[0, 1.0], [0, 0]],
    'triple integrator': [[0, 1.0, 0], [0, 0, 1], [0, 0, 0]],
    'undamped': [[0, 2.0], [-2, 0]],
}


def joined(first, second):
    (A1, B1, C1, D1, E1), (A2, B2, C2, D2, E2) = abcde(first), abcde(second)
    return spla.block_diag(A1, A2), np.vstack([B1, B2]), np.hstack([C1, C2]), D1 + D2, spla.block_diag(E1, E2)


@given(seeds, st.sampled_from(list(UNSTABLE)), st.booleans(), st.booleans())
def test_unstable_part_is_kept_exactly(seed, kind, discrete, mass):
    stable, block = random_model(seed, 9, discrete=discrete), np.array(UNSTABLE[kind])
    k, time = len(block), stable.sampling_time
    _, B, C, _ = random_matrices(seed + 5, k)
    unstable = LTIModel.from_matrices(spla.expm(block) if discrete else block, B, C, sampling_time=time)
    *matrices, E = joined(stable, unstable)
    reductor = LRSPAReductor(mixed(seed, *matrices, E if mass else None, time))
    rom = reductor.reduce(k + 3)
    expected = LTIModel.from_matrices(*joined(textbook_spa(stable, 3), unstable), time)
    assert rom.order == k + 3
    assert_same_response(rom, expected, 1e-7, np.exp(OFF_AXIS) if discrete else OFF_AXIS)
    assert reductor.error_bounds()[k + 2] == pytest.approx(2 * balanced(stable)[1][3:].sum(), rel=1e-5)


def test_unstable_plant_agrees_with_slicot():
    A, B, C, D = random_matrices(0)
    fom = LTIModel.from_matrices(A + 0.6 * np.eye(12), B, C, D)
    k = int(np.sum(poles(fom).real > 0))
    assert_same_response(LRSPAReductor(fom).reduce(k + 3), slicot_spa(fom, k + 3))
    assert LRSPAReductor(fom).reduce(k).order == k
    with pytest.raises(InputError, match=f'{k} of the 12 states'):
        LRSPAReductor(fom).reduce(k - 1)


def test_sparse_model_with_an_integrator_falls_back_to_dense():
    n = 700
    A = sps.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), format='lil')
    A[0, 0] = A[-1, -1] = -1
    fom = LTIModel.from_matrices(A.tocsc() * n, np.eye(n, 1), np.eye(1, n, 100))
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(8)
    assert abs(poles(rom)).min() < 1e-10
    assert peak(response(fom, OFF_AXIS) - response(rom, OFF_AXIS)) <= reductor.error_bounds()[7]


@given(seeds, st.sampled_from([1, 2, 3]), st.booleans())
def test_proper_descriptor_model(seed, index, discrete):
    finite = random_model(seed, 8, discrete=discrete)
    # Only the head of the chain is driven, so no derivative of the input appears.
    B, C = np.eye(index, 1) @ [[1.0, 2.0]], random_matrices(seed, index)[2]
    algebraic = LTIModel.from_matrices(np.eye(index), B, C, None, np.eye(index, k=1), finite.sampling_time)
    rom = LRSPAReductor(mixed(seed, *joined(finite, algebraic), finite.sampling_time)).reduce(3)
    A_r, B_r, C_r, D_r, _ = abcde(textbook_spa(finite, 3))
    assert_same_response(rom, LTIModel.from_matrices(A_r, B_r, C_r, D_r - C @ B, None, finite.sampling_time), 1e-7)


@given(seeds)
def test_term_in_s_squared_is_refused(seed):
    index = 3
    _, B, C, _ = random_matrices(seed, index)
    polynomial = LTIModel.from_matrices(np.eye(index), B, C, None, np.eye(index, k=1))
    with pytest.raises(ImproperModelError):
        LRSPAReductor(mixed(seed, *joined(random_model(seed, 6), polynomial))).reduce(2)


@given(seeds)
def test_singular_pencil_is_refused(seed):
    undetermined = LTIModel.from_matrices(np.zeros((1, 1)), np.ones((1, 2)), np.ones((2, 1)), None, np.zeros((1, 1)))
    with pytest.raises(SingularModelError, match='singular for every s'):
        LRSPAReductor(mixed(seed, *joined(random_model(seed, 6), undetermined))).reduce(2)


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


@given(seeds, st.booleans(), st.booleans())
def test_states_scaled_over_twelve_orders(seed, discrete, mass):
    fom = random_model(seed, discrete=discrete, mass=mass)
    A, B, C, D, E = abcde(fom)
    d = np.random.default_rng(seed).permutation(np.geomspace(1e-6, 1e6, 12))
    e = np.random.default_rng(seed + 1).permutation(d) if mass else 1 / d
    scaled = LTIModel.from_matrices(
        e[:, None] * A * d, e[:, None] * B, C * d, D, e[:, None] * E * d if mass else None, fom.sampling_time
    )
    assert_same_response(LRSPAReductor(scaled).reduce(4), textbook_spa(fom, 4), 1e-8)


@pytest.mark.parametrize('projection', ['bfsr', 'sr'])
@pytest.mark.parametrize('decades', [6, 9, 12])
def test_steady_state_of_a_stiff_reduced_model(decades, projection):
    rates = np.logspace(-decades / 2, decades / 2, 80)
    B, stepper = np.sqrt(rates / 80)[:, None], ImplicitEulerTimeStepper(1)
    steady = B[:, 0] / rates
    fom = LTIModel.from_matrices(np.diag(-rates), B, B.T, T=1, time_stepper=stepper, initial_data=steady)
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(25, projection=projection)
    A_r, B_r, C_r, D_r, _ = abcde(rom)
    # Other routes to the same value round differently, so each shows what the matrices really hold.
    for state in (np.linalg.solve(A_r, -B_r), -np.linalg.inv(A_r) @ B_r, np.linalg.solve(3 * A_r, -3 * B_r)):
        assert (C_r @ state + D_r).item() == pytest.approx(1, abs=1e-10)
    np.testing.assert_allclose(reductor.reconstruct(state, [1]).to_numpy()[:, 0], steady, atol=1e-8 * steady.max())
    np.testing.assert_allclose(rom.initial_data.as_range_array().to_numpy(), state, atol=1e-8 * abs(state).max())


@given(seeds)
def test_picosecond_time_constants(seed):
    A, B, C, D = random_matrices(seed)
    rom = LRSPAReductor(LTIModel.from_matrices(A, B, C, D, 1e-12 * np.eye(12))).reduce(4)
    expected = textbook_spa(LTIModel.from_matrices(A, B, C, D), 4)
    np.testing.assert_allclose(response(rom, 1e12 * OFF_AXIS), response(expected, OFF_AXIS), atol=1e-8)


@pytest.mark.parametrize(
    'roots',
    [
        -np.arange(1.0, 36),
        -np.geomspace(0.1, 1e3, 40),
        -np.geomspace(1, 50, 50),
        np.concatenate([np.geomspace(1, 100, 20) * (-0.05 + sign * 1j) for sign in (1, -1)]),
        scipy.signal.butter(30, 25, analog=True, output='zpk')[1],
    ],
    ids=['Wilkinson', 'four decades', 'clustered', 'resonant', 'Butterworth'],
)
@pytest.mark.parametrize('transposed', [False, True])
def test_companion_form(roots, transposed):
    denominator = np.poly(roots).real
    A, B, C, *_ = abcde(from_control(control.tf(denominator[-1:], denominator)))
    reductor = LRSPAReductor(LTIModel.from_matrices(*((A.T, C.T, B.T) if transposed else (A, B, C))))
    points = np.append(0, 1j * np.geomspace(1e-2, 1e4, 300))
    exact = np.prod(roots / (roots - points[:, None]), axis=1)
    rom = reductor.reduce(tol=1e-4 * abs(exact).max())
    errors = abs(response(rom, points).ravel() - exact)
    assert is_stable(rom)
    assert errors.max() <= 1.001 * reductor.error_bounds()[rom.order - 1]
    assert errors[0] < 1e-10 * abs(exact).max()


@given(seeds)
def test_redundant_states_and_inputs(seed):
    A, B, C, D = random_matrices(seed, 6)
    B, D = (np.column_stack([M, M[:, 0], 0 * M[:, 0]]) for M in (B, D))
    hidden = random_matrices(seed + 1, 3)[0]
    padded = mixed(
        seed,
        spla.block_diag(A, hidden, hidden.T),
        np.vstack([B, np.zeros((3, 4)), np.ones((3, 4))]),
        np.hstack([C, np.ones((2, 3)), np.zeros((2, 3))]),
        D,
    )
    assert_same_response(LRSPAReductor(padded).reduce(3), textbook_spa(LTIModel.from_matrices(A, B, C, D), 3), 1e-8)


@pytest.mark.filterwarnings('ignore::PendingDeprecationWarning')
@pytest.mark.parametrize('store', [np.int16, np.float32, np.complex128, np.matrix, sps.csr_matrix, sps.coo_array])
def test_storage_types_are_accepted_and_untouched(store):
    originals = [
        np.diag([-1.0, -2, -5, -90]) + np.eye(4, k=1),
        np.array([[1.0], [2], [3], [100]]),
        np.full((1, 4), 2.0),
    ]
    stored = [store(M) for M in originals]
    rom = LRSPAReductor(LTIModel.from_matrices(*stored)).reduce(2)
    assert_same_response(rom, textbook_spa(LTIModel.from_matrices(*originals), 2))
    for before, after in zip(originals, stored, strict=True):
        np.testing.assert_array_equal(after.toarray() if sps.issparse(after) else after, before)


def test_complex_model_is_refused():
    A, B, C, _ = random_matrices(3)
    with pytest.raises(InputError, match='complex'):
        LRSPAReductor(LTIModel.from_matrices(A + 1j * np.eye(12), B, C)).reduce(3)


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
