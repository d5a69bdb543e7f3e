"""Models whose matrices are in text files, in a folder or a zip file: one in each file, or all in a punch file."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.io import formats
from pymor_spa.io.fem import siblings
from pymor_spa.io.fem.file_choice import choose_files, warn_of_unused
from pymor_spa.io.fem.folder import Folder
from pymor_spa.io.fem.harwell_boeing import read_harwell_boeing
from pymor_spa.io.fem.matrix_market import read_matrix_market
from pymor_spa.io.fem.nodes import read_labels
from pymor_spa.io.fem.siblings import MATRIX_ENDINGS, ROLES, MatrixFiles
from pymor_spa.io.fem.triangular_storage import has_triangular_storage, mirrored, mirrored_if_triangular
from pymor_spa.io.fem.triplets import assemble, read_entries
from pymor_spa.io.files import existing, reading
from pymor_spa.linalg.basics import Array


def is_matrix_set(path: Path, *, is_expected: bool = False) -> bool:
    """Tell whether `path` is a folder, a zip file, one file of a set, or the name that a set's files have in common.

    Lines of entries without siblings could be a table of samples, so they count only if a model `is_expected`.
    Any other file of a finite element code is an error that says what to export.
    """
    if path.is_dir() or path.suffix.lower()[1:] in ('zip', *MATRIX_ENDINGS):
        return True
    folder = Folder.on_disk(path.parent)
    name = path.name
    if siblings.set_named_by_matrix(folder.names, name):
        return True
    if name not in folder.names:
        return False
    head = folder.head(name)
    has_siblings = siblings.has_siblings(folder.names, name)
    if formats.states_its_format(name, head):
        return True
    if formats.is_matrix(name, head):
        return is_expected or has_siblings or path.suffix.lower() in ('.sti', '.mas')
    formats.refuse_other_fem_file(name, head)
    return is_expected and has_siblings  # a damaged matrix, whose reader will name the line


def read_matrix_set(path: Path, named: dict[str, str]) -> tuple[dict[str, Any], Array | None]:
    """Return the matrices, and the labels of the unknowns if the files have nodes.

    `named` has the user's choice for K, M or the damping: a file, or a matrix in a punch file.
    """
    if path.suffix.lower() == '.zip' and not path.is_dir():
        with zipfile.ZipFile(path) as archive:
            return _read_folder(Folder.in_archive(archive), None, named)
    if path.is_dir():
        return _read_folder(Folder.on_disk(path), None, named)
    if path.suffix.lower()[1:] in MATRIX_ENDINGS:
        existing(path)
    return _read_folder(Folder.on_disk(path.parent), path.name, named)


def _read_folder(folder: Folder, main_file: str | None, named: dict[str, str]) -> tuple[dict[str, Any], Array | None]:
    """Read the model that `main_file` belongs to, or else the only one in the folder."""
    files, punch_names = choose_files(folder, main_file, named)
    matrices, entries, is_symmetric = _read_files(folder, files, punch_names)
    _check_calculix_sizes(files, entries)
    warn_of_unused(folder, files)

    known_order = max((matrices[key].shape[0] for key in 'AKMB' if key in matrices), default=0)
    assembled, labels = assemble(entries, known_order)
    matrices |= assembled
    if 'A' in files:
        return matrices, None

    order = matrices['K'].shape[0]
    for key in (*ROLES, 'E', 'D'):
        if key in matrices and matrices[key].shape == (order, order):
            with reading(files[key]):
                if key in entries:
                    matrices[key] = _mirrored_if_symmetric(matrices[key], is_symmetric.get(key))
                else:
                    matrices[key] = mirrored_if_triangular(files[key], matrices[key])
    if labels is None:
        return matrices, _labels_from_node_lists(folder, files, order)
    if len(labels) != order:
        raise InputError('the matrices that name nodes have fewer unknowns than the others. Export all in one format.')
    return matrices, labels


def _read_files(
    folder: Folder, files: MatrixFiles, punch_names: dict[str, str]
) -> tuple[dict[str, Any], dict[str, Array], dict[str, bool]]:
    """Read each file in its own format.

    Returns the matrices whose format states their size, the entries of the others, and for those from a punch file
    whether it declares them symmetric.
    """
    matrices = {}
    entries = {}
    is_symmetric = {}
    for key, file in files.items():
        with reading(file):
            if key in ROLES and folder.is_punch(file):
                punch = folder.punch(file)
                is_dedicated = list(files.values()).count(file) == 1
                name = punch_names.get(key) or punch.name_of(ROLES[key], is_dedicated=is_dedicated)
                if name:
                    entries[key] = punch.entries(name)
                    is_symmetric[key] = punch.is_symmetric(name)
                continue
            text = folder.text(file)
            matrix = read_matrix_market(text)
            if matrix is None:
                matrix = read_harwell_boeing(text)
            if matrix is None:
                entries[key] = read_entries(text)
            else:
                matrices[key] = matrix
    return matrices, entries, is_symmetric


def _check_calculix_sizes(files: MatrixFiles, entries: dict[str, Array]) -> None:
    """Raise if CalculiX's two files end at different rows. They state no size, so nothing else shows a truncation."""
    if not files.get('M', '').endswith('.mas'):
        return
    last_rows = {entries[key][:, 0].max() for key in 'KM' if key in entries}
    if len(last_rows) > 1:
        raise InputError('the .sti and the .mas file end at different unknowns. One is truncated. Run CalculiX again.')


def _mirrored_if_symmetric(matrix: Any, is_symmetric: bool | None) -> Any:
    """Expand a matrix that came as a list of entries. If its file declares no symmetry, its pattern decides."""
    if is_symmetric is None:
        is_symmetric = has_triangular_storage(matrix)
    return mirrored(matrix) if is_symmetric else matrix


def _labels_from_node_lists(folder: Folder, files: MatrixFiles, order: int) -> Array | None:
    """Return the labels of the unknowns from the .dof or .mapping files beside the matrices, which have to agree."""
    labels = None
    for name in siblings.node_files(folder.names, files):
        earlier = labels
        with reading(name):
            labels = read_labels(folder.text(name))
            if len(labels) != order:
                raise InputError(f'it lists {len(labels)} unknowns, but K has {order}. Export all files again.')
            if earlier is not None and not np.array_equal(labels, earlier):
                raise InputError('it orders the unknowns unlike the other list of nodes. Export all from one run.')
    return labels
