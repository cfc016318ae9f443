"""The right scan of the right subject: whatever a row says of its scan must agree with the file's name and folders."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from shlex import quote

from skpd_cli.cohort.matching.by_id import BY_NAME
from skpd_cli.cohort.matching.claims import Claim, ClaimFinder, Pairs
from skpd_cli.cohort.matching.columns import bare_name
from skpd_cli.cohort.matching.ids import natural_order
from skpd_cli.cohort.matching.visits import MOST_VISITS, Stage, stage_of, without_visits
from skpd_cli.cohort.tables.table import Table
from skpd_cli.system.errors import InputError, plural, some

_SESSION_COLUMN = re.compile(r"(session|ses)(id)?")
_COMMON = 0.1  # a visit that fewer rows or files have is a stray, and says nothing of how visits are numbered


@dataclass(frozen=True)
class Choice:
    """The rows that count, None being all; and whether a subject may have several."""

    rows: set[int] | None = None
    repeats: bool = False
    selecting: Collection[int] = ()  # the columns of `--where`
    outcomes: Collection[int] = ()

    def keeps(self, row: int) -> bool:
        return self.rows is None or row in self.rows


@dataclass
class Scans:
    pairs: Pairs
    contradicted: dict[int, tuple[int, str]] = field(default_factory=dict)  # row -> the file it lost, and the reason
    columns: set[int] = field(default_factory=set)  # those whose cells describe the scans
    notes: list[str] = field(default_factory=list)


def right_scans(finder: ClaimFinder, choice: Choice, files: Sequence[str], listed: bool) -> Scans:
    """The `finder`'s pairs that nothing contradicts. Files that the table has `listed` only get a warning."""
    table = finder.table
    claims = finder.of_visits(choice.selecting)
    claims += finder.of_conditions(choice.selecting, {claim.column for claim in claims if claim.binding})
    scans = Scans(set(finder.pairs), columns={claim.column for claim in claims})
    if not any(claim.of_visits for claim in claims):
        claims += _of_titles(finder, choice, listed)
    for claim in claims:
        if claim.binding and claim.comparable and not listed:
            _require_same_numbering(table, claim, scans.pairs, choice)
            _apply(table, claim, scans, choice, files)
    if not listed and _is_ambiguous(scans.pairs, choice):
        for claim in finder.tie_breakers(scans.columns):
            _apply(table, claim, scans, choice, files)
            scans.columns.add(claim.column)
            if not _is_ambiguous(scans.pairs, choice):
                break
    chosen = sorted(pair for pair in scans.pairs if choice.keeps(pair[0]))
    for claim in claims:
        if claim.comparable:
            scans.notes += _disagreement(table, claim, chosen, files)
            scans.notes += [] if listed else _unlabelled(table, claim, chosen, files)
        elif not listed:
            scans.notes += _unchecked(table, claim, scans.pairs, choice)
    if not listed and not any(claim.of_visits for claim in claims):
        scans.notes += _mixed_visits(finder, chosen)
    rows = {row for row, _ in scans.pairs}
    taken = {file for _, file in scans.pairs}
    lost = scans.contradicted.items()
    scans.contradicted = {row: why for row, why in lost if row not in rows and why[0] not in taken}
    return scans


def session_column(table: Table) -> int | None:
    return next((k for k, name in enumerate(table.names) if _SESSION_COLUMN.fullmatch(bare_name(name))), None)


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


def _of_titles(finder: ClaimFinder, choice: Choice, listed: bool) -> list[Claim]:
    claims = [claim for claim in map(finder.of_title, choice.outcomes) if claim is not None]
    binding = {claim.said[0]: finder.table.names[claim.column] for claim in claims if claim.binding}
    if len(binding) > 1 and not listed:
        raise InputError(
            f"{finder.table.path}: the columns {some(binding.values())} are of different visits, so they need "
            "different scans. Give --column the scores of one visit at a time."
        )
    return claims


def _apply(table: Table, claim: Claim, scans: Scans, choice: Choice, files: Sequence[str]) -> None:
    """A name that says nothing suits any row, unless such names stand beside telling ones: `7.nii`, `7_retest.nii`."""
    pairs = scans.pairs
    wrong = {pair for pair in pairs if claim.contradicts(*pair)}
    silent = {(row, file) for row, file in pairs if file not in claim.named}
    if {row for row, _ in silent} & {row for row, _ in pairs - silent}:
        spelt_out = {value for values in claim.named.values() for value in values}
        wrong |= {(row, file) for row, file in silent if claim.said[row] in spelt_out}
    chosen = {pair for pair in pairs if choice.keeps(pair[0])}
    if chosen and chosen <= wrong:
        row, file = min(chosen)
        name = table.names[claim.column]
        recode = quote(f"{name}:{table.rows[row][claim.column]}={min(claim.named.get(file, ['VALUE']))}")
        respell = "" if claim.by_title else f" If the two only spell it differently, say so with --recode {recode}."
        raise InputError(
            f"No image is the scan that its row of {table.source(claim.column).path} describes: "
            f"{_example(table, claim, row, files[file])}. "
            f"Give the --images that belong to these rows.{respell} To pair them all the same, {BY_NAME}."
        )
    for row, file in sorted(wrong):
        scans.contradicted.setdefault(row, (file, f"the image's name disagrees with {table.names[claim.column]}"))
    scans.pairs = pairs - wrong


