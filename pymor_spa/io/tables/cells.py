"""Splitting a text table into cells, and reading numbers as spreadsheets write them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from pymor_spa.errors import InputError

#: These delimiters are tried, and the first wins a tie. `None` stands for runs of white space.
DELIMITERS = (';', '\t', ',', '|', None)
#: A line of comment begins with one of these.
COMMENT_MARKS = ('#', '%', '!', '//', '*')

#: The delimiter is chosen by this many lines at the end of a table.
_DELIMITER_PROBE_LINES = 200
#: This leaves room for the largest double precision number, written without an exponent.
_MAX_NUMBER_LENGTH = 400
#: This matches a number with any decimal mark and any separators of thousands.
_NUMBER_LIKE = re.compile(r"[-+]?[.,]?\d(?:[\d.,' ]*\d)?\.?(?:[ed][-+]?\d+)?", re.IGNORECASE)
#: This matches a number that `float` reads, other than infinity and NaN.
_PLAIN_NUMBER = re.compile(r'[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?')
#: In a number such as 1,234, the mark could separate decimals or thousands.
_COULD_BE_GROUPED = re.compile(r'[-+]?[1-9]\d{0,2}[.,]\d{3}')
#: This matches the part before the decimal point, if it has separators of thousands.
_GROUPED_DIGITS = re.compile(r"^[-+]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?=\.|$)")
#: This is a number without a sign, with a decimal point or a decimal comma.
_UNSIGNED = r'(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?'
#: This is a number with digits on both sides of a decimal point.
_DECIMAL = r'[-+]?\d+\.\d+(?:e[-+]?\d+)?'
#: This matches a complex number such as 1-2i, (1+2j) or 2*i.
_CARTESIAN = re.compile(rf'\(?(?:([-+]?{_UNSIGNED})(?=[-+]))?\+?(-?{_UNSIGNED})\*?[ij]\)?', re.IGNORECASE)
#: This matches a gain and a phase such as -3dB∠45°.
_POLAR = re.compile(rf'([-+]?{_UNSIGNED})(db)?∠([-+]?{_UNSIGNED})°?', re.IGNORECASE)
#: SPICE writes (-3.0dB,-45.0°). In another code page, the degree sign is any one or two characters beyond ASCII.
_SPICE_POLAR = re.compile(rf'\(({_DECIMAL}(?:db)?),({_DECIMAL})(?:[^\0-~]{{1,2}}|\?)\)', re.IGNORECASE)
#: SPICE also writes a real and an imaginary part with a comma between them.
_SPICE_PAIR = re.compile(rf'(?<=\s)({_DECIMAL}),\s*({_DECIMAL})(?!\S)', re.IGNORECASE)
#: This matches the sign in a complex number such as 1 - 2i.
_SPACED_SIGN = re.compile(rf'(?<=\d) ([-+]) (?={_UNSIGNED}[ij]\b)', re.IGNORECASE)
#: A cell like this is probably several numbers, which the wrong delimiter has left together.
_SEVERAL_NUMBERS = re.compile(r'[.,]\d+ |,\d+,')
#: This replaces typographic minus signs, spaces and apostrophes by those of ASCII.
_LOOKALIKES = str.maketrans({'−': '-', '–': '-', '\xa0': ' ', '\u202f': ' ', '\u2009': ' ', '’': "'", '\u200b': None})
#: This exchanges points and commas.
_SWAP_MARKS = str.maketrans('.,', ',.')


def split(line: str, delimiter: str | None) -> list[str]:
    """Return the trimmed cells, without the empty ones at the end."""
    line = line.translate(_LOOKALIKES)
    if delimiter is None:
        cells = _split_at_spaces(line)
    elif '"' in line:
        cells = next(csv.reader([line.replace('\0', '?')], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [_unquoted(cell.strip()) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split_at_spaces(line: str) -> list[str]:
    """Split at white space outside quotes. A unit in brackets belongs to the name before it."""
    if not re.search('["([]', line):
        return line.split()
    return re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]{0,40}[)\]])*', line)


def _unquoted(cell: str) -> str:
    """Remove the quotes around a cell. A quote at the end alone is a prime, as in Z'."""
    return cell[1:].removesuffix(cell[0]).strip() if cell.startswith(('"', "'")) else cell


