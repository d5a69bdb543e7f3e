"""The pymor-spa command."""

import itertools
import json
import os
import subprocess
import sys
import time
from importlib.metadata import version
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.io as spio
from support.data import TEST_FILES, data_file
from support.models import random_model
from support.responses import assert_same_response
from support.samples import S
from support.structures import bar
from support.textbook import balanced, textbook_spa

from pymor_spa import LRSPAReductor, compare, fit, load_model, sample, save_model, save_samples
from pymor_spa.cli import commands, main
from pymor_spa.examples import heat_model

FOM = random_model(0, 8)
FILES = TEST_FILES / 'instruments'


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_model(FOM, 'model.mat')
    for name in ('sweep.csv', 'sweep.mat'):
        save_samples(sample(FOM, np.geomspace(0.01, 100, 60)), name)

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)


@pytest.mark.slow
def test_demo_keeps_results_and_progress_apart():
    result = python('-m', 'pymor_spa', 'demo', '--json')
    figures = json.loads(result.stdout)
    assert figures['original_order'] >= 10_000 and figures['dc_error'] < 1e-10
    assert figures['worst_error'] <= figures['error_bound']
    assert figures['step_final'] == pytest.approx(figures['steady_state'], rel=1e-6)
    assert 'of at most 10 digits' in result.stderr


def test_help_imports_nothing_slow():
    result = python('-X', 'importtime', '-m', 'pymor_spa', 'reduce', '--help')
    assert '--tol' in result.stdout and 'numpy' not in result.stderr


@pytest.mark.parametrize(('options', 's0'), [('', 0), ('--method bt --check full', np.inf)])
def test_reduce_a_model(run, options, s0):
    code, out, err = run(f'reduce model.mat -r 3 -o rom.npz -q {options}')
    assert (code, err) == (0, '') and '8 -> 3' in out and 'Error bound' in out
    assert_same_response(load_model('rom.npz'), textbook_spa(FOM, 3, s0))


@pytest.mark.parametrize(
    ('line', 'method'),
    [('sweep.csv', 'fit'), ('sweep.mat', 'fit'), ('sweep.csv --method quadspa --gramians interpolant', 'quadspa')],
)
def test_reduce_samples(run, line, method):
    code, out, _ = run(f'reduce {line} --tol 0.01 --json -q')
    assert code == 0 and json.loads(out)['method'] == method and json.loads(out)['rms_error'] <= 0.01


def test_hsv(run):
    np.testing.assert_allclose(json.loads(run('hsv model.mat -n 5 --json')[1])['hsv'], balanced(FOM)[1][:5])
    assert 'Error estimate' in run('hsv sweep.csv')[1]


@pytest.mark.slow
@pytest.mark.parametrize('line', ['reduce model.mat -r 3', 'reduce sweep.csv -r 3', 'hsv model.mat'])
def test_plots(run, tmp_path, line):
    assert run(f'{line} --plot report.png')[0] == 0
    assert (tmp_path / 'report.png').read_bytes().startswith(b'\x89PNG')


@pytest.mark.parametrize(
    ('line', 'message'),
    [
        ('reduce absent.mat -r 3', 'does not exist'),
        ('reduce model.mat', 'required'),
        ('reduce model.mat -r 0', 'positive integer'),
        ('reduce model.mat --tol nan', 'positive number'),
        ('reduce model.mat -r 30', 'below the order'),
        ('reduce model.mat -r 3 --method fit', 'does not apply'),
        ('reduce model.mat -r 3 --unit Hz', 'no effect'),
        ('reduce model.mat -r 3 --stability-margin -1', '0 or a positive number'),
        ('reduce sweep.csv -r 3 --stability-margin 0', 'no effect'),
        ('reduce sweep.csv -r 3 --unit furlong', 'unit must be'),
        ('reduce absent.xyz -r 3', 'does not exist'),
        ('reduce sweep.csv --method quadspa', 'required'),
        ('reduce sweep.csv --dc-gain 1,5', 'expected a number'),
        ('reduce sweep.csv -r 2 --method quadbt --dc-gain 1', 'no effect'),
        ('reduce sweep.csv --passive', '--passive scattering'),
        ('reduce sweep.csv --relative', 'no effect'),
        ('reduce model.mat -r 3 --passive', 'no effect'),
        ('reduce model.mat -r 3 --band 1 2', 'needs a unit'),
        ('reduce model.mat -r 3 --band 2Hz 1Hz', 'below its high end'),
        ('reduce model.mat -r 3 --damping-ratio 0.1 --rayleigh 1 1', 'not allowed'),
        ('reduce . -r 3', 'no Matrix Market'),
    ],
)
def test_mistakes_give_one_line(run, line, message):
    code, out, err = run(f'{line} -q')
    assert code != 0 and out == '' and err.count('\n') == 1 and message in err


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        ('-o nowhere/rom.mat', 'does not exist'),
        ('-o rom.xls', 'must end in'),
        ('--plot report.bmp', 'must end in'),
        ('-o sweep.mat', '--force'),
        ('-o model.mat --force', 'input file'),
    ],
)
def test_outputs_are_checked_first(run, monkeypatch, options, message):
    monkeypatch.setattr(commands, 'load_model', None)
    code, _, err = run(f'reduce model.mat -r 3 {options}')
    assert code == 1 and message in err


