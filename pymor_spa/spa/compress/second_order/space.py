"""Projecting M q̈ + D q̇ + K q = B u from one side, with a bound on what is left out.

Let Z(s) = K + sD + s²M, and let Q be a basis with QᵀK Q = I that contains K⁻¹[B, Cᵀ]. The projected solution
y(s) = (QᵀZ Q)⁻¹QᵀB has the static gain of the original, and leaves the residual R = B − Z Q y, with

    K⁻¹R = −(s²·S + s·T) y,     where S and T are the parts of K⁻¹M Q and K⁻¹D Q outside the span of Q.

With the same residual R' for the outputs, the error is R'ᵀZ⁻¹R. A mode of the damping ratio ζ amplifies its static
response by 1/(2ζ) at most, so

    ‖error(iω)‖ ≤ ‖K⁻¹R‖ · ‖K⁻¹R'‖ · (1 + 1/(2ζ)),     in the norm that K defines.

For Rayleigh damping ζ(ω) is known. Otherwise it is estimated from the projected modes. The basis grows by the strongest
directions of S and T, which for Rayleigh damping is the block Krylov method for K⁻¹M. Where that is slow, as for ports
that excite high modes, it grows by Z(s)⁻¹M, with a real s at the frequency where the error is largest.

A free structure has K + σM in place of K. Rigid, soft and negative modes stand in front of Q, and negative
dampers count as further ports.

The bound is derived here. Its form, a product of two residuals, is the usual one of reduced basis methods: see Rozza,
Huynh and Patera, Archives of Computational Methods in Engineering 15, 2008.
"""

import numpy as np
import scipy.linalg as spla

from pymor_spa.errors import ConvergenceError
from pymor_spa.linalg.basics import TINY, Array, bordered, narrow_product, random_block, svd
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.models.modal_form import ModalForm
from pymor_spa.models.normal_modes import NormalModes, rayleigh_damping
from pymor_spa.pencils.basis import Basis, lazy_hstack, lazy_product
from pymor_spa.pencils.galerkin_space import DEPENDENCE_TOLERANCE, orthonormalize
from pymor_spa.spa.compress.second_order.error_bound import ErrorBound
from pymor_spa.spa.prepare.structure.stability import PreparedStructure

#: Directions of a residual that are weaker than this, beside the strongest, wait for a later step.
_STRONG = 1e-6
#: So many random combinations for each direction that is sought will find it.
_SKETCH = 2
#: What this share of the vectors has changed tells the likely error.
_NEWEST = 0.25
#: A pass over the basis takes as long for twice so many vectors, so such blocks take two shifted steps at once.
_NARROW = 3


