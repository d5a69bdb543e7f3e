"""What every method of compression yields, and how it follows from low-rank factors of the Gramians.

From such factors, the compressed model is the balanced truncation at the numerical rank. Algorithm 2 could use the
factors directly, but the reciprocal system weights fast modes down, so small errors in the factors would misplace those
modes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.limits import SMALL_ORDER
from pymor_spa.linalg.basics import Array
from pymor_spa.models.projection import Projection, joined
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.time_scales import stable_schur_form
from pymor_spa.spa.balance.lyapunov import lyapunov_balancing
from pymor_spa.spa.balance.square_root import Balancing
from pymor_spa.spa.residualize.algorithm import truncate

#: The Hankel values of lightly damped models fall slowly, so their projections pause at these fractions of the peak
#: gain, or at these orders. The first serves most requests, and each further one costs several times as much.
ACCURACIES = (1e-3, 600), (1e-5, SMALL_ORDER), (1e-8, SMALL_ORDER)


class ErrorEstimate(NamedTuple):
    """The largest gain of an error at some frequencies, in ascending order."""

    omega: Array
    values: Array

    @classmethod
    def uniform(cls, value: float) -> 'ErrorEstimate':
        """Return the estimate that has this value at all frequencies."""
        return cls(np.zeros(1), np.array([value]))

    @property
    def largest(self) -> float:
        return float(self.values.max())

    def at(self, omega: Array) -> Array:
        """Return the larger of the values on both sides of each frequency. They may be matrices."""
        after = np.searchsorted(self.omega, omega)
        last = len(self.omega) - 1
        return np.maximum(self.values[(after - 1).clip(0, last)], self.values[after.clip(0, last)])


_NO_ERROR = ErrorEstimate.uniform(0.0)


class Convergence(NamedTuple):
    """How to judge an iterate: by a `neighbour` on a slightly different basis, compared at some points."""

    neighbour: 'CompressedModel'
    #: The iterate's error, in units of its distance from the neighbour.
    error_ratio: float
    points: Array


@dataclass(frozen=True)
class CompressedModel:
    """A stable dense model that stands in for the stable part of the user's, with what is known of its accuracy."""

    #: The dense model, with E = I and a quasi-triangular A, or `None` if the user's model is balanced as it is given.
    projection: Projection | None
    #: What compression is estimated to have left out.
    error: ErrorEstimate = _NO_ERROR
    #: Smaller Hankel values are not those of the stable part.
    noise_floor: float = 0.0
    #: The Lyapunov balancing, if compression had to compute that, or the user brought the Gramians along.
    known_balancing: Balancing | None = None
    #: How to judge an iterate, which the method only offers in case the request needs no more. Otherwise `None`.
    convergence: Convergence | None = None
    #: Whether the model is known to have no unstable poles but those that were split off.
    is_stability_proven: bool = True
    #: How large the error is likely to be, if `error` is a bound that may be far above it.
    likely_error: float | None = None
    #: Whether it is on offer only in case a request for a low order needs no more. Its bound holds all the same.
    is_preliminary: bool = False
    #: Whether it has all the states, so that nothing was compressed after all.
    is_complete: bool = False

    @classmethod
    def complete(cls, system: StateSpace | None, **fields: Any) -> 'CompressedModel':
        """Let a stable part stand for itself. `None` is the user's model as it is given."""
        return cls(None if system is None else Projection.identity(system), is_complete=True, **fields)

    @property
    def system(self) -> StateSpace | None:
        return None if self.projection is None else self.projection.system

    @cached_property
    def balancing(self) -> Balancing:
        """The Lyapunov balancing of `system`, with the noise floor that compression has left."""
        balancing = self.known_balancing or lyapunov_balancing(cast(StateSpace, self.system))
        return balancing.with_noise_floor(self.noise_floor)

    def beside(self, slow: Projection) -> 'CompressedModel':
        """Return the sum with the poles that were deflated for their slowness."""
        if slow.order == 0:
            return self
        projection = joined([slow, cast(Projection, self.projection)])
        convergence = self.convergence
        if convergence is not None:
            convergence = convergence._replace(neighbour=convergence.neighbour.beside(slow))
        return replace(self, projection=projection, known_balancing=None, convergence=convergence)


def from_factors(
    model: LTIModel, U: VectorArray, L: VectorArray, resolution: float, left_out: float = 0.0
) -> CompressedModel:
    """Truncate the model at the numerical rank of its Gramian factors. `left_out` is the gain that they lack."""
    balancing = Balancing(model, U, L, resolution)
    truncation = truncate(model, *balancing.bases(balancing.rank))
    dropped = balancing.values[balancing.rank :].sum()
    error = ErrorEstimate.uniform(2 * (dropped + balancing.noise_floor) + left_out)
    # The last states are as inexact as they are weak, and may be unstable. The check shows if they mattered.
    stable = stable_schur_form(truncation.system).embedded(truncation.V, truncation.W)
    stable = replace(stable, system=replace(stable.system, D=truncation.system.D))
    return CompressedModel(stable, error, balancing.noise_floor)
