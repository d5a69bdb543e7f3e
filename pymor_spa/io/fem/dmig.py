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
from pymor_spa.io.formats import unreadable_file_error
from pymor_spa.linalg.basics import Array

#: A header card has this form for a general square matrix.
_SQUARE = 1
#: A header card has this form for a symmetric matrix.
_SYMMETRIC = 6
#: The exponent of a number may have an E, a D or only its sign.
_NUMBER = re.compile(rb'[-+]?(?:\d+\.?\d*|\.\d+)(?:(?:[ED][-+]?|[-+])\d+)?')
#: The names of the matrices begin like this. K4 is the structural damping.
_NAME_PREFIXES = {'stiffness': 'K(?!4)|STIF', 'mass': 'M', 'damping': 'B|DAMP'}
#: With a superelement, Nastran punches lists of its unknowns, and matrices that recover results from them.
_BOOKKEEPING = re.compile(r'R?VA\w*|M(?:UG|ES|EF|EE|QG|QMG)1\w*')
#: The first field of any card looks like this.
_KEYWORD = re.compile(rb'[A-Z]\w*\*?|BEGIN .*')
#: After its fields, a line in free-field format may have one more, with the mark of the continuation.
_CONTINUATION_MARK = re.compile(rb'\s*(?:[+*A-Z][^,.]*)?[\s,]*')
#: Beside elements or other files, DMIG cards are only a part of the model.
_ELEMENTS = re.compile(rb'C(?:BAR|BEAM|BUSH|ELAS|HEXA|MASS|ONM|PENTA|QUAD|ROD|SHEAR|TETRA|TRIA)|INCLUDE')


class Punch:
    """The matrices in one punch file.

    The cards are kept as a table with one row for each group of four fields. Their numbers are converted only when a
    matrix is asked for.
    """

    def __init__(self, text: str) -> None:
        self._groups, self._line_numbers, starts_card = _field_groups(text)
        #: For each group, the row at which its card starts.
        self._card_starts = np.flatnonzero(starts_card)[np.cumsum(starts_card) - 1]
        #: For each group, the name of its matrix.
        self._names = self._groups[self._card_starts, 0]
        is_in_header = self._groups[self._card_starts, 1] == b'0'
        self._is_entry = ~starts_card & ~is_in_header
        #: The matrices whose entries have been asked for.
        self._used: set[str] = set()

        headers = np.flatnonzero(starts_card & is_in_header)
        names = [name.decode() for name in self._names[headers]]
        #: The form of each matrix, by its name.
        self.forms = dict(zip(names, self._numbers(headers, 2), strict=True))

        is_new = np.array([name not in names[:k] for k, name in enumerate(names)])
        self._check(headers, is_new, 'repeats a header')
        has_header = np.isin(self._names, self._names[headers])
        self._check(self._card_starts, has_header, 'is a column without a header card')
        header_tails = np.flatnonzero(~starts_card & is_in_header)
        self._check(header_tails, self._groups[header_tails, 2] == b'', 'is a header that runs on into entries')

    def name_of(self, role: str, *, is_dedicated: bool) -> str | None:
        """Return the matrix whose name says that it is the stiffness, the mass or the damping.

        In a file that is dedicated to one of these, a single matrix may have any name.
        """
        squares = [name for name, form in self.forms.items() if form in (_SQUARE, _SYMMETRIC)]
        may_have_any_name = is_dedicated and len(squares) == 1
        found = [name for name in squares if may_have_any_name or re.match(_NAME_PREFIXES[role], name)]
        remedy = f'Give its name or its file as {role}= (--{role}).'
        if len(found) > 1:
            raise InputError(f'the {role} matrix is in doubt, among {", ".join(found)}. {remedy}')
        is_required = is_dedicated or role != 'damping'
        if not found and is_required:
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
        cards, card_of_row = np.unique(self._card_starts[rows], return_inverse=True)
        self._check(cards, self._groups[cards, 3] == b'', 'has a field out of its place')
        self._check(rows, self._has_point(rows, 2), 'lacks a value with a decimal point')
        # The last digit of a value that is out of its place would pass for an imaginary part of 0.
        with_imaginary_part = rows[self._groups[rows, 3] != b'']
        self._check(with_imaginary_part, self._has_point(with_imaginary_part, 3), 'has a field out of its place')
        if self._numbers(with_imaginary_part, 3).any():
            raise InputError(f'{name} is complex. Export a real matrix, without structural damping.')
        row_unknowns = self._nodes_and_directions(rows, 0)
        column_unknowns = self._nodes_and_directions(cards, 1)[card_of_row]
        return np.column_stack([row_unknowns, column_unknowns, self._numbers(rows, 2)])

    def unused(self) -> list[str]:
        """Return the matrices that have not been asked for, other than Nastran's own bookkeeping."""
        return [name for name in self.forms if name not in self._used and not _BOOKKEEPING.fullmatch(name)]

    def _has_point(self, rows: Array, field: int) -> Array:
        return np.char.find(self._groups[rows, field], b'.') >= 0

    def _nodes_and_directions(self, rows: Array, field: int) -> Array:
        """Return two columns: the nodes in this field of these groups, and the directions in the next."""
        nodes = self._numbers(rows, field)
        directions = self._numbers(rows, field + 1)
        is_valid = (nodes >= 1) & (nodes == np.rint(nodes)) & np.isin(directions, range(7))
        self._check(rows, is_valid, 'lacks a node with a direction from 0 to 6')
        return np.column_stack([nodes, directions])

    def _numbers(self, rows: Array, field: int) -> Array:
        """Return the numbers in one field of these groups. A blank is 0."""
        words = np.where(self._groups[rows, field] == b'', b'0', self._groups[rows, field]).tolist()
        if not words:
            return np.zeros(0)
        try:
            return fortran_numbers(b'\n'.join(words).decode(), '\n')
        except ValueError:
            self._check(rows, np.array([bool(_NUMBER.fullmatch(word)) for word in words]), 'has a faulty number')
            raise

    def _check(self, rows: Array, is_right: Array, fault: str) -> None:
        """Raise unless all these groups are right, and name the line of the first that is not."""
        if not is_right.all():
            line = self._line_numbers[rows[is_right.argmin()]]
            raise InputError(f'line {line}: this card {fault}. Export the file again.')


