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
SCATTER = 1e-7
#: Rounding spreads a multiple pole over a circle, so the moduli of its parts agree to well within this factor.
_SAME_CIRCLE = 10


def poles_of(A: Array, discrete: bool) -> Array:
    """Return the eigenvalues, with those of integrators exactly at 0, or at 1 in discrete time."""
    count, labels = connected_components(A != 0, connection='strong')
    blocks = (A[np.ix_(labels == k, labels == k)] for k in range(count))
    return np.concatenate([np.zeros(0, complex), *(_block_poles(block, float(discrete)) for block in blocks)])


def _block_poles(A: Array, steady: float) -> Array:
    poles = np.linalg.eigvals(A).astype(complex)
    poles = poles[np.argsort(abs(poles - steady))]
    rates, size = abs(poles - steady), np.linalg.norm(spla.lapack.dgebal(A, scale=1, permute=0)[0], 1)
    if len(A) == 1 or rates[0] > SCATTER * size:
        return poles
    shifted = A - steady * np.eye(len(A))
    factorization = Pencil(shifted).A_factorization
    # Subtracting I cancels digits, so in discrete time the rounding of A itself decides what is singular.
    if factorization is None or (steady and spla.svdvals(shifted)[-1] <= len(A) * EPS * size):
        poles[rates <= max(SCATTER * np.median(rates), _SAME_CIRCLE * rates[0])] = steady
        return poles
    inverted = np.linalg.eigvals(factorization.solve_refined(np.eye(len(A))))
    inverted = inverted[np.argsort(-abs(inverted))]
    # Both computations are equally accurate at the geometric mean of the extreme poles.
    slow = abs(inverted) > np.sqrt(abs(inverted[0]) / size)
    poles[slow] = steady + 1 / inverted[slow]
    return poles