def _example(table: Table, claim: Claim, row: int, file: str) -> str:
    name = table.names[claim.column]
    if claim.by_title:
        return f"column '{name}' is of visit {claim.said[row]}, but the image is {file}"
    return f"line {table.line(claim.column, row)} has {name} = {table.rows[row][claim.column]}, but its image is {file}"


def _require_same_numbering(table: Table, claim: Claim, pairs: Pairs, choice: Choice) -> None:
    """Against visits 0 and 1 in the table, ses-1 and ses-2 agree in a 1 that is not the same visit."""
    in_table = _common([claim.said[row] for row in {row for row, _ in pairs}])
    in_names = _common([value for file in {file for _, file in pairs} for value in claim.named.get(file, ())])
    if not (claim.of_visits and in_table - in_names and in_names - in_table and in_table & in_names):
        return
    wanted = {claim.said[row] for row, _ in pairs if choice.keeps(row)}
    if not all(stage_of(visit, side) == Stage.FIRST for visit in wanted for side in (in_table, in_names)):
        raise InputError(_other_words(table, claim, in_table, in_names))


def _common(values: Sequence[str]) -> set[str]:
    return {value for value, count in Counter(values).items() if value and count >= _COMMON * len(values)}


def _other_words(table: Table, claim: Claim, in_table: set[str], in_names: set[str]) -> str:
    name = table.names[claim.column]
    return (
        f"{table.path}: column '{name}' holds {some(sorted(in_table, key=natural_order))}, but the images' names "
        f"say {some(sorted(in_names, key=natural_order))}, so it is not known which scan is whose. Give the column "
        f"the names' values with --recode {quote(f'{name}:OLD=NEW')}, or {BY_NAME}."
    )


def _is_ambiguous(pairs: Pairs, choice: Choice) -> bool:
    chosen = [pair for pair in pairs if choice.keeps(pair[0])]
    return any(len(set(side)) < len(chosen) for side in zip(*chosen, strict=True))


def _disagreement(table: Table, claim: Claim, chosen: Sequence[tuple[int, int]], files: Sequence[str]) -> list[str]:
    wrong = [pair for pair in chosen if claim.contradicts(*pair)]
    if not wrong:
        return []
    row, file = wrong[0]
    return [
        f"The names of {plural(len(wrong), 'image')} seem to tell of another scan than the table does: "
        f"{_example(table, claim, row, files[file])}. They were kept; check that this is meant."
    ]


def _unlabelled(table: Table, claim: Claim, chosen: Sequence[tuple[int, int]], files: Sequence[str]) -> list[str]:
    """Beside `7_ses-2.nii`, a plain `8.nii` may well be of the first visit."""
    spelt_out = {claim.said[row] for row, file in chosen if claim.agrees(row, file)}
    plain = [files[file] for row, file in chosen if file not in claim.named and claim.said[row] in spelt_out]
    if not (plain and claim.binding):
        return []
    name = table.names[claim.column]
    return [
        f"Unlike the others, the names of {plural(len(plain), 'image')} do not tell their {name}: {some(plain, 4)}."
    ]


def _unchecked(table: Table, claim: Claim, pairs: Pairs, choice: Choice) -> list[str]:
    """For a column and names that share no word. One visit in the table beside dates or codes is no cause for doubt."""
    in_table = set(claim.said) - {""}
    in_names = {value for values in claim.named.values() for value in values}
    text = _other_words(table, claim, in_table, in_names)
    if claim.of_visits and _is_ambiguous(pairs, choice) and len(in_table) > 1:
        raise InputError(text)
    return [text] if len(in_table) > 1 or (in_table and len(in_names) <= MOST_VISITS) else []


def _mixed_visits(finder: ClaimFinder, chosen: Sequence[tuple[int, int]]) -> list[str]:
    """Where each subject has one scan, and nothing in the table says why it is not of the same visit for all."""
    stems = without_visits(finder.names) if finder.labels else finder.names
    if len({stems[file] for _, file in chosen}) < len(chosen):
        return []
    for label in finder.labels:
        visits = Counter(label.values[file] for _, file in chosen if file in label.values)
        if (label.key == "v" or not label.terse) and 1 < len(visits) <= MOST_VISITS:
            counts = some(f"{visit} ({count:,})" for visit, count in visits.most_common())
            return [
                f"The images are of different visits: {counts}. The table does not say which visit a row is of; "
                "with a column named session or visit, that is checked."
            ]
    return []
