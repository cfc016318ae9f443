"""From a table's bytes to rows of text: encoding, compression and delimiter, within the limits."""

import codecs
import csv
import gzip
import io
import re
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from datetime import timedelta
from itertools import chain, islice
from pathlib import Path
from typing import IO

from skpd_cli.cohort.tables import formats
from skpd_cli.system.errors import InputError, log

MAX_BYTES = 1 << 30
MAX_ROWS = 2_000_000
MAX_COLUMNS = 50_000
COMMENT = "# "
CHUNK = 1 << 22
_SPARE_LINES = 1000  # for titles, and for lines counted twice at the seam of two chunks

Row = tuple[int, list[str]]  # a line number and its cells

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_size(path: Path, *, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    if size > MAX_BYTES or rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"{path} is past the limits for a table or a list ({MAX_BYTES >> 30} GiB unpacked, {MAX_ROWS:,} rows, "
            f"{MAX_COLUMNS:,} columns). Save just the subjects and columns that you need."
        )


def read_content(path: Path) -> bytes:
    """The unpacked bytes, measured before they are held. A pipe serves as well as a file; `-` is standard input."""
    stdin = str(path) == "-"
    handle: IO[bytes] | gzip.GzipFile
    try:
        with ExitStack() as stack:
            handle = stack.enter_context(open(0 if stdin else path, "rb", closefd=not stdin))
            if stdin or not path.is_file():
                spool = stack.enter_context(tempfile.SpooledTemporaryFile(16 * CHUNK))
                for chunk in _chunks(handle, path):
                    spool.write(chunk)
                handle = spool
            else:
                check_size(path, size=path.stat().st_size)
            handle.seek(0)
            gzipped = handle.read(2) == b"\x1f\x8b"
            handle.seek(0)
            handle = gzip.GzipFile(fileobj=handle, mode="rb") if gzipped else handle
            size = _measure(_chunks(handle, path), path)
            handle.seek(0)
            return handle.read(size)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Check the path and the file.") from None


def _chunks(handle: IO[bytes] | gzip.GzipFile, path: Path) -> Iterator[bytes]:
    size = 0
    while chunk := handle.read(CHUNK):
        size += len(chunk)
        check_size(path, size=size)
        yield chunk


def _measure(chunks: Iterator[bytes], path: Path) -> int:
    """The size in bytes. Text that is surely past the limits, and formats that are not read, stop here."""
    head = next(chunks, b"")
    if formats.identify(head, path) is not None:
        return len(head) + sum(map(len, chunks))
    for line in head.replace(b"\0", b"").splitlines():
        if len(line) > MAX_COLUMNS:
            bare = re.sub(rb'"[^"]*"', b"x", line).rstrip(b"\t;,| ")
            check_size(path, columns=max(map(bare.count, b"\t;,|")) or len(bare.split()) - 1)
    size = lines = 0
    for chunk in chain([head], chunks):
        size += len(chunk)
        lines += len(chunk.translate(None, b"\0\t;,| ").split())
        check_size(path, rows=lines - _SPARE_LINES)
    return size


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) / 4:  # in UTF-16, every other byte of Latin text is zero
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
        yield from tidy_rows((reader.line_num, cells) for cells in reader)
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Look for a quote left open.") from None


def check_row_count(text: str, delimiter: str | None, path: Path, header: int) -> None:
    """Count the rows of a table near the limit without keeping them. `header` rows precede the column names."""
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS:
        body = islice(text_rows(text, delimiter, path), header + 1, None)
        check_size(path, rows=sum(not cells[0].startswith(COMMENT) for _, cells in body))


def _lines(text: str) -> Iterator[str]:
    """A stretch at a time, since StringIO takes four bytes a letter."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + CHUNK) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline=None)
        start = end


def cell_text(value: object) -> str:
    if isinstance(value, timedelta):
        return f"-{-value}" if value < timedelta(0) else str(value)
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, float) and repr(value)[-4:-3] == ".":
        return f"{value!r}0"  # three decimals could be taken for a group of thousands; four cannot
    return "" if value is None else str(value)


def tidy_rows(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that hold something, with their cells trimmed. Equal values share one string, to save memory."""
    for line, cells in rows:
        trimmed = [sys.intern(cell.replace("\u200b", "").strip()) for cell in cells]
        if any(trimmed):
            yield line, trimmed
