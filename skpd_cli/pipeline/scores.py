"""A folder of several scores: a run folder for each, and their summary."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from skpd_cli.inference.across_scores import p_study
from skpd_cli.run.commit.transaction import begin
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.record import plain
from skpd_cli.run.records import CohortRecord, PermutationRecord, Score
from skpd_cli.run.results import Results
from skpd_cli.run.tables import write_table
from skpd_cli.system.errors import InputError
from skpd_cli.system.files import write_text

Done = TypeVar("Done")
_RESERVED = re.compile(r"cohort|export|permutations|.*\.(json|tsv|html|npz|gz)")


@dataclass(frozen=True, kw_only=True)
class ScoreRow:
    """A row of `summary.tsv`. What is not known yet is None."""

    outcome: str
    p_global: float | None = None
    p_study: float | None = None
    verdict: str | None = None
    n_subjects: int | None = None
    n_regions: int | None = None
    n_specific: int | None = None
    cv_r2: float | None = None
    cv_auc: float | None = None
    folder: str


SCORE_COLUMNS = [own.name for own in fields(ScoreRow)]


@dataclass(frozen=True)
class PerScore(Generic[Done]):
    """What a command did in each run folder. There are summary `rows` only for a folder of several scores."""

    each: list[Done]
    rows: list[ScoreRow]

    def to_json(self, content: Callable[[Done], dict[str, Any]]) -> dict[str, Any]:
        documents = [content(own) for own in self.each]
        return {"summary": plain(self.rows), "scores": documents} if self.rows else documents[0]


def folder_names(outcomes: Sequence[str]) -> list[str]:
    """Each score's own name, as far as that is safe and differs from the others' on any file system."""
    names: list[str] = []
    for outcome in outcomes:
        name = re.sub(r"[/\\\x00-\x1f]|^[.-]", "_", outcome).encode()[:120].decode(errors="ignore")
        while _RESERVED.fullmatch(name.casefold()) or name.casefold() in map(str.casefold, names):
            name += "_"
        names.append(name)
    return names


def score_folders(run: RunFolder, record: CohortRecord) -> list[RunFolder]:
    return [RunFolder(run.root / score.folder) for score in record.scores or ()]


def scores_in(run: RunFolder) -> dict[str, RunFolder]:
    """By outcome; none for an ordinary run folder."""
    record = run.read(lambda: CohortRecord.read_if_sound(run.cohort_record))
    if record is None or record.scores is None:
        return {}
    folders = score_folders(run, record)
    for score, folder in zip(record.scores, folders, strict=True):
        if not folder.read(partial(_belongs, folder, score)):
            raise InputError(
                f"{folder.root} does not hold the score '{score.outcome}' as {run.root} was last given it. Run the "
                "`skpd fit` command with all the scores again, if need be with --force."
            )
    return {score.outcome: folder for score, folder in zip(record.scores, folders, strict=True)}


def summary_rows(run: RunFolder) -> list[ScoreRow]:
    """Without their results, for shards, which write no summary."""
    return [ScoreRow(outcome=outcome, folder=folder.root.name) for outcome, folder in scores_in(run).items()]


def update_summary(run: RunFolder, index: bool = False) -> list[ScoreRow]:
    """Bring `summary.tsv` up to date, if `run` holds several scores or is one of them. An outdated index goes."""
    record = CohortRecord.read_if_sound(run.cohort_record)
    if record is not None and record.scores is None and record.store is not None:
        parent = RunFolder(run.root.resolve().parent)
        above = CohortRecord.read_if_sound(parent.cohort_record)
        if above is not None and run.root.resolve().name in [score.folder for score in above.scores or ()]:
            with suppress(InputError, OSError):  # the next command on the parent does it, or says why not
                update_summary(parent)
    if record is None or record.scores is None:
        return []
    with begin(run, "summary") as transaction:
        record = run.require_cohort().record
        results = [_results(*pair) for pair in zip(score_folders(run, record), record.scores or (), strict=True)]
        rows = _rows(record.scores or (), results)
        write_table(transaction.aside.summary, SCORE_COLUMNS, plain(rows))
        if index:
            write_text(transaction.aside.index, _index(rows, results))
        elif not (run.summary.is_file() and run.summary.read_bytes() == transaction.aside.summary.read_bytes()):
            transaction.drop([run.index])
        transaction.commit()
    return rows


def _belongs(folder: RunFolder, score: Score) -> bool:
    record = CohortRecord.read_if_sound(folder.cohort_record)
    return record is not None and record.variables_key == score.variables_key


def _results(folder: RunFolder, score: Score) -> Results | None:
    try:
        return folder.read(lambda: Results.read(folder, *folder.require_fit()) if _belongs(folder, score) else None)
    except InputError:
        return None


def _rows(scores: Sequence[Score], results: Sequence[Results | None]) -> list[ScoreRow]:
    rows, tests = [], []
    for score, own in zip(scores, results, strict=True):
        row = ScoreRow(outcome=score.outcome, folder=score.folder)
        if own is not None:
            fit = own.fit
            row = replace(row, n_subjects=fit.n_subjects, n_regions=fit.n_regions, cv_r2=fit.cv_r2, cv_auc=fit.cv_auc)
        if own is not None and (test := own.permutation) is not None:
            specific = None if test.verdict is None else sum(map(test.is_specific, test.regions))
            row = replace(row, p_global=test.p_global, verdict=test.verdict, n_specific=specific)
            tests.append(test)
        rows.append(row)
    if len(tests) < len(rows):
        return rows
    return [replace(row, p_study=float(p)) for row, p in zip(rows, _corrected(tests), strict=True)]


def _corrected(tests: Sequence[PermutationRecord]) -> np.ndarray:
    """On the permutations that all have. Series that differ in seed count as independent, which is cautious."""
    shared = min(test.n_permutations for test in tests)
    null = np.array([test.null_max[:shared] for test in tests])
    return np.maximum(p_study(np.array([test.statistic for test in tests]), null), [test.p_global for test in tests])


def _index(rows: Sequence[ScoreRow], results: Sequence[Results | None]) -> str:
    from skpd_cli.report.page import render
    from skpd_cli.report.verdict import study_verdict

    sentences = [
        study_verdict(own, row.p_study) if own else "Not fitted yet." for row, own in zip(rows, results, strict=True)
    ]
    return render("index.html", scores=list(zip(rows, sentences, strict=True)))
