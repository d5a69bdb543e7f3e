"""fit on noisy synthetic samples: the order, the tolerance, the DC gain and stability."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymor.models.iosys import LTIModel
from support.models import random_model
from support.outputs import logged
from support.responses import assert_same_response, is_stable, peak, relative_error, response
from support.samples import THREE_RESONANCES, S, noisy, rms_error

from pymor_spa import ConvergenceError, InputError, SPAWarning, fit, sample
from pymor_spa.data_driven.fit.least_squares.regularization import Fit
from pymor_spa.data_driven.fit.order.search import OrderSearch


@pytest.mark.slow
@pytest.mark.filterwarnings('ignore:The best model found', 'ignore:.*leaves out a clear feature')
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.integers(1, 8), st.booleans())
def test_order_stability_and_dc_gain(seed, m, p, r, knows_dc):
    fom = random_model(seed, 6, m, p)
    s, Hs = sample(fom, np.linspace(0.1, 4, 60))
    rom = fit(s, noisy(Hs, seed), r, dc_gain=response(fom, [0])[0] if knows_dc else None)
    assert rom.order == r and is_stable(rom)
    assert r < 6 or rms_error(rom, s, noisy(Hs, seed)) <= 1.05 * rms_error(fom, s, noisy(Hs, seed))
    if knows_dc:
        assert_same_response(rom, fom, 1e-10, [0])


@pytest.mark.parametrize('seed', range(3))
def test_stops_at_the_noise_floor(seed):
    with logged('pymor.spa.fit') as messages:
        rom = fit(S, noisy(THREE_RESONANCES, seed))
    assert rom.order == 6 and rms_error(rom, S, THREE_RESONANCES) < 0.005
    assert 'order 6 has the relative RMS error' in messages[-1]


def test_clean_samples_are_recovered():
    assert rms_error(fit(S, THREE_RESONANCES), S, THREE_RESONANCES) < 1e-9
    with pytest.raises(InputError, match='largest usable r is 6'):
        fit(S, THREE_RESONANCES, 9)


def test_resonance_narrower_than_the_sample_spacing():
    fom = LTIModel.from_matrices(np.array([[-1e-4, 3.01], [-3.01, -1e-4]]), np.eye(2, 1), np.eye(1, 2))
    rom = fit(S, noisy(sample(fom, S).Hs, 0, 1e-6), 2)
    assert relative_error(fom, rom) < 0.01


@pytest.mark.slow
def test_tolerance():
    Hs = noisy(THREE_RESONANCES, 0)
    rom = fit(S, Hs, tol=0.02)
    assert rom.order == 6 and rms_error(rom, S, Hs) <= 0.02
    with pytest.warns(SPAWarning, match='not met.*noise'):
        assert fit(S, Hs, tol=1e-4).order < 15
    with pytest.warns(SPAWarning, match='not met.*Raise r'):
        assert fit(S, Hs, 4, 0.02).order == 4


def test_units_do_not_matter():
    Hs = noisy(THREE_RESONANCES, 1)
    expected = response(fit(S, Hs, 6), S)
    assert peak(1e10 * response(fit(1e10 * S, 1e-10 * Hs, 6), 1e10 * S) - expected) < 1e-6 * peak(expected)


def test_sample_at_zero_is_the_dc_gain():
    rom = fit(np.append(0, S), np.append(1.1, noisy(THREE_RESONANCES, 2)), 6)
    assert response(rom, [0]).item() == pytest.approx(1.1, rel=1e-12)


def test_wrong_sign_of_the_phase_warns():
    with pytest.warns(SPAWarning, match='sign of the phase'):
        assert is_stable(fit(S, noisy(THREE_RESONANCES, 3).conj()))


@pytest.mark.parametrize('dc_gain', [None, 1.1])
def test_unstable_result_is_refused(monkeypatch, dc_gain):
    at_order = OrderSearch.at_order

    def unstable(self, r):
        problem, modes = at_order(self, r)
        return Fit(problem, replace(modes, poles=np.append(-modes.poles[0].conj(), modes.poles[1:])))

    monkeypatch.setattr(OrderSearch, 'at_order', unstable)
    with pytest.raises(ConvergenceError, match='order 6 is unstable'):
        fit(S, THREE_RESONANCES, 6, dc_gain=dc_gain)
