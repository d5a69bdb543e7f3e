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

A structure with rigid-body modes has K + σM in place of K. The slow modes, which are the rigid-body, soft and negative
ones, stand in front of Q. Negative dampers count as further ports.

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
_MIN_DIRECTION_STRENGTH = 1e-6
#: So many random combinations for each direction that is sought will find it.
_SKETCH_OVERSAMPLING = 2
#: What this fraction of the vectors, the newest, has changed tells the likely error.
_NEWEST_FRACTION = 0.25
#: A pass over the basis takes as long for twice so many vectors, so such blocks take two shifted steps at once.
_MAX_DOUBLE_STEP_WIDTH = 3


class StructureSpace:
    """The projected matrices, and Q, S and T as coordinates in one basis U with UᵀK U = I.

    U stays M-orthogonal to the slow modes.
    """

    def __init__(self, prepared: PreparedStructure) -> None:
        structure = prepared.structure
        slow = prepared.modes
        self._prepared = prepared
        self._basis = Basis(len(structure.B))
        self._K = structure.K + prepared.shift * structure.M if prepared.shift else structure.K
        self._M_times_slow = structure.M @ slow
        self._ports = np.hstack([structure.B, structure.Cp.T, structure.Cv.T, prepared.negative_dampers])
        #: The latest expansion point other than 0, and the factorization of Z there.
        self._point: float = 0
        self._point_factorization: Factorization | None = None

        # The projected ports and D have rows for the slow modes, and M has none. Rayleigh damping needs no D or T.
        self._projected_ports = slow.T @ self._ports
        self._M = np.zeros((0, 0))
        self._D = slow.T @ (structure.D @ slow)
        self._Q = np.zeros((0, 0))
        self._S = np.zeros((0, slow.shape[1]))
        self._T = np.zeros((0, 0))
        if prepared.rayleigh is None:
            self._T = self._absorb_response(structure.D @ slow)

        first_block = self._independent_directions(self._absorb_response(self._ports))
        #: The number of independent ports, and so of the vectors in a block.
        self.width = max(1, first_block.shape[1])
        self._append(first_block)

    @property
    def size(self) -> int:
        """The number of vectors that the structure is projected on, with the slow modes."""
        return len(self._projected_ports)

    def in_modes(self) -> tuple[NormalModes, ErrorBound]:
        """Return the modes of the projected structure, and the bound on its error."""
        prepared = self._prepared
        modes = self._modes(self.size)
        p, m = prepared.structure.feedthrough.shape
        # S and T have few directions, and the bound needs no other coordinates.
        outside = np.linalg.qr(self._padded(self._Q), 'complete')[0][:, self._elastic_count :]
        dampers = modes.coordinates.T @ self._projected_ports[:, m + 2 * p :]
        S = outside.T @ self._padded(self._S) @ modes.coordinates
        if prepared.rayleigh is None:
            T = outside.T @ self._padded(self._T) @ modes.coordinates
        else:
            alpha, beta = prepared.rayleigh
            T = (alpha - prepared.shift * beta) * S
        coarser = self._modes(self.size - int(_NEWEST_FRACTION * self._elastic_count)).form
        return modes, ErrorBound(prepared, modes.form, modes.is_slow, dampers, S, T, coarser)

    def _modes(self, size: int) -> NormalModes:
        """Project on so many vectors. The slow modes have the mass 1, and the others the stiffness 1 in K + σM."""
        prepared = self._prepared
        slow_count = len(prepared.stiffness)
        elastic_count = size - slow_count
        elastic_masses, vectors = np.linalg.eigh(self._M[:elastic_count, :elastic_count])
        Y = spla.block_diag(np.eye(slow_count), vectors[:, ::-1])  # the lowest frequency first

        mass = np.append(np.ones(slow_count), elastic_masses[::-1])
        stiffness = np.append(prepared.stiffness_as_found, 1 - prepared.shift * mass[slow_count:])
        if prepared.rayleigh is None:
            damping = Y.T @ self._D[:size, :size] @ Y
        else:
            damping = rayleigh_damping(mass, stiffness, prepared.rayleigh)
        p, m = prepared.structure.feedthrough.shape
        B, Cp, Cv = np.hsplit(Y.T @ self._projected_ports[:size, : m + 2 * p], [m, m + p])
        form = ModalForm(mass, stiffness, damping, B, Cp.T, Cv.T, prepared.structure.feedthrough)

        is_slow = np.arange(size) < slow_count
        is_rigid = np.pad(prepared.stiffness == 0, (0, len(elastic_masses)))
        is_massless = ~is_slow & (mass <= DOUBLE * elastic_masses.max(initial=0))
        Q = lazy_product(self._basis, self._padded(self._Q)[:, :elastic_count])
        basis = lazy_hstack(prepared.modes, Q) if slow_count else Q
        modes = NormalModes(form, form, basis, Y, is_slow, prepared.warning)
        return modes.with_exact_zeros(prepared.structure, is_rigid, is_massless)

    def extend(self, size: float, s: float = 0) -> bool:
        """Add Krylov vectors of Z(s)⁻¹M, or for s = 0 the strongest directions of S and T. Tell if any are left."""
        if s and s != self._point:
            self._point_factorization = self._prepared.pencil.quadratic(s)
            self._point = s
        factorization = self._point_factorization if s else None
        while self.size < size:
            if factorization is not None:
                directions = self._krylov_directions(factorization)
                if directions.size:
                    # If D is αM + βK, then K⁻¹M takes such vectors back into the basis.
                    self._append(directions, is_closed=self._prepared.rayleigh is not None)
                    continue
            directions = self._strongest_directions()
            if directions.size == 0:
                return False
            self._append(directions)
        return True

    def _krylov_directions(self, factorization: Factorization) -> Array:
        """Return what Z(s)⁻¹M times the latest block adds to Q."""
        X = factorization.solve(self._M_times_latest[:, -self.width :])
        if self.width <= _MAX_DOUBLE_STEP_WIDTH:
            X = np.hstack([X, factorization.solve(narrow_product(self._prepared.structure.M, X))])
        return self._independent_directions(self._absorb_solutions(X))

    def _strongest_directions(self) -> Array:
        """Return the leading directions of S and T, two blocks of them at most."""
        parts = np.hstack([self._padded(part) / (abs(part).max(initial=0) or 1) for part in (self._S, self._T)])
        count = 2 * self.width
        if parts.shape[1] > _SKETCH_OVERSAMPLING * count:  # a random mix has the strongest directions too
            parts = parts @ random_block(parts.shape[1], _SKETCH_OVERSAMPLING * count)
        longest = np.linalg.norm(parts, axis=0).max(initial=0) or 1
        return self._directions_outside(parts / longest, _MIN_DIRECTION_STRENGTH)[:, :count]

    def _independent_directions(self, coordinates: Array) -> Array:
        """Return all that these columns add to the span of Q, however short they are."""
        lengths = np.linalg.norm(coordinates, axis=0).clip(TINY)
        return self._directions_outside(coordinates / lengths, DEPENDENCE_TOLERANCE)

    def _directions_outside(self, coordinates: Array, min_length: float) -> Array:
        """Return the directions outside Q in which the columns are longer than `min_length`, the strongest first."""
        Q = self._padded(self._Q)
        directions, values, _ = svd(coordinates - Q @ (Q.T @ coordinates))
        count = min(int(np.sum(values > min_length)), self._basis.size - self._elastic_count)
        directions = directions[:, :count]
        return np.linalg.qr(directions - Q @ (Q.T @ directions))[0]

    @property
    def _elastic_count(self) -> int:
        """The number of columns of Q."""
        return self.size - self._prepared.modes.shape[1]

    def _append(self, directions: Array, *, is_closed: bool = False) -> None:
        """Add directions to Q, and update the projected matrices, S and T.

        `is_closed` says that K⁻¹M maps the directions into the span of U, which saves the solves with K.
        """
        structure = self._prepared.structure
        slow = self._prepared.modes
        has_general_damping = self._prepared.rayleigh is None
        X = self._basis @ directions
        Q = np.hstack([self._padded(self._Q), directions])

        # The forces are M X, D X and DᵀX. One pass over U gives all their overlaps with it.
        self._M_times_latest = narrow_product(structure.M, X)
        forces = [self._M_times_latest]
        if has_general_damping:
            forces += [structure.D @ X, structure.D.T @ X]
        overlaps = np.hsplit(self._basis.inner(forces)[0], len(forces))

        self._M = bordered(self._M, Q.T @ overlaps[0])
        self._projected_ports = np.vstack([self._projected_ports, X.T @ self._ports])
        new_S = overlaps[0] if is_closed else self._absorb_response(forces[0], overlaps[0])
        new_T = Q[:, :0]
        if has_general_damping:
            columns = np.vstack([slow.T @ forces[1], Q.T @ overlaps[1]])
            transposed_rows = np.vstack([slow.T @ forces[2], Q.T @ overlaps[2]])
            self._D = bordered(self._D, columns, transposed_rows)
            new_T = self._absorb_response(forces[1])

        self._Q = self._padded(Q)
        directions = self._padded(directions)
        self._S = self._joined_outside(self._S, new_S, directions)
        self._T = self._joined_outside(self._T, new_T, directions)

    def _joined_outside(self, old: Array, new: Array, directions: Array) -> Array:
        """Return the part of [old, new] outside Q. The old columns lie outside all of it but the latest directions."""
        old = self._padded(old)
        new = self._padded(new)
        return np.hstack([old - directions @ (directions.T @ old), new - self._Q @ (self._Q.T @ new)])

    def _padded(self, coordinates: Array) -> Array:
        """Extend coordinates from when U was smaller."""
        missing = self._basis.size - len(coordinates)
        return np.vstack([coordinates, np.zeros((missing, coordinates.shape[1]))]) if missing else coordinates

    def _absorb_response(self, forces: Array, overlap: Array | None = None) -> Array:
        """Extend U by the elastic response K⁻¹f, and return its coordinates. The `overlap` Uᵀf may be known."""
        forces = forces - self._M_times_slow @ (self._prepared.modes.T @ forces)
        X = np.zeros_like(forces)
        is_loaded = forces.any(axis=0)
        if is_loaded.any():
            X[:, is_loaded] = self._elastic_part(self._prepared.factorization.solve(forces[:, is_loaded]))
        return self._absorb(X, forces, overlap)

    def _absorb_solutions(self, X: Array) -> Array:
        """Extend U by the elastic part of X, and return its coordinates."""
        X = self._elastic_part(X)
        return self._absorb(X, narrow_product(self._K, X), None)

    def _absorb(self, X: Array, KX: Array, overlap: Array | None) -> Array:
        """Extend U by X, given K X, and return the coordinates of X."""
        energies = np.einsum('ij,ij->j', X, KX)
        if energies.min(initial=0) < -DEPENDENCE_TOLERANCE * energies.max(initial=0):
            raise ConvergenceError('K is not positive semidefinite, so projection from one side may lose stability.')
        new, coordinates = orthonormalize(X, self._basis, self._K, KX=KX, overlap=overlap, deflate=self._elastic_part)
        self._basis = self._basis.extended(new)
        return coordinates

    def _elastic_part(self, X: Array) -> Array:
        """Remove the slow modes from X."""
        slow = self._prepared.modes
        return X - slow @ (self._M_times_slow.T @ X) if slow.size else X
