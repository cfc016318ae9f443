"""Building a cohort aside, in a transaction that may go on to fit it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

import numpy as np

from skpd_cli.cohort.coverage import gaps_that_matter, with_gaps_treated
from skpd_cli.cohort.images.registration import is_mni, other_space
from skpd_cli.cohort.quality import FLAG_TEXT
from skpd_cli.cohort.repeats import with_repeats_joined
from skpd_cli.cohort.store.image_store import voxels_needed
from skpd_cli.cohort.store.neutral import MOST_LACKING, Adjustment
from skpd_cli.cohort.store.selection import restrict, select
from skpd_cli.cohort.store.stamps import Sources
from skpd_cli.cohort.study import Study
from skpd_cli.cohort.tables.variables import TOTAL, Variable, check_independent
from skpd_cli.domain.cells import Sizes
from skpd_cli.domain.mesh import OWN, Cortex
from skpd_cli.pipeline.preprocess import storing
from skpd_cli.pipeline.preprocess.inputs import CohortRequest
from skpd_cli.pipeline.scores import folder_names
from skpd_cli.run import tables
from skpd_cli.run.cohort import Cohort, variables_key, write_study
from skpd_cli.run.commit.transaction import Transaction
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.record import plain
from skpd_cli.run.records.cohort import CohortRecord, Coverage, Score, SurfaceRecord, VoxelGrid
from skpd_cli.run.records.derived import SeriesResult
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.results import Results, current, has_same_strata
from skpd_cli.system.errors import InputError, log, plural, some
from skpd_cli.system.files import fingerprint, write_arrays

StudyCheck = Callable[[Study, Sizes, Cortex | None, bool], object]
"""It may refuse a study, given the grid, any cortex and whether only cells are kept, before any image is stored."""


def stage_cohort(
    transaction: Transaction, request: CohortRequest, jobs: int, force: bool, check: StudyCheck, later: list[Path]
) -> Cohort:
    """The cohort as it will be after the commit. `later` is what else the transaction may write."""
    run = transaction.run
    inputs = request.inputs
    mask = None if inputs.mask is None else Path(inputs.mask)
    sources = None
    if request.source is None:
        sources = Sources(request.study.images, request.shape, inputs.normalize, mask, jobs, bool(inputs.space))
        sources = replace(sources, binarize=inputs.threshold, normalize_by=inputs.reference_region)
    _require_room(transaction, request, sources, later)
    old = CohortRecord.read_if_sound(run.cohort_record)
    same_images = None if old is None else storing.has_same_images(old, sources, force)
    if same_images is False:
        _require_force(run, force, "other subjects, image files or image options")
    table_key = _variables_key(request.study, inputs.adjust)
    if old is not None and (old.table_key or old.variables_key) != table_key:
        _require_force(run, force, "another outcome or other covariates")
    space = _space(request, old if same_images else None)
    if sources is not None and same_images and old is not None and old.space is not None:
        sources = replace(sources, registered=True)
    cells_only = _keeps_cells_only(run, request, None if same_images is False else old, force)

    def check_scores(grid: Sizes) -> None:
        for study in request.scores or [request.study]:
            check(study, grid, request.cortex, cells_only)

    reused = None
    if sources and old and same_images and bool(old.cells_only) == cells_only:
        reused = storing.reuse(Cohort.at(run.cohort, old), sources, request.study.ids, force, inputs.adjust_total)
    if reused is not None:
        check_scores(reused.recipe.target.shape)
        log.info("Reusing the images stored in %s.", run.cohort)
        stored = reused
    elif sources is not None:
        stored = storing.store_images(transaction, sources, request.study.ids, cells_only, check_scores)
    else:
        assert request.source is not None
        check_scores(tuple(request.source.record.grid.shape))
        stored = storing.from_source(request.source, request.study, run.root)
        transaction.only_if(request.source.require_unchanged)
        transaction.drop(transaction.owned.store_files())

    known_as = storing.first_digest(old, run.cohort, stored) if old else None
    cohort = _write(transaction, _join_repeats(request, stored), stored, _Origin(known_as, space, table_key))
    if old is not None and old.space != space:
        transaction.drop(transaction.owned.export_files())
    _drop_stale(transaction, old, cohort, force)
    if sources is not None or inputs.cohort is not None:
        _tell(cohort.record, request, repeat_notes=reused is not None or sources is None)
    if cohort.record.coverage is not None:
        _tell_of_gaps(cohort.record.coverage)
    return cohort


class _Origin(NamedTuple):
    """What the record says of where the cohort came from."""

    first_digest: str | None
    space: str | None
    table_key: str


def _space(request: CohortRequest, old: CohortRecord | None) -> str | None:
    """The user's word, now or when the images were stored; failing that, what the files say."""
    earlier = request.source.record if request.source else old
    return request.inputs.space or (earlier and earlier.space) or other_space(request.study.images)


