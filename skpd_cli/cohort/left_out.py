"""What the table says of those who were left out, for the table of subjects."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from skpd_cli.cohort.tables.times import seconds
from skpd_cli.cohort.tables.values import Values, readings
from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.system.errors import InputError

Statistics = dict[str, float]
"""Of numbers: n, mean, sd, median, min and max. Of categories: each one's count."""


@dataclass(frozen=True)
class LeftOut:
    """Rows of the table that belong to the study, but lack an image or a value."""

    n: int
    variables: dict[str, Statistics]


def of_numbers(numbers: np.ndarray) -> Statistics:
    if not numbers.size:
        return {"n": 0}
    spread = {"sd": float(numbers.std(ddof=1))} if numbers.size > 1 else {}
    order = dict(zip(("median", "min", "max"), np.quantile(numbers, [0.5, 0, 1]).tolist(), strict=True))
    return {"n": numbers.size, "mean": float(numbers.mean())} | spread | order


def describe_left_out(values: Values, rows: Sequence[int], variables: Mapping[int, Variable]) -> LeftOut:
    """`variables` go by their columns. These rows were never checked, so what is no number counts as missing."""
    found: dict[str, Statistics] = {}
    for column, variable in variables.items():
        if variable.levels:
            found[variable.name] = dict(Counter(filter(None, values.categories(column, rows))))
            continue
        cells = zip(rows, values.cells(column, rows), strict=True)
        readable = [row for row, cell in cells if cell and (readings(cell) or seconds(cell) is not None)]
        with suppress(InputError):
            numbers = values.numbers(column, readable) if readable else None
            numbers = np.empty(0) if numbers is None else numbers[np.abs(numbers) < 1e150]
            found[variable.name] = of_numbers(numbers)
    return LeftOut(len(rows), found)
