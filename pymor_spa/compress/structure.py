"""Projecting M q̈ + D q̇ + K q = B u from one side, which keeps it stable, with a bound on what is left out.

Let Z(s) = K + sD + s²M, and let Q be a basis with QᵀK Q = I that contains K⁻¹[B, Cᵀ]. The projected solution
y(s) = (QᵀZ Q)⁻¹QᵀB has the static gain of the original, and leaves the residual R = B − Z Q y, with

    K⁻¹R = −(s²·S + s·T) y,     where S and T are the parts of K⁻¹M Q and K⁻¹D Q outside the span of Q.

With the same residual R' for the outputs, the error is R'ᵀZ⁻¹R. A mode of the damping ratio ζ amplifies its static
response by 1/(2ζ) at most, so

    ‖error(iω)‖ ≤ ‖K⁻¹R‖ · ‖K⁻¹R'‖ · (1 + 1/(2ζ)),     in the norm that K defines.

For Rayleigh damping ζ(ω) is known. Otherwise it is estimated from the projected modes. The basis grows by the strongest
directions of S and T, which for Rayleigh damping is the block Krylov method for K⁻¹M. Where that is slow, as for ports
that excite high modes, Z is factorized at the frequencies where the bound is largest.

A free structure has K + σM in place of K, and its rigid-body modes R in front of Q.

Bai and Su, "Dimension reduction of large-scale second-order dynamical systems via a second-order Arnoldi method",
SIAM Journal on Scientific Computing 26, 2005.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pymor.core.logger import getLogger
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_spa.compress.energy_basis import EnergyBasis
from pymor_spa.compress.modal_model import ModalModel
from pymor_spa.compress.points import worst_frequencies
from pymor_spa.linalg.basics import TINY, Array, bordered, random_block, svd
from pymor_spa.linalg.factorization import ENTRY_NOISE
from pymor_spa.prepare.rigid_body import Support
from pymor_spa.systems.matrices import SMALL_ORDER, Matrices
from pymor_spa.systems.second_order import QuadraticPencil

#: Fewer vectors cost little beside the factorization, and would leave the values of usual orders unsettled.
_FEWEST_VECTORS = 120
#: The first-order form of more vectors is too large for the dense stages.
_MOST_VECTORS = SMALL_ORDER // 2
#: The error is estimated whenever the basis has grown by this factor.
_GROWTH = 1.4
#: If that has not lowered the estimate by this factor, Z is factorized where the error is largest.
_GOOD_PROGRESS = 0.4
#: With so many affordable factorizations, the error can be measured all along the axis instead of bounded.
_CHEAP = 50
#: Directions of a residual that are weaker than this, beside the strongest, wait for a later step.
_STRONG = 1e-6
#: So many random combinations for each direction that is sought will find it.
_SKETCH = 2
#: D counts as αM + βK if it is that to this relative accuracy.
_PROPORTIONAL = 1e-12

logger = getLogger('pymor.spa.Krylov')


@dataclass(frozen=True)
class StructureProjection:
    model: ModalModel
    #: The bases of the states and equations of `model.first_order()`.
    V: Any
    W: Any
    error: float


def project_structure(
    core: Matrices, pencil: QuadraticPencil, support: Support, modal_ratio: float, accuracy: float
) -> StructureProjection | None:
    """Grow the basis until the error is within `accuracy` of the elastic modes' peak gain, or it is full.

    Return `None` for a structure with many close modes and cheap factorizations, which `rational_krylov` suits better.
    """
    space, previous, is_slow = _Space(core, pencil, support, modal_ratio), np.inf, False
    size = _FEWEST_VECTORS
    while True:
        while space.size < size and space.extend():
            pass
        is_exhausted = space.size < size
        model = space.modal_model()
        frequencies, errors, peak = model.error_estimate()
        error = float(errors.max())
        logger.info(f'{space.size} vectors: the error is within {error / (peak or TINY):.1e} of the peak gain')
        if error <= accuracy * peak or space.size >= _MOST_VECTORS or is_exhausted:
            Q = space.vectors() @ model.modes
            error += peak * _rounding(pencil.structure.K, Q, model)
            return StructureProjection(model, _Basis(Q, model, None), _Basis(Q, model, (pencil, support.shift)), error)
        size = min(_MOST_VECTORS, int(_GROWTH * space.size))
        is_slow, previous = is_slow or error > _GOOD_PROGRESS * previous, error
        is_clamped = support.shift == 0
        if is_slow and is_clamped and not modal_ratio and pencil.affordable_factorizations >= _CHEAP:
            return None
        if is_slow:
            count = min(pencil.affordable_factorizations, (size - space.size) // (2 * space.width))
            worst = worst_frequencies(frequencies, errors, max(1, count))
            for omega, goal in zip(worst, np.linspace(space.size, size, len(worst) + 1)[1:], strict=True):
                space.extend_at(omega, goal)


class _Space:
    """The basis [R, Q] with the projected matrices. Q is kept as coordinates in a basis that also spans S and T."""

    def __init__(self, core: Matrices, pencil: QuadraticPencil, support: Support, modal_ratio: float) -> None:
        self._pencil, self._support, self._core, self._modal_ratio = pencil, support, core, modal_ratio
        M, D, K, _ = pencil.structure
        n = K.shape[0]
        self._rayleigh = _rayleigh_coefficients(pencil)
        self._basis = EnergyBasis(K + support.shift * M if support.shift else K, M, support)
        self._ports = np.hstack([core.B[n:], core.C[:, :n].T, core.C[:, n:].T])
        self._blocks: list[Array] = []
        self._Q, self._S, self._T = np.zeros((3, 0, 0))
        self._M, self._D, self._projected_ports = np.zeros((0, 0)), np.zeros((0, 0)), self._ports[:0]
        self._append(np.zeros((0, support.modes.shape[1])), _sorted_by_damping(support.modes, D))
        self._include(self._basis.absorb_response(self._ports))
        self.width = max(1, self.size - support.modes.shape[1])

    @property
    def size(self) -> int:
        return len(self._M)

    def vectors(self) -> Array:
        return np.hstack(self._blocks)

    def modal_model(self) -> ModalModel:
        (S, T), rigid = self._outside(), self._support.modes.shape[1]
        return ModalModel.of(
            self._M, self._D, self._projected_ports, S, T, self._core, rigid, self._support.shift,
            self._rayleigh, self._modal_ratio,
        )  # fmt: skip

    def extend(self) -> bool:
        """Add the strongest directions of S and T."""
        directions = np.hstack([part / (abs(part).max(initial=0) or 1) for part in self._outside()])
        return self._include(directions, 2 * self.width)

    def extend_at(self, omega: float, size: float) -> None:
        """Add the Krylov vectors of Z(iω)⁻¹M."""
        factorization, M = self._pencil.quadratic(omega * (1j + self._modal_ratio)), self._pencil.structure.M
        force = self._ports[:, self._ports.any(axis=0)]
        while self.size < size:
            X = factorization.solve(force)
            before = self.size
            if not self._include(self._basis.absorb(np.hstack([X.real, X.imag]))):
                return
            force = M @ self._blocks[-1][:, : min(self.width, self.size - before)]

    def _outside(self) -> list[Array]:
        Q = self._basis.padded(self._Q)
        return [(padded := self._basis.padded(part)) - Q @ (Q.T @ padded) for part in (self._S, self._T)]

    def _include(self, coordinates: Array, most: int | None = None) -> bool:
        """Tell whether these directions had anything new."""
        Q, coordinates = self._basis.padded(self._Q), self._basis.padded(coordinates)
        lengths = np.linalg.norm(coordinates, axis=0)
        coordinates = coordinates / (lengths.clip(TINY) if most is None else lengths.max(initial=TINY))
        if most and coordinates.shape[1] > _SKETCH * most:  # a random mix has the strongest directions too
            coordinates = coordinates @ random_block(coordinates.shape[1], _SKETCH * most)
        directions, values, _ = svd(coordinates - Q @ (Q.T @ coordinates))
        count = min(int(np.sum(values > (_STRONG if most else EnergyBasis.NEW))), self._basis.size - self.elastic)
        directions = directions[:, : min(count, most or count)]
        if directions.size == 0:
            return False
        directions = np.linalg.qr(directions - Q @ (Q.T @ directions))[0]
        self._append(directions, self._basis.combine(directions))
        return True

    @property
    def elastic(self) -> int:
        return self.size - self._support.modes.shape[1]

    def _append(self, coordinates: Array, X: Array) -> None:
        M, D, *_ = self._pencil.structure
        self._blocks.append(X)
        MX = M @ X
        self._M = bordered(self._M, self._inner(MX))
        self._projected_ports = np.vstack([self._projected_ports, X.T @ self._ports])
        S = T = np.zeros((0, X.shape[1]))
        if len(coordinates):
            S = self._basis.absorb_response(MX)
        if self._rayleigh is None:
            DX, DtX = D @ X, D.T @ X
            if not len(coordinates):  # K's rounding errors must not damp a rigid-body mode
                moves = np.linalg.norm(DX, axis=0) > ENTRY_NOISE * np.linalg.norm(abs(D) @ abs(X), axis=0)
                self._is_damped = moves
            self._D = bordered(self._D, self._inner(DX), self._inner(DtX))
            idle = np.flatnonzero(~self._is_damped)
            self._D[idle], self._D[:, idle] = 0, 0
            T = self._basis.absorb_response(DX if len(coordinates) else DX * self._is_damped)
        padded = self._basis.padded
        self._Q, self._S, self._T = (
            np.hstack([padded(old), padded(new)]) for old, new in ((self._Q, coordinates), (self._S, S), (self._T, T))
        )

    def _inner(self, X: Array) -> Array:
        return np.vstack([block.T @ X for block in self._blocks])


@dataclass(frozen=True)
class _Basis:
    """Takes the states of the modal model to (q, q̇), or with the pencil and σ, its equations to the original's."""

    Q: Array
    model: ModalModel
    equations: tuple[QuadraticPencil, float] | None

    def lincomb(self, coefficients: Array) -> VectorArray:
        position, velocity = np.vsplit(coefficients, 2)
        if self.equations is None:
            return NumpyVectorSpace.from_numpy(np.vstack([self.Q @ position, self.Q @ velocity]))
        # The first equations are tested with vectors that are biorthogonal to Q.
        (pencil, shift), rigid = self.equations, self.model.rigid
        M, _, K, _ = pencil.structure
        elastic = self.Q[:, rigid:] @ position[rigid:]
        dual = K @ elastic + M @ (shift * elastic + self.Q[:, :rigid] @ position[:rigid])
        return NumpyVectorSpace.from_numpy(
            np.vstack([pencil.N_factorization.solve(dual, transposed=True), self.Q @ velocity])
        )


