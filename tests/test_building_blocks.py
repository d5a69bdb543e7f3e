"""The pieces that all stages share: projections, responses, growing bases, grids and the search for peaks."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
from support.models import lti, random_matrices, well_conditioned

from pymor_spa.models.projection import Projection, joined
from pymor_spa.models.state_space import StateSpace
from pymor_spa.pencils.basis import Basis
from pymor_spa.pencils.galerkin_space import GalerkinSpace, orthonormalize
from pymor_spa.pencils.inertia import Dissipation
from pymor_spa.pencils.pencil import Pencil
from pymor_spa.response.grids import PEAK_GRID, Grid
from pymor_spa.response.peaks import maximize
from pymor_spa.response.solves import MatrixSolves, OperatorSolves

SEEDS = st.integers(0, 10_000)
POINTS = np.array([0, 0.3j, 2 + 5j])


def by_solves(system):
    return np.array([system.C @ np.linalg.solve(s * system.mass - system.A, system.B) + system.D for s in POINTS])


@given(SEEDS, st.integers(1, 9), st.sampled_from(['full', 'mass', 'Schur', 'Hessenberg']))
def test_response_and_states_are_those_of_direct_solves(seed, n, kind):
    A, B, C, D = random_matrices(seed, n)
    A = {'Schur': spla.schur(A)[0], 'Hessenberg': spla.hessenberg(A)}.get(kind, A)
    E = well_conditioned(seed, n) if kind == 'mass' else None
    system = StateSpace(A if E is None else E @ A, B, C, D, E)
    np.testing.assert_allclose(system.response(POINTS), by_solves(system), atol=1e-10)
    np.testing.assert_allclose(C @ system.states(POINTS) + D, by_solves(system), atol=1e-10)


def test_matrices_and_operators_give_the_same_complex_value():
    matrices = random_matrices(0)
    expected = by_solves(StateSpace(*matrices))[2]
    for solves in MatrixSolves(StateSpace(*matrices)), OperatorSolves(lti(matrices)):
        np.testing.assert_allclose(solves.evaluate(POINTS[2], np.eye(2)).value, expected, rtol=1e-12)


@given(SEEDS, st.booleans())
def test_chained_projections_lift_a_state_as_both_do_in_turn(seed, is_lazy):
    rng = np.random.default_rng(seed)
    system = StateSpace(*random_matrices(seed, 2))
    outer = Projection(system, *rng.standard_normal((2, 7, 4)), rng.standard_normal((7, 2)))
    inner = Projection(system, *rng.standard_normal((2, 4, 2)), rng.standard_normal((4, 2)))
    chained = (inner.lazy() if is_lazy else inner).within(outer)
    z, u = rng.standard_normal((2, 2))
    expected = outer.V @ (inner.V @ z + inner.lifting @ u) + outer.lifting @ u
    np.testing.assert_allclose(chained.V @ z + chained.lifting @ u, expected, atol=1e-12)
    np.testing.assert_allclose(chained.W @ z, outer.W @ inner.W @ z, atol=1e-12)


@given(SEEDS, st.floats(0, 1))
def test_spectral_projections_add_up_to_the_whole(seed, quantile):
    A, B, C, D = random_matrices(seed, 8)
    system = StateSpace(A, B, C, 0 * D)
    form, Q = system.schur_form()
    whole = Projection(form, Q, Q)
    chosen = whole.poles.real < np.quantile(whole.poles.real, quantile)
    first, second = whole.divided(chosen)
    both = joined([first, second])
    assert first.order == chosen.sum()
    np.testing.assert_allclose(both.W.T @ A @ both.V, both.system.A, atol=1e-7)
    np.testing.assert_allclose(both.system.response(POINTS), by_solves(system), atol=1e-7)


def test_sum_keeps_the_feedthrough_of_a_part_without_states():
    system = StateSpace(*random_matrices(0, 3))
    static = StateSpace(system.A[:0, :0], system.B[:0], system.C[:, :0], np.ones((2, 2)))
    both = joined([Projection(system, np.eye(3), np.eye(3)), Projection(static, *np.zeros((2, 3, 0)))])
    np.testing.assert_array_equal(both.system.D, system.D + 1)


@given(SEEDS)
def test_space_holds_the_projections_of_its_terms(seed):
    rng = np.random.default_rng(seed)
    M, X = rng.standard_normal((20, 20)), rng.standard_normal((20, 5))
    first = GalerkinSpace([sps.csr_matrix(M), sps.csr_matrix(M + M.T)], [False, True]).extended(X[:, :2])
    second = first.extended(X[:, 2:])
    np.testing.assert_allclose(second.projected, [X.T @ M @ X, X.T @ (M + M.T) @ X], atol=1e-11)
    assert first.size == len(first.projected[0]) == 2


@given(SEEDS, st.sampled_from([1, 1e-3, 1e-6]))
def test_gram_schmidt_finds_the_rank_and_stays_orthogonal(seed, novelty):
    rng = np.random.default_rng(seed)
    K = sps.diags(np.geomspace(1, 100, 30), format='csr')
    old, new = rng.standard_normal((2, 30, 3))
    basis = Basis(30, [orthonormalize(old, Basis(30), K)[0]])
    X = np.column_stack([old[:, 0] + novelty * new[:, 0], new[:, 1], old[:, 2] - new[:, 1]])
    added, coordinates = orthonormalize(X, basis, K)
    U = basis.extended(added).rows()
    np.testing.assert_allclose(U.T @ K @ U, np.eye(5), atol=1e-11)
    np.testing.assert_allclose(U @ coordinates, X, atol=1e-9)


@given(SEEDS, st.floats(0.2, 6))
def test_dissipation_is_proven_exactly_if_the_eigenvalues_show_it(seed, loss):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((10, 10)) - loss * np.eye(10)
    E = np.eye(10) + rng.uniform(0.1, 0.7) * (np.eye(10, k=1) + np.eye(10, k=-1))
    for matrix in A, (A + A.T) / 2:
        expected = np.linalg.eigvalsh(A + A.T).max() < 0 < np.linalg.eigvalsh(E).min()
        proof = Dissipation(Pencil(sps.csc_matrix(matrix), sps.csc_matrix(E)))
        assert (proof.factorization is not None) == expected


def test_grid_reaches_beyond_the_poles_and_has_the_least_damped_resonances():
    poles = np.array([-1, -5 + 70j, -5 - 70j, -0.1 + 30j, -0.1 - 30j, -100])
    omega = Grid(points_per_decade=1, margin=10, extra_points=1, max_resonances=1).around(poles)
    np.testing.assert_allclose(omega, [0.1, 1, 10, 100, 1000, 30])


@given(st.floats(0.02, 0.6), st.floats(1e-3, 1e3))
def test_search_finds_the_peak_of_an_oscillator(ratio, frequency):
    def gain(omega):
        return abs(frequency**2 / (frequency**2 - omega**2 + 2j * ratio * frequency * omega))

    omega = np.unique(PEAK_GRID.around(np.roots([1, 2 * ratio * frequency, frequency**2])))
    value, place = maximize(gain, omega, gain(omega), peaks=1, rounds=12, parts=4)
    assert value == pytest.approx(1 / (2 * ratio * np.sqrt(1 - ratio**2)), rel=1e-6)
    assert place == pytest.approx(frequency * np.sqrt(1 - 2 * ratio**2), rel=1e-3)
