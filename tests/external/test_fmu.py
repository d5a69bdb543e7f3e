"""FMUs, judged by FMPy and by the C compiler."""

import ctypes
import os
import re
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import control
import mpmath
import numpy as np
import pytest
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional, GenericParameterFunctional
from support.calculix import clamped_bar
from support.models import lti, random_matrices, random_model
from support.responses import abcd
from support.simulators import HOSTILE, import_fmpy, instance, simulated

from pymor_spa import (
    ImproperModelError,
    InputError,
    LRSPAReductor,
    ParametricReductor,
    SPAWarning,
    load_model,
    save_model,
    to_control,
)
from pymor_spa.cli import main
from pymor_spa.examples import heat_model, package_model
from pymor_spa.models.affine.formulas import _ARITY

fmpy = import_fmpy()
MODES = ['CoSimulation', 'ModelExchange']
STRICT = ['cc', '-std=c99', '-Wall', '-Wextra', '-pedantic', '-Werror']


@pytest.fixture(autouse=True)
def quick_compiler(monkeypatch):
    """Optimizing takes most of these tests' time."""
    monkeypatch.setattr('pymor_spa.io.simulators.sources._COMPILER_FLAGS', ('-shared', '-fPIC'))


@pytest.fixture
def path(tmp_path):
    return tmp_path / 'part.fmu'


def saved(model, path):
    from fmpy.validation import validate_fmu

    save_model(model, path)
    assert validate_fmu(str(path)) == []
    return path


def assert_close(found, expected, tolerance):
    assert abs(np.asarray(found) - expected).max() <= tolerance * abs(np.asarray(expected)).max()


def assert_steps_alike(path, system, times, start=0, **options):
    u = np.outer(1 + np.arange(system.ninputs), np.ones(len(times)))
    expected = control.forced_response(system, times, u, start, squeeze=False).outputs
    assert_close(simulated(path, MODES[0], times, u, **options), expected, 1e-10)
    assert_close(simulated(path, MODES[1], times, u, relative_tolerance=1e-9, **options), expected, 1e-6)


def start_of(model):
    return model.initial_data.as_range_array().to_numpy()[:, 0]


def affine(expression, sizes, *, in_E=False):
    one, factor = NumpyMatrixOperator(np.ones((1, 1))), expression
    if isinstance(expression, str):
        factor = ExpressionParameterFunctional(expression, sizes)
    return LTIModel(-one, one, one, E=factor * one) if in_E else LTIModel(-one, one, one, factor * one)


@pytest.fixture(scope='module')
def package(tmp_path_factory):
    fom = package_model(8)
    space = fom.parameters.space({'top': (10, 1e3), 'bottom': (1, 100)})
    rom = ParametricReductor(fom, space, initial_state=np.linspace(0, 5, fom.order)).reduce(10)
    return rom, saved(rom, tmp_path_factory.mktemp('fmu') / 'package.fmu')


@pytest.mark.parametrize(('rate', 'gain'), [(1, 1), (1e7, 1e-9), (1e-5, 1e9)])
def test_both_modes_agree_with_python_control_in_any_units(path, rate, gain):
    A, B, C, D = random_matrices(0, 9, 2, 3)
    system = control.ss(rate * A, rate * gain * B, C, gain * D)
    assert_steps_alike(saved(system, path), system, np.linspace(0, 20 / rate, 41))


def test_initial_state_is_kept(path):
    rom = LRSPAReductor(heat_model(8), initial_state=np.linspace(0, 9, 64)).reduce(8)
    assert_steps_alike(saved(rom, path), to_control(rom), np.linspace(0, 0.2, 21), start_of(rom))
    assert float(fmpy.read_model_description(path).defaultExperiment.stopTime) == rom.T


def test_huge_dc_gain_does_not_loosen_the_solver(path):
    system = control.ss(np.diag([-1e-14, -1, -30]), [[1e-6], [1], [30]], [[1e6, 1, 1]], 0)
    times = np.linspace(0, 3, 31)
    assert_close(
        simulated(saved(system, path), MODES[1], times, [1 + 0 * times]),
        control.step_response(system, times).y[0],
        1e-4,
    )


