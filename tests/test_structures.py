"""Lightly damped models: finite element structures, and first-order models with many resonances."""

import json
import pickle
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import SecondOrderModel
from support import cases
from support.models import lti
from support.outputs import logged
from support.responses import assert_same_response, assert_within_bound, is_stable, peak, response
from support.structures import bar, companion_oscillators, growing, modal_sum, resonances
from support.textbook import balanced

from pymor_spa import ConvergenceError, InputError, LRSPAReductor, SPAWarning, UnstableModelError, sample
from pymor_spa.cli import main
from pymor_spa.examples import cantilever_model
from pymor_spa.models.second_order import SecondOrder
from pymor_spa.spa.compress.methods import RATIONAL_KRYLOV, SECOND_ORDER_GALERKIN, SECOND_ORDER_KRYLOV
from pymor_spa.spa.compress.plan import Plan, following, plan_for
from pymor_spa.spa.compress.second_order.enclosure import EnclosingSolves
from pymor_spa.spa.compress.second_order.space import StructureSpace
from pymor_spa.spa.prepare.structure.stability import PreparedStructure

pytestmark = pytest.mark.usefixtures('large')


def test_example_bends_like_a_beam():
    fom = cantilever_model(3)
    deflection = fom.Cp.matrix @ sps.linalg.spsolve(fom.K.matrix, fom.B.matrix)
    np.testing.assert_allclose(
        deflection.diagonal(), 4 * 0.5**3 / (210e9 * 0.02 * 0.04 * np.array([0.04, 0.02]) ** 2), 0.07
    )


@pytest.mark.parametrize('clamped', [True, False])
@pytest.mark.parametrize(
    'options', [{'damping_ratio': 0.01}, {'rayleigh': (0, 1e-6)}, {'rayleigh': (0.2, 2e-7)}, {'damping_ratio': 5e-4}]
)
def test_structure_agrees_with_its_modal_decomposition(clamped, options):
    M, K, B, omega, modes = bar(clamped)
    alpha, beta = options.get('rayleigh', (0, 0))
    damping, b = alpha + beta * omega**2 + 2 * options.get('damping_ratio', 0) * omega, modes.T @ B
    reductor = LRSPAReductor(SecondOrderModel.from_matrices(M, 0 * K, K, B, B.T), **options)
    rom, points = reductor.reduce(24), resonances(omega)
    exact = modal_sum(omega, damping, b, b.T, points)
    assert peak(exact - response(rom, points)) <= reductor.error_bounds()[23]
    poles = np.linalg.eigvals(rom.A.matrix)
    assert np.sum(poles == 0) == (0 if clamped else 2 if alpha else 4) and np.all(poles[poles != 0].real < 0)
    if clamped or not alpha:
        elastic = omega > 0
        low = elastic & (np.arange(len(omega)) < 200)  # the others do not change the leading values
        A = spla.block_diag(*[[[0, w], [-w, -d]] for w, d in zip(omega[low], damping[low], strict=True)])
        inputs, outputs = np.kron(b[low], [[0], [1]]), np.kron(b[low].T / omega[low], [[1, 0]])
        values = reductor.hsv()
        np.testing.assert_allclose(values[np.isfinite(values)][:16], balanced(lti((A, inputs, outputs)))[1][:16], 1e-4)
        # The static flexibility is what the elastic part of the reduced model gives at 0.
        k = np.sum(poles != 0)
        flexibility = rom.D.matrix - rom.C.matrix[:, :k] @ np.linalg.solve(rom.A.matrix[:k, :k], rom.B.matrix[:k])
        expected = b[elastic].T / omega[elastic] ** 2 @ b[elastic]
        np.testing.assert_allclose(flexibility, expected, atol=1e-7 * expected.max())


