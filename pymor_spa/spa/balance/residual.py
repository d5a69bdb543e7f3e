"""Residuals of Gramian factors that other solvers computed, since pyMOR's solvers only log a failure.

The residual of Z Zᵀ is a sum of products of thin matrices, such as (A Z)(E Z)ᵀ + (E Z)(A Z)ᵀ + B Bᵀ. A power iteration
finds its norm, and needs no orthogonal basis of the long vectors.
"""

import numpy as np
from pymor.operators.constructions import IdentityOperator
from pymor.solvers.matrix_equations.equations import LyapunovEquation, PositiveRiccatiEquation, RiccatiEquation
from pymor.vectorarrays.interface import VectorArray, VectorSpace

from pymor_spa.linalg.basics import EPS, random_block
from pymor_spa.models.operators import inner

#: Beyond this relative residual, the small Hankel values mean little.
SUSPECT_RESIDUAL = 1e-6
#: So few steps of the power iteration give the order of magnitude, which is all that is needed.
_POWER_STEPS = 8
#: The terms, which cancel in a good solution, have this relative rounding error.
_TERM_ROUNDING_ERROR = 100 * EPS


def relative_residual(equation: LyapunovEquation | RiccatiEquation | PositiveRiccatiEquation, Z: VectorArray) -> float:
    """Estimate the spectral norm of the residual of Z Zᵀ in a continuous-time equation, less its rounding errors."""
    A = equation.A
    E = equation.E or IdentityOperator(A.source)
    AZ = A.apply_adjoint(Z) if equation.trans else A.apply(Z)
    EZ = E.apply_adjoint(Z) if equation.trans else E.apply(Z)
    is_riccati = not isinstance(equation, LyapunovEquation)
    rhs = equation.C if is_riccati and equation.trans else equation.B
    terms = [(AZ, EZ), (EZ, AZ), (rhs, rhs)]
    scale = np.linalg.norm(rhs.gramian(), 2)
    if is_riccati:
        term, term_scale = _quadratic_term(equation, Z, EZ)
        terms.append(term)
        scale += term_scale
    if scale == 0:
        return 0.0

    residual_norm = _spectral_norm(terms, A.source)
    if not np.isfinite(residual_norm):
        return np.inf
    rounding_error = _TERM_ROUNDING_ERROR * float(np.linalg.norm(AZ.norm()) * np.linalg.norm(EZ.norm()))
    return max(0.0, residual_norm - rounding_error) / scale


def _quadratic_term(
    equation: RiccatiEquation | PositiveRiccatiEquation, Z: VectorArray, EZ: VectorArray
) -> tuple[tuple[VectorArray, VectorArray], float]:
    """Return the two factors of a Riccati equation's quadratic term, and the size that its errors go by."""
    gain = EZ.lincomb(inner(Z, equation.B if equation.trans else equation.C))
    # With a small R, the two parts of the gain nearly cancel. Its errors go by the size of those parts.
    part_norms = gain.norm()
    if equation.S is not None:
        part_norms = part_norms + equation.S.norm()
        gain += equation.S
    weight = np.eye(len(gain)) if equation.R is None else np.linalg.inv(equation.R)
    signed_weight = weight if isinstance(equation, PositiveRiccatiEquation) else -weight
    return (gain.lincomb(signed_weight), gain), float(gain.norm() @ abs(weight) @ part_norms)


def _spectral_norm(terms: list[tuple[VectorArray, VectorArray]], space: VectorSpace) -> float:
    """Estimate the norm of the symmetric matrix Σ left·rightᵀ by power iteration."""
    x = space.zeros()
    for left, _ in terms:
        x += left.lincomb(random_block(len(left), 1))
    length = float(x.norm()[0])
    for _ in range(_POWER_STEPS):
        if not 0 < length < np.inf:
            break
        previous = x * (1 / length)
        x = space.zeros()
        for left, right in terms:
            x += left.lincomb(inner(right, previous))
        length = float(x.norm()[0])
    return length
