"""The rows of an Excel workbook, new (.xlsx) or old (.xls)."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from skpd_cli.cohort.tables import file as table_file
from skpd_cli.cohort.tables import formats
from skpd_cli.cohort.tables.file import Row, cell_text, tidy, too_large
from skpd_cli.system.errors import InputError, some

_ROW_TAG = re.compile(rb"<(?:\w+:)?row[ >]")


class _Sheet(NamedTuple):
    name: str
    visible: bool
    rows: Iterable[Sequence[object]]


def read_rows(content: bytes, path: Path, kind: str, sheet: str | None) -> list[Row]:
    """Of the named sheet, or of the only visible one that holds data."""
    try:
        sheets = _new_sheets(content, path, sheet) if kind == formats.XLSX else _old_sheets(content)
        wanted = [page for page in sheets if page.name == sheet or (sheet is None and page.visible)]
        filled = [rows for page in wanted if (rows := list(_rows(page, path)))]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # both libraries let zip, XML, struct and key errors through alike
        if kind == formats.XLSX:
            raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None
        raise InputError(
            f"{path} is an old Excel or Office file that is encrypted, damaged or no workbook ({error}). "
            "Save it as .xlsx or CSV, without a password."
        ) from None
    if len(filled) != 1:
        cause = "has several sheets with data" if filled else f"has no data in {sheet or 'any sheet'}"
        raise InputError(f"{path} {cause}. Choose one with --sheet: {', '.join(page.name for page in sheets)}.")
    return filled[0]


def _rows(sheet: _Sheet, path: Path) -> Iterator[Row]:
    for line, cells in enumerate(sheet.rows, 1):
        if line > table_file.MAX_ROWS + 1 or len(cells) > table_file.MAX_COLUMNS:
            raise too_large(path)
        last = max((k for k, cell in enumerate(cells) if cell is not None), default=-1)
        if row := tidy([cell_text(cell) for cell in cells[: last + 1]]):
            yield line, row


def _new_sheets(content: bytes, path: Path, sheet: str | None) -> list[_Sheet]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if "xl/workbook.bin" in names:
            raise InputError(f"{path} is a binary Excel workbook (.xlsb). Save it as .xlsx or CSV.")
        if not any(name.startswith("xl/") for name in names):
            what = "an Apple Numbers file" if "Index/Document.iwa" in names else f"a zip archive of {some(names, 3)}"
            raise InputError(f"{path} is {what}, not an Excel workbook. Give the table itself, as CSV or .xlsx.")
        if sum(member.file_size for member in archive.infolist()) > table_file.MAX_BYTES:
            raise too_large(path)
        pages = [name for name in names if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]
        for page in pages if sheet is None or len(pages) == 1 else ():
            with archive.open(page) as xml:
                if _count_rows(xml) > table_file.MAX_ROWS + 1:
                    raise too_large(path)
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for page in book.worksheets:
        page.reset_dimensions()
    return [_Sheet(page.title, page.sheet_state == "visible", page.values) for page in book.worksheets]


def _count_rows(xml: IO[bytes]) -> int:
    """Without parsing, which would take minutes."""
    return sum(len(_ROW_TAG.findall(chunk)) for chunk in iter(lambda: xml.read(1 << 22), b""))


def _old_sheets(content: bytes) -> list[_Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:  # the value is the error's number
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return [
        _Sheet(page.name, not page.visibility, ([value(cell) for cell in row] for row in page.get_rows()))
        for page in book.sheets()
    ]
