"""Finding the header and the rows of a text table, among titles, settings and comments."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile, groupby, islice, pairwise, takewhile, zip_longest
from statistics import median_high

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

#: A longer line is binary data, and a longer heading is a sentence.
_LONGEST_LINE, _LONGEST_HEADING = 10_000_000, 200
#: A header lies this close above its numbers, and no preamble has more blocks of numbers than that.
_NEAR = 50
#: Words that continue a heading where only spaces separate the headings.
_CONTINUATION = re.compile(r'\s+(in\s+)?([kmgt]?hz|rad(/s)?|deg(rees?)?|°|db\w*|ohms?|part)(?!\S)', re.IGNORECASE)
#: What may be left of a number where a file is cut off.
_CUT_NUMBER = re.compile(r'[-+]?[\d.,]*(e[-+]?\d*)?', re.IGNORECASE)

#: A line's number, and its text or its cells.
Line = tuple[int, str]
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    #: Empty if there is no header.
    headings: list[Heading]
    rows: list[Row]
    delimiter: str | None
    width: int
    #: The first line that repeats the header, as each page of a printout or each segment of a run does.
    repeat: int | None = None


def find_layout(text: str) -> Layout:
    lines = [(number, line) for number, line in enumerate(text.split('\n'), 1) if line.strip(' \t\f,;|"\xa0-=_')]
    if any(len(line) > _LONGEST_LINE for _, line in lines):
        raise InputError(f'a line is longer than the limit of {_LONGEST_LINE:,} characters. This is not a table.')
    content = [(number, join_complex(line)) for number, line in lines if not _is_remark(line)]
    delimiter = find_delimiter([line for _, line in content])
    rows = [(number, split(line, delimiter)) for number, line in content]
    counts = {number: number_count(cells) for number, cells in rows}
    widths = {number: len(cells) for number, cells in rows if counts[number] >= 3 and not is_prose(cells, delimiter)}
    if not widths:
        raise InputError('no row has a frequency and two more numbers: real and imaginary part, or gain and phase.')
    starts, headings = _best_header(lines, widths, delimiter)
    width = len(headings) or median_high(widths.values())
    if not headings:
        start = next((k for k, (number, _) in enumerate(rows) if 2 * counts[number] > width), 0)
        return Layout([], _sweep(rows[start:], widths, 0, width, width), delimiter, width)
    needed = 1 + max(k for k, heading in enumerate(headings) if heading.kind)
    axis = next(k for k, heading in enumerate(headings) if heading.kind == 'frequency')
    # A page's title stands above its header.
    titles = {line.strip() for number, line in lines if number <= starts[0] and number not in widths}
    repeats = {number for number, line in lines if number > starts[0] and line.strip() in titles}
    parts = (
        [row for row in rows if start < row[0] < stop and row[0] not in repeats]
        for start, stop in pairwise([*starts, lines[-1][0] + 1])
    )
    rows = [row for part in parts for row in _sweep(part, widths, axis, needed, width)]
    return Layout(headings, rows, delimiter, width, min([*starts[1:], *repeats.intersection(counts)], default=None))


def _sweep(rows: list[Row], widths: dict[int, int], axis: int, needed: int, width: int) -> list[Row]:
    """Return the block of rows that look like a sweep. A damaged row belongs to it, so that its line gets named.

    A row has the frequency in the cell `axis`, and from `needed` to `width` cells.
    """

    def is_row(cells: list[str]) -> bool:
        count, is_full = number_count(cells), len(cells) == width
        is_numeric = 2 * count > len(cells) or (is_full and (count > 0 or len(set(cells)) == 1))
        pieces = re.split(r'[\s;|]+', ' '.join(cells))  # it may have another delimiter
        return (is_numeric and max(2, needed - 1) <= len(cells) <= width + 1) or number_count(pieces) == len(
            pieces
        ) == width

    numeric, rows = [row for row in rows if row[0] in widths], list(dropwhile(lambda row: not is_row(row[1]), rows))
    if len(numeric) >= 2 * sum(number in widths for number, _ in rows):  # the misfits are the sweep, not a preamble
        rows = numeric
    block = list(
        takewhile(lambda row: row[0] in widths or is_row(row[1]) or all(map(_CUT_NUMBER.fullmatch, row[1])), rows)
    )
    has_own_header = False
    for number, cells in rows[len(block) :]:
        if number in widths and needed <= len(cells) <= width:
            if has_own_header and not _goes_on([*(cells for _, cells in block), cells], axis):
                break
            line, words = rows[len(block)]
            raise InputError(
                f'line {line}: {" ".join(words)[:40]!r} interrupts the numbers. If another sweep begins here, save '
                'each sweep in a file of its own. If not, remove the line.'
            )
        has_own_header |= len(cells) >= max(2, needed - 1) and _are_words(cells)
    return block


def _goes_on(rows: list[list[str]], axis: int) -> bool:
    """Tell whether the last row continues the sweep, or begins it again."""
    cells = (row[axis] if axis < len(row) else '' for row in (rows[0], *rows[-2:]))
    first, last, following = (to_number(cell, '.') or to_number(cell, ',') or 0 for cell in cells)
    return following == first or (last - first) * (following - last) >= 0


def _is_remark(line: str) -> bool:
    line = line.strip().lstrip('"')
    is_error_value = line.upper().startswith(('#N/A', '#DIV', '#VALUE', '#REF', '#NUM', '#NAME'))  # from a spreadsheet
    is_overflow = line.startswith('***') and number_count(re.split(r'[\s,;]+', line)) >= 2  # Fortran's, for a number
    return (line.startswith(COMMENT_MARKS) and not is_error_value and not is_overflow) or (
        line.strip(',;').upper() == 'END'
    )


def _best_header(lines: list[Line], widths: dict[int, int], delimiter: str | None) -> tuple[list[int], list[Heading]]:
    """Return the first header that stands above a sweep, and its lines. One above a single row may name settings."""
    found: list[tuple[tuple[bool, bool], int, list[Heading]]] = []
    above: list[Line] = []
    for is_numeric, group in islice(groupby(lines, key=lambda line: line[0] in widths), 2 * _NEAR):
        block = list(group)
        if is_numeric and (header := _header(above, median_high(widths[number] for number, _ in block), delimiter)):
            names_values = any(heading.holds_values for heading in header[1])
            found.append(((names_values, len(block) > 1), *header))
        above = [*above, *block[-_NEAR:]][-_NEAR:]
    if not found:
        return [], []
    best = max(found, key=lambda entry: entry[0])
    for rank, number, headings in found:
        if all(rank) and headings != best[2]:
            warn(
                f'The table at line {number} is not read, only that at line {best[1]}. To read it, save it on its own.'
            )
    return sorted({number for _, number, headings in found if headings == best[2]}), best[2]


def _header(lines: list[Line], width: int, delimiter: str | None) -> tuple[int, list[Heading]] | None:
    """Return the number of the header's last line, and its headings."""
    texts = [re.sub(r'^"([^"]*)"$', r'\1', line.strip(' \f')).lstrip('#%!/* ') for _, line in lines]
    for k in reversed(range(len(lines))):
        readings = [
            list(map(parse_heading, names)) for names in _readings(texts[k], texts[k - 1] if k else '', delimiter)
        ]
        options = [headings for headings in readings if any(heading.kind == 'frequency' for heading in headings)]
        exact = [headings for headings in options if len(headings) == width]
        # Rows may lack their last cells, or be damaged. Then only a header that names enough is believed.
        telling = [headings for headings in options if sum(heading.kind is not None for heading in headings) >= 3]
        if exact or telling:
            return lines[k][0], (exact or telling)[0]
        for first, *rest in (headings for headings in readings if len(headings) == width == 3):
            if first.kind is None and all(heading.holds_values for heading in rest):  # only the frequency is left
                return lines[k][0], [Heading('frequency', text=first.text), *rest]
    return None


def _readings(text: str, above: str, delimiter: str | None) -> Iterator[list[str]]:
    """Yield the ways to split a line into headings. Units may have a line of their own, under the names."""
    for mark in (delimiter, *DELIMITERS):
        cells, names = split(text, mark), split(above, mark)
        if _are_words(cells):
            fits = len(names) == len(cells) or (len(names) > len(cells) and mark and text.endswith(mark))
            if fits and _are_words(names) and any(map(_is_unit, cells)):
                yield [f'{name} ({unit})' if unit else name for name, unit in zip_longest(names, cells)]
            yield cells
    for cells in (split(re.sub(r'\s{2,}', '\t', text), '\t'), split(_CONTINUATION.sub(r' (\2)', text), None)):
        if _are_words(cells):
            yield cells


def _are_words(cells: list[str]) -> bool:
    """A list of names may end in a stray number."""
    return (
        number_count(cells[:-1] if len(cells) > 3 else cells) == 0
        and max(map(len, cells), default=0) <= _LONGEST_HEADING
    )


def _is_unit(cell: str) -> bool:
    return len(cell) <= len('[radian/s]') and parse_heading(cell).unit is not None
