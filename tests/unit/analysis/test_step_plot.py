"""plot_step, against formulas and python-control."""

import control
import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from support.models import lags, random_model
from support.outputs import legend

from pymor_spa import LRSPAReductor, SPAWarning, plot_step, to_control
from pymor_spa.analysis import step
from pymor_spa.examples import heat_model
from pymor_spa.limits import SMALL_ORDER


@pytest.mark.slow
@pytest.mark.parametrize('fom', [random_model(2, mass=True), random_model(2, discrete=True), heat_model(46)])
def test_step_plot(fom):
    reductor = LRSPAReductor(fom)
    ax = plot_step(fom, [reductor.reduce(3)], input=1, output=1)
    times, outputs = ax.lines[0].get_data()
    expected = control.step_response(to_control(reductor.reduce(11))[1, 1], times).outputs
    np.testing.assert_allclose(outputs, expected, atol=2e-3 * abs(expected).max())
    assert len(legend(ax)) == 2


def test_step_of_a_small_model_over_twenty_decades():
    T = np.eye(3) + np.diag([0.5, 0], 1)
    A = spla.block_diag(T[:2, :2] @ [[-1e8, 2e8], [-2e8, -1e8]] @ np.linalg.inv(T[:2, :2]), -1e-12)
    model = LTIModel.from_matrices(A, np.array([[0], [0], [1e-12]]), np.ones((1, 3)))
    times, outputs = plot_step(None, model).lines[0].get_data()
    assert times[-1] == pytest.approx(7e12)
    np.testing.assert_allclose(outputs, 1 - np.exp(-1e-12 * times), atol=1e-12)


def oscillators(omega, zeta, gains):
    """Return the sum of gain * ω² / (s² + 2ζωs + ω²), and its step response."""
    A = sps.bmat([[None, sps.identity(len(omega))], [sps.diags(-(omega**2)), sps.diags(-2 * zeta * omega)]], 'csc')
    model = LTIModel.from_matrices(A, np.append(0 * omega, omega**2)[:, None], np.append(gains, 0 * gains)[None])
    poles = omega * (-zeta + 1j * np.sqrt(1 - zeta**2))
    return model, lambda t: (1 - (np.exp(np.outer(t, poles)) * (1 + 1j * poles.real / poles.imag)).real) @ gains


@pytest.mark.slow
@pytest.mark.parametrize('unit', [1e-6, 1, 1e9])
def test_step_of_a_large_oscillating_model(unit):
    k = np.arange(1.0, 1002)
    fom, formula = oscillators(unit * k, 2e-3, (-1) ** k / k**3)
    assert fom.order > SMALL_ORDER
    rom = oscillators(unit * k[:1], 2e-3, -np.ones(1))[0]
    times, outputs = plot_step(fom, rom).lines[0].get_data()
    assert times[-1] * unit > 300
    np.testing.assert_allclose(outputs, formula(times), atol=0.005 * np.ptp(formula(times)))


@pytest.mark.slow
def test_ringing_too_fast_to_follow_is_not_drawn_as_a_smooth_curve(monkeypatch):
    monkeypatch.setattr(step, '_MAX_STEPS_TIMES_STATES', 0)
    omega, zeta = np.append(np.ones(1100), 1e6), np.append(np.full(1100, 0.7), 1e-8)
    fom, _ = oscillators(omega, zeta, np.append(np.full(1100, 1 / 1100), 0.3))
    with pytest.warns(SPAWarning, match="'Original' is left out.*shorter duration"):
        assert legend(plot_step(fom, {'lag': lags(np.ones(1))})) == ['lag']
