"""The outcome and the covariates as numbers, with the checks that keep a regression meaningful."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from shlex import quote

import numpy as np

from skpd_cli.cohort.tables.screening import screen
from skpd_cli.cohort.tables.table import Table, fold
from skpd_cli.cohort.tables.values import Values, category
from skpd_cli.system.errors import InputError, some, suggestion

TOTAL = "image total"
"""The name of the covariate that `--adjust-total` adds."""


@dataclass(frozen=True)
class Variable:
    """A column of numbers, or of `levels`, the first of which is the reference."""

    name: str
    levels: Sequence[str] = ()

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels[1:]] if self.levels else [self.name]


def choose_outcome(table: Table, taken: set[int]) -> int:
    """The only column that is not `taken`, else the one named like the file."""
    free = [k for k, own in enumerate(table.names) if own and k not in taken]
    if len(free) != 1:
        like_file = [k for k in free if fold(table.names[k]) == fold(table.path.name.split(".")[0])]
        if len(like_file) != 1:
            raise InputError(
                f"{table.path}: which column is the outcome? Name it with --column. "
                f"Its columns are: {some(table.names, 40)}."
            )
        free = like_file
    return free[0]


def read_outcome(values: Values, column: int, rows: Sequence[int]) -> tuple[Variable, np.ndarray]:
    """Numbers as they are; two words as 0 and 1, in alphabetical order."""
    table = values.table
    numbers = values.numbers(column, rows)
    variable = Variable(table.names[column], () if numbers is not None else _levels(values, column, rows))
    if len(variable.levels) > 2:
        raise InputError(
            f"{table.path}: the outcome '{variable.name}' holds {len(variable.levels)} different words "
            f"({some(variable.levels)}). It must be numbers or two classes: use --recode, --missing or "
            "another --column."
        )
    y = encode(values, variable, column, rows).sum(axis=1)
    if np.ptp(y) == 0:
        raise InputError(
            f"{table.path}: the outcome '{variable.name}' is constant ({table.rows[rows[0]][column]}) over the "
            f"{len(rows)} matched subjects, so nothing can explain it. Choose another --column."
        )
    return variable, y


def read_covariates(
    values: Values, columns: Sequence[int], categorical: set[int], rows: Sequence[int]
) -> tuple[list[Variable], np.ndarray]:
    table = values.table
    variables, parts = [], [np.empty((len(rows), 0))]
    for column in columns:
        name = table.names[column]
        remedy = f" If they are all categories, add --categorical {quote(name)}."
        numbers = None if column in categorical else values.numbers(column, rows, remedy)
        levels = _levels(values, column, rows) if numbers is None else []
        like_numbers = len(levels) > 10 and all(level[0].isdigit() for level in levels)
        if column not in categorical and (like_numbers or 2 * len(levels) > len(rows)):
            raise InputError(
                f"{table.path}: the covariate '{name}' holds {len(levels)} different texts ({some(levels, 4)}). "
                f"If they are measurements, save them as plain numbers.{remedy}"
            )
        variables.append(Variable(name, levels))
        parts.append(encode(values, variables[-1], column, rows))
        if not np.ptp(parts[-1], axis=0).any():
            raise InputError(
                f"{table.path}: the covariate '{name}' is constant over the matched subjects. "
                "Take it out of --covariates."
            )
    return variables, np.hstack(parts)


def encode(
    values: Values, variable: Variable, column: int, rows: Sequence[int], known: np.ndarray | None = None
) -> np.ndarray:
    """(rows, terms): the numbers, or an indicator for each level after the first.

    `known` are the fit's own values of the variable, beside which a code stands out even in a single new row.
    """
    table = values.table
    if not variable.levels:
        numbers = values.numbers(column, rows)
        if numbers is None:
            raise InputError(f"{table.path}: column '{variable.name}' must hold numbers. Use --recode on it.")
        screen(values, column, rows, numbers, known)
        return numbers[:, None]
    cells = [category(cell or "") for cell in values.cells(column, rows)]
    if unknown := sorted(set(cells) - set(variable.levels)):
        raise InputError(
            f"{table.path}: column '{variable.name}' holds {some(unknown)}, but the fit knows only "
            f"{some(variable.levels)}.{suggestion(unknown[0], variable.levels)} Map them with --recode."
        )
    return (np.array(cells)[:, None] == np.array(variable.levels)[None, 1:]).astype(float)


def encode_new(
    values: Values, variables: Sequence[Variable], columns: Sequence[int], rows: Sequence[int], fitted: np.ndarray
) -> np.ndarray:
    """(rows, terms) for new subjects; `fitted` are the same terms for the subjects of the fit."""
    parts, term = [np.empty((len(rows), 0))], 0
    for variable, column in zip(variables, columns, strict=True):
        parts.append(encode(values, variable, column, rows, known=fitted[:, term]))
        term += len(variable.terms)
    return np.hstack(parts)


def check_independent(
    table: Path | str, outcome: Variable, y: np.ndarray, variables: list[Variable], terms: np.ndarray
) -> None:
    """Name the first covariate, or the outcome, that the covariates before it determine."""
    owners = [variable.name for variable in variables for _ in variable.terms] + [outcome.name]
    matrix = np.column_stack([terms, y])
    matrix = (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)
    lost = np.flatnonzero(np.abs(np.diagonal(np.linalg.qr(matrix, mode="r"))) < 1e-6 * np.sqrt(len(y)))
    if lost.size:
        k = int(lost[0])
        weights = np.linalg.lstsq(matrix[:, :k], matrix[:, k], rcond=None)[0]
        others = some(dict.fromkeys(f"'{owners[j]}'" for j in np.flatnonzero(np.abs(weights) > 1e-4)))
        role = "outcome" if k == len(owners) - 1 else "covariate"
        raise InputError(
            f"{table}: the {role} '{owners[k]}' is collinear with {others}: one follows from the other. "
            "Take one of them out of --covariates."
        )


def group_codes(values: Values, rows: Sequence[int]) -> dict[str, np.ndarray]:
    """Every column as group numbers (-1 is missing), for permuting within any of them later."""
    groups = {}
    for column, name in enumerate(values.table.names):
        if name and len({values.table.rows[row][column] for row in rows}) <= max(len(rows) - 1, 1):
            groups[name] = numbered(values, column, rows)
    return groups


def numbered(values: Values, column: int, rows: Sequence[int]) -> np.ndarray:
    """A number from 0 for each different value, and -1 for missing."""
    cells = values.cells(column, rows)
    names = {cell: category(cell) for cell in set(cells) if cell is not None}
    codes = {level: code for code, level in enumerate(sorted(set(names.values())))}
    return np.array([-1 if cell is None else codes[names[cell]] for cell in cells], np.int32)


def _levels(values: Values, column: int, rows: Sequence[int]) -> list[str]:
    return sorted({category(cell or "") for cell in set(values.cells(column, rows))})
