"""Finding the header and the rows of a text table, among titles, settings and comments."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile, groupby, islice, pairwise, takewhile, zip_longest
from statistics import median_high
from typing import NamedTuple

from pymor_spa.errors import InputError, warn
from pymor_spa.io.tables.cells import (
    COMMENT_MARKS,
    DELIMITERS,
    find_delimiter,
    is_prose,
    join_complex,
    number_count,
    split,
    to_number,
)
from pymor_spa.io.tables.headings import Heading, parse_heading

#: A longer line is binary data.
_MAX_LINE_LENGTH = 10_000_000
#: A longer heading is a sentence.
_MAX_HEADING_LENGTH = 200
#: A header lies at most this many lines above its numbers.
_MAX_HEADER_DISTANCE = 50
#: No preamble has more blocks of numbers than this.
_MAX_PREAMBLE_BLOCKS = 50
#: Spreadsheets write these in the place of a number. They begin like a comment, but are none.
_ERROR_VALUES = ('#N/A', '#DIV', '#VALUE', '#REF', '#NUM', '#NAME')
#: These words continue a heading where only spaces separate the headings.
_CONTINUATION = re.compile(r'\s+(in\s+)?([kmgt]?hz|rad(/s)?|deg(rees?)?|°|db\w*|ohms?|part)(?!\S)', re.IGNORECASE)
#: This much may be left of a number where a file is cut off.
_CUT_NUMBER = re.compile(r'[-+]?[\d.,]*(e[-+]?\d*)?', re.IGNORECASE)

#: A line's number and its text.
Line = tuple[int, str]
#: A line's number and its cells.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """The header and the rows of numbers in a text."""

    #: Empty if there is no header.
    headings: list[Heading]
    rows: list[Row]
    delimiter: str | None
    #: The number of cells in a full row.
    width: int
    #: The first line that repeats the header, as each page of a printout or each segment of a run does.
    first_repeat: int | None = None


def find_table(text: str) -> Table:
    """Find the delimiter, the header and the rows. The rows of all pages with the same header are joined."""
    lines = [(number, line) for number, line in enumerate(text.split('\n'), 1) if line.strip(' \t\f,;|"\xa0-=_')]
    if any(len(line) > _MAX_LINE_LENGTH for _, line in lines):
        raise InputError(f'a line is longer than the limit of {_MAX_LINE_LENGTH:,} characters. This is not a table.')
    content = [(number, join_complex(line)) for number, line in lines if not _is_remark(line)]
    delimiter = find_delimiter([line for _, line in content])
    rows = [(number, split(line, delimiter)) for number, line in content]
    counts = {number: number_count(cells) for number, cells in rows}
    # The lines with a frequency and two more numbers at least, and how many cells each has.
    numeric = {number: len(cells) for number, cells in rows if counts[number] >= 3 and not is_prose(cells, delimiter)}
    if not numeric:
        raise InputError('no row has a frequency and two more numbers: real and imaginary part, or gain and phase.')

    header_lines, headings = _best_header(lines, numeric, delimiter)
    if not headings:
        width = median_high(numeric.values())
        start = next((k for k, (number, _) in enumerate(rows) if 2 * counts[number] > width), 0)
        return Table([], _sweep(rows[start:], numeric, 0, width, width), delimiter, width)

    width = len(headings)
    needed = 1 + max(k for k, heading in enumerate(headings) if heading.kind)
    axis = next(k for k, heading in enumerate(headings) if heading.kind == 'frequency')
    repeated_titles = _repeated_titles(lines, numeric, header_lines[0])
    end = lines[-1][0] + 1
    data_rows: list[Row] = []
    for start, stop in pairwise([*header_lines, end]):
        page = [(number, cells) for number, cells in rows if start < number < stop and number not in repeated_titles]
        data_rows += _sweep(page, numeric, axis, needed, width)
    repeats = [*header_lines[1:], *repeated_titles.intersection(counts)]  # comments are not among the counts
    return Table(headings, data_rows, delimiter, width, min(repeats, default=None))


def _repeated_titles(lines: list[Line], numeric: dict[int, int], header_line: int) -> set[int]:
    """Return the later lines that repeat the first header or a line above it, where a page has its title."""
    titles = {line.strip() for number, line in lines if number <= header_line and number not in numeric}
    return {number for number, line in lines if number > header_line and line.strip() in titles}


def _sweep(rows: list[Row], numeric: dict[int, int], axis: int, needed: int, width: int) -> list[Row]:
    """Return the block of rows that look like a sweep. A damaged row belongs to it, so that its line gets named.

    A row has the frequency in the cell `axis`, and from `needed` to `width` cells.
    """

    def continues_block(row: Row) -> bool:
        number, cells = row
        return number in numeric or _could_be_row(cells, needed, width) or all(map(_CUT_NUMBER.fullmatch, cells))

    numeric_rows = [(number, cells) for number, cells in rows if number in numeric]
    rows = list(dropwhile(lambda row: not _could_be_row(row[1], needed, width), rows))
    numeric_rows_left = sum(number in numeric for number, _ in rows)
    if len(numeric_rows) >= 2 * numeric_rows_left:  # the dropped rows are the sweep, not a preamble
        rows = numeric_rows
    block = list(takewhile(continues_block, rows))

    # More numbers may follow only as another table, with a header of its own.
    rest = rows[len(block) :]
    has_own_header = False
    for number, cells in rest:
        if number in numeric and needed <= len(cells) <= width:
            if has_own_header and not _continues_sweep([*(cells for _, cells in block), cells], axis):
                break
            line, words = rest[0]
            raise InputError(
                f'line {line}: {" ".join(words)[:40]!r} interrupts the numbers. If another sweep begins here, save '
                'each sweep in a file of its own. If not, remove the line.'
            )
        if len(cells) >= max(2, needed - 1) and _are_words(cells):
            has_own_header = True
    return block


def _could_be_row(cells: list[str], needed: int, width: int) -> bool:
    """Tell whether these cells could be a row, perhaps a damaged one, of a table with `needed` to `width` cells."""
    count = number_count(cells)
    is_mostly_numbers = 2 * count > len(cells)
    is_full_row = len(cells) == width and (count > 0 or len(set(cells)) == 1)
    has_plausible_length = max(2, needed - 1) <= len(cells) <= width + 1
    if has_plausible_length and (is_mostly_numbers or is_full_row):
        return True
    pieces = re.split(r'[\s;|]+', ' '.join(cells))  # it may have another delimiter
    return len(pieces) == width and number_count(pieces) == width


def _continues_sweep(rows: list[list[str]], axis: int) -> bool:
    """Tell whether the last row continues the sweep, or begins it again."""

    def frequency(row: list[str]) -> float:
        cell = row[axis] if axis < len(row) else ''
        return to_number(cell, '.') or to_number(cell, ',') or 0

    first, last, following = map(frequency, (rows[0], *rows[-2:]))
    keeps_direction = (last - first) * (following - last) >= 0
    return following == first or keeps_direction


def _is_remark(line: str) -> bool:
    """Tell whether a line is a comment or the word END."""
    line = line.strip().lstrip('"')
    if line.strip(',;').upper() == 'END':
        return True
    is_error_value = line.upper().startswith(_ERROR_VALUES)
    is_overflow = line.startswith('***') and number_count(re.split(r'[\s,;]+', line)) >= 2  # Fortran's, for a number
    return line.startswith(COMMENT_MARKS) and not is_error_value and not is_overflow


class _Candidate(NamedTuple):
    """A header that stands above a block of numbers."""

    line: int
    headings: list[Heading]
    #: Whether the block has several rows. A header above a single row may name settings.
    is_above_sweep: bool

    @property
    def names_values(self) -> bool:
        return any(heading.holds_values for heading in self.headings)


def _best_header(lines: list[Line], numeric: dict[int, int], delimiter: str | None) -> tuple[list[int], list[Heading]]:
    """Return all lines on which the best header stands, and its headings. Warn of other tables.

    The best is the first that names values and stands above a sweep.
    """
    candidates = list(_header_candidates(lines, numeric, delimiter))
    if not candidates:
        return [], []
    best = max(candidates, key=lambda each: (each.names_values, each.is_above_sweep))
    for each in candidates:
        if each.names_values and each.is_above_sweep and each.headings != best.headings:
            warn(
                f'The table at line {each.line} is not read, only that at line {best.line}. To read it, save it on '
                'its own.'
            )
    return sorted({each.line for each in candidates if each.headings == best.headings}), best.headings


def _header_candidates(lines: list[Line], numeric: dict[int, int], delimiter: str | None) -> Iterator[_Candidate]:
    """Yield the header above each of the first blocks of numbers, if it has one."""
    blocks = groupby(lines, key=lambda line: line[0] in numeric)  # text and numbers alternate
    above: list[Line] = []
    for is_numeric, group in islice(blocks, 2 * _MAX_PREAMBLE_BLOCKS):
        block = list(group)
        if is_numeric:
            width = median_high(numeric[number] for number, _ in block)
            header = _header(above, width, delimiter)
            if header is not None:
                yield _Candidate(*header, is_above_sweep=len(block) > 1)
        above = [*above, *block[-_MAX_HEADER_DISTANCE:]][-_MAX_HEADER_DISTANCE:]


def _header(lines: list[Line], width: int, delimiter: str | None) -> tuple[int, list[Heading]] | None:
    """Find the last header among these lines for rows of this `width`. Return its last line, and its headings."""
    texts = [re.sub(r'^"([^"]*)"$', r'\1', line.strip(' \f')).lstrip('#%!/* ') for _, line in lines]
    for k in reversed(range(len(lines))):
        above = texts[k - 1] if k else ''
        readings = [list(map(parse_heading, names)) for names in _readings(texts[k], above, delimiter)]
        headings = _credible_reading(readings, width)
        if headings is not None:
            return lines[k][0], headings
    return None


def _credible_reading(readings: list[list[Heading]], width: int) -> list[Heading] | None:
    """Choose, among the ways to read one line, a header for rows of this `width`."""
    with_frequency = [headings for headings in readings if any(heading.kind == 'frequency' for heading in headings)]
    for headings in with_frequency:
        if len(headings) == width:
            return headings
    # Rows may lack their last cells, or be damaged. Then only a header that names enough is believed.
    for headings in with_frequency:
        if sum(heading.kind is not None for heading in headings) >= 3:
            return headings
    # Before two columns of values, an unknown heading can only be the frequency.
    for headings in readings:
        if len(headings) == width == 3:
            first, *rest = headings
            if first.kind is None and all(heading.holds_values for heading in rest):
                return [Heading('frequency', text=first.text), *rest]
    return None


def _readings(text: str, above: str, delimiter: str | None) -> Iterator[list[str]]:
    """Yield the ways to split a line into headings. Units may have a line of their own, under the names."""
    for mark in (delimiter, *DELIMITERS):
        cells = split(text, mark)
        names = split(above, mark)
        if not _are_words(cells):
            continue
        ends_in_empty_cell = mark is not None and text.endswith(mark)
        fits_under_names = len(names) >= len(cells) if ends_in_empty_cell else len(names) == len(cells)
        if fits_under_names and _are_words(names) and any(map(_is_unit, cells)):
            yield [f'{name} ({unit})' if unit else name for name, unit in zip_longest(names, cells)]
        yield cells
    at_wide_gaps = split(re.sub(r'\s{2,}', '\t', text), '\t')
    with_units_joined = split(_CONTINUATION.sub(r' (\2)', text), None)
    for cells in (at_wide_gaps, with_units_joined):
        if _are_words(cells):
            yield cells


def _are_words(cells: list[str]) -> bool:
    """Tell whether these cells could be headings. A list of more than three may end in a stray number."""
    has_numbers = number_count(cells[:-1] if len(cells) > 3 else cells) > 0
    return not has_numbers and all(len(cell) <= _MAX_HEADING_LENGTH for cell in cells)


def _is_unit(cell: str) -> bool:
    return len(cell) <= len('[radian/s]') and parse_heading(cell).unit is not None
