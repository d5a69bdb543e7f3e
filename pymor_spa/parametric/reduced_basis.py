"""One basis X for all values of the parameters of a dissipative model, which grows where it does not suffice.

The terms of A(μ) and E(μ) are projected once, so the Galerkin model at any μ is a sum of small matrices. With the
residuals R = B − (sE − A) X y and S = Cᵀ − (sE − A)ᵀX z of its states y and adjoint states z,

    H(s) − Hᵣ(s) = Sᵀ (sE − A)⁻¹ R.

On the imaginary axis, the Hermitian part of sE − A is D = −(A + Aᵀ) / 2. So the error is at most ‖S‖ ‖R‖ in the norm
of D⁻¹, which takes one factorization for all frequencies. A few random sums over the ports and the frequencies
estimate the sums of the squared norms, and those exceed the largest. If that is too much, A⁻¹R and A⁻ᵀS join the basis.
Where they gain little, so do the strongest of the solutions (A − sE)⁻¹R, for shifts s all over the spectrum.

Rozza, Huynh and Patera, "Reduced basis approximation and a posteriori error estimation for affinely parametrized
elliptic coercive partial differential equations", Archives of Computational Methods in Engineering 15, 2008.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
import scipy.sparse as sps
from pymor.parameters.base import Mu

from pymor_spa.linalg.basics import TINY, Array, Matrix, largest_pole_estimate, random_block
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import in_threads, serial_blas
from pymor_spa.models.affine.system import AffineSystem
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.cayley import (
    boundary_points,
    continuous_pair,
    continuous_poles,
    pencil_weights,
    to_disc,
)
from pymor_spa.parametric.model_at_mu import ModelAtMu
from pymor_spa.pencils.galerkin_space import GalerkinSpace, orthonormalize
from pymor_spa.response.grids import RESIDUAL_GRID
from pymor_spa.spa.compress.galerkin.rounds import COMPLEX_DIRECTION, SHIFT_SPACING, shift_offset

#: The mean of so many squares falls below a tenth of its expectation in one case of sixty, if one term is all there is.
_RANDOM_SUMS = 4
#: Shifted solves pay if the bound is more than this many times its target.
_MAX_UNSHIFTED_EXCESS = 10
#: They also pay if two extensions have lowered the bound by less than this factor.
_MIN_GAIN = 2
#: The basis is getting nowhere if so many extensions together gain no more than that.
_STAGNATION_EXTENSIONS = 4
#: A shifted solution with less than this fraction of the largest energy can wait for a later extension.
_MIN_ENERGY_FRACTION = 1e-4
#: Iterative solves for the bound need only this relative accuracy.
_BOUND_RTOL = 0.1
#: Those for the first solutions and at the shifts get this one.
_SOLUTION_RTOL = 0.01


@dataclass(frozen=True)
class ReducedBasis:
    """A Galerkin space whose columns are orthonormal in the `energy` −(A + Aᵀ)/2 at one typical value of μ.

    A new solution is orthogonal to the basis only in the energy at its own μ. Left like that, the columns would soon
    depend on each other to all digits.
    """

    space: GalerkinSpace
    energy: Matrix

    @classmethod
    def empty(cls, system: AffineSystem, typical: Mu) -> 'ReducedBasis':
        A = continuous_pair(system.at(typical))[0]
        return cls(system.empty_space(), sps.csr_matrix(-(A + A.T) / 2))

    @property
    def size(self) -> int:
        return self.space.size

    def extended(self, block: Array) -> 'ReducedBasis':
        """Return the basis with the new directions of a block, or this very one if there are none."""
        new = orthonormalize(block, self.space.basis, self.energy)[0]
        return replace(self, space=self.space.extended(new)) if new.size else self


class ResidualBound:
    """The Galerkin model of a basis at one value μ, and the bound on its error."""

    def __init__(self, basis: ReducedBasis, at_mu: ModelAtMu, dc_weight: float = 1.0) -> None:
        """Estimate the bound, in which the error in the steady state counts `dc_weight` times."""
        self.basis = basis
        self._at_mu = at_mu
        self._dc_weight = dc_weight
        self.model = at_mu.projection(basis.space)
        self.omega = np.append(0, RESIDUAL_GRID.around(continuous_poles(self.model.system))[1:])
        norms, solutions = zip(*in_threads(self._random_sums, _sides(at_mu)), strict=True)
        self.bound = norms[0] * norms[-1]
        #: A⁻¹R and A⁻ᵀS for the random sums.
        self.solutions = np.hstack(solutions)

    @cached_property
    def extended_basis(self) -> ReducedBasis:
        """The basis with the solutions that the bound took."""
        return self.basis.extended(self.solutions)

    def _random_sums(self, transposed: bool) -> tuple[float, Array]:
        """Return the norm of the random sums of R or of S, and the solutions for them."""
        system = self._at_mu.system
        pencil = self._at_mu.pencil
        points = boundary_points(self.omega, self.model.system.discrete)
        shape = (len(points), _port_count(system, transposed), _RANDOM_SUMS)
        # Each extension needs other sums, since the basis now holds the solutions for the last ones.
        inputs = random_block(int(np.prod(shape)), 2, seed=self.basis.size).view(complex).reshape(shape)
        A_weights = pencil_weights(points, system.discrete)[0]
        inputs /= np.sqrt(abs(np.reshape(A_weights, (-1, 1, 1))))
        inputs[0] *= np.sqrt(self._dc_weight)

        R = _residual(system, self.model, points, inputs, transposed)
        solution = cast(Factorization, pencil.A_factorization).solve(R, transposed=transposed, rtol=_BOUND_RTOL)
        # This is D⁻¹R, but for its sign.
        dual = solution if pencil.symmetric else cast(Factorization, self._at_mu.dissipation).solve(R)
        return float(np.sqrt(abs(np.vdot(R, dual)) / _RANDOM_SUMS)), solution


def refinement(basis: ReducedBasis, at_mu: ModelAtMu, target: float, dc_weight: float = 1.0) -> Iterator[ResidualBound]:
    """Yield a trial after each extension of the basis, and end if they get nowhere. `target` is the bound to aim at."""
    bounds: list[float] = []
    while _is_converging(bounds):
        with serial_blas():
            trial = ResidualBound(basis, at_mu, dc_weight)
        yield trial
        bounds.append(trial.bound)
        is_far_off = trial.bound > _MAX_UNSHIFTED_EXCESS * target
        is_slow = len(bounds) > 2 and _MIN_GAIN * bounds[-1] > bounds[-3]
        with serial_blas():
            if is_far_off or is_slow:
                shifted = _shifted_solutions(trial.model, at_mu, basis.size)
                basis = basis.extended(np.hstack([trial.solutions, shifted]))
            else:
                basis = trial.extended_basis


def _is_converging(bounds: list[float]) -> bool:
    if len(bounds) <= _STAGNATION_EXTENSIONS:
        return True
    return _MIN_GAIN * bounds[-1] < bounds[-1 - _STAGNATION_EXTENSIONS]


@serial_blas()
def seeded(basis: ReducedBasis, at_mu: ModelAtMu) -> ReducedBasis:
    """Give a new basis its first solutions. It may hold an initial state already."""
    if basis.size > 1:
        return basis

    def steady_states(transposed: bool) -> Array:
        ports = at_mu.system.C.T if transposed else at_mu.system.B
        factorization = cast(Factorization, at_mu.pencil.A_factorization)
        return factorization.solve(ports, transposed=transposed, rtol=_SOLUTION_RTOL)

    basis = basis.extended(np.hstack([steady_states(transposed) for transposed in _sides(at_mu)]))
    return basis.extended(_shifted_solutions(at_mu.projection(basis.space), at_mu, 0))


def _sides(at_mu: ModelAtMu) -> list[bool]:
    """Tell for each side whether it is the transposed one. A model that is its own transpose has only one side."""
    is_own_dual = at_mu.pencil.symmetric and np.array_equal(at_mu.system.B, at_mu.system.C.T)
    return [False] if is_own_dual else [False, True]


def _port_count(system: StateSpace, transposed: bool) -> int:
    """Return the number of inputs of a system, or of its transpose."""
    output_count, input_count = system.D.shape
    return output_count if transposed else input_count


def _residual(system: StateSpace, model: Projection, points: Array, inputs: Array, transposed: bool) -> Array:
    """Return the real part of the sum of R(s) or S(s) times the inputs, over the points."""
    projected = model.system.dual() if transposed else model.system
    states = projected.states(points) @ inputs
    # The sums of the states and of their derivatives stand side by side.
    sums = np.hstack([states.sum(axis=0).real, np.tensordot(points, states, 1).real])
    u = inputs.sum(axis=0).real
    if transposed:
        X, X_dot = np.hsplit(model.W @ sums[::-1], 2)  # the dual has its states in reverse
        return system.C.T @ u + system.A.T @ X - system.mass.T @ X_dot
    X, X_dot = np.hsplit(model.V @ sums, 2)
    return system.B @ u + system.A @ X - system.mass @ X_dot


def _shifted_solutions(model: Projection, at_mu: ModelAtMu, step: int) -> Array:
    """Return the strongest solutions for the residuals of `model`, at 0 and at shifts that differ with each `step`."""
    pencil = at_mu.pencil
    system = at_mu.system
    slowest = abs(continuous_poles(model.system)).min()
    fastest = largest_pole_estimate(pencil.A, pencil.E)
    powers = np.arange(max(1, np.log(fastest / slowest) / np.log(SHIFT_SPACING)))
    direction = 1 if pencil.symmetric else COMPLEX_DIRECTION
    shifts = slowest * shift_offset(step) * SHIFT_SPACING**powers * direction

    def solutions(s: complex) -> list[Array]:
        """Return a real block for each side."""
        factorization = pencil.factorize(1, -s) if s else cast(Factorization, pencil.A_factorization)
        points = np.array([to_disc(s) if system.discrete else s])
        blocks = []
        for transposed in _sides(at_mu):
            real_residual = partial(_residual, system, model, points, transposed=transposed)
            inputs = np.eye(_port_count(system, transposed))[None]
            R = real_residual(inputs)
            if s.imag:
                R = R + 1j * real_residual(-1j * inputs)
            X = factorization.solve(R, transposed=transposed, rtol=_SOLUTION_RTOL)
            blocks.append(np.hstack([X.real, X.imag]) if s.imag else X)
        return blocks

    # The shift 1 is the point ∞ in discrete time.
    by_shift = in_threads(solutions, [0.0, *shifts[shifts != 1]])
    return np.hstack([_strongest(np.hstack(side), pencil.A) for side in zip(*by_shift, strict=True)])


def _strongest(X: Array, A: Matrix) -> Array:
    """Return the combinations of the columns that have the most energy in −(A + Aᵀ)."""
    gram = X.T @ (A @ X)
    energies, vectors = np.linalg.eigh(-gram - gram.T)
    return X @ vectors[:, energies > max(_MIN_ENERGY_FRACTION * energies[-1], TINY**2)]
