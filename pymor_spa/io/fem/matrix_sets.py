"""Models whose matrices are in text files, in a folder or a zip file: one in each file, or all in a punch file."""

import os
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pymor_spa.errors import InputError, warn
from pymor_spa.io import formats
from pymor_spa.io.fem import siblings
from pymor_spa.io.fem.dmig import Punch
from pymor_spa.io.fem.harwell_boeing import read_harwell_boeing
from pymor_spa.io.fem.matrix_market import read_matrix_market
from pymor_spa.io.fem.nodes import NODE_ENDINGS, read_labels
from pymor_spa.io.fem.siblings import ENDINGS, ROLES, Members
from pymor_spa.io.fem.triangular_storage import completed, is_half, mirrored
from pymor_spa.io.fem.triplets import assemble, read_entries
from pymor_spa.io.files import check_bytes, decode, existing, reading
from pymor_spa.linalg.basics import Array


@dataclass
class _Folder:
    """The files of a folder or of an archive. `read` takes a name, and a number of bytes or −1 for all."""

    names: set[str]
    read: Callable[[str, int], bytes]
    path: Path | None = None
    punches: dict[str, Punch] = field(default_factory=dict)

    @classmethod
    def on_disk(cls, path: Path) -> '_Folder':
        def read(name: str, size: int) -> bytes:
            if size < 0:
                check_bytes(name, (path / name).stat().st_size)
            with (path / name).open('rb') as stream:
                return stream.read(size)

        return cls({file.name for file in path.iterdir() if file.is_file()} if path.is_dir() else set(), read, path)

    def text(self, name: str) -> str:
        return decode(self.read(name, -1))

    def head(self, name: str) -> str:
        return formats.head_text(self.read(name, formats.HEAD))

    def is_matrix(self, name: str) -> bool:
        return formats.is_matrix(name, self.head(name))

    def is_punch(self, name: str) -> bool:
        return name in self.names and formats.is_punch(name, self.head(name))

    def punch(self, name: str) -> Punch:
        if name not in self.punches:
            self.punches[name] = Punch(self.text(name))
        return self.punches[name]

    def find(self, name: str) -> str | None:
        """Look for a file that the user has named: from the working directory, and then here."""
        file = Path(name).expanduser()
        if self.path is None:
            found = [other for other in self.names if f'/{other}'.endswith(f'/{name}')]
            return found[0] if len(found) == 1 else None
        if not (file := file if file.is_file() else self.path / file).is_file():
            return None
        if file.parent.samefile(self.path):
            return file.name
        file = file.absolute()
        self.names |= {str(other) for other in (file, *map(file.with_suffix, NODE_ENDINGS)) if other.is_file()}
        return str(file)


def is_matrix_set(path: Path, *, is_expected: bool = False) -> bool:
    """Tell whether `path` is a folder, a zip file, one file of a set, or the name that a set's files share.

    Lines of entries without siblings could be a table of samples, so they count only if a model `is_expected`.
    Any other file of a finite element code is an error that says what to export.
    """
    if path.is_dir() or path.suffix.lower()[1:] in ('zip', *ENDINGS):
        return True
    folder, name = _Folder.on_disk(path.parent), path.name
    if (is_lettered := bool(siblings.lettered_set(folder.names, name))) or name not in folder.names:
        return is_lettered
    head, has_siblings = folder.head(name), siblings.has_siblings(folder.names, name)
    if formats.states_its_format(name, head):
        return True
    if formats.is_matrix(name, head):
        return is_expected or has_siblings or path.suffix.lower() in ('.sti', '.mas')
    formats.refuse_unread(name, head)
    return is_expected and has_siblings  # a damaged matrix, whose reader will name the line


def read_matrix_set(path: Path, named: dict[str, str]) -> tuple[dict[str, Any], Array | None]:
    """Return the matrices, and the labels of the unknowns if the files have nodes.

    `named` has the user's choice for K, M or the damping: a file, or a matrix in a punch file.
    """
    if path.suffix.lower() == '.zip' and not path.is_dir():
        with zipfile.ZipFile(path) as archive:
            check_bytes('The archive', sum(member.file_size for member in archive.infolist()))
            names = {name for name in archive.namelist() if not name.endswith('/')}
            return _read(_Folder(names, lambda name, size: archive.open(name).read(size)), None, named)
    if path.is_dir():
        return _read(_Folder.on_disk(path), None, named)
    if path.suffix.lower()[1:] in ENDINGS:
        existing(path)
    return _read(_Folder.on_disk(path.parent), path.name, named)


def _read(folder: _Folder, start: str | None, named: dict[str, str]) -> tuple[dict[str, Any], Array | None]:
    files = {letter: file for letter, name in named.items() if (file := folder.find(name))}
    start = start or files.get('K') or _only_model(folder, files)
    cards = {letter: name.upper() for letter, name in named.items() if letter not in files}
    members = _members(folder, start, files, cards)
    matrices, entries, is_symmetric = {}, {}, {}
    for letter, name in members.items():
        with reading(name):
            if letter in ROLES and folder.is_punch(name):
                punch, is_dedicated = folder.punch(name), [*members.values()].count(name) == 1
                if card := cards.get(letter) or punch.name_of(ROLES[letter], is_dedicated=is_dedicated):
                    entries[letter], is_symmetric[letter] = punch.entries(card), punch.is_symmetric(card)
                continue
            text = folder.text(name)
            matrix = read_matrix_market(text)
            matrix = read_harwell_boeing(text) if matrix is None else matrix
            if matrix is None:
                entries[letter] = read_entries(text)
            else:
                matrices[letter] = matrix
    if members.get('M', '').endswith('.mas') and len({entries[k][:, 0].max() for k in 'KM' if k in entries}) > 1:
        raise InputError('the .sti and the .mas file end at different unknowns. One is truncated. Run CalculiX again.')
    _warn_of_unused(folder, members)
    return _assembled(folder, members, matrices, entries, is_symmetric)


