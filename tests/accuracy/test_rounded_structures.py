"""Structures whose matrices went through a text file: rigid-body modes, directions without mass, and damping."""

import warnings

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from hypothesis import example, given
from hypothesis import strategies as st
from support import cases
from support.random_structures import truss
from support.responses import assert_same_response, peak, response
from support.structures import free_chain

from pymor_spa import ConvergenceError, InputError, LRSPAReductor, SPAWarning, second_order_model
from pymor_spa.examples import cantilever_model


def poles(rom):
    return np.linalg.eigvals(rom.A.matrix)


def beam(nodes, digits, fixed=0, tip_mass=0.0):
    """Each unknown has a unit of its own, so that no two entries are rounded alike."""
    M, _, K, B, C = (sps.csr_matrix(matrix).toarray() for matrix in cases.free_beam(nodes))
    M[-2, -2] += tip_mass
    units, free = 1 + np.random.default_rng(0).random(len(M)), slice(fixed, None)
    M, K = (cases.printed(units[:, None] * X * units, digits)[free, free] for X in (M, K))
    return second_order_model(M, K, (units[:, None] * B)[free], (C * units)[:, free])


@pytest.mark.parametrize('digits', [8, 10, 12, 13])
def test_free_chain_gives_the_result_of_all_digits(method, digits):
    exact, rounded = (LRSPAReductor(free_chain(each), damping_ratio=0.01).reduce(20) for each in (17, digits))
    assert np.sum(poles(rounded) == 0) == 2 and poles(rounded).real.max() == 0
    assert_same_response(rounded, exact, 10.0 ** (4 - digits), 1j * np.geomspace(1e3, 1e6, 30))


def test_masses_with_offsets_leave_half_the_directions_without_mass(method):
    offsets, K = (
        np.random.default_rng(0).random((20, 2)) + 0.5,
        1e6 * (2 * np.eye(40) - np.eye(40, k=1) - np.eye(40, k=-1)),
    )
    M = spla.block_diag(*[np.outer(v, v) for v in offsets])
    reductor = LRSPAReductor(second_order_model(cases.printed(M, 10), K, np.eye(40, 1)), rayleigh=(0, 1e-4))
    rom, points = reductor.reduce(30), 1j * np.geomspace(10, 1e12, 100)
    exact = np.array([np.linalg.inv(K * (1 + 1e-4 * s) + s * s * M)[:1, :1] for s in points[:50]])
    assert poles(rom).real.max() < 0 and abs(poles(rom)).max() < 1e5
    assert peak(exact - response(rom, points[:50])) <= reductor.error_bounds()[29] < 0.01 * peak(exact)


def check_truss(seed, nodes):
    case = truss(seed, nodes)
    fom, omega = second_order_model(case.M, case.K, case.B, case.C, damping=case.damping), case.frequencies
    points = 1j * np.append(omega, np.geomspace(omega[0] / 3, 30 * omega[-1], 30))
    reductor, exact = LRSPAReductor(fom, **case.options), case.response(points)
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', 'The reduced model has lost|The damping couples')
        rom, modal = reductor.reduce(18), reductor.reduce_to_modes(9)
    assert poles(rom).real.max() <= 0 and np.any(poles(rom) == 0) == bool(case.rigid)
    assert peak(exact - response(rom, points)) <= reductor.error_bounds()[17] + 1e-6 * peak(exact)
    assert peak(exact - response(modal.to_lti(), points)) <= reductor.modes.error_bound + 1e-6 * peak(exact)


@given(st.integers(0, 10_000))
@example(9)  # a damping matrix that is βK but for its rounding
@example(658)  # dampers on directions without mass
@example(673)  # a free body whose frequencies are in the millions
def test_random_truss_meets_its_bounds_and_never_grows(seed):
    check_truss(seed, 24)


@pytest.mark.parametrize('seed', [20, 103, 303, 328, 1, 2, 3, 4])
def test_projected_random_truss_meets_its_bounds_and_never_grows(large, seed):
    check_truss(seed, 60)


@pytest.mark.parametrize('digits', [8, 10])
def test_regular_mesh_repeats_its_rounding_errors(method, digits):
    fom = cantilever_model(1, clamped=False)
    M, K = (cases.printed(X.matrix.toarray(), digits) for X in (fom.M, fom.K))
    reductor = LRSPAReductor(
        second_order_model(M, K, np.eye(len(M))[:, [0, 1, 160, 311, 320, 467]]), damping_ratio=0.01
    )
    reductor.reduce_to_modes(7)
    assert np.sum(reductor.modes.frequencies == 0) == 6


