"""Sparse factorizations: pivots, saddle points and backward stability."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sps
from support import cases

from pymor_spa.examples import convection_diffusion_model
from pymor_spa.pencils import pencil
from pymor_spa.pencils.pencil import Pattern


def test_sweep_takes_new_pivots_where_the_old_ones_fail():
    """The diagonal is large at the first point, and vanishes at the second but for rounding."""
    pytest.importorskip('rslab')
    A, b = sps.block_diag([[[1j, 1], [1, 1j]]] * 200, 'csc'), np.arange(400.0)[:, None]
    sweep = Pattern(A.real, A.imag).for_sweep()
    for size in (1e6, 3e-13, 1e6):
        factorization = sweep.factorize((1, 1j * size))
        assert factorization.nbytes == 0  # it is the sweep's own
        np.testing.assert_allclose(factorization.matrix @ factorization.solve(b), b, atol=1e-10)


def test_saddle_point_matrices_need_no_slow_solver_and_singular_ones_are_still_seen(monkeypatch):
    pytest.importorskip('rslab')
    A = cases.stokes(20)[0]
    redundant = sps.bmat([[A, A[:, -1:]], [A[-1:], None]], 'csc')
    assert pencil.Pencil(redundant).A_factorization is None
    monkeypatch.setattr(pencil, 'with_superlu', None)
    A, B, *_ = cases.stokes(40)
    np.testing.assert_allclose(A @ pencil.Pencil(A).A_factorization.solve(B), B, atol=1e-10)


def test_factorization_that_is_not_backward_stable_is_replaced():
    pytest.importorskip('rslab')
    A, B, *_ = convection_diffusion_model(20).to_matrices()
    matrices = pencil.Pencil(A)
    analysis = matrices.pattern.analysis
    matrices.pattern.analysis = SimpleNamespace(
        estimate_memory=analysis.estimate_memory,
        factor=lambda matrix, **options: analysis.factor(matrix * (1 + 1e-6), **options),
    )
    np.testing.assert_allclose(A @ matrices.factorize(1, 0).solve(B), B, atol=1e-10)
