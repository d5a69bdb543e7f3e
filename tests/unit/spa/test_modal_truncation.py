"""reduce_to_modes, against modal sums."""

import json
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import SecondOrderModel
from support import cases
from support.responses import peak, response

from pymor_spa import InputError, LRSPAReductor, SPAWarning, compare, load_model, save_model, second_order_model
from pymor_spa.cli import main
from pymor_spa.examples import cantilever_model, heat_model
from pymor_spa.spa.modes import ranking

BAR = cantilever_model(1)
M, K, B = BAR.M.matrix.toarray(), BAR.K.matrix.toarray(), BAR.B.matrix
INVERSES, SHAPES = (values[..., ::-1] for values in spla.eigh(M, K))
OMEGA, SHAPES = INVERSES**-0.5, SHAPES / np.sqrt(INVERSES)


def modal_sum(points, ratio=0.01):
    b = SHAPES.T @ B
    return np.array([b.T / (s * s + 2 * ratio * OMEGA * s + OMEGA**2) @ b for s in points])


def oscillators(omega, b, **more):
    return second_order_model(sps.identity(len(omega)), sps.diags(np.square(omega, dtype=float)), b, **more)


@pytest.mark.slow
def test_modes_are_the_dominant_ones_and_the_static_gain_is_exact(method):
    reductor = LRSPAReductor(BAR, damping_ratio=0.01)
    rom, table, b = reductor.reduce_to_modes(6), reductor.modes, SHAPES.T @ B
    peaks = np.sum(b**2, axis=1) / (0.02 * OMEGA**2)
    dominant = np.sort(np.argsort(-peaks)[:6])
    assert isinstance(rom, SecondOrderModel)
    np.testing.assert_allclose(table.frequencies, OMEGA[dominant], rtol=1e-6)
    np.testing.assert_allclose(table.contributions, peaks[dominant], rtol=1e-3)
    np.testing.assert_allclose(table.damping_ratios, 0.01)
    np.testing.assert_allclose(rom.K.matrix, np.diag(table.frequencies**2))
    np.testing.assert_allclose(response(rom.to_lti(), [0])[0], B.T @ np.linalg.solve(K, B), rtol=1e-8, atol=1e-15)
    error = peak(modal_sum(1j * OMEGA) - response(rom.to_lti(), 1j * OMEGA))
    assert error <= table.error_bound <= 20 * error
    assert compare(BAR, rom).worst_error == pytest.approx(error, rel=0.02)
    assert f'{OMEGA[0] / (2 * np.pi):.7g}' in repr(table).splitlines()[1]

    reductor = pickle.loads(pickle.dumps(reductor))
    shapes = reductor.reconstruct(np.eye(6)).to_numpy()
    np.testing.assert_allclose(abs(shapes.T @ M @ SHAPES[:, dominant]), np.eye(6), atol=1e-4)
    np.testing.assert_allclose(shapes.T @ B, rom.B.matrix)
    static = reductor.reconstruct(rom.B.matrix[:, 1] / table.frequencies**2, [0, 1]).to_numpy()[:, 0]
    np.testing.assert_allclose(static, np.linalg.solve(K, B[:, 1]), atol=1e-13)


def test_tol_takes_the_fewest_modes(method):
    reductor = LRSPAReductor(BAR, damping_ratio=0.01)
    count = reductor.reduce_to_modes(tol=2e-6).order
    assert reductor.modes.error_bound <= 2e-6 < reductor.modes.error_bound + reductor.modes.contributions.min()
    with pytest.warns(SPAWarning, match='tol = 2e-06 is not met'):
        reductor.reduce_to_modes(count - 2, 2e-6)


@pytest.mark.slow
@pytest.mark.parametrize('ratio', [0.002, 0.7, 3.0])
@pytest.mark.parametrize('band', [None, (0.3, 0.6), (3, 5)])
@pytest.mark.parametrize('output', ['C', 'Cv'])
def test_bound_of_one_mode_left_out_is_attained(ratio, band, output):
    reductor = LRSPAReductor(oscillators([1, 2], [30, 1], **{output: [30, 1]}), damping_ratio=ratio, band=band)
    reductor.reduce_to_modes(1)
    s = 1j * np.geomspace(*(band or (0.1, 100)), 50_001)
    term = 1 / (s * s + 4 * ratio * s + 4)
    assert reductor.modes.error_bound == pytest.approx(abs(term - 1 / 4 if output == 'C' else s * term).max(), rel=1e-3)


