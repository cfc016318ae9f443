"""Several scans of one subject: telling them apart by their BIDS session."""

import re
from collections.abc import Sequence
from pathlib import Path

from skpd_cli.cohort.matching.columns import bare_name
from skpd_cli.cohort.matching.ids import id_key
from skpd_cli.cohort.tables.table import Table, fold

_COLUMN = re.compile(r"(session|ses)(id)?")
_IN_NAME = re.compile(r"(?:^|[_/])ses-([^\W_]+)", re.IGNORECASE)


def session_column(table: Table) -> int | None:
    return next((k for k, name in enumerate(table.names) if _COLUMN.fullmatch(bare_name(name))), None)


def by_session(table: Table, paths: Sequence[Path], pairs: set[tuple[int, int]]) -> set[tuple[int, int]]:
    """Where a subject has several rows or files, keep only the pairs whose sessions agree.

    The pairs stay as they are if the table's sessions are not those of the files' names.
    """
    column = session_column(table)
    repeated = any(len(set(side)) < len(pairs) for side in zip(*pairs, strict=True))
    if column is None or not repeated:
        return pairs
    named = {file: _IN_NAME.findall(paths[file].as_posix()) for _, file in pairs}
    sessions = [id_key(re.sub(r"^ses[-_ ]?", "", fold(cell))) for cell in table.column(column)]
    agreeing = {(row, file) for row, file in pairs if named[file] and id_key(named[file][-1]) == sessions[row]}
    unnamed = {(row, file) for row, file in pairs if not named[file]}
    return agreeing | unnamed if agreeing else pairs


def scan_names(table: Table, ids: Sequence[str], files: dict[int, str]) -> list[str]:
    """The IDs, made unique where subjects have several scans: by the session, or else by the name in `files`."""
    if len({ids[row] for row in files}) == len(files):
        return list(ids)
    column = session_column(table)
    if column is not None:
        named = [f"{id}_{row[column]}" for id, row in zip(ids, table.rows, strict=True)]
        if len({named[row] for row in files}) == len(files):
            return named
    return [f"{id}_{files[row]}" if row in files else id for row, id in enumerate(ids)]
