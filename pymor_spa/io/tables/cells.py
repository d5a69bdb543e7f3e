"""Splitting a text table into cells, and reading numbers as spreadsheets write them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from pymor_spa.errors import InputError

#: None stands for runs of white space.
DELIMITERS = (';', '\t', ',', '|', None)
COMMENT_MARKS = ('#', '%', '!', '//', '*')

#: Room for the largest double precision number, written without an exponent.
_LONGEST_NUMBER = 400
_NUMBER_LIKE = re.compile(r"[-+]?[.,]?\d(?:[\d.,' ]*\d)?\.?(?:[ed][-+]?\d+)?", re.IGNORECASE)
_PLAIN = re.compile(r'[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?')
_COULD_BE_GROUPED = re.compile(r'[-+]?[1-9]\d{0,2}[.,]\d{3}')
_GROUPS = re.compile(r"^[-+]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?=\.|$)")
_UNSIGNED = r'(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?'
_POINTED = r'[-+]?\d+\.\d+(?:e[-+]?\d+)?'
_CARTESIAN = re.compile(rf'\(?(?:([-+]?{_UNSIGNED})(?=[-+]))?\+?(-?{_UNSIGNED})\*?[ij]\)?', re.IGNORECASE)
_POLAR = re.compile(rf'([-+]?{_UNSIGNED})(db)?∠([-+]?{_UNSIGNED})°?', re.IGNORECASE)
#: SPICE's (-3.0dB,-45.0°). In another code page, the degree sign is any one or two characters beyond ASCII.
_SPICE_POLAR = re.compile(rf'\(({_POINTED}(?:db)?),({_POINTED})(?:[^\0-~]{{1,2}}|\?)\)', re.IGNORECASE)
_SPICE_PAIR = re.compile(rf'(?<=\s)({_POINTED}),\s*({_POINTED})(?!\S)', re.IGNORECASE)
_SPACED_SIGN = re.compile(rf'(?<=\d) ([-+]) (?={_UNSIGNED}[ij]\b)', re.IGNORECASE)
_LOOKALIKES = str.maketrans({'−': '-', '–': '-', '\xa0': ' ', '\u202f': ' ', '\u2009': ' ', '’': "'", '\u200b': None})
_SWAP_MARKS = str.maketrans('.,', ',.')


def split(line: str, delimiter: str | None) -> list[str]:
    """Return the trimmed cells, without the empty ones at the end."""
    line = line.translate(_LOOKALIKES)
    if delimiter is None:
        # A unit in brackets belongs to the name before it.
        cells = (
            re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]{0,40}[)\]])*', line) if re.search('["([]', line) else line.split()
        )
    elif '"' in line:
        cells = next(csv.reader([line.replace('\0', '?')], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [_unquoted(cell.strip()) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _unquoted(cell: str) -> str:
    """A quote at the end alone is a prime, as in Z'."""
    return cell[1:].removesuffix(cell[0]).strip() if cell.startswith(('"', "'")) else cell


def join_complex(line: str) -> str:
    """Rewrite complex numbers that have a comma or spaces inside, so that each stays in one cell."""
    line = _SPICE_POLAR.sub(r'\1∠\2', _SPACED_SIGN.sub(r'\1', line))
    if re.match(r'\s*[-+.\de]+\s+[-+\d]', line, re.IGNORECASE):  # the comma is not the delimiter
        line = _SPICE_PAIR.sub(lambda pair: f'{pair[1]}+{pair[2].lstrip("+")}i', line)
    return line


def complex_parts(cell: str) -> tuple[str, str, str] | None:
    """Return the layout and the two numbers of a cell such as 1-2i or -3dB∠45."""
    if len(cell) > _LONGEST_NUMBER:
        return None
    if cell.endswith(tuple('ijIJ)')) and (match := _CARTESIAN.fullmatch(cell)):
        return 're_im', match[1] or '0', match[2]
    if '∠' in cell and (match := _POLAR.fullmatch(cell)):
        return 'db_phase' if match[2] else 'mag_phase', match[1], match[3]
    return None


def number_count(cells: Iterable[str]) -> int:
    """A complex number counts twice."""
    return sum(looks_like_number(cell) or 2 * (complex_parts(cell) is not None) for cell in cells)


def is_prose(cells: Sequence[str], delimiter: str | None) -> bool:
    """Split at its spaces, a heading such as "Channel 1 Gain" has a number too, but more words."""
    return delimiter is None and 2 * number_count(cells) < len(cells)


def looks_like_number(cell: str) -> bool:
    return len(cell) <= _LONGEST_NUMBER and _NUMBER_LIKE.fullmatch(cell) is not None


def find_delimiter(lines: Sequence[str]) -> str | None:
    """Return the delimiter that splits the most of the last lines into numbers."""

    def score(delimiter: str | None) -> int:
        rows = [row for line in lines[-200:] if not is_prose(row := split(line, delimiter), delimiter)]
        counts = [number_count(cell for cell in row if not re.search(r'[.,]\d+ |,\d+,', cell)) for row in rows]
        return sum(count >= 2 for count in counts) + sum(count >= 3 for count in counts)

    return max(DELIMITERS, key=score)


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str | None) -> str:
    """Decide between 1,234.5 and 1.234,5 for a whole table, given its cells with their line numbers."""
    votes: Counter[str] = Counter()
    ambiguous = None
    for line, cell in cells:
        last = max('.,', key=cell.rfind)
        if last not in cell:
            continue
        if _COULD_BE_GROUPED.fullmatch(cell):
            ambiguous = ambiguous or (line, cell, last)
        else:
            votes[last if cell.count(last) == 1 else last.translate(_SWAP_MARKS)] += 1
    if votes or ambiguous is None:
        return ',' if votes[','] > votes['.'] else '.'
    line, cell, mark = ambiguous
    if mark == ',' and delimiter != ';':
        raise InputError(f'line {line}: the comma in {cell!r} could mark decimals or thousands. Use a decimal point.')
    return mark


def to_number(cell: str, mark: str) -> float | None:
    text = (cell.translate(_SWAP_MARKS) if mark == ',' else cell).lower().replace('d', 'e')
    text = _GROUPS.sub(lambda match: re.sub("[,' ]", '', match[0]), text)
    return float(text) if _PLAIN.fullmatch(text) else None
