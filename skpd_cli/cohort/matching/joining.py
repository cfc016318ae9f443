"""Several tables as one: rows are joined by the subject's ID and, where both tables name it, by the visit."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import product

from skpd_cli.cohort.matching.columns import bare_name
from skpd_cli.cohort.matching.ids import id_key
from skpd_cli.cohort.matching.visits import may_be_time, translation, visit_column_key, visit_key
from skpd_cli.cohort.tables.table import Origin, Table, fold, is_id_name
from skpd_cli.cohort.tables.values import MISSING, readings
from skpd_cli.system.errors import InputError, log, plural, some

_Key = tuple[str, ...]
_Link = tuple[int | None, int | None]  # a row of each table, or of only one
_MOST_CONDITIONS = 12  # a column with more different values is a measure, and tells no scans apart


def join_tables(tables: Sequence[Table], id_column: str | None, keep_first_rows: bool) -> Table:
    """A subject whom one table lacks has its columns missing. `keep_first_rows` adds no such rows to the first."""
    joined = tables[0]
    for table in tables[1:]:
        joined = _join(joined, table, id_column, keep_first_rows)
    return joined


def _join(left: Table, right: Table, id_column: str | None, keep_left_rows: bool) -> Table:
    ids = _id_columns(left, right, id_column)
    namesakes = {k: left.find(name)[0] for k, name in enumerate(right.names) if name and len(left.find(name)) == 1}
    keys = {ids[1]: ids[0]}  # the right table's columns -> the left's
    left_keys: list[_Key] = [(key,) for key in _ids(left, ids[0])]
    right_keys: list[_Key] = [(key,) for key in _ids(right, ids[1])]
    for mine, theirs in _scan_columns(left, right, namesakes, _repeats(left_keys) and _repeats(right_keys)):
        if theirs not in keys and (len(keys) == 1 or (_repeats(left_keys) and _repeats(right_keys))):
            keys[theirs] = mine
            left_keys, right_keys = _with_visits(left_keys, left.column(mine), right_keys, right.column(theirs))
    links = _links(left, right, left_keys, right_keys, keys)
    if keep_left_rows:
        links = [link for link in links if link[0] is not None]
    shared = {k: column for k, column in namesakes.items() if column not in keys.values()} | keys
    return _merged(left, right, links, shared, set(keys))


def _ids(table: Table, column: int) -> list[str]:
    return ["" if fold(cell) in MISSING else id_key(cell) for cell in table.column(column)]


def _repeats(keys: Iterable[tuple[str, ...]]) -> bool:
    known = [key for key in keys if key[0]]
    return len(set(known)) < len(known)


def _id_columns(left: Table, right: Table, chosen: str | None) -> tuple[int, int]:
    """Those that `--id-column` names, or that are named like IDs; failing that, a first column that both have."""

    def candidates(table: Table, other: Table) -> list[int]:
        usual = [k for k, name in enumerate(table.names) if is_id_name(name)]
        first = [0] if table.names[0] and fold(table.names[0]) == fold(other.names[0]) else []
        found = (table.find(chosen) if chosen is not None else []) or usual or first
        if not found:
            raise InputError(
                f"{table.path} cannot be joined to {other.path}: which of its columns holds the subjects' IDs? Name "
                f"it with --id-column, or call it participant_id. Its columns are: {some(table.names, 40)}."
            )
        return found

    options = list(product(candidates(left, right), candidates(right, left)))
    common = {pair: len(set(_ids(left, pair[0])) & set(_ids(right, pair[1])) - {""}) for pair in options}
    alike = [
        pair for pair in options if common[pair] and bare_name(left.names[pair[0]]) == bare_name(right.names[pair[1]])
    ]
    best, *others = sorted(alike or options, key=lambda pair: -common[pair])
    if not common[best]:
        raise InputError(
            f"{left.path} and {right.path} have no ID in common: '{left.names[best[0]]}' holds "
            f"{some(left.column(best[0]), 3)}, and '{right.names[best[1]]}' holds {some(right.column(best[1]), 3)}. "
            "Write the IDs alike, or name their column with --id-column."
        )

    def partners(pair: tuple[int, int]) -> list[int | None]:
        row_of = {key: row for row, key in enumerate(_ids(right, pair[1])) if key}
        return [row_of.get(key) for key in _ids(left, pair[0])]

    for other in (pair for pair in others if 2 * common[pair] >= common[best]):
        if any(None not in both and both[0] != both[1] for both in zip(partners(best), partners(other), strict=True)):
            names = dict.fromkeys(
                table.names[pair[k]] for pair in (best, other) for k, table in enumerate((left, right))
            )
            raise InputError(
                f"{left.path} and {right.path} can be joined in more than one way, by the columns {some(names)}. "
                "Name that of the subjects' IDs with --id-column."
            )
    return best


def _scan_columns(left: Table, right: Table, namesakes: dict[int, int], both_long: bool) -> list[tuple[int, int]]:
    """The visit's column in each table. If both have several rows a subject, also shared columns of conditions."""
    mine = _visit_columns(left)
    theirs = _visit_columns(right)
    pairs = [(namesakes[k], k) for k in theirs if k in namesakes] or list(zip(mine[:1], theirs[:1], strict=False))
    for k, column in namesakes.items() if both_long else ():
        cells = set(right.column(k))
        is_measure = all(readings(fold(cell)) or fold(cell) in MISSING for cell in cells)
        counts = may_be_time(right.names[k]) or bare_name(right.names[k]) in ("run", "condition")
        if 1 < len(cells) <= _MOST_CONDITIONS and (counts or not is_measure):
            pairs.append((column, k))
    return pairs


