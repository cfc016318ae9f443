"""Scores for new images, through the stored preprocessing."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from skpd_cli.cohort.images.pieces import Reader
from skpd_cli.cohort.images.reader import Image, open_images, open_stack, warn_of_doubts
from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.images.sources import find_images, image_stem
from skpd_cli.cohort.matching import Choice
from skpd_cli.cohort.pairing import NO_IMAGE, Listing, Pairing, report_exclusions
from skpd_cli.cohort.quality import ScaleCheck
from skpd_cli.cohort.tables.table import Table, read_table
from skpd_cli.cohort.tables.values import Rules, Values
from skpd_cli.cohort.tables.variables import encode_new
from skpd_cli.model.fitted import Model, WithBackground
from skpd_cli.model.outcome import expit
from skpd_cli.pipeline.effects import spreads
from skpd_cli.pipeline.predict.new_cohort import NewCohort, replicate
from skpd_cli.pipeline.scores import scores_in
from skpd_cli.run import tables
from skpd_cli.run.cohort import SUBJECTS, Cohort
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder
from skpd_cli.run.records import FitRecord, ReplicationRecord
from skpd_cli.system.errors import InputError, plural, some
from skpd_cli.system.files import read_json, write_json
from skpd_cli.system.parallel import single_blas_thread
from skpd_cli.system.progress import log, progress


@dataclass(frozen=True, kw_only=True)
class PredictRequest:
    """The options of `skpd predict`."""

    images: Sequence[str | Path]
    images_from: Path | None
    table: Path | None
    id_column: str | None
    image_column: str | None
    rules: Rules
    encoding: str | None
    sheet: str | None
    jobs: int
    background: bool
    replication: Path | str | None


@dataclass(frozen=True)
class Predicted:
    rows: list[dict[str, Any]]
    replication: dict[str, Any] | None
    """A `ReplicationRecord`'s content; for several scores, a list of them under "scores"."""


def predict(
    images: Sequence[str | Path] = (),
    out: Path | str = DEFAULT_FOLDER,
    *,
    images_from: Path | None = None,
    table: Path | None = None,
    id_column: str | None = None,
    image_column: str | None = None,
    rules: Rules | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    jobs: int = 1,
    background: bool = False,
    replication: Path | str | None = None,
) -> list[dict[str, Any]]:
    """A row for each image: `id`, `file` and `prediction`; for two classes a probability, and `class`.

    If the table holds the outcome, the accuracy and the regions' effects in it go to the JSON file `replication`.
    """
    query = PredictRequest(
        images=images,
        images_from=images_from,
        table=table,
        id_column=id_column,
        image_column=image_column,
        rules=rules or Rules(),
        encoding=encoding,
        sheet=sheet,
        jobs=jobs,
        background=background,
        replication=replication,
    )
    return run_predict(RunFolder(out), query).rows


def run_predict(run: RunFolder, query: PredictRequest) -> Predicted:
    """With several scores, the rows of one follow those of another, and name their `outcome`."""
    several = scores_in(run)
    fits = [_load(folder, query.background) for folder in several.values() or [run]]
    paths, table = find_images(query.images, query.images_from), None
    if query.table is not None:
        hints = [*fits[0].fit.covariates, *filter(None, [query.id_column, query.image_column])]
        table = read_table(Path(query.table), hints, query.encoding, query.sheet)
    if query.replication is not None:
        _check_target(Path(query.replication), table, [own.fit.outcome for own in fits])
    rows: list[dict[str, Any]] = []
    records = []
    for loaded in fits:
        own, record = _predict(loaded, paths, table, query)
        rows += [row | {"outcome": loaded.fit.outcome} for row in own] if several else own
        records += [] if record is None else [record.to_json()]
    document = None if not records else {"scores": records} if several else records[0]
    if query.replication is not None:
        write_json(Path(query.replication), document)
    return Predicted(rows, document)


@dataclass(frozen=True)
class _Loaded:
    cohort: Cohort
    fit: FitRecord
    recipe: Recipe
    model: Model | WithBackground
    labels: np.ndarray
    means: np.ndarray | None
    """(regions, n) in the fit's own cohort, unless the fit is of format 1."""


def _load(run: RunFolder, background: bool) -> _Loaded:
    def load() -> _Loaded:
        cohort, fit = run.require_fit()
        if background and not fit.settings.background:
            raise InputError(
                f"--background: the fit in {run.root} has none. Drop the option, or fit the default linear model with "
                "`skpd fit --force`."
            )
        arrays = run.model_arrays(fit)
        model = (WithBackground if background else Model).from_arrays(arrays)
        return _Loaded(cohort, fit, cohort.recipe, model, arrays["labels"], arrays.get("region_means"))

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


