"""Which scans belong together: the column of `--groups` or `--paired`, or else what the names show."""

from collections import defaultdict
from collections.abc import Sequence
from shlex import quote

import numpy as np

from skpd_cli.cohort.matching.ids import id_key
from skpd_cli.cohort.matching.repeats import find_repeats
from skpd_cli.cohort.pairing import Pairing
from skpd_cli.cohort.tables.values import Values
from skpd_cli.cohort.tables.variables import numbered
from skpd_cli.kronecker.settings import MIN_SUBJECTS
from skpd_cli.system.errors import InputError, log, plural, some


def declared_groups(values: Values, pairing: Pairing, column: int, rows: Sequence[int], paired: bool) -> np.ndarray:
    path = values.table.path
    name = values.table.names[column]
    codes = numbered(values, column, rows)
    count = int(codes.max(initial=-1)) + 1
    if paired:
        if count < MIN_SUBJECTS:
            raise InputError(
                f"{path}: --paired {name} finds {plural(count, 'subject')} with two or more usable scans, and at least "
                f"{MIN_SUBJECTS} are needed. It names the column of the subject, who has a row for each scan. Check "
                "that, any --where and the missing values; with one scan a subject, drop --paired."
            )
        log.info("Paired by '%s': %s subjects, with up to %d scans.", name, f"{count:,}", np.bincount(codes).max())
    elif count < MIN_SUBJECTS:
        raise InputError(
            f"{path}: --groups {name} makes only {plural(count, 'group')}, and at least {MIN_SUBJECTS} are "
            "needed. It names the family or the subject; for sites, use --covariates and `skpd permute --within`."
        )
    else:
        log.info("Groups by '%s': %s, of up to %d.", name, f"{count:,}", np.bincount(codes).max())
    return codes


def require_whole_subjects(values: Values, pairing: Pairing, column: int, rows: Sequence[int], paired: bool) -> None:
    """IDs beside a column of file names may repeat for different people, if `column` is that very column."""
    groups_of = defaultdict(set)
    for row, code in zip(rows, numbered(values, column, rows), strict=True):
        groups_of[id_key(pairing.match.ids[row])].add(code)
    split = [pairing.ids[row] for row in rows if len(groups_of[id_key(pairing.match.ids[row])]) > 1]
    if split and column != pairing.match.file_column:
        option, whose = ("--paired", "the subject") if paired else ("--groups", "the subject, or of the family")
        raise InputError(
            f"{values.table.path}: {option} {values.table.names[column]} puts scans of one subject into different "
            f"groups: {some(split)}. Name the column of {whose}."
        )


def undeclared_groups(values: Values, pairing: Pairing, rows: Sequence[int]) -> tuple[np.ndarray, str, str] | None:
    """If subjects seem to have several scans: each scan's subject, what that was told from, and the warning."""
    table = values.table
    repeats = find_repeats(values, rows, [pairing.match.ids[row] for row in rows], pairing.paths(rows))
    if repeats is None:
        return None
    scans = np.bincount(repeats.subjects)
    example = np.flatnonzero(repeats.subjects == np.argmax(scans > 1)).tolist()
    shown = some((pairing.ids[rows[k]] for k in example), 3)
    unique = (k for k in sorted(pairing.match.columns) if len({table.rows[row][k] for row in rows}) == len(rows))
    own_column = next((quote(table.names[k]) for k in unique), "a column that differs in every row")
    otherwise = f"If they are all different people, say so with --groups {own_column}."
    if not repeats.sure:
        raise InputError(
            f"{table.path}: {shown} may be scans of one subject, and {plural(len(rows), 'image')} those of "
            f"{len(scans):,} subjects. If so, name a column of the subject with --groups or --paired: taken as "
            f"independent, such scans give false findings. {otherwise}"
        )
    finding = f"{plural(len(rows), 'image')} are of {plural(len(scans), 'subject')}: {shown} are scans of one"
    if len(scans) < MIN_SUBJECTS:
        raise InputError(f"Too few subjects. The {finding}, and at least {MIN_SUBJECTS} are needed. {otherwise}")
    note = (
        f"The {finding}. Each subject's scans are kept together, as with --groups; name the subject's column with "
        f"that, or with --paired if only differences within a subject should count. {otherwise}"
    )
    return repeats.subjects, repeats.source, note
