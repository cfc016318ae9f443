"""The rows of `--where`, and the columns of `--column a,b,c`."""

import operator
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from skpd_cli.cohort.tables.table import Table, fold
from skpd_cli.cohort.tables.times import ISO_DATE, seconds
from skpd_cli.cohort.tables.values import Values, amount, readings
from skpd_cli.system.errors import InputError, some, suggestion

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SIGN = re.compile(r"[<>!=]=|[<>=]")


class _Rule(NamedTuple):
    column: int
    sign: str
    value: str
    text: str


def chosen_rows(values: Values, where: Sequence[str]) -> set[int] | None:
    """All the rules must hold, but of those with `=` for one column, any. None is every row.

    A missing value meets no rule, not even one with `!=`.
    """
    table = values.table
    rules = [_parse(table, rule) for rule in where]
    named = defaultdict(set)
    for rule in rules:
        if rule.sign not in _COMPARISONS:
            named[rule.column, rule.sign].add(rule.value)
    rows = set(range(len(table.rows)))
    for (column, sign), listed in named.items():
        cells = values.categories(column, range(len(table.rows)))
        known = sorted(set(cells) - {""})
        meant = {value: _equal_to(value, known) for value in sorted(listed)}
        if unknown := [value for value in meant if not meant[value] and (value or "" not in cells)]:
            raise InputError(
                f"--where: no row of {table.path} has '{unknown[0]}' in column '{table.names[column]}'."
                f"{suggestion(unknown[0], known)} Choose from: {some(known, 20)}."
            )
        equal = set().union(*meant.values(), {""} & listed)
        allowed = equal if sign == "=" else set(known) - equal
        rows = {row for row in rows if cells[row] in allowed}
    for rule in rules:
        if rule.sign in _COMPARISONS:
            rows = _compare(values, rule, sorted(rows))
    if not rows:
        raise InputError(f"--where leaves nobody: no row of {table.path} has all of {some(where)}. Drop one of them.")
    return rows if where else None


def _equal_to(value: str, cells: Sequence[str]) -> set[str]:
    """A time equals its seconds, and a date equals any moment of that day."""
    text = fold(value)
    if ISO_DATE.match(text):
        return {cell for cell in cells if f"{cell} 00:00:00".replace("t", " ").startswith(text.replace("t", " "))}
    wanted = amount(value)
    return {cell for cell in cells if amount(cell) == wanted}


def selecting_columns(table: Table, where: Sequence[str]) -> set[int]:
    return {_parse(table, rule).column for rule in where}


def _parse(table: Table, text: str) -> _Rule:
    """A column's name may itself hold a sign."""
    signs = list(_SIGN.finditer(text))
    if not signs:
        raise InputError(
            f"--where {text} is not COLUMN=VALUE or a comparison. Examples: --where visit=baseline, and "
            "--where 'age>=18', whose quotes keep the shell from taking the > for itself."
        )
    sign = next((sign for sign in signs if table.find(text[: sign.start()])), signs[0])
    column = table.index(text[: sign.start()], "--where")
    return _Rule(column, sign[0].replace("==", "="), text[sign.end() :], text)


def _compare(values: Values, rule: _Rule, rows: list[int]) -> set[int]:
    """Numbers, times, or dates written as 2020-01-31."""
    holds = _COMPARISONS[rule.sign]
    cells = {row: cell for row, cell in zip(rows, values.cells(rule.column, rows), strict=True) if cell}
    text = fold(rule.value)
    if all(ISO_DATE.match(cell) for cell in (text, *cells.values())):
        return {row for row, cell in cells.items() if holds(cell[: len(text)], text)}
    read = readings(text)
    limit = read.get(values.decimal or ".", next(iter(read.values()), seconds(text)))
    if len(set(read.values())) > 1 and "," in text and not values.decimal:
        raise InputError(f"--where {rule.text}: the comma may mark decimals or thousands. Write the number without it.")
    if not cells:
        return set()
    numbers = None if limit is None else values.numbers(rule.column, list(cells))
    if numbers is None or limit is None:
        raise InputError(
            f"--where {rule.text}: only numbers, times and dates such as 2020-01-31 can be compared, and column "
            f"'{values.table.names[rule.column]}' holds {some(dict.fromkeys(cells.values()), 3)}. "
            "For words use = or !=."
        )
    return {row for row, kept in zip(cells, holds(numbers, limit), strict=True) if kept}


def score_columns(table: Table, asked: str | Sequence[str]) -> list[int]:
    """Commas part the names, but for those that belong to a column's name."""
    if not isinstance(asked, str):
        return list(dict.fromkeys(table.index(name, "--column") for name in asked))
    words = asked.split(",")
    columns: list[int] = []
    while words:
        count = next((k for k in range(len(words), 1, -1) if table.find(",".join(words[:k]))), 1)
        name = ",".join(words[:count])
        del words[:count]
        if name.strip() or not (columns or words):
            columns.append(table.index(name, "--column"))
    return list(dict.fromkeys(columns))