def variant(kind):
    M, K, B, *_ = bar(kind != 'free with a damper')
    D, Cv, n = 1e-6 * K + 2 * M * (kind != 'free with a damper'), None, len(B)
    if 'damper' in kind:
        D = D + sps.diags(40.0 * np.isin(np.arange(n), [n - 20, n - 40]))
    if kind == 'gyroscopic':
        D = D + 200 * sps.kron([[0, 0, 0], [0, 0, -1], [0, 1, 0]], M[: n // 3, : n // 3])
    if kind == 'massless':
        M = sps.diags(np.asarray(M.sum(axis=1)).ravel() * 2 * (np.arange(n) % 2 == 0), format='csc')
        D = 1e-6 * K
    if kind == 'velocity':
        Cv = 1e-3 * B.T
    return SecondOrderModel.from_matrices(M, sps.csc_matrix(D), K, B, B.T, Cv)


@pytest.mark.parametrize('kind', ['dampers', 'free with a damper', 'gyroscopic', 'massless', 'velocity'])
def test_other_kinds_of_structure_meet_their_bound(kind):
    fom = variant(kind)
    reductor = LRSPAReductor(fom)
    rom, points = reductor.reduce(20), resonances(bar()[3][:30])[::8]
    poles = np.linalg.eigvals(rom.A.matrix)
    points = np.append(points, 1j * poles.imag[poles.imag > 0])
    assert peak(response(fom, points) - response(rom, points)) <= reductor.error_bounds()[19]
    assert poles.real.max() <= 0


def test_first_order_form_is_recognized_and_reconstructed():
    M, K, B, *_ = bar()
    second = SecondOrderModel.from_matrices(M, 1e-6 * K, K, B, B.T)
    A, B1, C, _, E = second.to_lti().to_abcde_matrices(format='csc')
    reductor = LRSPAReductor(lti((A, B1, C, None, E)))
    with logged('pymor.spa.Krylov') as messages:
        rom = reductor.reduce(10)
    assert 'vectors' in messages[0]
    assert_same_response(rom, LRSPAReductor(second).reduce(10), 1e-7)
    steady = -np.linalg.solve(rom.A.matrix, rom.B.matrix[:, 0])
    state = pickle.loads(pickle.dumps(reductor)).reconstruct(steady, [1, 0]).to_numpy()[:, 0]
    expected = np.append(sps.linalg.spsolve(K, B[:, 0]), np.zeros(len(B)))
    np.testing.assert_allclose(state, expected, atol=1e-7 * expected.max())
    reductor.reduce(10, projection='sr')
    np.testing.assert_allclose(reductor.W.to_numpy().T @ E @ reductor.V.to_numpy(), np.eye(10), atol=1e-5)


def test_port_that_excites_a_mode_far_above_the_others():
    omega = np.arange(1.0, 3001)
    b = np.where(omega == 2500, 500.0, 1 / omega)[:, None]
    K = sps.diags(omega**2, format='csc')
    reductor = LRSPAReductor(
        SecondOrderModel.from_matrices(sps.identity(3000, format='csc'), 0 * K, K, b, b.T), damping_ratio=0.002
    )
    rom, points = reductor.reduce(tol=0.1), resonances(omega)
    assert peak(modal_sum(omega, 0.004 * omega, b, b.T, points) - response(rom, points)) <= 0.1
    assert abs(abs(np.linalg.eigvals(rom.A.matrix)) - 2500).min() < 1


def test_small_model_gets_the_same_modal_damping():
    fom = cantilever_model(1)
    expected = LRSPAReductor(fom, damping_ratio=0.02).reduce(8)
    with following(plan_for):
        assert_same_response(LRSPAReductor(fom, damping_ratio=0.02).reduce(8), expected, 1e-5)


def test_missing_and_wrong_damping_are_named(monkeypatch):
    M, K, B, *_ = bar()
    with pytest.raises(UnstableModelError, match='no damping.*damping_ratio'):
        LRSPAReductor(cantilever_model(1)).reduce(4)
    with pytest.raises(UnstableModelError, match='sign of K'):
        pytest.importorskip('rslab')
        LRSPAReductor(SecondOrderModel.from_matrices(M, M, -K, B, B.T), damping_ratio=0.01).reduce(4)
    for options in ({'damping_ratio': -1}, {'rayleigh': 0.1}, {'rayleigh': (0, 0)}, {'rayleigh': (1, -1)}):
        with pytest.raises(InputError, match=next(iter(options))):
            LRSPAReductor(cantilever_model(1), **options)
    with pytest.raises(InputError, match='second-order'):
        LRSPAReductor(lti(cases.rod(5)), damping_ratio=0.01)
    with following(plan_for), pytest.raises(InputError, match='no damping'):
        LRSPAReductor(
            SecondOrderModel.from_matrices(
                np.eye(3), np.zeros((3, 3)), np.diag([1.0, 2, 3]), np.ones((3, 1)), np.ones((1, 3))
            )
        ).reduce(2)


def test_triple_chain():
    fom = SecondOrderModel.from_matrices(*cases.triple_chain(400))
    reductor = LRSPAReductor(fom)
    rom, points = reductor.reduce(30), 1j * np.geomspace(1e-3, 10, 60)
    assert is_stable(rom) and peak(response(fom, points) - response(rom, points)) <= reductor.error_bounds()[29]
    assert_same_response(rom, fom, 1e-10, [0])


def oscillators(count, damping, seed=0):
    rng = np.random.default_rng(seed)
    omega = np.geomspace(1e3, 3e4, count)
    A = sps.kron(sps.diags(omega), [[-damping, 1], [-1, -damping]], 'csc')
    sizes = np.repeat(np.sqrt(omega) / (1 + rng.permutation(count)), 2)
    B, C = sizes[:, None] * rng.standard_normal((2 * count, 2)), sizes * rng.standard_normal((2, 2 * count))
    poles = omega * (1j - damping)
    b, c = B[::2] - 1j * B[1::2], (C[:, ::2] + 1j * C[:, 1::2]) / 2
    return (
        (A, B, C),
        lambda points: np.array([c / (s - poles) @ b + c.conj() / (s - poles.conj()) @ b.conj() for s in points]),
        omega,
    )


@pytest.mark.parametrize('discrete', [False, True])
def test_first_order_model_with_many_resonances(monkeypatch, discrete):
    monkeypatch.setattr('pymor_spa.spa.compress.rational_krylov.projection.ACCURACIES', [(1e-2, 200)])
    (A, B, C), exact, omega = oscillators(300, 0.01)
    step, identity, s = 1e-4, sps.identity(600), resonances(omega)
    fom = (
        lti((identity + step / 2 * A, step * B, C, None, identity - step / 2 * A), sampling_time=step)
        if discrete
        else lti((A, B, C))
    )
    reductor = LRSPAReductor(fom)
    with logged('pymor.spa.ADI') as messages:
        rom = reductor.reduce(20)
    points = (2 + step * s) / (2 - step * s) if discrete else s
    values = exact(s) * ((1 - step * s / 2)[:, None, None] if discrete else 1)
    error = peak(values - response(rom, points))
    assert is_stable(rom) and error <= min(reductor.error_bounds()[19], 5 * reductor.hsv()[20])
    assert_same_response(rom, fom, 1e-9, [float(discrete)])
    assert len(messages) < 15  # ADI has given up early


def test_too_many_sharp_resonances_are_refused(monkeypatch):
    monkeypatch.setattr('pymor_spa.spa.compress.rational_krylov.projection.ACCURACIES', [(1e-2, 20)])
    monkeypatch.setattr('pymor_spa.spa.compress.rational_krylov.samples._MOST', 300)
    A = sps.kron(sps.diags(np.linspace(1, 100, 800)), [[-1e-5, 1], [-1, -1e-5]], 'csc')
    with pytest.raises(ConvergenceError, match=r'sharp resonances.*sample_adaptively'):
        LRSPAReductor(lti((A, np.ones((1600, 1)), np.ones((1, 1600))))).reduce(10)


@pytest.mark.parametrize('flag', ['--damping-ratio 0.02', '--rayleigh 1 1e-6'])
def test_damping_on_the_command_line(flag, tmp_path, capsys):
    M, K, B, *_ = bar()
    scipy.io.savemat(tmp_path / 'bar.mat', {'M': M, 'K': K, 'B': B, 'Cp': B.T})
    assert main(['reduce', str(tmp_path / 'bar.mat'), '-r', '8', '-q', '--json', *flag.split()]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures['original_order'] == 2 * len(B) and figures['warnings'] == []
    assert figures['stable'] and 0 < figures['worst_error'] <= figures['error_bound']


@following(Plan([SECOND_ORDER_GALERKIN, SECOND_ORDER_KRYLOV], [], check_budget=0))
def test_rounding_in_a_slender_structure_is_part_of_the_estimate():
    M, D, K, B, C = (sps.csc_matrix(matrix) for matrix in cases.free_beam(301))
    fom = SecondOrderModel.from_matrices(M[2:, 2:], D[2:, 2:] / 10, K[2:, 2:], B[2:], C[:, 2:])
    reductor = LRSPAReductor(fom)
    assert response(reductor.reduce(6), [0]).item() == pytest.approx(1 / (3 * 175), rel=1e-5)


def test_large_structure_is_sampled_by_its_positions():
    (M, D, K, B, C), omega = cases.triple_chain(400), np.array([0, 0.01, 1])
    expected = [C @ sps.linalg.splu(K + s * D + s * s * M + 0j * M).solve(B + 0j) for s in 1j * omega]
    np.testing.assert_allclose(sample(SecondOrderModel.from_matrices(M, D, K, B, C), omega).Hs, expected, rtol=1e-8)


@pytest.mark.parametrize('options', [{'damping_ratio': 0.002}, {'rayleigh': (0, 1e-5)}])
def test_bound_of_a_small_basis_covers_a_resonance_that_it_lacks(options):
    omega, b, K = np.array([1.0, 5]), np.array([[1], [0.1]]), sps.diags([1.0, 25], format='csc')
    fom = SecondOrderModel.from_matrices(sps.identity(2, format='csc'), 0 * K, K, b, b.T)
    modes, bound = StructureSpace(PreparedStructure(LRSPAReductor(fom, **options)._driver.model)).in_modes()
    damping = 2 * options.get('damping_ratio', 0) * omega + options.get('rayleigh', (0, 0))[1] * omega**2
    error = peak(modal_sum(omega, damping, b, b.T, [5j]) - modes.form.response(5j))
    assert len(modes.form.mass) == 1 and error == pytest.approx(np.interp(5, *bound.errors()[:2]), rel=0.02)


@pytest.mark.parametrize('fault', [0, 0.01])
def test_enclosure_holds_the_true_value_whatever_the_projection_is(fault):
    (B, omega, shapes), (alpha, beta) = bar()[2:], (5, 1e-6)
    core = PreparedStructure(LRSPAReductor(cantilever_model(1), rayleigh=(alpha, beta))._driver.model)
    space = StructureSpace(core)
    space.extend(8)
    modes = space.in_modes()[0]
    modes = replace(modes, coordinates=(1 + fault) * modes.coordinates)
    for s in omega[[0, 3, 9]] * (0.005 + 1j):
        exact = modal_sum(omega, alpha + beta * omega**2, shapes.T @ B, B.T @ shapes, [s])[0]
        enclosed = EnclosingSolves(core.solves, modes, (alpha, beta), np.inf).measure(s, np.eye(2))
        assert np.all(abs(enclosed.value - exact) <= enclosed.uncertainty + 1e-7 * abs(exact).max())
    assert abs(enclosed.value - exact).max() > 1e-3 * abs(exact).max()
    factorized = EnclosingSolves(core.solves, modes, (alpha, beta), 1e-6 * abs(exact).max()).measure(s, np.eye(2))
    np.testing.assert_allclose(factorized.value, exact, atol=1e-7 * abs(exact).max())


def not_stable(kind):
    M, D, K, B, C = cases.magnetic_bearings(14) if 'spring' in kind else cases.flutter(14, 40.0)
    n = len(B)
    if kind == 'two springs and a free part':
        K = K - 3e7 * sps.diags(1.0 * (np.arange(n) == 100))
        M, D, K = (sps.block_diag([X, [[last]]], 'csc') for X, last in ((M, 1), (D, 0), (K, 0)))
        B, C = np.vstack([B, [1, 1]]), np.hstack([C, [[1], [1]]])
    if kind == 'negative mass damping':
        D = 2e-3 * K - 0.2 * M
    if kind == 'follower force':
        D, K = 1e-3 * K, K + 600 * sps.csc_matrix(([1.0, -1], ([30, 150], [150, 30])), K.shape)
    if kind == 'negative mass':
        D, M = 2e-3 * K, M - 2 * sps.diags(1.0 * (np.arange(n) == 50))
    return tuple(map(sps.csc_matrix, (M, D, K))), B, C


@pytest.mark.parametrize('backend', ['rslab', 'SuperLU'])
@pytest.mark.parametrize(
    'kind',
    ['damper', 'springs', 'two springs and a free part', 'negative mass damping', 'follower force', 'negative mass'],
)
def test_structure_that_is_not_stable_keeps_its_poles(monkeypatch, kind, backend):
    if backend == 'SuperLU':
        monkeypatch.setattr('pymor_spa.pencils.pencil.rslab', None)
    squares, B, C = not_stable(kind)
    M, D, K = (X.toarray() for X in squares)
    fom = SecondOrderModel.from_matrices(*squares, B, C)
    expected = growing(np.block([[0 * M, np.eye(len(M))], [-np.linalg.solve(M, K), -np.linalg.solve(M, D)]]))
    reductor = LRSPAReductor(fom)
    rom, points = reductor.reduce(len(expected) + 12), 1j * np.geomspace(1, 1e4, 20)
    assert len(expected)
    np.testing.assert_allclose(growing(rom), expected, rtol=1e-6)
    assert_within_bound(fom.to_lti(), rom, reductor, points)


@pytest.mark.parametrize('is_small', [False, True])
def test_negative_spring_with_modal_damping(is_small):
    M, _, K, B, C = cases.magnetic_bearings(12)
    with following(plan_for) if is_small else nullcontext():
        rom = LRSPAReductor(SecondOrderModel.from_matrices(M, 0 * K, K, B, C), damping_ratio=0.02).reduce(9)
    np.testing.assert_allclose(growing(rom), np.sqrt(-spla.eigh(K.toarray(), M.toarray())[0][:1]), rtol=1e-8)


def test_flutter_that_the_ports_barely_touch():
    rom = LRSPAReductor(SecondOrderModel.from_matrices(*cases.flutter())).reduce(10)
    np.testing.assert_allclose(growing(rom), [2.998993 - 300.001753j, 2.998993 + 300.001753j], rtol=1e-8)


def test_search_that_cannot_be_finished_warns(monkeypatch):
    monkeypatch.setattr('pymor_spa.spa.compress.second_order.projection._LOOP_ERROR', -1)
    with pytest.warns(SPAWarning, match='do not prove that the model is stable'):
        LRSPAReductor(SecondOrderModel.from_matrices(*cases.flutter(20, 40.0))).reduce(10)
    monkeypatch.setattr('pymor_spa.spa.compress.adi.instability._MOST_ROUNDS', 1)
    with pytest.warns(SPAWarning, match='do not prove that the model is stable'):
        LRSPAReductor(companion_oscillators(0.01)).reduce(10)


@pytest.mark.parametrize('damping', [0.01, -0.003])
@following(Plan([RATIONAL_KRYLOV], [], check_budget=0))
def test_lightly_damped_first_order_model_is_searched(damping):
    rom = LRSPAReductor(companion_oscillators(damping)).reduce(10)
    expected = np.roots([1, 2 * damping, 1]) * np.geomspace(1, 30, 200)[120] if damping < 0 else []
    np.testing.assert_allclose(growing(rom), np.sort_complex(expected), rtol=1e-8)


def test_structure_is_never_doubled(monkeypatch):
    monkeypatch.setattr(SecondOrder, 'first_order', property(lambda _: pytest.fail('The structure was doubled.')))
    monkeypatch.setattr('pymor_spa.models.second_order.matrices_of', None)
    assert LRSPAReductor(cantilever_model(1), rayleigh=(1, 1e-6)).reduce(6).order == 6


@pytest.mark.parametrize('digits', [10, 13])
def test_free_structure_from_a_text_file_keeps_its_rigid_body_mode(digits):
    rng, G = np.random.default_rng(0), np.diff(np.eye(60), axis=0)
    M, K, B = np.diag(1 + rng.random(60)), G.T * (1e9 * (1 + rng.random(59))) @ G, np.eye(60, 1)
    exact, rounded = (
        LRSPAReductor(SecondOrderModel.from_matrices(M, 0 * M, X, B, B.T), damping_ratio=0.01).reduce(12)
        for X in (K, cases.printed(K, digits))
    )
    assert np.sum(np.linalg.eigvals(rounded.A.matrix) == 0) == 2
    assert_same_response(rounded, exact, 1e-5, 1j * np.geomspace(1e3, 1e5, 30))


def test_slender_beam_with_two_point_masses():
    _, _, K, B, C = (sps.csc_matrix(matrix) for matrix in cases.free_beam(100))
    M = sps.diags(1.0 * np.isin(np.arange(200), [98, 198]), format='csc')
    fom = SecondOrderModel.from_matrices(M, M, K[2:, 2:], B[2:], C[:, 2:])
    assert_same_response(LRSPAReductor(fom).reduce(4), fom.to_lti(), 1e-6, 1j * np.geomspace(1, 1e3, 9))
