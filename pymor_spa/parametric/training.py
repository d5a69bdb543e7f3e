"""The greedy training that makes one reduced basis serve a whole range of parameter values."""

from itertools import chain

import numpy as np
from pymor.core.logger import getLogger
from pymor.parameters.base import Mu

from pymor_spa.models.affine.parameter_range import ParameterRange
from pymor_spa.parametric.affine_model import AffineModel
from pymor_spa.parametric.reduced_basis import ReducedBasis, refinement, seeded

#: The training ends once so many new values in a row have needed no enrichment.
_SERVED_VALUES_TO_STOP = 4
#: The bound exceeds the error by more than this factor, and scatters as much. A value that is as close needs nothing.
_BOUND_SLACK = 3
#: The error in the steady state counts so many times. It may be ten times as large between the training values.
_DC_WEIGHT = 100
#: The eigenvalue problems of a larger basis would take minutes.
MAX_BASIS_SIZE = 1200

logger = getLogger('pymor.spa.parametric')


class GreedyTraining:
    """A reduced basis that is enriched at the typical value, at the corners, and then at ever new values inside."""

    def __init__(self, model: AffineModel, parameter_range: ParameterRange) -> None:
        self._model = model
        typical = parameter_range.typical()
        self._fixed_values = [typical, *parameter_range.corners()]
        self._new_values = parameter_range.spread(seed=0)
        #: The accuracy that the basis was last trained for.
        self.accuracy = np.inf
        self.basis = ReducedBasis.empty(model.system, typical)
        if model.initial_state is not None:
            self.basis = self.basis.extended(model.initial_state)

    def train(self, accuracy: float) -> None:
        """Extend the basis until its error is below this fraction of the peak gain, and less in the steady state."""
        served_in_a_row = 0
        for step, mu in enumerate(chain(self._fixed_values, self._new_values)):
            was_served = self.enrich(mu, accuracy)
            is_new_value = step >= len(self._fixed_values)
            if not was_served:
                served_in_a_row = 0
            elif is_new_value:
                served_in_a_row += 1
            logger.info(f'{step + 1} values of the parameters have given {self.basis.size} vectors.')
            if served_in_a_row == _SERVED_VALUES_TO_STOP or self.basis.size > MAX_BASIS_SIZE:
                break
        self.accuracy = accuracy

    def enrich(self, mu: Mu, accuracy: float) -> bool:
        """Extend the basis until it has this accuracy at one value. Tell whether it had that already."""
        at_mu = self._model.at(mu)
        former_basis = self.basis
        basis = seeded(former_basis, at_mu)
        weight, peak = self._model.initial_state_weight(at_mu.projection(basis.space).system)
        at_mu.system = self._model.weighted(at_mu.system, weight)
        for trial in refinement(basis, at_mu, accuracy * peak, _DC_WEIGHT):
            self.basis = trial.basis
            slack = _BOUND_SLACK if trial.basis is former_basis else 1
            if trial.bound <= slack * accuracy * peak or self.basis.size > MAX_BASIS_SIZE:
                break
        was_served = self.basis is former_basis
        self.basis = trial.extended_basis  # those solutions are paid for
        return was_served