class StructureSpace:
    """The projected matrices, and Q, S and T as coordinates in one basis U with UᵀK U = I.

    U stays M-orthogonal to the rigid, soft and negative modes.
    """

    def __init__(self, core: PreparedStructure) -> None:
        structure = core.structure
        slow = core.modes
        self._core = core
        self._basis = Basis(len(structure.B))
        self._K = structure.K + core.shift * structure.M if core.shift else structure.K
        self._slow_inertia = structure.M @ slow
        self._ports = np.hstack([structure.B, structure.Cp.T, structure.Cv.T, core.negative_dampers])
        self._shifted: tuple[float, Factorization | None] = 0, None
        self._projected_ports = slow.T @ self._ports
        self._Q, self._M, self._D = np.zeros((0, 0)), np.zeros((0, 0)), slow.T @ (structure.D @ slow)
        self._S, self._T = np.zeros((0, slow.shape[1])), np.zeros((0, 0))
        if core.rayleigh is None:
            self._T = self._absorb_response(structure.D @ slow)
        first = self._spanned(self._absorb_response(self._ports))
        self.width = max(1, first.shape[1])
        self._append(first)

    @property
    def size(self) -> int:
        return len(self._projected_ports)

    def in_modes(self) -> tuple[NormalModes, ErrorBound]:
        core, modes, rayleigh = self._core, self._modes(self.size), self._core.rayleigh
        p, m = core.structure.feedthrough.shape
        # S and T have few directions, and the bound needs no other coordinates.
        outside = np.linalg.qr(self._padded(self._Q), 'complete')[0][:, self._elastic_count :]
        dampers = modes.coordinates.T @ self._projected_ports[:, m + 2 * p :]
        S = outside.T @ self._padded(self._S) @ modes.coordinates
        if rayleigh is None:
            T = outside.T @ self._padded(self._T) @ modes.coordinates
        else:
            T = (rayleigh[0] - core.shift * rayleigh[1]) * S
        coarser = self._modes(self.size - int(_NEWEST * self._elastic_count)).form
        return modes, ErrorBound(core, modes.form, modes.is_slow, dampers, S, T, coarser)

    def _modes(self, size: int) -> NormalModes:
        """Project on so many vectors. The slow modes have the mass 1, and the others the stiffness 1 in K + σM."""
        core, first, rayleigh = self._core, len(self._core.stiffness), self._core.rayleigh
        masses, vectors = np.linalg.eigh(self._M[: size - first, : size - first])
        Y, mass = spla.block_diag(np.eye(first), vectors[:, ::-1]), np.append(np.ones(first), masses[::-1])
        stiffness = np.append(core.stiffness_as_found, 1 - core.shift * mass[first:])
        damping = Y.T @ self._D[:size, :size] @ Y if rayleigh is None else rayleigh_damping(mass, stiffness, rayleigh)
        (p, m), is_slow = core.structure.feedthrough.shape, np.arange(size) < first
        B, Cp, Cv = np.hsplit(Y.T @ self._projected_ports[:size, : m + 2 * p], [m, m + p])
        found = ModalForm(mass, stiffness, damping, B, Cp.T, Cv.T, core.structure.feedthrough)
        is_rigid = np.pad(core.stiffness == 0, (0, len(masses)))
        is_massless = ~is_slow & (mass <= DOUBLE * masses.max(initial=0))
        Q = lazy_product(self._basis, self._padded(self._Q)[:, : size - first])
        modes = NormalModes(found, found, lazy_hstack(core.modes, Q) if first else Q, Y, is_slow, core.warning)
        return modes.with_exact_zeros(core.structure, is_rigid, is_massless)

    def extend(self, size: float, s: float = 0) -> bool:
        """Add Krylov vectors of Z(s)⁻¹M, or for s = 0 the strongest directions of S and T. Tell if any are left."""
        if s and s != self._shifted[0]:
            self._shifted = s, self._core.pencil.quadratic(s)
        while self.size < size:
            factorization, directions = self._shifted[1] if s else None, self._Q[:, :0]
            if factorization is not None:
                X = factorization.solve(self._inertia[:, -self.width :])
                if self.width <= _NARROW:
                    X = np.hstack([X, factorization.solve(narrow_product(self._core.structure.M, X))])
                directions = self._spanned(self._absorb_solutions(X))
            # If D is αM + βK, then K⁻¹M takes such vectors back into the basis.
            is_closed = directions.size > 0 and self._core.rayleigh is not None
            directions = directions if directions.size else self._strongest()
            if directions.size == 0:
                return False
            self._append(directions, is_closed=is_closed)
        return True

    def _strongest(self) -> Array:
        parts = np.hstack([self._padded(part) / (abs(part).max(initial=0) or 1) for part in (self._S, self._T)])
        most = 2 * self.width
        if parts.shape[1] > _SKETCH * most:  # a random mix has the strongest directions too
            parts = parts @ random_block(parts.shape[1], _SKETCH * most)
        return self._new(parts / (np.linalg.norm(parts, axis=0).max(initial=0) or 1), _STRONG)[:, :most]

    def _spanned(self, coordinates: Array) -> Array:
        return self._new(coordinates / np.linalg.norm(coordinates, axis=0).clip(TINY), DEPENDENCE_TOLERANCE)

    def _new(self, coordinates: Array, least: float) -> Array:
        """Return the directions outside Q in which the columns are longer than `least`, the strongest first."""
        Q = self._padded(self._Q)
        directions, values, _ = svd(coordinates - Q @ (Q.T @ coordinates))
        directions = directions[:, : min(int(np.sum(values > least)), self._basis.size - self._elastic_count)]
        return np.linalg.qr(directions - Q @ (Q.T @ directions))[0]

    @property
    def _elastic_count(self) -> int:
        return self.size - self._core.modes.shape[1]

    def _append(self, directions: Array, *, is_closed: bool = False) -> None:
        structure = self._core.structure
        slow = self._core.modes
        X, Q = self._basis @ directions, np.hstack([self._padded(self._Q), directions])
        self._inertia = narrow_product(structure.M, X)
        forces = [self._inertia] + ([structure.D @ X, structure.D.T @ X] if self._core.rayleigh is None else [])
        known = np.hsplit(self._basis.inner(forces)[0], len(forces))
        self._M = bordered(self._M, Q.T @ known[0])
        self._projected_ports = np.vstack([self._projected_ports, X.T @ self._ports])
        S, T = known[0] if is_closed else self._absorb_response(forces[0], known[0]), Q[:, :0]
        if self._core.rayleigh is None:
            self._D = bordered(self._D, *(np.vstack([slow.T @ forces[k], Q.T @ known[k]]) for k in (1, 2)))
            T = self._absorb_response(forces[1])
        self._Q, directions, S, T = map(self._padded, (Q, directions, S, T))
        self._S, self._T = (
            np.hstack([old - directions @ (directions.T @ old), new - self._Q @ (self._Q.T @ new)])
            for old, new in ((self._padded(self._S), S), (self._padded(self._T), T))
        )

    def _padded(self, coordinates: Array) -> Array:
        """Extend coordinates from when U was smaller."""
        missing = self._basis.size - len(coordinates)
        return np.vstack([coordinates, np.zeros((missing, coordinates.shape[1]))]) if missing else coordinates

    def _absorb_response(self, forces: Array, overlap: Array | None = None) -> Array:
        """Extend U by the elastic response K⁻¹f, and return its coordinates. The `overlap` Uᵀf may be known."""
        forces = forces - self._slow_inertia @ (self._core.modes.T @ forces)
        X = np.zeros_like(forces)
        loaded = forces.any(axis=0)
        if loaded.any():
            X[:, loaded] = self._elastic_part(self._core.factorization.solve(forces[:, loaded]))
        return self._absorb(X, forces, overlap)

    def _absorb_solutions(self, X: Array) -> Array:
        """Extend U by the elastic part of X, and return its coordinates."""
        X = self._elastic_part(X)
        return self._absorb(X, narrow_product(self._K, X), None)

    def _absorb(self, X: Array, KX: Array, overlap: Array | None) -> Array:
        energies = np.einsum('ij,ij->j', X, KX)
        if energies.min(initial=0) < -DEPENDENCE_TOLERANCE * energies.max(initial=0):
            raise ConvergenceError('K is not positive semidefinite, so projection from one side may lose stability.')
        new, coordinates = orthonormalize(X, self._basis, self._K, KX=KX, overlap=overlap, deflate=self._elastic_part)
        self._basis = self._basis.extended(new)
        return coordinates

    def _elastic_part(self, X: Array) -> Array:
        slow = self._core.modes
        return X - slow @ (self._slow_inertia.T @ X) if slow.size else X
