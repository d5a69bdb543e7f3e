"""fit, on noisy synthetic samples and on measurements."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymor.models.iosys import LTIModel
from support.data import benchmark, data_file
from support.models import random_model
from support.outputs import logged
from support.responses import assert_same_response, is_stable, peak, relative_error, response
from support.samples import THREE_RESONANCES, S, noisy, rms_error

from pymor_spa import ConvergenceError, InputError, LRSPAReductor, SPAWarning, fit, load_samples, sample
from pymor_spa.data_driven.fit.least_squares import linear as least_squares
from pymor_spa.data_driven.fit.least_squares.linear import LinearFit
from pymor_spa.data_driven.fit.least_squares.regularization import Fit
from pymor_spa.data_driven.fit.least_squares.variable_projection import normal_equations
from pymor_spa.data_driven.fit.order.search import OrderSearch
from pymor_spa.data_driven.fit.order.starts import removal_order
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.models.samples import response_of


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


def weighted_samples_and_modes(constant, weight_shape):
    rng, poles = np.random.default_rng(0), np.array([-0.3 + 2j, -1, -0.5 + 6j])
    b, c = (rng.standard_normal((3, k)) + 1j * rng.standard_normal((3, k)) * poles.imag[:, None] for k in (2, 3))
    samples = response_of(*sample(random_model(0, 8, 2, 3), S[::10]))
    samples = replace(samples, at_infinity=constant, weights=rng.uniform(0.1, 1, weight_shape))
    return Problem(samples).guarded(0.1), Modes(poles, b, c, np.zeros((3, 2)))


@pytest.mark.parametrize('condition', [0, 1e6], ids=['QR', 'Cholesky'])
@pytest.mark.parametrize('weight_shape', [30, (30, 3, 2)])
@pytest.mark.parametrize('constant', [None, np.ones((3, 2))])
def test_normal_equations_agree_with_finite_differences(monkeypatch, constant, weight_shape, condition):
    monkeypatch.setattr(least_squares, '_WELL_CONDITIONED', condition)
    samples, start = weighted_samples_and_modes(constant, weight_shape)
    best, h = LinearFit(samples, start, 0), 1e-6
    modes, changes = best.modes, h * np.vstack([np.eye(3), 1j * np.eye(3)[[0, 2]]])

    def derivatives(name, steps):
        pairs = ([replace(modes, **{name: getattr(modes, name) + sign * z}) for sign in (1, -1)] for z in steps)
        return [(down.misfit(samples) - up.misfit(samples)).ravel().view(float) / (2 * h) for up, down in pairs]

    D = derivatives('poles', changes) + derivatives('inputs', [np.outer(z, e) for e in np.eye(2) for z in changes])
    linear = derivatives('outputs', [np.outer(z, e) for e in np.eye(3) for z in changes])
    linear += derivatives('constant', h * np.eye(6).reshape(6, 3, 2)) if constant is None else []
    D, Q, residual = np.array(D), np.linalg.qr(np.array(linear).T)[0], modes.misfit(samples).ravel().view(float)

    N, d = normal_equations(best, True)
    assert best.cost == pytest.approx(residual @ residual) and abs(residual @ Q).max() < 1e-7 * best.cost**0.5
    np.testing.assert_allclose(N, D @ D.T - D @ Q @ Q.T @ D.T, atol=1e-7 * abs(N).max())
    np.testing.assert_allclose(d, D @ residual, atol=1e-6 * abs(d).max())


@pytest.mark.parametrize('weight_shape', [30, (30, 3, 2)])
def test_elimination_agrees_with_fitting_every_subset(weight_shape):
    samples, modes = weighted_samples_and_modes(None, weight_shape)

    def cost(kept):
        return LinearFit(samples, modes.select(np.array(sorted(kept), int)), 0).cost

    left = {0, 1, 2}
    for k in removal_order(LinearFit(samples, modes, 0), 5):
        assert k == min(left, key=lambda j: (cost(left - {j}) - cost(left)) / (1 + modes.paired[j]))
        left.remove(k)
    assert not left


def test_noisy_building():
    fom = benchmark('build')
    s, Hs = sample(fom, np.geomspace(1, 100, 400))
    limit = 2 * relative_error(fom, LRSPAReductor(fom).reduce(18))
    for seed in range(20):
        rom = fit(s, noisy(Hs, seed), r=18, weights='uniform')
        assert is_stable(rom) and relative_error(fom, rom) <= limit


@pytest.mark.parametrize(
    ('name', 'states', 'error'), [('190ghz_tx_measured.S2P', 42, 1.29e-2), ('cst_example_4ports.s4p', 60, 5.36e-2)]
)
def test_beats_vector_fitting(name, states, error):
    s, Hs = load_samples(data_file(f'measured/{name}'))
    rom = fit(s, Hs, states, weights='uniform')
    assert is_stable(rom) and rms_error(rom, s, Hs) <= error
