"""What a fit leaves behind: its record, with regions and warnings, and its files."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli import __version__
from skpd_cli.cohort.tables.categories import coded_outcome
from skpd_cli.cohort.tables.table import fold
from skpd_cli.inference.analysis import Analysis
from skpd_cli.inference.crossval import HeldOut, bootstrap_intervals
from skpd_cli.inference.differences import Difference
from skpd_cli.inference.emptiness import share_within_groups
from skpd_cli.inference.named import NamedSignal
from skpd_cli.kronecker.fitted import Model
from skpd_cli.kronecker.settings import Settings
from skpd_cli.outcomes.families import family_named
from skpd_cli.outcomes.influence import is_thin
from skpd_cli.outcomes.working import Choice
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.records.fit import FitRecord, FoldAccuracy, Folds, Questions
from skpd_cli.run.results import Results
from skpd_cli.run.tables import write_table
from skpd_cli.system.errors import plural
from skpd_cli.system.files import fingerprint, write_arrays

_MOST_WITHIN = 0.5


@dataclass(frozen=True)
class Fitted:
    cohort: Cohort
    settings: Settings
    folds: Folds
    analysis: Analysis
    arrays: dict[str, np.ndarray]
    means: np.ndarray
    affected: list[int] | None
    questions: Questions | None
    named: list[NamedSignal] | None
    by_level: list[Difference] | None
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
    result = fitted.analysis.search.result
    findings = fitted.analysis.findings
    regions = findings.regions
    if fitted.affected is not None:
        regions = [replace(region, n_affected=count) for region, count in zip(regions, fitted.affected, strict=True)]
    key = FitRecord.make_key(cohort.record.fingerprint, settings, folds, fitted.questions)
    record = FitRecord(
        key=key,
        fingerprint=fingerprint(key, f"{result.statistic:.5g}", [region.voxels for region in regions]),
        cohort=cohort.record.fingerprint,
        outcome=cohort.outcome.name,
        classes=family_named(settings.family).class_names(cohort.variables["outcome"], cohort.outcome.levels),
        covariates=[variable.name for variable in cohort.covariates],
        n_subjects=cohort.n,
        n_regions=len(regions),
        procedure="posterior" if settings.solver.has_posterior else "blocks",
        **_working_model(fitted),
        paired=cohort.record.paired or None,
        lesions=cohort.record.lesions or None,
        surface=cohort.record.surface,
        design_advice=_design_advice(fitted),
        **_accuracies(fitted),
        statistic=result.statistic,
        regions=regions,
        questions=fitted.questions,
        named=fitted.named,
        named_sets=list(findings.sets) or None,
        by_level=fitted.by_level,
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
        chains_agree=None if findings.null_model is None else findings.chains_agree,
        warnings=[result.convergence_warning()] if result.unconverged else [],
        command=list(command),
        versions={"skpd-cli": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("numpy", "scipy", "numba", "nibabel", "nilearn", "scikit-learn")},
    )
    return replace(record, warnings=[*_codes_as_amounts(fitted), *_warnings(record)])


def model_arrays(analysis: Analysis) -> dict[str, np.ndarray]:
    """What `model.npz` holds of an analysis."""
    findings = analysis.findings
    maps = findings.maps
    arrays = analysis.model.to_arrays() | analysis.thresholds | {"labels": maps.labels.astype(np.int16)}
    for part in (analysis.with_background, findings.null_model):
        arrays |= {} if part is None else part.to_arrays()
    if maps.probability is not None and maps.owners is not None:
        arrays |= {"probability": maps.probability, "owners": maps.owners}
    return arrays | {f"draws_{label}": draws for label, draws in maps.draws.items()}


def write_from_model(run: RunFolder, cohort: Cohort, results: Results, arrays: Mapping[str, np.ndarray]) -> None:
    """The files that follow from `fit.json` and `model.npz`."""
    if results.fit.has_probability:
        cohort.write_map(run.probability, arrays["probability"])
    cohort.write_map(run.coef, Model.from_arrays(arrays).coef.astype(np.float32))
    cohort.write_map(run.labels, arrays["labels"])
    cohort.write_map(run.mask, arrays["labels"] > 0)
    if results.fit.has_scores:
        means = {f"region_{label}": mean for label, mean in enumerate(arrays["region_means"], 1)}
        _write_columns(run.scores, {"id": cohort.variables["ids"], **means})
    results.write_tables(run)


def write_fit(run: RunFolder, fitted: Fitted, results: Results) -> None:
    """Every file of the command "fit" in `run/outputs.py`."""
    record = results.fit
    ids = fitted.cohort.variables["ids"]
    arrays = fitted.arrays | {"region_means": fitted.means, "fit": np.array(record.fingerprint)}
    write_arrays(run.model, **arrays)
    write_from_model(run, fitted.cohort, results, arrays)
    points = (
        {"grid": grid, "lambda": point.lam, "criterion": point.criterion, "chosen": int(point.lam == solution.lam)}
        for grid, solution in enumerate(fitted.analysis.search.result.solutions)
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
    record.write(run.fit)


def _write_columns(path: Path, columns: dict[str, np.ndarray]) -> None:
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    write_table(path, list(columns), (dict(zip(columns, row, strict=True)) for row in rows))


def _working_model(fitted: Fitted) -> dict[str, Any]:
    """The fields of the record."""
    choice = fitted.analysis.search.working.choice
    owners = [variable.name for variable in fitted.cohort.covariates for _ in range(variable.n_columns)]
    return {
        "transform": choice.transform,
        "working_model": None if choice == Choice() else choice,
        "curved": [name for name, knots in zip(owners, choice.knots, strict=False) if knots] or None,
    }


def _codes_as_amounts(fitted: Fitted) -> list[str]:
    name = fitted.cohort.outcome.name
    is_real = any(fold(rule).startswith(f"{fold(name)}:") for rule in fitted.cohort.record.rules.real)
    if is_real or not family_named(fitted.settings.family).least_squares:
        return []
    return list(filter(None, [coded_outcome(name, fitted.cohort.variables["outcome"])]))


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
    keys = [main + ending for ending in ("", "_background", "_both", "_gain")]
    found |= {f"{key}_interval": intervals[key] for key in keys if key in intervals}
    if fitted.folds.by:
        held = fitted.held_out[0]
        found["cv_folds"] = []
        for code, level in enumerate(fitted.cohort.levels(fitted.folds.by, "--cv-by")):
            members = np.flatnonzero(held.folds == code)
            accuracy = held.accuracies(y, family, members)[main] if np.ptp(y[members]) else None
            found["cv_folds"].append(FoldAccuracy(level, len(members), accuracy))
    if len(repeats) > 1:
        found["cv_each"] = [repeat[main] for repeat in repeats]
    return found


def _warnings(fit: FitRecord) -> list[str]:
    settings = fit.settings
    notes = [*fit.warnings, *filter(None, [fit.design_advice])]
    resting = {f"Region {region.region}": region.rests_on for region in fit.regions}
    resting |= {
        f"The signal '{fit.named[each.members[0]].name}'": each.rests_on for each in fit.named_sets or () if fit.named
    }
    notes += [_thin_evidence(fit, what, subjects) for what, subjects in resting.items() if subjects]
    if not fit.converged and not fit.warnings:
        notes.append("The solver did not converge in every cross-validation fold; its last iterates were used.")
    if fit.chains_agree is False:
        notes.append(
            "The posterior's chains still disagree after their longest run, so the regions' chances and outlines are "
            "rough. Fit with another --seed into another folder, and trust only what both fits show."
        )
    if fit.rank and fit.accuracy and fit.accuracy.value <= (fit.accuracy.covariates or 0):
        notes.append("SKPD's blocks do not improve the held-out predictions, so its candidates may be noise.")
    if settings.rank != "auto" and 0 < fit.rank < int(settings.rank) and settings.solver.linear:
        notes.append(f"Only {fit.rank} of the {settings.rank} terms kept any weight; the others were dropped.")
    if not settings.solver.absolute_lambda and settings.lam and min(settings.lam) >= 1:
        notes.append("--lambda is a share of the smallest λ that selects nothing, so from 1 up no region is found.")
    return notes


def _thin_evidence(fit: FitRecord, what: str, subjects: list[str]) -> str:
    barred = is_thin(subjects) and fit.has_background
    return (
        f"{what} rests on {plural(len(subjects), 'subject')}: without {', '.join(subjects)} it is gone. "
        f"{'So it cannot be called specific. ' if barred else ''}Check those images and scores."
    )
