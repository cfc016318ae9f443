"""A folder of several scores: a run folder for each, and their summary."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np

from skpd_cli.inference.p_values import p_study
from skpd_cli.run.commit.transaction import begin
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.record import plain
from skpd_cli.run.records.cohort import CohortRecord, Score
from skpd_cli.run.results import Results
from skpd_cli.run.tables import read_table, write_table
from skpd_cli.system.errors import InputError, log, some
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


@dataclass(frozen=True)
class InStudy:
    """What one score's report says of the others."""

    n_scores: int
    p_study: float | None
    has_index: bool


@dataclass(frozen=True)
class _Fitted:
    """A score's results, and the options that one command gives to all the scores alike."""

    results: Results
    options: dict[str, Any]


@dataclass(frozen=True)
class _Study:
    """What a folder of several scores was last given. The scores' folders follow it one by one, so they may lag."""

    scores: list[Score]
    store_key: str
    files: set[str] | None  # if it reads another folder's store, which may hold more, such as a second visit

    @classmethod
    def read(cls, run: RunFolder) -> Self | None:
        record = CohortRecord.read_if_sound(run.cohort_record)
        if record is None or record.scores is None:
            return None
        files = None if record.store is None else _image_files(run)
        return cls(record.scores, _store_key(record), files)

    def fault(self, folder: RunFolder, score: Score) -> str | None:
        """Why the folder may not be joined with the other scores', if it may not."""
        record = CohortRecord.read_if_sound(folder.cohort_record)
        if record is None:
            return "it holds no cohort"
        if record.variables_key != score.variables_key:
            return "it has another outcome, other covariates or other subjects"
        if _store_key(record) != self.store_key:
            return "it was made from other images"
        if self.files is not None and not _image_files(folder) <= self.files:
            return "it was made from other images of the same store"
        return None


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
    study = run.read(lambda: _Study.read(run))
    if study is None:
        return {}
    folders = {score.outcome: RunFolder(run.root / score.folder) for score in study.scores}
    for score in study.scores:
        folder = folders[score.outcome]
        fault = folder.read(partial(study.fault, folder, score))
        if fault is not None:
            raise InputError(
                f"{folder.root} does not hold the score '{score.outcome}' as {run.root} was last given it: {fault}. "
                "A command was interrupted, or replaced that score alone. Run the `skpd fit` command with the images "
                "and all the scores again, with --force."
            )
    return folders


def score_of(run: RunFolder, folder: RunFolder) -> str:
    """The name of a folder's score among several, as the folder has it; empty for an ordinary run."""
    return "" if folder is run else folder.root.name


def summary_rows(run: RunFolder) -> list[ScoreRow]:
    """Without their results, for shards, which write no summary."""
    return [ScoreRow(outcome=outcome, folder=folder.root.name) for outcome, folder in scores_in(run).items()]


def in_study(run: RunFolder, gets_index: bool) -> InStudy | None:
    """From `summary.tsv`, if `run` is one of several scores."""
    parent = _parent(run)
    with suppress(InputError):
        for row in (rows := read_table(parent.summary) if parent else []):
            if parent and row.get("folder") == run.root.resolve().name:
                p = row.get("p_study", "n/a")
                return InStudy(len(rows), None if p == "n/a" else float(p), gets_index or parent.index.exists())
    return None


def _parent(run: RunFolder) -> RunFolder | None:
    """The folder of several scores that has this one among them."""
    record = CohortRecord.read_if_sound(run.cohort_record)
    if record is None or record.scores is not None or record.store is None:
        return None
    parent = RunFolder(run.root.resolve().parent)
    above = CohortRecord.read_if_sound(parent.cohort_record)
    return parent if above and run.root.resolve().name in [score.folder for score in above.scores or ()] else None


def update_summary(run: RunFolder, index: bool = False, quiet: bool = False) -> list[ScoreRow]:
    """Bring `summary.tsv` up to date, if `run` holds several scores or is one of them. An outdated index goes."""
    if parent := _parent(run):
        with suppress(InputError, OSError):  # the next command on the parent does it, or says why not
            _write_summary(parent, index=False)
    record = CohortRecord.read_if_sound(run.cohort_record)
    if record is None or record.scores is None:
        return []
    rows, warning = _write_summary(run, index)
    if warning is not None and not quiet:
        log.warning("%s", warning)
    return rows


def _write_summary(run: RunFolder, index: bool) -> tuple[list[ScoreRow], str | None]:
    """The rows, and any warning about them."""
    with begin(run, "summary") as transaction:
        study = _Study.read(run)
        if study is None:
            return [], None
        found = [_fitted(study, RunFolder(run.root / score.folder), score) for score in study.scores]
        results = [None if fitted is None else fitted.results for fitted in found]
        rows = _with_p_study(list(map(_row, study.scores, results)), results)
        warning = _differing_options([fitted.options for fitted in found if fitted is not None])
        write_table(transaction.aside.summary, [column.name for column in fields(ScoreRow)], plain(rows))
        if index:
            write_text(transaction.aside.index, _index(rows, results, warning))
        elif not same_content(run.summary, transaction.aside.summary):
            transaction.drop([run.index])
        transaction.commit()
    return rows, warning


def _store_key(record: CohortRecord) -> str:
    """Of the store that the cohort reads, be it its own or another folder's."""
    return record.store_key if record.store is None else record.store.key


def _image_files(run: RunFolder) -> set[str]:
    return {row.get("file", "") for row in read_table(run.subjects)}


def _fitted(study: _Study, folder: RunFolder, score: Score) -> _Fitted | None:
    def load() -> _Fitted | None:
        if study.fault(folder, score) is not None:
            return None
        cohort, fit = folder.require_fit()
        options = asdict(fit.settings)
        options["adjust_total"] = cohort.record.adjust_total
        options["min_overlap"] = cohort.record.min_overlap is not None  # as a percentage, it comes to a count for each
        return _Fitted(Results.read(folder, cohort, fit), options)

    try:
        return folder.read(load)
    except InputError:
        return None


def _differing_options(options: Sequence[dict[str, Any]]) -> str | None:
    """A warning and no more, since one score may have been fitted otherwise on purpose."""
    names = dict.fromkeys(name for each in options for name in each if each[name] != options[0][name])
    if not names:
        return None
    return (
        f"The scores' fits differ in their options: {some(names)}. If that is not meant, as after an interrupted "
        "command, run the `skpd fit` command with all the scores again, with --force."
    )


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


def _index(rows: Sequence[ScoreRow], results: Sequence[Results | None], warning: str | None) -> str:
    from skpd_cli.report.page import render
    from skpd_cli.report.verdict import study_verdict

    pairs = zip(rows, results, strict=True)
    scores = [(row, study_verdict(result, row.p_study) if result else "Not fitted yet.") for row, result in pairs]
    return render("index.html", scores=scores, warning=warning)
