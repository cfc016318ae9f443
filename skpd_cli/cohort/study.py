"""Who is in the study: images paired with complete rows, in an order that the table's does not affect."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from skpd_cli.cohort import grouping, within
from skpd_cli.cohort.comparisons import Target, targets_of
from skpd_cli.cohort.images.reader import Image
from skpd_cli.cohort.left_out import LeftOut, describe_left_out
from skpd_cli.cohort.matching import Choice
from skpd_cli.cohort.matching.events import share_subject_values
from skpd_cli.cohort.pairing import (
    NO_IMAGE,
    NO_ROW,
    NOT_CHOSEN,
    Exclusion,
    Listing,
    Pairing,
    report_exclusions,
)
from skpd_cli.cohort.tables import categories, variables
from skpd_cli.cohort.tables.choosing import chosen_rows, score_columns, selecting_columns
from skpd_cli.cohort.tables.table import Table
from skpd_cli.cohort.tables.values import Values
from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.kronecker.settings import MIN_SUBJECTS
from skpd_cli.system.errors import InputError, log, plural, some


@dataclass(frozen=True, kw_only=True)
class Roles:
    """What the user says of the table's columns."""

    column: str | Sequence[str] | None = None
    id_column: str | None = None
    image_column: str | None = None
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    where: Sequence[str] = ()
    groups: str | None = None
    paired: str | None = None
    reference: str | None = None


@dataclass(frozen=True)
class Study:
    ids: list[str]
    images: list[Image]  # empty where they come from a store
    outcome: Variable
    y: np.ndarray
    covariates: list[Variable]
    covariate_columns: np.ndarray
    strata: dict[str, np.ndarray]  # every column that could divide the subjects, as numbers
    excluded: list[Exclusion]
    files: list[str]
    groups: np.ndarray | None = None  # a number for each image: its group or, if `paired`, its subject
    groups_name: str | None = None  # their column, or what else they were told from
    paired: bool = False
    notes: list[str] = field(default_factory=list)  # the warnings about the scans and the design, for the report
    levels: dict[str, list[str]] = field(default_factory=dict)  # the names of the strata, where they are few
    left_out: LeftOut | None = None


def assemble(values: Values, listing: Listing, roles: Roles) -> tuple[Study, list[Study]]:
    """Whose images are needed, and a study for each score. With one score the two are the same.

    With several, the first has no outcome, and it alone has `images`.
    """
    table = values.table
    factors = [table.index(name, "--categorical") for name in roles.categorical]
    covariates = list(dict.fromkeys([table.index(name, "--covariates") for name in roles.covariates] + factors))
    group_columns = _group_columns(table, roles)
    scores = score_columns(table, roles.column) if roles.column else []
    likely = scores or table.find(table.path.name.split(".")[0])
    outcomes = likely or [column for column in range(len(table.names)) if column not in covariates]
    selecting = selecting_columns(table, roles.where)
    share_subject_values(values, roles.id_column, [*covariates, *group_columns], likely, roles.where)
    choice = Choice(chosen_rows(values, roles.where), bool(group_columns), selecting, outcomes)
    pairing = Pairing(values, listing, roles.id_column, roles.image_column, {*covariates, *likely}, choice)
    scores = scores or [variables.choose_outcome(table, {*pairing.match.columns, *group_columns})]
    studies: list[Study] = []
    members: set[int] = set()
    told = set(pairing.match.notes)
    targets = targets_of(values, scores, roles.reference, pairing.complete_rows(values, [])[0])
    for target in targets:
        score = target.column
        name = table.names[score] if target.comparison is None else target.comparison.name
        if score in covariates + group_columns:
            option = "--paired" if roles.paired else "--groups"
            raise InputError(f"'{name}' is the outcome. Take it out of --covariates, --categorical and {option}.")
        rows, excluded = pairing.complete_rows(values, [score, *covariates, *group_columns])
        if target.comparison is not None:
            rows, others = pairing.of_classes(rows, values.categories(score, rows), target.comparison.levels)
            excluded += others
        for column in group_columns:
            grouping.require_whole_subjects(values, pairing, column, rows, bool(roles.paired))
            if roles.paired:
                rows, single = pairing.without_single_scans(rows, values.categories(column, rows))
                excluded += single
        matched = plural(len(rows), "scan" if roles.paired else "subject")
        log.info("Matched %s by %s; the outcome is '%s'.", matched, pairing.match.basis, name)
        already_reported = (NO_ROW, NO_IMAGE, NOT_CHOSEN) if studies else ()
        report_exclusions([entry for entry in excluded if entry.reason not in already_reported])
        try:
            study = _read_study(values, pairing, roles, rows, target, covariates, set(factors))
        except InputError as error:
            if len(targets) == 1:
                raise
            remedy = "leave that class out with --where" if roles.reference else "take that score out of --column"
            raise InputError(f"Score '{name}': {error} Or {remedy}.") from None
        for note in study.notes:
            if note not in told:
                log.warning("%s", note)
        told.update(study.notes)
        described = dict(zip([score, *covariates], [study.outcome, *study.covariates], strict=True))
        left_out = describe_left_out(values, _rows_left_out(values, pairing, rows, target), described)
        studies.append(replace(study, excluded=excluded, left_out=left_out))
        members.update(rows)
    for variable in studies[0].covariates:
        kind = f"categories {some(variable.levels)}" if variable.levels else "numeric"
        log.info("Covariate '%s': %s.", variable.name, kind)
    if len(studies) == 1:
        study = replace(studies[0], images=pairing.images(rows))
        return study, [study]
    return _everyone(values, pairing, members), studies


