"""What the values of a Touchstone file mean, and so the inputs and outputs of a model of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.models.metadata import NETWORK

#: In ohms. Touchstone assumes it where a file states none.
USUAL_REFERENCE = 50.0

_NOTE = re.compile(r'Network parameters: ([SZYHG]); reference in ohms:((?: \d[\d.e+-]*)+)(?:; modes: ([\w, ]+))?')

#: A name for each output and input.
Names = list[list[str]] | None


@dataclass(frozen=True)
class Network:
    #: 'S', 'Z', 'Y', 'H' or 'G'.
    parameter: str
    #: In ohms, for each port.
    reference: tuple[float, ...]
    #: The mixed-mode order, such as 'D1,2 C1,2', if there is one.
    modes: str = ''

    @property
    def is_usual(self) -> bool:
        return self.parameter == 'S' and set(self.reference) == {USUAL_REFERENCE} and not self.modes

    @property
    def passivity(self) -> str:
        """The sense in which these parameters can be passive."""
        return 'scattering' if self.parameter == 'S' else 'immittance'

    @property
    def names(self) -> Names:
        if self.modes:
            return [[f'{self.parameter}({i}; {j})' for j in self.modes.split()] for i in self.modes.split()]
        return entry_names(self.parameter, *[range(1, len(self.reference) + 1)] * 2)

    def note(self) -> str:
        """Return the line that stands for these facts in other file formats."""
        modes = f'; modes: {self.modes}' if self.modes else ''
        return f'Network parameters: {self.parameter}; reference in ohms: {" ".join(map(repr, self.reference))}{modes}'


def entry_names(letter: str, outputs: Sequence[int], inputs: Sequence[int]) -> Names:
    joint = ',' * (max(*outputs, *inputs) > 9)
    return [[f'{letter}{i}{joint}{j}' for j in inputs] for i in outputs]


def noted_network(text: str) -> Network | None:
    match = _NOTE.search(text)
    return None if match is None else Network(match[1], tuple(map(float, match[2].split())), match[3] or '')


def network_metadata(network: Network | None, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return what a model with this shape keeps of a network. A part of the matrix is a network no more."""
    return {NETWORK: network} if network is not None and shape == (len(network.reference),) * 2 else {}


def checked_network(parameter: str, reference: object, ports: int, modes: str = '') -> Network:
    """One reference impedance stands for all ports."""
    ohms = np.ravel(np.asarray(reference))
    if ohms.dtype.kind not in 'iuf' or len(ohms) not in (1, ports) or not np.all((ohms > 0) & (ohms < np.inf)):
        raise InputError(
            f'the reference impedance is {reference!r}. Give one positive number of ohms, or one for each of the '
            f'{ports} ports.'
        )
    if parameter in 'HG' and ports != 2:
        raise InputError(f'{parameter} parameters need two ports, not {ports}. Check the name and the option line.')
    return Network(parameter, tuple(map(float, np.resize(ohms, ports))), modes)
