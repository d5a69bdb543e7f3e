"""sample and sample_adaptively."""

import control
import numpy as np
import pytest
import scipy.linalg as spla
from hypothesis import given
from hypothesis import strategies as st
from pymor.models.iosys import LTIModel
from pymor.parallel.dummy import dummy_pool
from support.data import benchmark, spa_error
from support.models import random_model
from support.responses import abcde, is_stable, peak, relative_error, response

from pymor_spa import EvaluationError, InputError, LRSPAReductor, QuadSPAReductor, SPAWarning, sample, sample_adaptively
from pymor_spa.examples import convection_diffusion_model

OMEGA = np.geomspace(1e-4, 1e6, 40)


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_decomposition_agrees_with_direct_solves(seed, singular_mass, badly_scaled):
    A, B, C, D, E = abcde(random_model(seed, 9, 2, 3, mass=True))
    E = E * (np.arange(9) >= 2 * singular_mass)
    d = np.geomspace(1e-6, 1e6, 9) if badly_scaled else 1
    s, Hs = sample(LTIModel.from_matrices(A * d, B, C * d, D, E * d), OMEGA)
    np.testing.assert_allclose(Hs, response(LTIModel.from_matrices(A, B, C, D, E), s), rtol=1e-8)


@pytest.mark.parametrize('pool', [None, dummy_pool])
def test_sparse_model_in_any_order(pool):
    fom, omega = convection_diffusion_model(25), np.array([30, 0, -2, 2, 1e4])
    s, Hs = sample(fom, omega, pool=pool)
    np.testing.assert_array_equal(s, 1j * omega)
    np.testing.assert_allclose(Hs, response(fom, s), atol=1e-12)


def test_transfer_functions_proper_or_not():
    for system in (control.tf([1, 2], [1, 3, 1]), control.tf([1, 0, 2], [1, 3])):
        np.testing.assert_allclose(sample(system, OMEGA).Hs.ravel(), system(1j * OMEGA))


@pytest.mark.parametrize('bad', [lambda: 1 / 0, lambda: np.nan, lambda: np.ones((2, 2))])
def test_failure_names_the_frequency_and_keeps_the_rest(bad):
    with pytest.raises(EvaluationError, match='ω = 3 rad/s') as caught:
        sample(lambda s: bad() if s == 3j else s, [1, 2, 3, 4])
    assert caught.value.frequency == 3
    np.testing.assert_array_equal(caught.value.samples.Hs.ravel(), [1j, 2j])


def test_integrator_is_named():
    with pytest.raises(EvaluationError, match=r'ω = 0 .*pole.*dc_gain'):
        QuadSPAReductor(OMEGA, control.ss(control.tf([1], [1, 1, 0])))


def resonant(s):
    return sum(w / (s**2 + 0.02 * w * s + w**2) for w in np.geomspace(1.3, 77, 18))


def test_adaptive_sampling_stops_by_itself_and_is_deterministic():
    calls = []
    samples = sample_adaptively(lambda s: calls.append(s) or resonant(s), (1, 100), tol=1e-6)
    assert len(calls) == len(samples.s) < 50
    np.testing.assert_array_equal(sample_adaptively(resonant, (1, 100), tol=1e-6, pool=dummy_pool).s, samples.s)
    rom, points = QuadSPAReductor(*samples, gramians='interpolant').reduce(36), 1j * np.geomspace(1, 100, 3000)
    assert abs(response(rom, points).ravel() - resonant(points)).max() < 1e-6 * abs(resonant(points)).max()


@pytest.mark.parametrize('budget', [5, 15])
def test_budget_warns(budget):
    with pytest.warns(SPAWarning, match='budget'):
        assert len(sample_adaptively(resonant, (1, 100), max_samples=budget).s) == budget


@pytest.mark.parametrize('failure', [KeyboardInterrupt, OSError])
@pytest.mark.parametrize('paid', [0, 3, 17])
def test_paid_samples_survive_and_are_resumed(failure, paid):
    calls = []

    def flaky(s):
        if len(calls) == paid:
            calls.append(None)
            raise failure()
        calls.append(s)
        return resonant(s)

    with pytest.raises((KeyboardInterrupt, EvaluationError)) as caught:
        sample_adaptively(flaky, (1, 100))
    assert len(caught.value.samples.s) == paid
    samples = sample_adaptively(flaky, (1, 100), resume=caught.value.samples)
    assert len(calls) - 1 == len(samples.s) == len(set(calls)) - 1


@pytest.mark.parametrize('function', [lambda s: 0, lambda s: 2, lambda s: np.array([1 / (s + 1), 1, s / (s + 9)])])
def test_trivial_functions(function):
    s, Hs = sample_adaptively(function, (0.1, 10))
    assert len(s) == 30
    np.testing.assert_array_equal(Hs, sample(function, s).Hs)


@pytest.mark.parametrize('band', [(0, 1), (2, 1), (1, np.inf), 5, (1j, 2j)])
def test_bad_band(band):
    with pytest.raises(InputError, match='band'):
        sample_adaptively(resonant, band)


@pytest.mark.parametrize(
    ('name', 'band', 'r', 'most'),
    [
        ('build', (1, 100), 18, 30),
        ('iss12a', (0.1, 100), 100, 250),
        ('CDplayer', (0.1, 1e5), 12, 40),
        ('beam', (0.01, 1000), 12, 40),
        ('rail_371', (1e-6, 100), 12, 40),
    ],
)
def test_few_samples_reach_the_error_of_spa(name, band, r, most):
    fom = benchmark(name)
    samples = sample_adaptively(fom, band)
    rom = QuadSPAReductor(*samples, gramians='interpolant').reduce(r)
    assert len(samples.s) <= most and is_stable(rom)
    assert relative_error(fom, rom) <= 1.1 * spa_error(name, r)


def test_delay_system_comes_close_to_spa_of_a_pade_model():
    def plant(s):
        return np.exp(-s) / (s + 1) ** 2

    section = control.ss(control.tf(*control.pade(0.1, 4)))
    pade = control.series(*[section] * 10, control.ss(control.tf([1], [1, 2, 1])))
    points = 1j * np.geomspace(1e-3, 1e4, 2000)
    rom = QuadSPAReductor(*sample_adaptively(plant, (0.01, 100)), dc_gain=1, gramians='interpolant').reduce(6)
    ours, best = (
        peak(response(model, points) - plant(points)[:, None, None]) for model in (rom, LRSPAReductor(pade).reduce(6))
    )
    assert spla.eigvals(rom.A.matrix).real.max() < 0
    assert ours <= 1.1 * best
