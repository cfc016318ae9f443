"""Fit the model to the stored cohort, and write its regions."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.store.image_store import require_stored_cell
from skpd_cli.cohort.study import Study
from skpd_cli.domain.cells import Sizes
from skpd_cli.domain.mesh import Cortex, Mesh
from skpd_cli.inference.analysis import Analysis
from skpd_cli.inference.crossval import HeldOut, cross_validate, hold_out_sites
from skpd_cli.kronecker.settings import Options, Settings
from skpd_cli.outcomes.designs import study_design
from skpd_cli.outcomes.families import family_named
from skpd_cli.pipeline.editions import edition_of
from skpd_cli.pipeline.fit.feasibility import check_folds, feasible_folds
from skpd_cli.pipeline.fit.files import Fitted, describe, model_arrays, write_fit, write_from_model
from skpd_cli.pipeline.fit.means import measure_regions
from skpd_cli.pipeline.fit.questions import answer_by, described, measure_named, questions_of
from skpd_cli.pipeline.named.sources import read_signals, source_files
from skpd_cli.pipeline.preprocess.command import each_score
from skpd_cli.pipeline.preprocess.inputs import CohortRequest, Inputs
from skpd_cli.pipeline.preprocess.staging import stage_cohort
from skpd_cli.pipeline.scores import PerScore, score_of, scores_in, update_summary
from skpd_cli.pipeline.sharing import SharedPasses
from skpd_cli.run.cohort import Cohort, choose_levels, choose_strata
from skpd_cli.run.commit.ownership import Ownership
from skpd_cli.run.commit.transaction import Transaction, begin, holding
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder
from skpd_cli.run.records.fit import FitRecord, Folds, Questions
from skpd_cli.run.results import Results, tested_fits
from skpd_cli.system.errors import DamagedError, InputError, about_score, log, some
from skpd_cli.system.parallel import single_blas_thread
from skpd_cli.system.progress import progress
from skpd_cli.system.workers import side_by_side

_FEW_FOLDS = 10  # so many run beside the posterior in a small cohort, since neither keeps all threads busy
_ADD_FORCE = "Add --force to replace it and its tests, or give --out another folder."


@dataclass(frozen=True)
class FitRequest:
    """The options of `skpd fit`. With `inputs`, the images are preprocessed first."""

    options: Options
    inputs: Inputs | None = None
    cv: int = 5
    cv_repeats: int = 1
    cv_by: str | None = None
    jobs: int = 1
    force: bool = False
    command: Sequence[str] = ()
    named: Sequence[str | Path] = ()
    by: str | None = None

    @property
    def folds(self) -> Folds:
        return Folds(self.cv, self.cv_repeats, self.cv_by)

    @property
    def sources(self) -> list[str]:
        """Of the named signals."""
        return list(dict.fromkeys(map(str, [self.named] if isinstance(self.named, str | Path) else self.named)))

    def check(self, study: Study, shape: Sizes, cortex: Cortex | None, cells_only: bool) -> None:
        """Refuse a study that cannot be fitted, before its images are stored."""
        assert self.inputs is not None
        settings = _settings(self.options, shape, cortex.mesh if cortex else None, self.inputs.adjust)
        strata = None
        if self.cv_by:
            table = str(self.inputs.outcome)
            strata = choose_strata(study.strata, self.cv_by, "--cv-by", table, np.array(study.ids), study.groups)
        if self.by:
            choose_levels(study.strata, self.by, str(self.inputs.outcome), study.groups if self.inputs.paired else None)
        design = study_design(study.covariate_columns, study.groups, paired=bool(self.inputs.paired))
        feasible_folds(settings, self.folds, study.outcome, study.y, design, strata)
        if cells_only:
            require_stored_cell(settings.cell, shape)

    def resolve(self, run: RunFolder, cohort: Cohort) -> tuple[Settings, Folds, Questions | None]:
        settings = _settings(self._meant(run), tuple(cohort.record.grid.shape), cohort.mesh, cohort.record.adjust)
        strata = cohort.strata(self.cv_by, "--cv-by") if self.cv_by else None
        y = cohort.variables["outcome"]
        folds = feasible_folds(settings, self.folds, cohort.outcome, y, cohort.design(), strata)
        return settings, folds, questions_of(cohort, self.sources, self.by)

    def files(self, run: RunFolder) -> list[Path]:
        """What this fit must be free to write."""
        unwritten = {
            run.heldout: not self.folds.count,
            run.probability: self._meant(run).chosen_extent == "blocks",
            run.scores: True,
            run.named: not self.named,
            run.differences: not self.by,
        }
        return [path for path in run.files("fit") if not unwritten.get(path)]

    def _meant(self, run: RunFolder) -> Options:
        old = None if self.force else FitRecord.read_if_sound(run.fit)
        return self.options if old is None else edition_of(old).meant(self.options)


def _settings(options: Options, shape: Sizes, mesh: Mesh | None, cohort_adjust: str | None) -> Settings:
    return replace(options, adjust=options.adjust or cohort_adjust).resolve(shape, mesh)


def fit(options: Options | None = None, out: Path | str = DEFAULT_FOLDER, **further: Any) -> dict[str, Any]:
    """`further` are the other fields of `FitRequest`. Returns the content of `fit.json`.

    For several scores it returns `summary`, the rows of `summary.tsv`, and `scores`, that content for each.
    """
    request = FitRequest(options or Options(), **further)
    return run_fit(RunFolder(out), request).to_json(lambda results: results.fit.to_json())


def run_fit(run: RunFolder, request: FitRequest) -> PerScore[Results]:
    request.options.check()
    check_folds(request.folds)
    source_files(request.sources)
    shared = SharedPasses()
    done = []
    with _folders(run, request) as work:
        for folder, cohort_request in work:
            shared.several = folder is not run
            with about_score(score_of(run, folder)):
                done.append(_fit_folder(folder, cohort_request, request, shared))
            update_summary(folder)
        return PerScore(done, update_summary(run))


@contextmanager
def _folders(run: RunFolder, request: FitRequest) -> Iterator[Sequence[tuple[RunFolder, CohortRequest | None]]]:
    """Those to fit, each with its new cohort if it gets one. Whoever replaces several scores locks them all."""
    if request.inputs is not None:
        with each_score(run, request.inputs, "fit", request.jobs, request.force, request.check) as work:
            yield work
        return
    with holding(run, "fit") if request.force and scores_in(run) else nullcontext():
        yield [(folder, None) for folder in scores_in(run).values() or [run]]


def _fit_folder(
    run: RunFolder, cohort_request: CohortRequest | None, request: FitRequest, shared: SharedPasses
) -> Results:
    """The cohort and the fit are replaced together, or not at all."""

    def reusable(cohort: Cohort) -> Results | None:
        return None if request.force else _reusable(run, cohort, *request.resolve(run, cohort))

    # A finished fit is read without the lock, so also from a folder that cannot be written to.
    results = run.read(lambda: reusable(run.require_cohort())) if cohort_request is None else None
    if results is None:
        with begin(run, "fit") as transaction:
            transaction.protect(source_files(request.sources))
            if cohort_request is None:
                transaction.check(request.files(run))
                cohort = run.require_cohort()
            else:
                later = request.files(run)
                cohort = stage_cohort(transaction, cohort_request, request.jobs, request.force, request.check, later)
            results = reusable(cohort) or (None if request.force else _mended(transaction, cohort))
            if results is None:
                fitted = _fit_cohort(transaction, cohort, request, shared)
                results = _write_aside(transaction, fitted, request)
            transaction.commit()
    for note in results.fit.warnings:
        log.warning(note)
    return results


def _reusable(
    run: RunFolder, cohort: Cohort, settings: Settings, folds: Folds, questions: Questions | None
) -> Results | None:
    """The fit in the folder if it is this one and whole; an error if it is another."""
    old = FitRecord.read(run.fit)
    if old is None:
        return None
    changed = old.differences(settings, folds, questions)
    if changed or old.cohort != cohort.record.fingerprint:
        raise InputError(f"{run.root} holds a fit that differs in {some(changed) or 'its cohort'}. {_ADD_FORCE}")
    try:
        run.model_arrays(old)
    except DamagedError:
        return None
    if not all(map(Ownership(run).is_intact, run.files("fit", old))):
        return None
    log.info("Reusing the fit in %s.", run.root)
    if notice := edition_of(old).notice:
        log.info(notice)
    return Results.read(run, cohort, old)


def _mended(transaction: Transaction, cohort: Cohort) -> Results | None:
    """The folder's fit with its maps and tables written again from `model.npz`, if nothing else is damaged."""
    run = transaction.run
    fit = FitRecord.read(run.fit)
    if fit is None:
        return None
    try:
        arrays = run.model_arrays(fit)
    except DamagedError:
        return None
    originals = [path for path in run.files("fit", fit) if path in (run.fit, run.model, run.tuning, run.heldout)]
    if not all(map(transaction.owned.is_intact, originals)):
        return None
    results = Results.read(run, cohort, fit)
    transaction.drop([path for path in run.files("fit", fit) if path not in originals])
    write_from_model(transaction.aside, cohort, results, arrays)
    return results


