"""Named matrices in .mat and .npz files."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io as spio
import scipy.sparse as sps

from pymor_spa.errors import InputError
from pymor_spa.io.containers.matlab import MatlabObject, read_mat
from pymor_spa.io.containers.npz import read_npz, write_npz
from pymor_spa.io.files import check_size, writing
from pymor_spa.models.network import Network, noted_network

#: Files with these endings hold named arrays.
SUFFIXES = ('.mat', '.npz')
#: Each file that is written states this version of the format. A file with a later one is refused.
FORMAT_VERSION = 1
#: This variable holds that version.
_VERSION_NAME = 'pymor_spa_format'
#: This variable holds the text of `Network.note`.
NETWORK_NAME = 'pymor_spa_network'


class Variables:
    """A file's variables, looked up in any letter case."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.values = values

    def name(self, *candidates: str) -> str | None:
        """Return the file's spelling of the first candidate that it holds. Empty matrices count as absent."""
        for candidate in candidates:
            for name in sorted(self.values, key=lambda name: name != candidate):  # the exact spelling first
                if name.lower() == candidate.lower() and _is_filled(self.values[name]):
                    return name
        return None

    def get(self, *candidates: str) -> Any:
        """Return the value of the first candidate that the file holds, or `None`."""
        name = self.name(*candidates)
        if name is None:
            return None
        value = self.values[name]
        if sps.issparse(value):
            check_size(name, value.shape, value.nnz)
            if hasattr(value, 'check_format'):  # indices out of range would crash SciPy later
                value.check_format(full_check=True)
        return value

    def number(self, *candidates: str) -> float | None:
        """Return the first candidate that the file holds as a real number, or `None`."""
        value = self.get(*candidates)
        if value is None:
            return None
        is_real_number = np.size(value) == 1 and np.asarray(value).dtype.kind in 'biuf'
        if not is_real_number:
            raise InputError(f'{self.name(*candidates)} must be one real number.')
        return float(np.ravel(value)[0])

    def text(self, name: str) -> str:
        """Return a variable that holds a text, which may be an array of one string. An absent one gives 'None'."""
        return str(np.ravel(self.get(name))[0])

    def holding(self, *candidates: str) -> 'Variables | None':
        """Return the top level, or else the one struct, that has one of these variables."""
        if self.name(*candidates):
            return self
        structs = {name: value for name, value in self.values.items() if isinstance(value, dict)}
        found = [name for name, fields in structs.items() if Variables(fields).name(*candidates)]
        if len(found) > 1:
            raise InputError(f'several structs could be meant: {", ".join(found)}. Save one of them on its own.')
        return Variables(structs[found[0]]) if found else None

    def has_object(self) -> bool:
        """Tell whether there is an instance of a MATLAB class, at the top level or in a struct."""
        return any(
            isinstance(value, MatlabObject) or (isinstance(value, dict) and Variables(value).has_object())
            for value in self.values.values()
        )

    def network(self) -> Network | None:
        return noted_network(self.text(NETWORK_NAME))

    def listing(self) -> str:
        """Return the first names, for a message."""
        return ', '.join(map(ascii, list(self.values)[:20])) or 'nothing'


def is_container(path: Path) -> bool:
    """Tell by its name whether this is a .mat or .npz file."""
    return path.suffix.lower() in SUFFIXES and not path.is_dir()


def read_variables(path: Path, wanted: Collection[str]) -> Variables:
    """Return all names in a file, with the values of the `wanted` ones at least."""
    wanted = {name.lower() for name in (*wanted, _VERSION_NAME)}
    read = read_npz if path.suffix.lower() == '.npz' else read_mat
    variables = Variables(read(path, wanted))
    version = variables.number(_VERSION_NAME) or FORMAT_VERSION
    if version > FORMAT_VERSION:
        raise InputError(
            f'its format version is {version:g}, but this release reads {FORMAT_VERSION}. Upgrade pymor-spa.'
        )
    return variables


def variable_names(path: Path) -> set[str]:
    """Return the names in lower case, with those inside structs."""
    values = read_variables(path, ()).values
    fields = [name for value in values.values() if isinstance(value, dict) for name in value]
    return {name.lower().removesuffix('_indptr') for name in (*values, *fields)}


def write_variables(path: Path, variables: dict[str, Any]) -> None:
    variables = {_VERSION_NAME: float(FORMAT_VERSION), **variables}
    with writing(path) as stream:
        if path.suffix.lower() == '.npz':
            write_npz(stream, variables)
        else:
            spio.savemat(stream, variables, do_compression=True, oned_as='column')


def _is_filled(value: Any) -> bool:
    """Tell whether a value is an array with at least one entry."""
    return value is not None and not isinstance(value, dict | MatlabObject) and 0 not in np.shape(value)
