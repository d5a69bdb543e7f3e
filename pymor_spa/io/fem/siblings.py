"""Which files belong to one model, told from their names.

There are two rules.

1. Files are *named by matrix* if a letter at the end stands for the matrix, as in rail.A or rail_B.mtx.
2. The files of a structure are *siblings* if their names differ only in a word or a letter for the stiffness, the mass
   or the damping, at any place, as in beam.sti and beam.mas, or K1.txt and M1.txt.

The *key* of a matrix is its letter, 'Cp', 'Cv' or 'damping'.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection
from os.path import commonprefix, splitext
from pathlib import PurePosixPath
from typing import NamedTuple

from pymor_spa.errors import InputError
from pymor_spa.io.fem.nodes import NODE_ENDINGS

#: Files in the Matrix Market and Harwell-Boeing formats have these endings.
MATRIX_ENDINGS = ('mtx', 'mm', 'hb', 'rb', 'rsa', 'rua', 'rra')
#: These are the keys of the matrices of a structure, and the keywords that name their files.
ROLES = {'K': 'stiffness', 'M': 'mass', 'damping': 'damping'}

#: The names of siblings differ in these words.
_ROLE_WORDS = {
    'K': ('stiffness', 'stiff', 'stif', 'sti', 'k'),
    'M': ('mass', 'mas', 'm'),
    'damping': ('damping', 'damp', 'dmpv', 'c', 'd'),
}
#: These letters stand for a matrix in the first rule.
_MATRIX_LETTER = '[abcdemk]|c[pv]'
#: Abaqus has these words for the stiffness, the mass and the viscous damping. It appends the number of the step.
_ABAQUS_WORDS = {'STIF': 'K', 'MASS': 'M', 'DMPV': 'damping'}
#: The first rule has two forms, rail_B.mtx and rail.B. Each has a group for the model and one for the matrix.
_NAMED_BY_MATRIX = re.compile(
    rf'(?:(.*)[._-])?({_MATRIX_LETTER}|(?:{"|".join(_ABAQUS_WORDS)})\d*)\.(?:{"|".join(MATRIX_ENDINGS)})'
    rf'|(.+)\.({_MATRIX_LETTER})',
    re.IGNORECASE,
)
#: A matrix of a set such as rail.A, rail.B has an ending like these, which rail.pdf has not.
_LETTER_ENDING = r'[A-Z][A-Za-z\d]?|[a-z]\d?'

#: The file of each matrix, by its key.
MatrixFiles = dict[str, str]
#: The names of all files in a folder or an archive.
Names = Collection[str]


class _RoleWord(NamedTuple):
    """A word for the stiffness, the mass or the damping within the name of a file."""

    #: The matrix that the word stands for.
    key: str
    #: The name up to the word.
    before: str
    #: The name after the word.
    after: str
    #: For each matrix, the files that have one of its words in this place.
    siblings: dict[str, set[str]]

    @property
    def gives_structure(self) -> bool:
        """Whether the siblings include both a stiffness and a mass."""
        return bool(self.siblings['K'] and self.siblings['M'])


def sets_named_by_matrix(names: Names) -> dict[str, MatrixFiles]:
    """Group files into models by the first rule. Each needs an A or a K, which keeps source files like plot.m out."""
    sets: dict[str, MatrixFiles] = defaultdict(dict)
    for name in sorted(names):
        model, key = _model_and_key(name)
        sets[model].setdefault(key, name)
    return {model: files for model, files in sets.items() if 'A' in files or 'K' in files}


def set_named_by_matrix(names: Names, name: str) -> MatrixFiles:
    """Return the set of a file by the first rule or, if no file has this name, the set of the model that has it."""
    model = name
    if name in names:
        model, key = _model_and_key(name)
        if not key:
            return {}
    return sets_named_by_matrix(names).get(model, {})


def has_siblings(names: Names, name: str, keys: Collection[str] = tuple(ROLES)) -> bool:
    """Tell whether by the second rule this file is one of these matrices of a structure."""
    return any(word.key in keys and word.gives_structure for word in _role_words(names, name))


def files_of_model(names: Names, main_file: str, named: MatrixFiles) -> MatrixFiles:
    """Return all files of the model that `main_file` belongs to, of which the user has `named` some."""
    by_matrix = set_named_by_matrix(names, main_file)
    if 'A' in by_matrix:
        wanted = ('A', 'B', 'C', 'D', 'E' if 'E' in by_matrix else 'M')
        return {key: name for key, name in by_matrix.items() if key in wanted}

    candidates = _candidates_by_role(names, *_file_and_role(names, main_file, named, by_matrix))
    # Beside a B or another damping, the letters C and D are those of the outputs and the feedthrough.
    c_and_d = {by_matrix[key] for key in 'CD' if key in by_matrix}
    if by_matrix.keys() & {'B', 'E', 'damping'}:
        candidates['damping'] -= c_and_d
    else:
        candidates['damping'] |= c_and_d

    chosen = _chosen_files(candidates, named)
    others = {key: name for key, name in by_matrix.items() if name not in chosen.values()}
    return others | chosen


def node_files(names: Names, files: MatrixFiles) -> list[str]:
    """Return the lists of nodes that are named like a matrix, or else like the beginning of all matrices."""
    matrix_stems = {splitext(name)[0] for name in files.values()}
    common_stem = commonprefix([*files.values()]).rstrip('._-')  # noqa: RUF071, since the letters of the names are meant
    for stems in (matrix_stems, {common_stem}):
        found = [name for name in names if splitext(name)[0] in stems and name.lower().endswith(NODE_ENDINGS)]
        if found:
            return sorted(found)
    return []


def unused_files(names: Names, files: MatrixFiles, is_matrix: Callable[[str], bool]) -> list[str]:
    """Return the files that are named like matrices of this model, and belong to no other."""
    main_file = files.get('A') or files['K']
    model, key = _model_and_key(main_file)
    folder = PurePosixPath(main_file).parent
    pattern = _pattern_of_further_matrices(model, folder)
    words = [word for word in _role_words(names, main_file) if files.get('M') in word.siblings['M']]
    other_sets = [each for other, each in sets_named_by_matrix(names).items() if other != model]
    taken = {name for each in (files, *other_sets) for name in each.values()}

    unused = []
    for name in sorted(set(names) - taken):
        file = PurePosixPath(name)
        fits_first_rule = bool(key and re.fullmatch(pattern, file.name))
        fits_second_rule = any(name.startswith(word.before) and name.endswith(word.after) for word in words)
        is_candidate = fits_first_rule or (fits_second_rule and is_matrix(name))
        if not is_candidate or file.parent != folder:
            continue
        is_of_other_structure = 'A' not in files and has_siblings(names, name)
        if not is_of_other_structure:
            unused.append(file.name)
    return unused


def _pattern_of_further_matrices(model: str, folder: PurePosixPath) -> str:
    """Return a pattern for the files that the first rule would add to this model if it allowed any matrix."""
    any_matrix = rf'[^.]+\.(?i:{"|".join(MATRIX_ENDINGS)})'
    prefix = '' if model == str(folder) else re.escape(PurePosixPath(model).name)
    if not prefix:  # as for A.mtx and B.mtx
        return any_matrix
    return rf'{prefix}(?:[._-]{any_matrix}|\.(?:{_LETTER_ENDING}))'


def _file_and_role(names: Names, main_file: str, named: MatrixFiles, by_matrix: MatrixFiles) -> tuple[str, str]:
    """Return the file of a structure whose siblings are sought, and its key, which is empty if it is not known."""
    key = next((key for key, name in named.items() if name == main_file), '')
    if key:
        return main_file, key
    if by_matrix:
        _, key = _model_and_key(main_file)
        return (main_file, key) if key in ROLES else (by_matrix['K'], 'K')
    not_named = {'K', 'M'} - named.keys()
    if len(not_named) == 1 and not has_siblings(names, main_file):
        return main_file, not_named.pop()
    return main_file, ''


def _candidates_by_role(names: Names, file: str, own_key: str) -> dict[str, set[str]]:
    """Return the files that could be the stiffness, the mass and the damping, if `file` is the matrix `own_key`."""
    candidates: dict[str, set[str]] = {key: {file} if key == own_key else set() for key in ROLES}
    for word in _role_words(names, file):
        is_relevant = word.key == own_key if own_key else word.gives_structure
        if is_relevant:
            for key in ROLES.keys() - {own_key}:
                candidates[key] |= word.siblings[key]
    return candidates


def _chosen_files(candidates: dict[str, set[str]], named: MatrixFiles) -> MatrixFiles:
    """Add the only candidate for each matrix that the user has not `named`. Raise if there are several."""
    chosen = dict(named)
    for key, files in candidates.items():
        files = files - set(named.values())
        if key in named or not files:
            continue
        if len(files) > 1:
            role = ROLES[key]
            raise InputError(
                f'the {role} matrix is in doubt, among {", ".join(sorted(files))}. Give its file as {role}= (--{role}).'
            )
        chosen[key] = files.pop()
    return chosen


def _model_and_key(name: str) -> tuple[str, str]:
    """Return the model and the matrix that a file's name stands for by the first rule, or two empty texts."""
    file = PurePosixPath(name)
    match = _NAMED_BY_MATRIX.fullmatch(file.name)
    if match is None or file.name.startswith('._'):  # macOS puts those into archives
        return '', ''
    model = match[1] or match[3] or ''
    letter = match[2] or match[4]
    key = _ABAQUS_WORDS.get(letter[:4].upper(), letter.capitalize())
    return str(file.parent / model), key