def test_band_and_weights_choose_other_modes():
    fom = oscillators([1, 10, 100], np.array([[1, 0], [0, 0.5], [3, 0]]))
    for options, frequency in (({}, 1), ({'output_weight': np.diag([1, 1e3])}, 10), ({'band': (0, 0.01)}, 1)):
        reductor = LRSPAReductor(fom, damping_ratio=0.01, **options)
        rom = reductor.reduce_to_modes(1)
        assert reductor.modes.frequencies == pytest.approx([frequency])
        np.testing.assert_allclose(response(rom.to_lti(), [0]), response(fom.to_lti(), [0]), atol=1e-15)
    reductor = LRSPAReductor(oscillators([1, 10, 100], [0.1, 1, 3]), damping_ratio=0.01, band=(50, 200))
    assert reductor.reduce_to_modes(1).K.matrix.item() == pytest.approx(1e4)


def test_equal_modes_are_merged_for_one_load():
    reductor = LRSPAReductor(oscillators([2, 2, 2], [1, 2, 2]), damping_ratio=0.01)
    assert reductor.reduce_to_modes(1).B.matrix.item() == pytest.approx(3) and reductor.modes.error_bound < 1e-10


@pytest.mark.slow
def test_free_body_keeps_the_rigid_body_modes_that_its_loads_need(method):
    fom = cantilever_model(1, clamped=False)
    reductor = LRSPAReductor(fom, rayleigh=(1, 1e-6))
    rom = reductor.reduce_to_modes(6)
    assert list(reductor.modes.frequencies == 0) == list(np.isinf(reductor.modes.contributions)) == [1, 1, 0, 0, 0, 0]
    damped = second_order_model(fom.M.matrix, fom.K.matrix, fom.B.matrix, damping=fom.M.matrix + 1e-6 * fom.K.matrix)
    points = 1j * np.geomspace(100, 1e5, 20)
    assert peak(response(damped, points) - response(rom.to_lti(), points)) <= reductor.modes.error_bound < 1e-6
    with pytest.raises(InputError, match='Choose count >= 2'):
        reductor.reduce_to_modes(1)


def test_dominant_mode_far_above_the_others_is_found():
    omega = np.arange(1.0, 1501)
    reductor = LRSPAReductor(oscillators(omega, np.where(omega == 1200, 300, 1 / omega)), damping_ratio=0.01)
    reductor.reduce_to_modes(3)
    np.testing.assert_allclose(reductor.modes.frequencies, [1, 2, 1200], rtol=1e-4)


def test_dominant_mode_that_cannot_be_resolved_is_told(monkeypatch):
    monkeypatch.setattr('pymor_spa.spa.compress.second_order.projection._MAX_VECTORS', 12)
    monkeypatch.setattr('pymor_spa.spa.compress.second_order.projection._MIN_FIRST_VECTORS', 12)
    omega = np.arange(1.0, 1501)
    with pytest.warns(SPAWarning, match='A mode near .* may matter more'):
        LRSPAReductor(oscillators(omega, np.where(omega == 1200, 300, 1 / omega)), damping_ratio=0.01).reduce_to_modes(
            3
        )


def test_coupling_by_the_damping_is_bounded_and_told():
    def absorber(damper):
        return second_order_model(
            np.diag([1, 0.05]), [[1.05, -0.05], [-0.05, 0.05]], [1, 0], damping=damper * np.array([[1, -1], [-1, 1]])
        )

    reductor = LRSPAReductor(absorber(0.02))
    with pytest.warns(SPAWarning, match='couples the modes too strongly'):
        rom = reductor.reduce_to_modes(2)
    error = compare(absorber(0.02), rom).worst_error
    assert error <= reductor.modes.error_bound <= 1.06 * error
    with pytest.raises(InputError, match='cannot be met by modes.*coupling by the damping'):
        reductor.reduce_to_modes(tol=error / 2)
    assert LRSPAReductor(absorber(1e-6), damping_ratio=0.02).reduce_to_modes(2).order == 2


