"""The rigid-body modes of a free structure: the null space of K.

K + σM is regular for a shift σ that is small beside the elastic eigenvalues and large beside the rounding errors of K.
Subspace iteration with (K + σM)⁻¹M then finds the null space within a few steps.

Bathe, "Finite Element Procedures", 1996, section 11.6.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg as spla

from pymor_spa.errors import ConvergenceError, SingularModelError
from pymor_spa.linalg.basics import EPS, Array, random_block
from pymor_spa.linalg.factorization import ENTRY_NOISE, Factorization
from pymor_spa.systems.failures import unstable
from pymor_spa.systems.second_order import QuadraticPencil

#: σ, as a share of the typical ratio of the diagonals of K and M.
_SHIFT = 1e4 * EPS
#: A body in space has six modes. The block doubles if they fill it, up to the second size.
_FIRST_BLOCK, _LARGEST_BLOCK = 8, 128
#: Each step gains the ratio of σ to the lowest eigenvalue outside the block.
_STEPS = 5


@dataclass(frozen=True)
class Support:
    """The factorization of K + `shift`·M, and the M-orthonormal rigid-body modes."""

    factorization: Factorization
    shift: float
    modes: Array


def support_of(pencil: QuadraticPencil) -> Support:
    M, _, K, _ = pencil.structure
    with suppress(SingularModelError):
        factorization = pencil.quadratic(0)
        if not factorization.is_nearly_singular():
            return _definite(Support(factorization, 0.0, np.zeros((K.shape[0], 0))))
    pencil.forget()
    shift = _SHIFT * K.diagonal().sum() / M.diagonal().sum()
    factorization, size = pencil.pattern.factorize((1, 0, shift)), _FIRST_BLOCK
    while size <= _LARGEST_BLOCK:
        X = random_block(K.shape[0], size)
        for _ in range(_STEPS):
            X = np.linalg.qr(factorization.solve(M @ X))[0]
        X = X @ spla.eigh(X.T @ (K @ X), X.T @ (M @ X))[1]
        energies, noise = (np.einsum('ij,ij->j', Y, stiffness @ Y) for Y, stiffness in ((X, K), (abs(X), abs(K))))
        is_rigid = abs(energies) <= ENTRY_NOISE * noise
        if not is_rigid.all():
            return _definite(Support(factorization, shift, X[:, is_rigid]))
        size *= 2
    raise ConvergenceError(
        f'K has more than {_LARGEST_BLOCK} rigid-body modes or mechanisms. Look for parts that are not connected.'
    )


def _definite(support: Support) -> Support:
    count, n = support.factorization.positive_count, len(support.modes)
    if count is not None and count < n:
        raise unstable(f'K has {n - count} negative eigenvalues', 'Check the sign of K, and any prestress.')
    return support
