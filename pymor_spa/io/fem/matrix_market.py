"""One matrix in the Matrix Market format, through SciPy's reader and with the checks that it lacks."""

import io
import re
from typing import Any

import numpy as np
import scipy.io as spio

from pymor_spa.errors import InputError
from pymor_spa.io.fem.triangular_storage import mirrored
from pymor_spa.io.files import check_size

#: This line names the layout, the field and the symmetry.
_BANNER = re.compile(r'^[ \t]*%%MatrixMarket.*\n', re.IGNORECASE | re.MULTILINE)
#: The triangle that is not stored is the mirror image of the other, times this sign.
_MIRROR_SIGNS = {'symmetric': 1, 'skew-symmetric': -1}
#: SciPy reads a number of this form in full.
_NUMBER = r'[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?'


def read_matrix_market(text: str) -> Any:
    """Return the matrix, or `None` if the text is in another format."""
    banner = _BANNER.search(text)
    if banner is None:
        return None
    # Blank lines stand in for comments, so that SciPy's line numbers stay right.
    body = '\n' * text.count('\n', 0, banner.end() - 1) + re.sub('%.*', '', text[banner.end() :])
    if body.isascii():
        body = body.replace('D', 'e').replace('d', 'e')
    size_line_end = body.find('\n', len(body) - len(body.lstrip()))
    has_plain_size_line = re.fullmatch(r'[\d\s]+', body[:size_line_end]) is not None
    found_width = _regular_width(body[size_line_end:]) if has_plain_size_line else None
    if not found_width:
        _check_numbers(body)
    body = body.replace('+', '')  # only now, or Fortran's 1.5+100 would pass as 1.51

    content = f'%%MatrixMarket {" ".join(banner[0].lower().split()[1:])}\n{body}\n'.encode()
    rows, columns, entries, layout, field, symmetry = spio.mminfo(io.BytesIO(content))
    check_size('the matrix', (rows, columns), entries)
    if entries > len(content):
        raise InputError(f'it declares {entries:,} entries but is far too short for them. It is truncated.')
    index_count = 2 if layout == 'coordinate' else 0
    width = index_count + {'pattern': 0, 'complex': 2}.get(field, 1)
    if found_width != width:
        _check_line_widths(body, size_line_end, width)
    if layout == 'array' and symmetry != 'general':
        _check_triangle_size(len(body[size_line_end:].split()) // width, rows, symmetry)

    content = content.replace(b' integer ', b' real ', 1)  # SciPy ignores the decimals of an integer
    if layout == 'array' or symmetry not in _MIRROR_SIGNS:
        return spio.mmread(io.BytesIO(content), spmatrix=False)
    # SciPy adds the mirror image of each entry, also where the file holds that image.
    stored = spio.mmread(io.BytesIO(content.replace(symmetry.encode(), b'general', 1)), spmatrix=False)
    return mirrored(stored, _MIRROR_SIGNS[symmetry])


def _regular_width(lines: str) -> int | None:
    """Return the number of columns of a regular table of numbers, which is much faster than a search for faults."""
    if not lines.strip():
        return None
    try:
        return np.loadtxt(io.BytesIO(lines.encode('ascii')), comments=None, ndmin=2).shape[1]
    except ValueError:
        return None


def _check_numbers(body: str) -> None:
    """Raise at the first word that is no number. SciPy stops at an odd character, and would read 1,5 as 1."""
    bad = re.search(rf'(?<![^ \t\n])(?!{_NUMBER}(?![^ \t\n]))[^ \t\n]+', body)
    if bad:
        line = body.count('\n', 0, bad.start()) + 2
        raise InputError(f'line {line}: {bad[0][:40]!r} is not a number. Write numbers like -1.5e-3.')


def _check_line_widths(body: str, start: int, width: int) -> None:
    """Raise at the first line after `start` with more than `width` numbers. SciPy would ignore the surplus."""
    bad = re.compile(rf'\n[ \t]*(?:\S+[ \t]+){{{width}}}\S').search(body, start)
    if bad:
        line = body.count('\n', 0, bad.end()) + 2
        raise InputError(f'line {line}: there are more than {width} numbers. Correct the line or the banner.')


def _check_triangle_size(found: int, rows: int, symmetry: str) -> None:
    """Raise unless the entries `found` fill one triangle of a dense matrix. SciPy would fill the rest with zeros."""
    side = rows - 1 if symmetry == 'skew-symmetric' else rows
    expected = side * (side + 1) // 2
    if found != expected:
        raise InputError(
            f'a {symmetry} array with {rows} rows needs {expected:,} entries, but there are {found:,}. '
            'It is truncated or has the wrong banner. Export it again.'
        )
