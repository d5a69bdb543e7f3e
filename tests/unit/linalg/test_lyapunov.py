"""Hammarling's method, and the Gramians of a model in modal form."""

import numpy as np
import pytest
import scipy.linalg as spla
from hypothesis import given, settings
from hypothesis import strategies as st
from support.models import random_matrices, well_conditioned

from pymor_spa.linalg.hammarling import gramian_factors, lyapunov_factor
from pymor_spa.linalg.modal_gramians import is_modal
from pymor_spa.linalg.schur import real_schur, solve_shifted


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
