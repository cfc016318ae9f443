"""Match images to rows and store the cohort."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from skpd_cli.cohort.images.recipe import NORMALIZATIONS
from skpd_cli.cohort.images.sources import find_images
from skpd_cli.cohort.matching import listed_images
from skpd_cli.cohort.quality import FLAG_TEXT
from skpd_cli.cohort.stamps import Sources
from skpd_cli.cohort.study import Study, assemble
from skpd_cli.cohort.tables.table import read_table
from skpd_cli.cohort.tables.values import Rules, Values
from skpd_cli.model.rearrange import Shape
from skpd_cli.model.settings import Options
from skpd_cli.pipeline.storing import Likeness, StoredImages, compare, reuse, store_images
from skpd_cli.run import tables
from skpd_cli.run.cohort import OWN_FILES, Cohort, variables_key, write_study
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder
from skpd_cli.run.record import plain
from skpd_cli.run.records import CohortRecord, FitRecord, Grid, SeriesResult
from skpd_cli.run.results import Results, current, has_same_groups
from skpd_cli.run.step import Step, begin
from skpd_cli.system.errors import InputError, some
from skpd_cli.system.files import fingerprint
from skpd_cli.system.progress import log

DEFAULT_SHAPE = (80, 96, 80)


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """The options of `skpd preprocess`. `shape` is sizes, "native", or None for the default."""

    outcome: Path | str
    images: Sequence[str | Path] = ()
    images_from: Path | str | None = None
    column: str | None = None
    id_column: str | None = None
    image_column: str | None = None
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    missing: Sequence[str] = ()
    recode: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    shape: Sequence[int] | str | None = None
    mask: Path | str | None = None
    normalize: str = "none"
    adjust: str | None = None
    real: Sequence[str] = ()


def preprocess(
    inputs: Inputs,
    out: Path | str = DEFAULT_FOLDER,
    *,
    jobs: int = 1,
    force: bool = False,
    check: Callable[[Study, Shape], object] = lambda study, shape: None,
) -> Cohort:
    """Store the cohort in `out`, or reuse the one there. `check` may refuse it before images are stored."""
    run = RunFolder(out)
    with begin(run, "preprocess") as step:
        staged = stage_cohort(step, inputs, jobs, force, check)
        step.commit()
    return Cohort.at(run.cohort, staged.record)


def stage_cohort(
    step: Step,
    inputs: Inputs,
    jobs: int,
    force: bool,
    check: Callable[[Study, Shape], object],
    later: Sequence[Path] = (),
) -> Cohort:
    """The cohort as it will be after the step's commit. `later` is what else the step may write."""
    run, study = step.run, _read_study(inputs)
    mask = None if inputs.mask is None else Path(inputs.mask)
    sources = Sources(study.images, _target_shape(inputs.shape, study), inputs.normalize, mask, jobs)
    step.protect([inputs.outcome, inputs.images_from, *sources.files])
    writes = [*(run.cohort / name for name in OWN_FILES), *step.owned.store_files(), *later]
    step.check(writes, [*run.fit_files(), *step.owned.made_from_fit()])

    key = variables_key(study.y, study.terms, inputs.adjust, study.outcome, study.covariates)
    old = CohortRecord.read_if_sound(run.cohort_record)
    likeness = Likeness.UNKNOWN if old is None else compare(old, sources, force)
    if likeness is Likeness.OTHER:
        _require_force(run, force, "other subjects, image files or image options")
    if old is not None and old.variables_key != key:
        _require_force(run, force, "another outcome or other covariates")
    stored = None
    if old is not None and likeness is Likeness.SAME:
        stored = reuse(Cohort.at(run.cohort, old), sources, study.ids, force)
    if stored is None:
        stored = store_images(step, sources, study.ids, lambda grid: check(study, grid))
    else:
        check(study, stored.recipe.target.shape)
        log.info("Reusing the images stored in %s.", run.cohort)
        for note in stored.notes:
            log.warning(note)

    record = _describe(inputs, study, sources, stored, key)
    write_study(step.aside.cohort, study, record)
    cohort = Cohort.at(step.aside.cohort, record, stored.folder)
    _drop_stale(step, old, cohort, force)
    for kind, who in record.flags.items():
        log.warning("%s (%d, kept in the study; look at them): %s", FLAG_TEXT.get(kind, kind), len(who), some(who))
    return cohort


def summarise(cohort: Cohort) -> dict[str, Any]:
    """What `skpd preprocess` prints."""
    keys = ("format_version", "n_subjects", "n_excluded", "outcome", "covariates", "grid", "flags", "notes")
    return {key: cohort.info[key] for key in keys}


