"""Rational Krylov projection with adaptive points, for lightly damped models on which ADI stalls.

Each step interpolates what is left of the model at one point s in the right half-plane, along one direction u. Write
(sE − A)⁻¹W u as a real basis V with E V S − A V = W R, scaled so that S + Sᵀ = RᵀR. Starting from W = B,

    (zE − A)⁻¹W = V (zI + Sᵀ)⁻¹Rᵀ + (zE − A)⁻¹(W − E V Rᵀ) Θ(z),     Θ(z) = I − R (zI + Sᵀ)⁻¹Rᵀ.

The first term joins the intermediate model. Its poles are the mirror images of the points, so it is stable, and it is
the best in H₂ for those poles, so it invents no resonance. Θ is all-pass, so the error has the gain of C (zE − A)⁻¹W
for the latest W. That function is sampled once, finely enough to resolve the poles, and then follows from the same
identity. The next point lies beside its tallest peak.

Panzer, "Model Order Reduction by Krylov Subspace Methods with Global Error Bounds and Automatic Choice of Parameters",
doctoral thesis, Technische Universität München, 2014.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import getLogger
from scipy.sparse.linalg import LinearOperator

from pymor_spa.errors import ConvergenceError
from pymor_spa.linalg.basics import Array, Matrix, gains, narrow_product, squared_row_norms, stack_product, svd
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.cayley import discrete_pair
from pymor_spa.pencils.basis import Basis, lazy_product
from pymor_spa.pencils.pencil import Pencil
from pymor_spa.progress import describe_digits
from pymor_spa.spa.compress.adi.instability import search_for_unstable_poles
from pymor_spa.spa.compress.compressed_model import ACCURACIES, CompressedModel, ErrorEstimate
from pymor_spa.spa.compress.rational_krylov.samples import ResolvedSamples, resolved_samples
from pymor_spa.spa.prepare.sparse.decomposition import SparseDecomposition
from pymor_spa.spa.prepare.sparse.spectral_estimates import SpectralEstimates

#: The distances from the axis that are tried for a point grow by this factor.
_DISTANCE_STEP = 2
#: A point is worth its value times this power of its distance. With 1/2 it would lower the H₂ error most, and with 0
#: only the tallest peak.
_DISTANCE_POWER = 0.3
#: Closer to the real axis than this slope, a real point does as well, and a pair would be ill-conditioned.
_MIN_COMPLEX_SLOPE = 0.3
#: A factorization serves further directions while they have this fraction of the first one's gain.
_MIN_DIRECTION_GAIN = 0.5
#: The error is measured here, not bounded, so the same quality of the model takes a figure smaller by this factor.
_ACCURACY_FACTOR = 0.1
#: A projection that leaves this fraction of the peak gain says little of the model.
_MAX_RELATIVE_ERROR = 1.0
#: Progress is logged after so many states.
_STATES_PER_REPORT = 100

logger = getLogger('pymor.spa.Krylov')


def krylov_with_stability_search(sparse: SparseDecomposition) -> Iterator[CompressedModel]:
    """Search for unstable poles, and then project. The projections are stable whether the model is or not."""
    with serial_blas():
        is_stability_proven = sparse.is_dissipative() or search_for_unstable_poles(sparse.estimates)
    return (
        replace(each, is_stability_proven=is_stability_proven)
        for each in krylov_projections(sparse.system, sparse.estimates)
    )


def krylov_projections(system: StateSpace, estimates: SpectralEstimates) -> Iterator[CompressedModel]:
    """Add points, and yield the model whenever it is as accurate, or as large, as the next accuracy calls for."""
    with serial_blas():
        samples = resolved_samples(system, estimates)
    # In discrete time the transfer function has the further factor 1 − s.
    weights = abs(1 - 1j * samples.omega) if system.discrete else 1
    omega = 2 * np.arctan(samples.omega) / system.sampling_time if system.discrete else samples.omega
    remainder = _Remainder(system, estimates.pencil, samples)
    peak = float(np.max(weights * gains(samples.values)))
    for accuracy, max_states in ACCURACIES:
        goal = _ACCURACY_FACTOR * accuracy
        while remainder.size < max_states:
            errors = samples.peak_factors * weights * remainder.frobenius_norms()
            if errors.max() <= goal * peak:
                break
            reports_so_far = remainder.size // _STATES_PER_REPORT
            remainder.interpolate(_next_point(samples, remainder.values, int(errors.argmax())))
            if remainder.size // _STATES_PER_REPORT > reports_so_far:
                logger.info(
                    f'{remainder.size} of up to {max_states} states: {describe_digits(errors.max() / peak, goal)}'
                )
        error = ErrorEstimate(omega, samples.peak_factors * weights * gains(remainder.values))
        if not error.largest <= _MAX_RELATIVE_ERROR * peak:
            raise ConvergenceError(
                f'Neither ADI nor projection converged: with {remainder.size} states, the error may still be '
                f'{error.largest / peak:.0%} of the peak gain. The model has too many sharp resonances, or is not '
                'stable. If only a band matters, reduce it from frequency samples: see sample_adaptively and '
                'QuadSPAReductor.'
            )
        yield _cascade(system, remainder.steps[::-1], remainder.basis, error)
        if remainder.size >= ACCURACIES[-1][1]:
            return


class _Remainder:
    """What is left of the model: W, and the samples of C (zE − A)⁻¹W."""

    def __init__(self, system: StateSpace, pencil: Pencil, samples: ResolvedSamples) -> None:
        self._C = system.C
        self._pencil = pencil.for_sweep()
        self._points = 1j * samples.omega[:, None, None]
        self._W = system.B.copy()
        self.values = samples.values.copy()
        #: The V of all steps, side by side.
        self.basis = Basis(system.order)
        #: The S and R of each step.
        self.steps: list[tuple[Array, Array]] = []

    @property
    def size(self) -> int:
        """The number of states that the steps have taken out."""
        return self.basis.size

    def frobenius_norms(self) -> Array:
        """Return the norm of each sample."""
        return np.sqrt(squared_row_norms(self.values.reshape(len(self.values), -1).view(float)))

    @serial_blas()
    def interpolate(self, s: complex) -> None:
        """Take a step at s along the strongest input direction, and further ones while they are nearly as strong."""
        factorization = self._pencil.factorize(1, -s)
        first_gain = 0.0
        for _ in range(self._W.shape[1]):
            X = factorization.solve(self._W)
            _, values, Vh = svd(self._C @ X)
            first_gain = first_gain or values[0]
            if values[0] < _MIN_DIRECTION_GAIN * first_gain:
                break
            u = Vh[0].conj()
            V, S, R = _real_step(-(X @ u), s, u)
            self._W -= narrow_product(self._pencil.E, V) @ R.T
            self._update_samples(self._C @ V, S, R)
            self.basis = self.basis.extended(V)
            self.steps.append((S, R))

    def _update_samples(self, CV: Array, S: Array, R: Array) -> None:
        """Replace the samples by (values − C V G Rᵀ) Θᴴ with G = (zI + Sᵀ)⁻¹. That is a change of the rank of R."""
        G = np.linalg.inv(self._points * np.eye(len(S)) + S.T)
        rows = self.values.reshape(-1, len(R))  # a view, so the samples change in place
        CVG = stack_product(CV, G).reshape(-1, len(S))
        difference_R = (rows @ R - CVG @ (R.T @ R)).reshape(len(G), -1, len(S))
        rows -= (CVG + (difference_R @ G.conj().swapaxes(1, 2)).reshape(CVG.shape)) @ R.T


def _next_point(samples: ResolvedSamples, errors: Array, worst: int) -> complex:
    """Return the best of some points beside the worst of the `errors`, which are samples of the remainder."""
    omega = samples.omega
    centre = omega[worst]
    nearest = samples.distances[worst] / _DISTANCE_STEP
    count = 2 + int(np.log(max(centre / nearest, _DISTANCE_STEP)) / np.log(_DISTANCE_STEP))
    points = nearest * _DISTANCE_STEP ** np.arange(count) + 1j * centre

    # Cauchy's integral over the samples gives the error there. The lower half of the axis follows by conjugation.
    weights = np.gradient(omega) / (2 * np.pi)
    kernel = weights / (np.append(points, points.conj())[:, None] - 1j * omega)
    upper, lower = np.vsplit(kernel @ errors.reshape(len(omega), -1), 2)
    errors_at_points = upper + lower.conj()

    s = points[np.argmax(points.real**_DISTANCE_POWER * np.linalg.norm(errors_at_points, axis=1))]
    return complex(s) if s.imag > _MIN_COMPLEX_SLOPE * s.real else float(abs(s))


def _real_step(x: Array, s: complex, u: Array) -> tuple[Array, Array, Array]:
    """Return V, S and R for (sE − A) x = W u."""
    if s.imag == 0:
        root = np.sqrt(2 * s.real)
        return root * x.real[:, None], np.array([[s.real]]), root * u.real[:, None]
    V = np.column_stack([x.real, x.imag])
    R = np.column_stack([u.real, u.imag])
    S = np.array([[s.real, s.imag], [-s.imag, s.real]])
    L = np.linalg.cholesky(spla.solve_continuous_lyapunov(S.T, R.T @ R))
    inverse = np.linalg.inv(L.T)
    return V @ inverse, L.T @ S @ inverse, R @ inverse


def _cascade(
    original: StateSpace, steps: list[tuple[Array, Array]], basis: Basis, error: ErrorEstimate
) -> CompressedModel:
    """Join the steps into one model, in which each step's input is the output of the Θ before it.

    `steps` has the last step first, which makes A upper quasi-triangular. `basis` has the first step first.
    """
    B = np.vstack([original.B[:0], *(R.T for _, R in steps)])
    A = -np.triu(B @ B.T)
    permutation = np.zeros((basis.size, basis.size))
    start = 0
    for S, _ in steps:
        end = start + len(S)
        A[start:end, start:end] = -S.T
        permutation[basis.size - end : basis.size - start, start:end] = np.eye(len(S))
        start = end
    C = np.hstack([original.C[:, :0], *(original.C @ block for block in basis.blocks)]) @ permutation
    system = replace(original, A=A, B=B, C=C, E=None)
    if original.discrete:
        A, E = discrete_pair(A, np.eye(len(A)))
        system = replace(system, A=A, E=E).standard()
    V = lazy_product(basis, permutation)
    W = lazy_product(_DualBasis(basis, original.mass), permutation)
    return CompressedModel(Projection(system, V, W), error)


class _DualBasis(LinearOperator):
    """The W with WᵀE V = I in the sense of least squares. The method itself has no basis for the equations."""

    def __init__(self, V: Basis, E: Matrix) -> None:
        super().__init__(float, V.shape)
        self._V = V
        self._E = E

    @cached_property
    def _columns(self) -> Array:
        return spla.pinv(self._E @ self._V.rows()).T

    def _matmat(self, coefficients: Array) -> Array:
        return self._columns @ coefficients
