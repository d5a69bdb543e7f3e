"""Samples that remember what their file said about them."""

from typing import Any

from pymor_spa.frequency.samples import Samples
from pymor_spa.systems.network import Network


class FileSamples(Samples):
    """It unpacks into `s` and `Hs` like any `Samples`."""

    #: The file's unit of frequency. `s` is in rad/s all the same.
    unit: str = 'rad/s'
    network: Network | None = None

    @property
    def reference_impedance(self) -> tuple[float, ...] | None:
        return None if self.network is None else self.network.reference

    def _replace(self, **changes: Any) -> 'FileSamples':  # type: ignore[misc]
        return file_samples(super()._replace(**changes), self.unit, self.network)


def file_samples(samples: Samples, unit: str, network: Network | None = None) -> FileSamples:
    result = FileSamples(*samples)
    result.unit, result.network = unit, network
    return result