def test_requests_that_modes_cannot_meet_are_refused():
    damped, free = LRSPAReductor(oscillators([1, 2], [1, 1]), damping_ratio=0.1), np.array([[1.0, -1], [-1, 1]])
    massless = second_order_model(np.diag([1, 0]), free + np.eye(2), [0, 1], Cv=[0, 1])
    for reductor, count, message in [
        (damped, None, 'Pass the number of modes'),
        (damped, 1.5, 'count must be a positive integer'),
        (damped, 3, 'only 2 modes have a mass'),
        (LRSPAReductor(heat_model(5)), 2, 'reduce_to_modes needs a second-order model'),
        (LRSPAReductor(oscillators([1, 2], [1, 1])), 1, 'no damping'),
        (LRSPAReductor(damped.fom, damping_ratio=0.1, balancing='relative'), 1, 'no other weights'),
        (LRSPAReductor(second_order_model(np.eye(2), [[2, 1], [0, 1]], [1, 1])), 1, 'no real modes'),
        (LRSPAReductor(second_order_model(np.eye(2), free, [1, 0], damping=np.diag([1, 0]))), 2, 'rigid-body'),
        (
            LRSPAReductor(second_order_model(*(X := cases.flutter(4, 40.0))[::2][:2], *X[3:], damping=X[1])),
            9,
            'couples',
        ),
        (LRSPAReductor(massless, damping_ratio=0.1), 1, 'without mass'),
    ]:
        with pytest.raises(InputError, match=message):
            reductor.reduce_to_modes(count)


def test_modes_take_the_check(monkeypatch):
    monkeypatch.setattr(ranking, 'contributions', lambda form, *_: 1e-9 * abs(form.B[:, 0]))
    with pytest.warns(SPAWarning, match='off by .* against an error bound'):
        LRSPAReductor(oscillators([1, 2], [2, 1]), damping_ratio=0.01).reduce_to_modes(1)


@pytest.mark.parametrize('suffix', ['mat', 'npz'])
@pytest.mark.parametrize('count', [1, 2, 4])
def test_modes_are_saved_as_a_second_order_model(tmp_path, suffix, count):
    fom = oscillators([1, 2, 3, 4, 5], np.vander(np.arange(1, 6), 2), C=np.ones((2, 5)), Cv=np.eye(2, 5))
    rom = LRSPAReductor(fom, damping_ratio=0.01).reduce_to_modes(count)
    for _ in range(2):
        save_model(rom, tmp_path / f'modes.{suffix}')
        rom, saved = load_model(tmp_path / f'modes.{suffix}'), rom
        for name in ('M', 'E', 'K', 'B', 'Cp', 'Cv', 'D'):
            np.testing.assert_array_equal(getattr(rom, name).matrix, getattr(saved, name).matrix)


@pytest.mark.slow
def test_modes_on_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat('bar.mat', {'M': np.eye(4), 'K': np.diag([0.0, 4, 9, 16]), 'B': np.ones((4, 1)), 'Cp': np.ones(4)})
    command = ['reduce', 'bar.mat', '--modes', '3', '--damping', '0.02', '--rigid-modes', '1', '-q']
    assert main([*command, '--json', '-o', 'modes.mat', '--plot', 'modes.png']) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures['modes']['frequencies'] == pytest.approx([0, 2, 3]) and figures['warnings'] == []
    assert figures['worst_error'] == pytest.approx(figures['error_bound'], rel=1e-3)
    assert figures['error_bound'] == pytest.approx(1 / (0.04 * 16), rel=1e-2) and load_model('modes.mat').order == 3
    assert main(command) == 0 and 'Damping ratio' in capsys.readouterr().out
    assert main([*command, '--method', 'bt']) != 0
