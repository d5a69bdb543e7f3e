"""Samples that remember what their file said about them."""

from typing import Any

import numpy as np

from pymor_spa.models.network import Names, Network
from pymor_spa.models.samples import Samples


class FileSamples(Samples):
    """Samples with the unit, the network and the names that their file states. They unpack into `s` and `Hs`."""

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
    """Attach to the samples what their file states. Names that do not fit the shape of `Hs` are dropped."""
    if network is not None:
        names = network.names
    names_fit = np.shape(names or ()) == np.shape(samples.Hs)[1:]
    result = FileSamples(*samples)
    result.unit = unit
    result.network = network
    result.names = names if names_fit else None
    return result
