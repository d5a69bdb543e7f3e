"""The Galerkin model (XᵀA X, XᵀB, C X, XᵀE X) of a dissipative pencil, in Schur form.

With E positive definite and A + Aᵀ negative definite, that model is stable for every basis X. So a basis may be stored
as it comes, and made orthonormal only in the small matrices.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps

from pymor_spa.linalg.basics import EPS, TINY, Array, Matrix
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.cayley import continuous_pair, discrete_pair, to_disc
from pymor_spa.models.transforms.time_scales import stable_schur_form
from pymor_spa.pencils.basis import Basis

#: Directions with less of the largest energy are the rounding errors of a Gram matrix.
_MIN_RELATIVE_ENERGY = 50 * EPS
#: B and C are multiplied faster as sparse matrices if they touch less than this fraction of the states.
_MAX_SPARSE_FILL = 0.05


class EnergyModes(NamedTuple):
    """E-orthonormal `vectors` in which the symmetric part of −A is diagonal, and that diagonal."""

    vectors: Array
    decay_rates: Array

    @classmethod
    def of(cls, A: Array, E: Array) -> 'EnergyModes':
        """Return the modes of a projected pencil, without the directions that rounding errors have spoiled."""
        # The basis is far from orthogonal, and a Gram matrix resolves only half the digits of its span.
        scale = 1 / np.sqrt(abs(A.diagonal()).clip(TINY**2))
        energies, vectors = np.linalg.eigh(-scale[:, None] * (A + A.T) / 2 * scale)
        is_resolved = energies > _MIN_RELATIVE_ENERGY * energies[-1]
        basis = scale[:, None] * vectors[:, is_resolved] / np.sqrt(energies[is_resolved])
        time_constants, vectors = np.linalg.eigh(basis.T @ E @ basis)
        is_resolved = time_constants > EPS * time_constants[-1]
        decay_rates = 1 / time_constants[is_resolved]
        return cls(basis @ vectors[:, is_resolved] * np.sqrt(decay_rates), decay_rates)


def dissipative_schur_form(projected: StateSpace, symmetric: bool) -> Projection:
    """Bring a small dissipative system to Schur form."""
    A, E = continuous_pair(projected)
    return schur_form_in(EnergyModes.of(A, E), replace(projected, A=A), symmetric)


def schur_form_in(modes: EnergyModes, projected: StateSpace, symmetric: bool) -> Projection:
    """Return the Schur form of a system with these modes. Its A is that of the continuous-time pencil."""
    V = W = modes.vectors
    if symmetric:
        poles = -modes.decay_rates
        if projected.discrete:  # its E is half the difference of the pencil's two matrices
            W = V * 2 / (1 - poles)
            poles = to_disc(poles)
        return Projection(replace(projected, A=np.diag(poles), B=W.T @ projected.B, C=projected.C @ V, E=None), V, W)
    A = V.T @ projected.A @ V
    if projected.discrete:
        A, E = discrete_pair(A, np.eye(len(A)))
        A = np.linalg.solve(E, A)
        W = np.linalg.solve(E, V.T).T
    form = stable_schur_form(replace(projected, A=A, B=W.T @ projected.B, C=projected.C @ V, E=None)).embedded(V, W)
    return replace(form, system=replace(form.system, D=projected.D))


def stacked_ports(system: StateSpace) -> Matrix:
    """Return Bᵀ on top of C, in the form that multiplies a basis fastest."""
    ports = np.vstack([system.B.T, system.C])
    return sps.csr_matrix(ports) if np.count_nonzero(ports) < _MAX_SPARSE_FILL * ports.size else ports


def with_projected_ports(system: StateSpace, ports: Matrix, basis: Basis) -> StateSpace:
    """Put XᵀB and C X in the place of B and C, given the system's `stacked_ports`."""
    Bt, C = np.vsplit(np.hstack([ports @ block for block in basis.blocks]), [system.B.shape[1]])
    return replace(system, B=Bt.T, C=C)
