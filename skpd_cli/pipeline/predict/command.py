"""Predictions for new images, through the stored preprocessing."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.grouping import require_whole_subjects
from skpd_cli.cohort.images.pieces import Reader
from skpd_cli.cohort.images.reader import Image, warn_of_doubts
from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.images.scales import level_of, wild_voxels, wildest
from skpd_cli.cohort.images.sources import find_images, image_stem
from skpd_cli.cohort.matching import Choice
from skpd_cli.cohort.matching.events import share_subject_values
from skpd_cli.cohort.matching.repeats import find_repeats, subjects_in_names
from skpd_cli.cohort.pairing import NO_HEMISPHERE, NO_IMAGE, ONE_SCAN, Exclusion, Listing, Pairing, report_exclusions
from skpd_cli.cohort.quality import warn_of_other_scales
from skpd_cli.cohort.surfaces.files import are_surfaces
from skpd_cli.cohort.tables.choosing import chosen_rows, selecting_columns
from skpd_cli.cohort.tables.table import Table, read_table
from skpd_cli.cohort.tables.values import Rules, Values
from skpd_cli.cohort.tables.variables import Variable, encode_new, numbered
from skpd_cli.cohort.within import centred
from skpd_cli.domain.signals import Signals
from skpd_cli.inference.effects import spreads
from skpd_cli.kronecker.fitted import Model, WithBackground
from skpd_cli.pipeline.predict.new_cohort import NewCohort, replicate
from skpd_cli.pipeline.scores import scores_in
from skpd_cli.run import tables
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder
from skpd_cli.run.records.cohort import CohortRecord
from skpd_cli.run.records.derived import ReplicationRecord
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.system.errors import InputError, log, plural, some
from skpd_cli.system.files import read_json, write_json
from skpd_cli.system.parallel import single_blas_thread
from skpd_cli.system.progress import progress


@dataclass(frozen=True, kw_only=True)
class PredictRequest:
    """The options of `skpd predict`."""

    images: Sequence[str | Path] = ()
    images_from: Path | None = None
    ids: Path | str | None = None
    table: Path | None = None
    where: Sequence[str] = ()
    id_column: str | None = None
    image_column: str | None = None
    rules: Rules | None = None
    encoding: str | None = None
    sheet: str | None = None
    jobs: int = 1
    background: bool = False
    replication: Path | str | None = None


def predict(
    images: Sequence[str | Path] = (), out: Path | str = DEFAULT_FOLDER, **options: Any
) -> list[dict[str, Any]]:
    """A row for each image: `id`, `file` and `prediction`; for two classes a probability, and `class`.

    `options` are the fields of `PredictRequest`. If the table holds the outcome, the accuracy and the regions' effects
    in it go to the JSON file `replication`.
    """
    return run_predict(RunFolder(out), PredictRequest(images=images, **options))["predictions"]


def run_predict(run: RunFolder, request: PredictRequest) -> dict[str, Any]:
    """The `predictions`, and any `replication`. Of several scores, one's rows follow another's and name it."""
    several = scores_in(run)
    fits = [_load(folder, request.background) for folder in several.values() or [run]]
    if request.where and request.table is None:
        raise InputError("--where chooses among the rows of a table. Give it with --table.")
    listing = _listing(find_images(request.images, request.images_from), fits[0].recipe).identified_by(request.ids)
    table = None
    if request.table is not None:
        hints = [*fits[0].fit.covariates, *filter(None, [request.id_column, request.image_column])]
        table = read_table(Path(request.table), hints, request.encoding, request.sheet)
    if request.replication is not None:
        _check_target(Path(request.replication), table, [loaded.cohort.outcome.column_name for loaded in fits])
    rows: list[dict[str, Any]] = []
    records = []
    for loaded in fits:
        predictions, record = _predict(loaded, listing, table, request)
        rows += [row | {"outcome": loaded.fit.outcome} if several else row for row in predictions]
        if record is not None:
            records.append(record.to_json())
    document = None if not records else {"scores": records} if several else records[0]
    if request.replication is not None:
        write_json(Path(request.replication), document)
    return {"predictions": rows, "replication": document} if records else {"predictions": rows}


def _listing(paths: list[Path], recipe: Recipe) -> Listing:
    cortex = recipe.cortex
    if are_surfaces(paths) != (cortex is not None):
        raise InputError(f"{paths[0]} does not suit this fit. Give {'maps on its mesh' if cortex else 'no surfaces'}.")
    return Listing.of_files(paths) if cortex is None else Listing.of_files(paths, lambda _: cortex.mesh, cortex.sides)


@dataclass(frozen=True)
class _Loaded:
    cohort: Cohort
    fit: FitRecord
    recipe: Recipe
    model: Model | WithBackground
    labels: np.ndarray
    means: np.ndarray | None  # (regions, n) in the cohort that was fitted, unless the fit is of format 1
    thresholds: np.ndarray
    signals: Signals | None
    named: np.ndarray | None  # (signals, n) in the cohort that was fitted


def _load(run: RunFolder, background: bool) -> _Loaded:
    def load() -> _Loaded:
        cohort, fit = run.require_fit()
        if background and not fit.has_background:
            raise InputError(
                f"--background: the fit in {run.root} has none. Drop the option, or fit the default linear model with "
                "`skpd fit --force`."
            )
        arrays = run.model_arrays(fit)
        model = (WithBackground if background else Model).from_arrays(arrays)
        thresholds = arrays.get("both_thresholds" if background else "thresholds", np.empty(0))
        regions = arrays["labels"], arrays.get("region_means")
        named = Signals.from_arrays(arrays), arrays.get("named_values")
        return _Loaded(cohort, fit, cohort.recipe, model, *regions, thresholds, *named)

    return run.read(load)


def _check_target(path: Path, table: Table | None, outcomes: list[str]) -> None:
    if table is None or not any(map(table.find, outcomes)):
        raise InputError(
            f"--replication needs the new subjects' outcome. Give a --table with the column {some(outcomes)}."
        )
    if os.path.lexists(path):
        old = read_json(path) if path.is_file() else None
        old = next(iter(old["scores"]), None) if isinstance(old, dict) and isinstance(old.get("scores"), list) else old
        if not (isinstance(old, dict) and {"format_version", "n_in_fit"} <= old.keys()):
            raise InputError(f"--replication {path} exists, and is no earlier replication. Give another name.")


@dataclass(frozen=True)
class _Scans:
    ids: list[str]
    images: list[Image]
    covariates: np.ndarray  # without the total
    subjects: np.ndarray | None  # for a paired fit, a number for each scan
    rows: Sequence[int] = ()  # of the table
    repeats_ungrouped: bool = False  # whether subjects have several scans that no column holds together


def _predict(
    loaded: _Loaded, listing: Listing, table: Table | None, request: PredictRequest
) -> tuple[list[dict[str, Any]], ReplicationRecord | None]:
    """A paired fit knows only differences within a subject, so it predicts those."""
    record = loaded.cohort.record
    fit = loaded.fit
    needed = record.covariates[: -1 if record.adjust_total else None]
    values = None if table is None else Values(table, request.rules or Rules(), earlier=record.rules)
    scans = _from_table(loaded, listing, values, needed, request) if values else _from_names(record, listing, needed)
    from_images, totals, means, named = _measure(loaded, scans.images, request.jobs)
    covariates = np.column_stack([scans.covariates, totals]) if record.adjust_total else scans.covariates
    eta = from_images + covariates @ loaded.model.covariate_coef
    if scans.subjects is not None:
        eta = centred(eta, scans.subjects)
    rows = [
        {"id": id, "file": image.name} | fit.family.prediction(value, fit.classes or (), loaded.thresholds)
        for id, image, value in zip(scans.ids, scans.images, eta, strict=True)
    ]
    if values is None or not values.table.find(record.outcome.column_name):
        return rows, None
    design = loaded.cohort.design()
    scaled = means / spreads(means if loaded.means is None else loaded.means, design) if len(rows) > 1 else means
    named = named if loaded.named is None else named / spreads(loaded.named, design)
    files = [image.name for image in scans.images]
    predicted = fit.family.on_own_scale(eta, loaded.thresholds)
    new = NewCohort(values, list(scans.rows), files, covariates, predicted, scaled, scans.subjects, named)
    return rows, _replication(loaded, new, scans.repeats_ungrouped, required=request.replication is not None)


def _from_table(
    loaded: _Loaded, listing: Listing, values: Values, needed: Sequence[Variable], request: PredictRequest
) -> _Scans:
    table = values.table
    record = loaded.cohort.record
    columns = [table.index(variable.name, "a covariate of the fit") for variable in needed]
    paired_by = [table.index(str(record.groups), "the subject, as in the fit's --paired")] if record.paired else []
    outcome = table.find(record.outcome.column_name)
    share_subject_values(values, request.id_column, columns, outcome, request.where)
    choice = Choice(chosen_rows(values, request.where), True, selecting_columns(table, request.where), outcome)
    pairing = Pairing(values, listing, request.id_column, request.image_column, {*columns, *outcome}, choice)
    rows, excluded = pairing.complete_rows(values, [*columns, *paired_by])
    for column in paired_by:
        require_whole_subjects(values, pairing, column, rows, paired=True)
        rows, single = pairing.without_single_scans(rows, values.categories(column, rows))
        excluded += single
    report_exclusions([entry for entry in excluded if entry.reason != NO_IMAGE])
    if not rows and paired_by:
        raise InputError(
            f"The fit is of --paired scans, and no subject has two images with a complete row in {table.path}. "
            "Give two or more scans of each subject."
        )
    if not rows:
        remedy = "Fill in the covariates, or change --where" if request.where else "Fill in the covariates"
        raise InputError(f"No image has a complete row in {table.path}. {remedy}.")
    covariates = encode_new(values, needed, columns, rows, loaded.cohort.variables["covariates"])
    subjects = numbered(values, paired_by[0], rows) if paired_by else None
    repeats = None
    if outcome and not (record.groups and table.find(record.groups)):
        repeats = find_repeats(values, rows, [pairing.match.ids[row] for row in rows], pairing.paths(rows))
    ids = [pairing.ids[row] for row in rows]
    return _Scans(ids, pairing.images(rows), covariates, subjects, rows, repeats is not None and repeats.sure)


def _from_names(record: CohortRecord, listing: Listing, needed: Sequence[Variable]) -> _Scans:
    if needed:
        names = some(variable.name for variable in needed)
        raise InputError(f"The fit used the covariates {names}. Give their values for the new images with --table.")
    paths = listing.named_as
    ids = [image_stem(path.name) for path in paths] or [str(k + 1) for k in range(len(listing.names))]
    report_exclusions([Exclusion(ids[file], "", NO_HEMISPHERE.format(side)) for file, side in listing.lacking.items()])
    files = np.setdiff1d(np.arange(len(ids)), list(listing.lacking)).astype(int)
    subjects = None
    if record.paired:
        subjects = subjects_in_names([paths[file] for file in files]) if paths else files
        single = np.bincount(subjects)[subjects] == 1
        if single.all():
            raise InputError(
                f"The fit is of --paired scans, and these names show no two images of one subject: {some(ids, 3)}. "
                f"Give two or more of each subject, and a --table that has the subject in column '{record.groups}'."
            )
        report_exclusions([Exclusion(ids[file], "", ONE_SCAN) for file in files[single]])
        files = files[~single]
        subjects = np.unique(subjects[~single], return_inverse=True)[1]
    return _Scans([ids[file] for file in files], listing.open(files.tolist()), np.empty((len(files), 0)), subjects)


def _replication(loaded: _Loaded, new: NewCohort, repeats_ungrouped: bool, required: bool) -> ReplicationRecord | None:
    """Unless it was asked for, an outcome that cannot be used does not stop the predictions."""
    try:
        if repeats_ungrouped:
            raise InputError(
                "Some subjects have several scans, which would count as independent evidence. Pick one visit with "
                "--where."
            )
        known = {row.get("file", "") for row in tables.read_table(RunFolder(loaded.cohort.folder.parent).subjects)}
        record = replicate(loaded.cohort, loaded.fit, new, known)
    except InputError as error:
        if required:
            raise
        log.info("No accuracy in the new cohort: %s", error)
        return None
    accuracy = f"{loaded.fit.words.accuracy} {getattr(record, loaded.fit.family.measure):.3f}"
    log.info(
        f"{record.outcome} in these {record.n_subjects} subjects: {accuracy}. --json or --replication FILE gives the "
        "regions' effects too."
    )
    if record.n_in_fit:
        report = log.warning if required else log.info
        report("The fit itself used %s of these, so this is no replication.", plural(record.n_in_fit, "image"))
    return record


def _measure(loaded: _Loaded, images: Sequence[Image], jobs: int) -> tuple[np.ndarray, ...]:
    """Each image's linear predictor without the covariates, its total, the regions' means and the named signals."""
    recipe = loaded.recipe
    first = images[0]
    if recipe.spatial != (first.affine is not None) or (not recipe.spatial and first.shape != recipe.source.shape):
        stack = f"a .npy stack of shape (subjects, {some(recipe.source.shape)})"
        wanted = "image files in the same space" if recipe.spatial else stack
        raise InputError(f"{first.path} does not suit this fit. Give {wanted}.")
    warn_of_doubts(images)
    reader = Reader(images, jobs, recipe.source, recipe.conversion)
    voxels = np.flatnonzero(loaded.labels)
    owners = loaded.labels.ravel()[voxels] - 1

    def measure(index: int) -> tuple[Any, ...]:
        piece = reader.piece(index)
        prepared = recipe.prepare(piece, images[index].name)
        image = recipe.filled(prepared)
        means = np.bincount(owners, image.ravel()[voxels]) / np.bincount(owners)
        wild = 0 if piece.level.is_mask else wildest(image)
        checks = piece.level, level_of(image), piece.not_finite, recipe.has_gap(prepared), wild
        named = np.empty(0) if loaded.signals is None else loaded.signals.measure(image)
        return loaded.model.from_image(image), recipe.total(piece, image), means, named, *checks

    results = []
    with single_blas_thread(), progress("Predicting", len(images)) as advance:
        for result in reader.each(measure, range(len(images))):
            results.append(result)
            advance(1)
    from_images, totals, means, named, levels, placed, not_finite, has_gap, wild = zip(*results, strict=True)
    names = [image.name for image in images]
    if gapped := list(compress(names, has_gap)):
        log.warning(
            f"Part of {plural(len(gapped), 'image')} was not measured, and is filled with the mean of the fit's "
            f"images: {some(gapped, 4)}"
        )
    if doubt := wild_voxels(names, wild):
        log.warning(doubt)
    if recipe.normalize == "none":
        warn_of_other_scales(loaded.cohort.store, names, levels, placed)
    empty = [image.name for image, level in zip(images, placed, strict=True) if not level.peak]
    if empty:
        log.warning("Empty on the analysis grid; are they in the fit's space? %s", some(empty))
    if any(not_finite):
        log.warning("%s NaN or infinite voxels set to 0.", f"{sum(not_finite):,}")
    return np.array(from_images), np.array(totals), np.array(means).T, np.array(named).T
