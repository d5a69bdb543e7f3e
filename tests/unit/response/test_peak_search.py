"""The frequency grid, and the search for peaks on it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymor_spa.response.grids import PEAK_GRID, Grid
from pymor_spa.response.peaks import maximize


def test_grid_reaches_beyond_the_poles_and_has_the_least_damped_resonances():
    poles = np.array([-1, -5 + 70j, -5 - 70j, -0.1 + 30j, -0.1 - 30j, -100])
    omega = Grid(points_per_decade=1, margin=10, extra_points=1, max_resonances=1).around(poles)
    np.testing.assert_allclose(omega, [0.1, 1, 10, 100, 1000, 30])


@given(st.floats(0.02, 0.6), st.floats(1e-3, 1e3))
def test_search_finds_the_peak_of_an_oscillator(ratio, frequency):
    def gain(omega):
        return abs(frequency**2 / (frequency**2 - omega**2 + 2j * ratio * frequency * omega))

    omega = np.unique(PEAK_GRID.around(np.roots([1, 2 * ratio * frequency, frequency**2])))
    value, place = maximize(gain, omega, gain(omega), peaks=1, rounds=12, parts=4)
    assert value == pytest.approx(1 / (2 * ratio * np.sqrt(1 - ratio**2)), rel=1e-6)
    assert place == pytest.approx(frequency * np.sqrt(1 - 2 * ratio**2), rel=1e-3)
