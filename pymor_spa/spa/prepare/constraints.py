"""Semi-explicit models of index 1, whose E has zero rows and columns that meet in a regular block A₂₂ of A.

The algebraic states follow the others: x₂ = −A₂₂⁻¹(A₂₁x₁ + B₂u). Moving the input's share out of x₂ gives

    B₁ − A₁₂A₂₂⁻¹B₂,     C₁ − C₂A₂₂⁻¹A₂₁,     D − C₂A₂₂⁻¹B₂,     B₂ = 0,     C₂ = 0.

Solves with the whole sparse pencil then act as solves with the Schur complement A₁₁ − A₁₂A₂₂⁻¹A₂₁.

Freitas, Rommes and Martins, "Gramian-based reduction method applied to large sparse power system descriptor models",
IEEE Transactions on Power Systems 23, 2008.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps

from pymor_spa.linalg.basics import Array, dense
from pymor_spa.models.projection import Projection
from pymor_spa.pencils.pencil import Pencil


def absorb_constraints(model: Projection) -> tuple[Projection, Array | None]:
    """Make B and C vanish in the algebraic part, and return its indices. A model of another form stays as it is."""
    core = model.system
    magnitude = abs(core.mass)
    no_row, no_column = (np.asarray(magnitude.sum(axis=axis)).ravel() == 0 for axis in (1, 0))
    if not no_row.any() and not no_column.any():
        return model, None
    if no_row.sum() != no_column.sum() or no_row.all():
        return model, None
    # Each constraint moves to the row of an algebraic state, so that the left and right patterns agree.
    rows = np.empty(core.order, int)
    rows[no_column], rows[~no_column] = np.flatnonzero(no_row), np.flatnonzero(~no_row)
    A, E, B = sps.csr_matrix(core.A)[rows], sps.csr_matrix(core.mass)[rows], core.B[rows]
    algebraic, dynamic = np.flatnonzero(no_column), np.flatnonzero(~no_column)
    A22 = Pencil(A[algebraic][:, algebraic]).A_factorization
    if A22 is None or Pencil(E[dynamic][:, dynamic]).A_factorization is None:
        return model, None

    response, adjoint = np.zeros_like(B), np.zeros_like(core.C.T)
    response[algebraic] = -A22.solve_refined(B[algebraic])
    adjoint[algebraic] = -A22.solve(core.C.T[algebraic], transposed=True)
    B, C = B + A @ response, core.C + (A.T @ adjoint).T
    B[algebraic], C[:, algebraic] = 0, 0
    core = replace(core, A=A.tocsc(), B=B, C=C, D=core.D + core.C @ response, E=E.tocsc())
    identity = sps.identity(core.order, format='csr')
    return Projection(core, identity, identity[rows].T, response).within(model), algebraic


def eliminate_constraints(model: Projection, algebraic: Array) -> Projection:
    """Form the dense Schur complement of a core whose constraints have been absorbed."""
    core = model.system
    dynamic = np.setdiff1d(np.arange(core.order), algebraic)
    A = sps.csr_matrix(core.A)
    A22 = Pencil(A[algebraic][:, algebraic]).factorize(1, 0)
    right, left = np.zeros((2, core.order, len(dynamic)))
    right[dynamic] = left[dynamic] = np.eye(len(dynamic))
    right[algebraic] = -A22.solve_refined(dense(A[algebraic][:, dynamic]))
    left[algebraic] = -A22.solve(dense(A[dynamic][:, algebraic]).T, transposed=True)
    E = dense(sps.csr_matrix(core.mass)[dynamic][:, dynamic])
    finite = replace(core, A=A[dynamic] @ right, B=core.B[dynamic], C=core.C[:, dynamic], E=E)
    return Projection(finite, right, left).within(model)
