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
_SUMS = 4
#: Shifted solves pay if the bound is this many times its target, or if two extensions have gained less than that.
_FAR, _LEAST_GAIN = 10, 2
#: The basis is getting nowhere if so many extensions together gain no more.
_PATIENCE = 4
#: A shifted solution with less than this share of the largest energy can wait for a later extension.
_WEAK = 1e-4
#: The accuracies of iterative solves, for the bound and for the shifts.
_ROUGH, _FINE = 0.1, 0.01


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
        new = orthonormalize(block, self.space.basis, self.energy)[0]
        return replace(self, space=self.space.extended(new)) if new.size else self


class Trial:
    """How well a basis serves one member."""

    def __init__(self, basis: ReducedBasis, member: ModelAtMu, steady: float = 1.0) -> None:
        """The error in the steady state counts `steady` times."""
        self.basis, self._member, self._steady, self.model = basis, member, steady, member.projection(basis.space)
        self.omega = np.append(0, RESIDUAL_GRID.around(continuous_poles(self.model.system))[1:])
        norms, solutions = zip(*in_threads(self._random_sums, _sides(member)), strict=True)
        self.bound, self.solutions = norms[0] * norms[-1], np.hstack(solutions)

    @cached_property
    def finer(self) -> ReducedBasis:
        """The basis with the solutions that the bound took."""
        return self.basis.extended(self.solutions)

    def _random_sums(self, transposed: bool) -> tuple[float, Array]:
        """Return the norm of the random sums of R or of S, and the solutions for them."""
        member, points = self._member, boundary_points(self.omega, self.model.system.discrete)
        shape = len(points), member.system.D.shape[not transposed], _SUMS
        # Each extension needs other sums, since the basis now holds the solutions for the last ones.
        inputs = random_block(int(np.prod(shape)), 2, self.basis.size).view(complex).reshape(shape)
        inputs /= np.sqrt(abs(np.reshape(pencil_weights(points, member.system.discrete)[0], (-1, 1, 1))))
        inputs[0] *= np.sqrt(self._steady)
        R = _residual(member.system, self.model, points, inputs, transposed)
        solution = cast(Factorization, member.pencil.A_factorization).solve(R, transposed=transposed, rtol=_ROUGH)
        weighted = solution if member.pencil.symmetric else cast(Factorization, member.dissipation).solve(R)
        return float(np.sqrt(abs(np.vdot(R, weighted)) / _SUMS)), solution


def refinement(basis: ReducedBasis, member: ModelAtMu, target: float, steady: float = 1.0) -> Iterator[Trial]:
    """Yield a trial after each extension of the basis, and end if they get nowhere. `target` is the bound to aim at."""
    bounds = list[float]()
    while len(bounds) <= _PATIENCE or _LEAST_GAIN * bounds[-1] < bounds[-1 - _PATIENCE]:
        with serial_blas():
            trial = Trial(basis, member, steady)
        yield trial
        bounds.append(trial.bound)
        with serial_blas():
            if trial.bound > _FAR * target or (len(bounds) > 2 and _LEAST_GAIN * bounds[-1] > bounds[-3]):
                shifted = _shifted_solutions(trial.model, member, basis.size)
                basis = basis.extended(np.hstack([trial.solutions, shifted]))
            else:
                basis = trial.finer


@serial_blas()
def seeded(basis: ReducedBasis, member: ModelAtMu) -> ReducedBasis:
    """Give a new basis its first solutions. It may hold an initial state already."""
    if basis.size > 1:
        return basis
    solve, ports = cast(Factorization, member.pencil.A_factorization).solve, (member.system.B, member.system.C.T)
    basis = basis.extended(np.hstack([solve(ports[side], transposed=side, rtol=_FINE) for side in _sides(member)]))
    return basis.extended(_shifted_solutions(member.projection(basis.space), member, 0))


def _sides(member: ModelAtMu) -> list[bool]:
    """Tell for each side whether it is the transposed one. That may be the same as the other."""
    is_own_dual = member.pencil.symmetric and np.array_equal(member.system.B, member.system.C.T)
    return [False] if is_own_dual else [False, True]


def _residual(system: StateSpace, model: Projection, points: Array, inputs: Array, transposed: bool) -> Array:
    """Return the real part of the sum of R(s) or S(s) times the inputs, over the points."""
    A, E, B = (system.A.T, system.mass.T, system.C.T) if transposed else (system.A, system.mass, system.B)
    states = (model.system.dual() if transposed else model.system).states(points) @ inputs
    sums = np.hstack([states.sum(axis=0).real, np.tensordot(points, states, 1).real])
    X, rates = np.hsplit(model.W @ sums[::-1] if transposed else model.V @ sums, 2)
    return B @ inputs.sum(axis=0).real + A @ X - E @ rates


def _shifted_solutions(model: Projection, member: ModelAtMu, step: int) -> Array:
    """Each `step` has other shifts."""
    pencil, system = member.pencil, member.system
    slowest, fastest = abs(continuous_poles(model.system)).min(), largest_pole_estimate(pencil.A, pencil.E)
    powers = np.arange(max(1, np.log(fastest / slowest) / np.log(SHIFT_SPACING)))
    shifts = slowest * shift_offset(step) * SHIFT_SPACING**powers * (1 if pencil.symmetric else COMPLEX_DIRECTION)

    def solutions(s: complex) -> list[Array]:
        factorization, found = pencil.factorize(1, -s) if s else cast(Factorization, pencil.A_factorization), []
        points = np.array([to_disc(s) if system.discrete else s])
        for transposed in _sides(member):
            part = partial(_residual, system, model, points, transposed=transposed)
            inputs = np.eye(system.D.shape[not transposed])[None]
            R = part(inputs) + 1j * part(-1j * inputs) if s.imag else part(inputs)
            X = factorization.solve(R, transposed=transposed, rtol=_FINE)
            found.append(np.hstack([X.real, X.imag]) if s.imag else X)
        return found

    # The shift 1 is the point ∞ in discrete time.
    by_shift = in_threads(solutions, [0.0, *shifts[shifts != 1]])
    return np.hstack([_strongest(np.hstack(side), pencil.A) for side in zip(*by_shift, strict=True)])


def _strongest(X: Array, A: Matrix) -> Array:
    gram = X.T @ (A @ X)
    energies, vectors = np.linalg.eigh(-gram - gram.T)
    return X @ vectors[:, energies > max(_WEAK * energies[-1], TINY**2)]
