"""How a fit does in a new cohort whose table holds the outcome."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.cohort.tables.values import Values, category
from skpd_cli.cohort.tables.variables import encode, numbered
from skpd_cli.inference.crossval import HeldOut, bootstrap_intervals, partial_correlation
from skpd_cli.inference.effects import slopes
from skpd_cli.inference.named import varies
from skpd_cli.inference.p_values import holm
from skpd_cli.outcomes.designs import study_design
from skpd_cli.outcomes.families.base import Outcome
from skpd_cli.outcomes.sample import Sample
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.records.derived import NamedReplication, RegionReplication, ReplicationRecord
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.system.errors import InputError, some

_SPARE = 5  # subjects needed beyond the covariates and the regions


@dataclass(frozen=True)
class NewCohort:
    """`means` is (regions, n), in the SDs of the fit's cohort."""

    values: Values
    rows: list[int]
    files: list[str]
    covariates: np.ndarray
    eta: np.ndarray
    means: np.ndarray
    subjects: np.ndarray | None = None  # a number for each scan, if the fit is of paired scans
    named: np.ndarray | None = None  # (signals, n), in the same SDs


def replicate(cohort: Cohort, fit: FitRecord, new: NewCohort, known_files: set[str]) -> ReplicationRecord:
    """The regions were chosen elsewhere, so plain p-values hold. Nothing is refitted for the accuracy."""
    values = new.values
    outcome = cohort.outcome
    column = values.table.index(outcome.column_name, "the outcome")
    cells = values.categories(column, new.rows)
    scored = np.flatnonzero([cell in outcome.levels if outcome.column else cell != "" for cell in cells])
    rows = [new.rows[k] for k in scored]
    least = new.covariates.shape[1] + fit.n_regions + _SPARE
    if len(rows) < least:
        raise InputError(f"{values.table.path}: {len(rows)} subjects have '{fit.outcome}', and {least} are needed.")
    y = _outcome(cohort, fit, values, column, rows)
    groups = None
    if new.subjects is not None:
        groups = new.subjects[scored]
    elif cohort.record.groups and values.table.find(cohort.record.groups):
        codes = numbered(values, values.table.find(cohort.record.groups)[0], rows)
        groups = np.where(codes < 0, -1 - np.arange(len(rows)), codes)  # a subject without a group stands alone
    sample = Sample(study_design(new.covariates[scored], groups, paired=new.subjects is not None))
    family = fit.family
    y = family.target(y, sample.design)
    if sample.n < least or not np.ptp(y):
        raise InputError(f"{values.table.path}: too few subjects have scans that differ in '{fit.outcome}'.")

    fitted = family(cohort.response(fit.settings.family), cohort.sample)
    baseline = family.on_own_scale(sample.columns @ fitted.null.gamma, fitted.thresholds(fitted.null.eta))
    held = HeldOut(np.zeros(len(y)), sample.design.centre(new.eta[scored]), baseline, True)
    accuracy = held.accuracies(y, family)
    bounds = bootstrap_intervals([held], y, family, sample.design, fit.settings.seed)
    found = slopes(new.means[:, scored], family(y, sample))
    regions = [
        RegionReplication(
            region=region.region,
            effect=float(family.effect(found.fit.coef[k])),
            effect_interval=family.effect(found.intervals[k]).tolist(),
            p=float(found.p_values[k]),
            same_sign=bool(found.fit.coef[k] * region.sign > 0),
        )
        for k, region in enumerate(fit.regions)
    ]
    return ReplicationRecord(
        fit=fit.fingerprint,
        outcome=fit.outcome,
        n_subjects=sample.design.n_units if sample.design.paired else len(y),
        n_scans=len(y) if sample.design.paired else None,
        n_in_fit=sum(new.files[k] in known_files for k in scored),
        r2=accuracy.get("cv_r2"),
        r2_interval=bounds.get("cv_r2"),
        auc=accuracy.get("cv_auc"),
        auc_interval=bounds.get("cv_auc"),
        auc_covariates=accuracy.get("cv_auc_covariates"),
        correlation=partial_correlation(held.eta, y, sample),
        regions=regions,
        named=_named(fit, new.named[:, scored], family(y, sample)) if fit.named and new.named is not None else None,
    )


def _named(fit: FitRecord, values: np.ndarray, outcome: Outcome) -> list[NamedReplication]:
    signals = fit.named or []
    no_effect = outcome.effect(np.zeros(1))[0]
    tested = [k for k in np.flatnonzero(varies(values, outcome.sample)).tolist() if signals[k].effect_alone is not None]
    found = [slopes(values[k, None], outcome) for k in tested]
    corrected = holm([float(each.p_values[0]) for each in found])
    rows = [NamedReplication(name=signal.name) for signal in signals]
    for k, each, p_fwe in zip(tested, found, corrected, strict=True):
        rows[k] = NamedReplication(
            name=signals[k].name,
            effect=float(outcome.effect(each.fit.coef[0])),
            effect_interval=outcome.effect(each.intervals[0]).tolist(),
            p=float(each.p_values[0]),
            p_fwe=p_fwe,
            same_sign=bool(each.fit.coef[0] * (signals[k].effect_alone - no_effect) > 0),
        )
    return rows


def _outcome(cohort: Cohort, fit: FitRecord, values: Values, column: int, rows: list[int]) -> np.ndarray:
    table = values.table
    if fit.classes is None:
        y = encode(values, cohort.outcome, column, rows, cohort.variables["outcome"])[:, 0]
    else:
        cells = [category(cell or "") for cell in values.cells(column, rows)]
        classes = [category(name) for name in fit.classes]
        if unknown := sorted(set(cells) - set(classes)):
            raise InputError(
                f"{table.path}: column '{fit.outcome}' holds {some(unknown)}, but the fit knows only {some(classes)}. "
                "Map them with --recode."
            )
        y = 1.0 * (np.array(cells) == classes[1])
    if not np.ptp(y):
        raise InputError(f"{table.path}: '{fit.outcome}' is the same for all the new subjects.")
    return y