def _assembled(
    folder: _Folder,
    members: Members,
    matrices: dict[str, Any],
    entries: dict[str, Array],
    is_symmetric: dict[str, bool],
) -> tuple[dict[str, Any], Array | None]:
    """Add the lists of `entries` to the `matrices`, and mirror the halves. A punch file says which are symmetric."""
    order = max((matrices[letter].shape[0] for letter in 'AKMB' if letter in matrices), default=0)
    assembled, labels = assemble(entries, order)
    matrices |= assembled
    if 'A' in members:
        return matrices, None
    order = matrices['K'].shape[0]
    for letter in (*ROLES, 'E', 'D'):
        if letter in matrices and matrices[letter].shape == (order, order):
            with reading(members[letter]):
                if letter not in entries:
                    matrices[letter] = completed(members[letter], matrices[letter])
                elif is_symmetric[letter] if letter in is_symmetric else is_half(matrices[letter]):
                    matrices[letter] = mirrored(matrices[letter])
    if labels is not None and len(labels) != order:
        raise InputError('the matrices that name nodes have fewer unknowns than the others. Export all in one format.')
    return matrices, _listed_labels(folder, members, order) if labels is None else labels


def _only_model(folder: _Folder, files: Members) -> str:
    """Return one file of the model in a folder."""
    names, sets = folder.names, siblings.lettered_sets(folder.names).values()
    found = {members.get('A') or members['K'] for members in sets if members.keys() & {'A', 'B'}}
    if not found:
        visible = [name for name in names if not os.path.basename(name).startswith('._')]
        structures = {name for name in visible if siblings.has_siblings(names, name, 'K') and folder.is_matrix(name)}
        punches = {name for name in visible if not siblings.has_siblings(names, name) and folder.is_punch(name)}
        found = (structures | punches | {members['K'] for members in sets}) - {*files.values()}
    if len(found) > 1:
        raise InputError(
            f'there are several models: {", ".join(sorted(found))}. '
            f'{"Pass" if folder.path else "Unpack them and pass"} one file of one model.'
        )
    if not found:
        raise InputError(
            'there are no Matrix Market or other matrix files that make up a model. Name them like name.A, name.B or '
            'A.mtx, B.mtx, or give the files of a structure as stiffness= and mass= (--stiffness, --mass).'
        )
    return found.pop()


def _members(folder: _Folder, start: str, files: Members, cards: dict[str, str]) -> Members:
    """Return the file of each matrix. The user has named some `files`, and some `cards` in the punch file `start`."""
    is_punch = folder.is_punch(start)
    for letter, card in cards.items():
        if not is_punch or card not in folder.punch(start).forms:
            others = f', nor one of the matrices {", ".join(folder.punch(start).forms)}' if is_punch else ''
            raise InputError(f'what is given as the {ROLES[letter]} is not a file{others}. Check its name.')
    members = siblings.members_of(folder.names, start, files)
    if 'A' in members:
        if files:
            raise InputError('mass, stiffness and damping are for structures, but this model has an A. Leave them out.')
        return members
    if is_punch:
        is_alone = not siblings.has_siblings(folder.names, start)
        members = dict.fromkeys(ROLES if is_alone else (), start) | members | dict.fromkeys(cards, start)
    if not {'K', 'M'} <= members.keys():
        raise InputError(
            'there are no two files whose names tell the stiffness from the mass, as those of beam.sti and beam.mas '
            'or K1.txt and M1.txt do. Give them as stiffness= and mass= (--stiffness, --mass). '
            'The files of a first-order model are named like name.A, name.B or A.mtx, B.mtx.'
        )
    if start in folder.names and start not in members.values() and not siblings.has_siblings(folder.names, start):
        warn(f'{start} is not used, since other files give the matrices.')
    if len({*files.values()}) < len(files) and not all(map(folder.is_punch, files.values())):
        raise InputError('one file is given for two matrices. Check mass, stiffness and damping.')
    return members


def _warn_of_unused(folder: _Folder, members: Members) -> None:
    if unused := siblings.unused_files(folder.names, members, folder.is_matrix):
        warn(
            f'These files lie beside the model, but are not used: {", ".join(unused)}. If one is a part of it, such '
            'as a constraint matrix, the model is incomplete: build that into the other matrices.'
        )
    if unused := [card for punch in folder.punches.values() for card in punch.unused()]:
        warn(
            f'These matrices of the punch file are not used: {", ".join(unused)}. If one is a viscous damping, give '
            'it as damping= (--damping). In the place of a structural damping (K4), pass damping_ratio to the reductor.'
        )


def _listed_labels(folder: _Folder, members: Members, order: int) -> Array | None:
    labels = None
    for name in siblings.node_files(folder.names, members):
        with reading(name):
            labels, earlier = read_labels(folder.text(name)), labels
            if len(labels) != order:
                raise InputError(f'it lists {len(labels)} unknowns, but K has {order}. Export all files again.')
            if earlier is not None and not np.array_equal(labels, earlier):
                raise InputError('it orders the unknowns unlike the other list of nodes. Export all from one run.')
    return labels
