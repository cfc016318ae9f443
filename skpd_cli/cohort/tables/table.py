"""A table of text cells: finding its header, and its columns by name."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice, product
from pathlib import Path

from skpd_cli.cohort.tables import file as table_file
from skpd_cli.cohort.tables import formats, statistical, workbooks
from skpd_cli.cohort.tables.file import COMMENT, Row, check_size
from skpd_cli.system.errors import InputError, log, some, suggestion

_ID_NAME = re.compile(r"(participant|subject|subj|sub|patient|srcsubject)(id)?|id|f?eid|ptid")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_DELIMITERS = ("\t", ";", ",", "|", " ", None)  # None is a single column
SAMPLE_ROWS = 200  # enough to show a table's delimiter, width and decimal mark
_HEADER_WITHIN_ROWS = 50  # titles and notes above the header take fewer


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
    labels: statistical.ValueLabels = field(default_factory=dict)
    faults: statistical.Faults = field(default_factory=dict)  # they stop only those who ask for that column
    origins: dict[int, "Origin"] = field(default_factory=dict)  # in a joined table, for each column
    hidden: Collection[int] = ()  # the lines that a workbook hides

    def source(self, column: int) -> "Table":
        """The file that a column came from."""
        return self.origins[column].table if self.origins else self

    def line(self, column: int, row: int) -> int:
        """Where a cell stands in its column's `source`."""
        return self.origins[column].lines[row] if self.origins else self.lines[row]

    def find(self, name: str) -> list[int]:
        exact = [k for k, title in enumerate(self.names) if title == name]
        return exact or [k for k, title in enumerate(self.names) if fold(title) == fold(name)]

    def index(self, name: str, option: str) -> int:
        found = self.find(name)
        if len(found) > 1:
            places = some(k + 1 for k in found)
            raise InputError(f"{self.path}: columns {places} are all named '{name}' ({option}). Rename them.")
        if not found:
            joined = dict.fromkeys(str(origin.table.path) for origin in self.origins.values())
            raise InputError(
                f"{' with '.join(joined) or self.path} has no column '{name}' ({option})."
                f"{suggestion(name, self.names)} Its columns are: {some(self.names, 40)}."
            )
        if self.names[found[0]] in self.faults:
            raise InputError(self.faults[self.names[found[0]]])
        return found[0]

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    def leading_names(self, rule: str, mark: str) -> list[str]:
        """The columns that a rule such as COLUMN:VALUE may begin with. A name may itself hold the `mark`."""
        return [rule[:k] for k, letter in enumerate(rule) if letter == mark and self.find(rule[:k])]

    def split(self, rule: str, mark: str, option: str) -> tuple[int, str]:
        """A rule's column, and what follows the `mark`."""
        names = self.leading_names(rule, mark) or rule.split(mark)
        return self.index(names[0], option), rule[len(names[0]) + 1 :]


@dataclass(frozen=True)
class Origin:
    table: Table
    lines: list[int]  # for each row of the joined table


def read_table(path: Path, hints: Iterable[str] = (), encoding: str | None = None, sheet: str | None = None) -> Table:
    """`hints` are names that the header should hold; they tell it from a title above it."""
    with suppress(MemoryError):
        return _read(path, {fold(hint) for hint in hints}, encoding, sheet)
    raise InputError(f"{path} does not fit in this job's memory. Save just the subjects and columns that you need.")


def _read(path: Path, wanted: set[str], encoding: str | None, sheet: str | None) -> Table:
    content = table_file.read_content(path)
    kind = formats.identify(content, path)
    rows: Iterable[Row]
    hidden: set[int] = set()
    if kind is not None and kind.pyreadstat_reader:
        rows, labels, faults = statistical.read_statistical(content, path, kind, encoding)
        for fault in faults.values():
            log.warning("%s", fault)
        return replace(_assemble(path, rows, None), labels=labels, faults=faults)
    if kind is not None:
        rows, hidden = workbooks.read_workbook(content, path, kind, sheet)
        delimiter = None
        header = _find_header(rows[:SAMPLE_ROWS], wanted, may_guess=True)
    else:
        text = table_file.decode(content, path, encoding)
        del content
        delimiter, header = _sniff(text[: table_file.CHUNK], path, wanted)
        if header is not None:
            table_file.check_row_count(text, delimiter, path, header)
        rows = table_file.text_rows(text, delimiter, path)
    if header is None:
        raise InputError(
            f"{path} has no header with rows below it. Put the column names in the first row and one "
            "subject in each row after it."
        )
    return replace(_assemble(path, islice(rows, header, None), delimiter), hidden=hidden)


def _sniff(start: str, path: Path, wanted: set[str]) -> tuple[str | None, int | None]:
    """The delimiter and the header's position. A header with an expected name goes before any guess."""
    for may_guess, delimiter in product((False, True), _DELIMITERS):
        with suppress(InputError):  # a wrong delimiter can leave a quote open
            sample = list(islice(table_file.text_rows(start, delimiter, path), SAMPLE_ROWS))
            is_split = [delimiter is None or len(cells) > 1 for _, cells in sample]
            header = _find_header(sample, wanted, may_guess)
            if header is not None and is_split[header] and sum(is_split) > len(sample) / 2:
                return delimiter, header
    return None, None


def _find_header(sample: Sequence[Row], wanted: set[str], may_guess: bool) -> int | None:
    """The row with the most expected names. The guess is the first that is as wide as the data, if it is of words."""
    if len(sample) < 2:
        return None
    width = Counter(_span(cells) for _, cells in sample[len(sample) // 2 :]).most_common(1)[0][0]
    named = []
    guesses = []
    for position, (_, cells) in enumerate(sample[:-1][:_HEADER_WITHIN_ROWS]):
        filled = [cell for cell in cells if cell]
        if len(filled) + (not cells[0]) < min(2, width) or _span(cells) < width - 1:
            continue  # a title; row names have at most one name missing above them
        hits = sum(fold(cell) in wanted for cell in filled) + any(map(is_id_name, filled))
        if hits:
            named.append((_span(cells) >= width, hits, -position))
        elif _span(cells) >= width:
            of_words = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) < len(filled) / 2
            guesses.append(position if of_words else None)
    if named:
        return -max(named)[2]
    return guesses[0] if may_guess and guesses else None


def _span(cells: list[str]) -> int:
    return max(k for k, cell in enumerate(cells) if cell) + 1


def _assemble(path: Path, source: Iterable[Row], delimiter: str | None) -> Table:
    rows = iter(source)
    header = next(rows)[1]
    header = header[: _span(header)]
    check_size(path, columns=len(header))
    body = [
        (line, cells)
        for line, cells in islice(rows, table_file.MAX_ROWS + 1)
        if cells[: len(header)] != header and not cells[0].startswith(COMMENT)
    ]
    check_size(path, rows=len(body), size=len(body) * len(header))
    counted = delimiter in (" ", "\t") and all(cells[0] == str(k) for k, (_, cells) in enumerate(body, 1))
    if counted and all(_span(cells) == len(header) + 1 for _, cells in body):
        header = ["", *header]  # R's row names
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
        log.warning(f"{path}: lines {some(short)} have fewer values than the header; the last ones count as missing.")
    for _, cells in body:
        cells[width:] = [""] * (width - len(cells))
    return Table(path, header, [cells for _, cells in body], [line for line, _ in body], delimiter)
