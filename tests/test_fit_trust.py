"""fit on what control engineers measure: wide ranges, rising gains, outliers, unstable plants, and its warnings."""

import numpy as np
import pytest
from support.cases import motion_stage
from support.data import data_file
from support.models import lti
from support.outputs import logged
from support.responses import is_stable, modal_response, poles, response
from support.samples import THREE_RESONANCES, WIDE, S, case, noisy, rms_error, worst

from pymor_spa import InputError, SPAWarning, fit, load_samples
from pymor_spa.data_driven.fit.noise import noise_levels, outliers
from pymor_spa.models.samples import response_of


def stage(suspension=1.0):
    s = 1j * np.geomspace(0.5, 1500, 600)
    return s, response(lti(motion_stage(suspension=suspension)), s)


@pytest.mark.parametrize('suspension', [1.0, 0.0])
def test_motion_stage_keeps_its_flexible_modes(suspension):
    s, Hs = stage(suspension)
    rom = fit(s, noisy(Hs, 5))
    assert is_stable(rom) and rom.order == 26 and worst(rom, s, Hs) < 0.035


def test_uniform_default_warns_of_the_modes_it_drops():
    s, Hs = stage()
    with pytest.warns(SPAWarning, match="clear feature.*weights='relative'"):
        default = fit(s, noisy(Hs, 5), tol=0.02)
    assert default.order == fit(s, noisy(Hs, 5), tol=0.02, weights='uniform').order == 2
    assert worst(fit(s, noisy(Hs, 5), 26, weights='relative'), s, Hs) < 0.035
    assert fit(s, noisy(Hs, 5), tol=0.012, weights='relative').order == 26


def test_entries_of_unlike_size_each_follow_their_noise():
    Hs = np.stack([1 / (WIDE + 1), 1e-5 / (WIDE**2 + 0.3 * WIDE + 9)], axis=1)[:, None, :]
    rom = fit(WIDE, noisy(Hs, 0))
    assert rom.order == 3 and worst(rom, WIDE, Hs) < 0.035


def test_a_noise_floor_is_not_fitted():
    Hs = 1 / (WIDE + 1) ** 3
    data = Hs + noisy(np.ones(200), 0, 1e-3) - 1
    assert noise_levels(response_of(WIDE, data)).ravel() == pytest.approx(1e-3, rel=0.5)
    rom = fit(WIDE, data)
    assert rom.order == 3 and rms_error(rom, WIDE, Hs) < 1e-3


def test_a_padded_stretch_does_not_outweigh_the_rest():
    s = 1j * np.linspace(1, 10, 300)
    Hs = noisy(1 + 1 / (s**2 + 0.3 * s + 4), 0)
    Hs[200:] = 0.985
    assert rms_error(fit(s, Hs), s, Hs) < 0.02


@pytest.mark.parametrize('shape', [(300,), (300, 1, 1)])
def test_array_weights_follow_the_order_of_the_points(shape):
    Hs, weights, order = THREE_RESONANCES.copy(), np.ones(300), np.random.default_rng(0).permutation(300)
    Hs[20:30], weights[20:30] = 5, 0
    Hs[200:220], weights[200:220] = 0, 1e-6
    s, Hs, weights = np.append(S[order], 0), np.append(Hs[order], 77), np.append(weights[order], 0)
    rom = fit(s, Hs, 6, weights=weights.reshape(-1, *shape[1:]))
    assert rms_error(rom, S, THREE_RESONANCES) < 1e-6


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        ({'weights': 'inverse'}, "'uniform', 'relative'"),
        ({'weights': np.ones(5)}, 'one weight for each sample'),
        ({'weights': [[1], [1, 2]]}, 'differ in shape'),
        ({'weights': -np.ones(300)}, 'not negative'),
        ({'weights': np.full(300, np.nan)}, 'finite'),
        ({'weights': S}, 'real'),
        ({'weights': np.zeros(300)}, 'fewer than two'),
        ({'stable': 'no'}, 'True or False'),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        fit(S, THREE_RESONANCES, **options)


