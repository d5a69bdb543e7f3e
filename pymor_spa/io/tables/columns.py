"""The columns of a table: their numbers, and what kind of value each holds where the header does not say."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pymor_spa.errors import InputError, warn
from pymor_spa.io.tables.cells import complex_parts, decimal_mark, looks_like_number, to_number
from pymor_spa.io.tables.headings import COMPLEX_FORMS, Heading, parse_heading, settled_unit
from pymor_spa.io.tables.layout import Table
from pymor_spa.linalg.basics import Array

#: Messages suggest this header.
EXAMPLE_HEADER = 'freq_hz,H11_re,H11_im,H12_re,H12_im'

#: These file endings stand for a header: a loudspeaker's impedance, and its sound pressure.
_IMPLIED_HEADERS = {'.zma': ('Hz', 'magnitude', 'deg'), '.frd': ('Hz', 'dB', 'deg')}
#: Beside a phase, such a heading means the magnitude.
_IMMITTANCE = re.compile(r'(impedance|admittance|[zy])(?![a-z\d])', re.IGNORECASE)
#: These are a resistance and a reactance, or a conductance and a susceptance. Single letters need their unit, since a
#: lock-in amplifier's R and X are in volts.
_IMMITTANCE_PARTS = {
    're': re.compile(r'(?i)resistance|conductance|^rs?\W+(ohm|ω|Ω)|^gp?\W+(s|siemens)\b'),
    'im': re.compile(r'(?i)reactance|susceptance|^xs?\W+(ohm|ω|Ω)|^bp?\W+(s|siemens)\b'),
}
#: The square of a larger gain overflows.
_MAX_DECIBELS = 3000

#: A column before the decimal mark is known: its heading, its place in the file and its cells.
_TextColumn = tuple[Heading, int, list[str]]


@dataclass(frozen=True, eq=False)
class Column:
    """A column of real numbers: one of the file, or one part of a column of complex numbers."""

    heading: Heading
    #: The place in the file, from 0. The two parts of a complex number have the same.
    index: int
    cells: list[str]
    #: Numbers are read on demand, so that a bad cell in a column that is not used does no harm.
    read: Callable[['Column'], Array]

    @cached_property
    def values(self) -> Array:
        return self.heading.sign * self.read(self)

    @property
    def is_constant(self) -> bool:
        return len(self.cells) > 1 and len(set(self.cells)) == 1

    def with_kind(self, kind: str | None) -> 'Column':
        return replace(self, heading=replace(self.heading, kind=kind))


def columns_of(table: Table) -> list[Column]:
    """Return the file's columns, and two for each that holds complex numbers."""
    _check_row_lengths(table)
    texts: list[_TextColumn] = []
    for index, heading in enumerate(table.headings or [Heading(None)] * table.width):
        cells = [row[index] if index < len(row) else '' for _, row in table.rows]
        texts += _real_columns(heading, index, cells)

    # Only the columns that may be used decide on the decimal mark.
    lines = [line for line, _ in table.rows]
    names_no_values = not any(heading.holds_values for heading, _, _ in texts)
    numbered_cells = (
        (line, cell)
        for heading, _, cells in texts
        if heading.kind or (names_no_values and looks_like_number(cells[0]))
        for line, cell in zip(lines, cells, strict=True)
    )
    read = partial(_read_numbers, lines, decimal_mark(numbered_cells, table.delimiter))
    return [Column(heading, index, cells, read) for heading, index, cells in texts]


def with_assumed_header(columns: list[Column], suffix: str, form: str | None, unit: str | None) -> list[Column]:
    """Name the three columns of a table without a header."""
    width = columns[-1].index + 1
    columns = _without_surplus(columns)
    if len(columns) != 3:
        raise InputError(f'there are {width} columns and no header that names them. Add one, such as {EXAMPLE_HEADER}')
    if columns[1].heading.kind:  # the two parts of complex numbers have their kinds already
        return [columns[0].with_kind('frequency'), *columns[1:]]
    if suffix in _IMPLIED_HEADERS and form is None:
        headings = map(parse_heading, _IMPLIED_HEADERS[suffix])
        return [replace(column, heading=heading) for column, heading in zip(columns, headings, strict=True)]
    settled_unit(None, unit, 'unit')  # a missing unit is reported before the warning
    if form is None:
        warn('The table has no header. Reading it as frequency, real part, imaginary part; if not, pass columns.')
    kinds = ('frequency', *COMPLEX_FORMS[form or 're_im'])
    return [column.with_kind(kind) for column, kind in zip(columns, kinds, strict=True)]


