"""Dense models with singular E: the algebraic part becomes a constant in D.

With bases X and Y of the right and left deflating subspaces of the infinite poles, and G = X (YᵀA X)⁻¹Yᵀ, those poles
add −C G B − s·C (G E) G B − s²·C (G E)² G B − ... to the transfer function. The first term joins D, and the others
have to vanish. The subspaces come from a staircase of rank decisions.

Van Dooren, "The computation of Kronecker's canonical form of a singular pencil", Linear Algebra and its
Applications 27, 1979.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_spa.errors import SingularModelError
from pymor_spa.failures import improper_error, singular_pencil_error
from pymor_spa.linalg.basics import EPS, Array, norm, svd
from pymor_spa.linalg.machine import in_threads
from pymor_spa.linalg.scaling import logarithmic_scaling, scaled, two_sided_scaling
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.equilibration import equilibrate_pencil, rescaled
from pymor_spa.spa.prepare.constraints import absorb_constraints, eliminate_constraints

#: The pencil is scaled in turn for a typical pole magnitude divided by each of these.
_SLOWDOWNS = (1.0, 1e3, 1e-3)
#: Constrained mechanisms have this index, and hardly any physical model has a higher one.
_MAX_USUAL_INDEX = 3
#: A scaled E whose reciprocal condition number is larger needs no staircase.
_MIN_REGULAR_RCOND = 1e-11
#: The deflating subspaces have this relative error, as far as the polynomial part is concerned.
_SUBSPACE_ERROR = 1e-12
#: Rank decisions allow for a rounding for each row, and for no fewer than these.
_MIN_ROUNDINGS = 50
#: The rank tolerance grows from step to step of the staircase. Beyond this level it would swallow poles.
_MAX_RANK_TOLERANCE = 1e-10
#: A pivot in A has to stand this factor above the rank tolerance.
_MIN_PIVOT_GAP = 10
#: A rank is ambiguous if a singular value that counts stands less than this factor above the rank tolerance.
_MIN_RANK_GAP = 10


class _Staircase(NamedTuple):
    """What the staircase algorithm finds for one pencil."""

    #: A basis of the right deflating subspace of the infinite poles.
    right_infinite: Array
    #: A basis of the left deflating subspace of the finite poles.
    left_finite: Array
    #: The number of steps, which is the index of the pencil.
    steps: int
    #: Whether no rank was ambiguous.
    is_clear: bool


class _Subspaces(NamedTuple):
    """A scaled model, its index, and the bases of its four deflating subspaces."""

    model: Projection
    pencil_index: int
    right_infinite: Array
    left_infinite: Array
    right_finite: Array
    left_finite: Array


def finite_part(system: StateSpace, *, keeps_polynomial: bool = False) -> tuple[Projection, Array | None]:
    """Remove the infinite poles of a dense system, of any index. The factor of a term in s is refused, or returned."""
    model = Projection.identity(system)
    if system.E is None or system.order == 0 or _is_regular(system.E):
        return model, None
    absorbed, algebraic = absorb_constraints(model)
    if algebraic is not None:  # zeros in E leave no rank to decide
        return eliminate_constraints(absorbed, algebraic), None
    # X and Y belong to the infinite poles, and V and W to the finite ones.
    model, index, X, Y, V, W = _deflating_subspaces(model)
    if index == 0:
        return model, None

    system = model.system
    G = X @ spla.solve(Y.T @ system.A @ X, Y.T)
    lifting = -G @ system.B
    polynomial = _linear_term(system, G, lifting, index, is_allowed=keeps_polynomial and not system.discrete)
    finite = replace(
        system,
        A=W.T @ system.A @ V,
        B=W.T @ system.B,
        C=system.C @ V,
        D=system.D + system.C @ lifting,
        E=W.T @ system.mass @ V,
    )
    return Projection(finite, V, W, lifting).within(model), polynomial


def standard_form(system: StateSpace) -> StateSpace:
    """Return a dense realization with E = I. It has fewer states if E is singular."""
    finite = finite_part(system.densified())[0].system
    return finite.standard() if finite.order else finite


def _linear_term(system: StateSpace, G: Array, lifting: Array, index: int, *, is_allowed: bool) -> Array | None:
    """Return the factor of s, unless rounding errors explain it. Higher powers are refused. `lifting` is −G B."""
    B = system.B
    C = system.C
    E = system.mass
    CG = C @ G
    right = lifting  # −(G E)ᵏ G B for the power k
    left = CG  # C G (E G)ᵏ
    linear_term = None
    for power in range(1, index):
        previous_right = right
        right = G @ (E @ right)
        left = left @ E @ G
        sensitivity = norm(CG) * norm(E) * norm(previous_right) + norm(C) * norm(right) + norm(left) * norm(B)
        upper_bound = norm(C) * norm(B) * norm(G) * (norm(G) * norm(E)) ** power
        # The second term is the square of a rounding error, all that remains if B and C both miss the chain.
        rounding_error = _SUBSPACE_ERROR * sensitivity + _SUBSPACE_ERROR**2 * upper_bound
        term = C @ right
        if norm(term) > rounding_error:
            if power > 1 or not is_allowed:
                raise improper_error(power, system.discrete)
            linear_term = term
    return linear_term


def _deflating_subspaces(model: Projection) -> _Subspaces:
    """Scale a model, and find its deflating subspaces by the staircases of its pencil and of the transpose.

    Under a scaling that does not suit the model, fast poles pass for infinite ones. Then the two staircases differ,
    or are longer than those of any physical model, or cut through a run of singular values. Other scalings are tried.
    """
    found = []
    failure = SingularModelError(
        'The rank of the singular E is ambiguous at working precision. Set its negligible entries to exactly zero.'
    )
    for candidate in _scalings(model):
        A = candidate.system.A
        E = candidate.system.mass
        try:
            primal, dual = in_threads(lambda pair: _staircase(*pair), [(A, E), (A.T, E.T)])
        except SingularModelError as error:
            failure = error
            continue
        if primal.right_infinite.shape != dual.right_infinite.shape:
            continue
        subspaces = _Subspaces(
            candidate,
            pencil_index=max(primal.steps, dual.steps),
            right_infinite=primal.right_infinite,
            left_infinite=dual.right_infinite,
            right_finite=dual.left_finite,
            left_finite=primal.left_finite,
        )
        found.append(subspaces)
        indices_agree = primal.steps == dual.steps
        if primal.is_clear and indices_agree and subspaces.pencil_index <= _MAX_USUAL_INDEX:
            break
    if not found:
        raise failure
    return min(found, key=lambda subspaces: subspaces.pencil_index)


def _scalings(model: Projection) -> Iterator[Projection]:
    """Yield the model in each of the scalings that are to be tried."""
    yield from (equilibrate_pencil(model, slowdown) for slowdown in _SLOWDOWNS)
    model = rescaled(model, *logarithmic_scaling(model.system.A, model.system.mass))
    yield from (equilibrate_pencil(model, slowdown) for slowdown in _SLOWDOWNS)


def _is_regular(E: Array) -> bool:
    E = scaled(E, *two_sided_scaling(E))
    lu, _, singular = spla.lapack.dgetrf(E)
    return not singular and spla.lapack.dgecon(lu, np.linalg.norm(E, 1))[0] > _MIN_REGULAR_RCOND


def _staircase(A: Array, E: Array) -> _Staircase:
    """Deflate the kernel of E from the pencil, again and again, until what is left of E is regular."""
    n = len(A)
    norm_A = np.linalg.norm(A, 1)
    norm_E = np.linalg.norm(E, 1)
    tolerance = max(n, _MIN_ROUNDINGS) * EPS
    # These bases span what is left of the pencil.
    left = np.eye(n)
    right = np.eye(n)
    kernels: list[Array] = []
    is_clear = True
    while len(E):
        values, V = _right_singular_vectors(E)
        rank = int(np.sum(values > tolerance * norm_E))
        row_space, kernel = np.hsplit(V, [rank])
        is_clear &= bool(np.all(values[:rank] > _MIN_RANK_GAP * tolerance * norm_E))
        if kernel.size == 0:
            break

        nullity = kernel.shape[1]
        Q, R = np.linalg.qr(A @ kernel, mode='complete')
        pivot = np.linalg.svd(R[:nullity], compute_uv=False)[-1]
        if pivot <= _MIN_PIVOT_GAP * tolerance * norm_A:
            raise singular_pencil_error()
        kernels.append(right @ kernel)

        complement = Q[:, nullity:]
        A = complement.T @ A @ row_space
        E = complement.T @ E @ row_space
        left = left @ complement
        right = right @ row_space
        # A small pivot magnifies the errors in the next step's subspace.
        tolerance = min(tolerance * norm_A / pivot, _MAX_RANK_TOLERANCE)
    return _Staircase(np.hstack([np.zeros((n, 0)), *kernels]), left, len(kernels), is_clear)


def _right_singular_vectors(E: Array) -> tuple[Array, Array]:
    """Return the singular values and all right singular vectors. Zero columns skip the SVD, and get no value."""
    is_nonzero = E.any(axis=0)
    identity = np.eye(len(E))
    _, values, Vt = svd(E[:, is_nonzero])
    return values, np.hstack([identity[:, is_nonzero] @ Vt.T, identity[:, ~is_nonzero]])
