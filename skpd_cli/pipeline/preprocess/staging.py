"""Building a cohort aside, in a step that may go on to fit it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from skpd_cli.cohort.lesions import least_overlap, look_like_lesions
from skpd_cli.cohort.quality import FLAG_TEXT
from skpd_cli.cohort.store.image_store import voxels_needed
from skpd_cli.cohort.store.selection import SELECTION, restrict, select
from skpd_cli.cohort.store.stamps import Sources
from skpd_cli.cohort.study import Study
from skpd_cli.cohort.tables.variables import TOTAL, Variable, check_independent
from skpd_cli.model.rearrange import Shape
from skpd_cli.pipeline.preprocess.inputs import CohortRequest
from skpd_cli.pipeline.preprocess.storing import (
    Likeness,
    StoredImages,
    compare,
    first_digest,
    from_source,
    reuse,
    store_images,
)
from skpd_cli.pipeline.scores import folder_names
from skpd_cli.run import tables
from skpd_cli.run.cohort import Cohort, variables_key, write_study
from skpd_cli.run.commit.transaction import Transaction
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.record import plain
from skpd_cli.run.records import CohortRecord, FitRecord, Score, SeriesResult, VoxelGrid
from skpd_cli.run.results import Results, current, has_same_strata
from skpd_cli.system.errors import InputError, some
from skpd_cli.system.files import fingerprint, write_arrays
from skpd_cli.system.progress import log

Check = Callable[[Study, Shape, bool], object]
"""It may refuse a study, given the grid and whether only cells are kept, before any image is stored."""


def stage_cohort(
    transaction: Transaction,
    request: CohortRequest,
    jobs: int,
    force: bool,
    check: Check,
    later: Sequence[Path] = (),
) -> Cohort:
    """The cohort as it will be after the step's commit. `later` is what else the step may write."""
    run, inputs, study = transaction.run, request.inputs, request.study
    mask = None if inputs.mask is None else Path(inputs.mask)
    sources = None if request.source else Sources(study.images, request.shape, inputs.normalize, mask, jobs)
    transaction.protect([inputs.outcome, inputs.images_from, *(sources.files if sources else ())])
    writes = [*run.always_written("preprocess"), *later, *([run.summary] if request.scores else ())]
    stale = [*run.fit_files(), *transaction.owned.made_from_fit(), *transaction.owned.store_files()]
    transaction.check(writes + (transaction.owned.store_files() if sources else []), stale)

    key, old = _key(study, inputs.adjust), CohortRecord.read_if_sound(run.cohort_record)
    likeness = Likeness.UNKNOWN if old is None or sources is None else compare(old, sources, force)
    if likeness is Likeness.OTHER or (old is not None and sources is None and old.store is None):
        _require_force(run, force, "other subjects, image files or image options")
    if old is not None and old.variables_key != key:
        _require_force(run, force, "another outcome or other covariates")
    cells_only = _keeps_cells_only(run, request, old if likeness is not Likeness.OTHER else None, force)

    def check_all(grid: Shape) -> None:
        for own in request.scores or [study]:
            check(own, grid, cells_only)

    if sources is None:
        assert request.source is not None
        check_all(tuple(request.source.record.grid.shape))
        stored = from_source(request.source, study, run.root)
        transaction.drop(transaction.owned.store_files())
    elif (
        old is not None
        and likeness is Likeness.SAME
        and bool(old.cells_only) == cells_only
        and (same := reuse(Cohort.at(run.cohort, old), sources, study.ids, force, inputs.adjust_total))
    ):
        check_all((stored := same).recipe.target.shape)
        log.info("Reusing the images stored in %s.", run.cohort)
    else:
        stored = store_images(transaction, sources, study.ids, cells_only, check_all)

    cohort = _write(transaction, request, stored, key, first_digest(old, run.cohort, stored) if old else None)
    _drop_stale(transaction, old, cohort, force)
    if sources is not None or inputs.cohort is not None:
        _tell(cohort.record, request, repeat_notes=not stored.fresh)
    return cohort


def _keeps_cells_only(run: RunFolder, request: CohortRequest, old: CohortRecord | None, force: bool) -> bool:
    """Without `--store`, images that are stored already stay as they are."""
    inputs, existing = request.inputs, request.source.record if request.source else old
    cells_only = (
        bool(existing and existing.cells_only) if request.source or not inputs.store else inputs.store == "cells"
    )
    if cells_only and inputs.min_overlap is not None:
        raise voxels_needed("--min-overlap")
    if cells_only and existing and not (existing.cells_only or existing.store or force):
        raise InputError(f"{run.root} holds the whole images. Add --force to keep only their cells, or drop --store.")
    return cells_only


def _key(study: Study, adjust: str | None) -> str:
    return variables_key(study.y, study.terms, adjust, study.outcome, study.covariates, study.groups)


