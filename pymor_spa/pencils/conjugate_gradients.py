"""Conjugate gradients, as a solver and as a proof that a matrix is positive definite.

While all search directions have a positive energy, the residual polynomial has only positive roots, and so damps no
eigenvalue at or below 0. A random right-hand side has a component of about 1/√n along each eigenvector. So if the
residual falls far below that, the matrix is positive definite. For a complex symmetric matrix, the inner products take
no conjugates.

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
from pymor_spa.linalg.precision import DOUBLE, bilinear_form_errors

#: A solve has this relative accuracy unless the caller asks for another.
_DEFAULT_RTOL = 1e-12
#: The proof of definiteness ends at this fraction of 1/√n, which leaves as small a chance of missing an eigenvalue.
_MISS_PROBABILITY = 1e-4
#: Meshes take some tens of iterations for all digits. After this many, a factorization is the better way.
_MAX_ITERATIONS = 200
#: Scaled by its diagonal, a mass matrix has the condition of one element. Its proof takes no more iterations than this.
_MAX_MASS_ITERATIONS = 50

LinearMap = Callable[[Array], Array]


class Stalled(Exception):
    """The iteration has not converged, or has met a direction without positive energy."""


@dataclass(frozen=True, eq=False)
class IterativeSolver(Factorization):
    """An iteration that stands in for the factorization of a matrix which is known to be regular."""

    is_direct = False

    def condition(self, magnitude: Matrix | None = None, precision: float = DOUBLE) -> float:
        return 1.0


def conjugate_gradients(
    apply: LinearMap, precondition: LinearMap, rhs: Array, rtol: float | None, limit: int | None = None
) -> tuple[Array, int]:
    """Solve for one vector, to the relative error `rtol` in the energy norm, and count the preconditioner's uses."""
    rtol = rtol or _DEFAULT_RTOL
    r = rhs.copy()
    x = np.zeros_like(rhs)
    z = precondition(r)
    direction = z
    rz = r @ z
    initial_error = np.vdot(r, z).real  # squared, as measured by the preconditioner
    if rtol >= PRECONDITIONER_ONLY or not r.any():
        return z, 1
    for iteration in range(limit or _MAX_ITERATIONS):
        image = apply(direction)
        energy = direction @ image
        can_continue = abs(energy) > 0 if np.iscomplexobj(rhs) else energy > 0
        if not can_continue:
            break
        step_length = rz / energy
        x += step_length * direction
        r -= step_length * image
        z = precondition(r)
        if 0 <= np.vdot(r, z).real <= rtol**2 * initial_error:
            return x + z, iteration + 2  # the step that measured the error also lessens it
        previous_rz = rz
        rz = r @ z
        direction = z + rz / previous_rz * direction
    raise Stalled


def prove_definite(matrix: Matrix, solve: Callable[[Array, float], tuple[Array, int]], precision: float) -> float:
    """Solve with a random right-hand side, and raise `Stalled` unless that shows the matrix to be definite.

    Return the number of steps that `solve` took for each digit.
    """
    order = matrix.shape[0]
    accuracy = _MISS_PROBABILITY / np.sqrt(order)
    x, steps = solve(np.sqrt(abs(matrix.diagonal())) * random_block(order, 1)[:, 0], accuracy)
    is_null_vector = abs(x @ (matrix @ x)) <= bilinear_form_errors(matrix, x[:, None], x[:, None], precision)
    if is_null_vector:
        raise Stalled
    return steps / -np.log10(accuracy)


def with_jacobi(mass: Matrix) -> IterativeSolver:
    """Solve with a symmetric mass matrix without factors. Raise `Stalled` unless it is plainly positive definite."""
    diagonal = mass.diagonal()
    if not np.all(diagonal > 0):
        raise Stalled

    solve_column = partial(conjugate_gradients, mass.dot, lambda r: r / diagonal)

    def solve(rhs: Array, _: bool, rtol: float | None) -> Array:
        return np.column_stack([solve_column(b, rtol)[0] for b in rhs.T])

    prove_definite(mass, partial(solve_column, limit=_MAX_MASS_ITERATIONS), DOUBLE)
    return IterativeSolver(mass, solve, nbytes=0, positive_count=len(diagonal))
