"""Damping that the user adds to a second-order model.

Rayleigh damping is αM + βK. Modal damping gives every mode of (K, M) the same ratio ζ: with M-orthonormal modes Φ and
their frequencies Ω, it is 2ζ·M Φ Ω ΦᵀM. That matrix is dense, so a large model gets it after its projection.
"""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array, Matrix, dense
from pymor_spa.linalg.factorization import ENTRY_NOISE
from pymor_spa.linalg.pencil import is_symmetric
from pymor_spa.systems.inputs import check_positive, time_stepping
from pymor_spa.systems.matrices import SMALL_ORDER, has_matrices, matrices_of
from pymor_spa.systems.second_order import second_order


def with_damping(model: LTIModel, ratio: Any, rayleigh: Any) -> tuple[LTIModel, float]:
    """Return the damped model, and the modal damping ratio that is left for the projection to add."""
    if ratio is None and rayleigh is None:
        return model, 0.0
    check_positive('damping_ratio', ratio)
    coefficients = (0, 0) if rayleigh is None else rayleigh
    is_pair = np.shape(coefficients) == (2,) and all(
        isinstance(c, Real) and 0 <= float(c) < np.inf for c in coefficients
    )
    if not is_pair or (rayleigh is not None and not any(coefficients)):
        raise InputError(f'rayleigh must be (α, β) for the damping αM + βK, with α, β >= 0, not {rayleigh!r}.')
    system = matrices_of(model) if has_matrices(model) and not model.sampling_time else None
    structure = None if system is None else second_order(system)
    if system is None or structure is None:
        raise InputError(
            'damping_ratio and rayleigh need a second-order model in continuous time, with matrices M and K. '
            'Pass a SecondOrderModel, or leave them out.'
        )
    M, K = structure.M, structure.K
    if ratio is not None and not (is_symmetric(M) and is_symmetric(K)):
        raise InputError('damping_ratio needs symmetric M and K, which have real modes. Pass rayleigh instead.')
    added = coefficients[0] * M + coefficients[1] * K
    if ratio is not None and system.order <= SMALL_ORDER:
        added, ratio = added + sps.csr_matrix(modal_damping(M, K, ratio)), None
    A = system.A - sps.block_diag([sps.csr_matrix(M.shape), added])
    system = replace(system, A=sps.csc_matrix(A) if system.sparse else dense(A))
    initial = None if model.T is None else model.initial_data.as_range_array().to_numpy()[:, 0]
    return system.to_model(name=model.name, initial_data=initial, **time_stepping(model)), float(ratio or 0)


def modal_damping(M: Matrix, K: Matrix, ratio: float) -> Array:
    """Return the dense damping matrix. M and K may be singular, and massless or rigid modes get no damping."""
    M, K = dense(M), dense(K)
    used = np.ix_(*[np.flatnonzero(abs(M.diagonal()) + abs(K.diagonal()))] * 2)
    both = (M.diagonal() > 0) & (K.diagonal() > 0)
    # With a shift among the lower frequencies, the modes that matter get the digits.
    shift = (K.diagonal()[both] / M.diagonal()[both]).min(initial=np.inf) / len(M) if both.any() else 1.0
    try:
        shares, modes = spla.eigh(shift * M[used], K[used] + shift * M[used])
    except np.linalg.LinAlgError as error:
        raise InputError('damping_ratio needs positive semidefinite M and K. Check their signs.') from error
    # A mode has the mass share/shift and the stiffness 1 − share, unless rounding errors are all there is to either.
    mass, stiffness = (np.einsum('ij,ij->j', modes, matrix[used] @ modes) for matrix in (M, K))
    is_elastic = stiffness > ENTRY_NOISE * np.einsum('ij,ij->j', abs(modes), abs(K[used]) @ abs(modes))
    damping = 2 * ratio * np.sqrt(abs(mass * stiffness)) * (is_elastic & (shares > ENTRY_NOISE))
    forces, matrix = (K[used] + shift * M[used]) @ modes, np.zeros_like(M)
    matrix[used] = forces * damping @ forces.T
    return matrix