def test_nominals_follow_the_states_but_not_the_weakest(path):
    model = lti((-np.diag([1.0, 2, 3]), np.array([[1e-9], [1e-9], [1e-25]]), np.ones((1, 3))))
    model, times = model.with_(C=ExpressionParameterFunctional('k[0]', {'k': 1}) * model.C), np.linspace(0, 99, 100)
    expected = control.step_response(to_control(model, 1), times).y[0]
    assert_close(simulated(saved(model, path), MODES[1], times, [1 + 0 * times]), expected, 1e-4)
    assert all(1e-10 < float(v.nominal) < 1e-8 for v in fmpy.read_model_description(path).modelVariables if v.nominal)


def test_ramps_are_exact_and_a_state_can_be_restored(path):
    model, times = random_model(1, mass=True), np.linspace(0, 12, 9)
    u = np.random.default_rng(0).standard_normal((2, 9))
    expected = control.forced_response(control.ss(*abcd(model)), times, u).outputs
    with instance(saved(model, path)) as (unit, _):
        for k in range(8):
            state = unit.getFMUstate()
            unit.setReal([0, 1], [5, 5])
            unit.doStep(times[k], 0.1 * k)
            unit.setFMUstate(state)
            unit.freeFMUstate(state)
            unit.setReal([0, 1], list(u[:, k]))
            unit.setRealInputDerivatives([0, 1], [1, 1], list((u[:, k + 1] - u[:, k]) / 1.5))
            unit.doStep(times[k], 1.5)
            assert_close(unit.getReal([2, 3]), expected[:, k + 1], 1e-11)


@pytest.mark.parametrize('is_parametric', [False, True])
def test_stiff_model_at_any_step_against_50_digits(path, is_parametric):
    rates = 10.0 ** np.arange(-6, 10, 3)
    A, B, C = np.diag(rates[1:], -1) - np.diag(rates), rates[:, None] * np.eye(6, 1), np.ones((1, 6))
    model = lti((A, B, C))
    if is_parametric:  # that keeps A in one block
        model = model.with_(C=ExpressionParameterFunctional('k[0]', {'k': 1}) * model.C)
    with instance(saved(model, path)) as (unit, references), mpmath.workdps(50):
        a, b, c = (mpmath.matrix(each.tolist()) for each in (A, B, C))
        unit.setReal([0], [1.0])
        for step in 10.0 ** np.arange(-12, 19, 3):
            state = unit.getFMUstate()
            unit.doStep(0, step)
            exact = (c * (mpmath.expm(a * step) - mpmath.eye(6)) * a**-1 * b)[0]
            assert unit.getReal([references['y[0]']])[0] == pytest.approx(float(exact), abs=1e-11)
            unit.setFMUstate(state)


def test_integrators_and_undamped_poles(path):
    system = control.ss(control.tf([1, 2], [1, 0, 4, 0, 0]))
    assert_steps_alike(saved(system, path), system, np.linspace(0, 10, 11))


@pytest.mark.parametrize('per_sample', [1, 4, 1 / 3])
@pytest.mark.parametrize('mode', MODES)
def test_discrete_time_holds_its_outputs_between_the_samples(path, mode, per_sample):
    fom = random_model(2, discrete=True)
    model = LRSPAReductor(fom, initial_state=np.ones(12)).reduce(12)
    times = 7 + np.linspace(0, 3, round(30 * per_sample) + 1)
    u = np.array([np.sin(3 * times), np.cos(times)]) if per_sample >= 1 else np.ones((2, len(times)))
    sampled = u[:, ::per_sample] if per_sample >= 1 else np.ones((2, 31))
    expected = control.forced_response(to_control(model), U=sampled, X0=start_of(model)).outputs
    if mode == MODES[0] and per_sample >= 1:  # FMPy reads the outputs of a step before it sets the new inputs
        expected[:, 1:] += abcd(model)[3] @ (u[:, per_sample - 1 : -1 : per_sample] - sampled[:, 1:])
    found = simulated(saved(model, path), mode, times, u)
    if per_sample > 1:
        assert_close(
            found[:, 1::4],
            control.forced_response(to_control(model), U=sampled, X0=start_of(model)).outputs[:, :-1],
            1e-10,
        )
        assert np.array_equal(found[:, 1::4], found[:, 3::4])
    assert_close(*((found[:, ::per_sample], expected) if per_sample >= 1 else (found, expected[:, ::3])), 1e-10)