def _read_study(inputs: Inputs) -> Study:
    if inputs.normalize not in NORMALIZATIONS:
        raise InputError(f"--normalize must be one of {', '.join(NORMALIZATIONS)}, not {inputs.normalize!r}.")
    Options(adjust=inputs.adjust).check()
    path, listing = Path(inputs.outcome), None if inputs.images_from is None else Path(inputs.images_from)
    if str(path) == str(listing) == "-":
        raise InputError("--outcome and --images-from cannot both read standard input. Put one in a file.")
    hints = [inputs.column, inputs.id_column, inputs.image_column, *inputs.covariates, *inputs.categorical]
    table = read_table(path, [path.name.split(".")[0], *filter(None, hints)], inputs.encoding, inputs.sheet)
    images = [inputs.images] if isinstance(inputs.images, str | Path) else inputs.images
    paths = find_images(images if images or listing else listed_images(table, inputs.image_column), listing)
    values = Values(table, Rules(inputs.missing, inputs.recode, inputs.decimal, inputs.real))
    return assemble(
        values,
        paths,
        inputs.column,
        inputs.id_column,
        inputs.image_column,
        inputs.covariates,
        inputs.categorical,
    )


def _target_shape(asked: Sequence[int] | str | None, study: Study) -> Shape | None:
    """None keeps the images' own voxels: the default for arrays and single slices."""
    first = study.images[0]
    if asked is None:
        return None if first.affine is None or 1 in first.shape else DEFAULT_SHAPE
    if isinstance(asked, str) and asked == "native":
        return None
    if isinstance(asked, str) or len(asked) != len(first.shape) or min(asked) < 1:
        raise InputError(
            f"--shape must be native, or {len(first.shape)} sizes above zero for these images, not {asked}."
        )
    return tuple(int(size) for size in asked)


def _require_force(run: RunFolder, force: bool, what: str) -> None:
    if not force:
        raise InputError(
            f"{run.root} holds a cohort with {what}. Add --force to replace it and its results, or give --out another "
            "folder."
        )


def _describe(inputs: Inputs, study: Study, sources: Sources, stored: StoredImages, key: str) -> CohortRecord:
    recipe = stored.recipe
    grid = Grid(**recipe.target.to_json())
    return CohortRecord(
        fingerprint=fingerprint(stored.digest, plain(grid), key),
        images_key=stored.stamp,
        variables_key=key,
        n_subjects=len(study.ids),
        n_excluded=len(study.excluded),
        table=Path(inputs.outcome).name,
        resampled=sources.shape is not None,
        adjust=inputs.adjust,
        rules=Rules(list(inputs.missing), list(inputs.recode), inputs.decimal, list(inputs.real)),
        outcome=study.outcome,
        covariates=study.covariates,
        input_grid=Grid(**recipe.source.to_json()),
        grid=grid,
        spatial=recipe.spatial,
        normalize=recipe.normalize,
        masked=recipe.mask is not None,
        images_digest=stored.digest,
        flags=stored.flags,
        notes=stored.notes,
        sources_digest=stored.sources_digest,
    )


def _drop_stale(step: Step, old: CohortRecord | None, cohort: Cohort, force: bool) -> None:
    """Results go only if what they were made from has changed in content."""
    run, fit = step.run, FitRecord.read_if_sound(step.run.fit)
    earlier = ([] if fit is None else [fit.cohort]) + ([] if old is None else [old.fingerprint])
    if set(earlier) - {cohort.record.fingerprint}:
        _require_force(run, force, "other images or variables")
    if earlier[:1] != [cohort.record.fingerprint]:
        step.drop([*run.fit_files(), *step.owned.made_from_fit()])
    elif fit is not None:
        for path in (run.permutation, run.redetection):
            test = current(SeriesResult, path, fit)
            if test is not None and not has_same_groups(test, cohort):
                _require_force(run, force, f"other groups in '{test.within}', within which the fit was tested")
                step.drop([path, *step.owned.export_files()])
                Results.read(run, cohort, fit).write_table(step.aside.regions)
        _rename_subjects(step, cohort.variables["ids"].tolist())


def _rename_subjects(step: Step, ids: list[str]) -> None:
    """The same images and values under new IDs leave the fit as it is, but for its list of subjects."""
    rows = tables.read_table(step.run.heldout) if step.owned.is_intact(step.run.heldout) else []
    if len(rows) == len(ids) and [row["id"] for row in rows] != ids:
        renamed = [row | {"id": id} for row, id in zip(rows, ids, strict=True)]
        tables.write_table(step.aside.heldout, list(rows[0]), renamed)
