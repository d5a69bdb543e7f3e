"""Sets of files with one matrix of a model each, in a folder or a zip file."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from typing import Any

from pymor_spa.errors import InputError, warn
from pymor_spa.io.files import check_bytes, decode, reading
from pymor_spa.io.harwell_boeing import read_harwell_boeing
from pymor_spa.io.matrix_market import read_matrix_market
from pymor_spa.io.triplets import assemble, read_entries

_ENDINGS = ('mtx', 'mm', 'hb', 'rb', 'rsa', 'rua', 'rra')
_LETTER = '[abcdemk]|c[pv]'
#: What Abaqus calls the stiffness, the mass and the viscous damping. It appends the number of the step.
_ABAQUS = {'STIF': 'K', 'MASS': 'M', 'DMPV': 'damping'}
_MEMBER = re.compile(
    rf'(?:(.*)[._-])?({_LETTER}|(?:{"|".join(_ABAQUS)})\d*)\.(?:{"|".join(_ENDINGS)})|(.+)\.({_LETTER})', re.IGNORECASE
)
#: A matrix of a set such as rail.A, rail.B has an ending like these, which rail.pdf has not.
_LETTER_ENDING = r'[A-Z][A-Za-z\d]?|[a-z]\d?'

Members = dict[str, str]


def is_matrix_set(path: Path) -> bool:
    """Tell whether `path` is a folder, a zip file, one file of a set, or the name that a set's files share."""
    if path.is_dir() or path.suffix.lower()[1:] in ('zip', *_ENDINGS):
        return True
    sets = _sets(file.name for file in path.parent.iterdir()) if path.parent.is_dir() else {}
    return (_member(path.name) or [None])[0] in sets if path.exists() else path.name in sets


def read_matrix_set(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == '.zip' and not path.is_dir():
        with zipfile.ZipFile(path) as archive:
            check_bytes('The archive', sum(member.file_size for member in archive.infolist()))
            return _read(archive.namelist(), None, archive.read)
    folder = path if path.is_dir() else path.parent

    def content(name: str) -> bytes:
        check_bytes(name, (folder / name).stat().st_size)
        return (folder / name).read_bytes()

    if path.suffix.lower()[1:] in _ENDINGS and not path.exists():
        raise FileNotFoundError(f'{path} does not exist. Check the name and the working directory.')
    model = None if path.is_dir() else (_member(path.name) or [path.name])[0] if path.exists() else path.name
    return _read([file.name for file in folder.iterdir() if file.is_file()], model, content)


def _read(names: list[str], model: str | None, content: Callable[[str], bytes]) -> dict[str, Any]:
    sets = _sets(names)
    if model is None and len(sets) > 1:
        raise InputError(f'there are several models: {", ".join(sets)}. Unpack them and pass one file of one model.')
    model = next(iter(sets), None) if model is None else model
    if model not in sets:
        raise InputError(
            'there are no Matrix Market, Harwell-Boeing or Abaqus files that make up a model. Name them like '
            'name.A, name.B or A.mtx, B.mtx, or M.hb, K.hb, B.hb.'
        )
    members = sets[model]
    if 'A' in members:
        wanted = 'ABCDE' if 'E' in members else 'ABCDM'
        members = {letter: name for letter, name in members.items() if letter in list(wanted)}
    matrices, entries = {}, {}
    for letter, name in members.items():
        with reading(name):
            text = decode(content(name))
            matrix = read_matrix_market(text)
            matrix = read_harwell_boeing(text) if matrix is None else matrix
            if matrix is None:
                entries[letter] = read_entries(text)
            else:
                matrices[letter] = matrix
    if unused := _unused(names, model, members, sets):
        warn(
            f'These files lie beside the model, but are not used: {", ".join(unused)}. If one is a part of it, such '
            'as a constraint matrix, the model is incomplete: build that into the other matrices.'
        )
    from_abaqus = {letter for letter in entries if re.search('|'.join(_ABAQUS), members[letter].upper())}
    order = max((matrices[letter].shape[0] for letter in 'AKMB' if letter in matrices), default=0)
    return matrices | assemble(entries, from_abaqus & set(_ABAQUS.values()), order)


def _member(name: str) -> tuple[str, str] | None:
    """Return the model and the matrix that a file's name stands for."""
    file = PurePosixPath(name)
    match = _MEMBER.fullmatch(file.name)
    if match is None or file.name.startswith('._'):  # macOS puts those into archives
        return None
    letter = match[2] or match[4]
    return str(file.parent / (match[1] or match[3] or '')), _ABAQUS.get(letter[:4].upper(), letter.capitalize())


def _sets(names: Iterable[str]) -> dict[str, Members]:
    """Group file names by model. A group needs an A or a K, which keeps source files such as plot.m out."""
    sets: dict[str, Members] = defaultdict(dict)
    for name in sorted(names):
        if member := _member(name):
            sets[member[0]].setdefault(member[1], name)
    return {model: members for model, members in sets.items() if {'A', 'K'} & members.keys()}


def _unused(names: list[str], model: str, members: Members, sets: dict[str, Members]) -> list[str]:
    """Return the files that are named like matrices of this model, and belong to no other."""
    taken = {name for other, files in sets.items() if other != model for name in files.values()} | {*members.values()}
    folder = PurePosixPath(next(iter(members.values()))).parent
    prefix = '' if model == str(folder) else re.escape(PurePosixPath(model).name)
    rest = rf'[^.]+\.(?i:{"|".join(_ENDINGS)})'
    pattern = rf'{prefix}(?:[._-]{rest}|\.(?:{_LETTER_ENDING}))' if prefix else rest
    files = [PurePosixPath(name) for name in sorted(set(names) - taken)]
    return [file.name for file in files if file.parent == folder and re.fullmatch(pattern, file.name)]
