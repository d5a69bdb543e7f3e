"""The loop of a parametric reduction: train a reduced basis, compress it, check the result, and train again."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymor.core.logger import getLogger

from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.models.affine.parameter_range import ParameterRange
from pymor_spa.models.affine.system import AffineSystem
from pymor_spa.parametric.affine_model import AffineModel
from pymor_spa.parametric.check import RangeCheck, check
from pymor_spa.parametric.compression import Compression
from pymor_spa.parametric.training import MAX_BASIS_SIZE, GreedyTraining

#: The residuals of a basis cannot show a smaller error.
MIN_TOL = 1e-8
#: So many values beside the corners choose the states, and as many others check the result. Each takes milliseconds.
_SAMPLE_SIZE = 64
#: The choice of the states may use this fraction of `tol`. The rest is for the basis, and for the values between.
_COMPRESSION_FRACTION = 0.6
#: The error of the basis may use this fraction.
_BASIS_FRACTION = 1 - _COMPRESSION_FRACTION
#: Without `tol`, the basis first gets the accuracy for this one.
_FIRST_TOL = 1e-2
#: A small basis flatters the result, so the next accuracy is no more than this factor finer.
_MAX_ACCURACY_STEP = 1e-2
#: Each further attempt takes in the values that failed the check, ...
_MAX_ATTEMPTS = 3
#: ... and makes the basis this much more accurate there.
_TIGHTENING = 3

logger = getLogger('pymor.spa.parametric')


class ParametricResult(NamedTuple):
    """An orthonormal basis in the user's states, the small model on its span, and the check of that model."""

    V: Array
    system: AffineSystem
    check: RangeCheck


class ParametricDriver:
    """The state of the training, from which a later request goes on."""

    def __init__(self, model: AffineModel, parameter_range: ParameterRange) -> None:
        self._model = model
        self._range = parameter_range
        self.training_values = parameter_range.corners() + parameter_range.sample(_SAMPLE_SIZE, seed=1)

    def reduce(self, r: int | None, tol: float | None) -> ParametricResult:
        """Return the smallest model that meets `tol`, but with no more than r states, or else the last attempt."""
        for attempt in range(1, 1 + _MAX_ATTEMPTS):
            compression, U, error = self._compressed(r, tol)
            # The seed changes once some of these values have joined the training.
            new_values = self._range.sample(_SAMPLE_SIZE, seed=len(self.training_values))
            with serial_blas():
                small = compression.system.projected(U)
                outcome, worst_values = check(self._model, compression, small, new_values)
            logger.info(repr(outcome))
            if tol is None or outcome.meets(tol):
                break
            lacks_states = error > _COMPRESSION_FRACTION * tol
            if lacks_states or attempt == _MAX_ATTEMPTS:
                break
            self.training_values = self.training_values + worst_values
            for mu in worst_values:
                self.training.enrich(mu, _BASIS_FRACTION * tol / _TIGHTENING)
        V = self._model.free_states @ np.linalg.qr(self.training.basis.space.basis @ U)[0]
        return ParametricResult(V, small, outcome)

    @cached_property
    def training(self) -> GreedyTraining:
        return GreedyTraining(self._model, self._range)

    def _compressed(self, r: int | None, tol: float | None) -> tuple[Compression, Array, float]:
        """Refine the basis until it is well below the error of the result, which a given r leaves open."""
        training = self.training
        finest = tol or MIN_TOL
        goal = max(finest, _FIRST_TOL if r else 0)
        compression_tol = None if tol is None else _COMPRESSION_FRACTION * tol
        while True:
            if _BASIS_FRACTION * goal < training.accuracy:
                training.train(_BASIS_FRACTION * goal)
            with serial_blas():
                compression = Compression(self._model, training.basis.space, self.training_values)
                U, error = compression.directions(r, compression_tol)
            is_fine = _BASIS_FRACTION * max(error, finest) >= training.accuracy
            if is_fine or training.basis.size > MAX_BASIS_SIZE:
                return compression, U, error
            goal = max(finest, error / _TIGHTENING, _MAX_ACCURACY_STEP * training.accuracy)
