"""Nodes and directions: which unknown each one is, and the loads and sensors that a user places on them.

An unknown's label is its node and its direction, as in '738.z'. Nastran's scalar points have the direction 0.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array

#: CalculiX and Ansys list the unknowns in files with these endings.
NODE_ENDINGS = ('.dof', '.mapping')

#: Labels name the six directions like this.
_AXES = ('x', 'y', 'z', 'rx', 'ry', 'rz')
#: The directions also go by their numbers, and by Ansys's names.
_SYNONYMS = dict(zip([*'123456', 'ux', 'uy', 'uz', 'rotx', 'roty', 'rotz'], 2 * _AXES, strict=True))
#: A line of a list of nodes is "node.direction" (CalculiX) or "equation node direction" (Ansys).
_NODE_LINE = re.compile(r'(\d+)\.(\d+)|(\d+)\s+(\d+)\s+([a-z]\w*)')
#: A load or a sensor is a node or an unknown, and perhaps a direction.
_PORT = re.compile(r'(-?\d+)(?:\.(\w+))?', re.ASCII)
#: Abaqus keeps a fixed unknown in the matrices, and gives it this stiffness.
_PENALTY_STIFFNESS = 1e36

#: The names of the ports, under 'loads' and 'sensors'.
Ports = dict[str, list[str]]


def label(node: int | str, direction: int | str) -> str:
    """Return the label of an unknown, with the usual name of its direction."""
    return f'{int(node)}.{_SYNONYMS.get(str(direction), direction)}'


def read_labels(text: str) -> Array:
    """Read CalculiX's lines of "node.direction", or Ansys's lines of "equation node direction" below a heading."""
    labels: list[str] = []
    for number, line in enumerate(text.lower().split('\n'), 1):
        line = line.strip()
        is_heading = not labels and line.split()[:2] == ['matrix', 'eqn']
        if not line or is_heading:
            continue
        row = _NODE_LINE.fullmatch(line)
        equation = None if row is None else row[3]
        is_out_of_order = equation is not None and int(equation) != len(labels) + 1
        if row is None or is_out_of_order:
            raise InputError(
                f'line {number}: {line[:40]!r} is not the node and the direction of unknown {len(labels) + 1}. '
                'Export the file again.'
            )
        labels.append(label(node=row[1] or row[4], direction=row[2] or row[5]))
    return np.array(labels, str)


def port_list(keyword: str, ports: Any) -> list[str]:
    """Return a user's loads or sensors as texts. One on its own counts as a list."""
    is_several = isinstance(ports, Iterable) and not isinstance(ports, str)
    listed = list(ports) if is_several else [ports]
    names = [str(port).strip() for port in listed if isinstance(port, str | Integral)]
    all_are_valid = len(names) == len(listed) and all(map(_PORT.fullmatch, names))
    if not names or not all_are_valid:
        raise InputError(
            f'{keyword} must list nodes with their directions, as texts such as 738.z or 738.3, or the numbers of '
            f'unknowns where a file has no nodes, not {ports!r}.'
        )
    return names


@dataclass(frozen=True)
class Unknowns:
    """The unknowns of a structure. They have labels if its files name the nodes."""

    M: Any
    K: Any
    labels: Array | None

    def selection(self, kind: str, ports: list[str]) -> Any:
        """Return a matrix with a column for each port, which is 1 at its unknown. The `kind` is load or sensor."""
        rows = [self._index(f'the {kind} {port}', port.lower()) for port in ports]
        repeated = [port for k, port in enumerate(ports) if rows[k] in rows[:k]]
        if repeated:
            raise InputError(f'the {kind} {repeated[0]} is given twice. Leave one out.')
        return sps.csc_array((np.ones(len(rows)), (rows, range(len(rows)))), (self.K.shape[0], len(rows)))

    def example(self) -> str:
        """Return a valid load, for use in a message."""
        stiffness = self.K.diagonal()
        is_free = (stiffness != 0) & (stiffness < _PENALTY_STIFFNESS)
        if self.labels is None:
            return str(is_free.argmax() + 1)
        _, places, counts = np.unique(self.labels, return_inverse=True, return_counts=True)
        is_unique = counts[places] == 1
        is_internal = np.char.startswith(self.labels, '-')
        return str(self.labels[np.argmax(is_free & is_unique & ~is_internal)])

    def _index(self, subject: str, port: str) -> int:
        """Return the row of a port, which has to be free. Messages call the port `subject`."""
        node, _, direction = port.partition('.')
        if self.labels is None:
            index = self._index_by_number(subject, node, direction)
        else:
            index = self._index_by_label(subject, self.labels, int(node), direction)
        if self.K[index, index] >= _PENALTY_STIFFNESS:
            raise InputError(f'{subject} is fixed: its stiffness is {self.K[index, index]:g}. Choose a free one.')
        if not any(abs(matrix[:, [index]]).sum() for matrix in (self.K, self.M)):
            raise InputError(f'{subject} has neither stiffness nor mass, so it is fixed or unused. Choose another.')
        return index

    def _index_by_number(self, subject: str, number: str, direction: str) -> int:
        order = self.K.shape[0]
        if direction or not 1 <= int(number) <= order:
            raise InputError(
                f'{subject} must be the number of an unknown, from 1 to {order}, since no file names the '
                'nodes. CalculiX lists them in a .dof file and Ansys in a .mapping file, named like a matrix file; '
                'Abaqus names them with FORMAT=MATRIX INPUT.'
            )
        return int(number) - 1

    def _index_by_label(self, subject: str, labels: Array, node: int, direction: str) -> int:
        found = np.flatnonzero(labels == label(node, direction or 0))
        if len(found) == 1:
            return int(found[0])
        if len(found) > 1:
            raise InputError(
                f'{subject} stands for the unknowns {", ".join(map(str, found + 1))}, as where CalculiX expands a beam '
                'or a shell into solids. Choose a node of a solid element, or move the file with the nodes away and '
                'give the number of one unknown.'
            )
        labels_at_node = ', '.join(dict.fromkeys(labels[np.char.startswith(labels, f'{node}.')]))
        if not labels_at_node:
            raise InputError(
                f'{subject} is on node {node}, which is not in the matrices: it is fixed, tied to other nodes or '
                f'unknown. Choose a free node, as in {self.example()}.'
            )
        cause = 'is in a direction that is fixed or that the node does not have' if direction else 'needs a direction'
        raise InputError(f'{subject} {cause}. Choose from {labels_at_node}.')