@pytest.mark.parametrize(('name', 'order'), [('integrator', 1), ('double_integrator', 2), ('inductor', 1)])
def test_rising_gains(name, order):
    s, Hs = case(name)
    for rom, limit in ((fit(s, Hs), 1e-4), (fit(s, Hs, order), 1e-3), (fit(s, noisy(Hs, 1)), 0.02)):
        assert is_stable(rom) and rom.order == order and worst(rom, s, Hs) < limit


@pytest.mark.parametrize('Hs', [1 / (WIDE + 1) ** 4, 1 / WIDE + 1 + WIDE, 1 + WIDE / 200, WIDE**-3, WIDE**2])
def test_multiple_and_outer_poles_reach_the_noise(Hs):
    rom = fit(WIDE, noisy(Hs, 2))
    assert is_stable(rom) and worst(rom, WIDE, Hs) < 0.035


@pytest.mark.parametrize('seed', [0, 1, 3])
def test_guards_that_were_firmed_for_more_states_do_not_spoil_fewer(seed):
    samples = noisy(1 + WIDE / 200, seed)
    assert rms_error(fit(WIDE, samples), WIDE, samples) < 0.015  # the noise is 0.01


def test_unstable_plant_with_a_double_integrator():
    Hs = (WIDE + 0.3) / (WIDE**2 * (WIDE - 2))
    rom = fit(WIDE, noisy(Hs, 0), stable=False)
    assert np.sort(poles(rom).real) == pytest.approx([0, 0, 2], rel=0.01) and worst(rom, WIDE, Hs) < 0.035


def test_a_stable_plant_stays_stable_when_it_need_not():
    assert is_stable(fit(S, noisy(THREE_RESONANCES, 0), 12, stable=False))


def test_outlier_is_not_a_mode():
    s, Hs = case('outlier')
    with logged('pymor.spa.fit') as messages:
        rom = fit(s, Hs)
    assert rom.order == 2 and abs(poles(rom)) == pytest.approx(2 * np.pi * 200, rel=0.01)
    assert 'outliers' in messages[0]
    with pytest.warns(SPAWarning, match='met without the isolated outliers'):
        assert fit(s, Hs, tol=0.02).order == 2


@pytest.mark.parametrize('seed', range(5))
def test_only_planted_outliers_are_found(seed):
    Hs = noisy(THREE_RESONANCES + 0.01 / (S**2 + 2e-3 * S + 50), seed, 1e-3)
    planted = np.array([15, 70, 140, 270]) + seed
    Hs[planted] *= 1.5
    assert np.array_equal(np.flatnonzero(outliers(response_of(S, Hs))), planted)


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


@pytest.mark.filterwarnings('ignore:The best model found')
@pytest.mark.parametrize('step', [1, 2])
def test_measured_vibration_has_no_invented_resonance(step):
    s, Hs = (part[::step] for part in load_samples(data_file('vibration/measured_frf.csv')))
    rom = fit(s, Hs)
    assert abs(modal_response(rom, 1j * abs(poles(rom).imag))).max() < 3 * abs(Hs).max()
    assert rms_error(rom, s, Hs) < 0.1


@pytest.mark.parametrize(
    ('Hs', 'r', 'named', 'not_named'),
    [
        (THREE_RESONANCES, 2, 'order is too low', 'unstable|noisy'),
        (1 / (S - 2), 1, 'stable=False', 'too low|noisy'),
        (THREE_RESONANCES + 3 / (S - 2), None, 'stable=False', 'too low|noisy|sign'),
        (noisy(THREE_RESONANCES, 0, 0.5), 6, 'noisy', 'unstable|too low'),
    ],
)
def test_a_poor_fit_names_its_cause(Hs, r, named, not_named):
    step = 1 if r else 3  # the search for an order goes as far as the samples allow
    with pytest.warns(SPAWarning, match=f'^(?!.*({not_named})).*misses the samples.*{named}'):
        fit(S[::step], Hs[::step], r)
