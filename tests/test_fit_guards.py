"""fit between the samples and beyond them, on delays and on repeated sweeps, and what its plots show."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.data import TEST_FILES, data_file
from support.models import lti
from support.responses import modal_response, poles, response
from support.samples import THREE_RESONANCES, S, channel, noisy, quietly, rms_error

from pymor_spa import SPAWarning, compare, fit, load_samples, plot_bode, plot_response, plot_step, save_samples
from pymor_spa.cli import main
from pymor_spa.data_driven.fit import driver as fit_module
from pymor_spa.data_driven.fit.noise import noise_levels
from pymor_spa.data_driven.fit.order.delay import delay, implied_order
from pymor_spa.data_driven.fit.order.search import OrderSearch
from pymor_spa.data_driven.fit.weights import weighted_response
from pymor_spa.models.samples import response_of

LINE = 1j * np.linspace(0.125, 20, 160)


def tallest(rom, s, Hs):
    """Return the largest ratio of the model between two samples to those two."""
    omega, gains = s.imag, abs(Hs).ravel()
    at = np.append(poles(rom).imag, np.interp(np.arange(9 * len(s)) / 9, np.arange(len(s)), omega))
    at = at[(omega[0] < at) & (at < omega[-1])]
    k = np.searchsorted(omega, at)
    return np.max(abs(response(rom, 1j * at)).ravel() / np.maximum(gains[k], gains[k - 1]))


@pytest.mark.parametrize('options', [{}, {'r': 40}, {'tol': 0.005}, {'r': 30, 'dc_gain': 0.3}], ids=str)
def test_a_range_switch_makes_no_spike(options):
    Hs = 0.3 * np.exp(-LINE) + 0.05 * (LINE.imag > 15)
    rom = quietly(LINE, Hs, **options)
    assert tallest(rom, LINE, Hs) < 2.3 and rms_error(rom, LINE, Hs) < 0.04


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


def test_real_vibration_at_a_given_order():
    s, Hs = load_samples(data_file('vibration/measured_frf.csv'))
    rom = quietly(s, Hs, 14)
    assert abs(modal_response(rom, 1j * abs(poles(rom).imag))).max() < 2.3 * abs(Hs).max()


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


def test_the_phase_tells_the_delay_and_the_order():
    samples = response_of(*channel(12))
    assert delay(samples) == pytest.approx(12, rel=0.01)
    assert implied_order(samples, 0.02) == pytest.approx(2 * 12 * 15 / np.pi, rel=0.05)
    for Hs in (THREE_RESONANCES, noisy(np.ones(300), 0, 30), np.exp(3 * S)):
        assert delay(response_of(S, Hs)) == 0 and implied_order(response_of(S, Hs), 0.02) <= 6
    for seed in range(4):  # the phase of noise walks at random, and far
        assert implied_order(response_of(np.arange(1, 9001), noisy(np.ones(9000), seed, 30)), 0.02) <= 6


def test_a_long_delay_is_followed_or_else_named():
    s, Hs = channel(14)
    assert rms_error(fit(s, Hs, tol=0.05, weights='uniform'), s, Hs) <= 0.05
    with pytest.warns(SPAWarning, match=r'delay of 14\.?\d? s.*about 1[23]\d states. Raise r'):
        fit(s, Hs, 20)


def test_passivity_tries_other_orders(monkeypatch):
    passive_fit = fit_module.passive_fit

    def dear_at_first(problem, modes, kind):
        orders.append(modes.order)
        return replace(modes, outputs=modes.outputs / 2) if len(orders) == 1 else passive_fit(problem, modes, kind)

    monkeypatch.setattr(fit_module, 'passive_fit', dear_at_first)
    Hs = noisy(0.7 * np.exp(-0.3 * S), 0, 1e-3)
    for options in ({}, {'tol': 0.01}):
        orders = []
        assert rms_error(quietly(S, Hs, passive='scattering', **options), S, Hs) < 0.02 and len(orders) > 1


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


@pytest.mark.parametrize('seed', [0, 2, 4])
def test_a_given_order_is_fitted_to_the_noise_over_nine_decades(seed):
    s = 2j * np.pi * np.geomspace(1e-3, 100, 60)
    Hs = s**3 / (s * s + 0.074 * s + 0.00274) * (1 + s / 100) / (1 + s / 250) / (1 + s / 600 + (s / 450) ** 2)
    rom = fit(s, noisy(Hs, seed, 0.004), 5, weights='relative')
    assert abs(response(rom, s).ravel() / Hs - 1).max() < 0.01


def test_repeated_sweeps_are_averaged_and_tell_their_noise():
    s = S[::12]  # too coarse for the noise to show from one sample to the next
    sweeps = np.array([noisy(THREE_RESONANCES[::12], seed) for seed in range(4)])
    samples = np.tile(s, 4), sweeps.ravel()
    averaged = weighted_response(*samples, None, needs_dc=False)
    assert averaged.values.ravel() == pytest.approx(sweeps.mean(axis=0))
    assert np.median(noise_levels(averaged).ravel() / abs(sweeps[0])) == pytest.approx(0.005, rel=0.3)
    rom = fit(*samples)
    assert rom.order == 6 and rms_error(rom, S, THREE_RESONANCES) < 0.01 and compare(samples, rom).rms_error < 0.01
    sweeps[3] = 77
    weighted = weighted_response(samples[0], sweeps.ravel(), np.repeat([2, 1, 1, 0], len(s)), needs_dc=False)
    assert weighted.values.ravel() == pytest.approx(np.average(sweeps, axis=0, weights=[4, 1, 1, 0]))


def test_sweeps_that_disagree():
    with pytest.warns(SPAWarning, match='differ from their mean by 28%'):
        fit(np.tile(S, 2), np.append(1.2 * THREE_RESONANCES, 0.8 * THREE_RESONANCES))
    quiet = [noisy(THREE_RESONANCES, seed, 0.2) for seed in range(9)]
    assert fit(np.tile(S, 9), np.ravel(quiet)).order == 6


def test_summary_has_the_dc_gain(capsys):
    assert main(['reduce', str(FILES / 'two_cycles.csv'), '-r', '1', '--json']) == 0
    assert json.loads(capsys.readouterr().out)['dc_gain'] == pytest.approx(11, rel=1e-3)
    assert 'DC gain         -0.5, extrapolated' in repr(compare((S, -1 / (S + 2)), ([[-2]], [[1]], [[-1]])))


def test_plots_show_the_model_between_the_samples_on_their_branch():
    """Each resonance turns the phase by 360°, of which the samples see nothing."""
    at = (S[[99, 199]] + S[[100, 200]]).imag / 2
    A = [[0, 1, 0, 0], [-(at[0] ** 2), -2e-5, 0, 0], [0, 0, 0, 1], [0, 0, -(at[1] ** 2), -2e-5]]
    rom = lti((np.array(A), np.array([[0], [1.0], [0], [1]]), np.array([[0, -2e-3, 0, -2e-3]]), np.ones((1, 1))))
    samples = S, response(rom, S)
    gain, phase = plot_bode(samples, rom)
    assert gain.lines[1].get_ydata().max() == pytest.approx(20 * np.log10(99), abs=0.01)
    assert plot_response(samples, rom).lines[1].get_ydata().max() == pytest.approx(99, rel=1e-3)
    assert np.interp(S.imag, *phase.lines[1].get_data()) == pytest.approx(phase.lines[0].get_ydata(), abs=1e-6)


@pytest.mark.parametrize(('name', 'letter'), [('line.s2p', 'S'), ('line.csv', 'H')])
def test_entries_have_the_names_of_their_file(tmp_path, name, letter):
    s, Hs = channel(0.1, 40)
    save_samples((s, Hs), tmp_path / name)
    samples = load_samples(tmp_path / name)
    Hs[:, 1, 0] *= 0.5
    rom = quietly(s, Hs, 6)
    titles = [ax.get_title() for ax in plot_bode(samples, rom)[::2].flat]
    assert titles == [letter + entry for entry in ('11', '12', '21', '22')]
    assert f'Worst channel   {letter}21,' in repr(compare(samples, rom))
    assert plot_step(samples, rom, output=1).get_ylabel() == f'Step response of {letter}21'


FILES = TEST_FILES / 'instruments'
