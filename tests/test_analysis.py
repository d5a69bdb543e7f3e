"""compare and the plots."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymor.models.iosys import LTIModel
from support import axis, modal_response, peak, random_matrices, random_model, response

from pymor_spa import (
    InputError,
    LRSPAReductor,
    QuadBTReductor,
    compare,
    plot_error,
    plot_hsv,
    plot_poles,
    plot_response,
    plot_step,
    sample,
    to_control,
)
from pymor_spa.examples import heat_model


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close('all')


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([None, np.inf]))
def test_worst_error_of_small_models_is_exact(seed, discrete, s0):
    fom = random_model(seed, discrete=discrete, mass=True)
    rom = LRSPAReductor(fom).reduce(3, s0=s0)
    result = compare(fom, rom)
    points = np.append(axis(fom, 20_000), [1, -1] if discrete else [0, 1e9j])
    assert (result.original_order, result.order, result.stable, result.exact) == (12, 3, True, True)
    assert result.worst_error == pytest.approx(
        peak(modal_response(fom, points) - modal_response(rom, points)), rel=1e-4
    )
    assert result.dc_error == pytest.approx(peak(response(fom - rom, [float(discrete)])), abs=1e-10)


def test_narrow_resonance_that_the_reduced_model_lacks():
    lag, zeta = control.tf([1], [1, 1]), 1e-5
    result = compare(lag + control.tf([1e-3 * 49], [1, 2 * zeta * 7, 49]), lag)
    assert result.worst_error == pytest.approx(1e-3 / (2 * zeta), rel=1e-5)
    assert result.worst_frequency == pytest.approx(7, rel=1e-5)
    assert 'exact' in repr(result) and '<table>' in result._repr_html_()


def test_large_model_is_sampled():
    fom = heat_model(50)
    rom = LRSPAReductor(fom).reduce(4, s0=np.inf)
    result, points = compare(fom, rom), np.append(0, axis(rom, 60))
    assert not result.exact and result.frequency_count < 120 and 'sampled' in repr(result)
    assert result.worst_error == pytest.approx(peak(response(fom, points) - response(rom, points)), rel=0.01)
    assert compare(fom, rom, time_limit=1e-9).frequency_count <= 2


def test_kept_integrator_and_undamped_mode():
    plant = control.ss(control.tf([1], [1, 0, 4, 0])) + to_control(random_model(0, 6, 1, 1))
    reductor = LRSPAReductor(plant)
    result = compare(plant, reductor.reduce(5))
    assert result.dc_error is None and not result.stable
    assert reductor.hsv()[5] <= result.worst_error <= reductor.error_bounds()[4]


def test_samples_and_functions():
    lag, s = control.tf([1], [1, 1]), 1j * np.arange(4.0)
    result = compare((s, 1 / (s + 1) + [0.1, 0, 0.3, 0]), lag)
    assert (result.dc_error, result.worst_error, result.worst_frequency) == pytest.approx((0.1, 0.3, 2))
    assert result.original_order is None and not result.exact
    assert compare(sample(lag, s[1:]), lag).dc_error is None
    assert compare(lambda s: 2 / (s + 1), lag, band=(1, 10)).worst_error == pytest.approx(np.sqrt(0.5))


def test_mismatches_are_named():
    with pytest.raises(InputError, match=r'\(2, 2\).*\(1, 2\)'):
        compare(random_model(0), random_model(0, p=1))
    with pytest.raises(InputError, match='sampling times'):
        compare(random_model(0), random_model(0, discrete=True))


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_frequency_plots_show_the_right_curves_and_keep_labels_as_text():
    fom, label = random_model(1), r'_cost $\bad{$'
    roms = {label: LRSPAReductor(fom).reduce(3), 'other': LRSPAReductor(fom).reduce(5)}
    _, (left, right) = plt.subplots(1, 2)
    assert plot_response(fom, roms, ax=left) is left and plot_error(sample(fom, axis(fom)), roms, ax=right) is right
    assert legend(left) == ['Original', label, 'other'] and 'rad/s' in left.get_xlabel()
    for ax, model in ((left, roms[label]), (right, fom - roms[label])):
        omega, curve = ax.lines[1].get_data()
        np.testing.assert_allclose(curve, np.linalg.norm(response(model, 1j * omega), 2, axis=(1, 2)), rtol=1e-6)


@pytest.mark.parametrize('fom', [random_model(2, mass=True), random_model(2, discrete=True), heat_model(46)])
def test_step_plot(fom):
    reductor = LRSPAReductor(fom)
    ax = plot_step(fom, [reductor.reduce(3)], input=1, output=1)
    times, outputs = ax.lines[0].get_data()
    expected = control.step_response(to_control(reductor.reduce(11))[1, 1], times).outputs
    np.testing.assert_allclose(outputs, expected, atol=2e-3 * abs(expected).max())
    assert len(legend(ax)) == 2


def test_hankel_and_pole_plots():
    A, B, C, _ = random_matrices(3)
    fom = LTIModel.from_matrices(A + 0.3 * np.eye(12), B, C)
    reductor = LRSPAReductor(fom)
    ax = plot_hsv(reductor, r=5)
    assert legend(ax) == ['Hankel singular value', 'Error bound', 'r = 5']
    assert ax.lines[1].get_ydata()[4] == reductor.error_bounds()[4]
    assert 'Error estimate' in legend(plot_hsv(QuadBTReductor(np.geomspace(0.01, 100, 40), random_model(3))))
    real_parts = plot_poles(fom).lines[0].get_xdata()
    np.testing.assert_allclose(np.sort(real_parts), np.sort(np.linalg.eigvals(A).real + 0.3))
