"""Matching by ID: gather the claims, and accept the best or show the user why not."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from shlex import quote

from skpd_cli.cohort.matching.claims import Claim
from skpd_cli.cohort.matching.columns import Kind, candidates, column_title
from skpd_cli.cohort.matching.contest import Verdict, judge
from skpd_cli.cohort.matching.names import Names
from skpd_cli.cohort.tables.table import Table
from skpd_cli.system.errors import InputError, plural, some
from skpd_cli.system.progress import log

BY_NAME = "list each subject's file in a column and name it with --image-column"


def match_ids(table: Table, paths: Sequence[Path], chosen: int | None, taken: set[int]) -> Verdict:
    columns = list(candidates(table, chosen, taken, len(paths)))
    names = Names(paths, {key for column in columns for key in column.rows})
    claims = [Claim(column, reading, names) for column in columns for reading in names.readings(column.rows)]
    if not claims:
        likely = dict.fromkeys(column.index for column in sorted(columns, key=lambda column: -column.kind))
        raise no_match(table, paths, list(likely)[:3] or [0])
    verdict = judge(claims, columns, chosen is not None)
    if verdict.rivals or verdict.weakness:
        raise _refusal(table, paths, verdict, claims if chosen is None else [])
    best = verdict.best
    if best.reading.odd:
        odd = some(paths[file] for file in sorted(best.reading.odd))
        log.warning("Matched, though named unlike the other images: %s. Check them.", odd)
    if best.kind < Kind.SOME_ID and not best.proven and best.column.counts_from is not None:
        log.warning(
            "The IDs were taken from %s, which may only number the rows. Check the pairs; --id-column %s confirms it.",
            best.column.title,
            quote(best.column.name),
        )
    return verdict


def no_match(table: Table, paths: Sequence[Path], columns: Collection[int]) -> InputError:
    shown = "; ".join(f"{column_title(table.names[k], k)} holds {some(table.column(k), 3)}" for k in columns)
    return InputError(
        f"No image matches a row of {table.path}. Its {shown}, and the images are {some(paths, 3)}. "
        f"Name the column of IDs with --id-column, or {BY_NAME}."
    )


def short_names(paths: Sequence[Path]) -> list[str]:
    """The paths without the folders that all share."""
    shared = len(Path(os.path.commonpath([path.parent for path in paths])).parts)
    return ["/".join(path.parts[shared:]) for path in paths]


def _refusal(table: Table, paths: Sequence[Path], verdict: Verdict, choices: Sequence[Claim]) -> InputError:
    """`choices` are all the claims, unless the user has chosen the column already."""
    best = verdict.best
    claims = [best, *verdict.rivals[:3]]
    other = next((claim.column for claim in claims if claim.column.index != best.column.index), None)
    if other is not None:
        cause = f"{best.column.title} and {other.title} both match the images, but differently"
    elif verdict.rivals:
        cause = f"the images' names can be read in more than one way against {best.column.title}"
    else:
        cause = f"{best.column.title} matches images, {verdict.weakness}"
    files = short_names(paths)
    lines = [_describe(table, files, claim, claims) for claim in claims]
    options = dict.fromkeys(
        f"--id-column {quote(claim.column.name)}"
        for claim in claims
        if choices and len(table.find(claim.column.name)) == 1 and _settled_by_naming(claim, choices)
    )
    remedy = f"If one of these is right, say so with {' or '.join(options)}. Otherwise" if options else "To settle it,"
    return InputError(
        f"Ambiguous IDs in {table.path}: {cause}.{''.join(lines)}\n"
        f"{remedy} write the IDs in full as the files' names have them, or {BY_NAME}."
    )


def _settled_by_naming(claim: Claim, claims: Sequence[Claim]) -> bool:
    """Whether --id-column would lead to just this claim."""
    own = [other for other in claims if other.column.index == claim.column.index]
    named = [Claim(replace(other.column, kind=Kind.SUBJECT_ID), other.reading, other.names) for other in own]
    verdict = judge(named, [], chosen=True)
    return verdict.best.pairs == claim.pairs and not (verdict.rivals or verdict.weakness)


def _describe(table: Table, files: Sequence[str], claim: Claim, claims: Sequence[Claim]) -> str:
    """The claim's counts and a few of its pairs, first for the images on which the claims disagree."""
    agreed = set.intersection(*(other.pairs for other in claims))
    disputed = set.intersection(*({file for _, file in other.pairs - agreed} for other in claims))
    pairs = sorted(claim.pairs, key=lambda pair: (pair[1] not in disputed, pair in agreed, pair[1]))[:3]
    shown = ", ".join(
        f"{files[file]} = {table.rows[row][claim.column.index]} (line {table.lines[row]})" for row, file in pairs
    )
    return (
        f"\n  {claim.column.title} matches {plural(claim.size, 'ID')}, leaving {plural(claim.ids_over, 'ID')} and "
        f"{plural(claim.images_over, 'image')} over: {shown}"
    )
