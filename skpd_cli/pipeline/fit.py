"""Fit the model to the stored cohort, and write its regions."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.inference.crossval import cross_validate
from skpd_cli.inference.specificity import eliminate
from skpd_cli.model.analysis import analyse
from skpd_cli.model.background.mixed import has_room
from skpd_cli.model.outcome import Binomial, Sample
from skpd_cli.model.procedure import Procedure
from skpd_cli.model.rearrange import Shape
from skpd_cli.model.settings import Options, Settings
from skpd_cli.pipeline.fit_files import Fitted, describe, write_fit
from skpd_cli.pipeline.preprocess import Inputs, stage_cohort
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder
from skpd_cli.run.ownership import Ownership
from skpd_cli.run.records import FitRecord
from skpd_cli.run.results import Results, tested_fits
from skpd_cli.run.step import Step, begin
from skpd_cli.system.errors import DamagedError, InputError, some
from skpd_cli.system.parallel import single_blas_thread
from skpd_cli.system.progress import log, progress

_MIN_CLASS = 5
_ADD_FORCE = "Add --force to replace it and its tests, or give --out another folder."


def fit(
    options: Options | None = None,
    out: Path | str = DEFAULT_FOLDER,
    *,
    inputs: Inputs | None = None,
    cv: int = 5,
    jobs: int = 1,
    force: bool = False,
    command: Sequence[str] = (),
) -> dict[str, Any]:
    """Preprocess first if `inputs` are given. Returns the content of `fit.json`."""
    return run_fit(options or Options(), RunFolder(out), inputs, cv, jobs, force, command).fit.to_json()


def run_fit(
    asked: Options, run: RunFolder, inputs: Inputs | None, cv: int, jobs: int, force: bool, command: Sequence[str]
) -> Results:
    """The cohort and the fit are replaced together, or not at all."""
    asked.check()
    if cv == 1 or cv < 0:
        raise InputError(f"--cv must be 0 (off) or at least 2, not {cv}.")

    def reusable(cohort: Cohort) -> Results | None:
        return None if force else _reusable(run, cohort, _settings(run, asked, cohort, cv, force), cv)

    # A finished fit is read without the claim, so also from a folder that cannot be written to.
    results = run.read(lambda: reusable(run.require_cohort())) if inputs is None else None
    if results is None:
        with begin(run, "fit") as step:
            files = _expected_files(run, asked, cv, force)
            if inputs is None:
                step.check(files)
                cohort = run.require_cohort()
            else:
                early = replace(asked, adjust=asked.adjust or inputs.adjust)
                cohort = stage_cohort(
                    step,
                    inputs,
                    jobs,
                    force,
                    lambda study, shape: _resolve(early, shape, study.outcome, study.y, study.terms, cv),
                    later=files,
                )
            results = reusable(cohort)
            if results is None:
                fitted = _fit(step, cohort, _settings(run, asked, cohort, cv, force), cv, jobs)
                results = _stage(step, fitted, force, command)
            step.commit()
    for note in results.fit.warnings:
        log.warning(note)
    return results


def _reusable(run: RunFolder, cohort: Cohort, settings: Settings, cv: int) -> Results | None:
    """The fit in the folder if it is this one and whole; an error if it is another."""
    old = FitRecord.read(run.fit)
    if old is None:
        return None
    changed = old.differences(settings, cv)
    if changed or old.cohort != cohort.record.fingerprint:
        raise InputError(f"{run.root} holds a fit that differs in {some(changed) or 'its cohort'}. {_ADD_FORCE}")
    try:
        run.model_arrays(old)
    except DamagedError:
        return None
    if not all(map(Ownership(run).is_intact, run.fit_files(settings, cv))):
        return None
    log.info("Reusing the fit in %s.", run.root)
    if old.settings.is_of_format_1:
        log.info("It keeps its release's procedure. --force fits anew, with extents and the test of specificity.")
    return Results.read(run, cohort, old)


def _fit(step: Step, cohort: Cohort, settings: Settings, cv: int, jobs: int) -> Fitted:
    y = cohort.response(settings.family)
    if settings.family == "gaussian" and len(np.unique(y)) == 2:
        log.warning("The outcome '%s' has two values only; --family binomial may suit it better.", cohort.outcome.name)
    with single_blas_thread(), progress("Fitting", 1 + cv) as advance:
        cells = cohort.store.cells(settings.cell, jobs, build_in=step.aside.cohort)
        procedure = Procedure(cells, settings, cohort.variables["covariates"], jobs)
        space = cohort.recipe.target
        analysis = analyse(procedure, y, space.voxel_sizes if cohort.record.spatial else None)
        extents, steps = analysis.extents, []
        if settings.background and extents.regions and has_room(procedure.sample, len(extents.regions)):
            steps = eliminate(procedure, y, extents.labels, extents.scores)
        advance(1)
        held = cross_validate(procedure, y, cv, advance) if cv else None
        return Fitted(cohort, settings, cv, analysis, held, steps)


def _stage(step: Step, fitted: Fitted, force: bool, command: Sequence[str]) -> Results:
    """A fit that comes out as the old one did takes over its identity, and so its tests and its export."""
    run, record = step.run, describe(fitted, command)
    old = FitRecord.read_if_sound(run.fit)
    if old is not None and old.same_result(record):
        record = replace(record, key=old.key, fingerprint=old.fingerprint)
    elif old is not None and not force:
        raise InputError(f"The fit in {run.root} is damaged, and comes out otherwise now. {_ADD_FORCE}")
    earlier = tested_fits(run) if old is None else {old.fingerprint}
    step.drop(run.fit_files())
    if record.fingerprint in earlier and not step.drops(run.permutation, run.redetection, run.anatomy):
        results = Results.read(run, fitted.cohort, record)
    else:
        step.drop(step.owned.made_from_fit())
        results = Results(record)
    write_fit(step.aside, fitted, results)
    return results


def _expected_files(run: RunFolder, asked: Options, cv: int, force: bool) -> list[Path]:
    """What this fit will write, as far as that is known before the images are."""
    files = run.fit_files(cv=cv)
    if asked.chosen_extent == "blocks" or _keeps_procedure(run, asked, force):
        files.remove(run.probability)
    return files


def _keeps_procedure(run: RunFolder, asked: Options, force: bool) -> bool:
    """The command that made a fit of format 1 still means that fit."""
    old = None if force or asked.extent == "auto" else FitRecord.read_if_sound(run.fit)
    return old is not None and old.settings.is_of_format_1


def _settings(run: RunFolder, asked: Options, cohort: Cohort, cv: int, force: bool) -> Settings:
    options, variables = replace(asked, adjust=asked.adjust or cohort.record.adjust), cohort.variables
    shape = tuple(cohort.record.grid.shape)
    settings = _resolve(options, shape, cohort.outcome, variables["outcome"], variables["covariates"], cv)
    return settings.of_format_1() if _keeps_procedure(run, asked, force) else settings


def _resolve(
    options: Options, shape: Shape, outcome: Variable, y: np.ndarray, covariates: np.ndarray, cv: int
) -> Settings:
    """The settings, once it is clear that these subjects can support them."""
    settings, (n, terms) = options.resolve(shape), covariates.shape
    if cv > n or (cv and n - -(-n // cv) < terms + 4):
        raise InputError(f"--cv {cv} does not suit {n} subjects and {terms} covariate terms. Choose another, or 0.")
    inner = 0.8 if settings.criterion == "cv" else 1
    settings.check_subjects(int(n * inner), terms, " in each tuning fold" * (inner < 1))
    if cv:
        settings.check_subjects(int((n - -(-n // cv)) * inner), terms, " in each training fold")
    values, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
    if settings.family == "gaussian" and outcome.levels:
        raise InputError(
            f"The outcome '{outcome.name}' holds two classes ({some(outcome.levels)}). Add --family binomial."
        )
    if settings.family == "binomial":
        if len(values) != 2:
            raise InputError(
                f"--family binomial needs two classes, but '{outcome.name}' has {len(values)} values. "
                "Merge them with --recode, or drop --family."
            )
        if counts.min() < _MIN_CLASS:
            raise InputError(
                f"Too few subjects: the smaller class of '{outcome.name}' has {counts.min()}, and at least "
                f"{_MIN_CLASS} are needed. Check the column, or add subjects."
            )
        if Binomial(codes.astype(float), Sample(np.ones(n), covariates)).null.loss < 1:
            raise InputError(f"The covariates alone separate the classes of '{outcome.name}'. Use fewer --covariates.")
    return settings
