"""A folder of several scores: a run folder for each, and their summary."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from skpd_cli.inference.p_values import p_study
from skpd_cli.run.commit.transaction import begin
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.record import plain
from skpd_cli.run.records.cohort import CohortRecord, Score
from skpd_cli.run.results import Results
from skpd_cli.run.tables import write_table
from skpd_cli.system.errors import InputError
from skpd_cli.system.files import same_content, write_text

Result = TypeVar("Result")
_RESERVED = re.compile(r"cohort|export|permutations|.*\.(json|tsv|html|npz|gz)")
_NAME_BYTES = 120  # well under the 255 that file systems allow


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


@dataclass(frozen=True)
class PerScore(Generic[Result]):
    """What a command did in each run folder. There are summary `rows` only for a folder of several scores."""

    each: list[Result]
    rows: list[ScoreRow]

    def to_json(self, content: Callable[[Result], dict[str, Any]]) -> dict[str, Any]:
        documents = list(map(content, self.each))
        return {"summary": plain(self.rows), "scores": documents} if self.rows else documents[0]


def folder_names(outcomes: Sequence[str]) -> list[str]:
    """Each score's name, as far as that is safe and differs from the others' on any file system."""
    names: list[str] = []
    for outcome in outcomes:
        name = re.sub(r"[/\\\x00-\x1f]|^[.-]", "_", outcome).encode()[:_NAME_BYTES].decode(errors="ignore")
        while _RESERVED.fullmatch(name.casefold()) or name.casefold() in map(str.casefold, names):
            name += "_"
        names.append(name)
    return names


def scores_in(run: RunFolder) -> dict[str, RunFolder]:
    """By outcome; none for an ordinary run folder."""
    record = run.read(lambda: CohortRecord.read_if_sound(run.cohort_record))
    if record is None or record.scores is None:
        return {}
    folders = {score.outcome: RunFolder(run.root / score.folder) for score in record.scores}
    for score in record.scores:
        folder = folders[score.outcome]
        if not folder.read(partial(_holds_score, folder, score)):
            raise InputError(
                f"{folder.root} does not hold the score '{score.outcome}' as {run.root} was last given it. Run the "
                "`skpd fit` command with all the scores again, if need be with --force."
            )
    return folders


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
        scores = run.require_cohort().record.scores or []
        results = [_results(RunFolder(run.root / score.folder), score) for score in scores]
        rows = _with_p_study(list(map(_row, scores, results)), results)
        write_table(transaction.aside.summary, [column.name for column in fields(ScoreRow)], plain(rows))
        if index:
            write_text(transaction.aside.index, _index(rows, results))
        elif not same_content(run.summary, transaction.aside.summary):
            transaction.drop([run.index])
        transaction.commit()
    return rows


def _holds_score(folder: RunFolder, score: Score) -> bool:
    record = CohortRecord.read_if_sound(folder.cohort_record)
    return record is not None and record.variables_key == score.variables_key


def _results(folder: RunFolder, score: Score) -> Results | None:
    try:
        return folder.read(lambda: Results.read(folder, *folder.require_fit()) if _holds_score(folder, score) else None)
    except InputError:
        return None


def _row(score: Score, results: Results | None) -> ScoreRow:
    row = ScoreRow(outcome=score.outcome, folder=score.folder)
    if results is None:
        return row
    fit = results.fit
    row = replace(row, n_subjects=fit.n_subjects, n_regions=fit.n_regions, cv_r2=fit.cv_r2, cv_auc=fit.cv_auc)
    test = results.permutation
    if test is None:
        return row
    n_specific = None if test.verdict is None else sum(map(test.is_specific, test.regions))
    return replace(row, p_global=test.p_global, verdict=test.verdict, n_specific=n_specific)


def _with_p_study(rows: list[ScoreRow], results: Sequence[Results | None]) -> list[ScoreRow]:
    """On the permutations that all have. Series that differ in seed count as independent, which is cautious."""
    tests = [result.permutation for result in results if result and result.permutation]
    if len(tests) < len(rows):
        return rows
    shared = min(test.n_permutations for test in tests)
    null = np.array([test.null_max[:shared] for test in tests])
    corrected = p_study(np.array([test.statistic for test in tests]), null)
    return [replace(row, p_study=max(float(p), row.p_global or 0)) for row, p in zip(rows, corrected, strict=True)]


def _index(rows: Sequence[ScoreRow], results: Sequence[Results | None]) -> str:
    from skpd_cli.report.page import render
    from skpd_cli.report.verdict import study_verdict

    pairs = zip(rows, results, strict=True)
    scores = [(row, study_verdict(result, row.p_study) if result else "Not fitted yet.") for row, result in pairs]
    return render("index.html", scores=scores)
