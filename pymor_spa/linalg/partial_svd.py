"""The leading singular triplets of a matrix M that is known through products: block Golub-Kahan bidiagonalization.

Each step adds a block to two orthonormal bases, and orthogonalizes it against all earlier blocks:

    Vₖ = orth(MᵀUₖ),    Uₖ₊₁ = orth(M Vₖ).

A singular triplet (σ, x, y) of UᵀM V gives the triplet (σ, U x, V y) of M, with the residual

    ‖M V y − σ U x‖ = ‖Uₖ₊₁ᵀ M Vₖ yₖ‖,    where yₖ is the last block of y.

See Golub, Luk and Overton, "A block Lanczos method for computing the singular values and corresponding singular
vectors of a matrix", ACM Trans. Math. Softw. 7 (1981).
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as spla

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array, svd

#: Each step adds this many vectors, which share the cost of one product with the matrix.
_BLOCK_SIZE = 24
#: The bases grow by this factor at least between two tests of convergence, since each test costs an SVD.
_MIN_GROWTH = 1.25
#: A triplet has converged once its residual is below this fraction of its value, or below the noise level.
_RESIDUAL_TOLERANCE = 1e-9
#: A rough decomposition takes this many vectors for each triplet. The leading ones are then good to a few digits.
_ROUGH_OVERSAMPLING = 1.4
#: Noisy data have no end of singular values, so the search for all of them stops at this many vectors.
_MAX_SIZE_WITHOUT_COUNT = 2000
#: The bases may hold this many entries, which take 640 MB.
_MAX_BASIS_ENTRIES = 80_000_000
#: The bases may hold this many vectors even if those have more entries than that.
_MIN_CAPACITY = 800
#: A matrix with up to this many entries, which take 128 MB, may be formed and decomposed directly.
_MAX_FORMED_ENTRIES = 16_000_000
#: A larger matrix may be formed too if its shorter side is no longer than this.
_MAX_FORMED_SHORT_SIDE = 2000
#: Iterating saves little once the bases span more than one in this many dimensions.
_MIN_DIMENSIONS_PER_VECTOR = 3
#: This many columns are formed at a time, to limit the workspace of a product.
_COLUMNS_PER_PRODUCT = 256
#: Each block is perturbed at random by this fraction. That is below rounding, so it matters only where a block is zero.
_PERTURBATION = 1e-18


class PartialSVD:
    """A partial singular value decomposition that continues when more triplets are asked for.

    SciPy's `svds` cannot continue, takes one vector at a time, and loses values below 1e-8 of the largest.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        apply: Callable[[Array], Array],
        apply_transposed: Callable[[Array], Array],
        noise: Callable[[float], float],
        rough: bool = False,
    ) -> None:
        """Set up the decomposition of the matrix with these products.

        `noise` maps the largest singular value to the level below which the others mean nothing.
        With `rough`, the leading triplets are taken as they are after the first pass, converged or not.
        """
        self._rough = rough
        self._shape = shape
        self._apply = apply
        self._apply_transposed = apply_transposed
        self._noise = noise

        rows, columns = shape
        self._can_form = rows * columns <= _MAX_FORMED_ENTRIES or min(shape) <= _MAX_FORMED_SHORT_SIDE
        worthwhile = min(shape)
        if self._can_form and not rough:
            worthwhile //= _MIN_DIMENSIONS_PER_VECTOR
        affordable = max(_MIN_CAPACITY, _MAX_BASIS_ENTRIES // (rows + columns))
        #: How many vectors each basis may get.
        self._capacity = min(worthwhile, affordable)

        self._rng = np.random.default_rng(0)
        self._U = np.zeros((rows, 0))
        self._V = np.zeros((columns, 0))
        self._UtMV = np.zeros((0, 0))
        #: How many columns of U and V are filled.
        self._size = 0
        self._next_U_block: Array | None = None
        #: The singular vectors of UᵀM V, or `None` if U and V are those of M already.
        self._rotations: tuple[Array, Array] | None = None
        self._all_values: Array | None = None
        #: The values known so far.
        self.values = np.zeros(0)
        #: Whether they include all those above the noise.
        self.complete = False

    @property
    def noise(self) -> float:
        """The level below which singular values mean nothing."""
        return self._noise(self.values.max(initial=0))

    @property
    def rank(self) -> int:
        """How many of the values known so far lie above the noise."""
        return int(np.sum(self.values > self.noise))

    def extend(self, count: int | None = None) -> None:
        """Find `count` triplets, or by default all above the noise. Find fewer if the bases would get too large."""
        while not self.complete and (count is None or len(self.values) < count):
            target = self._next_size(count or 0)
            has_searched_enough = count is None and self._size >= _MAX_SIZE_WITHOUT_COUNT
            if self._can_form and target > self._capacity:
                self._decompose_directly()
            elif self._is_full or has_searched_enough:
                return
            else:
                self._reserve(min(target + _BLOCK_SIZE, self._capacity))
                while self._size < target and not self._is_full:
                    residual = self._step()
                self._accept_converged(residual)

    def all_values(self) -> Array:
        """Return the values above the noise at least, or the leading ones if there are too many."""
        if self._all_values is None:
            self.extend(_BLOCK_SIZE * 3 if self._can_form else None)
            is_partial = self._can_form and not self.complete
            self._all_values = spla.svdvals(self._formed()) if is_partial else self.values
        return self._all_values

    @property
    def knows_all_values(self) -> bool:
        """Whether `all_values` has every value above the noise."""
        return self.complete or self._can_form

    def vectors(self, count: int) -> tuple[Array, Array]:
        """Return the leading left and right singular vectors."""
        if count > len(self.values):
            raise InputError(
                f'With this many samples, memory allows orders up to {len(self.values)}. Use fewer samples.'
            )
        if self._rotations is None:
            return self._U[:, :count], self._V[:, :count]
        X, Y = self._rotations
        return self._U[:, : len(X)] @ X[:, :count], self._V[:, : len(Y)] @ Y[:, :count]

    @property
    def _is_full(self) -> bool:
        return self._size + _BLOCK_SIZE > self._capacity

    def _next_size(self, count: int) -> int:
        """Return the size of the bases at the next test of convergence."""
        if self._rough:
            size = max(int(_ROUGH_OVERSAMPLING * count), self._size + 1)
            return _BLOCK_SIZE * math.ceil(size / _BLOCK_SIZE)
        return max(int(_MIN_GROWTH * self._size), self._size + 2 * _BLOCK_SIZE, 2 * count)

    def _decompose_directly(self) -> None:
        self._U, self.values, Vt = svd(self._formed())
        self._V = Vt.T
        self._rotations = None
        self.complete = True

    def _formed(self) -> Array:
        """Return M itself, from products with the columns of the smaller identity."""
        rows, columns = self._shape
        is_tall = columns <= rows
        product = self._apply if is_tall else self._apply_transposed
        size = min(rows, columns)
        starts = range(0, size, _COLUMNS_PER_PRODUCT)
        matrix = np.hstack([product(np.eye(size, min(_COLUMNS_PER_PRODUCT, size - k), -k)) for k in starts])
        return matrix if is_tall else matrix.T

    def _reserve(self, size: int) -> None:
        """Make room for so many vectors in each basis."""
        more = max(0, size - len(self._UtMV))
        self._U = np.pad(self._U.T, [(0, more), (0, 0)]).T
        self._V = np.pad(self._V.T, [(0, more), (0, 0)]).T
        self._UtMV = np.pad(self._UtMV, (0, more))

    def _step(self) -> Array:
        """Add a block on each side. Return Uₖ₊₁ᵀ M Vₖ."""
        if self._next_U_block is None:
            start = self._apply(self._rng.standard_normal((self._shape[1], _BLOCK_SIZE)))
            self._next_U_block = self._orthonormal(start, self._U[:, :0])
        old = self._size
        new = old + _BLOCK_SIZE
        self._U[:, old:new] = self._next_U_block
        image = self._apply_transposed(self._next_U_block)
        self._V[:, old:new] = self._orthonormal(image, self._V[:, :old])
        self._UtMV[old:new, :new] = image.T @ self._V[:, :new]
        self._size = new
        image = self._apply(self._V[:, old:new])
        self._next_U_block = self._orthonormal(image, self._U[:, :new])
        return self._next_U_block.T @ image

    def _accept_converged(self, residual: Array) -> None:
        """Take the leading triplets up to the first that has not converged. `residual` is that of the last `_step`."""
        X, values, Yt = svd(self._UtMV[: self._size, : self._size])
        noise = self._noise(values[0])
        residual_norms = np.linalg.norm(residual @ Yt.T[-_BLOCK_SIZE:], axis=0)
        has_converged = residual_norms <= np.maximum(_RESIDUAL_TOLERANCE * values, noise)
        if self._rough:
            has_converged[: math.ceil(self._size / _ROUGH_OVERSAMPLING)] = True
        count = int(np.cumprod(has_converged).sum())
        self.values = values[:count]
        self._rotations = X, Yt.T
        self.complete = bool(self.values.min(initial=np.inf) <= noise)

    def _orthonormal(self, block: Array, basis: Array) -> Array:
        """Return the block made orthonormal, and orthogonal to the basis."""
        # A random perturbation keeps the result orthogonal to the basis once the range is exhausted.
        block = block + _PERTURBATION * (abs(block).max() or 1) * self._rng.standard_normal(block.shape)
        for _ in range(2):
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        return block
