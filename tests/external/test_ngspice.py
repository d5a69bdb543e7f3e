"""Subcircuits, judged by what ngspice makes of them."""

import json
import re
import subprocess
import warnings

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import hard_models
from support.circuits import elements, series, tee, touchstone
from support.data import ROOT, benchmark, data_file
from support.models import lti, random_matrices, random_model
from support.responses import abcd, abcde, peak, response
from support.simulators import HOSTILE, measured, ngspice

from pymor_spa import InputError, LRSPAReductor, QuadSPAReductor, SPAWarning, fit, load_model, load_samples, save_model
from pymor_spa.cli import main
from pymor_spa.examples import heat_model, package_model
from pymor_spa.io.simulators import blocks


@pytest.fixture
def path(tmp_path):
    return tmp_path / 'part.cir'


def assert_measures(path, expected, kinds, band, ohms=50, *, has_dc=True, tolerance=1e-9):
    """`expected` gives the matrices at the points s."""
    for each in [band, None][: 1 + has_dc]:
        s, values = measured(path, expected(np.array([1j])).shape[1:], kinds, each, ohms)
        assert peak(values - expected(s)) <= tolerance * peak(expected(s))


def of(model):
    return lambda s: response(model, s)


def one_port(n=12, D=0.0):
    A, B, _, _, E = abcde(heat_model(n))
    return lti((A, B[:, :1], B[:, :1].T, np.array([[D]]), E))


def converted(parameter, Z, ohms):
    from skrf.network import z2h, z2s

    other = {'S': lambda Z: z2s(Z, np.array(ohms)), 'Y': np.linalg.inv, 'Z': np.array, 'H': z2h}
    return np.linalg.inv(z2h(Z)) if parameter == 'G' else other[parameter](Z)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 3), st.integers(-6, 11), st.integers(-12, 12))
def test_signals_in_any_units(tmp_path_factory, seed, m, p, time, gain):
    A, B, C, D = random_matrices(seed, 9, m, p)
    model, path = (
        lti((10.0**time * A, 10.0**time * B, 10.0**gain * C, 10.0**gain * D)),
        tmp_path_factory.mktemp('c') / 'a.sp',
    )
    save_model(model, path)
    assert_measures(path, of(model), 'signal', 10.0**time * np.array([0.01, 100]))


@pytest.mark.parametrize('seed', range(12))
def test_stiff_models_against_60_digits(path, seed):
    matrices = hard_models.hard_model(seed).block
    save_model(lti(matrices), path)
    rates = blocks.block_form(lti(matrices)).pole_magnitudes
    s, values = measured(path, matrices[3].shape, 'signal', (rates.min() / 100, rates.max()))
    exact = hard_models.exact_response(*matrices, s[::9])
    assert peak(values[::9] - exact) <= 1e-9 * peak(exact)


@pytest.mark.parametrize(
    'denominator', [[1, 3, 0, 0], [1, -1, -6], [1, 4, 6, 4, 1], [1, 2 + 1e-9, 1 + 1e-9], [1, 0, 8, 0, 16]], ids=str
)
def test_multiple_marginal_and_unstable_poles(path, denominator):
    A, B, C, _ = control.ssdata(control.ss(control.tf([1, 0.3], denominator)))
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal(A.shape))[0]
    save_model((Q.T @ A @ Q, Q.T @ B, C @ Q), path)
    assert_measures(
        path, lambda s: ((s + 0.3) / np.polyval(denominator, s))[:, None, None], 'signal', (0.11, 90), has_dc=False
    )


@pytest.mark.parametrize('n', [20, 80])
def test_plain_elements_whose_number_is_linear_in_the_order(path, n):
    for model in (random_model(1, n), lti((np.eye(n, k=-1) - np.eye(n), np.eye(n, 1), np.eye(1, n, n - 1)))):
        save_model(model, path)
        letters = [element[0][0] for element in elements(path)]
        assert not any('0' in element for element in elements(path))  # the reference may float
        assert set(letters) == set('RCGE') and letters.count('C') == n and len(letters) < 8 * n + 10
        assert_measures(path, of(model), 'signal', (0.01, 10))