def test_delay_line(path):
    system, times = control.tf([1, 2, 3], [1, 0, 0, 0, 0], 0.5), np.arange(8) / 2
    for mode in MODES:
        assert_close(simulated(saved(system, path), mode, times, [1 + 0 * times]), [[0, 0, 1, 3, 6, 6, 6, 6]], 1e-14)


def test_feedthrough_is_declared_and_the_jacobian_is_right(path):
    A, B, C, _ = random_matrices(0, 5, 2, 3)
    D = np.array([[0, 2.0], [0, 0], [1, 1]])
    description = fmpy.read_model_description(saved(control.ss(A, B, C, D, inputs=['a', 'b']), path))
    direct = [[v.name for v in each.dependencies if v.causality == 'input'] for each in description.outputs]
    assert direct == [['b'], [], ['a', 'b']]
    with instance(path, MODES[1]) as (unit, references):
        knowns = [references[name] for name in [*(f'x[{k}]' for k in range(5)), 'a', 'b']]
        unknowns = [references[name] for name in [*(f'der(x[{k}])' for k in range(5)), 'y[0]', 'y[1]', 'y[2]']]
        J = np.array([unit.getDirectionalDerivative(unknowns, [known], [1.0]) for known in knowns]).T
    assert_close(control.ss(J[:5, :5], J[:5, 5:], J[5:, :5], J[5:, 5:])(1j), control.ss(A, B, C, D)(1j), 1e-12)
    for row, each in zip(J, description.derivatives + description.outputs, strict=True):
        assert {knowns[k] for k in np.flatnonzero(row)} == {v.valueReference for v in each.dependencies}


@pytest.mark.parametrize('mu', [{}, {'top': 700, 'bottom': 2}])
def test_parameters(package, mu):
    rom, path = package
    found = {v.name: (v.min, v.start, v.max) for v in fmpy.read_model_description(path).modelVariables if v.min}
    assert found == {'top': ('10.0', '100.0', '1000.0'), 'bottom': ('1.0', '10.0', '100.0')}
    system = to_control(rom, mu or {'top': 100, 'bottom': 10})
    assert_steps_alike(path, system, np.linspace(0, 30, 16), start_of(rom), start_values=mu)


def test_parameter_changes_during_a_run_and_leaves_its_range(package, capsys):
    rom, path = package
    with instance(path) as (unit, references):
        unit.setReal([0, 1], [1, 2])
        for top in (20, 900):
            unit.setReal([references['top']], [top])
            unit.doStep(0, 1e9)
            assert_close(unit.getReal([2, 3]), to_control(rom, {'top': top, 'bottom': 10}).dcgain() @ [1, 2], 1e-9)
        assert not capsys.readouterr().out
        unit.setReal([references['top']], [5])
        assert unit.fmi2DoStep(unit.component, 0, 1, True) == 1  # fmi2Warning
    assert 'outside its range' in capsys.readouterr().out


def test_every_function_of_a_coefficient(path):
    functions = sorted(name for name, count in _ARITY.items() if count == 1 and name != 'negative')
    terms = [f'{k + 1} * {name}(k[1] / 3)' for k, name in enumerate(functions)]
    model = affine(' + '.join([*terms, '-abs(-1 / 2 - k[0]) ** (-d[0]) * pi']), {'k': 2, 'd': 1})
    values = {'k[0]': 0.7, 'k[1]': 2.2, 'd': 1.3}
    found = simulated(saved(model, path), MODES[0], np.arange(2.0), [[1, 1]], start_values=values)[0, 0]
    assert found == pytest.approx(to_control(model, {'k': [0.7, 2.2], 'd': 1.3}).D.item(), rel=1e-13)


def test_mass_matrix_that_needs_pivoting(path):
    A, B, C, _ = random_matrices(0, 4)
    E = np.eye(4)[::-1]
    model = lti((E @ A, E @ B, C, None, E))
    model = model.with_(E=ExpressionParameterFunctional('k[0]', {'k': 1}) * model.E)
    assert_steps_alike(saved(model, path), control.ss(A / 2, B / 2, C, 0), np.linspace(0, 5, 6), start_values={'k': 2})


