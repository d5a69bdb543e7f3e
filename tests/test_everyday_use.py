"""balred, the kinds of model that are accepted, messages for usual mistakes, and Bode plots."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.signal as signal
import scipy.sparse as sps
from pymor.core import pickle
from pymor.models.iosys import LTIModel
from support.models import random_matrices, random_model
from support.responses import assert_same_response, response
from support.textbook import textbook_spa

from pymor_spa import (
    ImproperModelError,
    InputError,
    LRSPAReductor,
    QuadSPAReductor,
    balred,
    compare,
    fit,
    from_control,
    load_samples,
    plot_bode,
    plot_error,
    plot_poles,
    sample,
    save_model,
    save_samples,
    to_control,
)
from pymor_spa.analysis.plots.report import reduction_figure

A, B, C, D = random_matrices(0, 6, 2, 3)
FOM = LTIModel.from_matrices(A, B, C, D)
NAMES = {'inputs': ['force', 'heat'], 'outputs': ['x', 'y', 'z'], 'name': 'plant'}
LAG = control.tf([6], [1, 6, 11, 6])
SAMPLES = sample(LAG, np.geomspace(0.1, 10, 20))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close('all')


@pytest.mark.parametrize(('method', 's0'), [('matchdc', 0), ('truncate', np.inf)])
def test_balred(method, s0):
    systems = balred(control.ss(A, B, C, D, **NAMES), [2, 4], method)
    for r, system in zip([2, 4], systems, strict=True):
        assert_same_response(from_control(system), textbook_spa(FOM, r, s0))
    assert compare(FOM, balred((A, B, C, D), tol=0.5, method=method)).worst_error <= 0.5


def test_names_and_time_base_go_into_interconnect():
    plant = control.tf([1], np.poly([0.9, 0.3, 0.1]), True, inputs='u', outputs='y', name='plant')
    gain = control.tf(0.01, [1, 0], 0.1, inputs='e', outputs='u')
    error = control.summing_junction(['r', '-y'], 'e')
    rom = pickle.loads(pickle.dumps(LRSPAReductor(plant).reduce(2)))
    for small in (balred(plant, 2), to_control(rom)):
        assert small.dt is True and small.name == 'plant'
        loop = control.interconnect([small, gain, error], inputs='r', outputs='y')
        assert loop.dcgain() == pytest.approx(control.feedback(gain * plant).dcgain())
    assert to_control(rom, inputs='v').input_labels == ['v']


@pytest.mark.parametrize(
    'model',
    [
        (A, B, C, D),
        (A.tolist(), B, C, D, 0),
        (sps.csr_array(2 * A), 2 * B, C, D, 2 * sps.eye(6)),
        signal.lti(A, B, C, D),
    ],
)
def test_matrices_and_scipy_state_spaces(model):
    rom = pickle.loads(pickle.dumps(LRSPAReductor(model))).reduce(3)
    assert_same_response(rom, textbook_spa(FOM, 3, 0))
    assert compare(model, rom).worst_error == pytest.approx(compare(FOM, rom).worst_error)


def test_vectors_and_a_zero_feedthrough_in_a_tuple():
    assert balred((A, B[:, 0], C, 0), 2).dcgain() == pytest.approx(-C @ np.linalg.solve(A, B[:, :1]))


@pytest.mark.parametrize('dt', [None, True, 0.5])
def test_scipy_transfer_functions(dt):
    poles, options = [-0.1, -0.5 + 0.2j, -0.5 - 0.2j], {} if dt is None else {'dt': dt}
    for system in (
        signal.ZerosPolesGain([], poles, 3, **options),
        signal.TransferFunction([3], np.poly(poles), **options),
    ):
        small = balred(system, 3)
        assert small(2j) == pytest.approx(3 / np.prod(2j - np.array(poles))) and repr(small.dt) == repr(dt or 0)
    two = from_control(signal.lti([[1, 2], [0, 3]], [1, 1]))
    np.testing.assert_allclose(response(two, [1])[0], [[1.5], [1.5]])


@pytest.mark.parametrize(
    ('call', 'message'),
    [
        (lambda: LRSPAReductor(LAG, 4), r'LRSPAReductor\(model\).reduce\(4\)'),
        (lambda: LRSPAReductor(4, LAG), 'model comes first'),
        (lambda: LRSPAReductor('rail.mat'), r"load_model\('rail.mat'\)"),
        (lambda: LRSPAReductor(A, B), 'one tuple'),
        (lambda: LRSPAReductor([A, B, C]), 'into a tuple'),
        (lambda: LRSPAReductor(SAMPLES), 'QuadSPAReductor or fit'),
        (lambda: LRSPAReductor((A, B, C, D, -1)), 'fifth entry'),
        (lambda: balred(2, LAG), 'swapped'),
        (lambda: balred(LAG, 1, 2), 'one list'),
        (lambda: balred(LAG, 1, 'truncate', s0=1), 'one of the two'),
        (lambda: fit(SAMPLES, 3), r'fit\(samples, r=3\)'),
        (lambda: fit(control.frd(LAG, [1, 2]), 3), r'fit\(samples, r=3\)'),
        (lambda: fit(3, SAMPLES), 'samples come first'),
        (lambda: fit('sweep.csv'), r"load_samples\('sweep.csv'\)"),
        (lambda: fit(SAMPLES.Hs, SAMPLES.s), 'swapped'),
        (lambda: QuadSPAReductor(LAG, SAMPLES.s.imag), 'swapped'),
        (lambda: sample(SAMPLES.s, LAG), 'swapped'),
        (lambda: LRSPAReductor(SAMPLES.s, LAG), 'model comes before'),
        (lambda: compare(LAG, SAMPLES), 'comes first'),
        (lambda: save_model('rom.mat', FOM), 'swapped'),
        (lambda: save_samples('sweep.csv', SAMPLES), 'swapped'),
        (lambda: plot_bode(FOM, input=2), 'from 0 to 1'),
        (lambda: plot_bode(FOM, unit='rpm'), 'unit must be'),
        (lambda: plot_bode(FOM, ax=plt.subplots(2)[1]), '6 by 2 axes'),
        (lambda: plot_bode(random_model(0, 4, 9, 1)), 'too many'),
        (lambda: plot_bode(lambda s: 1 / s), 'Pass band'),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((InputError, TypeError), match=message):
        call()


@pytest.mark.parametrize('step', [0, 0.5])
def test_the_remedy_for_an_improper_model_works(step):
    model = LTIModel.from_matrices(np.eye(2), np.eye(2)[:, 1:], -np.eye(2)[:1], None, np.eye(2, k=1), step)  # H(s) = s
    with pytest.raises(ImproperModelError, match='python-control.*fast pole') as caught:
        to_control(model)
    call = str(caught.value).partition('to_control')[2].partition('))')[0] + '))'
    system = to_control(eval(call, {'model': model, 'LTIModel': LTIModel, 'I': np.eye(1), 'w': 1e3}))
    assert system(2j) == pytest.approx(1 if step else 2j / (1 + 2j / 1e3))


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
