"""One matrix in the Matrix Market format, through SciPy's reader and with the checks that it lacks."""

import io
import re
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.io as spio

from pymor_spa.errors import InputError
from pymor_spa.io.fem.triangular_storage import mirrored
from pymor_spa.io.files import check_size

_BANNER = re.compile(r'^[ \t]*%%MatrixMarket.*\n', re.IGNORECASE | re.MULTILINE)
#: The factor on the half that is not stored.
_MIRROR = {'symmetric': 1, 'skew-symmetric': -1}
_NUMBER = r'[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?'


def read_matrix_market(text: str) -> Any:
    """Return `None` if the text is in another format."""
    banner = _BANNER.search(text)
    if banner is None:
        return None
    # Blank lines stand in for comments, so that SciPy's line numbers stay right.
    body = '\n' * text.count('\n', 0, banner.end() - 1) + re.sub('%.*', '', text[banner.end() :])
    body = body.replace('D', 'e').replace('d', 'e') if body.isascii() else body
    start = body.find('\n', len(body) - len(body.lstrip()))
    columns_found = _columns(body[start:]) if re.fullmatch(r'[\d\s]+', body[:start]) else None
    # SciPy's reader stops at the first odd character of a number, and would read 1,5 as 1.
    if not columns_found and (bad := re.search(rf'(?<![^ \t\n])(?!{_NUMBER}(?![^ \t\n]))[^ \t\n]+', body)):
        line = body.count('\n', 0, bad.start()) + 2
        raise InputError(f'line {line}: {bad[0][:40]!r} is not a number. Write numbers like -1.5e-3.')
    body = body.replace('+', '')  # only now, or Fortran's 1.5+100 would pass as 1.51
    content = f'%%MatrixMarket {" ".join(banner[0].lower().split()[1:])}\n{body}\n'.encode()
    rows, columns, entries, layout, field, symmetry = spio.mminfo(io.BytesIO(content))
    check_size('the matrix', (rows, columns), entries)
    if entries > len(content):
        raise InputError(f'it declares {entries:,} entries but is far too short for them. It is truncated.')
    # It also ignores surplus numbers, and the decimals of an integer.
    width = 2 * (layout == 'coordinate') + {'pattern': 0, 'complex': 2}.get(field, 1)
    if columns_found != width and (bad := re.compile(rf'\n[ \t]*(?:\S+[ \t]+){{{width}}}\S').search(body, start)):
        line = body.count('\n', 0, bad.end()) + 2
        raise InputError(f'line {line}: there are more than {width} numbers. Correct the line or the banner.')
    if layout == 'array' and symmetry != 'general':  # SciPy fills what is missing with zeros
        expected = rows * (rows + (-1 if symmetry == 'skew-symmetric' else 1)) // 2
        if (found := len(body[start:].split()) // width) != expected:
            raise InputError(
                f'a {symmetry} array with {rows} rows needs {expected:,} entries, but there are {found:,}. '
                'It is truncated or has the wrong banner. Export it again.'
            )
    content = content.replace(b' integer ', b' real ', 1)
    if layout == 'array' or symmetry not in _MIRROR:
        return spio.mmread(io.BytesIO(content), spmatrix=False)
    # SciPy adds the mirror image of each entry, also where the file holds that image.
    stored = spio.mmread(io.BytesIO(content.replace(symmetry.encode(), b'general', 1)), spmatrix=False)
    return mirrored(stored, _MIRROR[symmetry])


def _columns(lines: str) -> int | None:
    """Return the number of columns of a regular table of numbers, which is much faster than a search for faults."""
    with suppress(ValueError):
        return np.loadtxt(io.BytesIO(lines.encode('ascii')), comments=None, ndmin=2).shape[1] if lines.strip() else None
    return None
