"""balred, and the models of python-control and scipy.signal on their way in and out."""

import control
import numpy as np
import pytest
import scipy.signal
import scipy.signal as signal
import scipy.sparse as sps
from pymor.core import pickle
from pymor.models.iosys import LTIModel
from support.models import random_matrices, random_model
from support.responses import assert_same_response, poles, response
from support.textbook import textbook_spa

from pymor_spa import ImproperModelError, InputError, LRSPAReductor, balred, compare, from_control, to_control

A, B, C, D = random_matrices(0, 6, 2, 3)
FOM = LTIModel.from_matrices(A, B, C, D)
NAMES = {'inputs': ['force', 'heat'], 'outputs': ['x', 'y', 'z'], 'name': 'plant'}
POINTS = np.array([0.3j, 2j, 1 + 40j])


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


@pytest.mark.parametrize('step', [0, 0.5])
def test_the_remedy_for_an_improper_model_works(step):
    model = LTIModel.from_matrices(np.eye(2), np.eye(2)[:, 1:], -np.eye(2)[:1], None, np.eye(2, k=1), step)  # H(s) = s
    with pytest.raises(ImproperModelError, match='python-control.*fast pole') as caught:
        to_control(model)
    call = str(caught.value).partition('to_control')[2].partition('))')[0] + '))'
    system = to_control(eval(call, {'model': model, 'LTIModel': LTIModel, 'I': np.eye(1), 'w': 1e3}))
    assert system(2j) == pytest.approx(1 if step else 2j / (1 + 2j / 1e3))


@pytest.mark.parametrize('discrete', [False, True])
def test_to_control_and_back(discrete):
    model = random_model(1, mass=True, discrete=discrete)
    system = to_control(model, inputs=['force', 'heat'], name='plant')
    assert (system.dt, system.input_labels, system.name) == (model.sampling_time, ['force', 'heat'], 'plant')
    np.testing.assert_allclose(np.moveaxis(system(POINTS), -1, 0), response(model, POINTS), atol=1e-10)
    assert_same_response(from_control(system), model)


def test_to_control_moves_an_algebraic_state_into_d():
    model = LTIModel.from_matrices(-np.eye(2), np.ones((2, 1)), np.array([[1.0, 3.0]]), E=np.diag([1.0, 0.0]))
    system = to_control(model)
    assert system.nstates == 1
    assert system(2j) == pytest.approx(3 + 1 / (1 + 2j))


def test_transfer_matrix():
    system = control.tf([[[1, 2], [3]], [[0], [2, 0, 1]]], [[[1, 3, 1], [2]], [[1], [4, 1, 5]]])
    np.testing.assert_allclose(response(from_control(system), POINTS), np.moveaxis(system(POINTS), -1, 0), atol=1e-12)
    with pytest.raises(ImproperModelError):
        from_control(control.tf([1, 0, 0], [1, 1]))


@pytest.mark.parametrize(('dt', 'expected'), [(True, 1), (None, 0), (0, 0), (0.25, 0.25)])
def test_time_base(dt, expected):
    assert from_control(control.tf([1], [1, 0.5], dt)).sampling_time == expected


@pytest.mark.parametrize(
    'design',
    [
        scipy.signal.butter(8, 0.01, output='zpk'),
        scipy.signal.ellip(11, 0.5, 80, 1e-3, output='zpk'),
        scipy.signal.cheby1(6, 1, [0.2, 0.22], 'bandpass', output='zpk'),
        ([0.5], [0, 0.9, 0.3 + 0.4j, 0.3 - 0.4j], 2.0),
    ],
    ids=['low-pass', 'elliptic', 'band-pass', 'with a delay'],
)
def test_zeros_and_poles_are_not_multiplied_out(design):
    zeros, roots, gain = map(np.asarray, design)
    rom = LRSPAReductor(scipy.signal.dlti(*design)).reduce(len(roots))
    z = np.exp(1j * np.append(np.geomspace(1e-4, 3, 200), np.linspace(0.6, 0.7, 50)))[:, None]
    exact = gain * np.prod(z - zeros, axis=1) / np.prod(z - roots, axis=1)
    np.testing.assert_allclose(response(rom, z.ravel()).ravel(), exact, atol=1e-8 * abs(exact).max())
    assert abs(poles(rom)).max() == pytest.approx(abs(roots).max(), abs=1e-8)


@pytest.mark.parametrize('cutoff', [1e-3, 1, 1e9])
def test_analogue_filter_of_a_high_order(cutoff):
    zeros, roots, gain = scipy.signal.butter(24, cutoff, analog=True, output='zpk')
    rom, omega = LRSPAReductor(scipy.signal.lti(zeros, roots, gain)).reduce(tol=1e-6), np.geomspace(0.1, 3, 30)
    np.testing.assert_allclose(abs(response(rom, 1j * cutoff * omega).ravel()), (1 + omega**48) ** -0.5, atol=1e-6)


def test_roots_that_make_no_real_proper_model():
    with pytest.raises(ImproperModelError, match='higher degree'):
        from_control(scipy.signal.lti([1, 2], [-1], 1))
    with pytest.raises(InputError, match='conjugate'):
        from_control(scipy.signal.lti([], [-1 + 1j, -2], 1))
    assert response(from_control(scipy.signal.lti([], [], 3)), [1j]).item() == 3


@pytest.mark.parametrize(('step', 'alpha'), [(0, -1.5), (0.1, np.exp(-0.15))])
def test_alpha_keeps_the_poles_beyond_it(step, alpha):
    plant = control.ss(-np.diag([0.5, 1, 2, 4, 8]), np.ones((5, 1)), [[1e-3, 1e-3, 1, 1, 1]], 0)
    plant = control.c2d(plant, step) if step else plant
    small = balred(plant, 3, 'matchdc', alpha)
    np.testing.assert_allclose(np.sort(small.poles().real)[1:], np.sort(plant.poles().real)[3:], rtol=1e-10)
    np.testing.assert_allclose(balred(plant, 3, alpha=float(step > 0)).A, balred(plant, 3).A)
    for options in ({'alpha': 2}, {'alpha': 'low'}, {'alpha': alpha, 'stability_margin': 1}):
        with pytest.raises(InputError, match='alpha'):
            balred(plant, 3, **options)


def test_alpha_agrees_with_python_control():
    pytest.importorskip('slycot', reason='control.balred needs the slycot extra.')
    plant = control.ss(*random_matrices(0))
    ours, theirs = (function(plant, 8, 'matchdc', alpha=-0.6) for function in (balred, control.balred))
    np.testing.assert_allclose(ours(1j), theirs(1j), rtol=1e-8)
