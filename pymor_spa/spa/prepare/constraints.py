"""Semi-explicit models of index 1, whose E has zero rows and columns that meet in a regular block A₂₂ of A.

The algebraic states follow the others: x₂ = −A₂₂⁻¹(A₂₁x₁ + B₂u). Moving the term in u out of x₂ gives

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
    system = model.system
    magnitude = abs(system.mass)
    is_zero_row = np.asarray(magnitude.sum(axis=1)).ravel() == 0
    is_zero_column = np.asarray(magnitude.sum(axis=0)).ravel() == 0
    if not is_zero_row.any() and not is_zero_column.any():
        return model, None
    if is_zero_row.sum() != is_zero_column.sum() or is_zero_row.all():
        return model, None
    algebraic = np.flatnonzero(is_zero_column)
    dynamic = np.flatnonzero(~is_zero_column)

    # Each constraint moves to the row of an algebraic state, so that the left and right patterns agree.
    rows = np.empty(system.order, int)
    rows[algebraic] = np.flatnonzero(is_zero_row)
    rows[dynamic] = np.flatnonzero(~is_zero_row)
    A = sps.csr_matrix(system.A)[rows]
    E = sps.csr_matrix(system.mass)[rows]
    B = system.B[rows]
    A22 = Pencil(A[algebraic][:, algebraic]).A_factorization
    if A22 is None or Pencil(E[dynamic][:, dynamic]).A_factorization is None:  # A₂₂ or E₁₁ is singular
        return model, None

    lifting = np.zeros_like(B)
    lifting[algebraic] = -A22.solve_refined(B[algebraic])
    adjoint_lifting = np.zeros_like(system.C.T)
    adjoint_lifting[algebraic] = -A22.solve(system.C.T[algebraic], transposed=True)
    B = B + A @ lifting
    B[algebraic] = 0
    C = system.C + (A.T @ adjoint_lifting).T
    C[:, algebraic] = 0
    absorbed = replace(system, A=A.tocsc(), B=B, C=C, D=system.D + system.C @ lifting, E=E.tocsc())
    identity = sps.identity(system.order, format='csr')
    return Projection(absorbed, identity, identity[rows].T, lifting).within(model), algebraic


def eliminate_constraints(model: Projection, algebraic: Array) -> Projection:
    """Form the dense Schur complement of a model whose constraints have been absorbed."""
    system = model.system
    dynamic = np.setdiff1d(np.arange(system.order), algebraic)
    A = sps.csr_matrix(system.A)
    A22 = Pencil(A[algebraic][:, algebraic]).factorize(1, 0)
    V, W = np.zeros((2, system.order, len(dynamic)))
    V[dynamic] = np.eye(len(dynamic))
    V[algebraic] = -A22.solve_refined(dense(A[algebraic][:, dynamic]))
    W[dynamic] = np.eye(len(dynamic))
    W[algebraic] = -A22.solve(dense(A[dynamic][:, algebraic]).T, transposed=True)
    E = dense(sps.csr_matrix(system.mass)[dynamic][:, dynamic])
    finite = replace(system, A=A[dynamic] @ V, B=system.B[dynamic], C=system.C[:, dynamic], E=E)
    return Projection(finite, V, W).within(model)
