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

#: A line of "node, dof, node, dof, value" has this many numbers.
_COLUMNS_WITH_NODES = 5
#: Directions are counted below this and nodes below its square, so that one 64-bit integer holds a pair.
_MAX_DIRECTIONS = 2**20
#: These pairs say whether the rows and the columns of a matrix belong to states. In all other matrices, both do.
_STATE_AXES = {'B': (True, False), 'C': (False, True), 'Cp': (False, True), 'Cv': (False, True)}
#: This matches a line of comment, which a spreadsheet's #DIV/0! is not.
_COMMENT = re.compile(
    rf'^[ \t,;]*(?!#[A-Z/0]+[!?][ \t,;]+\d)(?:{"|".join(map(re.escape, COMMENT_MARKS))}).*', re.MULTILINE
)
#: This matches two delimiters with a number on either side, and none between them.
_EMPTY_FIELD = re.compile(r'(?<=[\d.])[ \t]*[,;][ \t]*[,;](?=[ \t,;]*[^\s,;])')
#: This turns delimiters into blanks, and Fortran's exponent D into e.
_TO_PLAIN_NUMBERS = bytes.maketrans(b',;dD', b'  ee')
#: Each error of this reader ends with this advice.
_FORMAT_ADVICE = (
    'Use the Matrix Market format, whose first line begins with %%MatrixMarket, the Harwell-Boeing format, '
    'or lines of "row column value" that count from 1.'
)


def read_entries(text: str) -> Array:
    """Return a table with a row for each entry, and three or five columns as in the file."""
    data = _plain_numbers(text)
    if not data or data.isspace():
        raise InputError(f'there are no entries. {_FORMAT_ADVICE}')
    stream = io.BytesIO(data)
    try:
        entries = np.loadtxt(stream, comments=None, ndmin=2)
    except ValueError:  # NumPy has read up to the end of the bad line
        raise _bad_line_error(text, data.count(b'\n', 0, stream.tell() - 1)) from None
    is_valid = _valid_indices(entries)
    if not (is_valid.size and is_valid.all()):
        filled_lines = [number for number, line in enumerate(data.split(b'\n')) if line.strip()]
        raise _bad_line_error(text, filled_lines[is_valid.all(axis=1).argmin()])
    if _begins_with_size(entries):
        raise InputError(f'the first line looks like the size of the matrix, not like an entry. {_FORMAT_ADVICE}')
    return entries


def _plain_numbers(text: str) -> bytes:
    """Return the same lines without comments, and with blanks as delimiters. An empty field becomes a question mark."""
    if any(mark in text for mark in COMMENT_MARKS):
        text = _COMMENT.sub('', text)
    data = ascii_bytes(text)
    may_have_empty_field = b',,' in data.translate(bytes.maketrans(b';', b','), b' \t')
    if may_have_empty_field:
        data = _EMPTY_FIELD.sub(' ? ', data.decode()).encode()
    return data.translate(_TO_PLAIN_NUMBERS)


def _valid_indices(entries: Array) -> Array:
    """Tell for each number before the value whether it can be a row, a column, a node or a direction."""
    indices = entries[:, :-1]
    has_nodes = entries.shape[1] == _COLUMNS_WITH_NODES
    has_known_width = has_nodes or entries.shape[1] == 3
    is_valid = (indices == np.rint(indices)) & (abs(indices) < _MAX_DIRECTIONS**2) & has_known_width
    if has_nodes:  # Abaqus gives its internal nodes negative numbers
        directions = indices[:, 1::2]
        is_valid[:, 1::2] &= (directions >= 1) & (directions < _MAX_DIRECTIONS)
    else:
        is_valid &= indices >= 1
    return is_valid


def _begins_with_size(entries: Array) -> bool:
    """Tell whether the first line holds the numbers of rows, columns and entries of the rest."""
    if entries.shape[1] == _COLUMNS_WITH_NODES:
        return False
    counts_the_rest = len(entries) > 1 and entries[0, 2] == len(entries) - 1
    return bool(counts_the_rest and np.all(entries[:, :2] <= entries[0, :2]))


def _bad_line_error(text: str, index: int) -> InputError:
    line = text.split('\n', index + 1)[index].strip()
    return InputError(f'line {index + 1}: {line[:40]!r} is not an entry of a matrix. {_FORMAT_ADVICE}')


def assemble(entries: dict[str, Array], order: int) -> tuple[dict[str, Any], Array | None]:
    """Return sparse matrices, and the labels of the unknowns if the entries name nodes.

    `order` is that of the model's other matrices.
    """
    entries, labels = _numbered(entries)
    axes = {name: _STATE_AXES.get(name, (True, True)) for name in entries}
    if 'D' in axes and 'A' in entries:
        axes['D'] = (False, False)  # the feedthrough, and not a damping
    square_sizes = [int(table[:, :2].max(initial=0)) for name, table in entries.items() if all(axes[name])]
    order = max([order, *square_sizes])
    matrices = {}
    for name, table in entries.items():
        sizes = [int(last) for last in table[:, :2].max(axis=0, initial=0)]
        shape = [max(order, size) if is_state else size for size, is_state in zip(sizes, axes[name], strict=True)]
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
    with_nodes = {name: table for name, table in entries.items() if table.shape[1] == _COLUMNS_WITH_NODES}
    if not with_nodes:
        return entries, None
    indices = {name: table[:, :-1].astype(np.int64) for name, table in with_nodes.items()}
    codes = {name: pairs[:, ::2] * _MAX_DIRECTIONS + pairs[:, 1::2] for name, pairs in indices.items()}
    known = np.unique(np.concatenate(list(codes.values())))
    numbered = {name: np.column_stack([known.searchsorted(codes[name]) + 1, entries[name][:, -1]]) for name in codes}
    labels = np.array([label(*divmod(code, _MAX_DIRECTIONS)) for code in known.tolist()])
    return entries | numbered, labels
