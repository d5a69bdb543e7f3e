"""Nastran's DMIG cards, as in a punch file.

After its keyword, a card is a row of fields that runs on over continuation lines: eight a line in small-field and
free-field format, and four in large-field format, which a star marks. The fields come in groups of four:

    header card    (name, 0, form, type), (...)
    column card    (name, node, direction, blank), and for each entry (node, direction, real part, imaginary part)
"""

import re

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.io.fem.harwell_boeing import fortran_numbers
from pymor_spa.io.files import ascii_bytes
from pymor_spa.io.formats import unread
from pymor_spa.linalg.basics import Array

_SQUARE, _SYMMETRIC = 1, 6
_NUMBER = re.compile(rb'[-+]?(?:\d+\.?\d*|\.\d+)(?:(?:[ED][-+]?|[-+])\d+)?')
#: How the names begin. K4 is the structural damping.
_INITIALS = {'stiffness': 'K(?!4)|STIF', 'mass': 'M', 'damping': 'B|DAMP'}
#: With a superelement, Nastran punches lists of its unknowns, and matrices that recover results from them.
_BOOKKEEPING = re.compile(r'R?VA\w*|M(?:UG|ES|EF|EE|QG|QMG)1\w*')
_KEYWORD = re.compile(rb'[A-Z]\w*\*?|BEGIN .*')
#: Beside elements or other files, DMIG cards are only a part of the model.
_ELEMENTS = re.compile(rb'C(?:BAR|BEAM|BUSH|ELAS|HEXA|MASS|ONM|PENTA|QUAD|ROD|SHEAR|TETRA|TRIA)|INCLUDE')


class Punch:
    """The matrices in one file."""

    def __init__(self, text: str) -> None:
        self._groups, self._lines, is_start = _groups(text)
        self._starts = np.flatnonzero(is_start)[np.cumsum(is_start) - 1]  # of the card that each group is in
        self._names = self._groups[self._starts, 0]
        self._is_entry = ~is_start & (self._groups[self._starts, 1] != b'0')
        headers = np.flatnonzero(is_start & (self._groups[:, 1] == b'0'))
        names = [name.decode() for name in self._names[headers]]
        self.forms = dict(zip(names, self._numbers(headers, 2), strict=True))
        self._check(headers, np.array([name not in names[:k] for k, name in enumerate(names)]), 'repeats a header')
        self._check(self._starts, np.isin(self._names, self._names[headers]), 'is a column without a header card')
        rest = np.flatnonzero(~is_start & ~self._is_entry)
        self._check(rest, self._groups[rest, 2] == b'', 'is a header that runs on into entries')
        self._used: set[str] = set()

    def name_of(self, role: str, *, is_dedicated: bool) -> str | None:
        """Return the matrix whose name says that it is the stiffness, the mass or the damping.

        In a file that is dedicated to one of these, a single matrix may have any name.
        """
        squares = [name for name, form in self.forms.items() if form in (_SQUARE, _SYMMETRIC)]
        found = [name for name in squares if re.match(_INITIALS[role], name) or (is_dedicated and len(squares) == 1)]
        remedy = f'Give its name or its file as {role}= (--{role}).'
        if len(found) > 1:
            raise InputError(f'the {role} matrix is in doubt, among {", ".join(found)}. {remedy}')
        if not found and (is_dedicated or role != 'damping'):
            raise InputError(f'there is no {role} matrix, to judge by the names {", ".join(self.forms)}. {remedy}')
        return found[0] if found else None

    def is_symmetric(self, name: str) -> bool:
        return bool(self.forms[name] == _SYMMETRIC)

    def entries(self, name: str) -> Array:
        """Return rows of node, direction, node, direction and value."""
        if self.forms[name] not in (_SQUARE, _SYMMETRIC):
            raise InputError(f'{name} has the form {self.forms[name]:g}. Choose a matrix of the form 1 or 6.')
        self._used.add(name)
        rows = np.flatnonzero(self._is_entry & (self._names == name.encode()))
        cards, card_of_row = np.unique(self._starts[rows], return_inverse=True)
        self._check(cards, self._groups[cards, 3] == b'', 'has a field out of its place')
        self._check(rows, np.char.find(self._groups[rows, 2], b'.') >= 0, 'lacks a value with a decimal point')
        # The last digit of a value that is out of its place would pass for an imaginary part of 0.
        filled = rows[self._groups[rows, 3] != b'']
        self._check(filled, np.char.find(self._groups[filled, 3], b'.') >= 0, 'has a field out of its place')
        if self._numbers(filled, 3).any():
            raise InputError(f'{name} is complex. Export a real matrix, without structural damping.')
        return np.column_stack([self._places(rows, 0), self._places(cards, 1)[card_of_row], self._numbers(rows, 2)])

    def unused(self) -> list[str]:
        return [name for name in self.forms if name not in self._used and not _BOOKKEEPING.fullmatch(name)]

    def _places(self, rows: Array, field: int) -> Array:
        nodes, directions = self._numbers(rows, field), self._numbers(rows, field + 1)
        is_place = (nodes >= 1) & (nodes == np.rint(nodes)) & np.isin(directions, range(7))
        self._check(rows, is_place, 'lacks a node with a direction from 0 to 6')
        return np.column_stack([nodes, directions])

    def _numbers(self, rows: Array, field: int) -> Array:
        words = np.where(self._groups[rows, field] == b'', b'0', self._groups[rows, field]).tolist()
        try:
            return fortran_numbers(b'\n'.join(words).decode(), '\n') if words else np.zeros(0)
        except ValueError:
            self._check(rows, np.array([bool(_NUMBER.fullmatch(word)) for word in words]), 'has a faulty number')
            raise

    def _check(self, rows: Array, is_right: Array, fault: str) -> None:
        if not is_right.all():
            raise InputError(f'line {self._lines[rows[is_right.argmin()]]}: this card {fault}. Export the file again.')