@pytest.mark.parametrize('gain', [1e-9, 1e9])
def test_voltages_have_moderate_sizes_in_any_units(path, gain):
    A, B, C, D = random_matrices(3, 8, 1, 1)
    save_model((1e10 * A, 1e-5 * B, 1e15 * gain * C, gain * D), path)
    volts = abs(ngspice(path, ['V1 in1 0 AC 1'], '.ac lin 1 1e9 1e9', [f'v(x1.x{k + 1})' for k in range(8)])[1:])
    assert volts.min() > 0.01 and volts.max() < 100


def test_position_and_velocity_have_like_voltages(path):
    save_model(([[0, 1], [-1e12, -1e5]], [0, 1], [1, 0]), path)
    volts = abs(ngspice(path, ['V1 in1 0 AC 1'], '.ac lin 1 1e5 1e5', ['v(x1.x1)', 'v(x1.x2)'])[1:])
    assert volts.min() > 0.1 and volts.max() < 10


def test_transient_from_the_initial_state_agrees_with_python_control(path):
    fom, times = heat_model(8), np.linspace(0, 0.3, 3001)
    rom = LRSPAReductor(fom, initial_state=np.linspace(0, 1, 64)).reduce(8)
    save_model(rom, path)
    sources = ['V1 in1 0 SIN(0 2 5)', 'V2 in2 0 PWL(0 0 0.1 3)']
    t, *outputs = ngspice(path, sources, '.tran 2e-5 0.3 uic', ['v(out1)', 'v(out2)'])
    inputs, start = [2 * np.sin(10 * np.pi * times), (30 * times).clip(0, 3)], rom.initial_data.as_range_array()
    expected = control.forced_response(control.ss(*abcd(rom)), times, inputs, start.to_numpy()[:, 0]).outputs
    assert abs(np.array([np.interp(times, t, y) for y in outputs]) - expected)[:, 1:].max() < 1e-4 * abs(expected).max()


@pytest.mark.parametrize(('ports', 'kind', 'other'), [('impedance', 'Z', 'Y'), ('admittance', 'Y', 'Z')])
@pytest.mark.parametrize('size', [1e-7, 1e7])
def test_immittance_driven_either_way(path, ports, kind, other, size):
    A, B, _, _ = abcd(heat_model(5))
    model = lti((A, B, size * B.T, size * np.array([[1, 3], [-3, 2]])))  # a gyrator makes it unsymmetric
    save_model(model, path, ports=ports)
    assert_measures(path, of(model), 2 * kind, (0.1, 1e4))
    assert_measures(path, lambda s: np.linalg.inv(response(model, s)), 2 * other, (0.1, 1e4))


@pytest.mark.parametrize('ohms', [None, 75, (10, 200)])
def test_scattering_for_a_given_reference(path, ohms):
    A, B, C, D = random_matrices(0)
    model = lti((A, B, C / 100, D / 100))
    save_model(model, path, ports='scattering', reference_impedance=ohms)
    assert_measures(path, of(model), 'SS', (0.01, 100), ohms or 50)


@pytest.mark.parametrize('parameter', 'SZYHG')
def test_fit_of_a_touchstone_file_is_the_measured_network(path, parameter):
    samples = touchstone(path.parent, parameter, lambda s: converted(parameter, tee(s), (25, 75)), (25, 75))
    save_model(fit(samples, r=3), path.with_suffix('.mat'))
    save_model(load_model(path.with_suffix('.mat')), path)
    assert_measures(path, tee, 'ZZ', (1e7, 1e11), tolerance=1e-7)


