"""The square-root method: from Gramian factors to characteristic values and bases.

With P = U Uᵀ, Q = L Lᵀ and the singular value decomposition LᵀE U = Z Σ Yᵀ, the leading r columns give

    V = U Y Σ^(-1/2),     W = L Z Σ^(-1/2),     WᵀE V = I.

These are steps 2 and 3 of Algorithm 2 in Liljegren-Sailer and Gosea; see `residualize.algorithm` for the others.

Tombs and Postlethwaite, "Truncated balanced realization of a stable non-minimal state-space system", International
Journal of Control 46, 1987.
"""

import copy

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.linalg.basics import EPS, Array, graded_svd, svd
from pymor_spa.models.operators import inner

#: The fraction of the largest value down to which factors from a dense solver resolve the others.
DENSE_RESOLUTION = 100 * EPS
#: E is applied to this many columns at a time, which spares a copy of the largest object of a run.
_COLUMNS_AT_ONCE = 32


class Balancing:
    """The values of `model`, and its bases for every order."""

    def __init__(
        self, model: LTIModel, U: VectorArray, L: VectorArray, resolution: float, *, is_graded: bool = False
    ) -> None:
        """The factors resolve the values down to the fraction `resolution` of the largest."""
        self.model, self._U, self._L = model, U, L
        self._Z, self.values, self._Yt = (graded_svd if is_graded else svd)(_hankel_matrix(model, U, L))
        #: What errors are measured by: the largest value, apart from the huge ones of poles ...
        self.scale: float = self.values.max(initial=0)
        #: ... that are far slower than this rate.
        self.slow_below = 0.0
        #: What the scale would amount to had nothing cancelled.
        self.absolute_scale = self.scale
        #: Smaller values mean nothing.
        self.noise_floor = resolution * self.scale

    @property
    def rank(self) -> int:
        return int(np.sum(self.values > self.noise_floor))

    def above(self, noise: float) -> 'Balancing':
        """Return the same for a model that is itself no more accurate than that."""
        other = copy.copy(self)
        other.noise_floor = max(self.noise_floor, noise)
        return other

    def bases(self, r: int) -> tuple[VectorArray, VectorArray]:
        scale = 1 / np.sqrt(self.values[:r])
        return self._U.lincomb(self._Yt[:r].T * scale), self._L.lincomb(self._Z[:, :r] * scale)


def _hankel_matrix(model: LTIModel, U: VectorArray, L: VectorArray) -> Array:
    if len(U) == 0 or len(L) == 0:
        return np.zeros((len(L), len(U)))
    if isinstance(model.E, IdentityOperator):
        return inner(L, U)
    starts = range(0, len(U), _COLUMNS_AT_ONCE)
    return np.hstack([inner(L, model.E.apply(U[start : start + _COLUMNS_AT_ONCE])) for start in starts])
