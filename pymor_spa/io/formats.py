"""What a file is, told from its beginning, and what to export in the place of one that cannot be read."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pymor_spa.errors import InputError
from pymor_spa.io.fem.harwell_boeing import is_harwell_boeing
from pymor_spa.io.fem.nodes import NODE_ENDINGS
from pymor_spa.io.fem.triplets import read_entries
from pymor_spa.io.files import decode
from pymor_spa.io.tables.cells import COMMENT_MARKS

#: So many bytes reach beyond the comments that a file may begin with.
HEAD_BYTES = 65_536
#: So many entries tell a matrix from other tables. A fault in a later one is for the reader to name.
_FIRST_ENTRIES = 10

#: Each text says how to get readable matrices from a finite element code.
_HOW_TO_EXPORT = {
    'CalculiX': 'In CalculiX, run a step with *FREQUENCY, SOLVER=MATRIXSTORAGE, and pass the .sti file.',
    'Abaqus': 'In Abaqus, run a step with *MATRIX GENERATE, STIFFNESS, MASS and *MATRIX OUTPUT, STIFFNESS, MASS, '
    'FORMAT=MATRIX INPUT, and pass the STIF file that ends in .mtx.',
    'Ansys': 'In Ansys, after a modal analysis, run /AUX2, FILE,jobname,full, HBMAT,K,txt,,ASCII,STIFF,NO,YES and '
    'HBMAT,M,txt,,ASCII,MASS,NO,NO, and pass K.txt.',
    'Nastran': 'In Nastran, run with PARAM,EXTOUT,DMIGPCH, and pass the .pch file.',
}


class _FileKind(NamedTuple):
    """A kind of file that a finite element code writes or reads, and that has no matrices which can be read here."""

    description: str
    #: The codes that it may come from, separated by blanks.
    codes: str
    #: Its endings, separated by blanks.
    endings: str
    #: The lines by which a text file gives itself away.
    pattern: str | None


#: These files are recognized only to tell the user what to export instead.
_OTHER_FEM_FILES = (
    _FileKind('an input deck', 'CalculiX Abaqus', '.inp', r'^\*(?:heading|node) *(?:,.*)?$'),
    _FileKind('a CalculiX result file', 'CalculiX', '', r'\A {4}1C.*\n(?: {4}[12][UC]| 9999)'),
    _FileKind('an Abaqus database', 'Abaqus', '.odb .sim .cae', None),
    _FileKind('an Ansys input deck', 'Ansys', '.cdb', r'^(?:/prep7\b|nblock,)'),
    _FileKind('a binary Ansys file', 'Ansys', '.full .rst .emat .sub .mode .db', None),
    _FileKind(
        'a Nastran input deck', 'Nastran', '.bdf .nas', r'^ *(?:begin bulk|cend) *$|^(?-i:GRID)[*, ]+\d+[, ].*\d\.'
    ),
    _FileKind('a Nastran OUTPUT4 file', 'Nastran', '.op4', r'\A(?: +-?\d+){4}[a-z]\w* *1P,\d[ed]\d'),
    _FileKind('a Nastran result file', 'Nastran', '.op2 .xdb .f06', None),
)
#: These files of measurements are not read either. Each pattern matches the beginning of one.
_OTHER_MEASUREMENT_FILES = {
    'a Universal File (UFF)': rb'\A\s*-1\s*\n\s*\d+b?\s',
    'a CITIfile': rb'(?m)^CITIFILE ',
    'a SPICE raw file': rb'(?m)^Plotname:',
    'an HDF5 file': rb'\A\x89HDF',
    'a TDMS file': rb'\ATDSm',
    'a binary file': rb'\0{8}[^\0\x1a\r\n]',
}
#: A list of unknowns from Ansys or CalculiX begins like this.
_NODE_LIST = re.compile(r'\s*matrix eqn +node +dof|(?:\d+\.\d\n){3}', re.IGNORECASE)
#: A DMIG card of Nastran begins like this, in large-field, free-field or small-field format.
_DMIG_CARD = re.compile(r'(?im)^DMIG(?:\*|[ \t]*,|[ \t]+\w+[ \t]+0\s)')
#: A table of samples may have any ending, and has rows like this.
_SAMPLE_ROW = re.compile(r'^[ \t"(]*[-+.]?\d[^\s,;]*[ \t,;]+["(]*[-+.]?\d', re.MULTILINE)


def head_text(data: bytes) -> str:
    """Return the whole lines in the first `HEAD_BYTES` bytes of a file, or nothing if they are not text."""
    try:
        text = decode(data[:HEAD_BYTES])
    except UnicodeError:
        return ''
    if '\0' in text:
        return ''
    is_whole_file = len(data) < HEAD_BYTES
    return text if is_whole_file else text[: text.rfind('\n') + 1]


def is_punch(name: str, head: str) -> bool:
    """Tell whether a file holds Nastran's DMIG cards. Any number of other cards may come first, so .pch suffices."""
    return name.lower().endswith('.pch') or _DMIG_CARD.search(head) is not None


def states_its_format(name: str, head: str) -> bool:
    """Tell whether a file is recognizably in the Matrix Market, Harwell-Boeing or punch format."""
    return '%%matrixmarket' in head.lower() or is_harwell_boeing(head) or is_punch(name, head)


def is_matrix(name: str, head: str) -> bool:
    """Tell whether a file begins like a matrix.

    Lines of entries state no format, so a table of samples that begins with two columns of integers passes too.
    """
    lines = [line for line in head.split('\n') if line.strip() and not line.lstrip().startswith(COMMENT_MARKS)]
    with suppress(InputError):
        return states_its_format(name, head) or len(read_entries('\n'.join(lines[:_FIRST_ENTRIES]))) > 0
    return False


def unreadable_file_error(description: str, codes: str) -> InputError:
    """Return an error that says how to export matrices from each of the `codes`, which blanks separate."""
    advice = ' '.join(_HOW_TO_EXPORT[code] for code in codes.split())
    return InputError(f'this is {description}, which cannot be read. {advice}')


def refuse_other_measurement_file(data: bytes) -> None:
    """Raise if this is a binary file, or a file of measurements in a known format that is not read."""
    head = data[:HEAD_BYTES]
    for description, beginning in _OTHER_MEASUREMENT_FILES.items():
        if re.search(beginning, head) or re.search(beginning, head.replace(b'\0', b'')):  # it may be UTF-16
            raise InputError(
                f'this is {description}, which cannot be read. Export the response as a text table or a Touchstone '
                'file, or read it with another package and pass the arrays.'
            )


def refuse_other_fem_file(name: str, head: str) -> None:
    """Raise if this is a file of a finite element code, but none of its exported matrices."""
    ending = Path(name).suffix.lower()
    if ending in NODE_ENDINGS and _NODE_LIST.match(head):
        raise InputError('this is a list of nodes and directions. Pass the file with the stiffness matrix beside it.')
    for kind in _OTHER_FEM_FILES:
        if kind.pattern and re.search(kind.pattern, head, re.IGNORECASE | re.MULTILINE):
            raise unreadable_file_error(kind.description, kind.codes)
    for kind in _OTHER_FEM_FILES:
        if ending in kind.endings.split() and not _SAMPLE_ROW.search(head):
            raise unreadable_file_error(f'by its ending {kind.description}', kind.codes)
