"""Model files."""

import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.constructions import ZeroOperator

from pymor_spa.errors import InputError, warn
from pymor_spa.io.containers.parametric import DESCRIPTION, TERMS, parametric_model, parametric_variables
from pymor_spa.io.containers.variables import NETWORK_NAME, SUFFIXES, Variables, read_variables, write_variables
from pymor_spa.io.fem.matrix_sets import is_matrix_set, read_matrix_set
from pymor_spa.io.fem.nodes import Unknowns, port_list
from pymor_spa.io.fem.siblings import ROLES
from pymor_spa.io.fem.triangular_storage import completed
from pymor_spa.io.files import MOST_ENTRIES, PathLike, check_size, existing, reading
from pymor_spa.linalg.basics import Array, dense
from pymor_spa.models.convert.structures import checked_order, second_order_model
from pymor_spa.models.initial_state import full_states, initial_state_of, with_initial_state
from pymor_spa.models.metadata import MODES, NETWORK, NOTES, PORTS, metadata_of, ports_of, with_metadata
from pymor_spa.models.network import network_metadata
from pymor_spa.models.state_space import checked_matrices, matrices_of, real_matrix, thin_matrix

UNDAMPED = 'The file has M and K but no damping matrix (E or D). The model is undamped.'

_SAMPLING_TIME = ('sampling_time', 'Ts', 'dt')
_DAMPING = ('damping', 'E', 'D', 'C')
#: Each of these variables is one text, with blanks between the names of the ports.
_PORT_NAMES = {key: f'pymor_spa_{key}' for key in PORTS}
_NOTE_NAMES = {key: f'pymor_spa_{key}' for key in NOTES}
_START, _DURATION = 'pymor_spa_initial_state', 'pymor_spa_duration'
_OWN_NAMES = (*_PORT_NAMES.values(), *_NOTE_NAMES.values(), _START, _DURATION, DESCRIPTION, *TERMS.values())
_NAMES = (*'ABCDEMK', 'Cp', 'Cv', 'damping', *_SAMPLING_TIME, *_OWN_NAMES, NETWORK_NAME)
#: More inputs or outputs than this, in a sparse matrix that takes about a gigabyte once dense, mean the whole state.
_MANY_PORTS, _MANY_PORT_ENTRIES = 2000, 100_000_000