def in_form(columns: list[Column], form: str) -> list[Column]:
    """Return the frequencies and the columns of the `form` that the user has named.

    The form names two columns whose headings say nothing, or says that a gain is in decibels.
    """
    wanted = COMPLEX_FORMS[form]
    kinds = [column.heading.kind for column in columns]
    if form == 'db_phase' and 'db' not in kinds:
        kinds = ['db' if kind == 'mag' else kind for kind in kinds]
    others = [k for k, kind in enumerate(kinds) if kind != 'frequency']
    if len(others) == 2:
        for k, name in zip(others, wanted, strict=True):
            kinds[k] = kinds[k] or name
    if not set(wanted) <= set(kinds):
        raise InputError(f'the header contradicts columns={form!r}. Leave out columns, or correct it.')
    kept = (*wanted, 'frequency')
    return [column.with_kind(kind) for column, kind in zip(columns, kinds, strict=True) if kind in kept]


def with_immittances_named(columns: list[Column]) -> list[Column]:
    """If no heading names a real part or a gain, look for the parts or the magnitude of an impedance or admittance."""
    if any(column.heading.kind in ('re', 'mag', 'db') for column in columns):
        return columns
    parts = [_immittance_part(column.heading) for column in columns]
    if 're' in parts and 'im' in parts:
        return [column.with_kind(part or column.heading.kind) for column, part in zip(columns, parts, strict=True)]
    return [column.with_kind('mag') if _is_plain_immittance(column.heading) else column for column in columns]


def _immittance_part(heading: Heading) -> str | None:
    return next((kind for kind, words in _IMMITTANCE_PARTS.items() if words.search(heading.text)), None)


def _is_plain_immittance(heading: Heading) -> bool:
    return heading.kind is None and _IMMITTANCE.match(heading.text) is not None


def _check_row_lengths(table: Table) -> None:
    """Raise if a row is too long, or ends before the last column whose heading is understood."""
    if table.headings:
        needed = 1 + max((k for k, heading in enumerate(table.headings) if heading.kind), default=0)
    else:
        needed = table.width
    for line, cells in table.rows:
        if not needed <= len(cells) <= table.width:
            is_cut = len(cells) < table.width and line == table.rows[-1][0]
            remedy = 'The file looks truncated; save it again.' if is_cut else 'Correct or remove the line.'
            raise InputError(f'line {line}: there are {len(cells)} cells instead of {table.width}. {remedy}')


def _real_columns(heading: Heading, index: int, cells: list[str]) -> list[_TextColumn]:
    """Return a column of the file as it is, or as two if it holds complex numbers."""
    parsed = [complex_parts(cell) for cell in cells]
    form = next((parts[0] for parts in parsed if parts), None)
    if form is None or heading.kind == 'frequency':  # SPICE may write the frequency as a complex number
        return [(heading, index, [_as_real(cell, parts) for cell, parts in zip(cells, parsed, strict=True)])]
    if form != 're_im' and heading.sign < 0:
        raise InputError(f'the minus sign in {heading.text!r} is unclear for a gain and a phase. Remove it.')

    # A real number is complex too. Any other cell stays whole, and is reported when it is read.
    missing_part = '0' if form == 're_im' else ''
    pairs = [
        parts[1:] if parts and parts[0] == form else (cell, missing_part)
        for cell, parts in zip(cells, parsed, strict=True)
    ]
    return [
        (replace(heading, kind=kind, unit='deg' if kind == 'phase' else None), index, [pair[k] for pair in pairs])
        for k, kind in enumerate(COMPLEX_FORMS[form])
    ]


def _as_real(cell: str, parts: tuple[str, str, str] | None) -> str:
    """Return the real part of a cell whose imaginary part is 0, and any other cell as it is."""
    if parts is None:
        return cell
    form, first, second = parts
    return first if form == 're_im' and to_number(second, '.') == 0 else cell


def _read_numbers(lines: list[int], mark: str, column: Column) -> Array:
    """Convert the cells of a column, which stand on these `lines` and have this decimal `mark`."""
    in_db = column.heading.kind == 'db'
    sign = column.heading.sign
    values = np.zeros(len(lines))
    for i, cell in enumerate(column.cells):
        if in_db and sign > 0 and cell.lower() == '-inf':  # a gain of 0
            values[i] = -np.inf
            continue
        value = to_number(cell, mark)
        overflows = in_db and value is not None and sign * value > _MAX_DECIBELS
        if value is None or not np.isfinite(value) or overflows:
            raise InputError(
                f'line {lines[i]}: {cell[:40]!r} in column {column.index + 1} is not a finite number like '
                f'-1{mark}5e-3. Correct the cell, or remove the line.'
            )
        values[i] = value
    return values


def _without_surplus(columns: list[Column]) -> list[Column]:
    """Of more than three columns, drop those that repeat the frequency, and constant ones at the end."""
    if len(columns) > 3:
        columns = [columns[0], *(column for column in columns[1:] if column.cells != columns[0].cells)]
    if len(columns) > 3:
        varying = [column for column in columns if column.heading.kind or not column.is_constant]
        if varying == columns[:3]:  # a constant in between may be a part of H
            return varying
    return columns