def _predict(
    loaded: _Loaded, paths: Sequence[Path], table: Table | None, query: PredictRequest
) -> tuple[list[dict[str, Any]], ReplicationRecord | None]:
    cohort, fit = loaded.cohort, loaded.fit
    asked = cohort.covariates[: -1 if cohort.record.adjust_total else None]
    if table is not None:
        values = Values(table, query.rules, earlier=cohort.record.rules)
        columns = [table.index(variable.name, "a covariate of the fit") for variable in asked]
        taken, choice = {*columns, *table.find(fit.outcome)}, Choice(repeats=cohort.record.groups is not None)
        pairing = Pairing(table, Listing.of_files(paths), query.id_column, query.image_column, taken, choice)
        members, excluded = pairing.complete_rows(values, columns)
        report_exclusions([entry for entry in excluded if entry.reason != NO_IMAGE])
        if not members:
            raise InputError(f"No image has a complete row in {table.path}. Fill in the covariates.")
        covariates = encode_new(values, asked, columns, members, cohort.variables["covariates"])
        ids, opened = [pairing.ids[row] for row in members], pairing.images(members)
    elif asked:
        names = some(variable.name for variable in asked)
        raise InputError(f"The fit used the covariates {names}. Give their values for the new images with --table.")
    else:
        opened = (open_stack(paths[0]) if len(paths) == 1 else None) or open_images(paths)
        ids = [image_stem(image.path.name) if image.volume is None else str(image.volume + 1) for image in opened]
        covariates = np.empty((len(opened), 0))
    measured = _measure(loaded, opened, query.jobs)
    if cohort.record.adjust_total:
        covariates = np.column_stack([covariates, [own.total for own in measured]])
    eta = np.array([own.score for own in measured]) + covariates @ loaded.model.covariate_coef
    rows = [
        {"id": id, "file": image.name, "prediction": float(value)}
        for id, image, value in zip(ids, opened, eta, strict=True)
    ]
    if fit.classes:
        for row, value in zip(rows, eta, strict=True):
            row |= {"prediction": float(expit(value)), "class": fit.classes[int(value > 0)]}
    if table is None or not table.find(fit.outcome):
        return rows, None
    means = np.array([own.means for own in measured]).T
    scaled = means / spreads(means if loaded.means is None else loaded.means) if len(opened) > 1 else means
    new = NewCohort(values, members, [image.name for image in opened], covariates, eta, scaled)
    return rows, _replication(loaded, new, required=query.replication is not None)


def _replication(loaded: _Loaded, new: NewCohort, required: bool) -> ReplicationRecord | None:
    """Unless it was asked for, an outcome that cannot be used does not stop the predictions."""
    try:
        known = {row.get("file", "") for row in tables.read_table(loaded.cohort.folder / SUBJECTS)}
        record = replicate(loaded.cohort, loaded.fit, new, known)
    except InputError as error:
        if required:
            raise
        log.info("No accuracy in the new cohort: %s", error)
        return None
    name, value = ("R²", record.r2) if record.auc is None else ("AUC", record.auc)
    log.info(
        "%s in these %d subjects: %s %.3f. --json or --replication FILE gives the regions' effects too.",
        record.outcome,
        record.n_subjects,
        name,
        value,
    )
    if record.n_in_fit:
        (log.warning if required else log.info)(
            "The fit itself used %s of these, so this is no replication.", plural(record.n_in_fit, "image")
        )
    return record


class _Measured(NamedTuple):
    score: float
    total: float
    means: np.ndarray
    empty: bool
    not_finite: int


def _measure(loaded: _Loaded, images: Sequence[Image], jobs: int) -> list[_Measured]:
    recipe, first = loaded.recipe, images[0]
    if recipe.spatial != (first.affine is not None) or (not recipe.spatial and first.shape != recipe.source.shape):
        wanted = (
            "image files in the same space"
            if recipe.spatial
            else f"a .npy stack of shape (subjects, {some(recipe.source.shape)})"
        )
        raise InputError(f"{first.path} does not suit this fit. Give {wanted}.")
    warn_of_doubts(images)
    reader, scales = Reader(images, jobs, recipe.source), ScaleCheck(recipe, loaded.cohort.store)
    reader.report_strays()
    voxels = np.flatnonzero(loaded.labels)
    owners = loaded.labels.ravel()[voxels] - 1

    def measure(index: int) -> _Measured:
        piece = reader.piece(index)
        image = recipe.apply(piece, images[index].name)
        scales.add(index, piece, image)
        means = np.bincount(owners, image.ravel()[voxels]) / np.bincount(owners)
        return _Measured(
            loaded.model.score(image), recipe.total(piece, image), means, not image.any(), piece.not_finite
        )

    results = []
    with single_blas_thread(), progress("Predicting", len(images)) as advance:
        for result in reader.each(measure, range(len(images))):
            results.append(result)
            advance(1)
    scales.warn([image.name for image in images])
    if empty := [image.name for image, result in zip(images, results, strict=True) if result.empty]:
        log.warning("Empty on the analysis grid; are they in the fit's space? %s", some(empty))
    if not_finite := sum(result.not_finite for result in results):
        log.warning("%s NaN or infinite voxels set to 0.", f"{not_finite:,}")
    return results
