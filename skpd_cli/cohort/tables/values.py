"""What a table's cells mean: missing, a number in either decimal style, or a category."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from shlex import quote

import numpy as np

from skpd_cli.cohort.tables.precision import as_typed
from skpd_cli.cohort.tables.table import SAMPLE_ROWS, Table, fold
from skpd_cli.cohort.tables.times import days, doubtful_hours, seconds
from skpd_cli.system.errors import InputError, some

MISSING = frozenset(
    ["", ".", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "null", "missing", "<na>"]
) | {"#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#nv", "\\n"}
_MISSING_AMONG_NUMBERS = frozenset(["none", "nil"])  # as categories these are real answers, such as no medication
Readings = dict[str, float]
_PATTERNS = {
    mark: re.compile(rf"[-+]?(([1-9]\d{{0,2}}([{other}' ]\d{{3}})+|\d+)(\{mark}\d*)?|\{mark}\d+)(e[-+]?\d+)?", re.ASCII)
    for mark, other in ((".", ","), (",", "."))
}


def readings(text: str) -> Readings:
    """The finite number that folded text stands for, under each decimal mark that can read it."""
    text = text.replace("−", "-").replace("’", "'")
    numbers = {
        mark: float(re.sub(rf"[^-+e\d{mark}]", "", text).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }
    return {mark: number for mark, number in numbers.items() if math.isfinite(number)}


def category(text: str) -> str:
    """A category's identity: `M` and ` m` are one, and so are `1` and `1.0`."""
    numbers = set(readings(fold(text)).values())
    return f"{numbers.pop():.15g}" if len(numbers) == 1 else fold(text)


def _is_measure(text: str) -> bool:
    return bool(readings(text)) or seconds(text) is not None


def amount(text: str) -> str:
    """As `category`, but a time is its seconds: `5:00` is `0:05:00` and `300`."""
    time = seconds(fold(text))
    return category(text) if time is None else f"{time:.15g}"


@dataclass(frozen=True)
class Rules:
    """The user's word on cells: `--missing`, `--recode`, `--decimal` and `--real`."""

    missing: Sequence[str] = ()
    recode: Sequence[str] = ()
    decimal: str | None = None
    real: Sequence[str] = ()