def _join_repeats(request: CohortRequest, stored: storing.StoredImages) -> CohortRequest:
    owners = (stored.selection or stored.store.summary).get("owners")
    if owners is None:
        return request
    owner_of = dict(zip(request.study.files, owners.tolist(), strict=True))
    declared = bool(request.inputs.groups or request.inputs.paired)

    def joined(study: Study) -> Study:
        study, note = with_repeats_joined(study, np.array([owner_of[file] for file in study.files]), declared)
        if note is None:
            return study
        if not request.scores:
            log.warning("%s", note)
        return replace(study, notes=[*study.notes, note])

    if request.scores:
        return replace(request, scores=[joined(study) for study in request.scores])
    return replace(request, study=joined(request.study))


def _require_room(
    transaction: Transaction, request: CohortRequest, sources: Sources | None, later: Sequence[Path]
) -> None:
    run = transaction.run
    store_files = transaction.owned.store_files()
    transaction.protect([*request.inputs.text_files, *(sources.files if sources else ())])
    writes = [path for path in run.files("preprocess") if path not in (run.selection, *store_files)]
    writes += [*later, *(store_files if sources else ())]
    if request.scores:
        writes.append(run.summary)
    transaction.check(writes, [*run.files("fit"), *transaction.owned.made_from_fit(), *store_files])


def _keeps_cells_only(run: RunFolder, request: CohortRequest, old: CohortRecord | None, force: bool) -> bool:
    """Without `--store`, images that are stored already stay as they are."""
    inputs = request.inputs
    existing = request.source.record if request.source else old
    as_they_are = request.source or not inputs.store
    cells_only = bool(existing and existing.cells_only) if as_they_are else inputs.store == "cells"
    if cells_only and inputs.min_overlap is not None:
        raise voxels_needed("--min-overlap")
    if cells_only and existing and not (existing.cells_only or existing.store or force):
        raise InputError(f"{run.root} holds the whole images. Add --force to keep only their cells, or drop --store.")
    return cells_only


def _variables_key(study: Study, adjust: str | None) -> str:
    variables = [study.outcome, *study.covariates]
    return variables_key(study.y, study.covariate_columns, study.groups, variables, adjust, study.paired)


def _write(transaction: Transaction, request: CohortRequest, stored: storing.StoredImages, origin: _Origin) -> Cohort:
    """Gaps, totals and overlaps come from the images, so they join the study only here."""
    study = request.study
    least = request.min_overlap
    summary, coverage = _treat_gaps(request, stored)
    if least is not None:
        summary = restrict(summary if "rows" in summary else select(stored.store, np.arange(len(study.ids)))[0], least)
    if not summary["support"].any():
        cause = "varies. Check the rows"
        if coverage is not None:
            cause = "varies and was measured in nearly all. Leave out the images with the widest gaps"
        if least is not None:
            cause = f"is non-zero in {least} subjects and varies. Lower --min-overlap"
        raise InputError(f"Among the {len(study.ids)} subjects of '{study.outcome.name}', no voxel {cause}.")
    if request.adjusts_total:
        study = _with_total(request, summary)
    transaction.drop([transaction.run.selection])
    if "rows" in summary:
        write_arrays(transaction.aside.selection, **summary)
    record = _describe(request, study, stored, origin, coverage)
    write_study(transaction.aside, study, record)
    return Cohort.at(transaction.aside.cohort, record, stored.store)


