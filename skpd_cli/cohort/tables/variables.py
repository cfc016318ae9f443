"""The outcome and the covariates as numbers, with the checks that keep a regression meaningful."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from shlex import quote

import numpy as np

from skpd_cli.cohort.tables.screening import screen
from skpd_cli.cohort.tables.table import Table, fold
from skpd_cli.cohort.tables.values import Values
from skpd_cli.system.errors import InputError, some, suggestion
from skpd_cli.system.fields import optional

TOTAL = "image total"  # the name of the covariate that `--adjust-total` adds
_MOST_NUMBERED_LEVELS = 10  # more texts that all begin with a digit are measurements with a unit, as in "71 years"
_MOST_NAMED_STRATA = 100
_COLLINEAR_BELOW = 1e-6  # the share of a column's spread that the earlier ones leave: no more than rounding would
_LEAST_WEIGHT = 1e-4  # of a standardised column that is named as a cause


@dataclass(frozen=True)
class Variable:
    """A column of numbers, or of `levels`, the first of which is the reference."""

    name: str
    levels: Sequence[str] = ()
    column: str | None = optional()  # of the table, if this compares two of its several classes

    @property
    def column_name(self) -> str:
        return self.column or self.name

    @property
    def n_columns(self) -> int:
        return len(self.levels) - 1 if self.levels else 1


def choose_outcome(table: Table, taken: set[int]) -> int:
    """The only column that is not `taken`, else the one named like the file; of joined files, the last that has one."""
    free = [k for k, name in enumerate(table.names) if name and k not in taken]
    if len(free) > 1:
        named = [k for k in free if fold(table.names[k]) == fold(table.source(k).path.name.split(".")[0])]
        free = [k for k in named if table.source(k) is table.source(named[-1])]
    if len(free) != 1:
        raise InputError(
            f"{table.path}: which column is the outcome? Name it with --column. "
            f"Its columns are: {some(table.names, 40)}."
        )
    if table.names[free[0]] in table.faults:
        raise InputError(table.faults[table.names[free[0]]])
    return free[0]


def read_outcome(
    values: Values, column: int, rows: Sequence[int], comparison: Variable | None = None
) -> tuple[Variable, np.ndarray]:
    """Numbers as they are; two words as 0 and 1, in alphabetical order unless the `comparison` has another."""
    table = values.table
    is_text = comparison is None and values.numbers(column, rows) is None
    variable = comparison or Variable(
        table.names[column], sorted(set(values.categories(column, rows))) if is_text else ()
    )
    if len(variable.levels) > 2:
        raise InputError(
            f"{table.path}: the outcome '{variable.name}' holds {len(variable.levels)} different words "
            f"({some(variable.levels)}). It must be numbers or two classes. To compare each class with one, add "
            f"--family binomial --reference {quote(variable.levels[0])}; for ordered levels, number them with --recode."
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
    variables = []
    parts = [np.empty((len(rows), 0))]
    for column in columns:
        name = table.names[column]
        remedy = f" If they are all categories, add --categorical {quote(name)}."
        few = len(set(values.categories(column, rows))) <= min(_MOST_NUMBERED_LEVELS, len(rows) / 2)
        appointments = few and (values.holds_times(column, rows) or values.holds_dates(column, rows))  # as 9:00, 14:00
        numbers = None if column in categorical or appointments else values.numbers(column, rows, remedy)
        levels = sorted(set(values.categories(column, rows))) if numbers is None else []
        like_numbers = len(levels) > _MOST_NUMBERED_LEVELS and all(level[0].isdigit() for level in levels)
        if column not in categorical and (like_numbers or len(levels) > len(rows) / 2):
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
    """(rows, `n_columns`): the numbers, or an indicator for each level after the first.

    `known` are the fit's values of the variable, beside which a code stands out even in a single new row.
    """
    table = values.table
    if not variable.levels:
        numbers = values.numbers(column, rows)
        if numbers is None:
            raise InputError(f"{table.path}: column '{variable.name}' must hold numbers. Use --recode on it.")
        if not values.holds_dates(column, rows):
            screen(values, column, rows, numbers, known)
        return numbers[:, None]
    cells = values.categories(column, rows)
    if unknown := sorted(set(cells) - set(variable.levels)):
        raise InputError(
            f"{table.path}: column '{variable.name}' holds {some(unknown)}, but the fit knows only "
            f"{some(variable.levels)}.{suggestion(unknown[0], variable.levels)} Map them with --recode."
        )
    return (np.array(cells)[:, None] == np.array(variable.levels)[None, 1:]).astype(float)


def encode_new(
    values: Values, variables: Sequence[Variable], columns: Sequence[int], rows: Sequence[int], fitted: np.ndarray
) -> np.ndarray:
    """The covariate columns of new subjects; `fitted` are those of the fit's subjects."""
    encoded = np.empty((len(rows), 0))
    for variable, column in zip(variables, columns, strict=True):
        known = fitted[:, encoded.shape[1]]
        encoded = np.hstack([encoded, encode(values, variable, column, rows, known)])
    return encoded


def check_independent(
    table: Path | str, outcome: Variable, y: np.ndarray, variables: list[Variable], covariates: np.ndarray
) -> None:
    """Name the first covariate, or the outcome, that the covariates before it determine."""
    names = [variable.name for variable in variables for _ in range(variable.n_columns)] + [outcome.name]
    matrix = np.column_stack([covariates, y])
    matrix = (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)
    residual_norms = np.abs(np.diagonal(np.linalg.qr(matrix, mode="r")))
    lost = np.flatnonzero(residual_norms < _COLLINEAR_BELOW * np.sqrt(len(y)))
    if lost.size:
        k = int(lost[0])
        weights = np.linalg.lstsq(matrix[:, :k], matrix[:, k], rcond=None)[0]
        others = some(dict.fromkeys(f"'{names[j]}'" for j in np.flatnonzero(np.abs(weights) > _LEAST_WEIGHT)))
        role = "outcome" if k == len(names) - 1 else "covariate"
        raise InputError(
            f"{table}: the {role} '{names[k]}' is collinear with {others}: one follows from the other. "
            "Take one of them out of --covariates."
        )


def strata_codes(values: Values, rows: Sequence[int]) -> dict[str, np.ndarray]:
    """Every column in which a value repeats, as numbered strata, for permuting within any of them later."""
    return {
        name: numbered(values, column, rows)
        for column, name in enumerate(values.table.names)
        if name and len({values.table.rows[row][column] for row in rows}) <= max(len(rows) - 1, 1)
    }


def strata_levels(values: Values, rows: Sequence[int], codes: Mapping[str, np.ndarray]) -> dict[str, list[str]]:
    """For the columns of `strata_codes` that have few: each stratum's name, as its first subject's row spells it."""
    levels = {}
    for column, name in enumerate(values.table.names):
        if name in codes and codes[name].max() < _MOST_NAMED_STRATA:
            numbers, firsts = np.unique(codes[name], return_index=True)
            levels[name] = [spelling(values, column, rows[first]) for first in firsts[numbers >= 0]]
    return levels


def spelling(values: Values, column: int, row: int) -> str:
    """A cell as it was written, unless it was recoded."""
    text = values.table.rows[row][column]
    (cell,) = values.cells(column, [row])
    return text if fold(text) == cell else str(cell)


def numbered(values: Values, column: int, rows: Sequence[int]) -> np.ndarray:
    """A number from 0 for each different value, and -1 for missing."""
    cells = values.categories(column, rows)
    codes = {level: code for code, level in enumerate(sorted(set(cells) - {""}))}
    return np.array([codes.get(cell, -1) for cell in cells], np.int32)
