"""Samples that remember what their file said about them."""

from typing import Any

import numpy as np

from pymor_spa.models.network import Names, Network
from pymor_spa.models.samples import Samples


class FileSamples(Samples):
    """It unpacks into `s` and `Hs` like any `Samples`."""

    #: The file's unit of frequency. `s` is in rad/s all the same.
    unit: str = 'rad/s'
    network: Network | None = None
    #: What the file calls each entry, such as S21.
    names: Names = None

    @property
    def reference_impedance(self) -> tuple[float, ...] | None:
        return None if self.network is None else self.network.reference

    def _replace(self, **changes: Any) -> 'FileSamples':  # type: ignore[misc]
        return file_samples(super()._replace(**changes), self.unit, self.network, self.names)


def file_samples(samples: Samples, unit: str, network: Network | None = None, names: Names = None) -> FileSamples:
    result = FileSamples(*samples)
    names = network.names if network is not None else names
    result.unit, result.network = unit, network
    result.names = names if np.shape(names or ()) == np.shape(samples.Hs)[1:] else None
    return result