def _role_words(names: Names, name: str) -> list[_RoleWord]:
    """Return the words for the stiffness, the mass or the damping in the name of a file, without its folders.

    A single letter may be there by chance, as in mesh_1k.sti. So only the words with the best evidence are returned.
    """
    by_evidence = defaultdict(list)
    for key, spellings in _ROLE_WORDS.items():
        matches = [match for text in spellings for match in re.finditer(f'(?i){text}(?![^/]*/)', name)]
        for match in matches:
            before = name[: match.start()]
            after = name[match.end() :]
            siblings = {other: _files_with_word(names, before, _ROLE_WORDS[other], after) for other in _ROLE_WORDS}
            word = _RoleWord(key, before, after, siblings)
            is_more_than_a_letter = len(match[0]) > 1
            fits_first_rule = bool(_model_and_key(name)[1] and re.fullmatch(r'\d*(?:\.\w+)?', after))
            by_evidence[word.gives_structure, is_more_than_a_letter, fits_first_rule].append(word)
    return by_evidence[max(by_evidence)] if by_evidence else []


def _files_with_word(names: Names, before: str, words: tuple[str, ...], after: str) -> set[str]:
    """Return the files whose names are `before`, one of the `words` in any usual letter case, and `after`."""
    files = {before + spelling + after for word in words for spelling in (word, word.upper(), word.capitalize())}
    return {file for file in files if file in names and file[-2:-1] != '.'}  # beam.m and beam.c are source code
