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

#: Factors from a dense solver resolve the values down to this fraction of the largest.
DENSE_RESOLUTION = 100 * EPS
#: E is applied to this many columns at a time, which spares a copy of the largest object of a run.
_COLUMNS_AT_ONCE = 32


class Balancing:
    """The characteristic values of `model`, such as its Hankel singular values, and its bases for every order.

    The Gramian factors U and L resolve the values down to the fraction `resolution` of the largest. `is_graded` says
    that the model has several time scales, so that LᵀE U needs a decomposition that keeps the small values' digits.
    """

    def __init__(
        self, model: LTIModel, U: VectorArray, L: VectorArray, resolution: float, *, is_graded: bool = False
    ) -> None:
        self.model = model
        self._U = U
        self._L = L
        decompose = graded_svd if is_graded else svd
        self._Z, self.values, self._Yt = decompose(_hankel_matrix(model, U, L))
        #: What errors are measured by: the largest value, apart from the huge ones of poles ...
        self.scale: float = self.values.max(initial=0)
        #: ... whose magnitudes are far below this.
        self.slow_below = 0.0
        #: What the scale would amount to had nothing cancelled.
        self.absolute_scale = self.scale
        #: Smaller values are lost in the errors of the factors.
        self.noise_floor = resolution * self.scale

    @property
    def rank(self) -> int:
        """The numerical rank: how many values are above the noise floor."""
        return int(np.sum(self.values > self.noise_floor))

    def with_noise_floor(self, noise_floor: float) -> 'Balancing':
        """Return a copy with at least this noise floor, for a model that is itself no more accurate."""
        other = copy.copy(self)
        other.noise_floor = max(self.noise_floor, noise_floor)
        return other

    def bases(self, r: int) -> tuple[VectorArray, VectorArray]:
        """Return V and W for the order r."""
        scale = 1 / np.sqrt(self.values[:r])
        V = self._U.lincomb(self._Yt[:r].T * scale)
        W = self._L.lincomb(self._Z[:, :r] * scale)
        return V, W


def _hankel_matrix(model: LTIModel, U: VectorArray, L: VectorArray) -> Array:
    """Return LᵀE U."""
    if len(U) == 0 or len(L) == 0:
        return np.zeros((len(L), len(U)))
    if isinstance(model.E, IdentityOperator):
        return inner(L, U)
    starts = range(0, len(U), _COLUMNS_AT_ONCE)
    return np.hstack([inner(L, model.E.apply(U[start : start + _COLUMNS_AT_ONCE])) for start in starts])
