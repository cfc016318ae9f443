"""The three ways to pair rows with images, and the checks that a pairing is one to one."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from skpd_cli.cohort.images.sources import image_stem, is_image_name
from skpd_cli.cohort.matching.by_id import BY_NAME, match_ids, no_match
from skpd_cli.cohort.matching.columns import column_title
from skpd_cli.cohort.matching.ids import id_key
from skpd_cli.cohort.matching.scans import by_session, session_column
from skpd_cli.cohort.tables.table import Table, fold, is_id_name
from skpd_cli.cohort.tables.values import MISSING, readings
from skpd_cli.system.errors import InputError, some

_MOST_SCANS = 200


@dataclass(frozen=True)
class Match:
    ids: list[str]
    """One for each row of the table."""
    files: dict[int, int]
    """Row -> position among the images."""
    columns: set[int]
    """The columns that identify subjects."""
    basis: str
    unchosen: dict[int, int] = field(default_factory=dict)
    """The same as `files`, for rows that were not chosen."""


@dataclass(frozen=True)
class Choice:
    """The rows that count, None being all; and whether a subject may have several."""

    rows: set[int] | None = None
    repeats: bool = False

    def keeps(self, row: int) -> bool:
        return self.rows is None or row in self.rows


_EVERYONE = Choice()


def match_stack(table: Table, path: Path, count: int, id_column: str | None, choice: Choice = _EVERYONE) -> Match:
    """A stack holds its subjects in the table's row order."""
    if count != len(table.rows):
        raise InputError(
            f"{path} stacks {count} images but {table.path} has {len(table.rows)} rows. A stack is matched in "
            "row order, so give one row for each image, with n/a for missing values."
        )
    columns = _id_columns(table, id_column)[:1]
    first = table.column(0)
    if not columns and len(set(first)) == count and not any(readings(fold(cell)) for cell in first):
        columns = [0]
    files = {k: k for k in range(count) if choice.keeps(k)}
    if columns and not choice.repeats:
        _refuse_repeats(table, columns[0], files, fold)
    ids = table.column(columns[0]) if columns else [""] * count
    return Match(
        [id or str(k) for k, id in enumerate(ids, 1)],
        files,
        set(columns),
        "row order",
        {k: k for k in range(count) if k not in files},
    )


def match_files(
    table: Table,
    paths: Sequence[Path],
    id_column: str | None,
    image_column: str | None,
    taken: set[int],
    choice: Choice = _EVERYONE,
) -> Match:
    """`taken` are columns known to be the outcome or covariates."""
    key: Callable[[str], str]
    id_columns = _id_columns(table, id_column)
    file_columns = [table.index(image_column, "--image-column")] if image_column else _file_columns(table)
    trials = {k: _by_file_name(table, k, paths) for k in file_columns}
    if image_column is None and not any(trials.values()):
        verdict = match_ids(table, paths, None if id_column is None else id_columns[0], taken)
        best, allies = verdict.best, verdict.allies
        column = label = best.column.index
        # A few rows of a repeated ID are enough to show a mistake; a subject's scans are never this many.
        found = {(row, file) for file, key in best.reading.found for row in best.column.rows[key][:_MOST_SCANS]}
        ids, pairs, key = table.column(column), by_session(table, paths, found), id_key
    else:
        column = _best_file_column(table, paths, trials)
        label, pairs, allies, key = (id_columns or [column])[0], trials[column], set(), str
        ids = [row[label] or row[column] for row in table.rows]
    chosen = {(row, file) for row, file in pairs if choice.keeps(row)}
    if not choice.repeats:
        _refuse_repeats(table, label, {row for row, _ in chosen}, key)
    files, title = _one_to_one(chosen, ids, paths, table), column_title(table.names[column], column)
    naming = {column, *allies, *id_columns, *file_columns}
    if (session := session_column(table)) is not None and len(table.names) - len(naming) > 1:
        naming.add(session)
    return Match(ids, files, naming, title, dict(sorted(pairs - chosen)))


