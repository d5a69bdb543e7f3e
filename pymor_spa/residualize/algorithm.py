"""Singular perturbation approximation from given bases, for every matching point s₀ and both kinds of time.

The function H(s₀ + 1/s) has the reciprocal system as its realization, and the same Gramians as H if s₀ is the steady
state's point. Algorithm 2 truncates that system with the bases V and W, and takes the reciprocal again:

    X = (s₀E − A)⁻¹E V,     Y = (s₀E − A)⁻¹B,
    (Ê, Â, B̂, Ĉ, D̂) = (WᵀE V, −WᵀE X, −WᵀE Y, C X, D + C Y),

and with Ê = I, the reduced model is (s₀I + Â⁻¹, Â⁻¹B̂, −Ĉ Â⁻¹, D̂ − Ĉ Â⁻¹B̂). For s₀ = ∞ it is plain truncation.

Liljegren-Sailer and Gosea, "Data-driven and low-rank implementations of Balanced Singular Perturbation
Approximation", 2023, arXiv:2303.05361.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.balance.square_root import Balancing
from pymor_spa.linalg.basics import Array, svd
from pymor_spa.systems.matrices import Matrices, thin_matrix
from pymor_spa.systems.operators import inner, input_vectors, output_vectors
from pymor_spa.systems.reciprocal import reciprocal_matrices
from pymor_spa.systems.solves import Resolvent, Solves
from pymor_spa.systems.time_scales import MILD_SPAN, NARROW_SPAN, triangular_form

#: Each round of grading sets ten decades apart, and double precision has no use for more than thirty.
_GRADING_STEP, _MOST_ROUNDS = 1e-10, 3


@dataclass(frozen=True)
class Residualization:
    """A reduced model with E = I, and bases in its coordinates, with WᵀE V = I."""

    rom: Matrices
    V: VectorArray
    W: VectorArray
    #: The state is about `states` · `coefficients` · (reduced state, input).
    states: VectorArray
    coefficients: Array

    def in_coordinates(self, R: Array) -> 'Residualization':
        """Return the same with the reduced state R x."""
        rom, inverse = self.rom, np.linalg.inv(R)
        rom = replace(rom, A=R @ rom.A @ inverse, B=R @ rom.B, C=rom.C @ inverse)
        coefficients = self.coefficients @ spla.block_diag(inverse, np.eye(rom.B.shape[1]))
        return Residualization(rom, self.V.lincomb(inverse), self.W.lincomb(R.T), self.states, coefficients)


def reduce_balanced(balancing: Balancing, r: int, s0: float, solves: Solves) -> Residualization:
    """Keep the first r balanced states. `solves` are those of the model that was balanced."""
    return reduce_onto(balancing.model, *balancing.bases(r), s0, solves)


def reduce_onto(model: LTIModel, V: VectorArray, W: VectorArray, s0: float, solves: Solves) -> Residualization:
    """Residualize, or truncate if the matching point is infinite."""
    if np.isinf(s0) or model.order == 0:
        return truncate(model, V, W)
    return residualize(model, V, W, s0, solves.resolvent(s0))


def residualize(model: LTIModel, V: VectorArray, W: VectorArray, s0: float, solve: Resolvent) -> Residualization:
    """Keep the states in the span of V, and let the others follow them at once. `solve` applies (s0·E − A)⁻¹."""
    E, r, m = model.E, len(V), model.dim_input
    Y = solve(input_vectors(model))
    reciprocal, V, W = _projected(model, lambda V: -E.apply(solve(E.apply(V))), -E.apply(Y), V, W)
    states = solve(E.apply(V))
    states.append(Y)
    CX, CY = np.hsplit(inner(output_vectors(model), states), [r])
    shifted = reciprocal_matrices(replace(reciprocal, C=CX, D=reciprocal.D + CY))
    coefficients = np.block([[-shifted.A, -shifted.B], [np.zeros((m, r)), np.eye(m)]])
    return Residualization(replace(shifted, A=shifted.A + s0 * np.eye(r)), V, W, states, coefficients)


def truncate(model: LTIModel, V: VectorArray, W: VectorArray) -> Residualization:
    """Keep the states in the span of V, and set the others to zero."""
    # In discrete time, the slow poles are the small ones of A − E.
    origin, r = float(model.sampling_time > 0), len(V)
    centred = (model.A - model.E).apply if origin else model.A.apply
    rom, V, W = _projected(model, centred, input_vectors(model), V, W)
    rom = replace(rom, A=rom.A + origin * np.eye(r))
    return Residualization(rom, V, W, V, np.eye(r, r + model.dim_input))


def _projected(
    model: LTIModel, operator: Callable[[VectorArray], VectorArray], B: VectorArray, V: VectorArray, W: VectorArray
) -> tuple[Matrices, VectorArray, VectorArray]:
    """Return the projection of the model with this operator and B, with E = I, and the bases of its coordinates.

    Balanced states mix the time scales, so that rounding a fast pole would swamp a slow one. Stiff projections
    therefore get bases whose columns each have one time scale, and then a diagonal block for each.
    """
    A = inner(W, operator(V))
    is_stiff = len(V) > 1 and np.linalg.cond(A) > MILD_SPAN
    first = 0
    for _ in range(_MOST_ROUNDS * is_stiff):
        Z, values, Yt = svd(A[first:, first:])
        V, W = (basis.lincomb(spla.block_diag(np.eye(first), Q)) for basis, Q in ((V, Yt.T), (W, Z)))
        A = inner(W, operator(V))  # anew, since the small entries were lost in the first one
        first += int(np.sum(values > _GRADING_STEP * values[0]))
        if first == len(V):
            break
    C, D, E = inner(output_vectors(model), V), thin_matrix(model.D), inner(W, model.E.apply(V))
    system = Matrices(A, inner(W, B), C, D, E, model.sampling_time)
    if not is_stiff:
        return (system.standard() if len(V) else replace(system, E=None)), V, W.lincomb(np.linalg.inv(E).T)
    form = triangular_form(system, NARROW_SPAN)
    return replace(form.system, D=D), V.lincomb(form.right), W.lincomb(form.left)