@pytest.mark.parametrize('error', [-2e-13, 1e-14])
def test_errors_of_assembly_leave_a_rigid_body_mode(method, error):
    fom = free_chain(17)
    K = fom.K.matrix + 2 * error * np.diag(fom.K.matrix.diagonal())
    rom = LRSPAReductor(second_order_model(fom.M.matrix, K, fom.B.matrix), damping_ratio=0.01).reduce(8)
    assert np.sum(poles(rom) == 0) == 2


def test_doubt_names_the_frequencies_and_rigid_modes_settles_it(method):
    clamped = beam(100, 8, fixed=2)
    with pytest.warns(
        SPAWarning, match=r'cannot tell rigid-body modes from elastic ones at 9.32, 52.4, .* rigid_modes'
    ):
        LRSPAReductor(clamped, damping_ratio=0.01).reduce(10)
    rom = LRSPAReductor(clamped, damping_ratio=0.01, rigid_modes=0).reduce(10)
    static = clamped.Cp.matrix @ np.linalg.solve(clamped.K.matrix, clamped.B.matrix)
    assert response(rom, [0]) == pytest.approx(static[None], rel=1e-6)
    with pytest.warns(SPAWarning, match='2 of them were taken as rigid'):
        LRSPAReductor(beam(100, 8), damping_ratio=0.01).reduce(10)
    assert np.sum(poles(LRSPAReductor(beam(100, 8), damping_ratio=0.01, rigid_modes=2).reduce(10)) == 0) == 2


def test_heavy_mass_on_a_slender_support_is_not_set_free_in_silence(method):
    with pytest.warns(SPAWarning, match='cannot tell rigid-body modes'):
        LRSPAReductor(beam(50, 8, fixed=2, tip_mass=3.0), damping_ratio=0.01).reduce(6)


def test_rigid_modes_that_cannot_be_are_refused(method):
    with pytest.raises(InputError, match='does not have 3 rigid-body modes'):
        LRSPAReductor(free_chain(12), damping_ratio=0.01, rigid_modes=3).reduce(10)
    with pytest.raises(InputError, match='rigid_modes = 0 leaves a mode'):
        LRSPAReductor(free_chain(12), damping_ratio=0.01, rigid_modes=0).reduce(10)


def test_rigid_modes_needs_a_count_and_a_structure():
    for count in (-1, 1.5, True):
        with pytest.raises(InputError, match='rigid_modes must be'):
            LRSPAReductor(free_chain(12), rigid_modes=count)
    with pytest.raises(InputError, match='rigid_modes needs a second-order model'):
        LRSPAReductor((-np.eye(3), np.ones((3, 1)), np.ones((1, 3))), rigid_modes=1).reduce(1)


def test_wrong_signs_and_empty_directions_are_named():
    ones = np.ones(3)
    with pytest.raises(ConvergenceError, match='signs of the masses'):
        LRSPAReductor(second_order_model(np.diag([1, 1, -1e-3]), np.eye(3), ones), damping_ratio=0.1).reduce(2)
    joined = np.ones((3, 3)) + np.diag([1, 0, 0])
    with pytest.raises(ConvergenceError, match='no positive mass and no positive stiffness'):
        LRSPAReductor(second_order_model(joined, joined - np.diag([0, 0, 1e-3]), ones), damping_ratio=0.1).reduce(2)


@pytest.mark.parametrize('ratio', [0.05, 1.0, 4.0])
def test_all_modes_give_the_whole_model_at_any_damping(ratio):
    """A velocity at a loaded unknown without mass is a term in s."""
    M, K = np.diag([1.0, 2, 0]), np.array([[3.0, -1, 0], [-1, 3, -2], [0, -2, 5]])
    rom = LRSPAReductor(second_order_model(M, K, [0, 0, 1], [1, 0, 1], Cv=[0, 1, 1]), damping_ratio=ratio).reduce(6)
    squares, modes = spla.eigh(K[:2, :2] - np.diag([0, 4 / 5]), M[:2, :2])
    D = spla.block_diag(M[:2, :2] @ modes * (2 * ratio * np.sqrt(squares)) @ modes.T @ M[:2, :2], 0)
    points = 1j * np.geomspace(0.01, 100, 9)
    exact = [np.array([1, s, 1 + s]) @ np.linalg.solve(K + s * D + s * s * M, [0, 0, 1]) for s in points]
    np.testing.assert_allclose(response(rom, points)[:, 0, 0], exact, rtol=1e-10)
