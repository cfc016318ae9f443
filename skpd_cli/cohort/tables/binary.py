"""The rows of a binary table: an Excel workbook, new or old, or a Stata, SPSS or SAS data file."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from skpd_cli.cohort.tables.file import CHUNK, MAX_ROWS, Row, cell_text, check_size, tidy_rows
from skpd_cli.cohort.tables.formats import XLSX, BinaryFormat
from skpd_cli.cohort.tables.precision import typed_value
from skpd_cli.system.errors import InputError, some

_ROW_TAG = re.compile(rb"<(?:\w+:)?row[ >]")
ValueLabels = dict[str, dict[float, str]]  # for a column's name, the label of each code
Faults = dict[str, str]  # for a column's name, why it cannot be used
Columns = dict[str, list[Any]]
_MOST_FAULTS = 30  # with more unreadable columns than this, it is the file that is damaged


def read_statistical(
    content: bytes, path: Path, kind: BinaryFormat, encoding: str | None
) -> tuple[list[Row], ValueLabels, Faults]:
    """The names, as line 0, and the cases, numbered from 1. Labelled values stay numbers, as in those programs.

    Whatever the file declares missing is missing: SPSS's user-missing values, and `.a` to `.z`.
    """
    try:
        import pyreadstat

        read = getattr(pyreadstat, kind.pyreadstat_reader)
        _, about = read(io.BytesIO(content), metadataonly=True, encoding=encoding, output_format="dict")
        cases = about.number_rows or 0  # not every format says
        check_size(path, size=8 * cases * about.number_columns, rows=cases, columns=about.number_columns)
        limit = 0 if cases else MAX_ROWS + 1

        def read_columns(names: list[str]) -> Columns:
            return read(io.BytesIO(content), usecols=names, row_limit=limit, encoding=encoding, output_format="dict")[0]

        errors: dict[str, Exception] = {}
        readable = _readable_columns(read_columns, about.column_names, errors)
        if not readable:
            raise next(iter(errors.values()), ValueError("no columns"))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # ReadStat's own errors, and Python's from decoding
        raise InputError(
            f"{path} is a {kind.name} file that cannot be read ({error}). Export it from {kind.name.split()[0]} as CSV."
        ) from None
    blank = [None] * len(next(iter(readable.values())))
    columns = {name: readable.get(name, blank) for name in about.column_names}
    for name, stored_as in about.readstat_variable_types.items():
        if stored_as == "float":
            columns[name] = [typed_value(value) if isinstance(value, float) else value for value in columns[name]]
    faults = {
        name: f"{path}: column '{name}' cannot be read ({error}). To use it, mend its values in {kind.name.split()[0]}."
        for name, error in errors.items()
    }
    records = zip(*columns.values(), strict=True)
    cells = (["" if value != value else cell_text(value) for value in record] for record in records)  # NaN is missing
    rows = list(tidy_rows(enumerate(cells, 1)))
    if not rows:
        raise InputError(f"{path} is a {kind.name} file without cases. Give one with a row for each subject.")
    labels = {
        name: {float(code): label for code, label in labelled.items() if not isinstance(code, str)}
        for name, labelled in about.variable_value_labels.items()
    }
    return [(0, list(columns)), *rows], labels, faults


def _readable_columns(read: Callable[[list[str]], Columns], names: list[str], errors: dict[str, Exception]) -> Columns:
    """One impossible date or letter fails a whole read. Halving finds the columns at fault, which go to `errors`."""
    try:
        return read(names)
    except MemoryError:
        raise
    except Exception as error:
        if len(errors) >= _MOST_FAULTS:
            raise
        if len(names) <= 1:
            errors.update(dict.fromkeys(names, error))
            return {}
    half = len(names) // 2
    return _readable_columns(read, names[:half], errors) | _readable_columns(read, names[half:], errors)


class _Sheet(NamedTuple):
    name: str
    visible: bool
    rows: Iterable[Sequence[object]]


def read_workbook(content: bytes, path: Path, kind: BinaryFormat, sheet: str | None) -> list[Row]:
    """Of the named sheet, or of the only visible one that holds data."""
    try:
        sheets = _new_sheets(content, path, sheet) if kind == XLSX else _old_sheets(content)
        wanted = [page for page in sheets if page.name == sheet or (sheet is None and page.visible)]
        with warnings.catch_warnings(action="ignore"):  # openpyxl tells of an impossible date, and makes it #VALUE!
            contents = [list(tidy_rows(_rows(page, path))) for page in wanted]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # both libraries let zip, XML, struct and key errors through alike
        if kind == XLSX:
            raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None
        raise InputError(
            f"{path} is an old Excel or Office file that is encrypted, damaged or no workbook ({error}). "
            "Save it as .xlsx or CSV, without a password."
        ) from None
    filled = [rows for rows in contents if rows]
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
    return [_Sheet(page.title, page.sheet_state == "visible", page.values) for page in book.worksheets]


def _old_sheets(content: bytes) -> list[_Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:  # the value is the error's number
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            try:  # a time alone falls on the epoch, whichever the workbook's dates count from
                return xlrd.xldate_as_datetime(cell.value, book.datemode if cell.value >= 1 else 0)
            except OverflowError:
                return "#VALUE!"
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return [
        _Sheet(page.name, not page.visibility, ([value(cell) for cell in row] for row in page.get_rows()))
        for page in book.sheets()
    ]
