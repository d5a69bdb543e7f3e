"""Bode plots, and the units, axes and legends of figures."""

import control
import numpy as np
import pytest
from pymor.models.iosys import LTIModel
from support.models import random_matrices
from support.responses import response

from pymor_spa import balred, from_control, load_samples, plot_bode, plot_error, plot_poles
from pymor_spa.analysis.plots.report import reduction_figure

A, B, C, D = random_matrices(0, 6, 2, 3)
FOM = LTIModel.from_matrices(A, B, C, D)
LAG = control.tf([6], [1, 6, 11, 6])


def test_bode_plot_of_one_channel():
    gain, phase = plot_bode(LAG, {'$small': balred(LAG, 2)}, unit='Hz')
    hertz, decibels = gain.lines[0].get_data()
    np.testing.assert_allclose(decibels, 20 * np.log10(abs(LAG(2j * np.pi * hertz))), atol=1e-9)
    lag = sum(np.degrees(np.arctan(2 * np.pi * hertz / pole)) for pole in (1, 2, 3))
    np.testing.assert_allclose(phase.lines[0].get_ydata(), -lag)
    assert lag.max() > 200 and not gain.get_legend().get_texts()[1].get_parse_math()


def test_bode_grid():
    axes = plot_bode(FOM, output=[2, 0], band=(1, 100))
    omega, decibels = axes[2, 1].lines[0].get_data()
    assert axes.shape == (4, 2) and axes[2, 1].get_title() == 'From input 1 to output 0'
    np.testing.assert_allclose(10 ** (decibels / 20), abs(response(FOM, 1j * omega)[:, 0, 1]))


def test_report_uses_the_unit_of_the_file(tmp_path):
    (tmp_path / 'a.csv').write_text('kHz,re,im\n1,1,0\n20,0,-1\n')
    figure = reduction_figure('a', load_samples(tmp_path / 'a.csv'), from_control(LAG), None, None)
    phase = next(ax for ax in figure.axes if ax.get_ylabel() == 'Phase (degrees)')
    assert phase.get_xlabel() == 'Frequency (kHz)' and phase.lines[0].get_xdata() == pytest.approx([1, 20])


@pytest.mark.parametrize('rest', [control.tf([1, 0], [1, 1e6]), control.tf([1e-6], [1, 1e-6])])
def test_axis_reaches_a_worst_error_at_either_end(rest):
    assert plot_error(LAG + rest, LAG).lines[1].get_ydata().max() > 0.95


def test_legend_of_the_poles_is_outside_the_axes():
    ax = plot_poles(FOM)
    ax.figure.draw_without_rendering()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
