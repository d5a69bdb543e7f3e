"""Which files belong to one model, told from their names.

There are two rules. A letter at the end, as in rail.A or rail_B.mtx, may stand for any matrix. And the files of a
structure have names that differ only in a word or a letter for the stiffness, the mass or the damping, at any place.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection
from os.path import commonprefix, splitext
from pathlib import PurePosixPath

from pymor_spa.errors import InputError
from pymor_spa.io.fem.nodes import NODE_ENDINGS

ENDINGS = ('mtx', 'mm', 'hb', 'rb', 'rsa', 'rua', 'rra')
#: The matrices of a structure, and the keywords that name their files.
ROLES = {'K': 'stiffness', 'M': 'mass', 'damping': 'damping'}

_WORDS = {
    'K': ('stiffness', 'stiff', 'stif', 'sti', 'k'),
    'M': ('mass', 'mas', 'm'),
    'damping': ('damping', 'damp', 'dmpv', 'c', 'd'),
}
_LETTER = '[abcdemk]|c[pv]'
#: What Abaqus calls the stiffness, the mass and the viscous damping. It appends the number of the step.
_ABAQUS = {'STIF': 'K', 'MASS': 'M', 'DMPV': 'damping'}
_MEMBER = re.compile(
    rf'(?:(.*)[._-])?({_LETTER}|(?:{"|".join(_ABAQUS)})\d*)\.(?:{"|".join(ENDINGS)})|(.+)\.({_LETTER})', re.IGNORECASE
)
#: A matrix of a set such as rail.A, rail.B has an ending like these, which rail.pdf has not.
_LETTER_ENDING = r'[A-Z][A-Za-z\d]?|[a-z]\d?'

#: The file of each matrix.
Members = dict[str, str]
Names = Collection[str]


def lettered_sets(names: Names) -> dict[str, Members]:
    """Group files by the first rule. A group needs an A or a K, which keeps source files such as plot.m out."""
    sets: dict[str, Members] = defaultdict(dict)
    for name in sorted(names):
        model, letter = _member(name)
        sets[model].setdefault(letter, name)
    return {model: members for model, members in sets.items() if {'A', 'K'} & members.keys()}


def lettered_set(names: Names, name: str) -> Members:
    """Return the set of a file, or the set whose files share this name."""
    model, letter = _member(name) if name in names else (name, 'any')
    return lettered_sets(names).get(model, {}) if letter else {}


def has_siblings(names: Names, name: str, letters: Collection[str] = tuple(ROLES)) -> bool:
    """Tell whether by the second rule this file is one of these matrices of a structure."""
    return any(letter in letters and group['K'] and group['M'] for letter, _, _, group in _groups(names, name))


def members_of(names: Names, start: str, named: Members) -> Members:
    """Return the set of the file `start`, in which the user has `named` some."""
    members = lettered_set(names, start)
    if 'A' in members:
        wanted = 'ABCDE' if 'E' in members else 'ABCDM'
        return {letter: name for letter, name in members.items() if letter in list(wanted)}
    own = next((letter for letter, name in named.items() if name == start), _member(start)[1] if members else '')
    if members and own not in ROLES:
        start, own = members['K'], 'K'
    rest = {'K', 'M'} - named.keys()
    if not own and len(rest) == 1 and not has_siblings(names, start):
        own = rest.pop()
    found: dict[str, set[str]] = {letter: {start} if letter == own else set() for letter in ROLES}
    for letter, _, _, group in _groups(names, start):
        if letter == own or (not own and group['K'] and group['M']):
            found = {other: files | group[other] if other != own else files for other, files in found.items()}
    # Beside a B, the letters C and D are those of the outputs and the feedthrough.
    lettered = {members[letter] for letter in 'CD' if letter in members}
    is_taken = members.keys() & {'B', 'E', 'damping'}
    found['damping'] = found['damping'] - lettered if is_taken else found['damping'] | lettered
    chosen = dict(named)
    for letter, files in found.items():
        if letter not in named and (files := files - {*named.values()}):
            if len(files) > 1:
                role = ROLES[letter]
                raise InputError(
                    f'the {role} matrix is in doubt, among {", ".join(sorted(files))}. '
                    f'Give its file as {role}= (--{role}).'
                )
            chosen[letter] = files.pop()
    return {letter: name for letter, name in members.items() if name not in chosen.values()} | chosen


def node_files(names: Names, members: Members) -> list[str]:
    """Return the lists of nodes that are named like a matrix, or else like the beginning of all matrices."""
    shared = commonprefix([*members.values()]).rstrip('._-')  # noqa: RUF071, since the letters of the names are meant
    for stems in ({splitext(name)[0] for name in members.values()}, {shared}):
        if found := [name for name in names if splitext(name)[0] in stems and name.lower().endswith(NODE_ENDINGS)]:
            return sorted(found)
    return []


def unused_files(names: Names, members: Members, is_matrix: Callable[[str], bool]) -> list[str]:
    """Return the files that are named like matrices of this model, and belong to no other."""
    first = members.get('A') or members['K']
    model, letter = _member(first)
    others = {name for other, files in lettered_sets(names).items() if other != model for name in files.values()}
    folder, rest = PurePosixPath(first).parent, rf'[^.]+\.(?i:{"|".join(ENDINGS)})'
    prefix = '' if model == str(folder) else re.escape(PurePosixPath(model).name)
    pattern = rf'{prefix}(?:[._-]{rest}|\.(?:{_LETTER_ENDING}))' if prefix else rest
    frames = [(before, after) for _, before, after, group in _groups(names, first) if members.get('M') in group['M']]
    unused = []
    for name in sorted({*names} - others - {*members.values()}):
        file = PurePosixPath(name)
        is_lettered = letter and re.fullmatch(pattern, file.name)
        is_framed = any(name.startswith(before) and name.endswith(after) for before, after in frames)
        is_stray = is_lettered or (is_framed and is_matrix(name))
        if file.parent == folder and is_stray and ('A' in members or not has_siblings(names, name)):
            unused.append(file.name)
    return unused


def _member(name: str) -> tuple[str, str]:
    """Return the model and the matrix that a file's name stands for by the first rule, or two empty texts."""
    file = PurePosixPath(name)
    match = _MEMBER.fullmatch(file.name)
    if match is None or file.name.startswith('._'):  # macOS puts those into archives
        return '', ''
    letter = match[2] or match[4]
    return str(file.parent / (match[1] or match[3] or '')), _ABAQUS.get(letter[:4].upper(), letter.capitalize())


def _groups(names: Names, name: str) -> list[tuple[str, str, str, dict[str, set[str]]]]:
    """For the words in a name, return their matrix, the text before and after, and the files with any word there.

    A single letter may be there by chance, as in mesh_1k.sti. So only the words with the best evidence are returned.
    """
    ranked = defaultdict(list)
    for letter, words in _WORDS.items():
        for match in (match for word in words for match in re.finditer(f'(?i){word}(?![^/]*/)', name)):
            before, after = name[: match.start()], name[match.end() :]
            group = {other: _spelt(names, before, _WORDS[other], after) for other in _WORDS}
            is_lettered = bool(_member(name)[1] and re.fullmatch(r'\d*(?:\.\w+)?', after))
            evidence = bool(group['K'] and group['M']), len(match[0]) > 1, is_lettered
            ranked[evidence].append((letter, before, after, group))
    return ranked[max(ranked)] if ranked else []


def _spelt(names: Names, before: str, words: tuple[str, ...], after: str) -> set[str]:
    files = {before + spelling + after for word in words for spelling in (word, word.upper(), word.capitalize())}
    return {file for file in files if file in names and file[-2:-1] != '.'}  # beam.m and beam.c are source code
