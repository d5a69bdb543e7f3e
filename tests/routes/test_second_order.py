"""Finite element structures by second-order projection, against their modes."""

import pickle

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import SecondOrderModel
from support import cases
from support.models import lti
from support.outputs import logged
from support.responses import assert_same_response, is_stable, peak, response
from support.structures import bar, modal_sum, resonances
from support.textbook import balanced

from pymor_spa import InputError, LRSPAReductor, UnstableModelError, sample
from pymor_spa.examples import cantilever_model
from pymor_spa.models.second_order import SecondOrder
from pymor_spa.spa.compress.methods import SECOND_ORDER_GALERKIN, SECOND_ORDER_KRYLOV
from pymor_spa.spa.compress.plan import Plan, following, plan_for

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
