"""State-space systems and their projections, against direct solves."""

import numpy as np
import scipy.linalg as spla
from hypothesis import given
from hypothesis import strategies as st
from support.models import lti, random_matrices, well_conditioned

from pymor_spa.models.projection import Projection, joined
from pymor_spa.models.state_space import StateSpace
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
