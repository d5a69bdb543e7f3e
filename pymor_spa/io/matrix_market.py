"""Sets of Matrix Market files, one for each matrix of a model."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any

import scipy.io as spio

from pymor_spa.errors import InputError
from pymor_spa.io.files import check_bytes, check_size, decode, reading

_LETTER = '[abcdemk]|c[pv]'
_MEMBER = re.compile(rf'(?:(.*)[._-])?({_LETTER})\.mtx|(.+)\.({_LETTER})', re.IGNORECASE)
_BANNER = re.compile(r'^[ \t]*%%MatrixMarket.*\n', re.IGNORECASE | re.MULTILINE)
_NUMBER = r'[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?'


def is_matrix_market(path: Path) -> bool:
    """Tell whether `path` is a folder, a zip file, one file of a set, or the name that a set's files share."""
    if not path.exists():
        return path.parent.is_dir() and path.name in _sets(file.name for file in path.parent.iterdir())
    return path.is_dir() or path.suffix.lower() == '.zip' or _MEMBER.fullmatch(path.name) is not None


def read_matrix_market(path: Path) -> dict[str, Any]:
    if path.is_file() and path.suffix.lower() == '.zip':
        with zipfile.ZipFile(path) as archive:
            check_bytes('The archive', sum(member.file_size for member in archive.infolist()))
            members = _only_set(_sets(archive.namelist()))
            return {letter: _parse(member, archive.read(member)) for letter, member in members.items()}
    folder = path if path.is_dir() else path.parent
    sets = _sets(file.name for file in folder.iterdir() if file.is_file())
    members = _only_set(sets) if path.is_dir() else sets[next(iter(_sets([path.name])), path.name)]
    for member in members.values():
        check_bytes(member, (folder / member).stat().st_size)
    return {letter: _parse(member, (folder / member).read_bytes()) for letter, member in members.items()}


def _sets(names: Iterable[str]) -> dict[str, dict[str, str]]:
    """Group file names by model. A group needs an A or a K, which keeps source files such as plot.m out."""
    sets: dict[str, dict[str, str]] = defaultdict(dict)
    files = [PurePosixPath(name) for name in sorted(names)]
    for file in files:
        match = _MEMBER.fullmatch(file.name)
        if match and not file.name.startswith('._'):  # macOS puts those into archives
            model, letter = str(file.parent / (match[1] or match[3] or '')), (match[2] or match[4]).capitalize()
            sets[model].setdefault(letter, str(file))
    return {model: members for model, members in sets.items() if len(files) == 1 or {'A', 'K'} & members.keys()}


def _only_set(sets: dict[str, dict[str, str]]) -> dict[str, str]:
    if not sets:
        raise InputError('there are no Matrix Market files named like name.A, name.B or A.mtx, B.mtx.')
    if len(sets) > 1:
        raise InputError(f'there are several models: {", ".join(sets)}. Unpack them and pass one file of one model.')
    return next(iter(sets.values()))


def _parse(name: str, data: bytes) -> Any:
    with reading(name):
        text = decode(data)
        banner = _BANNER.search(text)
        if banner is None:
            raise InputError('the first line must begin with %%MatrixMarket. Export the matrix in that format.')
        # Blank lines stand in for comments, so that SciPy's line numbers stay right.
        body = '\n' * text.count('\n', 0, banner.end() - 1) + re.sub('%.*', '', text[banner.end() :])
        body = body.replace('D', 'e').replace('d', 'e') if body.isascii() else body
        # SciPy's reader stops at the first odd character of a number, and would read 1,5 as 1.
        if bad := re.search(rf'(?<![^ \t\n])(?!{_NUMBER}(?![^ \t\n]))[^ \t\n]+', body):
            line = body.count('\n', 0, bad.start()) + 2
            raise InputError(f'line {line}: {bad[0][:40]!r} is not a number. Write numbers like -1.5e-3.')
        body = body.replace('+', '')  # only now, or Fortran's 1.5+100 would pass as 1.51
        content = f'%%MatrixMarket {" ".join(banner[0].lower().split()[1:])}\n{body}\n'.encode()
        rows, columns, entries, layout, field, _ = spio.mminfo(io.BytesIO(content))
        check_size('the matrix', (rows, columns), entries)
        if entries > len(content):
            raise InputError(f'it declares {entries:,} entries but is far too short for them. It is truncated.')
        # It also ignores surplus numbers, and the decimals of an integer.
        width = 2 * (layout == 'coordinate') + {'pattern': 0, 'complex': 2}.get(field, 1)
        start = body.find('\n', len(body) - len(body.lstrip()))
        if bad := re.compile(rf'\n[ \t]*(?:\S+[ \t]+){{{width}}}\S').search(body, start):
            line = body.count('\n', 0, bad.end()) + 2
            raise InputError(f'line {line}: there are more than {width} numbers. Correct the line or the banner.')
        content = content.replace(b' integer ', b' real ', 1)
        return spio.mmread(io.BytesIO(content), spmatrix=False)
