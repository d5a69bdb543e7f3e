"""Conjugate gradients, as a solver and as a proof that a matrix is positive definite.

While they meet only positive energies, their residual polynomial has only positive roots, and so damps no eigenvalue at
or below 0. A random right-hand side has a share of about 1/√n in each eigenvector. So if the residual falls far below
that, the matrix is positive definite. For a complex symmetric matrix, the inner products take no conjugates.

Hestenes and Stiefel, "Methods of conjugate gradients for solving linear systems", Journal of Research of the National
Bureau of Standards 49, 1952; van der Vorst and Melissen, "A Petrov-Galerkin type method for solving Ax = b, where A is
symmetric complex", IEEE Transactions on Magnetics 26, 1990.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymor_spa.linalg.basics import Array, Matrix, random_block
from pymor_spa.linalg.factorization import PRECONDITIONER_ONLY, Factorization
from pymor_spa.linalg.precision import DOUBLE, form_errors

#: The accuracy of a solve for which none is asked.
_FULL_ACCURACY = 1e-12
#: A trial ends at this share of 1/√n, which leaves as small a chance that it overlooks an eigenvalue.
_OVERLOOKED = 1e-4
#: Meshes take some tens of iterations for all digits. After these, a factorization is the better way.
_MOST_ITERATIONS = 200
#: Scaled by its diagonal, a mass matrix has the condition of one element. Its trial takes no more than these.
_MOST_FOR_A_MASS = 50

LinearMap = Callable[[Array], Array]


class Stalled(Exception):
    """The iteration has not converged, or has met a direction without positive energy."""


@dataclass(frozen=True, eq=False)
class Iteration(Factorization):
    """Stands in for the factorization of a matrix that a trial has shown to be regular."""

    is_direct = False

    def condition(self, magnitude: Matrix | None = None, precision: float = DOUBLE) -> float:
        return 1.0


def conjugate_gradients(
    apply: LinearMap, precondition: LinearMap, rhs: Array, rtol: float | None, limit: int | None = None
) -> tuple[Array, int]:
    """Solve for one vector, to the relative error `rtol` in the energy norm, and count the preconditioner's uses."""
    rtol = rtol or _FULL_ACCURACY
    r = rhs.copy()
    x = np.zeros_like(rhs)
    direction = z = precondition(r)
    product, first = r @ z, np.vdot(r, z).real
    if rtol >= PRECONDITIONER_ONLY or not r.any():
        return z, 1
    for iteration in range(limit or _MOST_ITERATIONS):
        image = apply(direction)
        energy = direction @ image
        if not (abs(energy) if np.iscomplexobj(rhs) else energy) > 0:
            break
        x += product / energy * direction
        r -= product / energy * image
        z, previous = precondition(r), product
        if 0 <= np.vdot(r, z).real <= rtol**2 * first:
            return x + z, iteration + 2  # the step that measured the error also lessens it
        product = r @ z
        direction = z + product / previous * direction
    raise Stalled


def trial(matrix: Matrix, solve: Callable[[Array, float], tuple[Array, int]], precision: float) -> float:
    """Return the steps that a digit takes, or raise `Stalled` unless `solve` shows the matrix to be definite."""
    order = matrix.shape[0]
    accuracy = _OVERLOOKED / np.sqrt(order)
    x, steps = solve(np.sqrt(abs(matrix.diagonal())) * random_block(order, 1)[:, 0], accuracy)
    if abs(x @ (matrix @ x)) <= form_errors(matrix, x[:, None], x[:, None], precision):  # x is a null vector
        raise Stalled
    return steps / -np.log10(accuracy)


def with_jacobi(mass: Matrix) -> Iteration:
    """Solve with a symmetric mass matrix without factors. Raise `Stalled` unless it is plainly positive definite."""
    diagonal = mass.diagonal()
    if not np.all(diagonal > 0):
        raise Stalled

    column = partial(conjugate_gradients, mass.dot, lambda r: r / diagonal)

    def solve(rhs: Array, _: bool, rtol: float | None) -> Array:
        return np.column_stack([column(b, rtol)[0] for b in rhs.T])

    trial(mass, partial(column, limit=_MOST_FOR_A_MASS), DOUBLE)
    return Iteration(mass, solve, 0, len(diagonal))
