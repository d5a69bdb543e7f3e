"""Fits and adaptive samples of the public benchmarks."""

import numpy as np
import pytest
from support.data import benchmark, spa_error
from support.responses import is_stable, relative_error
from support.samples import noisy

from pymor_spa import LRSPAReductor, QuadSPAReductor, fit, sample, sample_adaptively


def test_noisy_building():
    fom = benchmark('build')
    s, Hs = sample(fom, np.geomspace(1, 100, 400))
    limit = 2 * relative_error(fom, LRSPAReductor(fom).reduce(18))
    for seed in range(20):
        rom = fit(s, noisy(Hs, seed), r=18, weights='uniform')
        assert is_stable(rom) and relative_error(fom, rom) <= limit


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
