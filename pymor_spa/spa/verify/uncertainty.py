"""How far the intermediate model may be from the original, at each frequency and in each channel.

It is the sum of what compression estimates to have left out, the rounding errors in the Hankel values, and the
deviations from the original that were measured at the nearest points. A bound over all frequencies takes the largest of
each. A weighted error is charged only with what lies where the weights count.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymor_spa.linalg.basics import TINY, Array, gain, gains
from pymor_spa.models.transforms.s_plane import to_s_plane
from pymor_spa.response.grids import in_bands
from pymor_spa.spa.compress.compressed_model import CompressedModel, ErrorEstimate
from pymor_spa.spa.verify.reference import Sample

#: The two models are compared at a few points only. Between them, what compression does not explain may be this many
#: times worse.
_UNEXPLAINED_SAFETY_FACTOR = 4


class Uncertainty:
    """An estimate of the intermediate model's error, from what compression claims and from samples of the original."""

    def __init__(self, compressed: CompressedModel, noise_floor: float, samples: list[Sample]) -> None:
        self._estimate = compressed.error
        self._noise_floor = noise_floor
        #: The largest deviation that was measured.
        self.deviation = 0.0
        #: By how much that exceeds the estimate of compression.
        self.unexplained = 0.0
        #: The deviations by frequency and channel, with the safety factor.
        self._measured: ErrorEstimate | None = None
        system = compressed.system
        if system is None or not samples:
            return

        points = np.array([sample.point for sample in samples])
        values = system.response(points)
        deviations = np.array([_deviation(sample, value) for sample, value in zip(samples, values, strict=True)])
        sizes = gains(deviations)
        unexplained = (sizes - self._estimate.largest).clip(0)
        self.deviation = float(sizes.max())
        self.unexplained = float(unexplained.max())
        deviations *= (1 + _UNEXPLAINED_SAFETY_FACTOR * unexplained / sizes.clip(TINY))[:, None, None]
        omega = abs(to_s_plane(points, system.sampling_time))
        self._measured = ErrorEstimate(np.sort(omega), deviations[np.argsort(omega)])

    @cached_property
    def largest(self) -> float:
        """The uncertainty over all frequencies."""
        measured = 0.0 if self._measured is None else float(gains(self._measured.values).max())
        return self._estimate.largest + self._noise_floor + measured

    def largest_in(self, bands: Sequence[tuple[float, float]]) -> float:
        """Return the uncertainty within some bands. The deviations that were measured count wherever they lie."""
        omega = np.union1d(self._estimate.omega, np.ravel(bands))
        inside = self._estimate.at(omega[in_bands(omega, bands)])
        return self.largest - self._estimate.largest + float(inside.max())

    def estimated_at(self, omega: Array) -> Array:
        """Return the uncertainty at some frequencies, without the deviations that were measured."""
        return self._estimate.at(omega) + self._noise_floor

    def weighted(self, omega: Array, left: Array, right: Array) -> Array:
        """Return the uncertainty at some frequencies, with a left and a right weight for each."""
        estimated = gains(left) * gains(right) * self.estimated_at(omega)
        if self._measured is None:
            return estimated
        return estimated + gains(abs(left) @ self._measured.at(omega) @ abs(right))


def _deviation(sample: Sample, value: Array) -> Array:
    """Return the sample's error, dealt out to the channels that it lies in. Mixed inputs get equal parts."""
    value = value @ sample.inputs
    by_channel = (abs(value - sample.value) + sample.uncertainty) @ abs(sample.inputs.T)
    return sample.error(value) * by_channel / (gain(by_channel) or 1)
