"""The algebraic part of a large model with singular E, of any structure and of an index up to 3.

Outside all finite poles, (sE − A)⁻¹B = ... + x₋₂/s² + x₋₁/s + x₀ + s·x₁ + s²·x₂. The terms from x₀ on are the
response of the infinite poles, and the trapezoid rule on a large circle gives them. Then

    B + A x₀     excites only the finite poles,     and H(s) has the polynomial part D + C x₀ + s·C x₁ + s²·C x₂.

The same holds for Cᵀ. Solves with the whole sparse pencil keep such vectors among the finite poles, so no projector is
formed, and nobody has to name the structure.

For Laurent coefficients by the trapezoid rule, see Trefethen and Weideman, "The exponentially convergent trapezoidal
rule", SIAM Review 56, 2014.
"""

from dataclasses import replace

import numpy as np

from pymor_spa.errors import SingularModelError
from pymor_spa.failures import improper, singular_pencil
from pymor_spa.linalg.basics import Array, largest_pole_estimate, random_block
from pymor_spa.linalg.machine import in_threads
from pymor_spa.linalg.refinement import solve_accurately
from pymor_spa.models.projection import Projection
from pymor_spa.pencils.pencil import Pencil

#: The upper half of the circle. Six points tell the powers from −2 to 3 apart, and the next ones alias them.
_POINTS = np.exp(1j * np.pi * np.array([1, 3, 5]) / 6)
#: The radius, in multiples of an estimate of the fastest pole. A larger one loses digits of x₀ beside s²·x₂.
_RADIUS = 1e3
#: If the estimate was too low, the radius grows by this factor, so many times at most.
_WIDER, _MOST_TRIES = 1e2, 4
#: x₁ and x₂ are aliases of x₋₅ and x₋₄ if they are below these shares of the finite poles' response, ...
_ALIASES = {1: 1e-7, 2: 1e-5}
#: ... and rounding errors below this share of the whole.
_ROUNDING = 1e-13
#: Refinement leaves a larger relative error only if the matrix is singular.
_SOLVED = 1e-7
#: x₋₃ aliases x₃, which has to vanish. It has this share if the radius is a hundred times the fastest pole.
_ALIASED = 1e-4


def without_polynomial_part(model: Projection, pencil: Pencil) -> tuple[Projection, Array | None, Array]:
    """Make B and C miss the infinite poles of a model with this pencil (A, E).

    Also return the factor of s in its transfer function, if any, and a random right-hand side that misses them too.
    """
    core = model.system
    m, radius = core.B.shape[1], _RADIUS * (largest_pole_estimate(core.A, core.mass) or 1)
    inputs = np.hstack([core.B, random_block(core.order, 1)])
    for _ in range(_MOST_TRIES):
        right, left = _laurent_terms(pencil, inputs, core.C.T, radius)
        if _are_beyond_all_poles(right, pencil):
            break
        radius *= _WIDER
    else:
        raise SingularModelError(
            'E is singular, and the model has an index above 3, or poles that cannot be told from infinite ones. '
            'Reduce the index first, or use QuadSPAReductor on samples.'
        )
    terms = {power: core.C @ term[:, :m] for power, term in right.items()}
    sizes = {power: np.outer(abs(core.C).sum(axis=1), abs(term[:, :m]).max(axis=0)) for power, term in right.items()}
    finite_size, rounding = sizes[-1] + sizes[-2], _ROUNDING * sum(sizes.values())
    linear, quadratic = (
        np.where(abs(terms[k]) > _ALIASES[k] * finite_size + rounding, terms[k], 0) / radius**k for k in (1, 2)
    )
    if quadratic.any() or (linear.any() and core.discrete):
        raise improper(2 if quadratic.any() else 1, core.discrete)
    finite, C = inputs + core.A @ right[0], core.C + (core.A.T @ left[0]).T
    finite_core = replace(core, B=finite[:, :m], C=C, D=core.D + terms[0])
    lifted = replace(Projection.identity(finite_core), lifting=right[0][:, :m])
    return lifted.within(model), linear if linear.any() else None, finite[:, m:]


def _laurent_terms(pencil: Pencil, B: Array, Ct: Array, radius: float) -> list[dict[int, Array]]:
    """Return radius^k · x_k for k from −2 to 3, for B and for the transposed pencil with Cᵀ."""

    def solved(s: complex) -> list[Array]:
        try:
            solve = pencil.factorize(-1, s).solve
        except SingularModelError as error:
            raise singular_pencil() from error
        right, error_left = solve_accurately(solve, pencil.A, pencil.E, s, B)
        if not abs(error_left).max() <= _SOLVED * abs(right).max():
            raise singular_pencil()
        return [right, solve_accurately(lambda rhs: solve(rhs, transposed=True), pencil.A.T, pencil.E.T, s, Ct)[0]]

    sides = zip(*in_threads(solved, list(radius * _POINTS)), strict=True)
    return [
        {k: np.tensordot(_POINTS**-k, side, 1).real / len(_POINTS) for k in range(-2, 4)}
        for side in map(np.array, sides)
    ]


def _are_beyond_all_poles(terms: dict[int, Array], pencil: Pencil) -> bool:
    """The terms of a pole inside the circle fall off with the ratio of the two, from x₋₁ to x₋₂ and to x₋₃.

    E hides the algebraic states, which may be far larger. The last column is the random one.
    """
    first, third = (np.linalg.norm(pencil.E @ terms[k][:, -1]) for k in (-1, 3))
    return bool(third <= _ALIASED * first)
