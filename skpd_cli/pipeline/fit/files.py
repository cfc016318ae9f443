"""What a fit leaves behind: its record, with regions and warnings, and its files."""

import platform
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np

from skpd_cli import __version__
from skpd_cli.inference.crossval import HeldOut, intervals, mean_scores, scores
from skpd_cli.inference.specificity import Step
from skpd_cli.model.analysis import Analysis
from skpd_cli.model.fitted import Model
from skpd_cli.model.outcome import expit
from skpd_cli.model.procedure import Result
from skpd_cli.model.settings import Settings
from skpd_cli.pipeline.effects import Effect
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.records import FitRecord, Folds, Region
from skpd_cli.run.results import Results
from skpd_cli.run.tables import write_table
from skpd_cli.run.volumes import write_volume
from skpd_cli.system.files import fingerprint, write_arrays


@dataclass(frozen=True)
class Fitted:
    cohort: Cohort
    settings: Settings
    folds: Folds
    analysis: Analysis
    held: list[HeldOut]
    """One for each repeat."""
    steps: list[Step]
    """Of the test of specificity; none where the model has no such test."""
    means: np.ndarray
    effects: list[Effect]


def describe(fitted: Fitted, command: Sequence[str]) -> FitRecord:
    cohort, settings, held = fitted.cohort, fitted.settings, fitted.held
    model, result, regions = fitted.analysis.model, fitted.analysis.result, _describe_regions(fitted)
    y, family, folds = cohort.response(settings.family), settings.family, fitted.folds
    accuracy = mean_scores(held, y, family) if held else {}
    bounds = intervals(held, y, family, cohort.sample.groups, settings.seed) if held else {}
    each = [scores(own, y, family)["cv_auc" if family == "binomial" else "cv_r2"] for own in held]
    key = FitRecord.make_key(cohort.record.fingerprint, settings, folds)
    return FitRecord(
        key=key,
        fingerprint=fingerprint(key, f"{result.statistic:.5g}", [region.voxels for region in regions]),
        cohort=cohort.record.fingerprint,
        outcome=cohort.outcome.name,
        classes=_classes(cohort) if settings.family == "binomial" else None,
        covariates=[variable.name for variable in cohort.covariates],
        n_subjects=cohort.n,
        n_regions=len(regions),
        cv_r2=accuracy.get("cv_r2"),
        cv_auc=accuracy.get("cv_auc"),
        cv_r2_total=accuracy.get("cv_r2_total"),
        cv_auc_covariates=accuracy.get("cv_auc_covariates"),
        cv_r2_background=accuracy.get("cv_r2_background"),
        cv_r2_both=accuracy.get("cv_r2_both"),
        cv_auc_background=accuracy.get("cv_auc_background"),
        cv_auc_both=accuracy.get("cv_auc_both"),
        cv_r2_interval=bounds.get("cv_r2"),
        cv_r2_background_interval=bounds.get("cv_r2_background"),
        cv_r2_both_interval=bounds.get("cv_r2_both"),
        cv_auc_interval=bounds.get("cv_auc"),
        cv_auc_background_interval=bounds.get("cv_auc_background"),
        cv_auc_both_interval=bounds.get("cv_auc_both"),
        cv_each=each if len(each) > 1 else None,
        statistic=result.statistic,
        regions=regions,
        rank=model.rank,
        combination=result.combination,
        whole_blocks=result.whole_blocks,
        lambda_=[solution.lam for solution in result.solutions],
        settings=settings,
        cv=folds.count,
        cv_repeats=folds.repeats if folds.repeats > 1 else None,
        cv_by=folds.by,
        cv_by_key=folds.key,
        has_scores=True,
        converged=not result.unconverged and all(own.converged for own in held),
        warnings=_warnings(settings, model, result, held, accuracy),
        command=list(command),
        versions={"skpd-cli": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("numpy", "scipy", "nibabel", "nilearn", "scikit-learn")},
    )


