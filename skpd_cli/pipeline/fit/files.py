"""What a fit leaves behind: its record, with regions and warnings, and its files."""

import platform
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli import __version__
from skpd_cli.inference.crossval import HeldOut, bootstrap_intervals
from skpd_cli.inference.effects import Effect
from skpd_cli.inference.emptiness import share_within_groups
from skpd_cli.inference.p_values import Observed
from skpd_cli.model.analysis import Analysis
from skpd_cli.model.families import family_named
from skpd_cli.model.influence import is_thin
from skpd_cli.model.settings import Settings
from skpd_cli.model.working.outcome import Choice
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.records.fit import FitRecord, Folds, Region
from skpd_cli.run.results import Results
from skpd_cli.run.tables import write_table
from skpd_cli.run.volumes import write_volume
from skpd_cli.system.errors import plural
from skpd_cli.system.files import fingerprint, write_arrays

_MOST_WITHIN = 0.5


@dataclass(frozen=True)
class Fitted:
    cohort: Cohort
    settings: Settings
    folds: Folds
    analysis: Analysis
    observed: Observed
    means: np.ndarray
    affected: list[int] | None
    effects: list[Effect]
    held_out: Sequence[HeldOut] = ()  # one for each repeat

    @property
    def target(self) -> np.ndarray:
        """What is predicted."""
        family = self.settings.family
        return family_named(family).target(self.cohort.response(family), self.cohort.sample.design)


def describe(fitted: Fitted, command: Sequence[str]) -> FitRecord:
    cohort = fitted.cohort
    settings = fitted.settings
    folds = fitted.folds
    result = fitted.analysis.result
    regions = [_describe_region(fitted, k) for k in range(len(fitted.analysis.extents.regions))]
    key = FitRecord.make_key(cohort.record.fingerprint, settings, folds)
    record = FitRecord(
        key=key,
        fingerprint=fingerprint(key, f"{result.statistic:.5g}", [region.voxels for region in regions]),
        cohort=cohort.record.fingerprint,
        outcome=cohort.outcome.name,
        classes=family_named(settings.family).class_names(cohort.variables["outcome"], cohort.outcome.levels),
        covariates=[variable.name for variable in cohort.covariates],
        n_subjects=cohort.n,
        n_regions=len(regions),
        **_working_model(fitted),
        paired=cohort.record.paired or None,
        lesions=cohort.record.lesions or None,
        design_advice=_design_advice(fitted),
        **_accuracies(fitted),
        statistic=result.statistic,
        regions=regions,
        rank=fitted.analysis.model.rank,
        combination=result.combination,
        whole_blocks=result.whole_blocks,
        lambda_=[solution.lam for solution in result.solutions],
        settings=settings,
        cv=folds.count,
        cv_repeats=folds.repeats if folds.repeats > 1 else None,
        cv_by=folds.by,
        cv_by_key=folds.key,
        has_scores=True,
        converged=not result.unconverged and all(held.converged for held in fitted.held_out),
        warnings=[result.convergence_warning()] if result.unconverged else [],
        command=list(command),
        versions={"skpd-cli": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("numpy", "scipy", "nibabel", "nilearn", "scikit-learn")},
    )
    return replace(record, warnings=_warnings(record))


def write_fit(run: RunFolder, fitted: Fitted, results: Results) -> None:
    """Every file of the command "fit" in `run/outputs.py`."""
    record = results.fit
    analysis = fitted.analysis
    extents = analysis.extents
    affine = fitted.cohort.recipe.target.affine
    ids = fitted.cohort.variables["ids"]
    labels = extents.labels.astype(np.int16)
    arrays = analysis.model.to_arrays()
    if analysis.with_background is not None:
        arrays |= analysis.with_background.to_arrays() | {"region_scores": extents.signals}
    if extents.probability is not None and extents.owners is not None:
        arrays |= {"probability": extents.probability, "owners": extents.owners}
        write_volume(run.probability, extents.probability, affine)
    for label, region in enumerate(extents.regions, 1):
        if region.outlines is not None:
            arrays[f"outlines_{label}"] = region.outlines
    write_arrays(run.model, **arrays, labels=labels, region_means=fitted.means, fit=np.array(record.fingerprint))
    write_volume(run.coef, analysis.model.coef.astype(np.float32), affine)
    write_volume(run.labels, labels, affine)
    write_volume(run.mask, labels > 0, affine)
    points = (
        {"grid": grid, "lambda": point.lam, "criterion": point.criterion, "chosen": int(point.lam == solution.lam)}
        for grid, solution in enumerate(analysis.result.solutions)
        for point in solution.path
    )
    write_table(run.tuning, ["grid", "lambda", "criterion", "chosen"], points)
    if fitted.held_out:
        held = fitted.held_out[0]
        columns = {"id": ids, "fold": held.folds + 1, "outcome": fitted.target}
        etas = {
            "prediction": held.eta,
            "covariates_only": held.baseline,
            "background": held.background,
            "both": held.both,
        }
        columns |= {name: record.family.mean(eta) for name, eta in etas.items() if eta is not None}
        _write_columns(run.heldout, columns)
    if record.has_scores:
        means = {f"region_{label}": mean for label, mean in enumerate(fitted.means, 1)}
        _write_columns(run.scores, {"id": ids, **means})
    results.write_table(run.regions)
    record.write(run.fit)


def _write_columns(path: Path, columns: dict[str, np.ndarray]) -> None:
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    write_table(path, list(columns), (dict(zip(columns, row, strict=True)) for row in rows))


