"""What the values of a Touchstone file mean, and so the inputs and outputs of a model of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.models.metadata import NETWORK

#: Touchstone assumes this reference impedance, in ohms, where a file states none.
DEFAULT_REFERENCE_IMPEDANCE = 50.0

#: This matches the line that `Network.note` writes.
_NOTE_PATTERN = re.compile(
    r'Network parameters: ([SZYHG]); reference in ohms:((?: \d[\d.e+-]*)+)(?:; modes: ([\w, ]+))?'
)

#: The entries of a transfer matrix may have names, by output and then by input.
Names = list[list[str]] | None


@dataclass(frozen=True)
class Network:
    """The kind of network parameters that a transfer matrix holds, and their reference impedances."""

    #: 'S', 'Z', 'Y', 'H' or 'G'.
    parameter: str
    #: In ohms, for each port.
    reference: tuple[float, ...]
    #: The mixed-mode order, such as 'D1,2 C1,2', if there is one.
    modes: str = ''

    @property
    def is_usual(self) -> bool:
        """Whether these are single-ended S parameters for 50 ohms, which Touchstone assumes by default."""
        return self.parameter == 'S' and set(self.reference) == {DEFAULT_REFERENCE_IMPEDANCE} and not self.modes

    @property
    def passivity(self) -> str:
        """The sense in which these parameters can be passive."""
        return 'scattering' if self.parameter == 'S' else 'immittance'

    @property
    def names(self) -> Names:
        """The names of the entries, such as S21, or S(D1,2; C1,2) for mixed modes."""
        if self.modes:
            modes = self.modes.split()
            return [[f'{self.parameter}({i}; {j})' for j in modes] for i in modes]
        ports = range(1, len(self.reference) + 1)
        return entry_names(self.parameter, ports, ports)

    def note(self) -> str:
        """Return the line that stands for these facts in other file formats."""
        modes = f'; modes: {self.modes}' if self.modes else ''
        return f'Network parameters: {self.parameter}; reference in ohms: {" ".join(map(repr, self.reference))}{modes}'


def entry_names(letter: str, outputs: Sequence[int], inputs: Sequence[int]) -> Names:
    """Return names such as S21. Once a port number has two digits, a comma separates them all: S2,1."""
    separator = ',' if max(*outputs, *inputs) > 9 else ''
    return [[f'{letter}{i}{separator}{j}' for j in inputs] for i in outputs]


def noted_network(text: str) -> Network | None:
    """Return the network whose `note` stands in a text, if there is one."""
    match = _NOTE_PATTERN.search(text)
    if match is None:
        return None
    parameter, ohms, modes = match.groups()
    return Network(parameter, tuple(map(float, ohms.split())), modes or '')


def network_metadata(network: Network | None, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return what a model with this shape keeps of a network. A part of the matrix is a network no more."""
    if network is None:
        return {}
    ports = len(network.reference)
    return {NETWORK: network} if shape == (ports, ports) else {}


def checked_network(parameter: str, reference: object, ports: int, modes: str = '') -> Network:
    """Return a network, or say what is wrong with it. A single reference impedance stands for all ports."""
    ohms = np.ravel(np.asarray(reference))
    are_positive_numbers = ohms.dtype.kind in 'iuf' and np.all((ohms > 0) & (ohms < np.inf))
    if not are_positive_numbers or len(ohms) not in (1, ports):
        raise InputError(
            f'the reference impedance is {reference!r}. Give one positive number of ohms, or one for each of the '
            f'{ports} ports.'
        )
    if parameter in 'HG' and ports != 2:
        raise InputError(f'{parameter} parameters need two ports, not {ports}. Check the name and the option line.')
    return Network(parameter, tuple(map(float, np.resize(ohms, ports))), modes)
