"""One matrix in the Harwell-Boeing format (Duff, Grimes and Lewis, "Sparse matrix test problems", 1989).

Four or five lines of header precede the column pointers, row indices and values, each in fields of a fixed width.
SciPy's reader takes no symmetric or rectangular matrix, no right-hand side and no fields that touch.
"""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import InputError
from pymor_spa.io.fem.triangular_storage import mirrored
from pymor_spa.io.files import check_size
from pymor_spa.linalg.basics import Array

#: The third line has the type, such as RSA, and the numbers of rows, columns and entries.
_TYPE_LINE = re.compile(r'\s*([rcpi][suhzr][ae])\s+(\d+)\s+(\d+)\s+(\d+)', re.IGNORECASE)
#: The fourth line has Fortran formats such as (4E20.12), whose fields are 20 characters wide.
_FIELD_WIDTH = re.compile(r'\([^()]*?(?:e[sn]|[iedfg])(\d+)[^()]*\)', re.IGNORECASE)
#: Fortran drops the letter before an exponent of three digits, and Nastran before any.
_BARE_EXPONENT = re.compile(r'(?<=[\d.])(?=[-+])')
#: The triangle that a symmetric or skew-symmetric matrix does not store is the mirror image times this sign.
_MIRROR_SIGNS = {'S': 1, 'Z': -1}


def is_harwell_boeing(text: str) -> bool:
    header = text.split('\n', 4)
    return len(header) == 5 and _TYPE_LINE.match(header[2]) is not None


def fortran_numbers(text: str, separator: str | None = None) -> Array:
    """Convert numbers whose exponent may have a D or no letter, or raise `ValueError`."""
    text = text.replace('D', 'e').replace('d', 'e')
    with suppress(ValueError):
        return np.array(text.split(separator), float)
    return np.array(_BARE_EXPONENT.sub('e', text).split(separator), float)


def read_harwell_boeing(text: str) -> Any:
    """Return the matrix, or `None` if the text is in another format."""
    header = text.split('\n', 4)
    match = _TYPE_LINE.match(header[2]) if len(header) == 5 else None
    if match is None:
        return None
    kind = match[1].upper()
    field, symmetry, storage = list(kind)
    rows, columns, entries = map(int, match.groups()[1:])
    if field not in 'RI' or storage != 'A':
        raise InputError(f'the Harwell-Boeing type is {kind}. Export a real, assembled matrix, such as RSA or RUA.')
    check_size('the matrix', (rows, columns), entries)
    line_counts = list(map(int, header[1].split()))[1:]  # the first number is their total
    widths = list(map(int, _FIELD_WIDTH.findall(header[3])))
    if len(line_counts) < 3 or len(widths) < 3:
        raise InputError('lines 2 and 4 must give the line counts and formats of three blocks. Export it again.')

    lines = text.split('\n')
    has_right_hand_side = any(line_counts[3:])
    start = 5 if has_right_hand_side else 4
    blocks = []
    for count, width, size in zip(line_counts, widths, (columns + 1, entries, entries), strict=False):
        blocks.append(_read_block(lines, start, count, width, size))
        start += count
    pointers, indices, values = blocks
    matrix = sps.csc_array((values, indices.astype(int) - 1, pointers.astype(int) - 1), (rows, columns))
    matrix.check_format(full_check=True)
    return mirrored(matrix, _MIRROR_SIGNS[symmetry]) if symmetry in _MIRROR_SIGNS else matrix


def _read_block(lines: list[str], start: int, count: int, width: int, size: int) -> Array:
    """Read `size` numbers in fields of this `width`, from `count` lines that begin at the index `start`."""
    with suppress(ValueError):  # the fast way, for fields that do not touch
        numbers = fortran_numbers(' '.join(lines[start : start + count]))
        if len(numbers) == size:
            return numbers
    values: list[float] = []
    for number, line in enumerate(lines[start : start + count], start + 1):
        line = line.rstrip()
        fields = [line[k : k + width].strip() for k in range(0, len(line), width)]
        fits_format = len(line) % width == 0 and not any(' ' in field for field in fields)
        if not fits_format:  # some programs ignore their own format
            fields = line.split()
        if not fields:
            continue
        try:
            values += fortran_numbers('\n'.join(fields), '\n').tolist()
        except ValueError:
            raise InputError(f'line {number}: {line[:40]!r} is not a row of numbers. Export it again.') from None
    if len(values) != size:
        raise InputError(
            f'line {start + 1}: the block that begins here has {len(values):,} numbers instead of {size:,}. '
            'The file is truncated or damaged. Export it again.'
        )
    return np.array(values)