def write_fit(run: RunFolder, fitted: Fitted, results: Results) -> None:
    """Every file of `RunFolder.fit_files`."""
    cohort, held, record, analysis = fitted.cohort, next(iter(fitted.held), None), results.fit, fitted.analysis
    model, result, extents, affine = analysis.model, analysis.result, analysis.extents, cohort.recipe.target.affine
    labels, arrays = extents.labels.astype(np.int16), model.to_arrays()
    if analysis.with_background is not None:
        arrays |= analysis.with_background.to_arrays() | {"region_scores": extents.scores}
    if extents.probability is not None and extents.owners is not None:
        arrays |= {"probability": extents.probability, "owners": extents.owners}
        write_volume(run.probability, extents.probability, affine)
    write_arrays(run.model, **arrays, labels=labels, region_means=fitted.means, fit=np.array(record.fingerprint))
    write_volume(run.coef, model.coef.astype(np.float32), affine)
    write_volume(run.labels, labels, affine)
    write_volume(run.mask, labels > 0, affine)
    steps = (
        {
            "grid": grid,
            "lambda": step.lam,
            "criterion": step.criterion,
            "chosen": int(step.lam == solution.lam),
        }
        for grid, solution in enumerate(result.solutions)
        for step in solution.path
    )
    write_table(run.tuning, ["grid", "lambda", "criterion", "chosen"], steps)
    if held is not None:
        link = expit if record.classes else np.asarray
        columns = {
            "id": cohort.variables["ids"],
            "fold": held.folds + 1,
            "outcome": cohort.response(record.settings.family),
            "prediction": link(held.eta),
            "covariates_only": link(held.baseline),
        }
        if held.background is not None and held.both is not None:
            columns |= {"background": link(held.background), "both": link(held.both)}
        _write_columns(run.heldout, columns)
    if record.has_scores:
        means = {f"region_{label}": own for label, own in enumerate(fitted.means, 1)}
        _write_columns(run.scores, {"id": cohort.variables["ids"], **means})
    results.write_table(run.regions)
    record.write(run.fit)


def _write_columns(path: Path, columns: dict[str, np.ndarray]) -> None:
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    write_table(path, list(columns), (dict(zip(columns, row, strict=True)) for row in rows))


def _classes(cohort: Cohort) -> list[str]:
    return list(cohort.outcome.levels) or [f"{value:g}" for value in np.unique(cohort.variables["outcome"])]


def _warnings(
    settings: Settings, model: Model, result: Result, held: list[HeldOut], accuracy: dict[str, float]
) -> list[str]:
    notes = [result.convergence_warning()] if result.unconverged else []
    if not all(own.converged for own in held) and not notes:
        notes.append("The solver did not converge in every cross-validation fold; its last iterates were used.")
    gain = accuracy.get("cv_r2", accuracy.get("cv_auc", 1) - accuracy.get("cv_auc_covariates", 0))
    if model.rank and gain <= 0:
        notes.append("The images do not improve the held-out predictions, so these regions may be noise. Test them.")
    if settings.rank != "auto" and 0 < model.rank < int(settings.rank) and settings.activation == "identity":
        notes.append(f"Only {model.rank} of the {settings.rank} terms kept any weight; the others were dropped.")
    if settings.preset != "paper" and settings.lam and min(settings.lam) >= 1:
        notes.append("--lambda is a share of the smallest λ that selects nothing, so from 1 up no region is found.")
    return notes


def _describe_regions(fitted: Fitted) -> list[Region]:
    space, regions = fitted.cohort.recipe.target, []
    voxel = abs(float(np.linalg.det(space.affine)))
    steps = {step.region: (number, step.statistic) for number, step in enumerate(fitted.steps, 1)}
    for k, own in enumerate(fitted.analysis.extents.regions):
        x, y, z = (space.affine @ [*[*own.peak, 0, 0][:3], 1])[:3].round(2) + 0.0
        number, statistic = steps.get(k, (None, None))
        bounds, effect = own.voxels_interval, fitted.effects[k] if fitted.effects else None
        regions.append(
            Region(
                region=k + 1,
                x=float(x),
                y=float(y),
                z=float(z),
                volume_mm3=round(own.voxels * voxel, 2),
                sign=own.sign,
                stability=own.stability,
                statistic=own.statistic,
                voxels=own.voxels,
                peak_voxel=own.peak.tolist(),
                extent=None if bounds is None else own.extent,
                volume_mm3_interval=None if bounds is None else [round(count * voxel, 2) for count in bounds],
                specific_step=number,
                specific_statistic=statistic,
                effect=effect.size[0] if effect else None,
                effect_interval=effect.size[1:] if effect else None,
                variance_added=effect.variance_added[0] if effect else None,
                variance_added_interval=effect.variance_added[1:] if effect else None,
            )
        )
    return regions
