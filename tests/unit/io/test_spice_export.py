"""What a subcircuit holds, and which models are refused. None of this needs ngspice."""

import control
import numpy as np
import pytest
from support.circuits import elements, series, tee, touchstone
from support.models import lti, random_model
from support.responses import response

from pymor_spa import InputError, LRSPAReductor, SPAWarning, fit, save_model
from pymor_spa.cli import main
from pymor_spa.examples import heat_model


@pytest.fixture
def path(tmp_path):
    return tmp_path / 'part.cir'


def test_output_that_is_all_rounding_is_no_reason_to_keep_dense_states(path):
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20)))[0]
    save_model((Q.T @ np.diag(-np.arange(1.0, 21)) @ Q, Q[0], Q[:2]), path)
    assert len(elements(path)) < 6 * 20


@pytest.mark.parametrize(('modes', 'ohms'), [('D1,2 D1,2', (50, 50)), ('S1 S3', (50, 50)), ('D1,2 C1,2', (50, 75))])
def test_impossible_modes_are_refused(path, modes, ohms):
    with pytest.raises(InputError, match='mixed-mode order'):
        save_model(fit(touchstone(path.parent, 'Z', tee, ohms, modes), r=3), path)


def test_the_kind_of_a_file_is_not_contradicted_and_not_given_to_a_part(path):
    samples = touchstone(path.parent, 'Z', tee)
    with pytest.raises(InputError, match='holds Z parameters'):
        save_model(LRSPAReductor(fit(samples, r=3)).reduce(2), path, ports='admittance')
    for model, ports in ((fit(samples, r=3), 'signal'), (fit(samples._replace(Hs=samples.Hs[:, :1, 1:]), r=2), None)):
        save_model(model, path, ports=ports)
        assert '.subckt part in1 ' in path.read_text()


@pytest.mark.parametrize(
    ('model', 'ports'),
    [
        (series(R=-0.1), 'impedance'),
        (series(L=-1e-3), 'impedance'),
        (series(C=-1e-6), 'admittance'),
        (series(R=0, L=1e-9, C=1), 'scattering'),
        (
            lti((np.eye(4), -np.eye(4, 2, -2), np.array([[1.0, 1, 0, 0], [0, 1, 0, 0]]), None, np.eye(4, k=2))),
            'impedance',
        ),
        (control.tf([1.01], [1, 1]), 'scattering'),
        (control.tf([1], [1, 2, 1]), 'impedance'),
        (control.tf([1, 0, 1], [1, 0, 0]), 'impedance'),
        (control.tf([-1], [1, -1]), 'impedance'),
    ],
)
def test_active_ports_get_a_warning_and_a_file(path, model, ports):
    with pytest.warns(SPAWarning, match='not passive.*passive='):
        save_model(model, path, ports=ports)
    assert elements(path)
    save_model(model, path)


@pytest.mark.parametrize('model', [series(), control.tf([1, 0], [1, 1, 1]), control.tf([1], [1, 0])])
def test_no_foster_table_for_other_impedances(path, model):
    save_model(model, path, ports='impedance')
    assert 'no Foster table' in path.read_text()


def test_same_bytes(path):
    texts = set()
    for _ in range(2):
        save_model(LRSPAReductor(heat_model(8)).reduce(5), path)
        texts.add(path.read_bytes())
    assert len(texts) == 1


@pytest.mark.parametrize(
    ('model', 'name', 'options', 'message'),
    [
        (random_model(0, discrete=True), 'a.cir', {}, 'discrete. Save it as .fmu'),
        (random_model(0, m=1), 'a.cir', {'ports': 'impedance'}, 'one output for each input'),
        (random_model(0), 'a.cir', {'ports': 'thermal'}, 'ports must be'),
        (random_model(0), 'a.cir', {'reference_impedance': 50}, "is for ports='scattering'"),
        (random_model(0), 'a.cir', {'ports': 'scattering', 'reference_impedance': -1}, 'positive number of ohms'),
        (random_model(0), 'a.mat', {'ports': 'signal'}, 'for a subcircuit'),
        (heat_model(50), 'a.sp', {}, 'Reduce it first'),
    ],
)
def test_refusals_leave_the_old_file(tmp_path, model, name, options, message):
    (tmp_path / name).write_text('old')
    with pytest.raises(InputError, match=message):
        save_model(model, tmp_path / name, **options)
    assert [each.read_text() for each in tmp_path.iterdir()] == ['old']


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        ('-o a.cir --sampling-time 0.1', 'is discrete'),
        ('-o a.cir --ports impedance', 'one output for each'),
        ('-o a.mat --ports signal', '--ports is for'),
    ],
)
def test_command_refuses_before_it_reduces(tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    save_model(random_model(0, m=1), 'model.mat')
    assert main(['reduce', 'model.mat', '-r', '99', *options.split()]) == 1  # the reduction would refuse that order
    assert message in capsys.readouterr().err


def nodal_response(path, s):
    """Return the outputs' voltages for a volt at each input. The subcircuit has R, C, G and an E at each output."""
    parts = elements(path)
    nodes = sorted({node for _, *pins, _ in parts for node in pins})
    unit = dict(zip(nodes, np.eye(len(nodes)), strict=True))
    Y = np.zeros((len(nodes), len(nodes)), complex)
    outputs = []
    for name, *pins, value in parts:
        across = unit[pins[0]] - unit[pins[1]]
        control = unit[pins[-2]] - unit[pins[-1]]
        if name[0] == 'E':
            outputs.append(float(value) * control)
        else:
            admittance = {'R': 1 / float(value), 'C': s * float(value), 'G': float(value)}[name[0]]
            Y += admittance * np.outer(across, control)
    driven = [k for k, node in enumerate(nodes) if node.startswith('in')]
    inner = [k for k, node in enumerate(nodes) if not node.startswith(('in', 'out', 'ref'))]
    return np.array(outputs)[:, inner] @ np.linalg.solve(Y[np.ix_(inner, inner)], -Y[np.ix_(inner, driven)])


def test_nodal_analysis_gives_the_transfer_function(path):
    model = random_model(0, 7, 2, 3, mass=True)
    save_model(model, path)
    points = [0, 0.3j, 2j, 50j]
    np.testing.assert_allclose([nodal_response(path, s) for s in points], response(model, points), rtol=1e-9)