def _groups(text: str) -> tuple[Array, Array, Array]:
    """Return the filled groups of four fields on the DMIG cards, their lines, and which of them start a card."""
    lines = ascii_bytes(re.sub(r'\$.*', '', text)).upper().expandtabs(8).split(b'\n')
    fixed = np.array(lines, 'S72').view([('keyword', 'S8'), ('fields', 'S64')])
    free = {k: line.split(b',') for k, line in enumerate(lines) if b',' in line} if ',' in text else {}
    keywords = np.char.strip(fixed['keyword'])
    keywords[list(free)] = [words[0].strip() for words in free.values()]
    is_large = np.char.find(keywords, b'*') >= 0
    is_first = ~np.isin(keywords.astype('S1'), [b'', b'+', b'*'])
    kinds = np.append(b'', np.char.rstrip(keywords[is_first], b'* '))
    is_dmig = kinds[np.cumsum(is_first)] == b'DMIG'
    # A damaged line would pass for another card, and take the rest of its column with it.
    for k in np.flatnonzero(~is_dmig & (np.append(False, is_dmig[:-1]) | (np.char.find(keywords, b'DMIG') >= 0))):
        if not _KEYWORD.fullmatch(keywords[k]):
            raise InputError(
                f'line {k + 1}: this is no card with fields of 8 or 16 columns or with commas. Correct it.'
            )
    if not is_dmig.any():
        raise unread('a file without DMIG cards', 'Nastran')
    if any(map(_ELEMENTS.match, set(kinds.tolist()))):
        raise unread('a Nastran input deck, with elements or other files beside its DMIG cards', 'Nastran')
    groups = np.char.strip(_fields(fixed['fields'], free, is_large, is_dmig)).reshape(-1, 4)
    is_start = np.column_stack([is_first, np.zeros_like(is_first)])[is_dmig].ravel()
    is_kept = is_start | (groups != b'').any(axis=1)
    return groups[is_kept], np.repeat(np.flatnonzero(is_dmig) + 1, 2)[is_kept], is_start[is_kept]


def _fields(body: Array, free: dict[int, list[bytes]], is_large: Array, is_dmig: Array) -> Array:
    """Return eight fields for each line of a DMIG card, from its columns 9 to 72 or from between its commas."""
    width = max([16, *(len(word) for words in free.values() for word in words)])
    fields = np.zeros((len(body), 8), f'S{width}')
    fields[is_large, :4] = body[is_large].view('S16').reshape(-1, 4)
    fields[~is_large] = body[~is_large].view('S8').reshape(-1, 8)
    for k, words in free.items():
        count = 4 if is_large[k] else 8
        # One more field may hold the mark of the continuation.
        if is_dmig[k] and not re.fullmatch(rb'\s*(?:[+*A-Z][^,.]*)?[\s,]*', b','.join(words[count + 1 :])):
            raise InputError(f'line {k + 1}: there are more than {count} fields. Move the rest to a continuation line.')
        fields[k] = (words[1 : count + 1] + 8 * [b''])[:8]
    return fields[is_dmig]
