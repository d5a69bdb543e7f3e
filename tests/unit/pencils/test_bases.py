"""Growing bases: Gram-Schmidt, and the projected terms of a Galerkin space."""

import numpy as np
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st

from pymor_spa.pencils.basis import Basis
from pymor_spa.pencils.galerkin_space import GalerkinSpace, orthonormalize

SEEDS = st.integers(0, 10_000)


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
