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
from skpd_cli.system.errors import InputError, plural, some
from skpd_cli.system.progress import log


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


@dataclass(frozen=True)
class Study:
    ids: list[str]
    images: list[Image]
    """Empty where they come from a store."""
    outcome: Variable
    y: np.ndarray
    covariates: list[Variable]
    terms: np.ndarray
    strata: dict[str, np.ndarray]
    """Every column that could divide the subjects, as numbers."""
    excluded: list[Exclusion]
    files: list[str]
    groups: np.ndarray | None = None
    """The numbers of `--groups`."""


def assemble(values: Values, listing: Listing, roles: Roles) -> tuple[Study, list[Study]]:
    """Whose images are needed, and a study for each score. With one score the two are the same.

    With several, the first has no outcome of its own, and it alone has `images`.
    """
    table = values.table
    factors = [table.index(name, "--categorical") for name in roles.categorical]
    columns = list(dict.fromkeys([table.index(name, "--covariates") for name in roles.covariates] + factors))
    family = [] if roles.groups is None else [table.index(roles.groups, "--groups")]
    targets = score_columns(table, roles.column) if roles.column else []
    taken = {*columns, *(targets or table.find(table.path.name.split(".")[0]))}
    choice = Choice(chosen_rows(values, roles.where), repeats=bool(family))
    pairing = Pairing(table, listing, roles.id_column, roles.image_column, taken, choice)
    targets = targets or [variables.choose_outcome(table, pairing.match.columns | set(family))]
    studies: list[Study] = []
    members: set[int] = set()
    for target in targets:
        if target in columns + family:
            raise InputError(
                f"'{table.names[target]}' is the outcome. Take it out of --covariates, --categorical and --groups."
            )
        rows, excluded = pairing.complete_rows(values, [target, *columns, *family])
        log.info(
            "Matched %s by %s; the outcome is '%s'.",
            plural(len(rows), "subject"),
            pairing.match.basis,
            table.names[target],
        )
        report_exclusions([own for own in excluded if not studies or own.reason not in (NO_ROW, NO_IMAGE, NOT_CHOSEN)])
        try:
            studies.append(_study(values, pairing, rows, excluded, target, columns, set(factors), family))
        except InputError as error:
            if len(targets) == 1:
                raise
            raise InputError(f"Score '{table.names[target]}': {error} Or take that score out of --column.") from None
        members.update(rows)
    for variable in studies[0].covariates:
        kind = f"categories {some(variable.levels)}" if variable.levels else "numeric"
        log.info("Covariate '%s': %s.", variable.name, kind)
    if len(studies) == 1:
        study = replace(studies[0], images=pairing.images(rows))
        return study, [study]
    return _everyone(values, pairing, members), studies


def _study(
    values: Values,
    pairing: Pairing,
    rows: list[int],
    excluded: list[Exclusion],
    target: int,
    columns: list[int],
    factors: set[int],
    family: list[int],
) -> Study:
    _require_subjects(values, pairing, len(rows), 0)
    outcome, y = variables.read_outcome(values, target, rows)
    adjusters, terms = variables.read_covariates(values, columns, factors, rows)
    _require_subjects(values, pairing, len(rows), terms.shape[1])
    variables.check_independent(values.table.path, outcome, y, adjusters, terms)
    related = _related(values, pairing, family[0], rows) if family else None
    ids, files = [pairing.ids[row] for row in rows], [pairing.file(row) for row in rows]
    return Study(ids, [], outcome, y, adjusters, terms, variables.group_codes(values, rows), excluded, files, related)


def _everyone(values: Values, pairing: Pairing, members: set[int]) -> Study:
    paired, excluded = pairing.complete_rows(values, [])
    excluded += [
        Exclusion(pairing.ids[row], pairing.file(row), "no complete row") for row in paired if row not in members
    ]
    rows = [row for row in paired if row in members]
    ids, files, nothing = (
        [pairing.ids[row] for row in rows],
        [pairing.file(row) for row in rows],
        np.zeros((len(rows), 0)),
    )
    return Study(ids, pairing.images(rows), Variable(""), nothing.sum(axis=1), [], nothing, {}, excluded, files)


def _related(values: Values, pairing: Pairing, column: int, rows: list[int]) -> np.ndarray:
    table, codes = values.table, variables.numbered(values, column, rows)
    name, count, groups_of = table.names[column], int(codes.max()) + 1, defaultdict(set)
    for row, code in zip(rows, codes, strict=True):
        groups_of[id_key(pairing.match.ids[row])].add(code)
    if split := [pairing.ids[row] for row in rows if len(groups_of[id_key(pairing.match.ids[row])]) > 1]:
        raise InputError(
            f"{table.path}: --groups {name} puts scans of one subject into different groups: {some(split)}. Name the "
            "column of the subject, or of the family."
        )
    if count < MIN_SUBJECTS:
        raise InputError(
            f"{table.path}: --groups {name} makes only {plural(count, 'group')}, and at least {MIN_SUBJECTS} are "
            "needed. It names the family or the subject; for sites, use --covariates and `skpd permute --within`."
        )
    log.info("Groups by '%s': %s, of up to %d.", name, f"{count:,}", np.bincount(codes).max())
    return codes


def _require_subjects(values: Values, pairing: Pairing, n: int, terms: int) -> None:
    if n < MIN_SUBJECTS + terms:
        raise InputError(
            f"Too few subjects: {n} have both an image and a complete row in {values.table.path}, and at least "
            f"{MIN_SUBJECTS + terms} are needed. Check the IDs{', --where' * (pairing.choice.rows is not None)} and "
            f"the missing values{', or use fewer --covariates' if terms else ''}."
        )
