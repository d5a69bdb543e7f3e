"""The matrix routines under the reductors."""

import mpmath
import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from hypothesis import given, settings
from hypothesis import strategies as st
from support.models import random_matrices, well_conditioned

from pymor_spa.linalg import refinement
from pymor_spa.linalg.hammarling import gramian_factors, lyapunov_factor
from pymor_spa.linalg.modal_gramians import is_modal
from pymor_spa.linalg.schur import real_schur, solve_shifted
from pymor_spa.pencils.pencil import Pattern


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 4), st.integers(1, 3), st.booleans(), st.booleans())
def test_hammarling_with_multiple_and_uncontrollable_poles(seed, n, copies, inputs, defective, sparse_input):
    block = random_matrices(seed, n)[0]
    A = spla.block_diag(*[block] * copies) + defective * 0.1 * np.eye(n * copies, k=n)
    B = random_matrices(seed, len(A), inputs)[1]
    B[1 :: 2 if sparse_input else len(B)] = 0
    mixing = well_conditioned(seed, len(A))
    T, Q = spla.schur(mixing @ A @ np.linalg.inv(mixing))
    B = Q.T @ mixing @ B
    U, expected = lyapunov_factor(T, B), spla.solve_continuous_lyapunov(T, -B @ B.T)
    np.testing.assert_allclose(U @ U.T, expected, atol=1e-11 * abs(expected).max())


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_modes_that_do_not_interact(seed, inputs):
    rng = np.random.default_rng(seed)
    blocks = [random_matrices(k, 1 + k % 2)[0] * 10 ** rng.uniform(-1, 1) for k in range(210)]
    blocks = [block for block in blocks if len(block) == 1 or np.iscomplex(np.linalg.eigvals(block)).any()]
    blocks += [[[-1e-3, 1], [-1, -1e-3]]] * 100
    order = rng.permutation(sum(map(len, blocks)))
    A, (B, Ct) = spla.block_diag(*blocks)[order][:, order], rng.standard_normal((2, len(order), inputs))
    B[::7] = Ct[::5] = 0
    T, Q = real_schur(A)
    assert is_modal(T)
    for factor, pair in zip(gramian_factors(T, Q.T @ B, Ct.T @ Q), [(A, B), (A.T, Ct)], strict=True):
        U, expected = Q @ factor, spla.solve_continuous_lyapunov(pair[0], -pair[1] @ pair[1].T)
        np.testing.assert_allclose(U @ U.T, expected, atol=1e-10 * abs(expected).max())


def test_modes_with_critical_damping_keep_their_digits():
    T = spla.block_diag(*[[[-k, k], [-1e-26 * k, -k]] for k in np.linspace(1, 9, 160)])
    B = np.ones((320, 1))
    U, expected = gramian_factors(T, B, B.T)[0], spla.solve_continuous_lyapunov(T, -B @ B.T)
    np.testing.assert_allclose(U @ U.T, expected, atol=1e-10 * abs(expected).max())


def test_modes_that_no_input_reaches():
    U, L = gramian_factors(-np.diag(np.arange(1.0, 321)), np.zeros((320, 1)), np.ones((1, 320)))
    assert not U.any() and (L @ L.T)[0, 0] == pytest.approx(0.5)


def test_sweep_takes_new_pivots_where_the_old_ones_fail():
    """The diagonal is large at the first point, and vanishes at the second but for rounding."""
    pytest.importorskip('rslab')
    A, b = sps.block_diag([[[1j, 1], [1, 1j]]] * 200, 'csc'), np.arange(400.0)[:, None]
    sweep = Pattern(A.real, A.imag).for_sweep()
    for size in (1e6, 3e-13, 1e6):
        factorization = sweep.factorize((1, 1j * size))
        assert factorization.nbytes == 0  # it is the sweep's own
        np.testing.assert_allclose(factorization.matrix @ factorization.solve(b), b, atol=1e-10)


@pytest.mark.parametrize('store', [np.asarray, sps.csr_matrix])
def test_accurate_residual_is_the_same_in_parts(store, monkeypatch):
    rng = np.random.default_rng(0)
    A, x = store(rng.standard_normal((9, 9)) * (rng.random((9, 9)) < 0.4)), rng.standard_normal((9, 2))
    whole = refinement.accurate_residual(A, A.T, 2j, x, -A @ x)
    monkeypatch.setattr(refinement, '_ROWS_AT_ONCE', 4)
    np.testing.assert_allclose(refinement.accurate_residual(A, A.T, 2j, x, -A @ x), whole, rtol=1e-14, atol=1e-22)


@pytest.mark.parametrize('s', [0, 0.37, 0.1 + 2.3j])
@pytest.mark.parametrize('store', [np.asarray, sps.csr_matrix])
def test_accurate_residual_has_six_more_digits(store, s):
    rng = np.random.default_rng(0)
    A, E, x = rng.standard_normal((8, 8)), rng.standard_normal((8, 8)), rng.standard_normal((8, 2))
    x = x + 1j * rng.standard_normal((8, 2)) if s.imag else x
    rhs = (s * E - A) @ x
    with mpmath.workdps(60):
        a, e, y, b = (mpmath.matrix(M.tolist()) for M in (A, E, x, rhs))
        exact = np.array((b - (mpmath.mpmathify(s) * e - a) * y).tolist(), complex)
    assert abs(refinement.accurate_residual(store(A), store(E), s, x, rhs) - exact).max() < 1e-6 * abs(exact).max()


@pytest.mark.parametrize('coupled', [None, (0, 5), (1, 3), (3, 4)])
def test_shifted_solves_with_modes_that_may_interact(coupled):
    T = spla.block_diag(-1.0, [[-2, 3], [-5, -2]], -4.0, [[0, 1], [-7, 0]])
    if coupled:
        T[coupled] = 0.5
    shifts, X = np.array([1j, 0, -2]), np.arange(18.0).reshape(6, 3) + 1j
    expected = [np.linalg.solve(s * np.eye(6) - T, x) for s, x in zip(shifts, X.T, strict=True)]
    with np.errstate(all='ignore'):
        solve_shifted(T, shifts, X)
    np.testing.assert_allclose(X.T, expected, rtol=1e-13)
