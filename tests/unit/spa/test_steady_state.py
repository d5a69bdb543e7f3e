"""How a mismatch of the DC gain is mended."""

import numpy as np
import pytest
from support.responses import response

from pymor_spa.models.state_space import StateSpace
from pymor_spa.spa.residualize.steady_state import with_matched_value


def test_dc_mismatch_does_not_detune_a_resonance():
    rom = StateSpace(np.array([[0, 1], [-1, -1e-4]]), np.eye(2, 1, -1), np.eye(1, 2), np.zeros((1, 1)))
    mended = with_matched_value(rom, 0, np.array([[1 + 1e-6]]), 0, 1e-5)
    assert np.array_equal(mended.A, rom.A) and mended.D.item() == pytest.approx(1e-6)


def test_dc_mismatch_never_moves_a_pole_across_the_axis():
    mended = with_matched_value(StateSpace(-np.eye(1), np.eye(1), np.eye(1), np.zeros((1, 1))), 0, 3 * np.eye(1), 0, 0)
    assert (mended.A.item(), mended.D.item()) == (-1, 2)


def test_slow_pole_in_discrete_time_is_mended_beyond_its_last_digit():
    rom = StateSpace(np.diag([1 - 2.0**-40, 0.5]), np.ones((2, 1)), np.ones((1, 2)), np.zeros((1, 1)), None, 1.0)
    mended = with_matched_value(rom, 1, np.array([[2.0**40 * (1 + 1e-6)]]), 1e-9, 0)
    assert abs(mended.D).item() < 1e-9
    assert response(mended.to_model(), [1]).item() == pytest.approx(2.0**40 * (1 + 1e-6), rel=1e-10)
