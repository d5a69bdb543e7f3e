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
from pymor_spa.linalg.basics import Array, Matrix, gains, narrow_product, row_energy, svd, times
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.cayley import discrete_pair
from pymor_spa.pencils.basis import Basis, lazy_product
from pymor_spa.pencils.pencil import Pencil
from pymor_spa.progress import digits
from pymor_spa.spa.compress.adi.instability import search_for_unstable_poles
from pymor_spa.spa.compress.compressed_model import ACCURACIES, CompressedModel, ErrorEstimate
from pymor_spa.spa.compress.rational_krylov.samples import ResolvedSamples, resolved_samples
from pymor_spa.spa.prepare.sparse.decomposition import SparseDecomposition
from pymor_spa.spa.prepare.sparse.spectral_estimates import SpectralEstimates

#: The distances from the axis that are tried for a point grow by this factor.
_WIDTH_STEP = 2
#: A point is worth its value times this power of its distance. With 1/2 it would lower the H₂ error most, and with 0
#: only the tallest peak.
_WIDTH_POWER = 0.3
#: Closer to the real axis than this slope, a real point does as well, and a pair would be ill-conditioned.
_LEAST_SLOPE = 0.3
#: A factorization serves further directions while they have this share of the first one's gain.
_STILL_STRONG = 0.5
#: The error is measured here, not bounded, so the same quality of the model takes a smaller figure.
_FURTHER = 0.1
#: A projection that leaves this share of the peak gain says little of the model.
_USELESS = 1.0
#: Progress is logged after so many states.
_STATES_A_REPORT = 100

logger = getLogger('pymor.spa.Krylov')


def searched_krylov_projections(core: SparseDecomposition) -> Iterator[CompressedModel]:
    """The projections are stable whether the model is or not, so that has to be settled first."""
    with serial_blas():
        is_proven = core.is_dissipative() or search_for_unstable_poles(core.estimates)
    return (replace(each, is_proven=is_proven) for each in krylov_projections(core.system, core.estimates))


def krylov_projections(core: StateSpace, estimates: SpectralEstimates) -> Iterator[CompressedModel]:
    """Add points, and yield the model whenever it is as accurate, or as large, as the next accuracy calls for."""
    with serial_blas():
        samples = resolved_samples(core, estimates)
    # In discrete time the transfer function has the further factor 1 − s.
    weights = abs(1 - 1j * samples.omega) if core.discrete else 1
    omega = 2 * np.arctan(samples.omega) / core.sampling_time if core.discrete else samples.omega
    rest, peak = _Remainder(core, estimates.pencil, samples), float(np.max(weights * gains(samples.values)))
    for accuracy, most_states in ACCURACIES:
        while rest.size < most_states:
            errors = samples.unseen * weights * np.sqrt(row_energy(rest.values.reshape(len(omega), -1).view(float)))
            if errors.max() <= (goal := _FURTHER * accuracy) * peak:
                break
            reported = rest.size // _STATES_A_REPORT
            rest.interpolate(_next_point(samples, rest.values, int(errors.argmax())))
            if rest.size // _STATES_A_REPORT > reported:
                logger.info(f'{rest.size} of up to {most_states} states: {digits(errors.max() / peak, goal)}')
        error = ErrorEstimate(omega, samples.unseen * weights * gains(rest.values))
        if not error.largest <= _USELESS * peak:
            raise ConvergenceError(
                f'Neither ADI nor projection converged: with {rest.size} states, the error may still be '
                f'{error.largest / peak:.0%} of the peak gain. The model has too many sharp resonances, or is not '
                'stable. If only a band matters, reduce it from frequency samples: see sample_adaptively and '
                'QuadSPAReductor.'
            )
        yield _cascade(core, rest.steps[::-1], rest.basis, error)
        if rest.size >= ACCURACIES[-1][1]:
            return


