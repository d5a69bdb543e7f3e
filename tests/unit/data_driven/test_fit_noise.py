"""The weights of a fit: noise levels, repeated sweeps and outliers."""

import numpy as np
import pytest
from support.cases import motion_stage
from support.models import lti
from support.outputs import logged
from support.responses import is_stable, poles, response
from support.samples import THREE_RESONANCES, WIDE, S, case, noisy, rms_error, worst

from pymor_spa import InputError, SPAWarning, compare, fit
from pymor_spa.data_driven.fit.noise import noise_levels, outliers
from pymor_spa.data_driven.fit.weights import weighted_response
from pymor_spa.models.samples import response_of


def stage(suspension=1.0):
    s = 1j * np.geomspace(0.5, 1500, 600)
    return s, response(lti(motion_stage(suspension=suspension)), s)


@pytest.mark.slow
@pytest.mark.parametrize('suspension', [1.0, 0.0])
def test_motion_stage_keeps_its_flexible_modes(suspension):
    s, Hs = stage(suspension)
    rom = fit(s, noisy(Hs, 5))
    assert is_stable(rom) and rom.order == 26 and worst(rom, s, Hs) < 0.035


@pytest.mark.slow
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
