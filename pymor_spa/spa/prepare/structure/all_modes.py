"""All modes of a small structure, from one symmetric eigenvalue problem.

M may be singular and K too, but K + σM is positive definite. The pencil (σM, K + σM) has the eigenvalues σ/(ω² + σ),
which are 1 for a rigid-body mode and 0 for a direction without mass.
"""

from typing import cast

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import getLogger

from pymor_spa.errors import ConvergenceError
from pymor_spa.linalg.basics import Array, dense
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.linalg.refinement import accurate_residual
from pymor_spa.models.modal_form import ModalForm
from pymor_spa.models.normal_modes import NormalModes, rayleigh_damping
from pymor_spa.models.second_order import SecondOrder, max_entry_error
from pymor_spa.response.solves import StructureSolves
from pymor_spa.spa.prepare.decomposition import Decomposition
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.structure.decomposition import decompose_by_modes
from pymor_spa.spa.prepare.structure.rigid_modes import is_soft, may_be_rigid, rigid_modes

#: Negative springs need a larger shift. These are the factors to try.
_SHIFT_FACTORS = 100.0 ** np.arange(8)
#: So many modes beyond the possible rigid-body modes show the gap above those.
_EXTRA_ELASTIC_MODES = 8

logger = getLogger('pymor.spa.prepare')


def decompose_by_all_modes(model: PreparedModel) -> Decomposition:
    """Decompose a structure with symmetric M and K, in the coordinates of all its modes."""
    structure = cast(SecondOrder, model.structure)
    given_count = model.options.rigid_modes
    logger.info(f'Computing all {len(structure.B)} modes ...')
    solves = StructureSolves(structure)
    X, mass, stiffness, has_mass = _eigenvectors(structure)

    # The lowest modes get the mass 1 and an accurate stiffness, by which the rigid-body modes are told apart.
    last_candidate = np.flatnonzero(may_be_rigid(structure, X, stiffness) & has_mass).max(initial=0)
    known_slow_count = np.sum(stiffness < 0) + (given_count or 0)
    low = np.flatnonzero(has_mass)[: max(last_candidate, known_slow_count) + _EXTRA_ELASTIC_MODES]
    X[:, low] /= np.sqrt(mass[low])
    mass[low] = 1
    forces = accurate_residual(structure.K, structure.M, 0, X[:, low], 0 * X[:, low])  # the terms of K X cancel
    stiffness[low] = np.einsum('ij,ij->j', X[:, low], forces)
    rigid = rigid_modes(structure, X[:, low], stiffness[low], given_count)
    is_rigid = np.isin(np.arange(len(mass)), low[rigid.mask])
    is_slow = is_rigid | (stiffness < 0)
    is_slow[low] |= is_soft(np.where(rigid.mask, 0, stiffness[low]))

    rayleigh = structure.rayleigh
    damping = X.T @ (structure.D @ X) if rayleigh is None else rayleigh_damping(mass, stiffness, rayleigh)
    form = ModalForm(
        mass, stiffness, damping, X.T @ structure.B, structure.Cp @ X, structure.Cv @ X, structure.feedthrough
    )
    modes = NormalModes(form, form, X, np.eye(len(X)), is_slow, rigid.warning)
    return decompose_by_modes(model, solves, modes.with_exact_zeros(structure, is_rigid, ~has_mass))


def _eigenvectors(structure: SecondOrder) -> tuple[Array, Array, Array, Array]:
    """Return the modes from the lowest up, their mass and stiffness, and which have more mass than errors explain."""
    M = dense(structure.M)
    K = dense(structure.K)
    shift = _definite_shift(M, K, max_entry_error(structure))
    eigenvalues, X = spla.eigh(shift * M, K + shift * M)
    eigenvalues = eigenvalues[::-1]
    X = X[:, ::-1].copy()

    mass = np.einsum('ij,ij->j', X, structure.M @ X)
    stiffness = np.einsum('ij,ij->j', X, structure.K @ X)
    absolute_mass = np.einsum('ij,ij->j', abs(X), abs(structure.M) @ abs(X))
    if np.any(mass < -max_entry_error(structure) * absolute_mass - DOUBLE / shift):
        raise ConvergenceError('M is not positive semidefinite. Check the signs of the masses.')
    has_mass = (eigenvalues > DOUBLE * eigenvalues[0]) & (mass > structure.precision * absolute_mass)
    return X, mass, stiffness, has_mass


def _definite_shift(M: Array, K: Array, entry_error: float) -> float:
    """Return a small σ for which even K + σM/2 is positive definite. `entry_error` is relative."""
    is_elastic = (M.diagonal() > 0) & (K.diagonal() > 0)
    # With a shift among the lower frequencies, the modes that matter get the digits.
    lowest = (K.diagonal()[is_elastic] / M.diagonal()[is_elastic]).min() / len(M) if is_elastic.any() else 1.0
    lowest = max(lowest, entry_error * abs(K.trace()) / (M.trace() or 1))
    for half_shift in lowest / 2 * _SHIFT_FACTORS:
        is_definite = spla.lapack.dpotrf(K + half_shift * M)[1] == 0
        if is_definite:
            return 2 * half_shift
    raise ConvergenceError(
        'The structure has a direction with no positive mass and no positive stiffness. '
        'Check the signs of M and K, and look for unknowns that nothing holds.'
    )
