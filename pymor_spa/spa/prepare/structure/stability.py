"""What the matrices of a structure with symmetric M and K say of its stability.

If M, K and D + Dᵀ are positive semidefinite, the energy cannot grow, and neither can that of any projection. Otherwise
the directions that are to blame are found here, and the projection takes them in:

- The rigid-body modes, the null space of K. K + σM is regular for a shift σ that is small beside the elastic
  eigenvalues and large beside the errors of K. Subspace iteration with (K + σM)⁻¹M then finds them within a few steps;
  see Bathe, "Finite Element Procedures", 1996, section 11.6.
  The same iteration finds the modes of a soft suspension, whose huge gain would swamp the others.
- The modes with a negative stiffness.
- The negative dampers U, for which (D + Dᵀ)/2 + U Uᵀ is positive semidefinite.
"""

from typing import cast

import numpy as np

from pymor_spa.errors import ConvergenceError, SingularModelError
from pymor_spa.failures import unstable_error
from pymor_spa.linalg.basics import Array, random_block
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.linalg.refinement import accurate_residual
from pymor_spa.models.second_order import SecondOrder, max_entry_error
from pymor_spa.pencils.inertia import negative_count, negative_directions, negative_eigenpairs, row_weights
from pymor_spa.response.solves import StructureSolves
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.sparse.deflation import MAX_DEFLATED_POLES
from pymor_spa.spa.prepare.structure.rigid_modes import is_soft, may_be_rigid, rigid_modes

#: A body in space has six rigid-body modes, so the block starts with a few more vectors.
_FIRST_BLOCK_SIZE = 8
#: The block doubles if the wanted modes nearly fill it, up to this size.
_MAX_BLOCK_SIZE = 128
#: Each step gains the ratio of a mode's shifted eigenvalue to the block's highest. With a larger one the block grows.
_MAX_CONVERGENCE_RATIO = 0.1
#: The modes have converged once those ratios have multiplied up to this.
_MODE_TOLERANCE = 1e-14
#: If that takes more steps than these, the structure has too many rigid-body modes.
_MAX_SUBSPACE_STEPS = 40
#: Directions of the block with less than this fraction of the largest mass have none.
_MIN_MASS_FRACTION = 1e3 * DOUBLE
#: Below this condition number of K no mode is soft, and not even the errors of eight digits make one rigid.
_MAX_HARMLESS_CONDITION = 1e7
#: Each negative damper costs the projection as much as an input and an output.
_MAX_NEGATIVE_DAMPERS = 24


