"""Long tables, such as REDCap's, in which a value that was asked for once stands on only one of a subject's rows."""

from collections import defaultdict
from collections.abc import Sequence

from skpd_cli.cohort.matching.ids import id_key
from skpd_cli.cohort.tables.choosing import chosen_rows, selecting_columns
from skpd_cli.cohort.tables.table import Table, fold, is_id_name
from skpd_cli.cohort.tables.values import Values
from skpd_cli.system.errors import log


def share_subject_values(
    values: Values, id_column: str | None, needed: Sequence[int], outcomes: Sequence[int], where: Sequence[str]
) -> None:
    """In place: fill a column that is empty in all the rows to be analysed, where a subject has one value in it.

    A column that some of those rows have is left alone, since it may change from visit to visit.
    """
    table = values.table
    subjects = _subjects(table, id_column)
    if subjects is None:
        return
    everyone = range(len(table.rows))
    selecting = selecting_columns(table, where)
    sources = {column: _only_values(values, column, subjects) for column in {*needed, *selecting}}
    visits = {column for column in selecting if None in sources[column].values()}
    analysed = chosen_rows(values, [rule for rule in where if selecting_columns(table, [rule]) <= visits])
    scores = [values.cells(column, everyone) for column in outcomes]
    rows = [row for row in analysed or everyone if not scores or any(cells[row] for cells in scores)]
    for column, source in sorted(sources.items()):
        fillable = [(row, found) for row in rows if (found := source.get(subjects[row])) is not None]
        if fillable and not any(values.cells(column, rows)):
            for row, found in fillable:
                table.rows[row][column] = table.rows[found][column]
            log.info("Column '%s' is taken from each subject's other rows.", table.names[column])


def _subjects(table: Table, id_column: str | None) -> list[str] | None:
    """For each row, if any has several. REDCap puts the ID first, whatever it is called."""
    columns = table.find(id_column) if id_column else [k for k, name in enumerate(table.names) if is_id_name(name)]
    is_first = fold(table.names[0]).endswith("id") or any(fold(name).startswith("redcap_") for name in table.names)
    if not (columns or is_first):
        return None
    subjects = list(map(id_key, table.column(columns[0] if columns else 0)))
    return subjects if len(set(subjects)) < len(subjects) else None


def _only_values(values: Values, column: int, subjects: Sequence[str]) -> dict[str, int | None]:
    """For each subject with a value: a row that holds it, or None if they have several."""
    rows_of: defaultdict[str, dict[str, int]] = defaultdict(dict)
    for row, cell in enumerate(values.categories(column, range(len(subjects)))):
        if cell and subjects[row]:
            rows_of[subjects[row]][cell] = row
    return {subject: min(rows.values()) if len(rows) == 1 else None for subject, rows in rows_of.items()}
