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

from contextlib import suppress
from typing import cast

import numpy as np

from pymor_spa.errors import ConvergenceError, SingularModelError
from pymor_spa.failures import unstable
from pymor_spa.linalg.basics import Array, random_block
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.linalg.refinement import accurate_residual
from pymor_spa.models.second_order import SecondOrder, tolerance
from pymor_spa.pencils.inertia import negative_count, negative_directions, negative_eigenpairs, row_weights
from pymor_spa.response.solves import StructureSolves
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.sparse.deflation import MAX_DEFLATED_POLES
from pymor_spa.spa.prepare.structure.rigid_modes import is_soft, may_be_rigid, rigid_modes

#: A body in space has six modes. The block doubles if they nearly fill it, up to the second size.
_FIRST_BLOCK, _LARGEST_BLOCK = 8, 128
#: Each step gains the ratio of a mode's shifted eigenvalue to the block's highest. With a larger one the block grows.
_GOOD_RATIO = 0.1
#: The steps end once those ratios have multiplied up to this, or at the second number.
_CONVERGED, _MOST_STEPS = 1e-14, 40
#: Directions of the block with less than this share of the largest mass have none.
_MASSLESS = 1e3 * DOUBLE
#: Below this condition number of K no mode is soft, and not even the errors of eight digits make one rigid.
_ILL_CONDITIONED = 1e7
#: Each negative damper costs the projection as much as an input and an output.
_MOST_DAMPERS = 24


class PreparedStructure:
    def __init__(self, model: PreparedModel) -> None:
        self.model, self.structure = model, cast(SecondOrder, model.structure)
        M, K = self.structure.M, self.structure.K
        self.solves = StructureSolves(self.structure)
        if negative_directions(M, self.structure.precision):
            raise ConvergenceError('M is not positive semidefinite. Check the signs of the masses.')
        self.pencil = self.solves.pencil
        self._least_shift = tolerance(self.structure) * abs(K.diagonal()).sum() / M.diagonal().sum()
        self.rayleigh = self.structure.rayleigh
        with serial_blas():
            if not self._is_supported():
                self.pencil.forget()
                #: The factorization of K + `shift`·M.
                self.factorization = self.pencil.pattern.factorize((1, 0, self._least_shift))
                self.shift = self._least_shift
                self._set_modes(*self._slow_modes())
            self.negative_dampers = self._negative_dampers()

    @property
    def is_dissipative(self) -> bool:
        """Whether the matrices prove that no pole grows."""
        return not (np.any(self.stiffness < 0) or self.negative_dampers.size)

    def _is_supported(self) -> bool:
        """Factorize K itself, and tell whether it is free of rigid-body modes."""
        condition = np.inf
        with suppress(SingularModelError):
            if not self.model.options.rigid_modes:
                self.factorization, self.shift = self.pencil.quadratic(0), 0.0
                condition = self.factorization.condition(None, self.structure.precision)
        if not condition < 1 / DOUBLE:
            return False
        self._set_modes(*self._slow_modes() if condition > _ILL_CONDITIONED else (np.zeros(0), self.structure.B[:, :0]))
        return bool(self.stiffness.all())

    def _set_modes(self, squares: Array, X: Array) -> None:
        """Keep those of the lowest modes that are rigid or soft, and all negative ones."""
        (negative, Y), is_new = self._negative_modes(), squares >= -self._negative_below
        squares, X = np.append(negative, squares[is_new]), np.hstack([Y, X[:, is_new]])
        if X.size:  # the terms of K X cancel
            squares = np.einsum('ij,ij->j', X, accurate_residual(self.structure.K, self.structure.M, 0, X, 0 * X))
        is_rigid, self.warning = rigid_modes(self.structure, X, squares, self.model.options.rigid_modes)
        stiffness = np.where(is_rigid, 0, squares)
        slow = (stiffness <= 0) | is_soft(stiffness)
        #: The rigid, soft and negative modes, which are M-orthonormal, and their stiffness: in truth and as K has it.
        self.modes, self.stiffness, self.stiffness_as_found = X[:, slow], stiffness[slow], squares[slow]

    def _slow_modes(self) -> tuple[Array, Array]:
        """Return the lowest modes. Those that may be rigid or soft have converged, and some elastic ones follow."""
        M, count = self.structure.M, self.model.options.rigid_modes or 0
        X, size, error = self.structure.B[:, :0], _FIRST_BLOCK, 1.0
        for step in range(_MOST_STEPS):
            X = np.hstack([X, random_block(len(X), size - X.shape[1], step)])
            X, squares = self._ritz_pairs(self.factorization.solve(M @ X))
            wanted = may_be_rigid(self.structure, X, squares) | (np.arange(len(squares)) < count)
            wanted |= is_soft(squares * ~wanted)
            shifted, is_exhausted = abs(squares + self.shift), len(squares) < size
            ratio = _GOOD_RATIO**4 if is_exhausted else shifted[wanted].max(initial=0) / shifted.max()
            error *= ratio
            if step and ratio > _GOOD_RATIO and size < _LARGEST_BLOCK:
                size, error = 2 * size, 1.0
            elif step and not wanted.any():  # a gap would show by now
                return squares[:0], X[:, :0]
            elif step and error <= _CONVERGED:
                return squares, X
        raise ConvergenceError(
            f'K has about {_LARGEST_BLOCK} rigid-body modes or mechanisms, or more. '
            'Look for parts that are not connected, or export K with more digits.'
        )

    def _ritz_pairs(self, X: Array) -> tuple[Array, Array]:
        """Return the M-orthonormal modes in the span of X, and their stiffness."""
        M, K, X = self.structure.M, self.structure.K, np.linalg.qr(X)[0]
        masses, vectors = np.linalg.eigh(X.T @ (M @ X))
        has_mass = masses > max(_MASSLESS, self.structure.precision) * masses[-1]
        X = X @ (vectors[:, has_mass] / np.sqrt(masses[has_mass]))
        KX = K @ X
        vectors = np.linalg.eigh(X.T @ KX)[1]
        return X @ vectors, np.einsum('ij,ij->j', X @ vectors, KX @ vectors)

    @property
    def _negative_below(self) -> float:
        return self.shift or self._least_shift * DOUBLE / tolerance(self.structure)

    def _negative_modes(self) -> tuple[Array, Array]:
        if (count := negative_count(self.factorization)) > MAX_DEFLATED_POLES:
            remedy = (
                f'A large model may have {MAX_DEFLATED_POLES} unstable poles. Check the sign of K, and any prestress.'
            )
            raise unstable(f'K has {count} negative eigenvalues', remedy)
        if count == 0:
            return np.zeros(0), self.structure.B[:, :0]
        return negative_eigenpairs(self.structure.K, self.structure.M, self._negative_below)

    def _negative_dampers(self) -> Array:
        """Rayleigh damping needs no test, since it acts on each mode by itself."""
        precision, none = self.structure.precision, self.structure.B[:, :0]
        if self.rayleigh is not None:
            return none
        D = (self.structure.D + self.structure.D.T) / 2
        if (count := negative_directions(D, precision)) > _MOST_DAMPERS:
            raise ConvergenceError(f'The damping matrix has {count} negative eigenvalues. Check its sign.')
        if count == 0:
            return none
        weights, shift = row_weights(D, precision)
        values, vectors = negative_eigenpairs(D, weights, shift)
        return weights @ vectors * np.sqrt(-values)