@pytest.mark.parametrize(
    ('call', 'message'),
    [
        (lambda unit: (unit.setReal([2], [0]), unit.doStep(0, 1)), 'make E singular'),
        (lambda unit: (unit.setReal([2], [np.inf]), unit.getReal([1])), 'make E singular'),
        (lambda unit: (unit.setReal([0, 2], [1, -1]), unit.doStep(0, 1e9)), 'not finite'),
        (lambda unit: unit.doStep(0, -1), 'step size'),
        (lambda unit: unit.doStep(0, np.inf), 'step size'),
        (lambda unit: unit.getReal([5]), 'no such variable'),
        (lambda unit: unit.setReal([1], [1]), 'no such variable'),
        (lambda unit: unit.getDirectionalDerivative([9], [0], [1]), 'no such variable'),
        (lambda unit: unit.getDirectionalDerivative([1], [9], [1]), 'no such variable'),
        (lambda unit: unit.setRealInputDerivatives([0], [2], [1]), 'first derivatives'),
    ],
)
def test_errors_reach_the_simulator(path, capsys, call, message):
    save_model(affine('k[0]', {'k': 1}, in_E=True), path)
    with instance(path) as (unit, _), pytest.raises(Exception, match='status 3'):
        call(unit)
    assert message in capsys.readouterr().out


def test_binary_of_another_model_is_refused(path, capsys):
    folder = fmpy.extract(saved(random_model(0), path), path.parent / 'first')
    with pytest.raises(Exception, match='instantiate'):
        fmpy.instantiate_fmu(folder, fmpy.read_model_description(saved(random_model(1), path)))
    assert 'another model description' in capsys.readouterr().out


def test_names_stay_text(tmp_path):
    system = control.ss(*random_matrices(0, 3, len(HOSTILE), 2), inputs=HOSTILE, outputs=[HOSTILE[1], 'Ω'])
    path = saved(system, tmp_path / '1 math"; $x.fmu')
    names = [each.name for each in fmpy.read_model_description(path).modelVariables]
    assert names[1:6] == HOSTILE[1:6] and names[6] == r'Ωµ\t\x00\ud800'
    assert names[7:11] == ['x[0]', f'{HOSTILE[1]}_', 'Ω', 'x[0]_']
    assert_steps_alike(path, system, np.linspace(0, 1, 3))
    folder = Path(fmpy.extract(path, tmp_path / 'unpacked'), 'sources')
    subprocess.run([*STRICT, '-fsyntax-only', *folder.glob('*.c')], check=True)


def test_same_bytes_at_another_time_and_place(tmp_path, monkeypatch):
    monkeypatch.undo()
    first = saved(random_model(0), tmp_path / 'a.fmu').read_bytes()
    (tmp_path / 'other').mkdir()
    monkeypatch.setattr(time, 'time', lambda: 1e9)
    assert saved(random_model(0), tmp_path / 'other/a.fmu').read_bytes() == first
    assert_steps_alike(tmp_path / 'a.fmu', to_control(random_model(0)), np.linspace(0, 1, 3))


@pytest.mark.parametrize(
    ('compiler', 'cause'), [('', 'no C compiler'), ('absent', 'could not be'), ('false', 'failed')]
)
def test_source_alone_without_a_compiler(path, monkeypatch, compiler, cause):
    with monkeypatch.context() as patch, pytest.warns(SPAWarning, match=f'{cause}.*fmpy compile'):
        patch.setenv('CC', shutil.which(compiler) or compiler)
        patch.setenv('PATH', '')
        saved(random_model(0), path)
    assert not any(name.startswith('binaries') for name in zipfile.ZipFile(path).namelist())
    if not compiler:  # FMPy builds with the standard's own headers, so this checks each signature too
        search = os.pathsep.join([str(Path(sys.executable).parent), os.environ['PATH']])
        command = [sys.executable, '-m', 'fmpy', 'compile', '--all-warnings', '--warning-as-error', path]
        subprocess.run(command, check=True, env=os.environ | {'PATH': search})
        assert_steps_alike(path, to_control(random_model(0)), np.linspace(0, 1, 3))