def _rows_left_out(values: Values, pairing: Pairing, rows: Sequence[int], target: Target) -> list[int]:
    """Those that `--where` or a comparison passes over do not belong to the study."""
    others = [row for row in sorted(set(range(len(pairing.ids))) - set(rows)) if pairing.choice.keeps(row)]
    if target.comparison is None:
        return others
    classes = zip(others, values.categories(target.column, others), strict=True)
    return [row for row, name in classes if not name or name in target.comparison.levels]


def _group_columns(table: Table, roles: Roles) -> list[int]:
    """The column of `--paired` or `--groups`, if there is one."""
    named = (("--paired", roles.paired), ("--groups", roles.groups))
    columns = {table.index(name, option) for option, name in named if name is not None}
    if len(columns) > 1:
        raise InputError(
            f"--paired {roles.paired} and --groups {roles.groups} name different columns. --paired keeps each "
            "subject's scans together and takes out all that they share, family included, so drop --groups. To "
            "compare subjects with each other, drop --paired."
        )
    return list(columns)


def _read_study(
    values: Values,
    pairing: Pairing,
    roles: Roles,
    rows: list[int],
    target: Target,
    covariates: list[int],
    factors: set[int],
) -> Study:
    """Of complete `rows`; without the images and the list of those left out."""
    table = values.table
    ids = [pairing.ids[row] for row in rows]
    notes = list(pairing.match.notes)
    paired = roles.paired is not None
    groups = None
    groups_name = roles.paired or roles.groups
    if not paired:
        _require_subjects(values, pairing, len(rows), 0)
    if groups_name is not None:
        groups = grouping.declared_groups(values, pairing, _group_columns(table, roles)[0], rows, paired)
    elif found := grouping.undeclared_groups(values, pairing, rows):
        groups, groups_name, note = found
        notes.append(note)
    score = target.column
    outcome, y = variables.read_outcome(values, score, rows, target.comparison)
    adjusters, columns = variables.read_covariates(values, covariates, factors, rows)
    _require_subjects(values, pairing, len(rows), columns.shape[1])
    if paired and groups is not None:
        residuals = within.residuals_within(table.path, outcome, y, adjusters, columns, groups)
        if len(np.unique(y)) > 2:
            notes += within.common_change(outcome, residuals, groups, ids)
    variables.check_independent(table.path, outcome, y, adjusters, columns)
    read = dict(zip(covariates, adjusters, strict=True))
    notes += _hidden_rows(table, [score, *covariates], rows)
    notes += categories.doubts(values, rows, read, np.column_stack([y, columns]), groups)
    strata = variables.strata_codes(values, rows)
    levels = variables.strata_levels(values, rows, strata)
    files = [pairing.file(row) for row in rows]
    return Study(ids, [], outcome, y, adjusters, columns, strata, [], files, groups, groups_name, paired, notes, levels)


def _hidden_rows(table: Table, columns: Sequence[int], rows: Sequence[int]) -> list[str]:
    notes = []
    for column in {table.source(column).path: column for column in columns}.values():
        source = table.source(column)
        if lines := sorted({table.line(column, row) for row in rows}.intersection(source.hidden)):
            notes.append(
                f"{source.path} has {plural(len(lines), 'hidden row')} among those that are used (lines "
                f"{some(lines)}). A filter in Excel leaves nobody out: use --where, or delete those rows."
            )
    return notes


def _everyone(values: Values, pairing: Pairing, members: set[int]) -> Study:
    paired, excluded = pairing.complete_rows(values, [])
    incomplete = [row for row in paired if row not in members]
    excluded += [Exclusion(pairing.ids[row], pairing.file(row), "no complete row") for row in incomplete]
    rows = [row for row in paired if row in members]
    ids = [pairing.ids[row] for row in rows]
    files = [pairing.file(row) for row in rows]
    no_columns = np.zeros((len(rows), 0))
    return Study(ids, pairing.images(rows), Variable(""), np.zeros(len(rows)), [], no_columns, {}, excluded, files)


def _require_subjects(values: Values, pairing: Pairing, subjects: int, covariate_columns: int) -> None:
    needed = MIN_SUBJECTS + covariate_columns
    if subjects < needed:
        suspects = "the IDs" if pairing.choice.rows is None else "the IDs, --where"
        or_fewer = ", or use fewer --covariates" if covariate_columns else ""
        raise InputError(
            f"Too few subjects: {subjects} have both an image and a complete row in {values.table.path}, and at least "
            f"{needed} are needed. Check {suspects} and the missing values{or_fewer}."
        )
