"""Quadrature-based balanced truncation (QuadBT), from samples alone and in real arithmetic.

Let G(s) = H(s) − H(∞) = C (sI − A)⁻¹B. Quadrature rules give factors of its Gramians, Q ≈ L Lᵀ and P ≈ U Uᵀ. For a
node α of the first rule with the weight w, Lᵀ has the rows √(w/π) (Re, Im) of C (iαI − A)⁻¹. For a node β of the
second, U has the columns √(w/π) (Re, Im) of (iβI − A)⁻¹B. All real parts come first.

The factors are unknown, but their products are not. LᵀB and C U are weighted samples of G, and LᵀU and LᵀA U follow
from

    C (aI − A)⁻¹ (bI − A)⁻¹ B = (G(a) − G(b)) / (b − a),    which is −G′(a) at b = a,
    C (aI − A)⁻¹ A = a C (aI − A)⁻¹ − C.

With the leading r singular triplets LᵀU ≈ Z Σ Yᵀ, W = Z Σ^(−1/2) and V = Y Σ^(−1/2), the reduced model is

    A_r = Wᵀ (LᵀA U) V,    B_r = Wᵀ (LᵀB),    C_r = (C U) V,    D_r = H(∞).

See Gosea, Gugercin and Beattie, "Data-driven balancing of linear dynamical systems", SIAM J. Sci. Comput. 44 (2022).
"""

import numpy as np

from pymor_spa.data_driven.quadrature.rules import QuadratureRule, Rules
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.partial_svd import PartialSVD
from pymor_spa.models.samples import Response, nearest_frequencies
from pymor_spa.models.state_space import StateSpace

#: At most this many entries of the Cauchy matrix exist at a time, which takes 16 MB.
_MAX_CAUCHY_ENTRIES = 2_000_000
#: Samples from a linear solver are good to about this fraction of their peak.
_SAMPLE_ACCURACY = 2e-13
#: If less than this fraction of a constant lies outside the range of LᵀU, rounding decides its offset.
_MIN_FRACTION_OUTSIDE_RANGE = 1e-10
#: An offset that leaves more than this fraction of the misfit was not its cause.
_MAX_UNEXPLAINED_FRACTION = 0.1


class DataMatrices:
    """The data matrices LᵀU, LᵀA U, LᵀB and C U. The first two are Loewner matrices, and are never stored.

    `constant` is the value at infinity, which is subtracted from the samples. `rough` is passed on to `PartialSVD`.
    """

    def __init__(self, response: Response, rules: Rules, constant: Array, *, rough: bool = False) -> None:
        self.constant = constant
        self._left = _at_nodes(response, rules[0], constant)
        self._right = _at_nodes(response, rules[1], constant).transposed()
        self.LtB = self._left.rows(self._left.values)
        self.CU = self._right.rows(self._right.values).T
        self.shape = (len(self.LtB), self.CU.shape[1])
        # What LᵀB and (C U)ᵀ would be for G = I.
        self._left_identity = self._left.identity_rows(self._left.shape[0])
        self._right_identity = self._right.identity_rows(self._right.shape[0])
        peak = response.peak

        def noise_level(largest_value: float) -> float:
            return _SAMPLE_ACCURACY * max(largest_value, peak)

        self.svd = PartialSVD(self.shape, self.hankel, self._hankel_transposed, noise_level, rough)

    def hankel(self, V: Array) -> Array:
        """Return LᵀU V."""
        return _loewner_product(self._left, self._right, V)

    def _hankel_transposed(self, W: Array) -> Array:
        return _loewner_product(self._right, self._left, W)

    def shifted(self, V: Array, image: Array) -> Array:
        """Return LᵀA U V from `image` = LᵀU V."""
        real, imaginary = np.vsplit(image, 2)
        alpha = np.repeat(self._left.omega, len(self.CU))[:, None]
        return np.vstack([-alpha * imaginary, alpha * real]) - self._left_identity @ (self.CU @ V)

    def balanced_truncation(self, r: int, offset: Array | None = None) -> StateSpace:
        """Return the reduced model of order r. With `offset`, return the one for `constant + offset`."""
        roots = np.sqrt(self.svd.values[:r])
        W, V = self.svd.vectors(r)
        W = W / roots
        V = V / roots
        Ar = W.T @ self.shifted(V, self.hankel(V))
        Br = W.T @ self.LtB
        Cr = self.CU @ V
        if offset is None:
            return StateSpace(Ar, Br, Cr, self.constant)
        left = W.T @ self._left_identity
        right = self._right_identity.T @ V
        return StateSpace(Ar + left @ offset @ right, Br - left @ offset, Cr - offset @ right, self.constant + offset)

    def constant_offset(self) -> Array | None:
        """Return what to add to `constant`, as far as the samples tell.

        LᵀU does not depend on the constant, and only the right one puts LᵀB in its range and C U in its row space.
        """
        Z, Y = self.svd.vectors(self.svd.rank)
        if self.shape[0] >= self.shape[1]:
            return _offset_into_range(Z, self._left_identity, self.LtB)
        offset = _offset_into_range(Y, self._right_identity, self.CU.T)
        return None if offset is None else offset.T


