"""The poles of a dense matrix A whose time scales lie far apart.

The QR algorithm finds each eigenvalue to about ε‖A‖, which leaves nothing of a slow pole beside a fast one. Two
identities recover it. The eigenvalues of a block triangular matrix are those of its diagonal blocks, which are the
strongly connected components of its graph. And within a block, λ(A) = 1 / λ(A⁻¹), where the slow poles are the largest.
In discrete time, slow means close to 1, and A − I takes the place of A.

Golub and Van Loan, "Matrix Computations", chapter 7.
"""

import numpy as np
import scipy.linalg as spla
from scipy.sparse.csgraph import connected_components

from pymor_spa.linalg.basics import EPS, Array
from pymor_spa.pencils.pencil import Pencil

#: Rounding moves a double pole by about √ε ‖A‖, so a pole below this fraction of ‖A‖ may really be at 0.
ZERO_POLE_TOLERANCE = 1e-7
#: Rounding spreads a multiple pole over a circle, so the moduli of its parts agree to well within this factor.
_MULTIPLE_POLE_SPREAD = 10


def poles_of(A: Array, discrete: bool) -> Array:
    """Return the eigenvalues, with those of integrators exactly at 0, or at 1 in discrete time."""
    count, labels = connected_components(A != 0, connection='strong')
    blocks = (A[np.ix_(labels == k, labels == k)] for k in range(count))
    return np.concatenate([np.zeros(0, complex), *(_block_poles(block, float(discrete)) for block in blocks)])


def _block_poles(A: Array, steady_point: float) -> Array:
    """Return the eigenvalues of one diagonal block, from the slowest to the fastest."""
    poles = np.linalg.eigvals(A).astype(complex)
    poles = poles[np.argsort(abs(poles - steady_point))]
    magnitudes = abs(poles - steady_point)
    balanced_norm = np.linalg.norm(spla.lapack.dgebal(A, scale=1, permute=0)[0], 1)
    if len(A) == 1 or magnitudes[0] > ZERO_POLE_TOLERANCE * balanced_norm:
        return poles

    shifted = A - steady_point * np.eye(len(A))
    factorization = Pencil(shifted).A_factorization
    if factorization is not None and steady_point != 0:
        # Subtracting I cancels digits, so in discrete time the rounding of A itself decides what is singular.
        is_singular = spla.svdvals(shifted)[-1] <= len(A) * EPS * balanced_norm
        if is_singular:
            factorization = None
    if factorization is None:
        integrator_limit = max(ZERO_POLE_TOLERANCE * np.median(magnitudes), _MULTIPLE_POLE_SPREAD * magnitudes[0])
        poles[magnitudes <= integrator_limit] = steady_point
        return poles

    inverted = np.linalg.eigvals(factorization.solve_refined(np.eye(len(A))))
    inverted = inverted[np.argsort(-abs(inverted))]
    # Both computations are equally accurate at the geometric mean of the extreme poles.
    is_slow = abs(inverted) > np.sqrt(abs(inverted[0]) / balanced_norm)
    poles[is_slow] = steady_point + 1 / inverted[is_slow]
    return poles