@pytest.mark.parametrize('parameter', 'SZY')
def test_mixed_modes_get_single_ended_pins(path, parameter):
    def mixed(s):  # common first; the differential voltage is V2 - V1
        voltages = np.array([[0.5, 0.5], [-1, 1]])
        return converted(parameter, voltages @ tee(s) @ voltages.T, (20, 80))

    samples = touchstone(path.parent, parameter, mixed, (40, 40), 'C2,1 D2,1')
    save_model(QuadSPAReductor(samples, gramians='interpolant').reduce(3), path)
    assert_measures(path, tee, 'ZZ', (1e7, 1e11), tolerance=1e-7)


def test_passive_fit_of_the_agilent_file(path):
    samples = load_samples(data_file('measured/Agilent_E5071B.s4p'))
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')
        model = fit(samples._replace(s=samples.s[:60], Hs=samples.Hs[:60]), r=12, passive='scattering')
    save_model(model, path)
    assert_measures(path, of(model), 'SSSS', (1e8, 1e11), 75)


@pytest.mark.parametrize(('ports', 'kind'), [('impedance', 'Y'), ('admittance', 'Y'), ('signal', 'signal')])
def test_term_in_s_and_a_lossless_pole_are_passive(path, ports, kind):
    save_model(series(), path, ports=ports)
    if ports == 'impedance':  # a step rings as the textbook says
        t, current = ngspice(path, ['V1 p1 0 1'], '.tran 1e-7 1e-3 uic', ['i(v1)'])
        omega = np.sqrt(1e9 - 1e6)
        assert abs(current + np.exp(-1000 * t) * np.sin(omega * t) / (1e-3 * omega)).max() < 1e-5
    else:
        source = f'V1 {"in" if kind == "signal" else "p"}1 0 AC 1'
        f, y = ngspice(path, [source], '.ac dec 5 10 1e7', ['v(out1)' if kind == 'signal' else 'i(v1)'], 'noopac')
        s = 2j * np.pi * f
        assert np.allclose(y if kind == 'signal' else -y, 2 + 1e-3 * s + 1e6 / s, rtol=1e-9, atol=0)


def test_inductor_alone(path):
    save_model((np.eye(2), [[0], [-1]], [[1e-9, 0]], None, np.eye(2, k=1)), path, ports='impedance')
    assert_measures(path, lambda s: 1e-9 * s[:, None, None], 'Z', (1e6, 1e11))


def test_foster_table_is_the_step_response_of_the_original(path, capsys):
    fom, times = one_port(), np.geomspace(1e-3, 1, 20)
    save_model(fom, path.with_suffix('.mat'))
    command = ['reduce', str(path.with_suffix('.mat')), '-r', '6', '-o', str(path), '--ports', 'impedance', '--force']
    assert main([*command, '--json']) == 0
    printed = json.loads(capsys.readouterr().out)['foster']
    R, tau = np.array(re.findall(r'(?m)^\* +(\S+\d) +(\S+\d)$', path.read_text()), float).T
    assert np.allclose([R, tau], [printed['resistances'], printed['time_constants']], rtol=1e-14, atol=0)
    assert tau[0] == 0 and np.all(np.diff(tau) > 0) and np.all(R > 0) and len(R) == 7
    A, B, C, _ = abcd(fom)
    values, vectors = np.linalg.eigh(A)
    exact = np.expm1(np.outer(times, values)) @ ((C @ vectors)[0] * (vectors.T @ B)[:, 0] / values)
    assert np.allclose(R[0] - np.expm1(-times[:, None] / tau[1:]) @ R[1:], exact, rtol=1e-4)
    assert measured(path, (1, 1), 'Z')[1].item() == pytest.approx(response(fom, [0]).item(), rel=1e-9)
    assert main(command) == 0 and f'{tau[-1]:.15e}' in capsys.readouterr().out


