"""Integrators that rounding has moved, and slow poles that are meant."""

import control
import numpy as np
import pytest
import scipy.linalg as spla
from hypothesis import given
from hypothesis import strategies as st
from support import cases
from support.plans import large_beyond
from support.responses import assert_same_response, poles, response

from pymor_spa import LRSPAReductor, balred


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


@pytest.mark.parametrize('is_large', [False, True])
@pytest.mark.parametrize('digits', [10, 13])
def test_insulated_rod_from_a_text_file_has_its_integrator(digits, is_large):
    G = np.diff(np.eye(150), axis=0)
    A, B = -G.T * (1 + np.random.default_rng(0).random(149)) @ G, np.eye(150, 1)
    with large_beyond(600 * (not is_large)):
        rom = LRSPAReductor((cases.printed(A, digits), B, B.T)).reduce(6)
    assert np.sum(poles(rom) == 0) == 1
    assert_same_response(rom, LRSPAReductor((A, B, B.T)).reduce(6), 1e-5, 1j * np.geomspace(1e-3, 10, 9))
