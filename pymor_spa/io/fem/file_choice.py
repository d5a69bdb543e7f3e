"""Which file each matrix of a model is read from, given the names of the files, their content and the user's choice."""

import os

from pymor_spa.errors import InputError, warn
from pymor_spa.io.fem import siblings
from pymor_spa.io.fem.folder import Folder
from pymor_spa.io.fem.siblings import ROLES, MatrixFiles


def choose_files(folder: Folder, main_file: str | None, named: dict[str, str]) -> tuple[MatrixFiles, dict[str, str]]:
    """Return the file of each matrix, and the names that the user has given for matrices within a punch file.

    `main_file` is any one file of the model, if the user has passed one. `named` has the user's choice for K, M or the
    damping. Each is a file if one of that name exists, and otherwise a matrix in the punch file `main_file`.
    """
    found = {key: folder.find(name) for key, name in named.items()}
    named_files = {key: file for key, file in found.items() if file}
    punch_names = {key: name.upper() for key, name in named.items() if key not in named_files}
    main_file = main_file or named_files.get('K') or _file_of_only_model(folder, named_files)
    is_punch = folder.is_punch(main_file)
    for key, name in punch_names.items():
        if not is_punch or name not in folder.punch(main_file).forms:
            others = f', nor one of the matrices {", ".join(folder.punch(main_file).forms)}' if is_punch else ''
            raise InputError(f'what is given as the {ROLES[key]} is not a file{others}. Check its name.')

    files = siblings.files_of_model(folder.names, main_file, named_files)
    if 'A' in files:
        if named_files:
            raise InputError('mass, stiffness and damping are for structures, but this model has an A. Leave them out.')
        return files, punch_names
    if is_punch:
        if not siblings.has_siblings(folder.names, main_file):  # it holds all matrices that no other file does
            files = dict.fromkeys(ROLES, main_file) | files
        files |= dict.fromkeys(punch_names, main_file)
    _check_files_of_structure(folder, main_file, files, named_files)
    return files, punch_names


def warn_of_unused(folder: Folder, files: MatrixFiles) -> None:
    """Warn of files, and of matrices in punch files, that look like parts of the model but have not been read."""
    unused_files = siblings.unused_files(folder.names, files, folder.is_matrix)
    if unused_files:
        warn(
            f'These files lie beside the model, but are not used: {", ".join(unused_files)}. If one is a part of it, '
            'such as a constraint matrix, the model is incomplete: build that into the other matrices.'
        )
    unused_matrices = [name for punch in folder.punches.values() for name in punch.unused()]
    if unused_matrices:
        warn(
            f'These matrices of the punch file are not used: {", ".join(unused_matrices)}. If one is a viscous '
            'damping, give it as damping= (--damping). In the place of a structural damping (K4), pass damping_ratio '
            'to the reductor.'
        )


def _file_of_only_model(folder: Folder, named_files: MatrixFiles) -> str:
    """Return one file of the model in a folder, or raise if there is no model or more than one."""
    sets = siblings.sets_named_by_matrix(folder.names).values()
    found = {files.get('A') or files['K'] for files in sets if 'A' in files or 'B' in files}
    if not found:
        found = (_files_of_structures(folder) | {files['K'] for files in sets}) - set(named_files.values())
    if len(found) > 1:
        action = 'Pass' if folder.path else 'Unpack them and pass'
        raise InputError(f'there are several models: {", ".join(sorted(found))}. {action} one file of one model.')
    if not found:
        raise InputError(
            'there are no Matrix Market or other matrix files that make up a model. Name them like name.A, name.B or '
            'A.mtx, B.mtx, or give the files of a structure as stiffness= and mass= (--stiffness, --mass).'
        )
    return found.pop()


def _files_of_structures(folder: Folder) -> set[str]:
    """Return one file for each structure: a stiffness matrix that has siblings, or a punch file that has none."""
    names = folder.names
    visible = [name for name in names if not os.path.basename(name).startswith('._')]
    stiffnesses = {name for name in visible if siblings.has_siblings(names, name, 'K') and folder.is_matrix(name)}
    punches = {name for name in visible if not siblings.has_siblings(names, name) and folder.is_punch(name)}
    return stiffnesses | punches


def _check_files_of_structure(folder: Folder, main_file: str, files: MatrixFiles, named_files: MatrixFiles) -> None:
    if 'K' not in files or 'M' not in files:
        raise InputError(
            'there are no two files whose names tell the stiffness from the mass, as those of beam.sti and beam.mas '
            'or K1.txt and M1.txt do. Give them as stiffness= and mass= (--stiffness, --mass). '
            'The files of a first-order model are named like name.A, name.B or A.mtx, B.mtx.'
        )
    is_left_out = main_file in folder.names and main_file not in files.values()
    if is_left_out and not siblings.has_siblings(folder.names, main_file):
        warn(f'{main_file} is not used, since other files give the matrices.')
    is_file_repeated = len(set(named_files.values())) < len(named_files)
    if is_file_repeated and not all(map(folder.is_punch, named_files.values())):
        raise InputError('one file is given for two matrices. Check mass, stiffness and damping.')
