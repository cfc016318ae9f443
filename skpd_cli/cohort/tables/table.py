"""A table of text cells: finding its header, and its columns by name."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from skpd_cli.cohort.tables import file as table_file
from skpd_cli.cohort.tables import formats, statistical, workbooks
from skpd_cli.cohort.tables.file import Row
from skpd_cli.system.errors import InputError, some, suggestion
from skpd_cli.system.progress import log

_ID_NAME = re.compile(r"(participant|subject|subj|sub|patient|srcsubject)(id)?|id|f?eid|ptid")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_SAMPLE = 200


def fold(text: str) -> str:
    """Text as it is compared: letter case, runs of spaces and Unicode composition do not count."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(re.sub(r"[\W_]", "", fold(name))))


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str | None
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    """Column name -> the value labels of a Stata or SPSS file."""

    def find(self, name: str) -> list[int]:
        exact = [k for k, own in enumerate(self.names) if own == name]
        return exact or [k for k, own in enumerate(self.names) if fold(own) == fold(name)]

    def index(self, name: str, option: str) -> int:
        found = self.find(name)
        if len(found) > 1:
            places = some(k + 1 for k in found)
            raise InputError(f"{self.path}: columns {places} are all named '{name}' ({option}). Rename them.")
        if not found:
            raise InputError(
                f"{self.path} has no column '{name}' ({option}).{suggestion(name, self.names)} "
                f"Its columns are: {some(self.names, 40)}."
            )
        return found[0]

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]


def read_table(path: Path, hints: Iterable[str] = (), encoding: str | None = None, sheet: str | None = None) -> Table:
    """`hints` are names that the header should hold; they tell it from a title above it."""
    with suppress(MemoryError):
        return _read(path, {fold(hint) for hint in hints}, encoding, sheet)
    raise InputError(f"{path} does not fit in this job's memory. Save just the subjects and columns that you need.")


def _read(path: Path, wanted: set[str], encoding: str | None, sheet: str | None) -> Table:
    content = table_file.read_content(path)
    kind = formats.identify(content)
    rows: Iterable[Row]
    if kind in statistical.READERS:
        rows, labels = statistical.read_rows(content, path, kind, encoding)
        return replace(_assemble(path, rows, None), labels=labels)
    if kind is not None:
        rows = workbooks.read_rows(content, path, kind, sheet)
        delimiter, found = None, _find_header(rows[:_SAMPLE], wanted)
    else:
        text = table_file.decode(content, path, encoding)
        del content
        delimiter, found = _sniff(text, path, wanted)
        if found is not None:
            table_file.check_row_count(text, delimiter, path, header=found[1])
        rows = table_file.text_rows(text, delimiter, path)
    if found is None:
        raise InputError(
            f"{path} has no header with rows below it. Put the column names in the first row and one "
            "subject in each row after it."
        )
    return _assemble(path, islice(rows, found[1], None), delimiter)


def _sniff(text: str, path: Path, wanted: set[str]) -> tuple[str | None, tuple[int, int] | None]:
    """The delimiter that gives the most convincing header; the earlier one wins a tie."""
    start = text[: 1 << 22]
    options: list[tuple[tuple[int, int], str | None]] = []
    for delimiter in (*table_file.DELIMITERS, None):
        try:
            sample = list(islice(table_file.text_rows(start, delimiter, path), _SAMPLE))
        except InputError:
            continue
        if delimiter is None or 2 * sum(len(cells) > 1 for _, cells in sample) > len(sample):
            found = _find_header(sample, wanted)
            if found is not None and (delimiter is None or len(sample[found[1]][1]) > 1):
                options.append((found, delimiter))
    found, delimiter = max(options, key=lambda option: option[0][0], default=(None, None))
    return delimiter, found


def _find_header(sample: Sequence[Row], wanted: set[str]) -> tuple[int, int] | None:
    """(certainty, position) of the header among the first rows."""
    if len(sample) < 2:
        return None
    width = Counter(_span(cells) for _, cells in sample[len(sample) // 2 :]).most_common(1)[0][0]
    fallback, named = None, []
    for position, (_, cells) in enumerate(sample[: min(50, len(sample) - 1)]):
        filled = [cell for cell in cells if cell]
        if len(filled) + (not cells[0]) < min(2, width) or _span(cells) < width - 1:
            continue
        hits = sum(fold(cell) in wanted for cell in filled) + any(map(is_id_name, filled))
        if hits:
            named.append((_span(cells) >= width, hits, -position))
        elif fallback is None and _span(cells) >= width:
            words = 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) < len(filled)
            fallback = (0, position) if words else (-1, position)
    if named:
        return 1, -max(named)[2]
    return fallback if fallback and fallback[0] == 0 else None


def _span(cells: list[str]) -> int:
    return max(k for k, cell in enumerate(cells) if cell) + 1


def _assemble(path: Path, source: Iterable[Row], delimiter: str | None) -> Table:
    rows = iter(source)
    header = next(rows)[1]
    header = header[: _span(header)]
    if len(header) > table_file.MAX_COLUMNS:
        raise table_file.too_large(path)
    body = [
        (line, cells)
        for line, cells in islice(rows, table_file.MAX_ROWS + 1)
        if cells[: len(header)] != header and not cells[0].startswith("# ")
    ]
    if len(body) > table_file.MAX_ROWS or len(body) * len(header) > table_file.MAX_BYTES:
        raise table_file.too_large(path)
    if delimiter in (" ", "\t") and all(cells[0] == str(k) for k, (_, cells) in enumerate(body, 1)):
        header = [""] * all(_span(cells) == len(header) + 1 for _, cells in body) + header  # R's row names
    width = len(header)
    for line, cells in body:
        if any(cells[width:]) or (delimiter == " " and len(cells) < width):
            raise InputError(
                f"{path}, line {line}: {_span(cells)} values under {width} column names, so they cannot be "
                "told apart. Quote values that hold the separator, and write n/a for missing ones."
            )
        if delimiter and any("\n" in cell and cell.count(delimiter) >= max(width - 1, 2) for cell in cells):
            raise InputError(f"{path}: a quoted value that ends on line {line} swallows rows. Close its quote.")
    short = [line for line, cells in body if len(cells) < width]
    if short and delimiter:
        log.warning(
            "%s: lines %s have fewer values than the header; the last ones count as missing.",
            path,
            some(short),
        )
    for _, cells in body:
        cells[width:] = [""] * (width - len(cells))
    return Table(path, header, [cells for _, cells in body], [line for line, _ in body], delimiter)
