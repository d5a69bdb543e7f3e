"""The plots of responses, errors, Hankel values and poles."""

from dataclasses import replace

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from support.models import hidden_resonance, lti, random_matrices, random_model, well_conditioned
from support.outputs import legend
from support.responses import axis, response
from support.samples import S, channel, quietly

from pymor_spa import (
    LRSPAReductor,
    QuadBTReductor,
    compare,
    load_samples,
    plot_bode,
    plot_error,
    plot_hsv,
    plot_poles,
    plot_response,
    plot_step,
    sample,
    save_samples,
)
from pymor_spa.analysis.plots.curves import FrequencyCurves
from pymor_spa.analysis.response import ModelResponse, frequency_range
from pymor_spa.models.state_space import matrices_of, parallel


def test_frequency_plots_show_the_right_curves_and_keep_labels_as_text():
    fom, label = random_model(1), r'_cost $\bad{$'
    roms = {label: LRSPAReductor(fom).reduce(3), 'other': LRSPAReductor(fom).reduce(5)}
    _, (left, right) = plt.subplots(1, 2)
    assert plot_response(fom, roms, ax=left) is left and plot_error(sample(fom, axis(fom)), roms, ax=right) is right
    assert legend(left) == ['Original', label, 'other'] and 'rad/s' in left.get_xlabel()
    for ax, model in ((left, roms[label]), (right, fom - roms[label])):
        omega, curve = ax.lines[1].get_data()
        np.testing.assert_allclose(curve, np.linalg.norm(response(model, 1j * omega), 2, axis=(1, 2)), rtol=1e-6)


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


@pytest.mark.parametrize('n', [10, 2100])
def test_error_plot_shows_a_peak_that_the_reduced_model_lacks(n):
    assert plot_error(*hidden_resonance(n)).lines[1].get_ydata().max() == pytest.approx(0.05, rel=1e-4)


def test_error_plot_reaches_a_peak_beyond_the_reduced_poles():
    lag = control.tf([1], [1, 1])
    omega, errors = plot_error(lag + control.tf([2, 0], [1, 20, 1e8]), lag).lines[1].get_data()
    assert (omega[errors.argmax()], errors.max()) == pytest.approx((1e4, 0.1), rel=1e-4)


@pytest.mark.parametrize('integrator', [False, True])
def test_frequency_range_over_twenty_decades(integrator):
    A = spla.block_diag(np.zeros((integrator + 0,) * 2), [[-1e-12, 1], [0, -1e7]], [[-6e7, 8e7], [-8e7, -6e7]])
    model = LTIModel.from_matrices(A, np.ones((len(A), 1)), np.ones((1, len(A))))
    assert frequency_range([ModelResponse(model)], 10) == pytest.approx((1e-13, 1e9), rel=1e-9, abs=0)


@pytest.mark.parametrize('discrete', [False, True])
@pytest.mark.parametrize('seed', range(4))
def test_rounded_double_integrator_sets_no_time_scale(seed, discrete):
    T, A = well_conditioned(seed, 5), spla.block_diag([[0, 1], [0, 0]], -np.diag([1, 2, 3]))
    A = T @ (spla.expm(1e-3 * A) if discrete else A) @ np.linalg.inv(T)
    model = LTIModel.from_matrices(A, np.ones((5, 1)), np.ones((1, 5)), sampling_time=1e-3 * discrete)
    assert frequency_range([ModelResponse(model)], 10)[0] == pytest.approx(0.1)


@pytest.mark.slow
@pytest.mark.threaded
@pytest.mark.parametrize('fault', [None, 'gain', 'peak'])
def test_curves_of_a_large_model_are_filled_in_only_where_the_surrogate_is_right(fault):
    k = np.arange(1.0, 2101)
    fom = lti((sps.diags(-(k**2), format='csc'), 1 / k[:, None], 1 / k[None]))
    rom, surrogate = LRSPAReductor(fom).reduce(2), matrices_of(LRSPAReductor(fom).reduce(8))
    if fault == 'gain':
        surrogate = replace(surrogate, C=1.01 * surrogate.C)
    if fault == 'peak':  # there are so many that the solves do not go to each
        spikes = sps.block_diag([[[-1e-6, w], [-w, -1e-6]] for w in np.geomspace(2.1, 900, 30)]).toarray()
        surrogate = parallel(surrogate, matrices_of(lti((spikes, np.full((60, 1), 1e-3), np.full((1, 60), 1e-3)))))
    curves = FrequencyCurves(fom, {'rom': rom}, (1, 1e3), None, lambda _: surrogate)
    exact = (k**-2 / (1j * curves.omega[:, None] + k**2)).sum(axis=1)
    errors = abs(exact - response(rom, 1j * curves.omega).ravel())
    np.testing.assert_allclose(abs(curves.errors['rom']).ravel(), errors, rtol=0.1)
    assert fault or len(curves.omega) > 500


def test_plots_show_the_model_between_the_samples_on_their_branch():
    """Each resonance turns the phase by 360°, of which the samples see nothing."""
    at = (S[[99, 199]] + S[[100, 200]]).imag / 2
    A = [[0, 1, 0, 0], [-(at[0] ** 2), -2e-5, 0, 0], [0, 0, 0, 1], [0, 0, -(at[1] ** 2), -2e-5]]
    rom = lti((np.array(A), np.array([[0], [1.0], [0], [1]]), np.array([[0, -2e-3, 0, -2e-3]]), np.ones((1, 1))))
    samples = S, response(rom, S)
    gain, phase = plot_bode(samples, rom)
    assert gain.lines[1].get_ydata().max() == pytest.approx(20 * np.log10(99), abs=0.01)
    assert plot_response(samples, rom).lines[1].get_ydata().max() == pytest.approx(99, rel=1e-3)
    assert np.interp(S.imag, *phase.lines[1].get_data()) == pytest.approx(phase.lines[0].get_ydata(), abs=1e-6)


@pytest.mark.parametrize(('name', 'letter'), [('line.s2p', 'S'), ('line.csv', 'H')])
def test_entries_have_the_names_of_their_file(tmp_path, name, letter):
    s, Hs = channel(0.1, 40)
    save_samples((s, Hs), tmp_path / name)
    samples = load_samples(tmp_path / name)
    Hs[:, 1, 0] *= 0.5
    rom = quietly(s, Hs, 6)
    titles = [ax.get_title() for ax in plot_bode(samples, rom)[::2].flat]
    assert titles == [letter + entry for entry in ('11', '12', '21', '22')]
    assert f'Worst channel   {letter}21,' in repr(compare(samples, rom))
    assert plot_step(samples, rom, output=1).get_ylabel() == f'Step response of {letter}21'
