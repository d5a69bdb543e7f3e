"""Loads and sensors on the nodes of an export, and where their names go."""

import json

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.io as spio
from support.fem_files import CALCULIX, DAMPING, PUNCH, K, M, dmig, triplets, write

from pymor_spa import (
    InputError,
    LRSPAReductor,
    SPAWarning,
    balred,
    load_model,
    plot_bode,
    plot_response,
    plot_step,
    save_model,
    to_control,
)
from pymor_spa.analysis.plots.report import reduction_figure
from pymor_spa.cli import main

pytestmark = pytest.mark.filterwarnings('ignore:The file has M and K but no damping')


@pytest.mark.parametrize(
    ('files', 'load', 'message'),
    [
        ({}, None, r"B is missing.*loads=\['7.x'\] \(--load 7.x\)"),
        ({}, '8.z', 'node 8, which is not in the matrices: it is fixed, tied to other nodes or unknown'),
        ({}, '7.y', 'direction that is fixed or that the node does not have. Choose from 7.x, 7.z'),
        ({}, 7, 'needs a direction. Choose from 7.x, 7.z'),
        ({}, ['7.z', '7.3'], '7.3 is given twice'),
        ({}, [7.3], 'must list nodes'),
        ({}, [], 'must list nodes'),
        ({}, '7 z', 'must list nodes'),
        ({'job.dof': '7.1\n7.1\n8.1'}, '7.x', 'stands for the unknowns 1, 2'),
        ({'job.dof': '7.1\n7.1\n8.1'}, None, '--load 8.x'),
        ({'job.sti': triplets(np.diag([1e36, 1, 1]))}, '7.x', r'is fixed: its stiffness is 1e\+36'),
        ({'job.sti': triplets(np.diag([1e36, 1, 1]))}, None, '--load 7.z'),
        (dict.fromkeys(['job.sti', 'job.mas'], triplets(np.diag([0, 1, 1]))), '7.x', 'neither stiffness nor mass'),
    ],
)
def test_faulty_loads(tmp_path, files, load, message):
    with pytest.raises(InputError, match=message):
        load_model(write(tmp_path, CALCULIX | files), loads=load)


def test_ports_by_number(tmp_path):
    path = tmp_path / 'a.npz'
    np.savez(path, M=M, K=K)
    with pytest.raises(InputError, match=r'--load 1\).*from 1 to 3'):
        load_model(path)
    for load in (0, 4, '2.x'):
        with pytest.raises(InputError, match='number of an unknown, from 1 to 3'):
            load_model(path, loads=[load])
    np.savez(path, M=M, K=K, B=np.ones((3, 1)), Cv=np.ones((1, 3)), D=[[5]])
    flexibility = np.linalg.inv(K - M / 100)
    for ports, gain in [({'loads': np.array([3])}, flexibility[2, 2]), ({'sensors': [2]}, flexibility[1].sum())]:
        np.testing.assert_allclose(load_model(path, **ports).transfer_function.eval_tf(0.1j), gain)


@pytest.fixture
def named(tmp_path):
    path = write(tmp_path, {'a.pch': PUNCH + dmig('BAAX', DAMPING)})
    return load_model(path, loads=['7.z'], sensors=['7.z', '12.5'])


@pytest.mark.parametrize('name', ['rom.mat', 'rom.npz'])
def test_names_reach_python_control(tmp_path, named, name):
    save_model(LRSPAReductor(named).reduce(2), tmp_path / name)
    for system in (to_control(named), balred(named, 2), to_control(load_model(tmp_path / name))):
        assert (system.input_labels, system.output_labels) == (['load_7_z'], ['sensor_7_z', 'sensor_12_5'])
        connected = control.interconnect([system], inputs='load_7_z', outputs='sensor_7_z', check_unused=False)
        assert connected.dcgain() == pytest.approx(np.linalg.inv(K)[1, 1])


def test_stored_names_are_checked_and_stay_text(tmp_path):
    variables = {'A': -K, 'B': np.ones((3, 1)), 'C': np.ones((1, 3)), 'pymor_spa_sensors': r'$\nothing$'}
    spio.savemat(tmp_path / 'a.mat', variables | {'pymor_spa_loads': '1.x 2.x'})
    with pytest.warns(SPAWarning, match='pymor_spa_loads.*ignored'):
        model = load_model(tmp_path / 'a.mat')
    for ax in (plot_bode(model)[0], plot_step(model, model), plot_response(model, model)):
        ax.figure.canvas.draw()
        assert r'$\nothing$' in ax.get_title() + ax.get_ylabel()
    reduction_figure('', model, model, None, None).savefig(tmp_path / 'a.png')
    plt.close('all')


def test_names_reach_the_plots(named):
    rom = LRSPAReductor(named).reduce(2)
    assert plot_bode(named, output=1)[0].get_title() == 'From load 7.z to sensor 12.5'
    assert plot_step(None, {'small': rom}, output=1).get_ylabel() == 'Sensor 12.5, after a step in load 7.z'
    assert plot_response(named, [rom]).get_title() == 'Loads: 7.z; Sensors: 7.z, 12.5'
    plt.close('all')


def test_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, CALCULIX | {'one': triplets(K), 'two': triplets(M), 'sweep.csv': 'freq_hz,re,im\n1,1,0\n'})
    job = 'job.sti --load 7.z --sensor 7.z --sensor 12.ry --damping-ratio 0.01 -q'
    assert main(f'reduce {job} -r 2 -o rom.mat --json'.split()) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures['loads'], figures['sensors'], figures['warnings']) == (['7.z'], ['7.z', '12.ry'], [])
    np.testing.assert_allclose(load_model('rom.mat').transfer_function.eval_tf(0), np.linalg.inv(K)[1:, 1:2])
    for line, code, text in [
        (f'reduce {job} -r 2', 0, '7.z, 12.ry'),
        ('hsv one --mass two --load 2 --rayleigh 0.1 0', 0, 'Hankel value'),
        ('hsv job.mas', 1, '--load 7.x'),
        ('hsv sweep.csv --load 1', 1, '--load has no effect on samples'),
    ]:
        assert main(line.split()) == code and text in ''.join(capsys.readouterr())
    with pytest.raises(SystemExit):
        main(['hsv', 'job.sti', '--damping', '0'])
    assert 'expected a positive number' in capsys.readouterr().err
    (tmp_path / 'job.mas').unlink()
    assert main(['hsv', 'job.sti']) == 1 and '--mass' in capsys.readouterr().err


def test_loads_from_a_generator_are_the_sensors_too(tmp_path):
    model = load_model(write(tmp_path, CALCULIX), loads=(f'7.{axis}' for axis in 'xz'))
    np.testing.assert_array_equal(model.Cp.matrix, model.B.matrix.T)
    assert model.dim_input == 2