def _treat_gaps(request: CohortRequest, stored: storing.StoredImages) -> tuple[dict[str, np.ndarray], Coverage | None]:
    """The summary of the study's images. What is neutral depends on its subjects and covariates, not on the store."""
    study = request.study
    summary = stored.selection or stored.store.summary
    rows = summary.get("rows", np.arange(len(study.ids)))
    gaps = None if request.scores else gaps_that_matter(stored.store, rows, summary["support"], request.adjusts_total)
    if gaps is None:
        return summary, None
    adjustment = Adjustment(study.covariate_columns, study.groups if study.paired else None, request.adjusts_total)
    treated = with_gaps_treated(stored.store, summary | {"rows": rows}, gaps, adjustment, stored.recipe.voxel_volume)
    varying = summary["support"]
    left_out = float(np.mean(~treated["covered"][varying]))
    filled = float(np.mean((treated["covered"] & (treated["lacking"] > 0))[varying]))
    return treated, Coverage([study.ids[row] for row in gaps.subjects], round(left_out, 6), round(filled, 6))


def _describe(
    request: CohortRequest, study: Study, stored: storing.StoredImages, origin: _Origin, coverage: Coverage | None
) -> CohortRecord:
    """`study` is the request's, with the total if that is a covariate."""
    inputs = request.inputs
    recipe = stored.recipe
    grid = VoxelGrid(**recipe.target.to_json())
    key = _variables_key(request.study, inputs.adjust)
    from_images: dict[str, object] = {} if request.min_overlap is None else {"min_overlap": request.min_overlap}
    if coverage is not None:
        from_images["gaps"] = [len(coverage.ids), coverage.left_out, coverage.filled]
    if request.adjusts_total:
        from_images["totals"] = study.covariate_columns[:, -1].astype(np.float32).tolist()
    folders = zip(request.scores, folder_names([score.outcome.name for score in request.scores]), strict=True)
    scores = [Score(score.outcome.name, folder, _variables_key(score, inputs.adjust)) for score, folder in folders]
    cortex = recipe.cortex
    surface = SurfaceRecord(cortex.mesh.name, cortex.sides, cortex.format, cortex.has_voxels) if cortex else None
    if cortex and cortex.mesh.name == OWN:
        from_images["mesh"] = crc32(cortex.mesh.anatomy.tobytes())
    return CohortRecord(
        fingerprint=fingerprint(origin.first_digest or stored.digest, plain(grid), key, *filter(None, [from_images])),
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
        binarize=recipe.conversion.threshold,
        normalize_by=recipe.conversion.reference_name,
        masked=recipe.mask is not None,
        images_digest=stored.digest,
        flags=stored.flags,
        notes=stored.notes,
        sources_digest=stored.sources_digest,
        store=stored.link,
        scores=scores or None,
        where=list(inputs.where) or None,
        groups=study.groups_name,
        paired=study.paired or None,
        n_groups=None if study.groups is None else int(study.groups.max()) + 1,
        adjust_total=request.adjusts_total or None,
        min_overlap=request.min_overlap or None,
        coverage=coverage,
        left_out=study.left_out,
        surface=surface,
        lesions=stored.are_lesions or None,
        cells_only=stored.store.cells_only or None,
        first_digest=origin.first_digest,
        space=origin.space,
        study_notes=study.notes or None,
        table_key=None if origin.table_key == key else origin.table_key,
    )


