"""Singular perturbation approximation from given bases, for every matching point and both kinds of time."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.systems.inputs import users_linear_solver
from pymor_spa.systems.matrices import Matrices, thin_matrix
from pymor_spa.systems.operators import inner, input_vectors, output_vectors
from pymor_spa.systems.reciprocal import graded, reciprocal_matrices, with_value_at

Resolvent = Callable[[VectorArray], VectorArray]


@dataclass(frozen=True)
class Residualization:
    """A reduced model, and the map x ≈ `basis` · `coefficients` · (x_r, u) back to the full state."""

    rom: Matrices
    basis: VectorArray
    coefficients: Array
    #: The reduced states are coordinates in the basis V · `rotation`.
    rotation: Array

    def lift(self, x: Array, u: Array) -> VectorArray:
        return self.basis.lincomb(self.coefficients @ np.vstack([x, u]))


def resolvent(model: LTIModel, s0: float, pencil: Pencil | None) -> Resolvent:
    """Return a function that applies (s0·E − A)⁻¹.

    `pencil` is the model's continuous-time pencil: (A, E), or (A − E, A + E) in discrete time.
    Without one, the model's own solvers do the work.
    """
    singular = f'A - s0·E is singular at s0 = {s0:g}: the model has a pole there. Choose another s0.'
    if pencil is not None:
        a, e = ((1 + s0) / 2, (1 - s0) / 2) if model.sampling_time > 0 else (1, -s0)
        factorization = pencil.A_factorization if e == 0 else pencil.regular(a, e)
        if factorization is None:
            raise SingularModelError(singular)
        return lambda V: V.space.from_numpy(factorization.solve_refined(-V.to_numpy()))

    operator = model.A if s0 == 0 else (model.A - s0 * model.E).assemble()
    solver = users_linear_solver(model, shifted=s0 != 0)

    def apply(V: VectorArray) -> VectorArray:
        try:
            return -operator.apply_inverse(V, solver=solver)
        except InversionError as error:
            raise SingularModelError(f'{singular} Or else it needs a solver: {error}') from error

    return apply


def residualize(model: LTIModel, V: VectorArray, W: VectorArray, s0: float, solve: Resolvent | None) -> Residualization:
    """Keep the states in the span of V, and let the others follow them at the rate s0.

    This truncates the reciprocal of the system shifted by s0, and takes the reciprocal again.
    `solve` applies (s0·E − A)⁻¹. It is `None` for s0 = ∞, where the limit is plain truncation.
    """
    r, m = len(V), model.dim_input
    B, Ct, D = input_vectors(model), output_vectors(model), thin_matrix(model.D)
    images = model.E.apply(V)
    gram = inner(W, images)
    if solve is None:
        A_r, B_r = np.linalg.solve(gram, inner(W, model.A.apply(V))), np.linalg.solve(gram, inner(W, B))
        rom = Matrices(A_r, B_r, inner(Ct, V), D, None, model.sampling_time)
        return Residualization(rom, V, np.eye(r, r + m), np.eye(r))

    images.append(B)
    basis = solve(images)
    A_hat, B_hat = np.hsplit(np.linalg.solve(gram, inner(W, model.E.apply(basis))), [r])
    CX, CY = np.hsplit(inner(Ct, basis), [r])
    truncated, rotation = graded(Matrices(-A_hat, -B_hat, CX, D + CY, None, model.sampling_time))
    shifted = reciprocal_matrices(truncated)
    rom = with_value_at(replace(shifted, A=shifted.A + s0 * np.eye(r)), s0, D + CY)
    coefficients = np.block([[-rotation @ shifted.A, -rotation @ shifted.B], [np.zeros((m, r)), np.eye(m)]])
    return Residualization(rom, basis, coefficients, rotation)
