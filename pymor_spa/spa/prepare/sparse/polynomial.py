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
from pymor_spa.failures import improper_error, singular_pencil_error
from pymor_spa.linalg.basics import Array, largest_pole_estimate, random_block
from pymor_spa.linalg.machine import in_threads
from pymor_spa.linalg.refinement import solve_accurately
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.pencils.pencil import Pencil

#: These points are the upper half of the circle. Six tell the powers from −2 to 3 apart, and the next ones alias them.
_POINTS = np.exp(1j * np.pi * np.array([1, 3, 5]) / 6)
#: The radius is this multiple of an estimate of the fastest pole. A larger one loses digits of x₀ beside s²·x₂.
_RELATIVE_RADIUS = 1e3
#: If the estimate was too low, the radius grows by this factor.
_RADIUS_GROWTH = 1e2
#: If so many circles all fail to enclose the poles, the model is refused.
_MAX_CIRCLES = 4
#: x₁ and x₂ are aliases of x₋₅ and x₋₄ if they are below these fractions of the finite poles' response.
_ALIAS_LEVELS = {1: 1e-7, 2: 1e-5}
#: They are rounding errors if they are below this fraction of the whole response.
_ROUNDING_LEVEL = 1e-13
#: Refinement leaves a larger relative error only if the matrix is singular.
_MAX_SOLVE_ERROR = 1e-7
#: x₋₃ aliases x₃, which has to vanish. It is this fraction of x₋₁ if the radius is a hundred times the fastest pole.
_MAX_CUBIC_TERM = 1e-4

#: The terms radiusᵏ · xₖ, by their power k.
_LaurentTerms = dict[int, Array]


def without_polynomial_part(model: Projection, pencil: Pencil) -> tuple[Projection, Array | None, Array]:
    """Make B and C miss the infinite poles of a model with this pencil (A, E).

    Also return the factor of s in its transfer function, if any, and a random right-hand side that misses them too.
    """
    system = model.system
    m = system.B.shape[1]
    inputs = np.hstack([system.B, random_block(system.order, 1)])
    radius, right, left = _expansion_at_infinity(system, pencil, inputs)
    state_terms = {power: term[:, :m] for power, term in right.items()}
    linear_term = _linear_term(system, state_terms, radius)

    finite_inputs = inputs + system.A @ right[0]
    lifting = state_terms[0]
    finite = replace(
        system,
        B=finite_inputs[:, :m],
        C=system.C + (system.A.T @ left[0]).T,
        D=system.D + system.C @ lifting,
    )
    lifted = replace(Projection.identity(finite), lifting=lifting)
    return lifted.within(model), linear_term, finite_inputs[:, m:]


def _expansion_at_infinity(
    system: StateSpace, pencil: Pencil, inputs: Array
) -> tuple[float, _LaurentTerms, _LaurentTerms]:
    """Return the radius of a circle around all finite poles, and the terms on it for the `inputs` and for Cᵀ."""
    radius = _RELATIVE_RADIUS * (largest_pole_estimate(system.A, system.mass) or 1)
    for _ in range(_MAX_CIRCLES):
        right, left = _laurent_terms(pencil, inputs, system.C.T, radius)
        if _encloses_all_poles(right, pencil):
            return radius, right, left
        radius *= _RADIUS_GROWTH
    raise SingularModelError(
        'E is singular, and the model has an index above 3, or poles that cannot be told from infinite ones. '
        'Reduce the index first, or use QuadSPAReductor on samples.'
    )


def _linear_term(system: StateSpace, terms: _LaurentTerms, radius: float) -> Array | None:
    """Return the factor C x₁ of s, if there is one. It is refused in discrete time, and a term in s² always is."""
    output_sums = abs(system.C).sum(axis=1)
    bounds = {power: np.outer(output_sums, abs(term).max(axis=0)) for power, term in terms.items()}
    finite_response = bounds[-1] + bounds[-2]
    rounding_error = _ROUNDING_LEVEL * sum(bounds.values())

    def coefficient(power: int) -> Array:
        term = system.C @ terms[power]
        is_significant = abs(term) > _ALIAS_LEVELS[power] * finite_response + rounding_error
        return np.where(is_significant, term, 0) / radius**power

    if coefficient(2).any():
        raise improper_error(2, system.discrete)
    linear = coefficient(1)
    if not linear.any():
        return None
    if system.discrete:
        raise improper_error(1, system.discrete)
    return linear


def _laurent_terms(pencil: Pencil, B: Array, Ct: Array, radius: float) -> tuple[_LaurentTerms, _LaurentTerms]:
    """Return the terms for k from −2 to 3, for B and for the transposed pencil with Cᵀ."""

    def solutions(s: complex) -> tuple[Array, Array]:
        try:
            solve = pencil.factorize(-1, s).solve
        except SingularModelError as error:
            raise singular_pencil_error() from error
        right, solve_error = solve_accurately(solve, pencil.A, pencil.E, s, B)
        is_solved = abs(solve_error).max() <= _MAX_SOLVE_ERROR * abs(right).max()
        if not is_solved:
            raise singular_pencil_error()
        left, _ = solve_accurately(lambda rhs: solve(rhs, transposed=True), pencil.A.T, pencil.E.T, s, Ct)
        return right, left

    rights, lefts = zip(*in_threads(solutions, list(radius * _POINTS)), strict=True)
    return _trapezoid_rule(np.array(rights)), _trapezoid_rule(np.array(lefts))


def _trapezoid_rule(samples: Array) -> _LaurentTerms:
    """Return the terms from the samples on the upper half of the circle. Those on the lower half are conjugate."""
    return {k: np.tensordot(_POINTS**-k, samples, 1).real / len(_POINTS) for k in range(-2, 4)}


def _encloses_all_poles(terms: _LaurentTerms, pencil: Pencil) -> bool:
    """Tell whether the circle of these terms lies far outside all finite poles, by their last, random column.

    The terms of a pole inside the circle fall off with the ratio of the two, from x₋₁ to x₋₂ and to x₋₃.
    """
    # E hides the algebraic states, which may be far larger.
    first = np.linalg.norm(pencil.E @ terms[-1][:, -1])
    third = np.linalg.norm(pencil.E @ terms[3][:, -1])  # x₋₃ shows in the place of x₃
    return bool(third <= _MAX_CUBIC_TERM * first)