def _rounding(K: Any, Q: Array, model: ModalModel) -> float:
    """Return the relative error that rounding leaves at the first resonance.

    The stiffness of a slender structure's first mode is a sum of terms that nearly cancel. Their errors add at random.
    """
    if len(model.frequencies) == 0:
        return 0.0
    squares = Q[:, model.rigid] ** 2
    scatter = ENTRY_NOISE * np.sqrt(squares @ (K.power(2) @ squares))
    return float(scatter * (1 + 1 / (2 * model.damping_ratios(model.frequencies[:1])[0])))


def _rayleigh_coefficients(pencil: QuadraticPencil) -> tuple[float, float] | None:
    K, D, M = pencil.pattern.entries
    terms = np.array([M / np.linalg.norm(M), K / np.linalg.norm(K)])
    weights = np.linalg.lstsq(terms @ terms.T, terms @ D, rcond=None)[0]
    weights += np.linalg.lstsq(terms @ terms.T, terms @ (D - weights @ terms), rcond=None)[0]
    weights[abs(weights) <= _PROPORTIONAL * np.linalg.norm(D)] = 0
    if weights.min() < 0 or abs(D - weights @ terms).max() > _PROPORTIONAL * abs(D).max():
        return None
    return weights[0] / np.linalg.norm(M), weights[1] / np.linalg.norm(K)


def _sorted_by_damping(modes: Array, D: Any) -> Array:
    """Rotate the rigid-body modes so that those which no damper touches stand apart."""
    return modes @ svd(D @ modes)[2].T if modes.size else modes
