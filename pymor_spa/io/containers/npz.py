"""NumPy archives, with each sparse matrix stored as five plain arrays so that nothing is pickled."""

import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import InputError
from pymor_spa.io.files import check_bytes, check_size

_SPARSE_PARTS = ('data', 'indices', 'indptr', 'shape', 'format')


def read_npz(path: Path, wanted: Collection[str]) -> dict[str, Any]:
    """Return all names. Values are `None` unless their name is wanted."""
    with zipfile.ZipFile(path) as archive:
        check_bytes('The archive', sum(member.file_size for member in archive.infolist()))
        members = {member.removesuffix('.npy'): member for member in archive.namelist()}
        variables = {name: _array(archive, members[name]) if name.lower() in wanted else None for name in members}
        for name in (name.removesuffix('_indptr') for name in members if name.endswith('_indptr')):
            if name.lower() in wanted:
                variables[name] = _sparse(name, archive, [members.get(f'{name}_{part}') for part in _SPARSE_PARTS])
    return variables


def write_npz(stream: BinaryIO, variables: dict[str, Any]) -> None:
    arrays = {}
    for name, value in variables.items():
        if sps.issparse(value):
            arrays.update({f'{name}_{part}': getattr(value, part) for part in _SPARSE_PARTS})
        else:
            arrays[name] = value
    np.savez_compressed(stream, **arrays)


def _array(archive: zipfile.ZipFile, member: str) -> Any:
    name, npy = member.removesuffix('.npy'), np.lib.format
    with archive.open(member) as stream:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        check_size(name, shape)
        check_bytes(name, int(np.prod(shape)) * dtype.itemsize)
        if dtype.hasobject:
            raise InputError(
                f'{name} is a pickled Python object, which is never loaded because it could run code. '
                'Store plain arrays, or write sparse matrices with save_model.'
            )
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def _sparse(name: str, archive: zipfile.ZipFile, members: list[Any]) -> Any:
    remedy = f"A sparse {name} needs {', '.join(f'{name}_{part}' for part in _SPARSE_PARTS)} ('csr' or 'csc')."
    if None in members:
        raise InputError(remedy)
    data, indices, indptr, shape, layout = (_array(archive, member) for member in members)
    check_size(name, shape, len(data))
    constructor = {'csr': sps.csr_matrix, 'csc': sps.csc_matrix}.get(layout.astype(str).item())
    if constructor is None:
        raise InputError(remedy)
    return constructor((data, indices, indptr), tuple(shape))
