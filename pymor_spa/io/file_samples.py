"""Samples that remember what their file said about them."""

import re
from dataclasses import dataclass
from typing import Any

from pymor_spa.frequency.samples import Samples

#: In ohms. Touchstone assumes it where a file states none.
USUAL_REFERENCE = 50.0

_NOTE = re.compile(r'Network parameters: ([SZYHG]); reference in ohms:((?: \d[\d.e+-]*)+)(?:; modes: ([\w, ]+))?')


@dataclass(frozen=True)
class Network:
    """What the values of a Touchstone file mean."""

    #: 'S', 'Z', 'Y', 'H' or 'G'.
    parameter: str
    #: In ohms, for each port.
    reference: tuple[float, ...]
    #: The mixed-mode order, such as 'D1,2 C1,2', if there is one.
    modes: str = ''

    @property
    def is_usual(self) -> bool:
        return self.parameter == 'S' and set(self.reference) == {USUAL_REFERENCE} and not self.modes

    def note(self) -> str:
        """Return the line that stands for these facts in other file formats."""
        modes = f'; modes: {self.modes}' if self.modes else ''
        return f'Network parameters: {self.parameter}; reference in ohms: {" ".join(map(repr, self.reference))}{modes}'


def noted_network(text: str) -> Network | None:
    match = _NOTE.search(text)
    return None if match is None else Network(match[1], tuple(map(float, match[2].split())), match[3] or '')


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