Ports = dict[str, list[str]]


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
        The files of these matrices, where the names leave a doubt. For a punch file, also the names of its matrices.

    Raises
    ------
    InputError
        If the file is damaged or absurdly large, or its matrices are missing or do not fit together,
        or it has too many inputs or outputs to store B and C as dense matrices;
        or if a load or a sensor is fixed or unknown.

    Warns
    -----
    SPAWarning
        If C is missing, and Bᵀ stands in for it; if a structure with a B has no damping, or a half of a matrix in a
        format for whole ones; or if a D of the wrong shape, a file of the set or a matrix of a punch file is not used.
    """
    if sampling_time is not None and not (isinstance(sampling_time, Real) and 0 <= sampling_time < np.inf):
        raise InputError(f'sampling_time must be 0 or a positive number of seconds, not {sampling_time!r}.')
    ports = {
        key: port_list(key, names)
        for key, names in {'loads': loads, 'sensors': loads if sensors is None else sensors}.items()
        if names is not None
    }
    named = {letter: name for letter, name in zip(ROLES, (stiffness, mass, damping), strict=True) if name is not None}
    for letter, name in named.items():
        if not isinstance(name, str | os.PathLike):
            hint = ' For a ratio, pass damping_ratio to the reductor.' * (letter == 'damping')
            raise InputError(f'{ROLES[letter]} must be the name of a file, not a {type(name).__name__}.{hint}')
    path = Path(path).expanduser()
    with reading(path):
        variables, labels = _model_variables(path, {letter: os.fspath(name) for letter, name in named.items()})
        if sampling_time is None:
            sampling_time = _stored_sampling_time(variables)
        if not variables.name('A', DESCRIPTION):
            model = _second_order(variables, labels, ports, has_halves=_has_variables(path))
            model = model.with_(sampling_time=sampling_time, name=path.stem)
        elif ports:
            raise InputError('loads and sensors are for structures, but this model has an A. Leave them out.')
        else:
            read = _first_order if variables.name('A') else parametric_model
            model = _with_stored_start(read(variables, sampling_time, path.stem), variables)
        notes = {key: variables.get(name) for key, name in _NOTE_NAMES.items() if variables.name(name)}
        notes = {key: tuple(np.ravel(value).astype(float).tolist()) for key, value in notes.items()}
        notes |= network_metadata(variables.network(), (model.dim_output, model.dim_input))
        return with_metadata(model, metadata_of(model) | notes | _stored_ports(variables, model, ports) | ports)


def write_model(path: Path, model: LTIModel, original: Any) -> None:
    """Write a .mat or .npz file. The `original` is the model as the user gave it."""
    variables = parametric_variables(model) if model.parametric else _plain_variables(model, original)
    names: dict[str, Any] = {_PORT_NAMES[key]: ' '.join(ports) for key, ports in ports_of(model).items()}
    names |= {_NOTE_NAMES[key]: np.array(value) for key, value in metadata_of(model).items() if key in NOTES}
    if NETWORK in metadata_of(model):
        names[NETWORK_NAME] = metadata_of(model)[NETWORK].note()
    if (start := initial_state_of(model, None)) is not None:
        names |= {_START: start.to_numpy(), _DURATION: float(model.T)}
    write_variables(path, names | {name: value for name, value in variables.items() if value is not None})


def _plain_variables(model: LTIModel, structure: Any) -> dict[str, Any]:
    system = matrices_of(model)
    if system.order == 0:
        raise InputError('The model is a static gain without states. Save its D matrix instead.')
    D = None if isinstance(model.D, ZeroOperator) else system.D
    # A comes last, so that a file cut off between two variables does not pass for a simpler model.
    variables = dict(sampling_time=system.sampling_time, E=system.E, D=D, C=system.C, B=system.B, A=system.A)
    if isinstance(structure, SecondOrderModel) and MODES in metadata_of(model):
        operators = dict(D=structure.D, Cv=structure.Cv, Cp=structure.Cp, damping=structure.E, B=structure.B)
        variables = {name: thin_matrix(each) for name, each in (operators | dict(M=structure.M, K=structure.K)).items()}
    return variables


def _has_variables(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not path.is_dir()


def _model_variables(path: Path, named: dict[str, str]) -> tuple[Variables, Array | None]:
    """Return the matrices, and the labels of the unknowns if the files have nodes."""
    if _has_variables(path):
        if named:
            raise InputError('mass, stiffness and damping are for text files. Name the variables M, K and damping.')
        variables, labels = read_variables(existing(path), _NAMES), None
        if variables.name(DESCRIPTION):
            return variables, labels
    elif is_matrix_set(path, is_expected=True):
        matrices, labels = read_matrix_set(path, named)
        variables = Variables(matrices)
    else:
        existing(path)
        raise InputError(
            'this is not a model file. Use .mat, .npz, the matrices that CalculiX, Abaqus, Ansys or Nastran export, or '
            'one file for each matrix (name.A, name.B, ... or A.mtx, ...). For a frequency response, use load_samples.'
        )
    found = variables.holding('A') or variables.holding('K')
    if found is None and variables.has_object():
        raise InputError(
            'it holds a MATLAB object, such as an ss model, which only MATLAB can read. Export the matrices there: '
            "[A, B, C, D, E, Ts] = dssdata(sys); save('model.mat', 'A', 'B', 'C', 'D', 'E', 'Ts')"
        )
    missing = ['A'] if found is None else [k for k in ('B' if found.name('A') else 'M') if not found.name(k)]
    if found is None or missing:
        raise InputError(
            f'the matrix {missing[0]} is missing; there is {(found or variables).listing()}. '
            'A model needs A and B, or M, K and B.'
        )
    return found, labels


def _stored_ports(variables: Variables, model: Any, given: Ports) -> Ports:
    stored = {}
    for key, count in zip(PORTS, (model.dim_input, model.dim_output), strict=True):
        if key not in given and variables.name(_PORT_NAMES[key]):
            names = str(np.ravel(variables.get(_PORT_NAMES[key]))[0]).split()
            if len(names) == len(set(names)) == count:
                stored[key] = names
            else:
                warn(f'{_PORT_NAMES[key]} is ignored, since it does not hold {count} different names.')
    return stored


def _with_stored_start(model: LTIModel, variables: Variables) -> LTIModel:
    if not variables.name(_START):
        return model
    x, duration = full_states(model, _START, np.ravel(variables.get(_START))), variables.number(_DURATION)
    if duration is None or not 0 < duration < np.inf:
        raise InputError(f'{_DURATION} must be a positive number, not {duration}. Save the model again.')
    return with_metadata(with_initial_state(model, x.to_numpy(), duration), metadata_of(model))


def _stored_sampling_time(variables: Variables) -> float:
    stored = variables.number(*_SAMPLING_TIME) or 0.0
    if stored == -1:  # MATLAB's mark for discrete time with an unspecified step
        return 1.0
    if not 0 <= stored < np.inf:
        raise InputError(f'the sampling time is {stored:g}. Pass the right one as sampling_time.')
    return stored


def _ports(order: int, B: Any, C: Any, D: Any) -> tuple[Any, Any, Any]:
    B = real_matrix('B', B[:, None] if np.ndim(B) == 1 and order > 1 else B)
    if B.shape[0] == order:
        _check_port_count(B, B.shape[1], 'inputs', 'columns of B')
    if C is None:
        warn('The file has no output matrix C. Using the transpose of B.')
        C = B.T
    C = real_matrix('C', C)
    if C.shape[1] == order:
        _check_port_count(C, C.shape[0], 'outputs', 'rows of C')
    for name, matrix in (('B', B), ('C', C), ('D', D)):  # these become dense
        check_size(name, np.shape(matrix))
    if np.shape(D) in ((), (1,), (1, 1)) and dense(D).item() == 0:  # MATLAB lets a scalar 0 stand for any zero D
        D = np.zeros((C.shape[0], B.shape[1]))
    return B, C, D


def _check_port_count(matrix: Any, count: int, ports: str, parts: str) -> None:
    entries = int(matrix.shape[0]) * int(matrix.shape[1])
    if sps.issparse(matrix) and entries > (_MANY_PORT_ENTRIES if count > _MANY_PORTS else MOST_ENTRIES):
        hint = ' LRSPAReductor.reconstruct gives all states without them being outputs.' if ports == 'outputs' else ''
        raise InputError(
            f'the model has too many {ports}: {count:,}, which would take {8e-9 * entries:.1f} GB as a dense matrix. '
            f'Keep only the {parts} that you need, or combine them into a few.{hint}'
        )


def _is_stray(D: Any, A: Any, B: Any, C: Any, E: Any) -> bool:
    """Tell, and warn, if D cannot be the feedthrough of a model that is complete without it."""
    if D is None or np.shape(E) != A.shape or np.ndim(B) != 2 or np.ndim(C) != 2:
        return False
    shape, found = (C.shape[0], B.shape[1]), (1, 1, *np.shape(D))[-2:]
    is_zero = found == (1, 1) and dense(D).item() == 0
    if (B.shape[0], C.shape[1]) != A.shape or found == shape or is_zero:
        return False
    warn(
        f'D has the shape {found}, but a feedthrough needs {shape}. It is ignored, since E, A, B and C are a complete '
        'model. If D is meant as the feedthrough, correct its shape.'
    )
    return True


def _first_order(variables: Variables, sampling_time: float, name: str) -> LTIModel:
    A = real_matrix('A', variables.get('A'))
    B, C, D, E = (variables.get(key) for key in 'BCDE')
    B, C, D = _ports(A.shape[0], B, C, None if _is_stray(D, A, B, C, E) else D)
    if E is None and variables.name('M') and np.shape(variables.get('M')) == A.shape and A.shape != (1, 1):
        warn('The file has no E, but a matrix M of the same size as A. Using it as the mass matrix E.')
        E = variables.get('M')
    system = checked_matrices(A, B, C, D, E, sampling_time)
    return LTIModel.from_matrices(
        system.A, system.B, system.C, None if D is None else system.D, system.E, sampling_time, name=name
    )


def _second_order(variables: Variables, labels: Array | None, ports: Ports, *, has_halves: bool) -> SecondOrderModel:
    """Only the reader of a set of files has mirrored the halves already."""
    M, K = (real_matrix(key, variables.get(key)) for key in 'MK')
    order, B = checked_order(M, K), variables.get('B')
    if has_halves:
        M, K = completed('M', M), completed('K', K)
    unknowns = Unknowns(M, K, labels)
    # Damping goes by several names. C counts only if Cp or Cv gives the outputs, or if there are no inputs either.
    candidates = _DAMPING if variables.name('Cp', 'Cv') or B is None else _DAMPING[:-1]
    key = next((key for key in candidates if np.shape(variables.get(key)) == K.shape), None)
    key = key or variables.name('damping')
    if key is None and (variables.name('E') or np.shape(variables.get('C')) == K.shape):
        raise InputError(
            f'the damping matrix is unclear. Name it E, with the shape {K.shape} of K, and the outputs Cp and Cv.'
        )
    Cv, Cp = variables.get('Cv'), variables.get(*(['Cp'] if key == 'C' else ['Cp', 'C']))
    if 'loads' in ports:
        B = unknowns.selection('load', ports['loads'])
    elif B is None:
        example, kind = unknowns.example(), f'the number of an unknown, from 1 to {order}'
        raise InputError(
            f"the matrix B is missing, so say where the forces act, as in loads=['{example}'] (--load {example}). "
            f'A load is {kind if labels is None else "a node and a direction"}.'
        )
    if 'sensors' in ports:
        Cp, Cv = unknowns.selection('sensor', ports['sensors']).T, None
    if key is None and not ports:  # exports have no damping as a rule
        warn(UNDAMPED)
    # The feedthrough in a file belongs to the ports in that file.
    B, C, D = _ports(order, B, Cv if Cp is None else Cp, None if key == 'D' or ports else variables.get('D'))
    damping = None if key is None else real_matrix(key, variables.get(key))
    if has_halves and damping is not None and damping.shape == K.shape:
        damping = completed('the damping', damping)
    return second_order_model(M, K, B, None if Cp is None else C, damping=damping, Cv=Cv, D=D)
