"""A growing basis with the matrices that are projected onto it, and block Gram-Schmidt in an energy product."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from pymor_spa.linalg.basics import TINY, Array, Matrix, bordered, narrow_product
from pymor_spa.pencils.basis import Basis

#: A vector that adds less than this fraction of its length to a basis adds only the rounding errors of its solve.
DEPENDENCE_TOLERANCE = 1e-7


class GalerkinSpace:
    """A basis X, and XᵀM X for each of some sparse matrices M. Extending it leaves this space as it is."""

    def __init__(self, terms: Sequence[Matrix], symmetric: Sequence[bool]) -> None:
        """Start with an empty basis. `symmetric` has a flag for each of the `terms`."""
        # A nonsymmetric term needs its transpose for the new rows.
        self._terms = [
            [M] if is_symmetric else [M, M.T.tocsr()] for M, is_symmetric in zip(terms, symmetric, strict=True)
        ]
        self.basis = Basis(terms[0].shape[0])
        self.projected = [np.zeros((0, 0)) for _ in terms]

    @property
    def size(self) -> int:
        return self.basis.size

    def extended(self, block: Array) -> 'GalerkinSpace':
        """Append columns as they are, and border the projected matrices in one pass over the basis."""
        if not block.size:
            return self
        larger = copy.copy(self)
        larger.basis = self.basis.extended(block)
        products = iter(larger.basis.inner([block], [M for sides in self._terms for M in sides]))
        borders = [[next(products) for _ in sides] for sides in self._terms]
        larger.projected = [bordered(old, *border) for old, border in zip(self.projected, borders, strict=True)]
        return larger


def orthonormalize(
    X: Array,
    basis: Basis,
    K: Matrix,
    *,
    KX: Array | None = None,
    overlap: Array | None = None,
    deflate: Callable[[Array], Array] = lambda X: X,
) -> tuple[Array, Array]:
    """Return the columns Q that X adds to a basis U with UᵀK U = I, and the coordinates Y with X = [U, Q] Y.

    K is symmetric positive definite. The products `KX` and `overlap` = UᵀK X are computed unless they are given.
    `deflate` takes out directions that rounding errors must not bring back.
    """
    KX = narrow_product(K, X) if KX is None else KX
    overlap = basis.inner([KX])[0] if overlap is None else overlap
    lengths = np.sqrt(abs(np.einsum('ij,ij->j', X, KX))).clip(TINY)
    in_old = overlap / lengths
    in_new = np.eye(X.shape[1])
    X = X / lengths - basis @ in_old
    # The first pass finds the rank and normalizes. The second restores the orthogonality that it lost.
    for _ in range(2):
        X = deflate(X)
        KX = narrow_product(K, X)
        overlap = basis.inner([KX])[0]
        gram = X.T @ KX - overlap.T @ overlap
        in_old += overlap @ in_new
        energies, vectors = np.linalg.eigh((gram + gram.T) / 2)
        is_independent = energies > DEPENDENCE_TOLERANCE**2
        energies = energies[is_independent]
        vectors = vectors[:, is_independent]
        X = (X - basis @ overlap) @ (vectors / np.sqrt(energies))
        in_new = (vectors * np.sqrt(energies)).T @ in_new
        if energies.min(initial=1) > DEPENDENCE_TOLERANCE**0.5 * energies.max(initial=0):
            break
    return X, np.vstack([in_old, in_new]) * lengths
