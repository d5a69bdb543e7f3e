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

#: An HDF5 file begins with these bytes. In MATLAB's version 7.3, they follow a header of 512 bytes.
_HDF5_SIGNATURE = b'\x89HDF\r\n\x1a\n'
#: Octave's text format and its HDF5 format are both refused with this message.
_OCTAVE_MESSAGE = "this is one of Octave's own formats. Save it with: save('-v7', 'model.mat', 'A', 'B', 'C')"


@dataclass(frozen=True)
class MatlabObject:
    """An instance of a MATLAB class, which only MATLAB can decode."""


def read_mat(path: Path, wanted: Collection[str]) -> dict[str, Any]:
    """Return all names. Structs become dictionaries; other values may be `None` unless their name is wanted."""
    with path.open('rb') as stream:
        header = stream.read(520)
    if _HDF5_SIGNATURE in (header[:8], header[512:]):
        with import_extra('h5py', 'hdf5', 'Reading MATLAB 7.3 files').File(path, 'r') as file:
            return _hdf5_variables(file, wanted, nested=False)
    if header.startswith(b'# Created by Octave'):
        raise InputError(_OCTAVE_MESSAGE)
    return _read_with_scipy(path, wanted)


def _read_with_scipy(path: Path, wanted: Collection[str]) -> dict[str, Any]:
    """Read a file from before version 7.3. Where SciPy can list the variables, their sizes are checked first."""
    try:
        listing = spio.whosmat(path, appendmat=False)
    except TypeError:  # SciPy cannot list a file that holds an object
        listing = None
    names = None
    if listing is not None:
        names = [name for name, _, kind in listing if name.lower() in wanted or kind in ('struct', 'object', 'opaque')]
        for name, shape, kind in listing:
            if name in names:
                may_be_sparse = kind in ('sparse', 'logical')
                check_size(name, shape, 0 if may_be_sparse else None)
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', 'Duplicate variable name')  # all objects are called None
        warnings.filterwarnings('error', 'Unreadable variable')
        content = spio.loadmat(path, appendmat=False, variable_names=names, spmatrix=False)
    variables = {name: None for name, _, _ in listing or ()} | content
    return {name: _plain(value) for name, value in variables.items() if not name.startswith('__')}


def _plain(value: Any) -> Any:
    """Turn SciPy's form of a struct into a dictionary, and that of an object into a `MatlabObject`."""
    if isinstance(value, spio.matlab.MatlabOpaque | spio.matlab.MatlabObject):
        return MatlabObject()
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: _plain(value.flat[0][name]) for name in value.dtype.names}
    return value


def _hdf5_variables(group: Any, wanted: Collection[str], *, nested: bool) -> dict[str, Any]:
    """Return the variables of a file or the fields of a struct. A struct within a `nested` one is not read."""
    variables: dict[str, Any] = {}
    for name in group:
        if name.startswith('#') or _is_link(group, name):
            continue
        node = group[name]
        if 'OCTAVE_NEW_FORMAT' in node.attrs:
            raise InputError(_OCTAVE_MESSAGE)
        if 'MATLAB_object_decode' in node.attrs:
            variables[name] = MatlabObject()
        elif _is_struct(node):
            variables[name] = None if nested else _hdf5_variables(node, wanted, nested=True)
        else:
            variables[name] = _hdf5_matrix(name, node) if name.lower() in wanted else None
    return variables


def _is_link(group: Any, name: str) -> bool:
    """Tell whether a name is a symbolic link, which may lead to another file."""
    return hasattr(group.get(name, getlink=True), 'path')


def _is_struct(node: Any) -> bool:
    return not hasattr(node, 'shape') and 'MATLAB_sparse' not in node.attrs


def _hdf5_matrix(name: str, node: Any) -> Any:
    """Return a sparse matrix, a dense one or a text."""
    if 'MATLAB_sparse' in node.attrs:
        rows = int(np.ravel(node.attrs['MATLAB_sparse'])[0])
        columns = node['jc'].size - 1
        shape = (rows, columns)
        check_size(name, shape, 0)
        if 'data' not in node:
            return sps.csc_matrix(shape)
        return sps.csc_matrix(tuple(_hdf5_array(name, node[part]).ravel() for part in ('data', 'ir', 'jc')), shape)
    if np.any(node.attrs.get('MATLAB_empty', 0)):
        return np.zeros((0, 0))
    values = _hdf5_array(name, node).T  # MATLAB stores columns first
    is_text = node.attrs.get('MATLAB_class') in (b'char', 'char')
    return ''.join(map(chr, values.ravel())) if is_text else values


def _hdf5_array(name: str, dataset: Any) -> Any:
    check_size(name, dataset.shape)
    if dataset.external or dataset.is_virtual:
        raise InputError(f'{name} is stored in another file. Save the variables in one file.')
    values = np.asarray(dataset[()])
    return values['real'] + 1j * values['imag'] if values.dtype.names else values
