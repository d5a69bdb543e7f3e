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
from pymor_spa.models.second_order import SecondOrder, tolerance
from pymor_spa.response.solves import StructureSolves
from pymor_spa.spa.prepare.decomposition import Decomposition
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.structure.decomposition import decompose_by_modes
from pymor_spa.spa.prepare.structure.rigid_modes import is_soft, may_be_rigid, rigid_modes

#: Negative springs need a larger shift. These are the factors to try.
_SHIFTS = 100.0 ** np.arange(8)
#: So many modes beyond the possible rigid-body modes show the gap above those.
_ELASTIC = 8

logger = getLogger('pymor.spa.prepare')


def decompose_by_all_modes(model: PreparedModel) -> Decomposition:
    structure, count = cast(SecondOrder, model.structure), model.options.rigid_modes
    logger.info(f'Computing all {len(structure.B)} modes ...')
    solves, (X, mass, stiffness, has_mass) = StructureSolves(structure), _eigenvectors(structure)
    possible = np.flatnonzero(may_be_rigid(structure, X, stiffness) & has_mass)
    low = np.flatnonzero(has_mass)[: max(possible.max(initial=0), np.sum(stiffness < 0) + (count or 0)) + _ELASTIC]
    X[:, low] /= np.sqrt(mass[low])
    forces = accurate_residual(structure.K, structure.M, 0, X[:, low], 0 * X[:, low])  # the terms of K X cancel
    mass[low], stiffness[low] = 1, np.einsum('ij,ij->j', X[:, low], forces)
    rigid = rigid_modes(structure, X[:, low], stiffness[low], count)
    is_rigid = np.isin(np.arange(len(mass)), low[rigid.mask])
    is_slow = is_rigid | (stiffness < 0)
    is_slow[low] |= is_soft(stiffness[low] * ~rigid.mask)

    rayleigh = structure.rayleigh
    damping = X.T @ (structure.D @ X) if rayleigh is None else rayleigh_damping(mass, stiffness, rayleigh)
    ports = X.T @ structure.B, structure.Cp @ X, structure.Cv @ X
    found = ModalForm(mass, stiffness, damping, *ports, structure.feedthrough)
    modes = NormalModes(found, found, X, np.eye(len(X)), is_slow, rigid.warning)
    return decompose_by_modes(model, solves, modes.with_exact_zeros(structure, is_rigid, ~has_mass))


def _eigenvectors(structure: SecondOrder) -> tuple[Array, Array, Array, Array]:
    """Return the modes from the lowest up, their mass and stiffness, and which have more mass than errors explain."""
    M, K = dense(structure.M), dense(structure.K)
    both = (M.diagonal() > 0) & (K.diagonal() > 0)
    # With a shift among the lower frequencies, the modes that matter get the digits.
    lowest = (K.diagonal()[both] / M.diagonal()[both]).min() / len(M) if both.any() else 1.0
    lowest = max(lowest, tolerance(structure) * abs(K.trace()) / (M.trace() or 1))
    shift = next((2 * s for s in lowest / 2 * _SHIFTS if spla.lapack.dpotrf(K + s * M)[1] == 0), None)
    if shift is None:
        raise ConvergenceError(
            'The structure has a direction with no positive mass and no positive stiffness. '
            'Check the signs of M and K, and look for unknowns that nothing holds.'
        )
    shares, X = (values[..., ::-1].copy() for values in spla.eigh(shift * M, K + shift * M))
    mass, stiffness = (np.einsum('ij,ij->j', X, matrix @ X) for matrix in (structure.M, structure.K))
    gross = np.einsum('ij,ij->j', abs(X), abs(structure.M) @ abs(X))
    if np.any(mass < -tolerance(structure) * gross - DOUBLE / shift):
        raise ConvergenceError('M is not positive semidefinite. Check the signs of the masses.')
    return X, mass, stiffness, (shares > DOUBLE * shares[0]) & (mass > structure.precision * gross)
