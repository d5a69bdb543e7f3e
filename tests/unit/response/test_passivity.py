"""The Hamiltonian test of passivity, against closed forms and dense sweeps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymor_spa import InputError
from pymor_spa.models.state_space import StateSpace
from pymor_spa.response.passivity import is_passive


@pytest.mark.parametrize('rate', [1e-6, 1, 1e11])
@pytest.mark.parametrize('height', [0.9999, 1.0001])
def test_finds_a_violation_that_no_grid_would(rate, height):
    """The band-pass 2ζs/(s² + 2ζs + 1) peaks at exactly 1."""
    A, B, C = rate * np.array([[0, 1], [-1, -2e-6]]), rate * np.array([[0], [2e-6]]), np.array([[0, height]])
    assert is_passive(StateSpace(A, B, C, np.zeros((1, 1))), 'scattering') == (height < 1)
    assert is_passive(StateSpace(2 * A, 2 * B, -50 * C, np.full((1, 1), 50.0), 2 * np.eye(2)), 'immittance') == (
        height < 1
    )


@given(st.integers(0, 10**6), st.sampled_from([0.999, 1.001]))
@settings(max_examples=10)
def test_agrees_with_a_sweep(seed, factor):
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.standard_normal(shape) for shape in ((5, 5), (5, 2), (3, 5), (3, 2)))
    A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(5)
    s = 1j * np.append(0, np.geomspace(1e-2, 1e5, 8000))[:, None, None]
    scale = factor / np.linalg.norm(C @ np.linalg.solve(s * np.eye(5) - A, B[None]) + D, 2, axis=(1, 2)).max()
    assert is_passive(StateSpace(A, B, scale * C, scale * D), 'scattering') == (factor < 1)


def test_limits_of_passivity():
    one = np.ones((1, 1))
    assert is_passive(StateSpace(-one, one, -2 * one, one), 'scattering')  # an all-pass
    assert is_passive(StateSpace(-one, one, one, 0 * one), 'immittance')
    assert not is_passive(
        StateSpace(np.diag([-1.0, -2]), np.ones((2, 1)), np.array([[1.0, -1]]), 0 * one), 'immittance'
    )
    assert not is_passive(StateSpace(one, one, 0.1 * one, 0 * one), 'scattering')
    assert not is_passive(StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), 2 * one), 'scattering')
    with pytest.raises(InputError, match='continuous time'):
        is_passive(StateSpace(0.5 * one, one, one, one, sampling_time=1), 'scattering')