def _write(
    transaction: Transaction, request: CohortRequest, stored: StoredImages, key: str, known_as: str | None
) -> Cohort:
    """Totals and overlaps come from the images, so they join the study only here."""
    inputs, study, folder, single = request.inputs, request.study, transaction.aside.cohort, not request.scores
    summary, least, extras = stored.selection or stored.store.summary, None, {}
    counted, n = (summary, len(study.ids)) if "overlap" in summary else (stored.store.summary, stored.store.shape[0])
    lesions = "overlap" in counted and look_like_lesions(counted, n)
    if single and inputs.min_overlap is not None:
        extras["min_overlap"] = least = least_overlap(inputs.min_overlap, len(study.ids))
        summary = restrict(stored.selection or select(stored.store, np.arange(len(study.ids)))[0], least)
    if not summary["support"].any():
        cause = (
            f"is non-zero in {least} subjects and varies. Lower --min-overlap" if least else "varies. Check the rows"
        )
        raise InputError(f"Among the {len(study.ids)} subjects of '{study.outcome.name}', no voxel {cause}.")
    if single and inputs.adjust_total:
        study = _with_total(study, summary, request)
        extras["totals"] = study.terms[:, -1].astype(np.float32).tolist()
    transaction.drop([transaction.run.cohort / SELECTION])
    if "rows" in summary:
        write_arrays(folder / SELECTION, **summary)

    recipe, grid = stored.recipe, VoxelGrid(**stored.recipe.target.to_json())
    names = folder_names([own.outcome.name for own in request.scores])
    scores = [
        Score(own.outcome.name, name, _key(own, inputs.adjust)) for own, name in zip(request.scores, names, strict=True)
    ]
    record = CohortRecord(
        fingerprint=fingerprint(known_as or stored.digest, plain(grid), key, *filter(None, [extras])),
        images_key=stored.stamp,
        variables_key=key,
        n_subjects=len(study.ids),
        n_excluded=len(study.excluded),
        table=Path(inputs.outcome).name,
        resampled=stored.resampled,
        adjust=inputs.adjust,
        rules=inputs.rules,
        outcome=study.outcome,
        covariates=study.covariates,
        input_grid=VoxelGrid(**recipe.source.to_json()),
        grid=grid,
        spatial=recipe.spatial,
        normalize=recipe.normalize,
        masked=recipe.mask is not None,
        images_digest=stored.digest,
        flags=stored.flags,
        notes=stored.notes,
        sources_digest=stored.sources_digest,
        store=stored.link,
        scores=scores or None,
        where=list(inputs.where) or None,
        groups=None if study.groups is None else inputs.groups,
        n_groups=None if study.groups is None else int(study.groups.max()) + 1,
        adjust_total=(single and inputs.adjust_total) or None,
        min_overlap=least,
        lesions=lesions or None,
        cells_only=stored.store.cells_only or None,
        first_digest=known_as,
    )
    write_study(folder, study, record)
    return Cohort.at(folder, record, stored.store)


def _with_total(study: Study, summary: dict[str, np.ndarray], request: CohortRequest) -> Study:
    if "totals" not in summary:
        raise InputError(
            f"--adjust-total: the images in --cohort {request.inputs.cohort} were stored without their totals. Store "
            "them again with `skpd preprocess --adjust-total --force`."
        )
    totals = summary["totals"]
    if np.ptp(totals) <= 1e-5 * np.abs(totals).max():
        raise InputError(
            "--adjust-total: all the images have the same total, so there is nothing to adjust for. Drop it."
        )
    covariates, terms = [*study.covariates, Variable(TOTAL)], np.column_stack([study.terms, totals])
    check_independent(f"{request.inputs.outcome} with --adjust-total", study.outcome, study.y, covariates, terms)
    return replace(study, covariates=covariates, terms=terms)


def _tell(record: CohortRecord, request: CohortRequest, repeat_notes: bool) -> None:
    for note in record.notes if repeat_notes else ():
        log.warning(note)
    for kind, who in record.flags.items():
        log.warning("%s (%d, kept in the study; look at them): %s", FLAG_TEXT.get(kind, kind), len(who), some(who))
    advice = {
        "--adjust-total, so that a region is not just a sign of a large lesion": request.inputs.adjust_total,
        "--min-overlap 5, to leave out voxels that few lesions reach": request.inputs.min_overlap is not None,
    }
    if record.lesions:
        unused = "; and ".join(option for option, used in advice.items() if not used)
        log.info("The images look like lesion masks.%s", f" Consider {unused}." * bool(unused))


def _require_force(run: RunFolder, force: bool, what: str) -> None:
    if not force:
        raise InputError(
            f"{run.root} holds a cohort with {what}. Add --force to replace it and its results, or give --out another "
            "folder."
        )


def _drop_stale(transaction: Transaction, old: CohortRecord | None, cohort: Cohort, force: bool) -> None:
    """Results go only if what they were made from has changed in content."""
    run, fit = transaction.run, FitRecord.read_if_sound(transaction.run.fit)
    earlier = ([] if fit is None else [fit.cohort]) + ([] if old is None else [old.fingerprint])
    if set(earlier) - {cohort.record.fingerprint}:
        _require_force(run, force, "other images or variables")
    if earlier[:1] != [cohort.record.fingerprint]:
        transaction.drop([*run.fit_files(), *transaction.owned.made_from_fit()])
    elif old is not None and old.scores != cohort.record.scores:
        transaction.drop([run.summary, run.index])
    elif fit is not None:
        for path in (run.permutation, run.redetection):
            test = current(SeriesResult, path, fit)
            if test is not None and not has_same_strata(test, cohort):
                _require_force(run, force, f"other groups in '{test.within}', within which the fit was tested")
                transaction.drop([path, *transaction.owned.export_files()])
                Results.read(run, cohort, fit).write_table(transaction.aside.regions)
        _rename_subjects(transaction, cohort.variables["ids"].tolist())


def _rename_subjects(transaction: Transaction, ids: list[str]) -> None:
    """The same images and values under new IDs leave the fit as it is, but for its lists of subjects."""
    for path in (transaction.run.heldout, transaction.run.scores):
        rows = tables.read_table(path) if transaction.owned.is_intact(path) else []
        if len(rows) == len(ids) and [row["id"] for row in rows] != ids:
            renamed = [row | {"id": id} for row, id in zip(rows, ids, strict=True)]
            tables.write_table(transaction.aside.root / path.name, list(rows[0]), renamed)