def join_complex(line: str) -> str:
    """Rewrite complex numbers that have a comma or spaces inside, so that each stays in one cell."""
    line = _SPICE_POLAR.sub(r'\1∠\2', _SPACED_SIGN.sub(r'\1', line))
    if re.match(r'\s*[-+.\de]+\s+[-+\d]', line, re.IGNORECASE):  # the comma is not the delimiter
        line = _SPICE_PAIR.sub(lambda pair: f'{pair[1]}+{pair[2].lstrip("+")}i', line)
    return line


def complex_parts(cell: str) -> tuple[str, str, str] | None:
    """Return the form, such as 're_im', and the two numbers of a cell such as 1-2i or -3dB∠45."""
    if len(cell) > _MAX_NUMBER_LENGTH:
        return None
    if cell.endswith(tuple('ijIJ)')):
        match = _CARTESIAN.fullmatch(cell)
        if match:
            return 're_im', match[1] or '0', match[2]
    if '∠' in cell:
        match = _POLAR.fullmatch(cell)
        if match:
            form = 'db_phase' if match[2] else 'mag_phase'
            return form, match[1], match[3]
    return None


def number_count(cells: Iterable[str]) -> int:
    """Count the real numbers in these cells. A complex number counts twice."""
    count = 0
    for cell in cells:
        if looks_like_number(cell):
            count += 1
        elif complex_parts(cell) is not None:
            count += 2
    return count


def is_prose(cells: Sequence[str], delimiter: str | None) -> bool:
    """Tell whether a line that was split at its spaces has more words than numbers, as "Channel 1 Gain" has."""
    return delimiter is None and 2 * number_count(cells) < len(cells)


def looks_like_number(cell: str) -> bool:
    return len(cell) <= _MAX_NUMBER_LENGTH and _NUMBER_LIKE.fullmatch(cell) is not None


def find_delimiter(lines: Sequence[str]) -> str | None:
    """Return the delimiter that splits the most of the last lines into numbers."""

    def score(delimiter: str | None) -> int:
        rows = [split(line, delimiter) for line in lines[-_DELIMITER_PROBE_LINES:]]
        counts = [
            number_count(cell for cell in row if not _SEVERAL_NUMBERS.search(cell))
            for row in rows
            if not is_prose(row, delimiter)
        ]
        return sum(count >= 2 for count in counts) + sum(count >= 3 for count in counts)

    return max(DELIMITERS, key=score)


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str | None) -> str:
    """Decide between 1,234.5 and 1.234,5 for a whole table, given its cells with their line numbers."""
    votes: Counter[str] = Counter()
    first_ambiguous = None
    for line, cell in cells:
        last_mark = max('.,', key=cell.rfind)
        if last_mark not in cell:
            continue
        if _COULD_BE_GROUPED.fullmatch(cell):
            first_ambiguous = first_ambiguous or (line, cell, last_mark)
        elif cell.count(last_mark) == 1:
            votes[last_mark] += 1
        else:  # a mark that repeats separates thousands
            votes[last_mark.translate(_SWAP_MARKS)] += 1
    if votes or first_ambiguous is None:
        return ',' if votes[','] > votes['.'] else '.'
    line, cell, mark = first_ambiguous
    if mark == ',' and delimiter != ';':
        raise InputError(f'line {line}: the comma in {cell!r} could mark decimals or thousands. Use a decimal point.')
    return mark


def to_number(cell: str, mark: str) -> float | None:
    """Return the value of a cell in a table with this decimal `mark`, or `None` if it is no number."""
    if mark == ',':
        cell = cell.translate(_SWAP_MARKS)
    text = cell.lower().replace('d', 'e')
    text = _GROUPED_DIGITS.sub(lambda match: re.sub("[,' ]", '', match[0]), text)
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else None
