"""Badly scaled, stiff and redundant models of dense size."""

import control
import numpy as np
import pytest
import scipy.linalg as spla
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel
from support.models import mixed, random_matrices, random_model
from support.responses import abcde, assert_same_response, is_stable, response
from support.textbook import textbook_spa

from pymor_spa import LRSPAReductor, from_control

seeds = st.integers(0, 10**6)
OFF_AXIS = 0.05 + 1j * np.geomspace(0.01, 100, 30)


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