def _working_model(fitted: Fitted) -> dict[str, Any]:
    """The fields of the record."""
    choice = fitted.analysis.tested.working.choice
    for_regions = fitted.analysis.search.working.choice
    lam = fitted.analysis.search.procedure.settings.lam
    owners = [variable.name for variable in fitted.cohort.covariates for _ in range(variable.n_columns)]
    return {
        "transform": choice.transform,
        "working_model": None if choice == Choice() else choice,
        "working_model_for_regions": None if for_regions == choice else for_regions,
        "lambda_relaxed": None if lam == fitted.settings.lam else lam[0],
        "curved": [name for name, knots in zip(owners, choice.knots, strict=False) if knots] or None,
    }


def _design_advice(fitted: Fitted) -> str | None:
    cohort = fitted.cohort
    if cohort.record.paired or not cohort.record.groups:
        return None
    share = share_within_groups(fitted.target, cohort.sample)
    if share <= _MOST_WITHIN:
        return None
    return (
        f"{share:.0%} of the variance of '{cohort.outcome.name}' lies within the groups, and permutations only "
        "exchange whole groups. If they are subjects with several scans, --paired in place of --groups tests the "
        "differences within subjects."
    )


def _accuracies(fitted: Fitted) -> dict[str, Any]:
    """The fields of the record: means over the repeats, and intervals for the models with images."""
    if not fitted.held_out:
        return {}
    family = family_named(fitted.settings.family)
    y = fitted.target
    repeats = [held.accuracies(y, family) for held in fitted.held_out]
    found: dict[str, Any] = {key: float(np.mean([repeat[key] for repeat in repeats])) for key in repeats[0]}
    intervals = bootstrap_intervals(fitted.held_out, y, family, fitted.cohort.design(), fitted.settings.seed)
    main = f"cv_{family.measure}"
    found |= {f"{key}_interval": intervals.get(key) for key in (main, f"{main}_background", f"{main}_both")}
    if len(repeats) > 1:
        found["cv_each"] = [repeat[main] for repeat in repeats]
    return found


def _warnings(fit: FitRecord) -> list[str]:
    settings = fit.settings
    notes = [*fit.warnings, *filter(None, [fit.design_advice])]
    notes += [_thin_evidence(fit, region.region, region.rests_on) for region in fit.regions if region.rests_on]
    if not fit.converged and not fit.warnings:
        notes.append("The solver did not converge in every cross-validation fold; its last iterates were used.")
    if fit.rank and fit.accuracy and fit.accuracy.value <= (fit.accuracy.covariates or 0):
        notes.append("The images do not improve the held-out predictions, so these regions may be noise. Test them.")
    if settings.rank != "auto" and 0 < fit.rank < int(settings.rank) and settings.solver.linear:
        notes.append(f"Only {fit.rank} of the {settings.rank} terms kept any weight; the others were dropped.")
    if not settings.solver.absolute_lambda and settings.lam and min(settings.lam) >= 1:
        notes.append("--lambda is a share of the smallest λ that selects nothing, so from 1 up no region is found.")
    return notes


def _thin_evidence(fit: FitRecord, label: int, subjects: list[str]) -> str:
    barred = is_thin(subjects) and fit.settings.background and fit.settings.flexible_covariates
    return (
        f"Region {label} rests on {plural(len(subjects), 'subject')}: without {', '.join(subjects)} it is gone. "
        f"{'So it cannot be called specific. ' if barred else ''}Check those images and scores."
    )


def _describe_region(fitted: Fitted, k: int) -> Region:
    extent = fitted.analysis.extents.regions[k]
    affine = fitted.cohort.recipe.target.affine
    voxel_volume = abs(float(np.linalg.det(affine)))
    peak = [*extent.peak, 0, 0][:3]  # an array may have fewer axes than three
    x, y, z = (affine @ [*peak, 1])[:3].round(2) + 0.0
    region = Region(
        region=k + 1,
        x=float(x),
        y=float(y),
        z=float(z),
        volume_mm3=round(extent.voxels * voxel_volume, 2),
        sign=extent.sign,
        stability=extent.stability,
        statistic=extent.statistic,
        voxels=extent.voxels,
        peak_voxel=extent.peak.tolist(),
    )
    if extent.voxels_interval is not None:
        volumes = [round(count * voxel_volume, 2) for count in extent.voxels_interval]
        region = replace(region, extent=extent.shape, volume_mm3_interval=volumes)
    for round_, weakest in enumerate(fitted.observed.eliminations, 1):
        if weakest.region == k:
            region = replace(region, specific_step=round_, specific_statistic=weakest.statistic)
    if extent.mirror_of is not None:
        region = replace(region, mirror_of=extent.mirror_of + 1)
    for mirror in fitted.observed.mirrors:
        if mirror.region == k:
            counterpart = None if mirror.counterpart is None else mirror.counterpart + 1
            region = replace(region, counterpart=counterpart, mirror_statistic=mirror.adds)
            region = replace(region, sides_statistic=mirror.difference)
    if fitted.affected is not None:
        region = replace(region, n_affected=fitted.affected[k])
    if units := fitted.observed.resting[k]:
        ids = fitted.cohort.variables["ids"]
        members = [ids[fitted.cohort.sample.design.units == unit].tolist() for unit in units]
        region = replace(region, rests_on=[" + ".join(dict.fromkeys(names)) for names in members])
    if fitted.effects:
        size, *size_interval = fitted.effects[k].size
        added, *added_interval = fitted.effects[k].variance_added
        region = replace(region, effect=size, effect_interval=size_interval)
        region = replace(region, variance_added=added, variance_added_interval=added_interval)
    return region
