"""Values spread over the range of some parameters. A range of one sign is spread on a logarithmic scale."""

from collections.abc import Iterable, Iterator
from itertools import islice, product
from typing import Any

import numpy as np
from pymor.parameters.base import Mu, Parameters, ParameterSpace

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array

#: With more corners, a random choice has to stand for them.
_MAX_CORNERS = 32
#: A range from 0 is spread down to this fraction of its other end. Half of its values stay on a linear scale.
_MIN_FRACTION_NEAR_ZERO = 1e-4
#: Errors peak on the faces and edges of a range. So values are drawn this much beyond each end, and moved onto it.
_OVERSHOOT = 0.2
#: Constraints that reject so many values in a row leave nothing to sample.
_MAX_REJECTIONS = 10_000


class ParameterRange:
    """The box in which a model's parameters lie, checked, with the constraints of the user's `ParameterSpace`."""

    def __init__(self, parameters: Parameters, space: Any) -> None:
        if not isinstance(space, ParameterSpace):
            raise TypeError(
                f'Expected a ParameterSpace, such as fom.parameters.space(1, 100), not {type(space).__name__}.'
            )
        if any(space.parameters.get(name) != size for name, size in parameters.items()):
            raise InputError(
                f'The model has the parameters {dict(parameters)}, but the space has {dict(space.parameters)}. '
                'Make it with fom.parameters.space().'
            )
        self.ranges = {name: tuple(map(float, space.ranges[name])) for name in parameters}
        self._parameters = parameters
        self._constraints = space.constraints
        #: The lower and the upper ends as two rows, with a column for each component of each parameter.
        self._ends = np.array([self.ranges[name] for name, size in parameters.items() for _ in range(size)]).T
        if not np.isfinite(self._ends).all():
            raise InputError(f'The ranges {self.ranges} are not finite. Give each parameter its two ends.')

    def corners(self) -> list[Mu]:
        """Return the corners that the constraints allow, or a random choice of them if there are many."""
        size = self._ends.shape[1]
        choices: Iterable[Any]
        if 2**size > _MAX_CORNERS:
            choices = np.random.default_rng(0).integers(2, size=(_MAX_CORNERS, size))
        else:
            choices = product((0, 1), repeat=size)
        points = np.unique([np.choose(np.array(choice), self._ends) for choice in choices], axis=0)
        return [mu for mu in map(self._mu_if_allowed, points) if mu is not None]

    def spread(self, seed: int) -> Iterator[Mu]:
        """Yield values that fill the range ever more densely. Each seed gives others, and none gives a corner."""
        from scipy.stats.qmc import Halton  # slow to import

        sequence = Halton(self._ends.shape[1], seed=seed)
        coin = np.random.default_rng(seed)
        low, high = self._ends
        has_one_sign = low * high > 0
        ends_at_zero = low * high == 0
        near, far = np.sort(abs(self._ends), axis=0)
        near = np.where(near == 0, _MIN_FRACTION_NEAR_ZERO * far, near)
        rejections = 0
        while True:
            fraction = ((1 + 2 * _OVERSHOOT) * sequence.random()[0] - _OVERSHOOT).clip(0, 1)
            is_logarithmic = has_one_sign | (ends_at_zero & (coin.random(len(low)) < 0.5))
            logarithmic = np.sign(low + high) * near ** (1 - fraction) * far**fraction
            linear = low + fraction * (high - low)
            mu = self._mu_if_allowed(np.where(is_logarithmic, logarithmic, linear).clip(low, high))
            is_corner = not np.any(fraction % 1)
            if mu is not None and not is_corner:
                rejections = 0
                yield mu
                continue
            rejections += 1
            if rejections > _MAX_REJECTIONS:
                raise InputError('The constraints of the space allow hardly any value. Narrow its ranges to them.')

    def typical(self) -> Mu:
        """Return the middle of the range, or another value if the constraints reject that."""
        low, high = self._ends
        middle = np.where(low * high > 0, np.sign(low) * np.sqrt(abs(low * high)), (low + high) / 2)
        return self._mu_if_allowed(middle.clip(low, high)) or next(self.spread(seed=0))

    def sample(self, size: int, seed: int) -> list[Mu]:
        return list(islice(self.spread(seed), size))

    def _mu_if_allowed(self, point: Array) -> Mu | None:
        mu = self._parameters.parse(point)
        return mu if self._constraints is None or self._constraints(mu) else None
