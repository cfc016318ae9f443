"""Who is in the study: images paired with complete rows, in an order that the table's does not affect."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skpd_cli.cohort.images.reader import Image
from skpd_cli.cohort.matching import Choice
from skpd_cli.cohort.matching.ids import id_key
from skpd_cli.cohort.pairing import NO_IMAGE, NO_ROW, NOT_CHOSEN, Exclusion, Listing, Pairing, report_exclusions
from skpd_cli.cohort.tables import variables
from skpd_cli.cohort.tables.choosing import chosen_rows, score_columns
from skpd_cli.cohort.tables.values import Values
from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.model.settings import MIN_SUBJECTS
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


def assemble(values: Values, listing: Listing, roles: Roles) -> tuple[Study, list[Study]]:
    """Whose images are needed, and a study for each score. With one score the two are the same.

    With several, the first has no outcome, and it alone has `images`.
    """
    table = values.table
    factors = [table.index(name, "--categorical") for name in roles.categorical]
    covariates = list(dict.fromkeys([table.index(name, "--covariates") for name in roles.covariates] + factors))
    groups_name = roles.paired or roles.groups
    group_columns = (
        [] if groups_name is None else [table.index(groups_name, "--paired" if roles.paired else "--groups")]
    )
    scores = score_columns(table, roles.column) if roles.column else []
    taken = {*covariates, *(scores or table.find(table.path.name.split(".")[0]))}
    choice = Choice(chosen_rows(values, roles.where), repeats=bool(group_columns))
    pairing = Pairing(table, listing, roles.id_column, roles.image_column, taken, choice)
    scores = scores or [variables.choose_outcome(table, {*pairing.match.columns, *group_columns})]
    studies: list[Study] = []
    members: set[int] = set()
    for score in scores:
        name = table.names[score]
        if score in covariates + group_columns:
            raise InputError(f"'{name}' is the outcome. Take it out of --covariates, --categorical and --groups.")
        rows, excluded = pairing.complete_rows(values, [score, *covariates, *group_columns])
        log.info("Matched %s by %s; the outcome is '%s'.", plural(len(rows), "subject"), pairing.match.basis, name)
        already_reported = (NO_ROW, NO_IMAGE, NOT_CHOSEN) if studies else ()
        report_exclusions([entry for entry in excluded if entry.reason not in already_reported])
        try:
            _require_subjects(values, pairing, len(rows), 0)
            outcome, y = variables.read_outcome(values, score, rows)
            adjusters, covariate_columns = variables.read_covariates(values, covariates, set(factors), rows)
            _require_subjects(values, pairing, len(rows), covariate_columns.shape[1])
            variables.check_independent(table.path, outcome, y, adjusters, covariate_columns)
            groups = _read_groups(values, pairing, group_columns[0], rows) if group_columns else None
            strata = variables.strata_codes(values, rows)
        except InputError as error:
            if len(scores) == 1:
                raise
            raise InputError(f"Score '{name}': {error} Or take that score out of --column.") from None
        ids = [pairing.ids[row] for row in rows]
        files = [pairing.file(row) for row in rows]
        study = Study(ids, [], outcome, y, adjusters, covariate_columns, strata, excluded, files, groups)
        studies.append(replace(study, groups_name=groups_name, paired=roles.paired is not None))
        members.update(rows)
    for variable in studies[0].covariates:
        kind = f"categories {some(variable.levels)}" if variable.levels else "numeric"
        log.info("Covariate '%s': %s.", variable.name, kind)
    if len(studies) == 1:
        study = replace(studies[0], images=pairing.images(rows))
        return study, [study]
    return _everyone(values, pairing, members), studies


def _everyone(values: Values, pairing: Pairing, members: set[int]) -> Study:
    paired, excluded = pairing.complete_rows(values, [])
    incomplete = [row for row in paired if row not in members]
    excluded += [Exclusion(pairing.ids[row], pairing.file(row), "no complete row") for row in incomplete]
    rows = [row for row in paired if row in members]
    ids = [pairing.ids[row] for row in rows]
    files = [pairing.file(row) for row in rows]
    no_columns = np.zeros((len(rows), 0))
    return Study(ids, pairing.images(rows), Variable(""), np.zeros(len(rows)), [], no_columns, {}, excluded, files)


def _read_groups(values: Values, pairing: Pairing, column: int, rows: list[int]) -> np.ndarray:
    path = values.table.path
    name = values.table.names[column]
    codes = variables.numbered(values, column, rows)
    groups_of = defaultdict(set)
    for row, code in zip(rows, codes, strict=True):
        groups_of[id_key(pairing.match.ids[row])].add(code)
    split = [pairing.ids[row] for row in rows if len(groups_of[id_key(pairing.match.ids[row])]) > 1]
    if split:
        raise InputError(
            f"{path}: --groups {name} puts scans of one subject into different groups: {some(split)}. Name the "
            "column of the subject, or of the family."
        )
    count = int(codes.max()) + 1
    if count < MIN_SUBJECTS:
        raise InputError(
            f"{path}: --groups {name} makes only {plural(count, 'group')}, and at least {MIN_SUBJECTS} are "
            "needed. It names the family or the subject; for sites, use --covariates and `skpd permute --within`."
        )
    log.info("Groups by '%s': %s, of up to %d.", name, f"{count:,}", np.bincount(codes).max())
    return codes


def _require_subjects(values: Values, pairing: Pairing, subjects: int, covariate_columns: int) -> None:
    needed = MIN_SUBJECTS + covariate_columns
    if subjects < needed:
        suspects = "the IDs" if pairing.choice.rows is None else "the IDs, --where"
        or_fewer = ", or use fewer --covariates" if covariate_columns else ""
        raise InputError(
            f"Too few subjects: {subjects} have both an image and a complete row in {values.table.path}, and at least "
            f"{needed} are needed. Check {suspects} and the missing values{or_fewer}."
        )