def test_binary_has_every_function_of_the_standard(path):
    header = (Path(fmpy.__file__).parent / 'c-code/fmi2Functions.h').read_text()
    folder = Path(fmpy.extract(saved(random_model(0), path), path.parent / 'unpacked'))
    library, functions = ctypes.CDLL(next(folder.glob('binaries/*/*'))), re.findall(r'FMI2_Export (\w+)TYPE', header)
    assert len(functions) > 40 and all(hasattr(library, name) for name in functions)


@pytest.mark.parametrize('kind', ['continuous', 'discrete', 'parametric'])
def test_c_source_alone_is_strict_c99_and_stays_in_its_arrays(path, package, kind):
    model = package[0] if kind == 'parametric' else random_model(0, 3, 5, 2, discrete=kind == 'discrete')
    folder = Path(fmpy.extract(saved(model, path), path.parent / 'unpacked'), 'sources')
    subprocess.run([*STRICT, '-fsyntax-only', folder / 'part_interface.c'], check=True)
    (folder / 'main.c').write_text("""
        #include <stdio.h>
        #include "part_model.h"
        int main(void) {
            static part_model model;
            double u[part_INPUTS] = {1}, y[part_OUTPUTS];
            int outcome = part_model_reset(&model);
            for (int k = 0; k < 5; k++)
                outcome |= part_model_step(&model, u, NULL, 0.1);
            part_model_outputs(&model, model.x, u, y);
            printf("%.17g %.17g", y[0], y[1]);
            return outcome || (!part_DISCRETE && part_model_step(&model, u, NULL, -1) != part_BAD_STEP);
        }
    """)
    checks = ['-fsanitize=address', '-no-pie'] * (sys.platform == 'linux')
    subprocess.run([*STRICT, *checks, 'main.c', 'part_model.c', '-lm'], cwd=folder, check=True)
    environment = os.environ | {'ASAN_OPTIONS': 'detect_leaks=0'}
    printed = subprocess.run([folder / 'a.out'], capture_output=True, check=True, env=environment).stdout
    system = to_control(model, {'top': 100, 'bottom': 10} if kind == 'parametric' else None)
    u = np.outer(np.eye(system.ninputs)[0], np.ones(6))
    expected = control.forced_response(system, np.arange(6) / 10, u, start_of(model) if model.T else 0).outputs
    assert_close(list(map(float, printed.split())), expected[:, -1], 1e-10)


@pytest.mark.parametrize('size', [['-r', '10'], ['--modes', '4']])
def test_from_calculix_to_its_own_deflection(path, size):
    bar = clamped_bar(path.parent)
    for output in (path, path.with_suffix('.mat')):
        options = ['--load', f'{bar.tip}.z', '--damping-ratio', '0.02', *size, '-o', str(output)]
        assert main(['reduce', str(bar.path), *options]) == 0
    result = fmpy.simulate_fmu(path, stop_time=10, output_interval=5, start_values={f'load_{bar.tip}_z': 1})
    assert result[f'sensor_{bar.tip}_z'][-1] == pytest.approx(bar.deflection[2], rel=1e-6)
    assert_steps_alike(path, to_control(load_model(path.with_suffix('.mat'))), np.linspace(0, 0.01, 51))


@pytest.mark.parametrize(
    ('model', 'error', 'message'),
    [
        (lti((np.eye(2), np.eye(2, 1, -1), np.eye(1, 2), None, np.eye(2, k=1))), ImproperModelError, 'fast pole'),
        (lti((np.eye(1), np.eye(1), np.eye(1), None, np.zeros((1, 1)))), InputError, 'static gain'),
        (affine('k[0] - 1', {'k': 1}, in_E=True), InputError, 'E is singular.*pass mu'),
        (affine(GenericParameterFunctional(lambda mu: 1, {'k': 1}), None), InputError, 'as a formula.*pass mu'),
        (package_model(24), InputError, 'Reduce it first'),
    ],
)
def test_refusals(path, model, error, message):
    with pytest.raises(error, match=message):
        save_model(model, path)
    assert not list(path.parent.iterdir())
