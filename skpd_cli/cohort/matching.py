"""Pairing image files with table rows: by ID or by a column of file names, never by position."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from skpd_cli.cohort.ids import id_key, keys_in_paths
from skpd_cli.cohort.images.sources import image_stem, is_image_name
from skpd_cli.cohort.tables.table import Table, fold, is_id_name
from skpd_cli.cohort.tables.values import MISSING, readings
from skpd_cli.system.errors import InputError, some
from skpd_cli.system.progress import log

_BY_NAME = "or list each subject's file in a column and name it with --image-column"


@dataclass(frozen=True)
class Match:
    ids: list[str]
    """One for each row of the table."""
    files: dict[int, int]
    """Row -> position among the images."""
    columns: set[int]
    """The columns that identify subjects."""
    basis: str


def match_stack(table: Table, path: Path, count: int, id_column: str | None) -> Match:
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
    if columns:
        _rows_by_key(table, columns[0], [(fold(cell),) for cell in table.column(columns[0])])
    ids = table.column(columns[0]) if columns else [""] * count
    return Match([id or str(k) for k, id in enumerate(ids, 1)], {k: k for k in range(count)}, set(columns), "row order")


def match_files(
    table: Table, paths: Sequence[Path], id_column: str | None, image_column: str | None, taken: set[int]
) -> Match:
    """`taken` are columns known to be the outcome or covariates."""
    id_columns = _id_columns(table, id_column)
    file_columns = [table.index(image_column, "--image-column")] if image_column else _file_columns(table)
    trials = {k: _by_file_name(table, k, paths) for k in file_columns}
    if image_column is None and not any(trials.values()):
        guesses = [k for k, name in enumerate(table.names[:6]) if name and k not in taken]
        trials = {k: _by_id(table, k, paths) for k in id_columns or guesses if id_columns or _mostly_unique(table, k)}
    most = max(map(len, trials.values()), default=0)
    if not most:
        shown = "; ".join(f"'{table.names[k]}' holds {some(table.column(k), 3)}" for k in trials or [0])
        raise InputError(
            f"No image matches a row of {table.path}. Its column {shown}, and the images are {some(paths, 3)}. "
            f"Name the column of IDs with --id-column, {_BY_NAME}."
        )
    column, *rivals = sorted((k for k in trials if 2 * len(trials[k]) >= most), key=lambda k: -len(trials[k]))
    for rival in rivals:
        if 2 * len(trials[rival] & trials[column]) < len(trials[rival]) or _conflict(trials[rival], trials[column]):
            raise InputError(
                f"{table.path}: columns '{table.names[column]}' and '{table.names[rival]}' both match the images, "
                "but differently. Choose one with --id-column or --image-column."
            )
    label = id_columns[0] if id_columns and column in file_columns else column
    ids = [row[label] or row[column] for row in table.rows]
    exact = column in file_columns
    _rows_by_key(table, label, [(cell,) * bool(cell) if exact else id_key(cell) for cell in table.column(label)])
    files = _one_to_one(trials[column], ids, paths, table)
    return Match(ids, files, {column, *rivals, *id_columns, *file_columns}, f"column '{table.names[column]}'")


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


def _mostly_unique(table: Table, column: int) -> bool:
    return len(set(table.column(column))) > 0.9 * len(table.rows)


def _conflict(first: set[tuple[int, int]], second: set[tuple[int, int]]) -> bool:
    return bool({file for _, file in first - second} & {file for _, file in second - first})


def _by_id(table: Table, column: int, paths: Sequence[Path]) -> set[tuple[int, int]]:
    """Every (row, file) pair that the column's IDs allow."""
    rows = defaultdict(list)
    for row, cell in enumerate(table.column(column)):
        if fold(cell) not in MISSING and (key := id_key(cell)):
            rows[key].append(row)
    found, odd = keys_in_paths(paths, set(rows))
    if odd:
        log.warning("Matched, though named unlike the other images: %s. Check them.", some(paths[k] for k in odd))
    return {(row, file) for file, keys in enumerate(found) for key in keys for row in rows[key][:2]}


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


def _rows_by_key(table: Table, column: int, keys: Sequence[tuple[str, ...]]) -> None:
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        if key and fold(table.rows[row][column]) not in MISSING:
            rows[key].append(row)
    repeats = [
        " = ".join(f"'{table.rows[row][column]}' (line {table.lines[row]})" for row in same[:5])
        for same in rows.values()
        if len(same) > 1
    ]
    if repeats:
        raise InputError(
            f"{table.path}: duplicate IDs in column '{table.names[column]}': {some(repeats)}. Keep one row for "
            "each subject, or name another column with --id-column."
        )


def _one_to_one(pairs: set[tuple[int, int]], ids: list[str], paths: Sequence[Path], table: Table) -> dict[int, int]:
    files, rows = defaultdict(list), defaultdict(list)
    for row, file in sorted(pairs):
        files[row].append(file)
        rows[file].append(row)
    if shared := [f"\n  {paths[file]}: {some(ids[row] for row in own)}" for file, own in rows.items() if len(own) > 1]:
        raise InputError(
            f"Ambiguous IDs: these images match more than one row of {table.path}. Rename them, {_BY_NAME}."
            + "".join(shared[:50])
        )
    if double := [f"\n  {ids[row]}: {some(paths[file] for file in own)}" for row, own in files.items() if len(own) > 1]:
        raise InputError(
            f"These subjects have more than one image. Narrow --images to one each, {_BY_NAME}." + "".join(double[:50])
        )
    return {row: own[0] for row, own in files.items()}
