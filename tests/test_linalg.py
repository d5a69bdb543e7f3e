"""The matrix routines under the reductors."""

import numpy as np
import scipy.linalg as spla
from hypothesis import given, settings
from hypothesis import strategies as st
from support import random_matrices, well_conditioned

from pymor_spa.linalg.hammarling import lyapunov_factor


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
