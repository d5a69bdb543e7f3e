"""The square-root method: from Gramian factors to Hankel values and bases."""

from typing import cast

import numpy as np
import scipy.linalg as spla
from pymor.algorithms.gram_schmidt import gram_schmidt
from pymor.operators.constructions import IdentityOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_spa.gramians.factors import Gramians
from pymor_spa.linalg.basics import EPS, Array, svd
from pymor_spa.linalg.machine import in_threads
from pymor_spa.systems.operators import inner

PROJECTIONS = ('bfsr', 'sr', 'biorth')


class Balancing:
    """The singular value decomposition of Lᵀ E U."""

    def __init__(self, gramians: Gramians) -> None:
        self.gramians = gramians
        product = gramians.hankel
        if product is None:
            product = _hankel_matrix(gramians)
        self._Z, self.values, self._Yt = svd(product)
        #: Values below this are noise.
        self.noise: float = gramians.resolution * self.values.max(initial=0)
        if gramians.original is not None:
            # Each state's share of the product, had nothing cancelled: a zero transfer function leaves only noise.
            U, L = cast(VectorArray, gramians.U).to_numpy(), gramians.model.E.apply_adjoint(gramians.L).to_numpy()
            self.noise = max(self.noise, 10 * EPS * float(np.linalg.norm(U, axis=1) @ np.linalg.norm(L, axis=1)))
        self.rank = int(np.sum(self.values > self.noise))

    def bases(self, r: int, projection: str) -> tuple[VectorArray, VectorArray]:
        """Return bases V and W of the dominant subspaces."""
        scale, E = 1 / np.sqrt(self.values[:r]), self.gramians.model.E
        V, W = self.gramians.U.lincomb(self._Yt[:r].T * scale), self.gramians.L.lincomb(self._Z[:, :r] * scale)
        if projection == 'sr' or r == 0:
            return V, W
        V_new, W_new = _orthonormal(V), _orthonormal(W)
        if projection == 'biorth' and len(V_new) == len(W_new):  # pyMOR's routine needs a symmetric definite E
            W_new = W_new.lincomb(np.linalg.pinv(inner(W_new, E.apply(V_new))).T)
        # The choice does not change the transfer function. In badly scaled coordinates it would cost digits.
        distortion = np.linalg.cond(inner(W, E.apply(V_new))) * np.linalg.cond(inner(W_new, E.apply(V)))
        return (V_new, W_new) if len(V_new) == len(W_new) == r and distortion < 1e6 else (V, W)


def _orthonormal(V: VectorArray) -> VectorArray:
    if isinstance(V.space, NumpyVectorSpace):
        return V.space.from_numpy(spla.qr(V.to_numpy(), mode='economic', check_finite=False)[0])
    return gram_schmidt(V, atol=0, rtol=0, check=False)


def _hankel_matrix(gramians: Gramians) -> Array:
    """Return Lᵀ E U without a copy of either factor, which are the largest objects of a run."""
    E, U, L = gramians.model.E, cast(VectorArray, gramians.U), cast(VectorArray, gramians.L)
    if len(U) == 0 or len(L) == 0:
        return np.zeros((len(L), len(U)))
    if isinstance(E, IdentityOperator):
        return inner(L, U)
    columns = [slice(start, start + 32) for start in range(0, len(U), 32)]
    if gramians.pencil is None:  # other operators may not be safe to use from threads
        return np.hstack([inner(L, E.apply(U[block])) for block in columns])
    return np.hstack(in_threads(lambda block: inner(L, E.apply(U[block])), columns))