def _field_groups(text: str) -> tuple[Array, Array, Array]:
    """Return the filled groups of four fields on the DMIG cards, their lines, and which of them start a card."""
    lines = ascii_bytes(re.sub(r'\$.*', '', text)).upper().expandtabs(8).split(b'\n')
    fixed = np.array(lines, 'S72').view([('keyword', 'S8'), ('fields', 'S64')])
    # The lines in free-field format, split at their commas.
    free = {k: line.split(b',') for k, line in enumerate(lines) if b',' in line} if ',' in text else {}
    keywords = np.char.strip(fixed['keyword'])
    keywords[list(free)] = [words[0].strip() for words in free.values()]
    is_large = np.char.find(keywords, b'*') >= 0
    is_first_line = ~np.isin(keywords.astype('S1'), [b'', b'+', b'*'])
    is_dmig = _dmig_lines(keywords, is_first_line)

    # Each line gives two groups, of which the second is empty in large-field format.
    groups = np.char.strip(_fields(fixed['fields'], free, is_large, is_dmig)).reshape(-1, 4)
    line_numbers = np.repeat(np.flatnonzero(is_dmig) + 1, 2)
    starts_card = np.column_stack([is_first_line, np.zeros_like(is_first_line)])[is_dmig].ravel()
    is_kept = starts_card | (groups != b'').any(axis=1)
    return groups[is_kept], line_numbers[is_kept], starts_card[is_kept]


def _dmig_lines(keywords: Array, is_first_line: Array) -> Array:
    """Tell for each line whether it belongs to a DMIG card. Raise unless those cards are the whole model."""
    card_types = np.append(b'', np.char.rstrip(keywords[is_first_line], b'* '))
    is_dmig = card_types[np.cumsum(is_first_line)] == b'DMIG'
    # A damaged line would pass for another card, and take the rest of its column with it.
    follows_dmig = np.append(False, is_dmig[:-1])
    mentions_dmig = np.char.find(keywords, b'DMIG') >= 0
    for k in np.flatnonzero(~is_dmig & (follows_dmig | mentions_dmig)):
        if not _KEYWORD.fullmatch(keywords[k]):
            raise InputError(
                f'line {k + 1}: this is no card with fields of 8 or 16 columns or with commas. Correct it.'
            )
    if not is_dmig.any():
        raise unreadable_file_error('a file without DMIG cards', 'Nastran')
    if any(map(_ELEMENTS.match, set(card_types.tolist()))):
        raise unreadable_file_error(
            'a Nastran input deck, with elements or other files beside its DMIG cards', 'Nastran'
        )
    return is_dmig


def _fields(body: Array, free: dict[int, list[bytes]], is_large: Array, is_dmig: Array) -> Array:
    """Return eight fields for each line of a DMIG card, from its columns 9 to 72 or from between its commas."""
    width = max([16, *(len(word) for words in free.values() for word in words)])
    fields = np.zeros((len(body), 8), f'S{width}')
    fields[is_large, :4] = body[is_large].view('S16').reshape(-1, 4)
    fields[~is_large] = body[~is_large].view('S8').reshape(-1, 8)
    for k, words in free.items():
        count = 4 if is_large[k] else 8
        if is_dmig[k] and not _CONTINUATION_MARK.fullmatch(b','.join(words[count + 1 :])):
            raise InputError(f'line {k + 1}: there are more than {count} fields. Move the rest to a continuation line.')
        fields[k] = (words[1 : count + 1] + 8 * [b''])[:8]
    return fields[is_dmig]