def _with_total(request: CohortRequest, summary: dict[str, np.ndarray]) -> Study:
    study = request.study
    if "totals" not in summary:
        raise InputError(
            f"--adjust-total: the images in --cohort {request.inputs.cohort} were stored without their totals. Store "
            "them again with `skpd preprocess --adjust-total --force`."
        )
    totals = summary["totals"]
    if np.ptp(totals) <= storing.ROUNDING * np.abs(totals).max():
        raise InputError(
            "--adjust-total: all the images have the same total, so there is nothing to adjust for. Drop it."
        )
    covariates = [*study.covariates, Variable(TOTAL)]
    columns = np.column_stack([study.covariate_columns, totals])
    check_independent(f"{request.inputs.outcome} with --adjust-total", study.outcome, study.y, covariates, columns)
    return replace(study, covariates=covariates, covariate_columns=columns)


def _tell(record: CohortRecord, request: CohortRequest, repeat_notes: bool) -> None:
    for note in record.notes if repeat_notes else ():
        log.warning(note)
    for kind, who in record.flags.items():
        log.warning("%s (%d, kept in the study; look at them): %s", FLAG_TEXT.get(kind, kind), len(who), some(who))
    if not is_mni(record.space) and not request.inputs.space:
        log.warning(
            f"By their names or headers the images are in {record.space} space, so they get no MNI template and no "
            "atlas. If they are in MNI space, add --space MNI."
        )
    advice = {
        "--adjust-total, so that a region is not just a sign of a large lesion": request.inputs.adjust_total,
        "--min-overlap 5, to leave out voxels that few lesions reach": request.inputs.min_overlap is not None,
    }
    if record.lesions:
        unused = "; and ".join(option for option, used in advice.items() if not used)
        log.info("The images look like lesion masks.%s", f" Consider {unused}." if unused else "")


def _tell_of_gaps(coverage: Coverage) -> None:
    log.warning(
        f"Missing coverage in {plural(len(coverage.ids), 'image')} ({some(coverage.ids, 4)}): zeros or NaN outside "
        f"the field of view are no measurements. {coverage.left_out:.1%} of the voxels are left out, since over "
        f"{MOST_LACKING:.0%} of the images lack them; in another {coverage.filled:.1%} the gaps are filled neutrally."
    )


def _require_force(run: RunFolder, force: bool, what: str) -> None:
    if not force:
        remedy = "Add --force to replace it and its results, or give --out another folder."
        raise InputError(f"{run.root} holds a cohort with {what}. {remedy}")


def _drop_stale(transaction: Transaction, old: CohortRecord | None, cohort: Cohort, force: bool) -> None:
    """Results go only if what they were made from has changed in content."""
    run = transaction.run
    fit = FitRecord.read_if_sound(run.fit)
    new = cohort.record.fingerprint
    if (fit is not None and fit.cohort != new) or (old is not None and old.fingerprint != new):
        _require_force(run, force, "other images or variables")
    results_of = fit.cohort if fit else old and old.fingerprint
    if results_of != new:
        transaction.drop([*run.files("fit"), *transaction.owned.made_from_fit()])
    elif old is not None and old.scores != cohort.record.scores:
        transaction.drop([run.summary, run.index])
    elif fit is not None:
        for path in (run.permutation, run.redetection):
            test = current(SeriesResult, path, fit)
            if test is not None and not has_same_strata(test, cohort):
                _require_force(run, force, f"other strata in '{test.within}', within which the fit was tested")
                transaction.drop([path, *transaction.owned.export_files()])
                Results.read(run, cohort, fit).write_tables(transaction.aside)
        _rename_subjects(transaction, cohort.variables["ids"].tolist())


def _rename_subjects(transaction: Transaction, ids: list[str]) -> None:
    """The same images and values under new IDs leave the fit as it is, but for its lists of subjects."""
    for path in (transaction.run.heldout, transaction.run.scores):
        rows = tables.read_table(path) if transaction.owned.is_intact(path) else []
        if len(rows) == len(ids) and [row["id"] for row in rows] != ids:
            renamed = [row | {"id": id} for row, id in zip(rows, ids, strict=True)]
            tables.write_table(transaction.aside.root / path.name, list(rows[0]), renamed)
