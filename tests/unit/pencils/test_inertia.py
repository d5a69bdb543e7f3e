"""Proofs that a mass matrix is definite, and that a pencil is dissipative."""

import numpy as np
import pytest
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
from support.models import rod_mass

from pymor_spa.pencils.inertia import Dissipation
from pymor_spa.pencils.pencil import Pencil

SEEDS = st.integers(0, 10_000)


@given(SEEDS, st.floats(0.2, 6))
def test_dissipation_is_proven_exactly_if_the_eigenvalues_show_it(seed, loss):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((10, 10)) - loss * np.eye(10)
    E = np.eye(10) + rng.uniform(0.1, 0.7) * (np.eye(10, k=1) + np.eye(10, k=-1))
    for matrix in A, (A + A.T) / 2:
        expected = np.linalg.eigvalsh(A + A.T).max() < 0 < np.linalg.eigvalsh(E).min()
        proof = Dissipation(Pencil(sps.csc_matrix(matrix), sps.csc_matrix(E)))
        assert (proof.factorization is not None) == expected


@pytest.mark.threaded
@pytest.mark.parametrize('unit', [1e-30, 1, 1e30])
def test_mass_matrix_needs_no_factors(factorizations, unit):
    sizes = sps.diags(np.geomspace(1e-4, 1e4, 5001))
    E = sps.csc_matrix(unit * sizes @ rod_mass() @ sizes)
    solver, x = Pencil(-E, E).E_solver, np.cos(np.arange(5001.0))[:, None]
    assert solver.positive_count == 5001 and not factorizations.called
    np.testing.assert_allclose(sizes @ solver.solve(E @ (x / sizes.diagonal()[:, None])), x, atol=1e-9)


@pytest.mark.threaded
@pytest.mark.parametrize('coupling', [1 + 1e-6, 1 - 1e-16, 1, 2, 'negative entry', 'stiff', 'nonsymmetric'])
def test_mass_matrix_that_is_not_plainly_definite_is_factorized(factorizations, coupling):
    pytest.importorskip('rslab', reason='SuperLU does not tell the inertia.')
    if coupling == 'stiff':
        E, expected = rod_mass(5001) - 1.99 * sps.identity(5001), 5001
    elif coupling == 'nonsymmetric':
        E, expected = rod_mass() + 1e-6 * sps.eye(5001, k=1), None
    elif coupling == 'negative entry':
        E, expected = sps.block_diag([rod_mass(), [[-1.0]]]), 5001
    else:  # the other eigenvalues are so close together that conjugate gradients do converge on a singular pair
        pair = [[1, coupling], [coupling, 1]]
        E = sps.block_diag([rod_mass() + 400 * sps.identity(5001), pair])
        expected = 5002 if coupling > 1 else None
    solver = Pencil(-sps.identity(E.shape[0], format='csc'), sps.csc_matrix(E)).E_solver
    assert factorizations.called and (solver and solver.positive_count) == expected