def _offset_into_range(basis: Array, identity: Array, data: Array) -> Array | None:
    """Return the X that puts `data` − `identity` X in the range of an orthonormal basis, if there clearly is one."""
    outside = identity - basis @ (basis.T @ identity)
    misfit = data - basis @ (basis.T @ data)
    smallest_singular_value = np.linalg.norm(outside, -2)
    if smallest_singular_value < _MIN_FRACTION_OUTSIDE_RANGE * np.linalg.norm(identity):
        return None
    offset = np.linalg.lstsq(outside, misfit, rcond=None)[0]
    if np.linalg.norm(misfit - outside @ offset) > _MAX_UNEXPLAINED_FRACTION * np.linalg.norm(misfit):
        return None
    return offset


def _at_nodes(response: Response, rule: QuadratureRule, constant: Array) -> Response:
    """Return the samples of G at a rule's nodes, with the weights √(w/π)."""
    index = nearest_frequencies(response.omega, rule.nodes)[0]
    omega = response.omega[index]
    derivatives = None if response.derivatives is None else response.derivatives[index]
    return Response(omega, response.values[index] - constant, derivatives, weights=np.sqrt(rule.weights / np.pi))


def _loewner_product(left: Response, right: Response, V: Array) -> Array:
    """Return LᵀU V: at each a = iα, the sum of (G(a) − G(b)) v / (b − a) over b = iβ, plus that for b̄ and v̄.

    Here v is the node's block of V in complex form. For z = v and z = G(b) v, the two signs need one real Cauchy
    matrix: z/(b − a) + z̄/(b̄ − a) = 2 (iα Re z − β Im z) / (α² − β²).
    """
    alpha = left.omega
    beta = right.omega
    p, m = left.shape
    count = V.shape[1]
    real, imaginary = V.reshape(2, len(beta), m, count)
    v = np.reshape(right.weights, (-1, 1, 1)) / 2 * (real - 1j * imaginary)
    z = np.concatenate([v, right.values.swapaxes(1, 2) @ v], axis=1).reshape(len(beta), -1)
    parts = np.hstack([z.real, beta[:, None] * z.imag])

    result = np.empty((len(alpha), p, count), complex)
    step = max(1, _MAX_CAUCHY_ENTRIES // len(beta))
    for start in range(0, len(alpha), step):
        chunk = slice(start, start + step)
        a = alpha[chunk, None]
        cauchy = (a - beta) * (a + beta)
        np.divide(2, cauchy, out=cauchy, where=cauchy != 0)
        even, odd = np.hsplit(cauchy @ parts, 2)
        sums = (1j * a * even - odd).reshape(len(a), m + p, count)
        result[chunk] = left.values[chunk] @ sums[:, :m] - sums[:, m:]

    if left.derivatives is not None:  # where nodes coincide, the divided difference becomes the derivative
        _, k, j = np.intersect1d(alpha, beta, assume_unique=True, return_indices=True)
        result[k] -= left.derivatives[k] @ v[j] + left.values[k].imag / alpha[k, None, None] @ v[j].conj()
    return left.rows(result)
