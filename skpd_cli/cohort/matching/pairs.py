"""The three ways to pair rows with images, and the checks that a pairing is one to one."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath, PurePosixPath

from skpd_cli.cohort.images.sources import image_stem, is_image_name
from skpd_cli.cohort.matching.by_id import BY_NAME, doubts, match_ids, no_match, short_names
from skpd_cli.cohort.matching.claims import ClaimFinder
from skpd_cli.cohort.matching.columns import column_title
from skpd_cli.cohort.matching.evidence import FILE, disputed
from skpd_cli.cohort.matching.ids import id_key
from skpd_cli.cohort.matching.kinds import mixed_kinds
from skpd_cli.cohort.matching.scans import Choice, right_scans, session_column
from skpd_cli.cohort.matching.visits import telling_names
from skpd_cli.cohort.tables.table import Table, fold, is_id_name
from skpd_cli.cohort.tables.values import MISSING, Rules, Values, readings
from skpd_cli.system.errors import InputError, log, some

_MOST_SCANS = 200  # a subject never has more rows, and fewer are enough to show a mistake
_MOST_NAMESAKES = 20  # of the files that one cell names, so many are enough to show the mistake
_FIRST_ROWS = 50  # a column of file names shows one by then
_MOST_LISTED = 50  # cases in a message


@dataclass(frozen=True)
class Match:
    ids: list[str]  # one for each row of the table
    files: dict[int, int]  # row -> position among the images
    unchosen: dict[int, int]  # the same, for rows that were not chosen
    columns: set[int]  # those that identify subjects
    basis: str
    contradicted: dict[int, tuple[int, str]] = field(default_factory=dict)  # row -> its subject's other scan, and why
    notes: list[str] = field(default_factory=list)  # warnings
    file_column: int | None = None  # if the table lists the files


def match_stack(table: Table, path: Path, count: int, id_column: str | None, choice: Choice) -> Match:
    """A stack holds its subjects in the table's row order."""
    if count != len(table.rows):
        raise InputError(
            f"{path} stacks {count} images but {table.path} has {len(table.rows)} rows. A stack is matched in "
            "row order, so give one row for each image, with n/a for missing values; or list its IDs with --ids."
        )
    columns = _id_columns(table, id_column)[:1]
    first = table.column(0)
    if not columns and len(set(first)) == count and not any(readings(fold(cell)) for cell in first):
        columns = [0]
    files = {row: row for row in range(count) if choice.keeps(row)}
    unchosen = {row: row for row in range(count) if row not in files}
    if columns and not choice.repeats:
        _refuse_repeats(table, columns[0], files, fold)
    cells = table.column(columns[0]) if columns else [""] * count
    ids = [cell or str(number) for number, cell in enumerate(cells, 1)]
    notes = []
    if columns and all(ids != sorted(ids, key=key) for key in (str, fold)):
        place, first_in_text = next((k, id) for k, id in enumerate(sorted(ids)) if id != ids[k])
        notes.append(
            f"{path.name} was paired with the rows in their order, which is not the IDs' order as text. If it was "
            f"merged from a sorted list of files, image {place + 1} is {first_in_text} and not {ids[place]}, and the "
            "pairs are wrong. List the stack's IDs or files in its order, and give that list with --ids."
        )
    log.info("That %s holds its images in the order of the rows is unchecked; --ids matches them by ID.", path.name)
    return Match(ids, files, unchosen, set(columns), "row order", notes=_told(notes))


def match_files(
    table: Table,
    paths: Sequence[Path],
    id_column: str | None,
    image_column: str | None,
    taken: set[int],
    choice: Choice,
    values: Values | None = None,
) -> Match:
    """By a column of file names if one matches, else by ID. `taken` are the outcome's and the covariates' columns.

    `values` are the table's cells under the user's rules.
    """
    notes = []
    id_columns = _id_columns(table, id_column)
    pairs_by_column = {k: _by_file_name(table, k, paths) for k in _file_columns(table, image_column)}
    naming = {*id_columns, *pairs_by_column}
    by_id = image_column is None and not any(pairs_by_column.values())
    if by_id:
        judgement = match_ids(table, paths, None if id_column is None else id_columns[0], taken)
        best = judgement.best
        column = label = best.column.index
        pairs = {(row, file) for file, key in best.reading.found for row in best.column.rows[key][:_MOST_SCANS]}
        notes = doubts(judgement, paths)
        naming |= {column, *judgement.allies}
    else:
        column = _best_file_column(table, paths, pairs_by_column)
        label = id_columns[0] if id_columns else column
        pairs = pairs_by_column[column]
    ids = [row[label] or row[column] for row in table.rows]
    values = values or Values(table, Rules())
    finder = ClaimFinder(values, telling_names(paths, table.path), [id_key(id) for id in ids], pairs)
    scans = right_scans(finder, choice, short_names(paths), listed=not by_id)
    chosen = {(row, file) for row, file in scans.pairs if choice.keeps(row)}
    if not choice.repeats:
        _refuse_repeats(table, column, {row for row, _ in chosen}, id_key if by_id else str)
    files = _one_to_one(chosen, ids, paths, table)
    for describing in (session_column(table), *sorted(scans.columns - taken)):
        if describing is not None and len(table.names) - len(naming) > 1:  # the only column left would be the outcome
            naming.add(describing)
    unchosen = dict(sorted(scans.pairs - chosen))
    basis = column_title(table.names[column], column)
    notes += scans.notes
    notes += mixed_kinds(table, paths, files, ids)
    return Match(ids, files, unchosen, naming, basis, scans.contradicted, _told(notes), None if by_id else column)


