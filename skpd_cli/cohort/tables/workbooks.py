"""The rows of an Excel workbook, new or old."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from skpd_cli.cohort.tables.file import CHUNK, Row, cell_text, check_size, tidy_rows
from skpd_cli.cohort.tables.formats import XLSX, BinaryFormat
from skpd_cli.system.errors import InputError, some

_ROW_TAG = re.compile(rb"<(?:\w+:)?row[ >]")
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row (?=[^>]*\bhidden=["'](?:1|true))(?:[^>]* )?r=["'](\d+)""")
_LONGEST_TAG = 1000
_LONGEST_DURATION = timedelta(days=59)  # Excel keeps a duration as a date so near to its epoch


class _Sheet(NamedTuple):
    name: str
    visible: bool
    rows: Iterable[Sequence[object]]
    hidden_lines: Callable[[], set[int]]


def read_workbook(content: bytes, path: Path, kind: BinaryFormat, sheet: str | None) -> tuple[list[Row], set[int]]:
    """The rows of the named sheet, or of the only visible one that holds data; and the lines that it hides."""
    try:
        sheets = _new_sheets(content, path, sheet) if kind == XLSX else _old_sheets(content)
        wanted = [page for page in sheets if page.name == sheet or (sheet is None and page.visible)]
        with warnings.catch_warnings(action="ignore"):  # openpyxl tells of an impossible date, and makes it #VALUE!
            contents = [(list(tidy_rows(_rows(page, path))), page.hidden_lines()) for page in wanted]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # both libraries let zip, XML, struct and key errors through alike
        if kind == XLSX:
            raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None
        raise InputError(
            f"{path} is an old Excel or Office file that is encrypted, damaged or no workbook ({error}). "
            "Save it as .xlsx or CSV, without a password."
        ) from None
    filled = [(rows, hidden) for rows, hidden in contents if rows]
    if len(filled) != 1:
        cause = "has several sheets with data" if filled else f"has no data in {sheet or 'any sheet'}"
        raise InputError(f"{path} {cause}. Choose one with --sheet: {', '.join(page.name for page in sheets)}.")
    return filled[0]


def _rows(sheet: _Sheet, path: Path) -> Iterator[Row]:
    for line, cells in enumerate(sheet.rows, 1):
        check_size(path, rows=line - 1, columns=len(cells))
        last = max((k for k, cell in enumerate(cells) if cell is not None), default=-1)
        yield line, [cell_text(cell) for cell in cells[: last + 1]]


def _new_sheets(content: bytes, path: Path, sheet: str | None) -> list[_Sheet]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if "xl/workbook.bin" in names:
            raise InputError(f"{path} is a binary Excel workbook (.xlsb). Save it as .xlsx or CSV.")
        if not any(name.startswith("xl/") for name in names):
            what = "an Apple Numbers file" if "Index/Document.iwa" in names else f"a zip archive of {some(names, 3)}"
            raise InputError(f"{path} is {what}, not an Excel workbook. Give the table itself, as CSV or .xlsx.")
        check_size(path, size=sum(member.file_size for member in archive.infolist()))
        pages = [name for name in names if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]
        for page in pages if sheet is None or len(pages) == 1 else ():
            with archive.open(page) as xml:  # count the rows without parsing, which would take minutes
                chunks = iter(partial(xml.read, CHUNK), b"")
                check_size(path, rows=sum(len(_ROW_TAG.findall(chunk)) for chunk in chunks) - 1)
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for page in book.worksheets:
        page.reset_dimensions()

    def value(cell: object) -> object:
        if not isinstance(cell, datetime) or cell.tzinfo or abs(cell - book.epoch) > _LONGEST_DURATION:
            return cell
        leap_day = book.epoch.year < 1900 and cell > book.epoch  # Excel counts a 29 February 1900
        return cell - book.epoch - timedelta(days=leap_day)

    return [
        _Sheet(
            page.title,
            page.sheet_state == "visible",
            (list(map(value, row)) for row in page.values),
            partial(_hidden_lines, content, page._worksheet_path),
        )
        for page in book.worksheets
    ]


def _hidden_lines(content: bytes, member: str) -> set[int]:
    """openpyxl tells of them only if it holds the whole workbook in memory."""
    lines: set[int] = set()
    tail = b""
    with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open(member) as xml:
        for chunk in iter(partial(xml.read, CHUNK), b""):
            whole, bracket, rest = (tail + chunk).rpartition(b">")
            tail = rest[-_LONGEST_TAG:]
            lines.update(map(int, _HIDDEN_ROW.findall(whole + bracket) if b"hidden" in whole else ()))
    return lines


def _old_sheets(content: bytes) -> list[_Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), formatting_info=True, ragged_rows=True)

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:  # the value is the error's number
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            try:
                duration = timedelta(seconds=round(86400 * cell.value, 3))
                is_date = abs(duration) > _LONGEST_DURATION
                return xlrd.xldate_as_datetime(cell.value, book.datemode) if is_date else duration
            except OverflowError:
                return "#VALUE!"
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def hidden_lines(page: Any) -> set[int]:
        return {row + 1 for row, about in page.rowinfo_map.items() if about.hidden}

    return [
        _Sheet(
            page.name,
            not page.visibility,
            (list(map(value, row)) for row in page.get_rows()),
            partial(hidden_lines, page),
        )
        for page in book.sheets()
    ]
