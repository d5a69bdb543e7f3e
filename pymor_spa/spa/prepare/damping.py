"""Damping that the user adds to a second-order model.

Rayleigh damping is αM + βK. Modal damping gives every mode of (K, M) the same ratio ζ: with M-orthonormal modes Φ and
their frequencies Ω, it is 2ζ·M Φ Ω ΦᵀM. That matrix is dense, so it is added only in the modes' coordinates.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import norm
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.models.convert.to_lti import check_positive
from pymor_spa.models.second_order import SecondOrder, tolerance
from pymor_spa.models.state_space import StateSpace

#: D, M and K are each rounded on their own.
_ROUNDED_TERMS = 2
#: So many rows give the coefficients of Rayleigh damping, and all of them then have to agree.
_FITTED_ROWS = 200


@dataclass(frozen=True)
class Damping:
    ratio: float
    alpha: float
    beta: float

    def added_to(self, system: StateSpace | SecondOrder | None) -> SecondOrder:
        if not isinstance(system, SecondOrder):
            raise not_a_structure('damping_ratio and rayleigh need')
        if self.ratio and not system.has_real_modes:
            raise InputError('damping_ratio needs symmetric M and K, which have real modes. Pass rayleigh instead.')
        D = system.D + self.alpha * system.M + self.beta * system.K if self.alpha or self.beta else system.D
        rayleigh = system.rayleigh and (system.rayleigh[0] + self.alpha, system.rayleigh[1] + self.beta)
        return replace(system, D=D, damping_ratio=self.ratio, rayleigh=rayleigh)


def not_a_structure(subject: str) -> InputError:
    return InputError(
        f'{subject} a second-order model in continuous time, with matrices M and K. '
        'Make one with second_order_model(M, K, B, C), or load_model.'
    )


def checked_damping(ratio: Any, rayleigh: Any) -> Damping | None:
    if ratio is None and rayleigh is None:
        return None
    check_positive('damping_ratio', ratio)
    pair = (0, 0) if rayleigh is None else rayleigh
    is_pair = np.shape(pair) == (2,) and all(isinstance(c, Real) and 0 <= float(c) < np.inf for c in pair)
    if not is_pair or (rayleigh is not None and not any(pair)):
        raise InputError(f'rayleigh must be (α, β) for the damping αM + βK, with α, β >= 0, not {rayleigh!r}.')
    return Damping(float(ratio or 0), *pair)


def with_rayleigh_coefficients(structure: SecondOrder) -> SecondOrder:
    """Note α and β if D is αM + βK within the errors of the entries. A rounded D then becomes exactly that."""
    M, D, K, allowed = structure.M, structure.D, structure.K, tolerance(structure)
    if not D.data.any():
        return replace(structure, rayleigh=(0.0, 0.0))
    rows = np.unique(np.linspace(0, len(structure.B) - 1, _FITTED_ROWS).astype(int))
    places = (abs(M[rows]) + abs(K[rows])).nonzero()
    target, *terms = (np.ravel(X[rows][places]) for X in (D, M, K))
    sizes = np.array([norm(term) or 1 for term in terms])
    weights = np.linalg.lstsq(np.transpose(terms) / sizes, target, rcond=None)[0]
    alpha, beta = weights * (abs(weights) > allowed * norm(target)) / sizes
    fitted = alpha * M + beta * K
    if min(alpha, beta) < 0 or abs((D - fitted).data).max(initial=0) > _ROUNDED_TERMS * allowed * abs(D.data).max():
        return structure
    return replace(structure, D=fitted if structure.precision > DOUBLE else D, rayleigh=(alpha, beta))
