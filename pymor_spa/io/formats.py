"""What a file is, told from its beginning, and what to export in the place of one that cannot be read."""

import re
from contextlib import suppress
from pathlib import Path

from pymor_spa.errors import InputError
from pymor_spa.io.fem.harwell_boeing import is_harwell_boeing
from pymor_spa.io.fem.nodes import NODE_ENDINGS
from pymor_spa.io.fem.triplets import read_entries
from pymor_spa.io.files import decode
from pymor_spa.io.tables.cells import COMMENT_MARKS

#: So many bytes reach beyond the comments that a file may begin with.
HEAD = 65_536
#: So many entries tell a matrix from other tables. A fault in a later one is for the reader to name.
_FIRST_ENTRIES = 10

_EXPORTS = {
    'CalculiX': 'In CalculiX, run a step with *FREQUENCY, SOLVER=MATRIXSTORAGE, and pass the .sti file.',
    'Abaqus': 'In Abaqus, run a step with *MATRIX GENERATE, STIFFNESS, MASS and *MATRIX OUTPUT, STIFFNESS, MASS, '
    'FORMAT=MATRIX INPUT, and pass the STIF file that ends in .mtx.',
    'Ansys': 'In Ansys, after a modal analysis, run /AUX2, FILE,jobname,full, HBMAT,K,txt,,ASCII,STIFF,NO,YES and '
    'HBMAT,M,txt,,ASCII,MASS,NO,NO, and pass K.txt.',
    'Nastran': 'In Nastran, run with PARAM,EXTOUT,DMIGPCH, and pass the .pch file.',
}
#: What a file is, the codes that it may come from, its endings, and the lines by which a text gives itself away.
_UNREAD = (
    ('an input deck', 'CalculiX Abaqus', '.inp', r'^\*(?:heading|node) *(?:,.*)?$'),
    ('a CalculiX result file', 'CalculiX', '', r'\A {4}1C.*\n(?: {4}[12][UC]| 9999)'),
    ('an Abaqus database', 'Abaqus', '.odb .sim .cae', None),
    ('an Ansys input deck', 'Ansys', '.cdb', r'^(?:/prep7\b|nblock,)'),
    ('a binary Ansys file', 'Ansys', '.full .rst .emat .sub .mode .db', None),
    ('a Nastran input deck', 'Nastran', '.bdf .nas', r'^ *(?:begin bulk|cend) *$|^(?-i:GRID)[*, ]+\d+[, ].*\d\.'),
    ('a Nastran OUTPUT4 file', 'Nastran', '.op4', r'\A(?: +-?\d+){4}[a-z]\w* *1P,\d[ed]\d'),
    ('a Nastran result file', 'Nastran', '.op2 .xdb .f06', None),
)
#: Files of measurements that are no tables: what each is, and how it begins.
_NO_TABLES = {
    'a Universal File (UFF)': rb'\A\s*-1\s*\n\s*\d+b?\s',
    'a CITIfile': rb'(?m)^CITIFILE ',
    'a SPICE raw file': rb'(?m)^Plotname:',
    'an HDF5 file': rb'\A\x89HDF',
    'a TDMS file': rb'\ATDSm',
    'a binary file': rb'\0{8}[^\0\x1a\r\n]',
}
_NODES = re.compile(r'\s*matrix eqn +node +dof|(?:\d+\.\d\n){3}', re.IGNORECASE)
#: A table of samples may have any ending, and has rows like this.
_ROW = re.compile(r'^[ \t"(]*[-+.]?\d[^\s,;]*[ \t,;]+["(]*[-+.]?\d', re.MULTILINE)


def head_text(data: bytes) -> str:
    """Return the whole lines in the first `HEAD` bytes of a file, or nothing if they are not text."""
    with suppress(UnicodeError):
        text = decode(data[:HEAD])
        return '' if '\0' in text else text if len(data) < HEAD else text[: text.rfind('\n') + 1]
    return ''


def is_punch(name: str, head: str) -> bool:
    """A punch file may have any number of other cards before its matrices."""
    return name.lower().endswith('.pch') or re.search(r'(?im)^DMIG(?:\*|[ \t]*,|[ \t]+\w+[ \t]+0\s)', head) is not None


def states_its_format(name: str, head: str) -> bool:
    return '%%matrixmarket' in head.lower() or is_harwell_boeing(head) or is_punch(name, head)


def is_matrix(name: str, head: str) -> bool:
    """Lines of entries state no format, so a table of samples that begins with two columns of integers passes too."""
    lines = [line for line in head.split('\n') if line.strip() and not line.lstrip().startswith(COMMENT_MARKS)]
    with suppress(InputError):
        return states_its_format(name, head) or len(read_entries('\n'.join(lines[:_FIRST_ENTRIES]))) > 0
    return False


def unread(what: str, codes: str) -> InputError:
    return InputError(f'this is {what}, which cannot be read. {" ".join(_EXPORTS[code] for code in codes.split())}')


def refuse_no_table(data: bytes) -> None:
    head = data[:HEAD]
    for what, beginning in _NO_TABLES.items():
        if re.search(beginning, head) or re.search(beginning, head.replace(b'\0', b'')):  # it may be UTF-16
            raise InputError(
                f'this is {what}, which cannot be read. Export the response as a text table or a Touchstone file, '
                'or read it with another package and pass the arrays.'
            )


def refuse_unread(name: str, head: str) -> None:
    """Raise if this is one of the other files of a finite element code."""
    ending = Path(name).suffix.lower()
    if ending in NODE_ENDINGS and _NODES.match(head):
        raise InputError('this is a list of nodes and directions. Pass the file with the stiffness matrix beside it.')
    for what, codes, _, lines in _UNREAD:
        if lines and re.search(lines, head, re.IGNORECASE | re.MULTILINE):
            raise unread(what, codes)
    for what, codes, endings, _ in _UNREAD:
        if ending in endings.split() and not _ROW.search(head):
            raise unread(f'by its ending {what}', codes)
