"""The files of a folder or of a zip archive, behind one interface."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from pymor_spa.io import formats
from pymor_spa.io.fem.dmig import Punch
from pymor_spa.io.fem.nodes import NODE_ENDINGS
from pymor_spa.io.files import check_bytes, decode


@dataclass
class Folder:
    """The files of a folder or of an archive."""

    names: set[str]
    #: Takes a name, and a number of bytes or −1 for all.
    read: Callable[[str, int], bytes]
    #: `None` for an archive.
    path: Path | None = None
    #: The punch files that have been parsed so far.
    punches: dict[str, Punch] = field(default_factory=dict)

    @classmethod
    def on_disk(cls, path: Path) -> 'Folder':
        def read(name: str, size: int) -> bytes:
            if size < 0:
                check_bytes(name, (path / name).stat().st_size)
            with (path / name).open('rb') as stream:
                return stream.read(size)

        names = {file.name for file in path.iterdir() if file.is_file()} if path.is_dir() else set()
        return cls(names, read, path)

    @classmethod
    def in_archive(cls, archive: zipfile.ZipFile) -> 'Folder':
        check_bytes('The archive', sum(info.file_size for info in archive.infolist()))
        names = {name for name in archive.namelist() if not name.endswith('/')}
        return cls(names, lambda name, size: archive.open(name).read(size))

    def text(self, name: str) -> str:
        return decode(self.read(name, -1))

    def head(self, name: str) -> str:
        """Return the first lines of a file, or nothing if they are not text."""
        return formats.head_text(self.read(name, formats.HEAD_BYTES))

    def is_matrix(self, name: str) -> bool:
        return formats.is_matrix(name, self.head(name))

    def is_punch(self, name: str) -> bool:
        return name in self.names and formats.is_punch(name, self.head(name))

    def punch(self, name: str) -> Punch:
        """Return the matrices of a punch file, which is parsed only once."""
        if name not in self.punches:
            self.punches[name] = Punch(self.text(name))
        return self.punches[name]

    def find(self, name: str) -> str | None:
        """Look for a file that the user has named: from the working directory, and then here.

        A file in another folder joins `names` under its absolute path, together with its lists of nodes.
        """
        file = Path(name).expanduser()
        if self.path is None:
            found = [other for other in self.names if f'/{other}'.endswith(f'/{name}')]
            return found[0] if len(found) == 1 else None
        if not file.is_file():
            file = self.path / file
        if not file.is_file():
            return None
        if file.parent.samefile(self.path):
            return file.name
        file = file.absolute()
        node_lists = [file.with_suffix(ending) for ending in NODE_ENDINGS]
        self.names |= {str(other) for other in (file, *node_lists) if other.is_file()}
        return str(file)