class Values:
    """The cells of a table under some rules. `earlier` rules, made for another table, apply where they can."""

    def __init__(self, table: Table, rules: Rules, earlier: Rules | None = None) -> None:
        if rules.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be . or , and not {rules.decimal!r}.")
        self.table = table
        self.decimal = rules.decimal
        self._recode: defaultdict[int, dict[str, str]] = defaultdict(dict)
        self._typed: dict[int, dict[str, str]] = {}
        earlier = earlier or Rules()
        self._missing = self._by_column(earlier.missing, rules.missing, "--missing")
        self._real = self._by_column(earlier.real, rules.real, "--real")
        if words := sorted(value for real in self._real.values() for value in real if not _is_measure(value)):
            raise InputError(f"--real takes numbers, not {some(map(repr, words))}. An example: --real age:99.")
        applicable = [rule for rule in earlier.recode if table.leading_names(rule, ":")]
        for rule in (*applicable, *rules.recode):
            if not re.search(":.*=", rule):
                raise InputError(f"--recode {rule} is not COLUMN:OLD=NEW. An example: --recode age:89+=90.")
            column, change = table.split(rule, ":", "--recode")
            old, _, new = change.rpartition("=")
            self._recode[column][amount(old)] = new

    def _by_column(self, earlier: Sequence[str], given: Sequence[str], option: str) -> dict[int | None, set[str]]:
        """The values of [COLUMN:]VALUE rules; those for every column are under None."""
        values: defaultdict[int | None, set[str]] = defaultdict(set)
        for rule in (*earlier, *given):
            has_column = bool(self.table.leading_names(rule, ":"))
            if not has_column and (":" not in rule or re.fullmatch(r"[\d:.,]+:\d\d", rule)):
                values[None].add(amount(rule))
            elif has_column or rule in given:
                column, value = self.table.split(rule, ":", option)
                values[column].add(amount(value))
        return values

    def is_real(self, column: int, cell: str) -> bool:
        """Whether the user vouches for a value, with --real or by recoding to it."""
        vouched = self._real[None] | self._real[column] | set(map(amount, self._recode[column].values()))
        return amount(cell) in vouched

    def has_real(self, column: int) -> bool:
        """Whether the user has named the column in --real."""
        return bool(self._real[column])

    def cells(self, column: int, rows: Sequence[int]) -> list[str | None]:
        """Folded, recoded text; None where it is missing."""
        codes = self._missing[None] | self._missing[column]
        raw = [self.table.rows[row][column] for row in rows]
        meaning: dict[str, str | None] = {}
        if column not in self._typed:
            self._typed[column] = as_typed(row[column] for row in self.table.rows)
        recode = self._recode[column]
        for cell in set(raw):
            typed = self._typed[column].get(cell, cell)
            text = fold(recode.get(amount(cell), recode.get(amount(typed), typed)) if recode else typed)
            is_code = bool(codes) and (amount(text) in codes or (typed != cell and amount(cell) in codes))
            meaning[cell] = None if is_code or text in MISSING else text
        present = set(meaning.values()) - {None, *_MISSING_AMONG_NUMBERS}
        if (
            present
            and _MISSING_AMONG_NUMBERS.intersection(meaning.values())
            and all(_is_measure(text) for text in present if text)
        ):
            meaning = {cell: text if text in present else None for cell, text in meaning.items()}
        return [meaning[cell] for cell in raw]

    def categories(self, column: int, rows: Sequence[int]) -> list[str]:
        """Each cell's `category`; empty where it is missing."""
        cells = self.cells(column, rows)
        identity = {cell: category(cell or "") for cell in set(cells)}
        return [identity[cell] for cell in cells]

    def numbers(self, column: int, rows: Sequence[int], remedy: str = "") -> np.ndarray | None:
        """The numbers in rows that have a value, or None for a column of words. A mixture is an error."""
        cells = [cell or "" for cell in self.cells(column, rows)]
        read = {cell: readings(cell) for cell in set(cells)}
        name = self.table.names[column]
        path = self.table.source(column).path
        if self.holds_times(column, rows):
            return self._seconds(column, rows, cells)
        if self.holds_dates(column, rows):
            return np.array(list(map(days, cells)))
        if not any(read.values()):
            return None
        words = Counter(self.table.rows[row][column] for row, cell in zip(rows, cells, strict=True) if not read[cell])
        if words:
            word = words.most_common(1)[0][0]
            line = next(self.table.line(column, row) for row in rows if self.table.rows[row][column] == word)
            digits = re.search(r"\d+", word)
            guess = int(digits[0]) + word.endswith("+") if digits else "NUMBER"
            if (time := seconds(fold(word))) is not None:
                guess = f"{time:g}"
                remedy = " Times are read where all are written as 1:23 or 0:45; or save them all as seconds."
            raise InputError(
                f"{path}, line {line}: column '{name}' holds numbers, but also "
                f"{some(f'{text!r} ({count}×)' for text, count in words.most_common())}. Give such a value a "
                f"number with --recode {quote(f'{name}:{word}={guess}')}, or leave those subjects out with "
                f"--missing {quote(f'{name}:{word}')}.{remedy}"
            )
        mark = self._decimal_mark(column, rows, cells, read)
        return np.array([read[cell].get(mark, next(iter(read[cell].values()))) for cell in cells])

    def holds_times(self, column: int, rows: Sequence[int]) -> bool:
        cells = list(filter(None, self.cells(column, rows)))
        is_time = {cell: seconds(cell) is not None for cell in set(cells)}
        return 2 * sum(is_time[cell] for cell in cells) > len(cells)

    def holds_dates(self, column: int, rows: Sequence[int]) -> bool:
        return bool(rows) and all(days(cell or "") is not None for cell in set(self.cells(column, rows)))

    def _seconds(self, column: int, rows: Sequence[int], cells: list[str]) -> np.ndarray:
        """A bare number among times may be seconds, minutes or a code, so only 0 and those of --recode are read."""
        name = self.table.names[column]
        recoded = {fold(new) for new in self._recode[column].values()}
        times = {cell: seconds(cell) for cell in set(cells)}
        times |= {cell: min(readings(cell).values()) for cell in times.keys() & (recoded | {"0"}) if readings(cell)}

        def place(cell: str) -> str:
            line = self.table.line(column, rows[cells.index(cell)] if cell in cells else rows[0])
            return f"{self.table.source(column).path}, line {line}: column '{name}'"

        if others := Counter(cell for cell in cells if times[cell] is None):
            other = others.most_common(1)[0][0]
            raise InputError(
                f"{place(other)} holds times, but also {some(f'{text!r} ({n}×)' for text, n in others.most_common())}. "
                f"Write such a value as a time, in the table or with --recode {quote(f'{name}:{other}=M:SS')}, or "
                f"leave those subjects out with --missing {quote(f'{name}:{other}')}."
            )
        if doubtful := doubtful_hours(filter(None, self.cells(column, range(len(self.table.rows))))):
            raise InputError(
                f"{place(doubtful)} holds times such as {doubtful}, whose last part is 00. They may be hours and "
                "minutes, or minutes and seconds that a spreadsheet took for those. Save the column as seconds: in "
                "Excel, multiply it by 1440 if 1:23 was typed for 83 seconds, and otherwise by 86400."
            )
        return np.array([times[cell] for cell in cells])

    def _decimal_mark(self, column: int, rows: Sequence[int], cells: list[str], read: dict[str, Readings]) -> str:
        """The decimal mark for values such as 1,234 that both marks can read."""
        unclear = [k for k, cell in enumerate(cells) if len(set(read[cell].values())) > 1]
        shown = {next(iter(numbers)) for numbers in read.values() if len(numbers) == 1}
        if self.decimal or not unclear:
            return self.decimal or "."
        if len(shown) == 1:
            return shown.pop()
        source = self.table.source(column)
        if not shown:
            marks = {"," if "," in cells[k] else "." for k in unclear}
            commas = any(set(readings(cell)) == {","} for row in source.rows[:SAMPLE_ROWS] for cell in row)
            if marks == {"."} and not commas:
                return "."
            if marks == {","} and (commas or source.delimiter == ";"):
                return ","
        raise InputError(
            f"{source.path}, line {self.table.line(column, rows[unclear[0]])}: '{cells[unclear[0]]}' in column "
            f"'{self.table.names[column]}' may hold decimals or thousands. Name the decimal mark with "
            "--decimal , or --decimal ."
        )