def _fit_cohort(transaction: Transaction, cohort: Cohort, request: FitRequest, shared: SharedPasses) -> Fitted:
    settings, folds, questions = request.resolve(transaction.run, cohort)
    jobs = request.jobs
    signals = read_signals(request.sources, cohort) if request.sources else None
    y = cohort.response(settings.family)
    if advice := family_named(settings.family).advice(cohort.outcome.name, y):
        log.warning("%s", advice)
    n_folds = folds.count * folds.repeats
    with single_blas_thread(), progress(f"Fitting {cohort.outcome.name}", 1 + n_folds) as advance:
        load_cells = partial(cohort.cells, settings.cell, jobs, build_in=transaction.aside.cohort)
        procedure = shared.procedure(load_cells, settings, cohort.design(), jobs)
        cells = procedure.cells
        named = measure_named(cohort, cells, signals, jobs)

        def find_regions() -> Fitted:
            levels = cohort.by(request.by) if request.by else None
            domain = cohort.domain(cells, settings.block)
            analysis = Analysis.fit(procedure, y, domain, cohort.unit_names, named, levels)
            means, affected = measure_regions(cohort, cells, analysis.findings.maps.labels, jobs)
            described_signals, of_signals = described(cohort, analysis, signals)
            by_level, of_levels = answer_by(cohort, analysis, means, request.by)
            arrays = model_arrays(analysis) | of_signals | of_levels
            answers = questions, described_signals, by_level
            return Fitted(cohort, settings, folds, analysis, arrays, means, affected, *answers)

        def predict_held_out() -> list[HeldOut]:
            if folds.by:
                return [hold_out_sites(procedure, y, cohort.strata(folds.by, "--cv-by"), advance)]
            return [cross_validate(procedure, y, folds.count, advance, k) for k in range(folds.repeats) if folds.count]

        is_brief = settings.solver.has_posterior and not cells.is_large and 0 < n_folds <= _FEW_FOLDS
        at_once = is_brief and not procedure.memo.awaits_results
        if at_once:
            procedure.background.kernels  # noqa: B018 (made once, for both)
        fitted, held_out = side_by_side(find_regions, predict_held_out, jobs if at_once else 1)
        advance(1)
        return replace(fitted, held_out=held_out)


def _write_aside(transaction: Transaction, fitted: Fitted, request: FitRequest) -> Results:
    """A fit that comes out as the old one did takes over its identity, and so its tests and its export."""
    run = transaction.run
    record = describe(fitted, request.command)
    if os.path.lexists(run.scores) and not transaction.owned.owns(run.scores):  # a common name for a table of outcomes
        log.warning("%s was not written by skpd, so the regions' means are not written there.", run.scores)
        record = replace(record, has_scores=False)
    old = FitRecord.read_if_sound(run.fit)
    if old is not None and old.same_result(record):
        record = replace(record, key=old.key, fingerprint=old.fingerprint)
    elif old is not None and not request.force:
        raise InputError(f"The fit in {run.root} is damaged, and comes out otherwise now. {_ADD_FORCE}")
    earlier = tested_fits(run) if old is None else {old.fingerprint}
    transaction.drop(run.files("fit"))
    if record.fingerprint in earlier and not transaction.drops(run.permutation, run.redetection, run.anatomy):
        results = Results.read(run, fitted.cohort, record)
    else:
        transaction.drop(transaction.owned.made_from_fit())
        results = Results(record)
    write_fit(transaction.aside, fitted, results)
    return results