@pytest.mark.parametrize('stem', ['gnd', '2 x', 'µ', 'a;b$c', 'ref', 'x' * 100])
def test_names_stay_text(tmp_path, stem):
    count, path = len(HOSTILE), tmp_path / f'{stem}.cir'
    model = control.ss(*random_matrices(0, 3, count, count), inputs=HOSTILE, outputs=HOSTILE[::-1], name=HOSTILE[0])
    save_model(model, path)
    assert list(map(json.loads, re.findall(r'The input (".*"), as', path.read_text('ascii')))) == HOSTILE
    sources = [f'V{k} in{k} 0 {k}' for k in range(1, count + 1)]
    outputs = ngspice(path, sources, '.op', ['v(out1)'])[1]
    assert outputs.item() == pytest.approx(model.dcgain()[0] @ np.arange(1, count + 1), rel=1e-9)


def test_benches_of_the_manual(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    page = (ROOT / 'docs/simulators.md').read_text('utf-8')
    exec(re.search(r'(?s)```python\n(.*?)```', page)[1], {})
    touchstone(path.parent, 'S', lambda s: converted('S', tee(s), (50, 50)))
    assert main(['reduce', 'tee.ts', '--passive', '-o', 'filter.cir']) == 0
    measured(path.with_name('filter.cir'), (2, 2), 'SS')  # skips without ngspice
    for bench in re.findall(r'(?s)```spice\n(.*?)```', page):
        path.write_text(bench)
        printed = subprocess.run(['ngspice', '-n', '-b', path], capture_output=True, text=True, check=True).stdout
        assert max(map(float, re.findall(r'(?m)^\d+\t\S+\t(\S+)', printed))) > 0.05


def test_parametric_model_for_one_value(path):
    model, mu = package_model(8), {'top': 300, 'bottom': 7}
    with pytest.raises(InputError, match='as mu'):
        save_model(model, path)
    save_model(model, path, mu=mu)
    assert np.allclose(measured(path, (2, 2), 'signal')[1][0], model.transfer_function.eval_tf(0, mu=mu), rtol=1e-9)


def test_inaccurate_blocks_give_way_to_the_own_states_or_else_warn(path, monkeypatch):
    monkeypatch.setattr(blocks, '_MAX_COUPLING', np.inf)
    A, b = np.triu(np.ones((5, 5)), 1) - np.diag(1 + 1e-4 * np.arange(5)), np.ones((5, 1))
    save_model((A, b, b.T), path)
    assert_measures(path, of(lti((A, b, b.T))), 'signal', (0.01, 100))
    with pytest.warns(SPAWarning, match='is off by'):
        save_model((A, b, b.T, None, np.diag([1, 1, 1, 1, 0])), path)


def test_rounded_double_integrator_hides_no_error_behind_its_gain(path):
    A = np.diag([-1.0, -1, -1], -1) + 4 * np.outer(np.eye(4)[0], np.eye(4)[1])
    A += 1e-13 * np.random.default_rng(0).standard_normal((4, 4))
    model = lti((A, np.eye(4, 1), np.array([[0, 0, -1.0, 2]])))
    save_model(model, path)
    assert_measures(path, of(model), 'signal', (0.11, 90), has_dc=False)


def test_very_slow_pole_keeps_its_steady_state(path):
    save_model((np.diag([-5e3, -3, -1e-11]), np.ones(3), np.ones(3)), path)
    assert measured(path, (1, 1), 'signal')[1].item() == pytest.approx(1e11, rel=1e-9)


def test_zero_dc_gain_is_no_reason_to_keep_dense_states(path):
    save_model(benchmark('build'), path)
    assert len(elements(path)) < 6 * 48
    assert_measures(path, of(benchmark('build')), 'signal', (1, 1000), has_dc=False)


def test_close_poles_share_a_block(path):
    A, b = np.diag(-np.arange(1.0, 31)), np.ones((30, 1))
    A[:3, :3] = np.eye(3, k=1) - np.diag(1 + 1e-7 * np.arange(3))
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal(A.shape))[0]
    save_model((Q.T @ A @ Q, Q.T @ b, b.T @ Q), path)
    assert len(elements(path)) < 150
    assert_measures(path, of(lti((A, b, b.T))), 'signal', (0.01, 100))