def test_force_replaces(run):
    assert run('reduce model.mat -r 3 -o sweep.mat --force')[0] == 0
    assert load_model('sweep.mat').order == 3


def test_interrupt_leaves_no_file(run, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    before = sorted(os.listdir())
    monkeypatch.setattr(os, 'fsync', interrupt)
    for name in ('rom.mat', 'sweep.mat'):  # the second exists
        code, _, err = run(f'reduce model.mat -r 3 --force -o {name}')
        assert code == 130 and 'No file was written' in err
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize('name', ['rom.mat', 'sweep.mat'])
def test_interrupt_names_the_file_that_is_written(run, monkeypatch, name):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr('pymor_spa.cli.commands._summary', interrupt)
    code, _, err = run(f'reduce model.mat -r 3 --force -o {name} --plot report.png')
    assert code == 130 and f'has written {name} in full' in err and 'report' not in err
    assert load_model(name).order == 3


@pytest.mark.slow
def test_worst_error_does_not_depend_on_the_clock(run, monkeypatch):
    ticks = itertools.count(step=100.0)
    monkeypatch.setattr(time, 'monotonic', lambda: next(ticks))
    figures = json.loads(run(f'reduce {data_file("models/iss.mat")} -r 20 -q --json')[1])
    assert figures['exact'] and figures['worst_error'] == pytest.approx(1.21e-3, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize('points', [26, 46])
def test_quick_check_looks_at_few_frequencies_and_agrees_with_the_full_one(run, points):
    save_model(heat_model(points), 'heat.mat')
    quick, full = (json.loads(run(f'reduce heat.mat -r 3 -q --json --check {c}')[1]) for c in ('quick', 'full'))
    assert quick['frequency_count'] <= 6 < full['frequency_count'] and not quick['exact']
    assert quick['worst_error'] == pytest.approx(full['worst_error'], rel=1e-4)


@pytest.mark.parametrize(('factor', 'warns'), [(1, False), (0.9995, False), (0.99, True)])
def test_error_above_the_bound_warns(run, monkeypatch, factor, warns):
    # Discarding one state gives an error of exactly twice its Hankel value.
    bounds = np.full(8, factor * 2 * balanced(FOM)[1][-1])
    monkeypatch.setattr(commands, 'bounds_of', lambda _: bounds)
    code, _, err = run('reduce model.mat -r 7 -q')
    assert code == 0 and ('exceeds the error bound' in err) == warns


def test_full_order_leaves_only_rounding_errors(run):
    figures = json.loads(run('reduce model.mat -r 8 -q --json')[1])
    assert figures['worst_error'] <= figures['error_bound'] < 1e-11 and figures['warnings'] == []


@pytest.mark.parametrize('command', ['reduce model.mat -r 3', 'hsv model.mat'])
def test_stability_margin_is_passed_only_when_given(run, monkeypatch, command):
    seen = []
    monkeypatch.setattr(commands, 'LRSPAReductor', lambda fom, **options: seen.append(options) or LRSPAReductor(fom))
    for option in ('', '--stability-margin 0', '--stability-margin 1e-3'):
        assert run(f'{command} -q {option}')[0] == 0
    assert seen == [{}, {'stability_margin': 0}, {'stability_margin': 1e-3}]


def test_version(run):
    assert run('--version')[:2] == (0, f'pymor-spa {version("pymor-spa")}\n')


def test_automatic_order_with_a_trace_and_a_dc_gain(run, tmp_path):
    f = np.geomspace(0.1, 10, 30)
    H = -2 / (1 + 1j * f)
    table = np.column_stack([f, f, f, H.real, H.imag])
    np.savetxt(tmp_path / 'sweep.any', table, header='Hz CH1_re CH1_im CH2_re CH2_im')
    code, out, _ = run('reduce sweep.any --trace CH2 -q')
    assert code == 0 and out.splitlines()[1].split() == ['Order', '1'] and ' Hz' in out
    for method in ('fit', 'quadspa'):
        assert run(f'reduce sweep.any --trace CH2 -r 1 --dc-gain -2.001 --method {method} -o a.mat --force -q')[0] == 0
        assert load_model('a.mat').transfer_function.eval_tf(0) == pytest.approx(-2.001)


@pytest.mark.parametrize(
    ('flags', 'keywords', 'check'),
    [
        ('--band 1Hz 2kHz', {'band': (2 * np.pi, 4000 * np.pi)}, ['band']),
        ('--band 0 2rad/s', {'band': (0, 2)}, ['band']),
        ('--band 1 2 --unit Hz', {'band': (2 * np.pi, 4 * np.pi)}, ['band']),
        ('--relative', {'balancing': 'relative'}, ['relative']),
    ],
)
def test_band_and_relative_reach_the_reductor_and_the_check(run, monkeypatch, flags, keywords, check):
    seen, compare = [], commands.compare_with_surrogate

    class Reductor(LRSPAReductor):
        def __init__(self, fom, **options):
            seen.append(options)
            super().__init__(fom, **options)

    monkeypatch.setattr(commands, 'LRSPAReductor', Reductor)
    monkeypatch.setattr(
        commands,
        'compare_with_surrogate',
        lambda *models, quick, **more: seen.append(more) or compare(*models, quick=quick),
    )
    bound = json.loads(run(f'reduce model.mat -r 3 -q --json {flags}')[1])['error_bound']
    assert bound == (None if 'relative' in check else pytest.approx(2 * balanced(FOM)[1][3:].sum()))
    assert seen[0] == keywords and list(seen[1]) == check and seen[1].get('band') == keywords.get('band')
    assert json.loads(run(f'hsv model.mat -n 3 -q --json {flags}')[1])['error_bounds'][2] == bound


@pytest.mark.parametrize(
    ('flags', 'keywords'),
    [('--damping-ratio 0.02', {'damping_ratio': 0.02}), ('--rayleigh 0 0.1', {'rayleigh': (0, 0.1)})],
)
def test_added_damping_is_part_of_the_original(run, monkeypatch, flags, keywords):
    spio.savemat('undamped.mat', {'M': np.eye(2), 'K': np.diag([1.0, 4]), 'B': np.ones((2, 1)), 'C': np.ones((1, 2))})
    seen = []
    monkeypatch.setattr(commands, 'LRSPAReductor', lambda fom, **more: seen.append(more) or LRSPAReductor(fom, **more))
    figures = json.loads(run(f'reduce undamped.mat -r 2 -q --json {flags}')[1])
    assert seen == [keywords] and figures['warnings'] == [] and figures['original_order'] == 4
    assert 0 < figures['worst_error'] <= figures['error_bound']


@pytest.mark.parametrize(
    ('gain', 'flags', 'keywords', 'verdict'),
    [
        (0.5, '', {}, False),
        (2, '', {}, None),
        (2, '--passive', {'passive': 'scattering'}, False),
        (2, '--passive immittance', {'passive': 'immittance'}, True),
    ],
)
def test_passivity(run, monkeypatch, gain, flags, keywords, verdict):
    save_samples(sample(lambda s: gain / (s + 1), np.geomspace(0.1, 10, 20)), 'lag.s1p')
    seen, judge = [], SimpleNamespace(is_passive=lambda system, kind: system.order == 1 and kind == 'immittance')
    monkeypatch.setattr(commands, 'fit', lambda samples, r, tol, **options: seen.append(options) or fit(samples, r=r))
    monkeypatch.setitem(sys.modules, 'pymor_spa.response.passivity', judge)
    assert json.loads(run(f'reduce lag.s1p -r 1 -q --json {flags}')[1]).get('passive') is verdict
    assert seen == [keywords]


@pytest.mark.usefixtures('large')
@pytest.mark.parametrize('flag', ['--damping-ratio 0.02', '--rayleigh 1 1e-6'])
def test_damping_on_the_command_line(flag, tmp_path, capsys):
    M, K, B, *_ = bar()
    scipy.io.savemat(tmp_path / 'bar.mat', {'M': M, 'K': K, 'B': B, 'Cp': B.T})
    assert main(['reduce', str(tmp_path / 'bar.mat'), '-r', '8', '-q', '--json', *flag.split()]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures['original_order'] == 2 * len(B) and figures['warnings'] == []
    assert figures['stable'] and 0 < figures['worst_error'] <= figures['error_bound']


def test_summary_has_the_dc_gain(capsys):
    assert main(['reduce', str(FILES / 'two_cycles.csv'), '-r', '1', '--json']) == 0
    assert json.loads(capsys.readouterr().out)['dc_gain'] == pytest.approx(11, rel=1e-3)
    assert 'DC gain         -0.5, extrapolated' in repr(compare((S, -1 / (S + 2)), ([[-2]], [[1]], [[-1]])))
