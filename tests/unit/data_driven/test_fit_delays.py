"""fit on samples with a delay."""

from dataclasses import replace

import numpy as np
import pytest
from support.samples import THREE_RESONANCES, S, channel, noisy, quietly, rms_error

from pymor_spa import SPAWarning, fit
from pymor_spa.data_driven.fit import driver as fit_module
from pymor_spa.data_driven.fit.order.delay import delay, implied_order
from pymor_spa.models.samples import response_of


def test_the_phase_tells_the_delay_and_the_order():
    samples = response_of(*channel(12))
    assert delay(samples) == pytest.approx(12, rel=0.01)
    assert implied_order(samples, 0.02) == pytest.approx(2 * 12 * 15 / np.pi, rel=0.05)
    for Hs in (THREE_RESONANCES, noisy(np.ones(300), 0, 30), np.exp(3 * S)):
        assert delay(response_of(S, Hs)) == 0 and implied_order(response_of(S, Hs), 0.02) <= 6
    for seed in range(4):  # the phase of noise walks at random, and far
        assert implied_order(response_of(np.arange(1, 9001), noisy(np.ones(9000), seed, 30)), 0.02) <= 6


@pytest.mark.slow
def test_a_long_delay_is_followed_or_else_named():
    s, Hs = channel(14)
    assert rms_error(fit(s, Hs, tol=0.05, weights='uniform'), s, Hs) <= 0.05
    with pytest.warns(SPAWarning, match=r'delay of 14\.?\d? s.*about 1[23]\d states. Raise r'):
        fit(s, Hs, 20)


@pytest.mark.slow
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