def listed_images(table: Table, image_column: str | None) -> list[str]:
    """The files that the table itself names, counted from its folder."""
    columns = [table.index(image_column, "--image-column")] if image_column else _file_columns(table)
    cells = table.column(columns[0]) if len(columns) == 1 else []
    return [str(table.path.parent / cell) for cell in cells if fold(cell) not in MISSING]


def _id_columns(table: Table, name: str | None) -> list[int]:
    if name is not None:
        return [table.index(name, "--id-column")]
    return [k for k, own in enumerate(table.names) if is_id_name(own)]


def _file_columns(table: Table) -> list[int]:
    return [k for k in range(len(table.names)) if any(is_image_name(row[k]) for row in table.rows[:50])]


def _best_file_column(table: Table, paths: Sequence[Path], trials: dict[int, set[tuple[int, int]]]) -> int:
    most = max(map(len, trials.values()))
    if not most:
        raise no_match(table, paths, trials)
    column, *rivals = sorted((k for k in trials if 2 * len(trials[k]) >= most), key=lambda k: -len(trials[k]))
    for rival in rivals:
        if 2 * len(trials[rival] & trials[column]) < len(trials[rival]) or _conflict(trials[rival], trials[column]):
            raise InputError(
                f"{table.path}: columns '{table.names[column]}' and '{table.names[rival]}' both match the images, "
                "but differently. Choose one with --image-column."
            )
    return column


def _conflict(first: set[tuple[int, int]], second: set[tuple[int, int]]) -> bool:
    return bool({file for _, file in first - second} & {file for _, file in second - first})


def _by_file_name(table: Table, column: int, paths: Sequence[Path]) -> set[tuple[int, int]]:
    """A cell names a file by its whole path, its path from the table, or the end of its path."""
    endings = defaultdict(list)
    for file, path in enumerate(paths):
        parts = (*path.parts[:-1], image_stem(path.name))
        for start in range(len(parts)):
            endings[parts[start:]].append(file)

    def files(name: str) -> list[int]:
        path = PurePosixPath(name)
        return endings.get((*path.parts[:-1], image_stem(path.name)), [])

    cells = [cell.replace("\\", "/") for cell in table.column(column)]
    folder = table.path.absolute().parent
    return {
        (row, file)
        for row, cell in enumerate(cells)
        for file in (files(os.path.normpath(folder / cell)) or files(cell))[:20]
        if cell
    }


def _refuse_repeats(table: Table, column: int, with_image: Iterable[int], key: Callable[[str], str]) -> None:
    rows = defaultdict(list)
    for row in sorted(with_image):
        if fold(cell := table.rows[row][column]) not in MISSING:
            rows[key(cell)].append(row)
    repeats = [
        " = ".join(f"'{table.rows[row][column]}' (line {table.lines[row]})" for row in same[:5])
        for same in rows.values()
        if len(same) > 1
    ]
    if repeats:
        raise InputError(
            f"{table.path}: duplicate IDs in {column_title(table.names[column], column)}: {some(repeats)}. "
            "Keep one row for each subject, or name another column with --id-column. If the rows are visits, pick "
            "one with --where, or keep all with --groups."
        )


def _one_to_one(pairs: set[tuple[int, int]], ids: list[str], paths: Sequence[Path], table: Table) -> dict[int, int]:
    files, rows = defaultdict(list), defaultdict(list)
    for row, file in sorted(pairs):
        files[row].append(file)
        rows[file].append(row)
    if shared := [f"\n  {paths[file]}: {some(ids[row] for row in own)}" for file, own in rows.items() if len(own) > 1]:
        raise InputError(
            f"Ambiguous IDs: these images match more than one row of {table.path}. Rename them, add a session_id "
            f"column for BIDS sessions, or {BY_NAME}." + "".join(shared[:50])
        )
    if double := [f"\n  {ids[row]}: {some(paths[file] for file in own)}" for row, own in files.items() if len(own) > 1]:
        raise InputError(
            f"These subjects have more than one image. Narrow --images to one each, or {BY_NAME}."
            + "".join(double[:50])
        )
    return {row: own[0] for row, own in files.items()}
