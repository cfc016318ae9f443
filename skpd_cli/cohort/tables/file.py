"""From a table's bytes to rows of text: encoding, compression, workbook or delimiter."""

import codecs
import csv
import gzip
import io
import sys
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from skpd_cli.system.errors import InputError
from skpd_cli.system.progress import log

MAX_BYTES = 1 << 30
MAX_ROWS = 2_000_000
MAX_COLUMNS = 50_000
DELIMITERS = ("\t", ";", ",", "|", " ")

Row = tuple[int, list[str]]
"""A line number and its cells."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def too_large(path: Path) -> InputError:
    return InputError(
        f"{path} is past the limits for a table ({MAX_BYTES >> 30} GiB unpacked, {MAX_ROWS:,} rows, "
        f"{MAX_COLUMNS:,} columns). Save just the subjects and columns that you need."
    )


def read_content(path: Path) -> bytes:
    """Read once from start to end, so that a pipe serves as well as a file; `-` is standard input."""
    try:
        if path.is_file() and path.stat().st_size > MAX_BYTES:
            raise too_large(path)
        with io.BufferedReader(io.FileIO(0, closefd=False)) if str(path) == "-" else path.open("rb") as handle:
            content = _bounded(handle, path)
        if content.startswith(b"\x1f\x8b"):
            content = _bounded(gzip.GzipFile(fileobj=io.BytesIO(content)), path)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Check the path and the file.") from None
    if content.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer. Fetch the file with `git lfs pull`.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    return content


def _bounded(handle: io.BufferedIOBase, path: Path) -> bytes:
    chunks: list[bytes] = []
    while chunk := handle.read(1 << 22):
        chunks.append(chunk)
        if (len(chunks) - 1) << 22 >= MAX_BYTES:
            raise too_large(path)
    return b"".join(chunks)


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding} is unknown. Use a name such as cp1250 or utf-8.") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"{path} is not valid {encoding}. Name its encoding with --encoding.") from None
        text = content.decode("cp1252", errors="backslashreplace")
        log.warning("%s is not UTF-8 and was read as Windows-1252; --encoding names another code page.", path)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path} is not a text file. Save the table as CSV, TSV or .xlsx.")
    return text


def text_rows(text: str, delimiter: str | None, path: Path) -> Iterator[Row]:
    """The rows that hold something. A space stands for any run of blanks, None for a single column."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (" ".join(line.split()) + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True)
    try:
        for cells in reader:
            if row := _tidy(cells):
                yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Look for a quote left open.") from None


def workbook_rows(content: bytes, path: Path, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise too_large(path)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                page.reset_dimensions()
                rows = []
                for line, cells in enumerate(page.iter_rows(values_only=True), 1):
                    if line > MAX_ROWS:
                        raise too_large(path)
                    if row := _tidy([_cell_text(cell) for cell in cells]):
                        rows.append((line, row))
                if rows:
                    sheets[page.title] = rows
    except InputError:
        raise
    except Exception as error:  # openpyxl lets zip, XML and key errors through alike
        raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None
    if len(sheets) != 1:
        cause = "has several sheets with data" if sheets else f"has no data in {sheet or 'any sheet'}"
        raise InputError(f"{path} {cause}. Choose one with --sheet: {', '.join(book.sheetnames)}.")
    return next(iter(sheets.values()))


def _cell_text(value: object) -> str:
    if isinstance(value, float):  # four decimals or more can never be taken for a group of thousands
        return str(int(value)) if value.is_integer() else repr(value) + "0" * (repr(value)[-4:-3] == ".")
    return "" if value is None else str(value)


def _tidy(cells: list[str]) -> list[str]:
    """Trimmed cells, or nothing for an empty row. Equal values share one string, to save memory."""
    row = [sys.intern(cell.replace("\u200b", "").strip()) for cell in cells]
    return row if any(row) else []
