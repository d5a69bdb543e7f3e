"""Matrices as lines of "row column value" or of "node, dof, node, dof, value", as CalculiX and Abaqus write them.

Such a file states no size, so the matrices of a model are put together at once.
"""

import io
import re
from typing import Any

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import InputError
from pymor_spa.io.fem.nodes import label
from pymor_spa.io.files import ascii_bytes, check_size
from pymor_spa.io.tables.cells import COMMENT_MARKS
from pymor_spa.linalg.basics import Array

_BY_NODE = 5
#: Directions are counted below this and nodes below its square, so that one 64-bit integer holds a pair.
_DIRECTIONS = 2**20
#: Whether the rows and the columns of a matrix belong to states. In all others, both do.
_STATE_AXES = {'B': (True, False), 'C': (False, True), 'Cp': (False, True), 'Cv': (False, True)}
#: A spreadsheet's #DIV/0! is no comment.
_COMMENT = re.compile(
    rf'^[ \t,;]*(?!#[A-Z/0]+[!?][ \t,;]+\d)(?:{"|".join(map(re.escape, COMMENT_MARKS))}).*', re.MULTILINE
)
#: Two delimiters with a number on either side, and none between them.
_GAP = re.compile(r'(?<=[\d.])[ \t]*[,;][ \t]*[,;](?=[ \t,;]*[^\s,;])')
_PLAIN = bytes.maketrans(b',;dD', b'  ee')
_FORMATS = (
    'Use the Matrix Market format, whose first line begins with %%MatrixMarket, the Harwell-Boeing format, '
    'or lines of "row column value" that count from 1.'
)


def read_entries(text: str) -> Array:
    """Return a row for each entry."""
    data = ascii_bytes(_COMMENT.sub('', text) if any(mark in text for mark in COMMENT_MARKS) else text)
    if b',,' in data.translate(bytes.maketrans(b';', b','), b' \t'):
        data = _GAP.sub(' ? ', data.decode()).encode()
    data = data.translate(_PLAIN)
    if not data or data.isspace():
        raise InputError(f'there are no entries. {_FORMATS}')
    stream = io.BytesIO(data)
    try:
        entries = np.loadtxt(stream, comments=None, ndmin=2)
    except ValueError:  # NumPy has read up to the end of the bad line
        raise _bad_line(text, data.count(b'\n', 0, stream.tell() - 1)) from None
    places, by_node = entries[:, :-1], entries.shape[1] == _BY_NODE
    is_entry = (places == np.rint(places)) & (abs(places) < _DIRECTIONS**2) & (by_node or entries.shape[1] == 3)
    if by_node:  # Abaqus gives its internal nodes negative numbers
        is_entry[:, 1::2] &= (places[:, 1::2] >= 1) & (places[:, 1::2] < _DIRECTIONS)
    else:
        is_entry &= places >= 1
    if not (is_entry.size and is_entry.all()):
        filled = [number for number, line in enumerate(data.split(b'\n')) if line.strip()]
        raise _bad_line(text, filled[is_entry.all(axis=1).argmin()])
    if not by_node and 0 < entries[0, 2] == len(entries) - 1 and np.all(places <= places[0]):
        raise InputError(f'the first line looks like the size of the matrix, not like an entry. {_FORMATS}')
    return entries


def _bad_line(text: str, index: int) -> InputError:
    line = text.split('\n', index + 1)[index].strip()
    return InputError(f'line {index + 1}: {line[:40]!r} is not an entry of a matrix. {_FORMATS}')


def assemble(entries: dict[str, Array], order: int) -> tuple[dict[str, Any], Array | None]:
    """Return sparse matrices, and the labels of the unknowns if the entries name nodes.

    `order` is that of the model's other matrices.
    """
    entries, labels = _numbered(entries)
    axes = {name: _STATE_AXES.get(name, (True, True)) for name in entries}
    if 'D' in axes and 'A' in entries:
        axes['D'] = (False, False)
    squares = [int(table[:, :2].max(initial=0)) for name, table in entries.items() if all(axes[name])]
    order, matrices = max([order, *squares]), {}
    for name, table in entries.items():
        ends = [int(end) for end in table[:, :2].max(axis=0, initial=0)]
        shape = [max(order, end) if is_state else end for end, is_state in zip(ends, axes[name], strict=True)]
        check_size(name, shape, len(table))
        rows, columns = table[:, :2].astype(int).T - 1
        matrices[name] = sps.csc_array((table[:, 2], (rows, columns)), tuple(shape))
        if matrices[name].nnz < len(table):
            raise InputError(
                f'an entry of {name} appears twice, as in matrices that are not assembled. Export the assembled matrix.'
            )
    return matrices, labels


def _numbered(entries: dict[str, Array]) -> tuple[dict[str, Array], Array | None]:
    """Number the pairs of node and degree of freedom that occur in any matrix, in ascending order."""
    places = {name: table[:, :-1].astype(np.int64) for name, table in entries.items() if table.shape[1] == _BY_NODE}
    keys = {name: pairs[:, ::2] * _DIRECTIONS + pairs[:, 1::2] for name, pairs in places.items()}
    if not keys:
        return entries, None
    known = np.unique(np.concatenate(list(keys.values())))
    numbered = {name: np.column_stack([known.searchsorted(keys[name]) + 1, entries[name][:, -1]]) for name in keys}
    return entries | numbered, np.array([label(*divmod(key, _DIRECTIONS)) for key in known.tolist()])