class PreparedStructure:
    """A large structure with a factorization of its stiffness, its slow modes, and its negative dampers."""

    #: The factorization of K + `shift`·M.
    factorization: Factorization
    #: The shift σ, which is 0 if K is regular.
    shift: float
    #: The rigid-body, soft and negative modes, which are M-orthonormal.
    modes: Array
    #: Their stiffness, which is exactly 0 for the rigid-body modes.
    stiffness: Array
    #: Their stiffness as K has it.
    stiffness_as_found: Array
    #: What the user has to be told of the rigid-body modes.
    warning: str | None

    def __init__(self, model: PreparedModel) -> None:
        self.model = model
        self.structure = cast(SecondOrder, model.structure)
        M = self.structure.M
        K = self.structure.K
        self.solves = StructureSolves(self.structure)
        if negative_directions(M, self.structure.precision):
            raise ConvergenceError('M is not positive semidefinite. Check the signs of the masses.')
        self.pencil = self.solves.pencil
        self._min_shift = max_entry_error(self.structure) * abs(K.diagonal()).sum() / M.diagonal().sum()
        self.rayleigh = self.structure.rayleigh
        with serial_blas():
            if not self._try_without_shift():
                self.pencil.release_factorization()
                self.factorization = self.pencil.pattern.factorize((1, 0, self._min_shift))
                self.shift = self._min_shift
                self._set_modes(*self._lowest_modes())
            self.negative_dampers = self._negative_dampers()

    @property
    def is_dissipative(self) -> bool:
        """Whether the matrices prove that no pole grows."""
        return not (np.any(self.stiffness < 0) or self.negative_dampers.size)

    def _try_without_shift(self) -> bool:
        """Factorize K itself and find the slow modes with it. Tell whether K is free of rigid-body modes."""
        if self.model.options.rigid_modes:
            return False
        try:
            self.factorization = self.pencil.quadratic(0)
            self.shift = 0.0
            condition = self.factorization.condition(None, self.structure.precision)
        except SingularModelError:
            return False
        is_regular = condition < 1 / DOUBLE
        if not is_regular:
            return False
        eigenvalues, X = self._lowest_modes() if condition > _MAX_HARMLESS_CONDITION else self._no_modes()
        self._set_modes(eigenvalues, X)
        return bool(self.stiffness.all())

    def _set_modes(self, eigenvalues: Array, X: Array) -> None:
        """Keep those of the lowest modes that are rigid or soft, and all negative ones."""
        negative_eigenvalues, negative_modes = self._negative_modes()
        is_new = eigenvalues >= -self._negative_threshold
        eigenvalues = np.append(negative_eigenvalues, eigenvalues[is_new])
        X = np.hstack([negative_modes, X[:, is_new]])
        if X.size:  # the terms of K X cancel
            eigenvalues = np.einsum('ij,ij->j', X, accurate_residual(self.structure.K, self.structure.M, 0, X, 0 * X))
        is_rigid, self.warning = rigid_modes(self.structure, X, eigenvalues, self.model.options.rigid_modes)
        stiffness = np.where(is_rigid, 0, eigenvalues)
        is_slow = (stiffness <= 0) | is_soft(stiffness)
        self.modes = X[:, is_slow]
        self.stiffness = stiffness[is_slow]
        self.stiffness_as_found = eigenvalues[is_slow]

    def _no_modes(self) -> tuple[Array, Array]:
        return np.zeros(0), self.structure.B[:, :0]

    def _lowest_modes(self) -> tuple[Array, Array]:
        """Return the lowest eigenvalues ω² and their modes, by subspace iteration.

        Those that may be rigid or soft have converged, and some elastic ones follow.
        """
        given_count = self.model.options.rigid_modes or 0
        X = self.structure.B[:, :0]
        block_size = _FIRST_BLOCK_SIZE
        error = 1.0
        for step in range(_MAX_SUBSPACE_STEPS):
            X = np.hstack([X, random_block(len(X), block_size - X.shape[1], step)])
            X, eigenvalues = self._ritz_pairs(self.factorization.solve(self.structure.M @ X))
            is_wanted = may_be_rigid(self.structure, X, eigenvalues) | (np.arange(len(eigenvalues)) < given_count)
            is_wanted |= is_soft(np.where(is_wanted, 0, eigenvalues))

            spans_all_masses = len(eigenvalues) < block_size
            if spans_all_masses:
                ratio = _MAX_CONVERGENCE_RATIO**4
            else:
                shifted = abs(eigenvalues + self.shift)
                ratio = shifted[is_wanted].max(initial=0) / shifted.max()
            error *= ratio

            if step == 0:
                continue
            if ratio > _MAX_CONVERGENCE_RATIO and block_size < _MAX_BLOCK_SIZE:
                block_size *= 2
                error = 1.0
            elif not is_wanted.any():  # a gap would show by now
                return eigenvalues[:0], X[:, :0]
            elif error <= _MODE_TOLERANCE:
                return eigenvalues, X
        raise ConvergenceError(
            f'K has about {_MAX_BLOCK_SIZE} rigid-body modes or mechanisms, or more. '
            'Look for parts that are not connected, or export K with more digits.'
        )

    def _ritz_pairs(self, X: Array) -> tuple[Array, Array]:
        """Return the M-orthonormal modes in the span of X, and their stiffness."""
        X = np.linalg.qr(X)[0]
        masses, vectors = np.linalg.eigh(X.T @ (self.structure.M @ X))
        has_mass = masses > max(_MIN_MASS_FRACTION, self.structure.precision) * masses[-1]
        X = X @ (vectors[:, has_mass] / np.sqrt(masses[has_mass]))
        KX = self.structure.K @ X
        vectors = np.linalg.eigh(X.T @ KX)[1]
        return X @ vectors, np.einsum('ij,ij->j', X @ vectors, KX @ vectors)

    @property
    def _negative_threshold(self) -> float:
        """How far below 0 an eigenvalue has to be for `_negative_modes` to find it."""
        if self.shift:
            return self.shift
        return self._min_shift * DOUBLE / max_entry_error(self.structure)

    def _negative_modes(self) -> tuple[Array, Array]:
        """Return the negative eigenvalues that the inertia of the factorization shows, and their modes."""
        count = negative_count(self.factorization)
        if count > MAX_DEFLATED_POLES:
            remedy = (
                f'A large model may have {MAX_DEFLATED_POLES} unstable poles. Check the sign of K, and any prestress.'
            )
            raise unstable_error(f'K has {count} negative eigenvalues', remedy)
        if count == 0:
            return self._no_modes()
        return negative_eigenpairs(self.structure.K, self.structure.M, self._negative_threshold)

    def _negative_dampers(self) -> Array:
        """Return the columns U for which (D + Dᵀ)/2 + U Uᵀ is positive semidefinite."""
        no_dampers = self.structure.B[:, :0]
        if self.rayleigh is not None:  # that needs no test, since it acts on each mode by itself
            return no_dampers
        precision = self.structure.precision
        D = (self.structure.D + self.structure.D.T) / 2
        count = negative_directions(D, precision)
        if count > _MAX_NEGATIVE_DAMPERS:
            raise ConvergenceError(f'The damping matrix has {count} negative eigenvalues. Check its sign.')
        if count == 0:
            return no_dampers
        weights, shift = row_weights(D, precision)
        values, vectors = negative_eigenpairs(D, weights, shift)
        return weights @ vectors * np.sqrt(-values)
