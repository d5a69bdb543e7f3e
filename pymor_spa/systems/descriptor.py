"""Models with singular E: the algebraic part becomes a constant in D."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

from pymor_spa.errors import ImproperModelError, SingularModelError
from pymor_spa.linalg.basics import EPS, Array, norm
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.linalg.scaling import logarithmic_scaling, scaled, two_sided_scaling
from pymor_spa.systems.matrices import DENSE_LIMIT, Matrices
from pymor_spa.systems.split import Split, equilibrate_pencil

NOT_SEMI_EXPLICIT = (
    'E is singular, and the model is not semi-explicit of index 1 (zero rows and columns in E that meet in a regular '
    f'block of A). Other descriptor models are supported up to {DENSE_LIMIT} states. '
    'Reduce the index first, or use QuadSPAReductor on samples.'
)
_SLOWDOWNS = (1.0, 1e3, 1e-3)


def absorb_constraints(split: Split) -> Split:
    """Rewrite a sparse semi-explicit index-1 core so that B and C vanish in its algebraic part.

    Solves with the whole pencil then act as solves with the Schur complement, which is never formed.
    """
    core = split.core
    magnitude = abs(core.mass)
    no_row, no_column = (np.asarray(magnitude.sum(axis=axis)).ravel() == 0 for axis in (1, 0))
    if not no_row.any() and not no_column.any():
        return split
    if no_row.sum() != no_column.sum() or no_row.all():
        raise SingularModelError(NOT_SEMI_EXPLICIT)
    # Each constraint moves to the row of an algebraic state, so that the left and right patterns agree.
    rows = np.empty(core.order, int)
    rows[no_column], rows[~no_column] = np.flatnonzero(no_row), np.flatnonzero(~no_row)
    A, E, B = sps.csr_matrix(core.A)[rows], sps.csr_matrix(core.mass)[rows], core.B[rows]
    algebraic, dynamic = np.flatnonzero(no_column), np.flatnonzero(~no_column)
    A22 = Pencil(A[algebraic][:, algebraic]).A_factorization
    if A22 is None or Pencil(E[dynamic][:, dynamic]).A_factorization is None:
        raise SingularModelError(NOT_SEMI_EXPLICIT)
    response, adjoint = np.zeros_like(B), np.zeros_like(core.C.T)
    response[algebraic] = -A22.solve_refined(B[algebraic])
    adjoint[algebraic] = -A22.solve(core.C.T[algebraic], transposed=True)
    B, C = B + A @ response, core.C + (A.T @ adjoint).T
    B[algebraic], C[:, algebraic] = 0, 0
    core = replace(core, A=A.tocsc(), B=B, C=C, D=core.D + core.C @ response, E=E.tocsc())
    identity = sps.identity(core.order, format='csr')
    return replace(split.transformed(core, identity, identity, response), constraints=algebraic)


def finite_part(split: Split) -> Split:
    """Remove the infinite poles of a dense core, of any index."""
    if split.core.E is None or split.core.order == 0 or _is_regular(split.core.E):
        return split
    index, split, (right_infinite, left_finite), (left_infinite, right_finite) = _deflating_subspaces(split)
    core = split.core
    A, E = core.A, core.mass
    if index == 0:
        return split

    inverse = right_infinite @ spla.solve(left_infinite.T @ A @ right_infinite, left_infinite.T)
    response = -inverse @ core.B
    right, left = response, core.C @ inverse
    first_left = left
    for power in range(1, index):
        previous, right, left = right, inverse @ (E @ right), left @ E @ inverse
        sensitivity = (
            norm(first_left) * norm(E) * norm(previous) + norm(core.C) * norm(right) + norm(left) * norm(core.B)
        )
        # The second term is the square of a rounding error, all that remains if B and C both miss the chain.
        noise = (
            1e-12 * sensitivity
            + 1e-24 * norm(core.C) * norm(core.B) * norm(inverse) * (norm(inverse) * norm(E)) ** power
        )
        if norm(core.C @ right) > noise:
            raise ImproperModelError(
                f'The model is improper: E is singular, and the transfer function has a term in '
                f'{"z" if core.discrete else "s"}^{power}, which no state-space model with regular E can follow. '
                'Subtract that polynomial part, or approximate a frequency band with fit().'
            )

    E_finite = left_finite.T @ E @ right_finite
    finite = replace(
        core,
        A=left_finite.T @ A @ right_finite,
        B=left_finite.T @ core.B,
        C=core.C @ right_finite,
        D=core.D + core.C @ response,
        E=E_finite,
    )
    return split.transformed(finite, right_finite, np.linalg.solve(E_finite, left_finite.T @ E), response)


def standard_form(system: Matrices) -> Matrices:
    """Return a dense realization with E = I. It has fewer states if E is singular."""
    finite = finite_part(Split.trivial(system.densified())).core
    return finite.standard() if finite.order else finite


def _deflating_subspaces(split: Split) -> tuple[int, Split, list[Array], list[Array]]:
    """Return the index, the scaled model, and the bases from the staircases of its pencil and of the transpose.

    Under a scaling that does not suit the model, fast poles pass for infinite ones. Then the two staircases differ,
    or are longer than those of any physical model, and other scalings are tried.
    """
    found = []
    failure = SingularModelError(
        'The rank of the singular E is ambiguous at working precision. Set its negligible entries to exactly zero.'
    )
    for candidate in _scalings(split):
        A, E = candidate.core.A, candidate.core.mass
        try:
            (*right, index), (*left, left_index) = _staircase(A, E), _staircase(A.T, E.T)
        except SingularModelError as error:
            failure = error
            continue
        if right[0].shape == left[0].shape:
            found.append((max(index, left_index), candidate, right, left))
            if index == left_index <= 3:
                break
    if not found:
        raise failure
    return min(found, key=lambda result: result[0])


def _scalings(split: Split) -> Iterator[Split]:
    yield from (equilibrate_pencil(split, slowdown) for slowdown in _SLOWDOWNS)
    split = split.rescaled(*logarithmic_scaling(split.core.A, split.core.mass))
    yield from (equilibrate_pencil(split, slowdown) for slowdown in _SLOWDOWNS)


def _is_regular(E: Array) -> bool:
    E = scaled(E, *two_sided_scaling(E))
    lu, _, singular = spla.lapack.dgetrf(E)
    return not singular and spla.lapack.dgecon(lu, np.linalg.norm(E, 1))[0] > 1e-11


def _staircase(A: Array, E: Array) -> tuple[Array, Array, int]:
    """Return bases of the right infinite and the left finite deflating subspace, and the index."""
    n = len(A)
    left, right, infinite = np.eye(n), np.eye(n), [np.zeros((n, 0))]
    noise = max(n, 50) * EPS
    size_A, size_E = np.linalg.norm(A, 1), np.linalg.norm(E, 1)
    while right.shape[1]:
        _, values, Vt = spla.svd(left.T @ E @ right)
        rank = int(np.sum(values > noise * size_E))
        if rank == len(values):
            break
        kernel, right = right @ Vt[rank:].T, right @ Vt[:rank].T
        U, pivots, _ = spla.svd(left.T @ A @ kernel)
        if pivots[-1] <= 10 * noise * size_A:
            raise SingularModelError(
                'The pencil sE - A is singular for every s, so the model has no transfer function. '
                'Look for a redundant equation or a state that no equation determines.'
            )
        left = left @ U[:, len(pivots) :]
        infinite.append(kernel)
        noise = min(noise * size_A / pivots[-1], 1e-10)  # a small pivot blurs the next step's subspace
    return np.hstack(infinite), left, len(infinite) - 1
