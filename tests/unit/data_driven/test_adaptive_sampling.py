"""sample_adaptively."""

import control
import numpy as np
import pytest
import scipy.linalg as spla
from pymor.parallel.dummy import dummy_pool
from support.responses import peak, response

from pymor_spa import EvaluationError, InputError, LRSPAReductor, QuadSPAReductor, SPAWarning, sample, sample_adaptively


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
