"""Dense models with singular E: the algebraic part becomes a constant in D.

With bases X and Y of the right and left deflating subspaces of the infinite poles, and G = X (YᵀA X)⁻¹Yᵀ, those poles
add −C G B − s·C (G E) G B − s²·C (G E)² G B − ... to the transfer function. The first term joins D, and the others
have to vanish. The subspaces come from a staircase of rank decisions.

Van Dooren, "The computation of Kronecker's canonical form of a singular pencil", Linear Algebra and its
Applications 27, 1979.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg as spla

from pymor_spa.errors import SingularModelError
from pymor_spa.failures import improper, singular_pencil
from pymor_spa.linalg.basics import EPS, Array, norm, svd
from pymor_spa.linalg.machine import in_threads
from pymor_spa.linalg.scaling import logarithmic_scaling, scaled, two_sided_scaling
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.equilibration import equilibrate_pencil, rescaled
from pymor_spa.spa.prepare.constraints import absorb_constraints, eliminate_constraints

#: The rates, as divisors of a typical one, for which the pencil is scaled in turn.
_SLOWDOWNS = (1.0, 1e3, 1e-3)
#: Constrained mechanisms have this index, and hardly any physical model has a higher one.
_HIGHEST_USUAL_INDEX = 3
#: A scaled E whose reciprocal condition number is larger needs no staircase.
_CLEARLY_REGULAR = 1e-11
#: The relative error of the deflating subspaces, as far as the polynomial part is concerned.
_SUBSPACE_NOISE = 1e-12
#: Rank decisions allow for a rounding for each row, and for no fewer than these.
_FEWEST_ROUNDINGS = 50
#: Noise grows from stair to stair. Beyond this level it would swallow poles.
_MOST_NOISE = 1e-10
#: A pivot in A has to stand this far above the noise.
_CLEAR_PIVOT = 10
#: A rank is in doubt if a singular value that counts stands less than this far above the noise.
_CLEAR_RANK = 10


def finite_part(system: StateSpace, *, keeps_polynomial: bool = False) -> tuple[Projection, Array | None]:
    """Remove the infinite poles of a dense system, of any index. The factor of a term in s is refused, or returned."""
    model = Projection.identity(system)
    if system.E is None or system.order == 0 or _is_regular(system.E):
        return model, None
    absorbed, algebraic = absorb_constraints(model)
    if algebraic is not None:  # zeros in E leave no rank to decide
        return eliminate_constraints(absorbed, algebraic), None
    index, model, (right_infinite, left_finite), (left_infinite, right_finite) = _deflating_subspaces(model)
    core = model.system
    A, E = core.A, core.mass
    if index == 0:
        return model, None

    inverse = right_infinite @ spla.solve(left_infinite.T @ A @ right_infinite, left_infinite.T)
    response = -inverse @ core.B
    right, left = response, core.C @ inverse
    first_left, polynomial = left, None
    for power in range(1, index):
        previous, right, left = right, inverse @ (E @ right), left @ E @ inverse
        sensitivity = (
            norm(first_left) * norm(E) * norm(previous) + norm(core.C) * norm(right) + norm(left) * norm(core.B)
        )
        # The second term is the square of a rounding error, all that remains if B and C both miss the chain.
        size = norm(core.C) * norm(core.B) * norm(inverse) * (norm(inverse) * norm(E)) ** power
        noise = _SUBSPACE_NOISE * sensitivity + _SUBSPACE_NOISE**2 * size
        if norm(core.C @ right) > noise:
            if power > 1 or core.discrete or not keeps_polynomial:
                raise improper(power, core.discrete)
            polynomial = core.C @ right

    finite = replace(
        core,
        A=left_finite.T @ A @ right_finite,
        B=left_finite.T @ core.B,
        C=core.C @ right_finite,
        D=core.D + core.C @ response,
        E=left_finite.T @ E @ right_finite,
    )
    return Projection(finite, right_finite, left_finite, response).within(model), polynomial


def standard_form(system: StateSpace) -> StateSpace:
    """Return a dense realization with E = I. It has fewer states if E is singular."""
    finite = finite_part(system.densified())[0].system
    return finite.standard() if finite.order else finite


def _deflating_subspaces(model: Projection) -> tuple[int, Projection, list[Array], list[Array]]:
    """Return the index, the scaled model, and the bases from the staircases of its pencil and of the transpose.

    Under a scaling that does not suit the model, fast poles pass for infinite ones. Then the two staircases differ,
    or are longer than those of any physical model, or cut through a run of singular values. Other scalings are tried.
    """
    found = []
    failure = SingularModelError(
        'The rank of the singular E is ambiguous at working precision. Set its negligible entries to exactly zero.'
    )
    for candidate in _scalings(model):
        A, E = candidate.system.A, candidate.system.mass
        try:
            stairs = in_threads(lambda pair: _staircase(*pair), [(A, E), (A.T, E.T)])
        except SingularModelError as error:
            failure = error
            continue
        (*right, index, is_clear), (*left, left_index, _) = stairs
        if right[0].shape == left[0].shape:
            found.append((max(index, left_index), candidate, right, left))
            if is_clear and index == left_index <= _HIGHEST_USUAL_INDEX:
                break
    if not found:
        raise failure
    return min(found, key=lambda result: result[0])


def _scalings(model: Projection) -> Iterator[Projection]:
    yield from (equilibrate_pencil(model, slowdown) for slowdown in _SLOWDOWNS)
    model = rescaled(model, *logarithmic_scaling(model.system.A, model.system.mass))
    yield from (equilibrate_pencil(model, slowdown) for slowdown in _SLOWDOWNS)


def _is_regular(E: Array) -> bool:
    E = scaled(E, *two_sided_scaling(E))
    lu, _, singular = spla.lapack.dgetrf(E)
    return not singular and spla.lapack.dgecon(lu, np.linalg.norm(E, 1))[0] > _CLEARLY_REGULAR


def _staircase(A: Array, E: Array) -> tuple[Array, Array, int, bool]:
    """Return the right infinite and the left finite deflating subspace, the index, and whether all ranks were clear."""
    n, is_clear = len(A), True
    left, right, infinite = np.eye(n), np.eye(n), [np.zeros((n, 0))]
    noise = max(n, _FEWEST_ROUNDINGS) * EPS
    size_A, size_E = np.linalg.norm(A, 1), np.linalg.norm(E, 1)
    while len(E):
        values, V = _right_singular_vectors(E)
        rest, kernel = np.hsplit(V, [np.sum(values > noise * size_E)])
        is_clear &= bool(np.all(values[: rest.shape[1]] > _CLEAR_RANK * noise * size_E))
        if kernel.size == 0:
            break
        Q, R = np.linalg.qr(A @ kernel, mode='complete')
        pivot, others = np.linalg.svd(R[: R.shape[1]], compute_uv=False)[-1], Q[:, R.shape[1] :]
        if pivot <= _CLEAR_PIVOT * noise * size_A:
            raise singular_pencil()
        infinite.append(right @ kernel)
        A, E, left, right = others.T @ A @ rest, others.T @ E @ rest, left @ others, right @ rest
        noise = min(noise * size_A / pivot, _MOST_NOISE)  # a small pivot blurs the next step's subspace
    return np.hstack(infinite), left, len(infinite) - 1, is_clear


def _right_singular_vectors(E: Array) -> tuple[Array, Array]:
    """Also return the values, but for those of the columns of zeros, which need no decomposition."""
    used, V = E.any(axis=0), np.eye(len(E))
    _, values, Vt = svd(E[:, used])
    return values, np.hstack([V[:, used] @ Vt.T, V[:, ~used]])
