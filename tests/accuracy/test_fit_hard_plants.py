"""fit on rising gains, multiple poles and unstable plants, and the causes of a poor fit."""

import numpy as np
import pytest
from support.responses import is_stable, poles
from support.samples import THREE_RESONANCES, WIDE, S, case, noisy, rms_error, worst

from pymor_spa import SPAWarning, fit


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
