"""Read a model from a file of any of the known formats."""

import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_spa.errors import InputError
from pymor_spa.io.containers.models import MODEL_NAMES, model_from_variables, variables_of_model
from pymor_spa.io.containers.variables import Variables, is_container, read_variables
from pymor_spa.io.fem.matrix_sets import is_matrix_set, read_matrix_set
from pymor_spa.io.fem.nodes import Ports, port_list
from pymor_spa.io.fem.siblings import ROLES
from pymor_spa.io.files import PathLike, existing, reading
from pymor_spa.linalg.basics import Array


def load_model(
    path: PathLike,
    *,
    sampling_time: float | None = None,
    loads: Sequence[str | int] | None = None,
    sensors: Sequence[str | int] | None = None,
    mass: PathLike | None = None,
    stiffness: PathLike | None = None,
    damping: PathLike | None = None,
) -> LTIModel | SecondOrderModel:
    """Read a model from a .mat file of any version, an .npz file or a set of text files.

    Those may be the matrices that CalculiX, Abaqus, Ansys or Nastran export, or Matrix Market or Harwell-Boeing files.
    The variables are A, B and optionally C, D, E, in either letter case, at the top level or in one struct.
    With M and K instead of A, the result is a `SecondOrderModel`. A parametric model comes back as it was saved.

    Parameters
    ----------
    path
        The file. For a set: a folder, a zip file, one file of the set, or the name that they share.
    sampling_time
        In seconds; 0 for continuous time. By default the file's `sampling_time`, `Ts` or `dt`, or else 0.
    loads
        Where forces act on a structure, in the place of its B: a node and a direction each, as in `'738.z'`. The
        directions are 1 to 6, or x, y, z, rx, ry and rz. Where the files name no nodes, the number of an unknown,
        counted from 1. The plots and `to_control` take up these names.
    sensors
        Likewise, where the displacement is measured, in the place of C. By default at the loads.
    mass, stiffness, damping
        The files of these matrices, where their names are ambiguous. For a punch file, also the names of its matrices.

    Raises
    ------
    InputError
        If the file is damaged or absurdly large, or its matrices are missing or do not fit together,
        or it has too many inputs or outputs to store B and C as dense matrices;
        or if a load or a sensor is fixed or unknown.

    Warns
    -----
    SPAWarning
        If C is missing, and Bᵀ stands in for it; if a structure with a B has no damping, or only one triangle of a
        matrix in a format for whole ones; or if a D of the wrong shape, a file of the set or a matrix of a punch file
        is not used.
    """
    if sampling_time is not None:
        _check_sampling_time(sampling_time)
    ports = _requested_ports(loads, sensors)
    named = _named_files({'K': stiffness, 'M': mass, 'damping': damping})
    path = Path(path).expanduser()
    with reading(path):
        variables, labels = _read_matrices(path, {key: os.fspath(name) for key, name in named.items()})
        # The reader of a set of files has expanded triangular storage already.
        may_be_triangular = is_container(path)
        return model_from_variables(
            variables, path.stem, sampling_time, ports, labels, may_be_triangular=may_be_triangular
        )


def _read_matrices(path: Path, named: dict[str, str]) -> tuple[Variables, Array | None]:
    """Choose the reader. Return the matrices by name, and the labels of the unknowns if the files have nodes."""
    if is_container(path):
        if named:
            raise InputError('mass, stiffness and damping are for text files. Name the variables M, K and damping.')
        return variables_of_model(read_variables(existing(path), MODEL_NAMES)), None
    if is_matrix_set(path, is_expected=True):
        matrices, labels = read_matrix_set(path, named)
        return variables_of_model(Variables(matrices)), labels
    existing(path)
    raise InputError(
        'this is not a model file. Use .mat, .npz, the matrices that CalculiX, Abaqus, Ansys or Nastran export, or '
        'one file for each matrix (name.A, name.B, ... or A.mtx, ...). For a frequency response, use load_samples.'
    )


def _check_sampling_time(sampling_time: float) -> None:
    is_valid = isinstance(sampling_time, Real) and 0 <= sampling_time < np.inf
    if not is_valid:
        raise InputError(f'sampling_time must be 0 or a positive number of seconds, not {sampling_time!r}.')


def _requested_ports(loads: Any, sensors: Any) -> Ports:
    """Return the loads and the sensors that the user has given. By default, the sensors are at the loads."""
    given = {'loads': loads, 'sensors': sensors}
    ports = {key: port_list(key, names) for key, names in given.items() if names is not None}
    if 'loads' in ports:
        ports.setdefault('sensors', list(ports['loads']))
    return ports


def _named_files(arguments: dict[str, PathLike | None]) -> dict[str, PathLike]:
    """Return those of the arguments for K, M and the damping that the user has given."""
    named = {key: name for key, name in arguments.items() if name is not None}
    for key, name in named.items():
        if not isinstance(name, str | os.PathLike):
            hint = ' For a ratio, pass damping_ratio to the reductor.' if key == 'damping' else ''
            raise InputError(f'{ROLES[key]} must be the name of a file, not a {type(name).__name__}.{hint}')
    return named
