"""Matching by ID: try every column at every place, and accept the best pairing or show the user why not."""

from collections.abc import Collection, Sequence
from pathlib import Path
from shlex import quote

from skpd_cli.cohort.matching.columns import column_title, columns_to_try
from skpd_cli.cohort.matching.evidence import TrialPairing
from skpd_cli.cohort.matching.readings import PathIndex, shared_folders
from skpd_cli.cohort.matching.rule import Judgement, judge
from skpd_cli.cohort.tables.table import Table
from skpd_cli.system.errors import InputError, plural, some

BY_NAME = "list each subject's file in a column and name it with --image-column"
_SHOWN = 3  # examples in a message


def match_ids(table: Table, paths: Sequence[Path], chosen: int | None, taken: set[int]) -> Judgement:
    columns = list(columns_to_try(table, chosen, taken, len(paths)))
    index = PathIndex(paths, {key for column in columns for key in column.rows})
    trials = [TrialPairing(column, reading) for column in columns for reading in index.readings(column.rows)]
    if not trials:
        likely = dict.fromkeys(column.index for column in sorted(columns, key=lambda column: -column.content))
        raise no_match(table, paths, list(likely)[:_SHOWN] or [0])
    judgement = judge(trials, columns, chosen is not None)
    if judgement.rivals or judgement.weakness:
        raise _refusal(table, paths, judgement, trials if chosen is None else [])
    return judgement


def doubts(judgement: Judgement, paths: Sequence[Path]) -> list[str]:
    """The warnings that go with an accepted pairing."""
    best = judgement.best
    notes = []
    if best.reading.odd:
        odd = some(paths[file] for file in sorted(best.reading.odd))
        notes.append(f"Matched, though named unlike the other images: {odd}. Check them.")
    if not best.like_id and not best.proven and best.column.counts_from is not None:
        notes.append(
            f"The IDs were taken from {best.column.title}, which may only number the rows. Check the pairs; "
            f"--id-column {quote(best.column.name)} confirms it."
        )
    return notes


def no_match(table: Table, paths: Sequence[Path], columns: Collection[int]) -> InputError:
    shown = "; ".join(f"{column_title(table.names[k], k)} holds {some(table.column(k), _SHOWN)}" for k in columns)
    return InputError(
        f"No image matches a row of {table.path}. Its {shown}, and the images are {some(paths, _SHOWN)}. "
        f"Name the column of IDs with --id-column, or {BY_NAME}."
    )


def short_names(paths: Sequence[Path]) -> list[str]:
    """The paths without the folders that all share."""
    shared = shared_folders(paths)
    return ["/".join(path.parts[shared:]) for path in paths]


def _refusal(table: Table, paths: Sequence[Path], judgement: Judgement, choices: Sequence[TrialPairing]) -> InputError:
    """`choices` are all that were tried, or none if the user has chosen the column already."""
    column = judgement.best.column
    shown = [judgement.best, *judgement.rivals[:_SHOWN]]
    others = [trial.column for trial in shown if trial.column.index != column.index]
    if others:
        cause = f"{column.title} and {others[0].title} both match the images, but differently"
    elif judgement.rivals:
        cause = f"the images' names can be read in more than one way against {column.title}"
    else:
        cause = f"{column.title} matches images, {judgement.weakness}"
    options = dict.fromkeys(
        f"--id-column {quote(trial.column.name)}"
        for trial in shown
        if choices and len(table.find(trial.column.name)) == 1 and _settled_by_naming(trial, choices)
    )
    remedy = f"If one of these is right, say so with {' or '.join(options)}. Otherwise" if options else "To settle it,"
    return InputError(
        f"Ambiguous IDs in {table.path}: {cause}.{_examples(table, short_names(paths), shown)}\n"
        f"{remedy} write the IDs in full as the files' names have them, or {BY_NAME}."
    )


def _settled_by_naming(trial: TrialPairing, trials: Sequence[TrialPairing]) -> bool:
    """Whether --id-column would lead to just this pairing."""
    same_column = [other for other in trials if other.column.index == trial.column.index]
    named = [TrialPairing(other.column, other.reading, named_by_user=True) for other in same_column]
    judgement = judge(named, [], chosen=True)
    return judgement.best.pairs == trial.pairs and not (judgement.rivals or judgement.weakness)


def _examples(table: Table, files: Sequence[str], trials: Sequence[TrialPairing]) -> str:
    """Each pairing's counts and a few of its pairs, first for the images on which they disagree."""
    agreed = set.intersection(*(trial.pairs for trial in trials))
    disputed = set.intersection(*({file for _, file in trial.pairs - agreed} for trial in trials))
    text = ""
    for trial in trials:
        cells = table.column(trial.column.index)
        pairs = sorted(trial.pairs, key=lambda pair: (pair[1] not in disputed, pair in agreed, pair[1]))
        shown = ", ".join(f"{files[file]} = {cells[row]} (line {table.lines[row]})" for row, file in pairs[:_SHOWN])
        text += f"\n  {trial.column.title} matches {plural(trial.size, 'ID')}, leaving {plural(trial.ids_over, 'ID')}"
        text += f" and {plural(trial.images_over, 'image')} over: {shown}"
    return text
