"""The Galerkin model on a basis that was made for other parameter values, and how far it can be from the original.

With the residuals R = B − (sE − A) X and S = Cᵀ − (sE − A)ᵀY of the projected states X and adjoint states Y,

    H(s) − Hᵣ(s) = Sᵀ (sE − A)⁻¹ R.

On the imaginary axis, the Hermitian part of sE − A is D = −(A + Aᵀ) / 2. So the error is at most ‖S‖ ‖R‖ in the norm
of D⁻¹, which takes one factorization for all frequencies. A few random sums over the ports and the frequencies
estimate the sums of the squared norms, and those exceed the largest. If that is too much, A⁻¹R and A⁻ᵀS join the basis.

Rozza, Huynh and Patera, "Reduced basis approximation and a posteriori error estimation for affinely parametrized
elliptic coercive partial differential equations", Archives of Computational Methods in Engineering 15, 2008.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from pymor.core.logger import getLogger

from pymor_spa.compress.intermediate import Intermediate
from pymor_spa.compress.projected_model import ProjectedModel
from pymor_spa.compress.shared_basis import SharedBasis
from pymor_spa.compress.survey import Survey
from pymor_spa.linalg.basics import Array, random_block
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import in_threads, serial_blas
from pymor_spa.systems.cayley import pencil_weights
from pymor_spa.systems.matrices import Matrices
from pymor_spa.systems.triangular import triangular_states

#: The mean of so many squares falls below a tenth of its expectation in one case of sixty, if one term is all there is.
_SUMS = 4
#: Residuals vary slowly with the frequency, and each further point loosens the bound.
_POINTS_A_DECADE = 1.5
#: A new basis costs less than more extensions than these, or than going on after two that gain less than this.
_MOST_EXTENSIONS, _LEAST_GAIN = 5, 2
#: An extension mends only a part of the error, and the rest may do this much more to a reduced model.
_UNLIKE = 2
#: A projection from scratch usually ends this far below its tolerance, and the finished models should agree.
_STRICTER = 10

logger = getLogger('pymor.spa.ADI')


def recycled_model(
    core: Matrices, survey: Survey, tolerance: float, shared: SharedBasis, fallback: Callable[[], Intermediate]
) -> Intermediate:
    """Return the first draft of a dissipative core. `fallback` takes over when extensions do not get any further."""
    return _Recycling(core, survey, tolerance, shared).next_model(fallback)


class _Recycling:
    def __init__(self, core: Matrices, survey: Survey, tolerance: float, shared: SharedBasis) -> None:
        self._core, self._survey, self._tolerance, self._shared = core, survey, tolerance, shared
        self._failures, self._start, self._added = shared.failures, shared.blocks, shared.added
        self._bounds: list[float] = []
        with serial_blas():
            self._space = shared.space(core, survey.pencil)
            self._model = ProjectedModel(*self._space.model())

    def next_model(self, fallback: Callable[[], Intermediate]) -> Intermediate:
        with serial_blas():
            model = self._step() if self._model.is_well_damped else None
        if model is None:
            logger.info('The basis of the other parameter values does not suffice. Making a new one.')
            self._shared.failures, self._shared.pause = self._failures + 1, 2**self._failures - 1
            del self._space, self._model
            return fallback()
        if model.draft is not None:
            model.draft.finer = partial(self.next_model, fallback)
        return model

    def _step(self) -> Intermediate | None:
        """Judge the model so far. The extended one serves as its neighbour, and is the next to be judged."""
        bounds = self._bounds
        if len(bounds) > _MOST_EXTENSIONS or (len(bounds) > 2 and not _LEAST_GAIN * bounds[-1] < bounds[-3]):
            return None
        model, rates = self._model, abs(self._model.poles)
        omega = model.frequencies(rates.min(), rates.max(), _POINTS_A_DECADE)
        norms, corrections = zip(*in_threads(partial(self._residual, model.points(omega)), [False, True]), strict=True)
        bound = max(float(np.prod(norms)), model.rounding)
        logger.info(f'Relative error on the shared basis: at most {bound / model.scale:.1e}')
        bounds.append(bound)
        if self._shared.blocks is self._start:
            self._shared.added, self._shared.failures = self._added, 0
        if model.has_settled(bound, self._tolerance / _STRICTER):
            return model.finished(bound)
        block = np.hstack(corrections)
        if not self._survey.pencil.symmetric:  # else Galerkin's condition has done that
            self._space.remove_span(block)
        self._space.extend(block)
        self._model, self._added = ProjectedModel(*self._space.model()), (*self._added, block)
        return model.draft(bound, self._model, model.changes(self._model, omega).max() / _UNLIKE, omega)

    def _residual(self, points: Array, transposed: bool) -> tuple[float, Array]:
        """Return the norm of the random sums of R or of S, and the solutions for them."""
        core, survey, small, basis = self._core, self._survey, self._model.system, self._model.V
        A, E, B = (core.A.T, core.mass.T, core.C.T) if transposed else (core.A, core.mass, core.B)
        if transposed:  # in reverse order, the transpose is quasi-triangular again
            small = replace(small, A=small.A.T[::-1, ::-1], B=small.C.T[::-1])
            basis = replace(self._model.W, coefficients=self._model.W.coefficients[:, ::-1])
        # Each extension needs other sums, since the basis now holds the solutions for the last ones.
        shape, seed = (len(points), B.shape[1], _SUMS), self._space.size
        inputs = random_block(int(np.prod(shape)), 2, seed).view(complex).reshape(shape)
        inputs /= np.sqrt(abs(np.reshape(pencil_weights(points, core.discrete)[0], (-1, 1, 1))))
        states = triangular_states(small, points) @ inputs
        sums = np.hstack([states.sum(axis=0).real, np.tensordot(points, states, 1).real])
        X, rates = np.hsplit(basis.lincomb(sums).to_numpy(), 2)
        R = B @ inputs.sum(axis=0).real + A @ X - E @ rates
        solution = survey.static.solve(R, transposed=transposed)
        weighted = solution if survey.pencil.symmetric else cast(Factorization, survey.dissipation).solve(R)
        return float(np.sqrt(abs(np.vdot(R, weighted)) / _SUMS)), solution
