"""The accurate residuals of iterative refinement."""

import mpmath
import numpy as np
import pytest
import scipy.sparse as sps

from pymor_spa.linalg import refinement


@pytest.mark.parametrize('store', [np.asarray, sps.csr_matrix])
def test_accurate_residual_is_the_same_in_parts(store, monkeypatch):
    rng = np.random.default_rng(0)
    A, x = store(rng.standard_normal((9, 9)) * (rng.random((9, 9)) < 0.4)), rng.standard_normal((9, 2))
    whole = refinement.accurate_residual(A, A.T, 2j, x, -A @ x)
    monkeypatch.setattr(refinement, '_MAX_ROWS_PER_SPLIT', 4)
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
