"""Singular perturbation approximation from given bases: steps 4 and 5 of the paper's Algorithm 2.

The reciprocal system has the transfer function H(1/s). Truncating it keeps its feedthrough, which is H(0), and taking
the reciprocal again gives the reduced model. In continuous time the two systems have the same Gramians, so the bases
V and W of the original serve for both.

The result is the Schur complement of A in the coordinates that V and W define. That holds for A − s₀E in the place of
A as well, so the same steps match H at any real point s₀, and in discrete time. For s₀ = ∞ they become truncation.

Liljegren-Sailer and Gosea, "Data-driven and low-rank implementations of Balanced Singular Perturbation
Approximation", SIAM Journal on Scientific Computing, 2024, doi:10.1137/23M155791X.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import SingularModelError
from pymor_spa.limits import DENSE_LIMIT
from pymor_spa.linalg.basics import Array, norm, svd
from pymor_spa.models.operators import inner, input_vectors, output_vectors
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace, thin_matrix
from pymor_spa.models.transforms.reciprocal import reciprocal_matrices
from pymor_spa.models.transforms.time_scales import MAX_NONSTIFF_SPAN, NARROW_SPAN, triangular_form
from pymor_spa.response.solves import MatrixSolves, Resolvent, Solves

#: Each round of grading sets apart the singular values down to this fraction of the largest, or ten decades.
_GRADING_STEP = 1e-10
#: Double precision has no use for more than thirty decades.
_MAX_GRADING_ROUNDS = 3


def residualize(model: LTIModel, V: VectorArray, W: VectorArray, s0: float, solve: Resolvent) -> Projection:
    """Keep the states in the span of V, and let the others follow them at once. `solve` applies (A − s₀E)⁻¹."""
    E = model.E
    B = input_vectors(model)
    C = output_vectors(model)
    D = thin_matrix(model.D)

    # Step 4: project the reciprocal system.
    A_V = solve(E.apply(V))
    B_A = solve(B)
    reciprocal = StateSpace(
        A=inner(W, E.apply(A_V)),
        B=inner(W, E.apply(B_A)),
        C=-inner(C, A_V),
        D=D - inner(C, B_A),
        E=inner(W, E.apply(V)),
        sampling_time=model.sampling_time,
    )
    truncated = _with_unit_mass(reciprocal, V, W)

    # Step 5: take the reciprocal again.
    rom = reciprocal_matrices(truncated.system)
    return replace(truncated, system=replace(rom, A=rom.A + s0 * np.eye(rom.order)))


def truncate(model: LTIModel, V: VectorArray, W: VectorArray) -> Projection:
    """Keep the states in the span of V, and set the others to zero."""
    origin = float(model.sampling_time > 0)
    A = model.A - model.E if origin else model.A  # in discrete time, the slow poles are the small ones of A − E
    V, W = _graded(A.apply, V, W)
    projected = StateSpace(
        A=inner(W, A.apply(V)),
        B=inner(W, input_vectors(model)),
        C=inner(output_vectors(model), V),
        D=thin_matrix(model.D),
        E=inner(W, model.E.apply(V)),
        sampling_time=model.sampling_time,
    )
    reduction = _with_unit_mass(projected, V, W)
    rom = reduction.system
    return replace(reduction, system=replace(rom, A=rom.A + origin * np.eye(len(V))))


def reduce_onto(model: LTIModel, V: VectorArray, W: VectorArray, s0: float, solves: Solves) -> Projection:
    """Residualize, or truncate if the matching point is infinite. `solves` are those of the model."""
    if np.isinf(s0) or model.order == 0:
        return truncate(model, V, W)
    try:
        solve = solves.resolvent(s0)
    except SingularModelError:
        if not isinstance(solves, MatrixSolves) or solves.system.order > DENSE_LIMIT:
            raise
        return _residualize_at_pole(solves.system.densified(), V, W, s0)
    E = model.E

    def apply_reciprocal_A(X: VectorArray) -> VectorArray:
        return E.apply(solve(E.apply(X)))

    V, W = _graded(apply_reciprocal_A, V, W)
    reduction = residualize(model, V, W, s0, solve)

    # Beside a huge gain, D is a small difference of huge terms. It is also D + C Z for the states Z that follow the
    # input, and those have no part in the span of V but the rounding errors that are to blame.
    V = reduction.V
    W = reduction.W
    rom = reduction.system
    Z = solve(E.apply(V).lincomb(rom.B) - input_vectors(model))
    Z -= V.lincomb(inner(W, E.apply(Z)))
    return replace(reduction, system=replace(rom, D=thin_matrix(model.D) + inner(output_vectors(model), Z)))


def _residualize_at_pole(system: StateSpace, V: VectorArray, W: VectorArray, s0: float) -> Projection:
    """Residualize a dense system that has a pole at s0.

    Shifting the poles of the kept states shifts the Schur complement alike. So they are moved away from s0, and back.
    """
    EV = system.mass @ V.to_numpy()
    EtW = system.mass.T @ W.to_numpy()
    projected_A = W.to_numpy().T @ system.A @ V.to_numpy()
    offset = 2 * (norm(projected_A) + s0) or norm(system.A)
    shifted = replace(system, A=system.A - offset * EV @ EtW.T)
    reduction = residualize(shifted.to_model(), V, W, s0, MatrixSolves(shifted).resolvent(s0))
    rom = reduction.system
    return replace(reduction, system=replace(rom, A=rom.A + offset * np.eye(len(V))))


def _graded(
    operator: Callable[[VectorArray], VectorArray], V: VectorArray, W: VectorArray
) -> tuple[VectorArray, VectorArray]:
    """Return bases of the same spans whose columns each have one time scale, if the projected operator is stiff.

    Balanced states mix the time scales, so that rounding a fast pole would swamp a slow one.
    """
    A = inner(W, operator(V))
    if not _is_stiff(A):
        return V, W
    done = 0  # the leading columns, which are graded already
    for _ in range(_MAX_GRADING_ROUNDS):
        Z, values, Yt = svd(A[done:, done:])
        V = V.lincomb(spla.block_diag(np.eye(done), Yt.T))
        W = W.lincomb(spla.block_diag(np.eye(done), Z))
        done += int(np.sum(values > _GRADING_STEP * values[0]))
        if done == len(V):
            break
        A = inner(W, operator(V))  # anew, since the small entries were lost in the first one
    return V, W


def _with_unit_mass(system: StateSpace, V: VectorArray, W: VectorArray) -> Projection:
    """Return a projected system with E = I. A stiff one gets a diagonal block for each time scale."""
    if not _is_stiff(system.A):
        standard = system.standard() if system.order else replace(system, E=None)
        return Projection(standard, V, W.lincomb(np.linalg.inv(system.mass).T))
    form = triangular_form(system, NARROW_SPAN)
    return Projection(replace(form.system, D=system.D), V.lincomb(form.V), W.lincomb(form.W))


def _is_stiff(A: Array) -> bool:
    return len(A) > 1 and bool(np.linalg.cond(A) > MAX_NONSTIFF_SPAN)
