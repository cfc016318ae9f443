"""From a table's bytes to rows of text: encoding, compression and delimiter, within the limits."""

import codecs
import csv
import gzip
import io
import re
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import IO

from skpd_cli.cohort.tables import formats
from skpd_cli.system.errors import InputError
from skpd_cli.system.progress import log

MAX_BYTES = 1 << 30
MAX_ROWS = 2_000_000
MAX_COLUMNS = 50_000
DELIMITERS = ("\t", ";", ",", "|", " ")
_CHUNK = 1 << 22
_SPARE_LINES = 1000
"""For titles, and for lines counted twice at the seam of two chunks."""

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
        f"{path} is past the limits for a table or a list ({MAX_BYTES >> 30} GiB unpacked, {MAX_ROWS:,} rows, "
        f"{MAX_COLUMNS:,} columns). Save just the subjects and columns that you need."
    )


def read_content(path: Path) -> bytes:
    """The unpacked bytes, measured before they are held. A pipe serves as well as a file; `-` is standard input."""
    try:
        with ExitStack() as stack:
            handle: IO[bytes] | gzip.GzipFile
            handle = stack.enter_context(open(0 if str(path) == "-" else path, "rb", closefd=str(path) != "-"))
            if str(path) == "-" or not path.is_file():
                spool = stack.enter_context(tempfile.SpooledTemporaryFile(16 * _CHUNK))
                for chunk in _chunks(handle, path):
                    spool.write(chunk)
                handle = spool
            elif path.stat().st_size > MAX_BYTES:
                raise too_large(path)
            handle.seek(0)
            packed = handle.read(2) == b"\x1f\x8b"
            handle.seek(0)
            handle = gzip.GzipFile(fileobj=handle, mode="rb") if packed else handle
            size = _measure(_chunks(handle, path), path)
            handle.seek(0)
            return handle.read(size)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Check the path and the file.") from None


def _chunks(handle: IO[bytes] | gzip.GzipFile, path: Path) -> Iterator[bytes]:
    size = 0
    while chunk := handle.read(_CHUNK):
        size += len(chunk)
        if size > MAX_BYTES:
            raise too_large(path)
        yield chunk


def _measure(chunks: Iterator[bytes], path: Path) -> int:
    """The size in bytes. Text that is surely past the limits, and formats that are not read, stop here."""
    head = next(chunks, b"")
    formats.refuse_unread(head, path)
    if formats.identify(head) is not None:
        return len(head) + sum(map(len, chunks))
    for line in head.replace(b"\0", b"").splitlines():
        if len(line) > MAX_COLUMNS:
            bare = re.sub(rb'"[^"]*"', b"x", line).rstrip(b"\t;,| ")
            if (max(map(bare.count, b"\t;,|")) or len(bare.split()) - 1) > MAX_COLUMNS:
                raise too_large(path)
    size = lines = 0
    for chunk in chain([head], chunks):
        size += len(chunk)
        lines += len(chunk.translate(None, b"\0\t;,| ").split())
        if lines > MAX_ROWS + _SPARE_LINES:
            raise too_large(path)
    return size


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
    lines = _lines(text)
    if delimiter == " ":
        lines = (" ".join(line.split()) + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True)
    try:
        for cells in reader:
            if row := tidy(cells):
                yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Look for a quote left open.") from None


def check_row_count(text: str, delimiter: str | None, path: Path, header: int) -> None:
    """Count the rows of a table near the limit without keeping them. `header` rows precede the column names."""
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS:
        rows = sum(
            not cells[0].startswith("# ") for _, cells in islice(text_rows(text, delimiter, path), header + 1, None)
        )
        if rows > MAX_ROWS:
            raise too_large(path)


def _lines(text: str) -> Iterator[str]:
    """A stretch at a time, since StringIO takes four bytes a letter."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline=None)
        start = end


def cell_text(value: object) -> str:
    if isinstance(value, float):  # four decimals or more can never be taken for a group of thousands
        return str(int(value)) if value.is_integer() else repr(value) + "0" * (repr(value)[-4:-3] == ".")
    return "" if value is None else str(value)


def tidy(cells: list[str]) -> list[str]:
    """Trimmed cells, or nothing for an empty row. Equal values share one string, to save memory."""
    row = [sys.intern(cell.replace("\u200b", "").strip()) for cell in cells]
    return row if any(row) else []
