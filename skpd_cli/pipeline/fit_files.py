"""What a fit leaves behind: its record, with regions and warnings, and its files."""

import platform
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np

from skpd_cli import __version__
from skpd_cli.inference.crossval import HeldOut, scores
from skpd_cli.model.fitted import Model
from skpd_cli.model.outcome import expit
from skpd_cli.model.procedure import Result
from skpd_cli.model.settings import Settings
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.records import FitRecord, Region
from skpd_cli.run.results import Results
from skpd_cli.run.tables import write_table
from skpd_cli.run.volumes import write_volume
from skpd_cli.system.files import fingerprint, write_arrays


@dataclass(frozen=True)
class Fitted:
    cohort: Cohort
    settings: Settings
    cv: int
    model: Model
    result: Result
    held: HeldOut | None


def describe(fitted: Fitted, command: Sequence[str]) -> FitRecord:
    cohort, settings, result, held = fitted.cohort, fitted.settings, fitted.result, fitted.held
    regions = _describe_regions(cohort, fitted.model, result)
    accuracy = {} if held is None else scores(held, cohort.response(settings.family), settings.family)
    key = FitRecord.make_key(cohort.record.fingerprint, settings, fitted.cv)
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
        statistic=result.statistic,
        regions=regions,
        rank=fitted.model.rank,
        combination=result.combination,
        whole_blocks=result.whole_blocks,
        lambda_=[solution.lam for solution in result.solutions],
        settings=settings,
        cv=fitted.cv,
        converged=not result.unconverged and (held is None or held.converged),
        warnings=_warnings(settings, fitted.model, result, held, accuracy),
        command=list(command),
        versions={"skpd-cli": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("numpy", "scipy", "nibabel", "nilearn", "scikit-learn")},
    )


def write_fit(run: RunFolder, fitted: Fitted, results: Results) -> None:
    """Every file of `RunFolder.fit_files`."""
    cohort, model, result, held, record = fitted.cohort, fitted.model, fitted.result, fitted.held, results.fit
    affine = cohort.recipe.target.affine
    labels = (np.zeros(model.coef.shape) if result.maps is None else result.maps.labels).astype(np.int16)
    write_arrays(run.model, **model.to_arrays(), labels=labels, fit=np.array(record.fingerprint))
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
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        write_table(run.heldout, list(columns), (dict(zip(columns, row, strict=True)) for row in rows))
    results.write_table(run.regions)
    record.write(run.fit)


def _classes(cohort: Cohort) -> list[str]:
    return list(cohort.outcome.levels) or [f"{value:g}" for value in np.unique(cohort.variables["outcome"])]


def _warnings(
    settings: Settings, model: Model, result: Result, held: HeldOut | None, accuracy: dict[str, float]
) -> list[str]:
    notes = [result.convergence_warning()] if result.unconverged else []
    if held is not None and not held.converged and not notes:
        notes.append("The solver did not converge in every cross-validation fold; its last iterates were used.")
    gain = accuracy.get("cv_r2", accuracy.get("cv_auc", 1) - accuracy.get("cv_auc_covariates", 0))
    if model.rank and gain <= 0:
        notes.append("The images do not improve the held-out predictions, so these regions may be noise. Test them.")
    if settings.rank != "auto" and 0 < model.rank < int(settings.rank) and settings.activation == "identity":
        notes.append(f"Only {model.rank} of the {settings.rank} terms kept any weight; the others were dropped.")
    if settings.preset != "paper" and settings.lam and min(settings.lam) >= 1:
        notes.append("--lambda is a share of the smallest λ that selects nothing, so from 1 up no region is found.")
    return notes


def _describe_regions(cohort: Cohort, model: Model, result: Result) -> list[Region]:
    if result.maps is None:
        return []
    space, maps, regions = cohort.recipe.target, result.maps, []
    voxels = np.argwhere(maps.labels)
    owners = maps.labels[tuple(voxels.T)]
    for label, statistic in enumerate(result.statistics, 1):
        members = voxels[owners == label]
        at = tuple(members.T)
        # The weights are flat inside a block, so of equal voxels take the one nearest their middle.
        top = members[maps.weights[at] >= maps.weights[at].max() * (1 - 1e-6)]
        peak = top[np.square(top - top.mean(axis=0)).sum(axis=1).argmin()]
        x, y, z = (space.affine @ [*[*peak, 0, 0][:3], 1])[:3].round(2) + 0.0
        regions.append(
            Region(
                region=label,
                x=float(x),
                y=float(y),
                z=float(z),
                volume_mm3=round(len(members) * abs(float(np.linalg.det(space.affine))), 2),
                sign=1 if model.coef[at].sum() >= 0 else -1,
                stability=float(maps.votes[at].max()),
                statistic=float(statistic),
                voxels=len(members),
                peak_voxel=peak.tolist(),
            )
        )
    return regions
