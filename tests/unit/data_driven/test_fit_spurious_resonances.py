"""fit between the samples and beyond them, where it must invent no resonance."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.responses import modal_response, poles, response
from support.samples import THREE_RESONANCES, S, noisy, quietly, rms_error

from pymor_spa import SPAWarning, fit
from pymor_spa.data_driven.fit.order.search import OrderSearch

LINE = 1j * np.linspace(0.125, 20, 160)


def tallest(rom, s, Hs):
    """Return the largest ratio of the model between two samples to those two."""
    omega, gains = s.imag, abs(Hs).ravel()
    at = np.append(poles(rom).imag, np.interp(np.arange(9 * len(s)) / 9, np.arange(len(s)), omega))
    at = at[(omega[0] < at) & (at < omega[-1])]
    k = np.searchsorted(omega, at)
    return np.max(abs(response(rom, 1j * at)).ravel() / np.maximum(gains[k], gains[k - 1]))


@pytest.mark.slow
@pytest.mark.parametrize('options', [{}, {'r': 40}, {'tol': 0.005}, {'r': 30, 'dc_gain': 0.3}], ids=str)
def test_a_range_switch_makes_no_spike(options):
    Hs = 0.3 * np.exp(-LINE) + 0.05 * (LINE.imag > 15)
    rom = quietly(LINE, Hs, **options)
    assert tallest(rom, LINE, Hs) < 2.3 and rms_error(rom, LINE, Hs) < 0.04


@pytest.mark.slow
@settings(max_examples=8)
@given(
    st.integers(3, 155),
    st.complex_numbers(min_magnitude=0.01, max_magnitude=0.3),
    st.sampled_from([1, 2, 200]),
    st.integers(12, 40),
)
def test_steps_and_outliers_make_no_spike(first, size, length, r):
    Hs = noisy(np.exp(-0.4 * LINE), first, 1e-6)
    Hs[first : first + length] *= 1 + size
    assert tallest(quietly(LINE, Hs, r), LINE, Hs) < 2.4


@pytest.mark.slow
@pytest.mark.parametrize('noise', [1e-3, 0.02])
def test_true_narrow_resonances_stay(noise):
    s, rates = 1j * np.geomspace(1, 100, 250), np.array([2.1, 7.3, 23, 61])
    Hs = np.sum(rates**2 / (s[:, None] ** 2 + 2e-3 * rates * s[:, None] + rates**2), axis=1)
    rom = fit(s, noisy(Hs, 0, noise))
    found = np.sort_complex(1j * poles(rom)[poles(rom).imag < 0])
    assert found.real == pytest.approx(rates, rel=1e-3) and -found.imag == pytest.approx(1e-3 * rates, rel=30 * noise)


def test_twin_modes_do_not_hide_each_other():
    s, rates = 1j * np.geomspace(1, 100, 120), np.array([7.3, 7.31, 40, 40.05])
    shapes = np.random.default_rng(0).uniform(0.5, 1, (4, 2)) * [[1, 1], [1, -1], [1, 1], [1, -1]]

    def exact(s):
        return np.einsum(
            'jk,ka,kb->jab', rates**2 / (s[:, None] ** 2 + 4e-3 * rates * s[:, None] + rates**2), shapes, shapes
        )

    rom = fit(s, noisy(exact(s), 0, 1e-3), 8, weights='uniform')
    assert rms_error(rom, 1j * rates, exact(1j * rates)) < 0.05


def test_a_spike_that_comes_after_the_search_is_named(monkeypatch):
    at_order = OrderSearch.at_order

    def spiked(self, r):
        found = at_order(self, r)
        omega, modes = self.problem.response.omega, found.modes
        spike = replace(modes.select([0]), poles=np.array([-1e-9 + 0.5j * (omega[9] + omega[10])]))
        return found._replace(modes=modes + replace(spike, outputs=1e-5 * spike.outputs, constant=0 * modes.constant))

    monkeypatch.setattr(OrderSearch, 'at_order', spiked)
    with pytest.warns(SPAWarning, match='peak between two samples'):
        fit(S, noisy(THREE_RESONANCES, 0), 6)


@pytest.mark.slow
def test_a_gain_that_the_samples_do_not_lead_up_to():
    s = 1j * np.linspace(600, 22_000, 300)
    Hs = noisy(4 / (s**2 + 400 * s + 4e7) + 0.5 / s**2, 0)
    with pytest.warns(SPAWarning, match='Below the band.*Pass dc_gain') as caught:
        rom = fit(s, Hs)
    factor = float(str(caught[0].message).split('reaches ')[1].split()[0])
    below = abs(response(rom, 1j * np.append(0, np.geomspace(1e-6, 600, 999)))).max()
    assert factor == pytest.approx(below / abs(Hs).max(), rel=0.3)
    with pytest.warns(SPAWarning, match='Above the band.*higher'):
        fit(1 / s.conj(), Hs.conj(), dc_gain=0)
    fit(S, 1 / (S**2 + 0.01 * S + 400))  # exact samples do determine a tall resonance above the band


def tallest_over_nearby(rom, s, Hs):
    """Nearby are the three samples on each side, or beyond the band, its last octave."""
    omega, gains = s.imag[s.imag > 0], abs(Hs).ravel()[s.imag > 0]
    at = np.concatenate([abs(poles(rom).imag), np.geomspace(1e-3 * omega[0], 1e3 * omega[-1], 2000)])
    support = np.array([gains[max(k - 3, 0) : k + 3].max() for k in np.searchsorted(omega, at)])
    support[at > omega[-1]] = gains[omega >= omega[-1] / 2].max()
    support[at < omega[0]] = gains[: max(5, np.sum(omega <= 2 * omega[0]))].max()
    return np.max(abs(modal_response(rom, 1j * at)).ravel() / support)


@pytest.mark.parametrize('seed', range(3))
def test_spare_states_invent_no_resonance(seed):
    """One resonance has to be narrow. That must not free the others."""
    Hs = noisy(THREE_RESONANCES + 0.3 / (S**2 + 0.008 * S + S[165].imag ** 2), seed, 0.03)
    assert tallest_over_nearby(fit(S, Hs, 24), S, Hs) < 3


def test_samples_that_are_not_causal_get_no_tall_gain_beyond_the_band():
    Hs = noisy(THREE_RESONANCES * np.exp(0.02 * S), 0)
    assert tallest_over_nearby(fit(S, Hs, 12), S, Hs) < 3
