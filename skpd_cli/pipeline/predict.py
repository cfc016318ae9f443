"""Scores for new images, through the stored preprocessing."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.images.pieces import Reader
from skpd_cli.cohort.images.reader import Image, open_images, open_stack, warn_of_doubts
from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.images.sources import find_images, image_stem
from skpd_cli.cohort.quality import ScaleCheck
from skpd_cli.cohort.study import NO_IMAGE, Pairing, report_exclusions
from skpd_cli.cohort.tables.table import read_table
from skpd_cli.cohort.tables.values import Rules, Values
from skpd_cli.cohort.tables.variables import encode_new
from skpd_cli.model.fitted import Model, WithBackground
from skpd_cli.model.outcome import expit
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder
from skpd_cli.run.records import FitRecord
from skpd_cli.system.errors import InputError, some
from skpd_cli.system.parallel import single_blas_thread
from skpd_cli.system.progress import log, progress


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
) -> list[dict[str, Any]]:
    """A row for each image: `id`, `file` and `prediction`; for two classes a probability, and `class`."""
    run = RunFolder(out)
    cohort, fit, recipe, model = run.read(lambda: _load(run, background))
    paths = find_images(images, images_from)
    if table is not None:
        content = read_table(Path(table), [*fit.covariates, *filter(None, [id_column, image_column])], encoding, sheet)
        values = Values(content, rules or Rules(), earlier=cohort.record.rules)
        ids, opened, covariates = _pair(cohort, values, paths, id_column, image_column)
    elif fit.covariates:
        raise InputError(
            f"The fit used the covariates {some(fit.covariates)}. Give their values for the new images with --table."
        )
    else:
        opened = (open_stack(paths[0]) if len(paths) == 1 else None) or open_images(paths)
        ids = [image_stem(image.path.name) if image.volume is None else str(image.volume + 1) for image in opened]
        covariates = np.empty((len(opened), 0))
    eta = _scores(recipe, ScaleCheck(recipe, cohort.store), model, opened, jobs) + covariates @ model.covariate_coef
    rows = [
        {"id": id, "file": image.name, "prediction": float(value)}
        for id, image, value in zip(ids, opened, eta, strict=True)
    ]
    if fit.classes:
        for row, value in zip(rows, eta, strict=True):
            row |= {"prediction": float(expit(value)), "class": fit.classes[int(value > 0)]}
    return rows


def _load(run: RunFolder, background: bool) -> tuple[Cohort, FitRecord, Recipe, Model | WithBackground]:
    cohort, fit = run.require_fit()
    if background and not fit.settings.background:
        raise InputError(
            f"--background: the fit in {run.root} has none. Drop the option, or fit the default linear model with "
            "`skpd fit --force`."
        )
    return cohort, fit, cohort.recipe, (WithBackground if background else Model).from_arrays(run.model_arrays(fit))


def _pair(
    cohort: Cohort, values: Values, paths: Sequence[Path], id_column: str | None, image_column: str | None
) -> tuple[list[str], list[Image], np.ndarray]:
    table = values.table
    columns = [table.index(variable.name, "a covariate of the fit") for variable in cohort.covariates]
    pairing = Pairing(table, paths, id_column, image_column, {*columns, *table.find(cohort.outcome.name)})
    rows, excluded = pairing.complete_rows(values, columns)
    report_exclusions([entry for entry in excluded if entry.reason != NO_IMAGE])
    if not rows:
        raise InputError(f"No image has a complete row in {table.path}. Fill in the covariates.")
    terms = encode_new(values, cohort.covariates, columns, rows, cohort.variables["covariates"])
    return [pairing.match.ids[row] for row in rows], pairing.images(rows), terms


def _scores(
    recipe: Recipe, scales: ScaleCheck, model: Model | WithBackground, images: Sequence[Image], jobs: int
) -> np.ndarray:
    first = images[0]
    if recipe.spatial != (first.affine is not None) or (not recipe.spatial and first.shape != recipe.source.shape):
        wanted = (
            "image files in the same space"
            if recipe.spatial
            else f"a .npy stack of shape (subjects, {some(recipe.source.shape)})"
        )
        raise InputError(f"{first.path} does not suit this fit. Give {wanted}.")
    warn_of_doubts(images)
    reader = Reader(images, jobs, recipe.source)
    reader.report_strays()

    def score(index: int) -> tuple[float, bool, int]:
        piece = reader.piece(index)
        image = recipe.apply(piece, images[index].name)
        scales.add(index, piece, image)
        return model.score(image), bool(image.any()), piece.not_finite

    results = []
    with single_blas_thread(), progress("Predicting", len(images)) as advance:
        for result in reader.each(score, range(len(images))):
            results.append(result)
            advance(1)
    scales.warn([image.name for image in images])
    if empty := [image.name for image, result in zip(images, results, strict=True) if not result[1]]:
        log.warning("Empty on the analysis grid; are they in the fit's space? %s", some(empty))
    if not_finite := sum(result[2] for result in results):
        log.warning("%s NaN or infinite voxels set to 0.", f"{not_finite:,}")
    return np.array([result[0] for result in results])
