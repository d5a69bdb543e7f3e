"""Excel workbooks, through openpyxl. A sheet becomes a text table, whose lines are its rows."""

import io
import warnings
import zipfile
from typing import Any

from pymor_spa.errors import InputError
from pymor_spa.io.files import check_bytes, import_extra
from pymor_spa.io.tables.cells import number_count

#: A zip archive, such as an .xlsx file, begins with these bytes.
_ZIP_SIGNATURE = b'PK\3\4'
#: An .xls file of the old binary format begins with these bytes.
_XLS_SIGNATURE = b'\xd0\xcf\x11\xe0'


def looks_like_workbook(data: bytes) -> bool:
    """Tell whether a file begins like a workbook of either format. Only .xlsx can be read."""
    return data.startswith((_ZIP_SIGNATURE, _XLS_SIGNATURE))


def sheet_text(data: bytes, sheet: str | None, max_bytes: int) -> str:
    """Return the named sheet, or else the only one with rows of numbers. A formula gives its stored result."""
    if not _is_xlsx(data, max_bytes):
        raise InputError('this is an archive, or a workbook that is damaged or not .xlsx. Save it as .xlsx or CSV.')
    openpyxl = import_extra('openpyxl', 'xlsx', 'Reading Excel workbooks')
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', module='openpyxl')  # about styles and charts, which are not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {page.title: _rows(page) for page in book.worksheets if sheet in (None, page.title)}
    if sheet is not None and not sheets:
        raise InputError(f'there is no sheet {sheet!r}. Choose from {", ".join(map(repr, book.sheetnames))}.')
    tables = [title for title, rows in sheets.items() if any(number_count(row) >= 3 for row in rows)]
    if len(tables) > 1:
        raise InputError(
            f'several sheets hold tables: {", ".join(map(repr, tables))}. '
            'Choose one with sheet= (--sheet on the command line).'
        )
    return '\n'.join(map('\t'.join, sheets[tables[0]])) if tables else ''


def _is_xlsx(data: bytes, max_bytes: int) -> bool:
    if not data.startswith(_ZIP_SIGNATURE) or not zipfile.is_zipfile(io.BytesIO(data)):
        return False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_bytes('the workbook', sum(info.file_size for info in archive.infolist()), max_bytes)
        return 'xl/workbook.xml' in archive.namelist()


def _rows(page: Any) -> list[list[str]]:
    """Return the cells of a sheet as texts without tabs and line ends."""
    page.reset_dimensions()  # some programs declare too few rows
    return [['' if cell is None else ' '.join(str(cell).split()) for cell in row] for row in page.values]
