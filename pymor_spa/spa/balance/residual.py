"""Residuals of Gramian factors that other solvers computed. pyMOR's only log a failure.

The residual of Z Zᵀ is a sum of products of thin matrices, such as (A Z)(E Z)ᵀ + (E Z)(A Z)ᵀ + B Bᵀ. A power iteration
finds its norm, and needs no orthogonal basis of the long vectors.
"""

import numpy as np
from pymor.operators.constructions import IdentityOperator
from pymor.solvers.matrix_equations.equations import LyapunovEquation, PositiveRiccatiEquation, RiccatiEquation
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.linalg.basics import EPS, random_block
from pymor_spa.models.operators import inner

#: Beyond this relative residual, the small Hankel values mean little.
SUSPECT_RESIDUAL = 1e-6
#: The order of magnitude is all that is needed.
_POWER_STEPS = 8
#: The relative rounding error of the terms, which cancel in a good solution.
_TERM_NOISE = 100 * EPS


def relative_residual(equation: LyapunovEquation | RiccatiEquation | PositiveRiccatiEquation, Z: VectorArray) -> float:
    """Estimate the spectral norm of the residual of Z Zᵀ in a continuous-time equation, less its rounding errors."""
    A, E = equation.A, equation.E or IdentityOperator(equation.A.source)
    AZ, EZ = (A.apply_adjoint(Z), E.apply_adjoint(Z)) if equation.trans else (A.apply(Z), E.apply(Z))
    is_riccati = not isinstance(equation, LyapunovEquation)
    source = equation.C if is_riccati and equation.trans else equation.B
    terms = [(AZ, EZ), (EZ, AZ), (source, source)]
    scale = np.linalg.norm(source.gramian(), 2)
    if is_riccati:
        gain = EZ.lincomb(inner(Z, equation.B if equation.trans else equation.C))
        # With a small R, the two parts of the gain nearly cancel. Its errors go by the size of those parts.
        parts = gain.norm() + (0 if equation.S is None else equation.S.norm())
        if equation.S is not None:
            gain += equation.S
        weight = np.eye(len(gain)) if equation.R is None else np.linalg.inv(equation.R)
        terms.append((gain.lincomb(weight if isinstance(equation, PositiveRiccatiEquation) else -weight), gain))
        scale += float(gain.norm() @ abs(weight) @ parts)
    if scale == 0:
        return 0.0

    x = A.source.zeros()
    for left, _ in terms:
        x += left.lincomb(random_block(len(left), 1))
    size = float(x.norm()[0])
    for _ in range(_POWER_STEPS):
        if not 0 < size < np.inf:
            break
        previous, x = x * (1 / size), A.source.zeros()
        for left, right in terms:
            x += left.lincomb(inner(right, previous))
        size = float(x.norm()[0])
    if not np.isfinite(size):
        return np.inf
    return max(0.0, size - _TERM_NOISE * float(np.linalg.norm(AZ.norm()) * np.linalg.norm(EZ.norm()))) / scale
