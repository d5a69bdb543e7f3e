"""Values spread over the range of some parameters. A range of one sign is spread on a logarithmic scale."""

from collections.abc import Iterator
from itertools import islice, product
from typing import Any

import numpy as np
from pymor.parameters.base import Mu, Parameters, ParameterSpace

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array

#: With more corners, a random choice has to stand for them.
_MOST_CORNERS = 32
#: A range from 0 is spread down to this share of its other end. Half of its values stay on a linear scale.
_NEAR_ZERO = 1e-4
#: Errors peak on the faces and edges of a range. So values are drawn this much beyond each end, and moved onto it.
_ON_A_FACE = 0.2
#: Constraints that refuse so many values in a row leave nothing to sample.
_MOST_REFUSED = 10_000


class ParameterRange:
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
        self._parameters, self._constraints = parameters, space.constraints
        self._ends = np.array([self.ranges[name] for name, size in parameters.items() for _ in range(size)]).T
        if not np.isfinite(self._ends).all():
            raise InputError(f'The ranges {self.ranges} are not finite. Give each parameter its two ends.')

    def corners(self) -> list[Mu]:
        size = self._ends.shape[1]
        is_many = 2**size > _MOST_CORNERS
        shares = (
            np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, size))
            if is_many
            else product((0, 1), repeat=size)
        )
        points = np.unique([np.choose(np.array(share), self._ends) for share in shares], axis=0)
        return [mu for point in points if (mu := self._allowed(point)) is not None]

    def spread(self, seed: int) -> Iterator[Mu]:
        """Yield values that fill the range ever more densely. Each seed gives others, and none gives a corner."""
        from scipy.stats.qmc import Halton  # slow to import

        sequence, (low, high) = Halton(self._ends.shape[1], seed=seed), self._ends
        near, far = np.sort(abs(self._ends), axis=0)
        near, refused = np.where(near == 0, _NEAR_ZERO * far, near), 0
        coin = np.random.default_rng(seed)
        while True:
            share = ((1 + 2 * _ON_A_FACE) * sequence.random()[0] - _ON_A_FACE).clip(0, 1)
            is_logarithmic = (low * high > 0) | ((low * high == 0) & (coin.random(len(low)) < 0.5))
            point = np.sign(low + high) * near ** (1 - share) * far**share
            mu = self._allowed(np.where(is_logarithmic, point, low + share * (high - low)).clip(low, high))
            if mu is not None and np.any(share % 1):
                refused = 0
                yield mu
            elif (refused := refused + 1) > _MOST_REFUSED:
                raise InputError('The constraints of the space allow hardly any value. Narrow its ranges to them.')

    def typical(self) -> Mu:
        """Return the middle of the range, or another value if the constraints refuse that."""
        low, high = self._ends
        middle = np.where(low * high > 0, np.sign(low) * np.sqrt(abs(low * high)), (low + high) / 2)
        return self._allowed(middle.clip(low, high)) or next(self.spread(seed=0))

    def sample(self, size: int, seed: int) -> list[Mu]:
        return list(islice(self.spread(seed), size))

    def _allowed(self, point: Array) -> Mu | None:
        mu = self._parameters.parse(point)
        return mu if self._constraints is None or self._constraints(mu) else None