def listed_images(table: Table, image_column: str | None) -> list[str]:
    """The files that the table itself names, counted from its folder."""
    columns = _file_columns(table, image_column)
    cells = table.column(columns[0]) if len(columns) == 1 else []
    return [str(table.source(columns[0]).path.parent / cell) for cell in cells if fold(cell) not in MISSING]


def _told(notes: list[str]) -> list[str]:
    for note in notes:
        log.warning("%s", note)
    return notes


def _id_columns(table: Table, chosen: str | None) -> list[int]:
    if chosen is not None:
        return [table.index(chosen, "--id-column")]
    return [k for k, name in enumerate(table.names) if is_id_name(name)]


def _file_columns(table: Table, chosen: str | None) -> list[int]:
    if chosen:
        return [table.index(chosen, "--image-column")]
    return [k for k in range(len(table.names)) if any(is_image_name(row[k]) for row in table.rows[:_FIRST_ROWS])]


def _best_file_column(table: Table, paths: Sequence[Path], pairs: dict[int, set[tuple[int, int]]]) -> int:
    """The one with the most pairs, if all that have half as many agree with it."""
    most = max(map(len, pairs.values()))
    if not most:
        raise no_match(table, paths, pairs)
    best, *rivals = sorted((k for k in pairs if 2 * len(pairs[k]) >= most), key=lambda k: -len(pairs[k]))
    for rival in rivals:
        if 2 * len(pairs[rival] & pairs[best]) < len(pairs[rival]) or disputed(pairs[rival], pairs[best], FILE):
            raise InputError(
                f"{table.path}: columns '{table.names[best]}' and '{table.names[rival]}' both match the images, "
                "but differently. Choose one with --image-column."
            )
    return best


def _by_file_name(table: Table, column: int, paths: Sequence[Path]) -> set[tuple[int, int]]:
    """A cell names a file by its whole path, its path from the table, or the end of its path."""
    files_by_ending = defaultdict(list)
    for file, path in enumerate(paths):
        parts = _without_suffix(path)
        for start in range(len(parts)):
            files_by_ending[parts[start:]].append(file)
    folder = table.source(column).path.absolute().parent
    pairs: set[tuple[int, int]] = set()
    for row, cell in enumerate(table.column(column)):
        if cell:
            written = PurePosixPath(cell.replace("\\", "/"))
            from_table = PurePosixPath(os.path.normpath(folder / written))
            files = files_by_ending[_without_suffix(from_table)] or files_by_ending[_without_suffix(written)]
            pairs.update((row, file) for file in files[:_MOST_NAMESAKES])
    return pairs


def _without_suffix(path: PurePath) -> tuple[str, ...]:
    return (*path.parts[:-1], image_stem(path.name))


def _refuse_repeats(table: Table, column: int, with_image: Iterable[int], key: Callable[[str], str]) -> None:
    cells = table.column(column)
    rows_of = defaultdict(list)
    for row in sorted(with_image):
        if fold(cells[row]) not in MISSING:
            rows_of[key(cells[row])].append(row)
    repeated = [rows for rows in rows_of.values() if len(rows) > 1]
    if repeated:
        cases = some(" = ".join(f"'{cells[row]}' (line {table.lines[row]})" for row in rows[:5]) for rows in repeated)
        raise InputError(
            f"{table.path}: duplicate IDs in {column_title(table.names[column], column)}: {cases}. "
            "Keep one row for each subject, or name another column with --id-column. If the rows are visits, pick "
            "one with --where, or keep all with --groups or --paired."
        )


def _one_to_one(pairs: set[tuple[int, int]], ids: list[str], paths: Sequence[Path], table: Table) -> dict[int, int]:
    paths_of, ids_of = defaultdict(list), defaultdict(list)
    for row, file in sorted(pairs):
        paths_of[row].append(paths[file])
        ids_of[file].append(ids[row])
    shared = [f"\n  {paths[file]}: {some(subjects)}" for file, subjects in ids_of.items() if len(subjects) > 1]
    if shared:
        raise InputError(
            f"Ambiguous IDs: these images match more than one row of {table.path}. Rename them, add a column that "
            f"holds each scan's visit or condition as the names spell it, or {BY_NAME}."
            + "".join(shared[:_MOST_LISTED])
        )
    double = [f"\n  {ids[row]}: {some(images)}" for row, images in paths_of.items() if len(images) > 1]
    if double:
        raise InputError(
            f"These subjects have more than one image. Narrow --images to one each, or {BY_NAME}."
            + "".join(double[:_MOST_LISTED])
        )
    return dict(sorted(pairs))
