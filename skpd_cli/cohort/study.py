"""Who is in the study: images paired with complete rows, in an order that the table's does not affect."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from skpd_cli.cohort.images.reader import Image, open_images, open_stack
from skpd_cli.cohort.matching import Match, match_files, match_stack
from skpd_cli.cohort.matching.by_id import short_names
from skpd_cli.cohort.matching.ids import natural_order
from skpd_cli.cohort.tables import variables
from skpd_cli.cohort.tables.table import Table
from skpd_cli.cohort.tables.values import Values
from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.model.settings import MIN_SUBJECTS
from skpd_cli.system.errors import InputError, plural, some
from skpd_cli.system.progress import log

NO_ROW, NO_IMAGE = "no row in the table", "no image"


@dataclass(frozen=True)
class Exclusion:
    id: str
    file: str
    reason: str


class Pairing:
    """Images and rows, paired."""

    def __init__(
        self,
        table: Table,
        paths: Sequence[Path],
        id_column: str | None,
        image_column: str | None,
        taken: set[int],
    ) -> None:
        self.paths = paths
        self.stack = open_stack(paths[0]) if len(paths) == 1 else None
        self.match: Match = (
            match_files(table, paths, id_column, image_column, taken)
            if self.stack is None
            else match_stack(table, paths[0], len(self.stack), id_column)
        )
        self.names = [str(path) for path in paths] if self.stack is None else [image.name for image in self.stack]
        self._show_pairs()

    def _show_pairs(self) -> None:
        """The first, a middle and the last, for the user to check by eye."""
        match = self.match
        rows = sorted(match.files, key=lambda row: natural_order(match.ids[row]))
        names = short_names(self.paths) if self.stack is None else [Path(name).name for name in self.names]
        shown = dict.fromkeys(rows[k] for k in (0, len(rows) // 2, -1))
        pairs = ", ".join(f"{match.ids[row]} = {names[match.files[row]]}" for row in shown)
        log.info("Pairs by %s: %s%s", match.basis, pairs, ", …" * (len(rows) > len(shown)))

    def complete_rows(self, values: Values, columns: Sequence[int]) -> tuple[list[int], list[Exclusion]]:
        """The rows that have an image and every one of the columns, and everyone else."""
        match = self.match
        rows = list(range(len(match.ids)))
        if self.stack is None:
            rows.sort(key=lambda row: natural_order(match.ids[row]))
        excluded = [Exclusion(match.ids[row], "", NO_IMAGE) for row in rows if row not in match.files]
        used = set(match.files.values())
        excluded += [Exclusion("", name, NO_ROW) for file, name in enumerate(self.names) if file not in used]
        rows = [row for row in rows if row in match.files]
        for column in columns:
            absent = {row for row, cell in zip(rows, values.cells(column, rows), strict=True) if cell is None}
            reason = f"missing {values.table.names[column]}"
            excluded += [
                Exclusion(match.ids[row], self.names[match.files[row]], reason) for row in rows if row in absent
            ]
            rows = [row for row in rows if row not in absent]
        return rows, excluded

    def images(self, rows: Sequence[int]) -> list[Image]:
        files = [self.match.files[row] for row in rows]
        return open_images([self.paths[k] for k in files]) if self.stack is None else [self.stack[k] for k in files]


def report_exclusions(excluded: Sequence[Exclusion]) -> None:
    for reason in dict.fromkeys(entry.reason for entry in excluded):
        who = [entry.id or Path(entry.file).name for entry in excluded if entry.reason == reason]
        log.warning("Left out %s, %s: %s", f"{len(who):,}", reason, some(who, 4))


@dataclass(frozen=True)
class Study:
    ids: list[str]
    images: list[Image]
    outcome: Variable
    y: np.ndarray
    covariates: list[Variable]
    terms: np.ndarray
    groups: dict[str, np.ndarray]
    excluded: list[Exclusion]


def assemble(
    values: Values,
    paths: Sequence[Path],
    column: str | None,
    id_column: str | None,
    image_column: str | None,
    covariates: Sequence[str],
    categorical: Sequence[str],
) -> Study:
    table = values.table
    factors = [table.index(name, "--categorical") for name in categorical]
    columns = list(dict.fromkeys([table.index(name, "--covariates") for name in covariates] + factors))
    named = [table.index(column, "--column")] if column else table.find(table.path.name.split(".")[0])
    pairing = Pairing(table, paths, id_column, image_column, {*columns, *named})
    target = variables.choose_outcome(table, column, pairing.match.columns)
    if target in columns:
        raise InputError(f"'{table.names[target]}' is the outcome. Take it out of --covariates and --categorical.")
    rows, excluded = pairing.complete_rows(values, [target, *columns])
    log.info(
        "Matched %s by %s; the outcome is '%s'.",
        plural(len(rows), "subject"),
        pairing.match.basis,
        table.names[target],
    )
    report_exclusions(excluded)
    _require_subjects(table, len(rows), 0)
    outcome, y = variables.read_outcome(values, target, rows)
    adjusters, terms = variables.read_covariates(values, columns, set(factors), rows)
    _require_subjects(table, len(rows), terms.shape[1])
    variables.check_independent(table, outcome, y, adjusters, terms)
    for variable in adjusters:
        log.info(
            "Covariate '%s': %s.",
            variable.name,
            f"categories {some(variable.levels)}" if variable.levels else "numeric",
        )
    ids = [pairing.match.ids[row] for row in rows]
    return Study(ids, pairing.images(rows), outcome, y, adjusters, terms, variables.group_codes(values, rows), excluded)


def _require_subjects(table: Table, n: int, terms: int) -> None:
    if n < MIN_SUBJECTS + terms:
        raise InputError(
            f"Too few subjects: {n} have both an image and a complete row in {table.path}, and at least "
            f"{MIN_SUBJECTS + terms} are needed. Check the IDs and the missing values"
            f"{', or use fewer --covariates' if terms else ''}."
        )
