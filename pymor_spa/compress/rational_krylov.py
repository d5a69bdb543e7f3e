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

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import getLogger
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_spa.compress.intermediate import Effort, Intermediate
from pymor_spa.compress.resolved_samples import ResolvedSamples, resolved_samples
from pymor_spa.compress.survey import Survey
from pymor_spa.errors import ConvergenceError
from pymor_spa.linalg.basics import Array, Matrix, gains, svd
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.systems.cayley import discrete_pair
from pymor_spa.systems.matrices import Matrices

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


def rational_krylov_model(core: Matrices, survey: Survey, effort: Effort) -> Intermediate:
    """Add points until the model is as accurate, or as large, as the effort calls for."""
    pencil, W, steps, size = survey.pencil, core.B.copy(), [], 0
    with serial_blas():
        samples = resolved_samples(core, survey)
        # In discrete time the transfer function has the further factor 1 − s.
        weights = abs(1 - 1j * samples.omega) if core.discrete else 1
        rest, peak = samples.values.copy(), float(np.max(weights * gains(samples.values)))
        while size < effort.most_states:
            errors = samples.unseen * weights * np.linalg.norm(rest, axis=(1, 2))
            if errors.max() <= _FURTHER * effort.accuracy * peak:
                break
            s = _next_point(samples, rest, int(errors.argmax()))
            factorization, first = pencil.factorize(1, -s), 0.0
            for _ in range(W.shape[1]):
                X = -factorization.solve(W)
                _, values, Vh = svd(core.C @ X)
                if values[0] < _STILL_STRONG * (first := first or values[0]):
                    break
                V, S, R = _real_step(X @ Vh[0].conj(), s, Vh[0].conj())
                W -= pencil.E @ V @ R.T
                states = np.linalg.solve(1j * samples.omega[:, None, None] * np.eye(len(S)) + S.T, R.T[None])
                rest = (rest - core.C @ V @ states) @ (np.eye(len(R)) - R @ states).conj().swapaxes(1, 2)
                steps.append((V, S, R))
                size += len(S)
                if size % _STATES_A_REPORT < len(S):
                    logger.info(f'{size} states: the error is about {errors.max() / peak:.1e} of the peak gain')
    error = float(np.max(samples.unseen * weights * gains(rest)))
    if not error <= _USELESS * peak:
        raise ConvergenceError(
            f'Neither ADI nor projection converged: with {size} states, the error may still be {error / peak:.0%} of '
            'the peak gain. The model has too many sharp resonances, or is not stable. If only a band matters, '
            'reduce it from frequency samples: see sample_adaptively and QuadSPAReductor.'
        )
    return _cascade(core, steps[::-1], error)


def _next_point(samples: ResolvedSamples, rest: Array, worst: int) -> complex:
    """Try points beside the worst sample, at which Cauchy's integral over the samples gives the error's values."""
    omega, centre = samples.omega, samples.omega[worst]
    nearest = samples.distances[worst] / _WIDTH_STEP
    count = 2 + int(np.log(max(centre / nearest, _WIDTH_STEP)) / np.log(_WIDTH_STEP))
    points = nearest * _WIDTH_STEP ** np.arange(count) + 1j * centre
    values, kernel = rest.reshape(len(omega), -1), np.gradient(omega) / (2 * np.pi)
    inside = kernel / (points[:, None] - 1j * omega) @ values + kernel / (points[:, None] + 1j * omega) @ values.conj()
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


def _cascade(core: Matrices, steps: list[tuple[Array, Array, Array]], error: float) -> Intermediate:
    """Each step's input is the output of the Θ before it. With the last step first, A is upper quasi-triangular."""
    V = np.hstack([np.zeros((core.order, 0)), *(V for V, _, _ in steps)])
    B = np.vstack([core.B[:0], *(R.T for _, _, R in steps)])
    A, start = -np.triu(B @ B.T), 0
    for _, S, _ in steps:
        A[start : start + len(S), start : start + len(S)] = -S.T
        start += len(S)
    system = replace(core, A=A, B=B, C=core.C @ V, E=None)
    if core.discrete:
        A, E = discrete_pair(A, np.eye(len(A)))
        system = replace(system, A=A, E=E).standard()
    return Intermediate(system, NumpyVectorSpace.from_numpy(V), _DualBasis(V, core.mass), error=error)


@dataclass(frozen=True)
class _DualBasis:
    """The W with WᵀE V = I in the sense of least squares. The method itself has no basis for the equations."""

    V: Array
    E: Matrix

    @cached_property
    def _transposed(self) -> Array:
        return spla.pinv(self.E @ self.V)

    def lincomb(self, coefficients: Array) -> VectorArray:
        return NumpyVectorSpace.from_numpy(self._transposed.T @ coefficients)
