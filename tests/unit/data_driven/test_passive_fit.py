"""Passive fits, against dense sweeps."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support.responses import is_stable, response
from support.samples import noisy, rms_error, swept_violation

from pymor_spa import ConvergenceError, InputError, SPAWarning, fit
from pymor_spa.data_driven.fit import driver as fit_module
from pymor_spa.data_driven.fit.passive import enforcement
from pymor_spa.data_driven.fit.passive.cutting_planes import least_distance

S = 1j * np.linspace(0.2, 4, 150)


def impedance(seed, ports, s, loss=0.02):
    """A network of resonators, some above the band. With symmetric damping and C = Bᵀ, it is passive."""
    rng = np.random.default_rng(seed)
    w, b = rng.uniform(0.5, 6, 5), rng.standard_normal((5, ports))
    terms = s[:, None] / (s[:, None] ** 2 + 2 * loss * w * s[:, None] + w**2)
    return np.einsum('jk,ka,kb->jab', terms, b, b) + loss * np.eye(ports)


def network(seed, ports, kind, s=S, loss=0.02):
    Z, eye = impedance(seed, ports, s, loss), np.eye(ports)
    return Z if kind == 'immittance' else np.linalg.solve(Z + eye, Z - eye)


def test_least_distance_agrees_with_a_general_solver():
    rng = np.random.default_rng(0)
    G, h = rng.standard_normal((6, 8)), rng.standard_normal(6)
    expected = minimize(
        lambda y: y @ y, np.zeros(8), constraints={'type': 'ineq', 'fun': lambda y: h - G @ y}, tol=1e-12
    )
    np.testing.assert_allclose(least_distance(G, h)[0], expected.x, atol=1e-5)
    assert least_distance(np.array([[1.0], [-1.0]]), -np.ones(2)) is None


@pytest.mark.filterwarnings('ignore:.*samples are not passive')
@pytest.mark.parametrize('knows_dc', [False, True])
@pytest.mark.parametrize('kind', ['scattering', 'immittance'])
@pytest.mark.parametrize(('seed', 'ports', 'loss'), [(0, 1, 0.02), (1, 2, 0.005), (2, 3, 0.02)])
def test_passive_at_little_cost(seed, ports, loss, kind, knows_dc):
    Hs = noisy(network(seed, ports, kind, loss=loss), seed)
    dc = network(seed, ports, kind, np.zeros(1), loss)[0] if knows_dc else None
    free, rom = (fit(S, Hs, 14, dc_gain=dc, passive=passive) for passive in (None, kind))
    assert rom.order == 14 and is_stable(rom) and swept_violation(rom, kind) < 1e-9
    assert rms_error(rom, S, Hs) < 1.5 * rms_error(free, S, Hs)
    if knows_dc:
        np.testing.assert_allclose(response(rom, [0])[0], dc, atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings('ignore:.*samples are not passive')
@pytest.mark.parametrize('kind', ['scattering', 'immittance'])
def test_lossless_dc_gain_is_kept(kind):
    Z, eye = impedance(3, 2, S) - 0.02 * np.eye(2), np.eye(2)
    Hs, dc = (Z, 0 * eye) if kind == 'immittance' else (np.linalg.solve(Z + eye, Z - eye), -eye)
    rom = fit(S, noisy(Hs, 0), dc_gain=dc, passive=kind)
    assert swept_violation(rom, kind) < 1e-9 and rms_error(rom, S, Hs) < 0.01
    np.testing.assert_allclose(response(rom, [0])[0], dc, atol=1e-9)


def test_active_samples_warn_with_the_size():
    s = np.append(0, S)
    with pytest.warns(SPAWarning, match='not passive: the gain exceeds 1 by up to 0.05, at ω = 0 .*DC gain'):
        rom = fit(s, 1.05 / (s + 1), 1, passive='scattering', weights='uniform', tol=0.1)
    assert response(rom, [0]).item() == pytest.approx(1) and swept_violation(rom, 'scattering') < 1e-9
    with pytest.warns(SPAWarning) as caught:
        fit(S, 1 / (S + 1) - 0.1, tol=1e-3, passive='immittance')
    assert 'negative by up to 0.0412' in str(caught[0].message) and 'met without passivity' in str(caught[1].message)


def test_warns_if_the_band_is_passive_but_the_system_is_not():
    with pytest.warns(SPAWarning, match='Passivity raises'):
        rom = fit(S, 10 / (S**2 + 0.1 * S + 30), 2, passive='scattering')
    assert swept_violation(rom, 'scattering') < 1e-9


def test_no_model_without_a_certificate(monkeypatch):
    Hs = 10 / (S**2 + 0.1 * S + 30)
    monkeypatch.setattr(enforcement, 'passive_outputs', lambda *_: None)
    with pytest.raises(ConvergenceError, match='No passive model'):
        fit(S, Hs, 2, passive='scattering')
    monkeypatch.setattr(fit_module, 'passive_fit', lambda _, modes, __: modes)
    with pytest.raises(ConvergenceError, match='fails the test'):
        fit(S, Hs, 2, passive='scattering')


def test_bad_requests():
    with pytest.raises(InputError, match="'scattering' for S parameters"):
        fit(S, 1 / (S + 1), passive=True)
    with pytest.raises(InputError, match='as many outputs as inputs'):
        fit(S, impedance(0, 2, S)[:, :1], passive='immittance')
    with pytest.raises(InputError, match='passive model is stable'):
        fit(S, 1 / (S + 1), passive='scattering', stable=False)
