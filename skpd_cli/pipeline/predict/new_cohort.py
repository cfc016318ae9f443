"""How a fit does in a new cohort whose table holds the outcome."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.cohort.tables.values import Values, category
from skpd_cli.cohort.tables.variables import encode, numbered
from skpd_cli.inference.crossval import HeldOut, intervals, scores
from skpd_cli.inference.effects import slopes
from skpd_cli.model.outcome import FAMILIES, Sample
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.records import FitRecord, RegionReplication, ReplicationRecord
from skpd_cli.system.errors import InputError, some

_SPARE = 5
"""Subjects needed beyond the covariates and the regions."""


@dataclass(frozen=True)
class NewCohort:
    """`means` is (regions, n), in the SDs of the fit's cohort."""

    values: Values
    rows: list[int]
    files: list[str]
    covariates: np.ndarray
    eta: np.ndarray
    means: np.ndarray


def replicate(cohort: Cohort, fit: FitRecord, new: NewCohort, known_files: set[str]) -> ReplicationRecord:
    """The regions were chosen elsewhere, so plain p-values hold. Nothing is refitted for the accuracy."""
    values, family = new.values, fit.settings.family
    column = values.table.index(fit.outcome, "the outcome")
    scored = np.flatnonzero([cell is not None for cell in values.cells(column, new.rows)])
    rows, covariates = [new.rows[k] for k in scored], new.covariates[scored]
    if len(rows) < (least := covariates.shape[1] + fit.n_regions + _SPARE):
        raise InputError(f"{values.table.path}: {len(rows)} subjects have '{fit.outcome}', and {least} are needed.")
    y = _outcome(cohort, fit, values, column, rows)
    related = values.table.find(cohort.record.groups) if cohort.record.groups else []
    groups = None
    if related:  # a subject without a group is one of its own
        codes = numbered(values, related[0], rows)
        groups = np.unique(np.where(codes < 0, -1 - np.arange(len(rows)), codes), return_inverse=True)[1]

    gamma = FAMILIES[family](cohort.response(family), cohort.sample).null.gamma
    sample = Sample(np.ones(len(y)), covariates, groups)
    held = HeldOut(np.zeros(len(y)), new.eta[scored], sample.columns @ gamma, True)
    accuracy, bounds = scores(held, y, family), intervals([held], y, family, groups, fit.settings.seed)
    regions = []
    if fit.regions:
        found, link = slopes(new.means[:, scored], y, sample, family), np.exp if fit.classes else np.asarray
        regions = [
            RegionReplication(
                region=region.region,
                effect=float(link(np.clip(value, -700, 700) if fit.classes else value)),
                effect_interval=link(np.clip(interval, -700, 700) if fit.classes else interval).tolist(),
                p=float(p),
                same_sign=bool(value * region.sign > 0),
            )
            for region, value, interval, p in zip(
                fit.regions, found.values, found.intervals, found.p_values, strict=True
            )
        ]
    return ReplicationRecord(
        fit=fit.fingerprint,
        outcome=fit.outcome,
        n_subjects=len(y),
        n_in_fit=sum(new.files[k] in known_files for k in scored),
        r2=accuracy.get("cv_r2"),
        r2_interval=bounds.get("cv_r2"),
        auc=accuracy.get("cv_auc"),
        auc_interval=bounds.get("cv_auc"),
        auc_covariates=accuracy.get("cv_auc_covariates"),
        correlation=_partial_correlation(held.eta, y, sample),
        regions=regions,
    )


def _outcome(cohort: Cohort, fit: FitRecord, values: Values, column: int, rows: list[int]) -> np.ndarray:
    table, known = values.table, cohort.variables["outcome"]
    if fit.classes is None:
        y = encode(values, cohort.outcome, column, rows, known)[:, 0]
    else:
        cells, classes = [category(cell or "") for cell in values.cells(column, rows)], list(map(category, fit.classes))
        if unknown := sorted(set(cells) - set(classes)):
            raise InputError(
                f"{table.path}: column '{fit.outcome}' holds {some(unknown)}, but the fit knows only {some(classes)}. "
                "Map them with --recode."
            )
        y = 1.0 * (np.array(cells) == classes[1])
    if not np.ptp(y):
        raise InputError(f"{table.path}: '{fit.outcome}' is the same for all the new subjects.")
    return y


def _partial_correlation(eta: np.ndarray, y: np.ndarray, sample: Sample) -> float | None:
    """Unlike R², it does not suffer if the new cohort's scores or images are shifted or scaled."""
    first, second = sample.whiten(eta), sample.whiten(y)
    if np.linalg.norm(first) <= 1e-9 * np.linalg.norm(eta) or not second.any():
        return None
    return float(first @ second / np.linalg.norm(first) / np.linalg.norm(second))