class _Remainder:
    """What is left of the model: W, and the samples of C (zE − A)⁻¹W."""

    def __init__(self, core: StateSpace, pencil: Pencil, samples: ResolvedSamples) -> None:
        self._C, self._pencil, self._points = core.C, pencil.for_sweep(), 1j * samples.omega[:, None, None]
        self._W, self.values, self.basis = core.B.copy(), samples.values.copy(), Basis(core.order)
        #: The S and R of each step.
        self.steps: list[tuple[Array, Array]] = []

    @property
    def size(self) -> int:
        return self.basis.size

    @serial_blas()
    def interpolate(self, s: complex) -> None:
        factorization, first = self._pencil.factorize(1, -s), 0.0
        for _ in range(self._W.shape[1]):
            X = factorization.solve(self._W)
            _, values, Vh = svd(self._C @ X)
            if values[0] < _STILL_STRONG * (first := first or values[0]):
                break
            V, S, R = _real_step(-(X @ Vh[0].conj()), s, Vh[0].conj())
            self._W -= narrow_product(self._pencil.E, V) @ R.T
            self._update_samples(self._C @ V, S, R)
            self.basis, self.steps = self.basis.extended(V), [*self.steps, (S, R)]

    def _update_samples(self, CV: Array, S: Array, R: Array) -> None:
        """Replace them by (values − C V G Rᵀ) Θᴴ with G = (zI + Sᵀ)⁻¹. That is a change of the rank of R."""
        G, rows = np.linalg.inv(self._points * np.eye(len(S)) + S.T), self.values.reshape(-1, len(R))
        taken = times(CV, G).reshape(-1, len(S))
        along = (rows @ R - taken @ (R.T @ R)).reshape(len(G), -1, len(S))
        rows -= (taken + (along @ G.conj().swapaxes(1, 2)).reshape(taken.shape)) @ R.T


def _next_point(samples: ResolvedSamples, rest: Array, worst: int) -> complex:
    """Try points beside the worst sample, at which Cauchy's integral over the samples gives the error's values."""
    omega, centre = samples.omega, samples.omega[worst]
    nearest = samples.distances[worst] / _WIDTH_STEP
    count = 2 + int(np.log(max(centre / nearest, _WIDTH_STEP)) / np.log(_WIDTH_STEP))
    points = nearest * _WIDTH_STEP ** np.arange(count) + 1j * centre
    values, kernel = rest.reshape(len(omega), -1), np.gradient(omega) / (2 * np.pi)
    above, below = np.vsplit(kernel / (np.append(points, points.conj())[:, None] - 1j * omega) @ values, 2)
    inside = above + below.conj()
    s = points[np.argmax(points.real**_WIDTH_POWER * np.linalg.norm(inside, axis=1))]
    return complex(s) if s.imag > _LEAST_SLOPE * s.real else float(abs(s))


def _real_step(x: Array, s: complex, u: Array) -> tuple[Array, Array, Array]:
    """Return V, S and R for (sE − A) x = W u."""
    if s.imag == 0:
        root = np.sqrt(2 * s.real)
        return root * x.real[:, None], np.array([[s.real]]), root * u.real[:, None]
    V, R = np.column_stack([x.real, x.imag]), np.column_stack([u.real, u.imag])
    S = np.array([[s.real, s.imag], [-s.imag, s.real]])
    L = np.linalg.cholesky(spla.solve_continuous_lyapunov(S.T, R.T @ R))
    inverse = np.linalg.inv(L.T)
    return V @ inverse, L.T @ S @ inverse, R @ inverse


def _cascade(core: StateSpace, steps: list[tuple[Array, Array]], basis: Basis, error: ErrorEstimate) -> CompressedModel:
    """Each step's input is the output of the Θ before it. With the last step first, A is upper quasi-triangular."""
    B = np.vstack([core.B[:0], *(R.T for _, R in steps)])
    A, start, order = -np.triu(B @ B.T), 0, np.zeros((basis.size,) * 2)
    for S, _ in steps:
        A[start : start + len(S), start : start + len(S)] = -S.T
        order[basis.size - start - len(S) : basis.size - start, start : start + len(S)] = np.eye(len(S))
        start += len(S)
    C = np.hstack([core.C[:, :0], *(core.C @ block for block in basis.blocks)]) @ order
    system = replace(core, A=A, B=B, C=C, E=None)
    if core.discrete:
        A, E = discrete_pair(A, np.eye(len(A)))
        system = replace(system, A=A, E=E).standard()
    V = lazy_product(basis, order)
    W = lazy_product(_DualBasis(basis, core.mass), order)
    return CompressedModel(Projection(system, V, W), error)


class _DualBasis(LinearOperator):
    """The W with WᵀE V = I in the sense of least squares. The method itself has no basis for the equations."""

    def __init__(self, V: Basis, E: Matrix) -> None:
        super().__init__(float, V.shape)
        self._V, self._E = V, E

    @cached_property
    def _columns(self) -> Array:
        return spla.pinv(self._E @ self._V.rows()).T

    def _matmat(self, coefficients: Array) -> Array:
        return self._columns @ coefficients
