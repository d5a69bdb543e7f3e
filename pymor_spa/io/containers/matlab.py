"""The variables of a MATLAB file of any version."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io as spio
import scipy.sparse as sps

from pymor_spa.errors import InputError
from pymor_spa.io.files import check_size, import_extra

_HDF5 = b'\x89HDF\r\n\x1a\n'
_OCTAVE = "this is one of Octave's own formats. Save it with: save('-v7', 'model.mat', 'A', 'B', 'C')"


@dataclass(frozen=True)
class MatlabObject:
    """An instance of a MATLAB class, which only MATLAB can decode."""


def read_mat(path: Path, wanted: Collection[str]) -> dict[str, Any]:
    """Return all names. Structs become dictionaries; other values may be `None` unless their name is wanted."""
    with path.open('rb') as stream:
        header = stream.read(520)
    if _HDF5 in (header[:8], header[512:]):
        with import_extra('h5py', 'hdf5', 'Reading MATLAB 7.3 files').File(path, 'r') as file:
            return _hdf5_members(file, wanted, nested=False)
    if header.startswith(b'# Created by Octave'):
        raise InputError(_OCTAVE)
    try:
        listing = spio.whosmat(path, appendmat=False)
    except TypeError:  # SciPy cannot list a file that holds an object
        listing = None
    names = None
    if listing is not None:
        names = [name for name, _, kind in listing if name.lower() in wanted or kind in ('struct', 'object', 'opaque')]
        for name, shape, kind in listing:
            if name in names:
                check_size(name, shape, 0 if kind in ('sparse', 'logical') else None)
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', 'Duplicate variable name')  # all objects are called None
        warnings.filterwarnings('error', 'Unreadable variable')
        content = spio.loadmat(path, appendmat=False, variable_names=names, spmatrix=False)
    variables = {name: None for name, _, _ in listing or ()} | content
    return {name: _plain(value) for name, value in variables.items() if not name.startswith('__')}


def _plain(value: Any) -> Any:
    if isinstance(value, spio.matlab.MatlabOpaque | spio.matlab.MatlabObject):
        return MatlabObject()
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: _plain(value.flat[0][name]) for name in value.dtype.names}
    return value


def _hdf5_members(group: Any, wanted: Collection[str], *, nested: bool) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for name in group:
        if name.startswith('#') or hasattr(group.get(name, getlink=True), 'path'):  # links may lead to other files
            continue
        node = group[name]
        if 'OCTAVE_NEW_FORMAT' in node.attrs:
            raise InputError(_OCTAVE)
        if 'MATLAB_object_decode' in node.attrs:
            members[name] = MatlabObject()
        elif not hasattr(node, 'shape') and 'MATLAB_sparse' not in node.attrs:
            members[name] = None if nested else _hdf5_members(node, wanted, nested=True)
        else:
            members[name] = _hdf5_matrix(name, node) if name.lower() in wanted else None
    return members


def _hdf5_matrix(name: str, node: Any) -> Any:
    if 'MATLAB_sparse' in node.attrs:
        shape = int(np.ravel(node.attrs['MATLAB_sparse'])[0]), node['jc'].size - 1
        check_size(name, shape, 0)
        if 'data' not in node:
            return sps.csc_matrix(shape)
        return sps.csc_matrix(tuple(_hdf5_array(name, node[part]).ravel() for part in ('data', 'ir', 'jc')), shape)
    if np.any(node.attrs.get('MATLAB_empty', 0)):
        return np.zeros((0, 0))
    values = _hdf5_array(name, node).T  # MATLAB stores columns first
    return ''.join(map(chr, values.ravel())) if node.attrs.get('MATLAB_class') in (b'char', 'char') else values


def _hdf5_array(name: str, dataset: Any) -> Any:
    check_size(name, dataset.shape)
    if dataset.external or dataset.is_virtual:
        raise InputError(f'{name} is stored in another file. Save the variables in one file.')
    values = np.asarray(dataset[()])
    return values['real'] + 1j * values['imag'] if values.dtype.names else values