def _visit_columns(table: Table) -> list[int]:
    """A bare `event` is as often an outcome."""
    named = [k for k, name in enumerate(table.names) if visit_column_key(name, []) is not None]
    return [k for k in named if bare_name(table.names[k]) != "event"]


def _with_visits(
    left_keys: Sequence[_Key], left_cells: list[str], right_keys: Sequence[_Key], right_cells: list[str]
) -> tuple[list[_Key], list[_Key]]:
    mine = [visit_key(cell) for cell in left_cells]
    theirs = [visit_key(cell) for cell in right_cells]
    words = translation(set(theirs), set(mine))
    return (
        [(*key, visit) for key, visit in zip(left_keys, mine, strict=True)],
        [(*key, words.get(visit, visit)) for key, visit in zip(right_keys, theirs, strict=True)],
    )


def _links(
    left: Table, right: Table, left_keys: Sequence[_Key], right_keys: Sequence[_Key], keys: dict[int, int]
) -> list[_Link]:
    by = " and ".join(f"'{right.names[k]}'" for k in keys)
    rows_of: list[defaultdict[_Key, list[int]]] = [defaultdict(list), defaultdict(list)]
    for rows, table_keys in zip(rows_of, (left_keys, right_keys), strict=True):
        for row, key in enumerate(table_keys):
            if key[0]:
                rows[key].append(row)
    common = [key for key in rows_of[0] if key in rows_of[1]]
    visits = [{key[1:] for key in rows} for rows in rows_of]
    if not common or (visits[0] - visits[1] and visits[1] - visits[0] and min(visits[0]) != min(visits[1])):
        mine, theirs = (some(sorted(" ".join(visit) for visit in side)) for side in visits)
        raise InputError(
            f"{left.path} and {right.path} are joined by {by}, but their visits differ: {mine} against {theirs}. "
            "Write the visits alike. If one table's values hold for every visit, take that column out of it."
        )
    for key in common:
        if min(len(rows[key]) for rows in rows_of) > 1:
            mine, theirs = (
                some(table.lines[row] for row in rows[key]) for table, rows in zip((left, right), rows_of, strict=True)
            )
            raise InputError(
                f"{left.path} (lines {mine}) and {right.path} (lines {theirs}) both have several rows with the same "
                f"{by}, so it is not known which belong together. Give both a column named session or visit."
            )
    links: list[_Link] = []
    for row, key in enumerate(left_keys):
        links += [(row, other) for other in rows_of[1].get(key, ())] or [(row, None)]
    links += [(None, row) for row, key in enumerate(right_keys) if key[0] and key not in rows_of[0]]
    log.info(
        "Joined %s by %s: %s in both tables.", right.path, by, plural(sum(None not in link for link in links), "row")
    )
    return links


def _merged(left: Table, right: Table, links: Sequence[_Link], shared: dict[int, int], keys: set[int]) -> Table:
    """Columns that both have become one. Where they clash, the cell is missing, and the column cannot be asked for."""
    added = [k for k, name in enumerate(right.names) if k not in shared or not left.find(name)]

    clashes = defaultdict(list)
    rows = []
    for mine, theirs in links:
        row = [""] * len(left.names) if mine is None else list(left.rows[mine])
        other = [""] * len(right.names) if theirs is None else right.rows[theirs]
        for k, column in shared.items():
            if fold(row[column]) in MISSING:
                row[column] = other[k] or row[column]
            elif mine is not None and theirs is not None and k not in keys and _clash(row[column], other[k]):
                clashes[column].append(
                    f"{row[column]} (line {left.line(column, mine)}) against {other[k]} (line {right.lines[theirs]})"
                )
                row[column] = ""
        rows.append(row + [other[k] or (row[shared[k]] if k in keys else "") for k in added])
    faults = left.faults | right.faults
    for column, cases in clashes.items():
        name = left.names[column]
        faults[name] = (
            f"{left.source(column).path} and {right.path} clash in column '{name}', in {plural(len(cases), 'row')}: "
            f"{some(cases, 3)}. To use it, make them agree, or rename or drop it in one table."
        )
        log.warning("%s", faults[name])

    def origin(table: Table, column: int, side: int) -> Origin:
        return Origin(
            table.source(column), [0 if (row := link[side]) is None else table.line(column, row) for link in links]
        )

    by_file = {left.source(k).path: k for k in range(len(left.names))}
    of_left = {path: origin(left, k, 0) for path, k in by_file.items()}
    origins = [of_left[left.source(k).path] for k in range(len(left.names))] + [origin(right, 0, 1)] * len(added)
    lines = [right.lines[theirs or 0] if mine is None else left.lines[mine] for mine, theirs in links]
    names = left.names + [right.names[k] for k in added]
    return Table(
        left.path, names, rows, lines, left.delimiter, right.labels | left.labels, faults, dict(enumerate(origins))
    )


def _clash(first: str, second: str) -> bool:
    numbers = [set(readings(fold(cell)).values()) for cell in (first, second)]
    return fold(second) not in MISSING and fold(first) != fold(second) and numbers[0].isdisjoint(numbers[1])
