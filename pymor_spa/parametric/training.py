"""The walk through the range that makes one reduced basis serve all of it."""

from itertools import chain

import numpy as np
from pymor.core.logger import getLogger
from pymor.parameters.base import Mu

from pymor_spa.models.affine.parameter_range import ParameterRange
from pymor_spa.parametric.affine_model import AffineModel
from pymor_spa.parametric.reduced_basis import ReducedBasis, refinement, seeded

#: The walk ends once so many new values in a row have needed no extension.
_IN_A_ROW = 4
#: The bound exceeds the error by more than this factor, and scatters as much. A value that is as close needs nothing.
_SLACK = 3
#: The error in the steady state counts so many times. It may be ten times as large between the values of the walk.
_STEADY = 100
#: The eigenvalue problems of a larger basis would take minutes.
MAX_BASIS_SIZE = 1200

logger = getLogger('pymor.spa.parametric')


class GreedyTraining:
    def __init__(self, family: AffineModel, extent: ParameterRange) -> None:
        self._family, self._known, self._inside = family, [extent.typical(), *extent.corners()], extent.spread(seed=0)
        self.accuracy = np.inf
        self.basis = ReducedBasis.empty(family.system, self._known[0])
        if family.start is not None:
            self.basis = self.basis.extended(family.start)

    def train(self, accuracy: float) -> None:
        """Extend the basis until its error is below this share of the peak gain, and less in the steady state."""
        served = 0
        for step, mu in enumerate(chain(self._known, self._inside)):
            served = served + (step >= len(self._known)) if self.enrich(mu, accuracy) else 0
            logger.info(f'{step + 1} values of the parameters have given {self.basis.size} vectors.')
            if served == _IN_A_ROW or self.basis.size > MAX_BASIS_SIZE:
                break
        self.accuracy = accuracy

    def enrich(self, mu: Mu, accuracy: float) -> bool:
        """Tell whether the basis has served this value as it was."""
        member, before = self._family.at(mu), self.basis
        basis = seeded(before, member)
        weight, peak = self._family.start_weight(member.projection(basis.space).system)
        member.system = self._family.weighted(member.system, weight)
        for trial in refinement(basis, member, accuracy * peak, _STEADY):
            self.basis, slack = trial.basis, _SLACK if trial.basis is before else 1
            if trial.bound <= slack * accuracy * peak or self.basis.size > MAX_BASIS_SIZE:
                break
        is_served = self.basis is before
        self.basis = trial.finer  # those solutions are paid for
        return is_served
