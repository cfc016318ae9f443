"""The rows of `--where`, and the columns of `--column a,b,c`."""

from collections import defaultdict
from collections.abc import Sequence

from skpd_cli.cohort.tables.table import Table
from skpd_cli.cohort.tables.values import Values, category
from skpd_cli.system.errors import InputError, some, suggestion


def chosen_rows(values: Values, where: Sequence[str]) -> set[int] | None:
    """Rules for different columns must all hold; of those for one column, any. None is every row."""
    table = values.table
    wanted = defaultdict(set)
    for rule in where:
        if "=" not in rule:
            raise InputError(f"--where {rule} is not COLUMN=VALUE. An example: --where visit=baseline.")
        column, value = table.split(rule, "=", "--where")
        wanted[column].add(category(value))
    rows = set(range(len(table.rows)))
    for column, allowed in wanted.items():
        cells = values.categories(column, range(len(table.rows)))
        if unknown := sorted(allowed - set(cells)):
            known = sorted(set(cells) - {""})
            raise InputError(
                f"--where: no row of {table.path} has '{unknown[0]}' in column '{table.names[column]}'."
                f"{suggestion(unknown[0], known)} Choose from: {some(known, 20)}."
            )
        rows = {row for row in rows if cells[row] in allowed}
    if not rows:
        raise InputError(f"--where leaves nobody: no row of {table.path} has all of {some(where)}. Drop one of them.")
    return rows if where else None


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
