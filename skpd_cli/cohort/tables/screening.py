"""Stop or warn when a numeric column holds values that are probably no measurements."""

from collections.abc import Sequence
from shlex import quote

import numpy as np

from skpd_cli.cohort.tables.codes import Evidence, find_codes, find_outliers
from skpd_cli.cohort.tables.values import Values
from skpd_cli.system.errors import InputError, log, plural, some


def screen(values: Values, column: int, rows: Sequence[int], numbers: np.ndarray, known: np.ndarray | None) -> None:
    """`numbers` are the column's values in `rows`. They are judged together with the `known` ones."""
    table = values.table
    name = table.names[column]
    cells = dict(zip(numbers.tolist(), map(str, values.cells(column, rows)), strict=True))
    pool = numbers if known is None else np.concatenate([numbers, known])
    distinct = np.unique(pool).tolist()
    real = [number for number in distinct if values.is_real(column, cells.get(number, f"{number:.15g}"))]
    pool = pool[~np.isin(pool, real)]
    are_times = values.holds_times(column, rows)
    if are_times:
        log.info("Column '%s' holds times, which are taken in seconds: %s is %g.", name, cells[numbers[0]], numbers[0])
    evidence = {} if are_times else find_codes(pool, name)  # nobody writes the code 99 as 1:39
    rest = pool[~np.isin(pool, list(evidence))]

    def finding(odd: Sequence[float]) -> str:
        listed = some((f"{cells[number]} ({np.count_nonzero(numbers == number)}×)" for number in odd), 6)
        line = min(table.line(column, rows[k]) for k in np.flatnonzero(np.isin(numbers, odd)).tolist())
        others = rest[~np.isin(rest, odd)]
        return (
            f"{table.source(column).path}, line {line}: column '{name}' holds {listed}, while its other values run "
            f"from {others.min():g} to {others.max():g}."
        )

    def options(option: str, odd: Sequence[float]) -> str:
        return " ".join(f"{option} {quote(f'{name}:{cells[number]}')}" for number in odd)

    weak = sorted(code for code in evidence if code in cells and evidence[code] == Evidence.WEAK)
    strong = sorted(code for code in evidence if code in cells and evidence[code] == Evidence.STRONG)
    if weak:
        log.warning(
            f"{finding(weak)} That may be a code for missing: if so, add {options('--missing', weak)}. "
            f"If it was measured, {options('--real', weak)} ends this warning."
        )
    if strong:
        raise InputError(
            f"{finding(strong)} That looks like a code for missing. Leave those subjects out with "
            f"{options('--missing', strong)} or, if it was measured, say so with {options('--real', strong)}."
        )
    odd = [number for number in find_outliers(rest).tolist() if number in cells]
    if odd:
        log.warning(
            f"{finding(odd)} Check the {plural(int(np.isin(numbers, odd).sum()), 'outlier')} for slips and units. "
            f"For a code for missing, add {options('--missing', odd[:3])}; "
            f"for a measurement, {options('--real', odd[:3])}."
        )
    labels = {code: label for code, label in table.labels.get(name, {}).items() if code in cells and code not in real}
    if labels and len(cells) > 2:
        listed = some((f"{code:g} = {label}" for code, label in labels.items()), 5)
        log.warning(
            f"Column '{name}' has value labels ({listed}) but is used as a number. For a covariate's categories add "
            f"--categorical {quote(name)}; for a code for missing, --missing; for points on a scale, --real."
        )
