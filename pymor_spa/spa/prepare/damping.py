"""Damping that the user adds to a second-order model.

Rayleigh damping is αM + βK. Modal damping gives every mode of (K, M) the same ratio ζ: with M-orthonormal modes Φ and
their frequencies Ω, it is 2ζ·M Φ Ω ΦᵀM. That matrix is dense, so it is added only in the modes' coordinates.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array, Matrix, norm
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.models.convert.to_lti import check_positive
from pymor_spa.models.second_order import SecondOrder, max_entry_error
from pymor_spa.models.state_space import StateSpace

#: D and αM + βK may differ by this many errors of an entry, since D, M and K are each rounded on their own.
_MAX_MISFIT = 2
#: So many rows give the coefficients of Rayleigh damping, and all rows then have to agree.
_FITTED_ROWS = 200


@dataclass(frozen=True)
class Damping:
    """Added damping: the modal damping ratio ζ, and the coefficients of the Rayleigh damping αM + βK."""

    ratio: float
    alpha: float
    beta: float

    def added_to(self, system: StateSpace | SecondOrder | None) -> SecondOrder:
        """Return a structure with this damping on top of its own. Any other system is refused."""
        if not isinstance(system, SecondOrder):
            raise not_a_structure('damping_ratio and rayleigh need')
        if self.ratio and not system.has_real_modes:
            raise InputError('damping_ratio needs symmetric M and K, which have real modes. Pass rayleigh instead.')
        D = system.D
        if self.alpha or self.beta:
            D = D + self.alpha * system.M + self.beta * system.K
        rayleigh = None
        if system.rayleigh is not None:
            own_alpha, own_beta = system.rayleigh
            rayleigh = own_alpha + self.alpha, own_beta + self.beta
        return replace(system, D=D, damping_ratio=self.ratio, rayleigh=rayleigh)


def not_a_structure(subject: str) -> InputError:
    """Return the error for an option that only structures have. `subject` names it, and ends in the verb."""
    return InputError(
        f'{subject} a second-order model in continuous time, with matrices M and K. '
        'Make one with second_order_model(M, K, B, C), or load_model.'
    )


def checked_damping(ratio: Any, rayleigh: Any) -> Damping | None:
    """Take the user's `damping_ratio` and `rayleigh`, or say what is wrong with one."""
    if ratio is None and rayleigh is None:
        return None
    check_positive('damping_ratio', ratio)
    if rayleigh is None:
        return Damping(float(ratio or 0), 0, 0)
    is_pair = np.shape(rayleigh) == (2,) and all(isinstance(c, Real) and 0 <= float(c) < np.inf for c in rayleigh)
    if not is_pair or not any(rayleigh):
        raise InputError(f'rayleigh must be (α, β) for the damping αM + βK, with α, β >= 0, not {rayleigh!r}.')
    return Damping(float(ratio or 0), *rayleigh)


def with_rayleigh_coefficients(structure: SecondOrder) -> SecondOrder:
    """Note α and β if D is αM + βK within the errors of the entries. A rounded D then becomes exactly that."""
    D = structure.D
    if not D.data.any():
        return replace(structure, rayleigh=(0.0, 0.0))
    alpha, beta = _fitted_coefficients(structure)
    if min(alpha, beta) < 0:
        return structure
    fitted = alpha * structure.M + beta * structure.K
    misfit = abs((D - fitted).data).max(initial=0)
    if misfit > _MAX_MISFIT * max_entry_error(structure) * abs(D.data).max():
        return structure
    is_rounded = structure.precision > DOUBLE
    return replace(structure, D=fitted if is_rounded else D, rayleigh=(alpha, beta))


def _fitted_coefficients(structure: SecondOrder) -> Array:
    """Fit αM + βK to some rows of D by least squares. A term within the errors of the entries is dropped."""
    rows = np.unique(np.linspace(0, len(structure.B) - 1, _FITTED_ROWS).astype(int))
    pattern = (abs(structure.M[rows]) + abs(structure.K[rows])).nonzero()

    def entries(matrix: Matrix) -> Array:
        return np.ravel(matrix[rows][pattern])

    target = entries(structure.D)
    terms = [entries(structure.M), entries(structure.K)]
    norms = np.array([norm(term) or 1 for term in terms])
    weights = np.linalg.lstsq(np.transpose(terms) / norms, target, rcond=None)[0]
    is_significant = abs(weights) > max_entry_error(structure) * norm(target)
    return weights * is_significant / norms
