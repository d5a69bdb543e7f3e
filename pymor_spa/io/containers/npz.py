"""NumPy archives, with each sparse matrix stored as five plain arrays so that nothing is pickled."""

import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import InputError
from pymor_spa.io.files import check_bytes, check_size

#: A sparse matrix A is stored as these attributes of SciPy's classes, named A_data, A_indices and so on.
_SPARSE_PARTS = ('data', 'indices', 'indptr', 'shape', 'format')


def read_npz(path: Path, wanted: Collection[str]) -> dict[str, Any]:
    """Return all names. Values are `None` unless their name is wanted."""
    with zipfile.ZipFile(path) as archive:
        check_bytes('The archive', sum(info.file_size for info in archive.infolist()))
        files = {file.removesuffix('.npy'): file for file in archive.namelist()}
        variables = {name: _array(archive, files[name]) if name.lower() in wanted else None for name in files}
        sparse_names = [name.removesuffix('_indptr') for name in files if name.endswith('_indptr')]
        for name in sparse_names:
            if name.lower() in wanted:
                variables[name] = _sparse(name, archive, [files.get(f'{name}_{part}') for part in _SPARSE_PARTS])
    return variables


def write_npz(stream: BinaryIO, variables: dict[str, Any]) -> None:
    arrays = {}
    for name, value in variables.items():
        if sps.issparse(value):
            arrays.update({f'{name}_{part}': getattr(value, part) for part in _SPARSE_PARTS})
        else:
            arrays[name] = value
    np.savez_compressed(stream, **arrays)


def _array(archive: zipfile.ZipFile, file: str) -> Any:
    """Read one array, once its header has shown that it is neither too large nor pickled."""
    name = file.removesuffix('.npy')
    npy = np.lib.format
    with archive.open(file) as stream:
        version = npy.read_magic(stream)
        read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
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


def _sparse(name: str, archive: zipfile.ZipFile, files: list[Any]) -> Any:
    """Read a sparse matrix from the `files` of its parts, among which `None` marks a missing one."""
    remedy = f"A sparse {name} needs {', '.join(f'{name}_{part}' for part in _SPARSE_PARTS)} ('csr' or 'csc')."
    if None in files:
        raise InputError(remedy)
    data, indices, indptr, shape, layout = (_array(archive, file) for file in files)
    check_size(name, shape, len(data))
    constructor = {'csr': sps.csr_matrix, 'csc': sps.csc_matrix}.get(layout.astype(str).item())
    if constructor is None:
        raise InputError(remedy)
    return constructor((data, indices, indptr), tuple(shape))
