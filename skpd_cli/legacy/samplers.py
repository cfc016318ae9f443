"""The draws of series that earlier releases began. A series must end with the sampler that began it, so these stay."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.outcomes.designs.independent import Sampler
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.parts import Parts
from skpd_cli.run.records.derived import Series, SeriesResult
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.system.errors import log

_SWEEPS = 60


class SwappingDesign(StudyDesign):
    """Random pairs trade labels at the model's odds. A rare class mixes slowly."""

    def label_sampler(self, y: np.ndarray, log_odds: np.ndarray, fitted: bool) -> Sampler:
        def draw(rng: np.random.Generator) -> np.ndarray:
            labels = y.copy()
            for sweep in range(_SWEEPS):
                order = np.lexsort((rng.random(self.n), self.strata))[sweep % 2 :]
                pairs = order[: len(order) // 2 * 2].reshape(-1, 2).T
                first, second = pairs
                odds = (log_odds[first] - log_odds[second]) * (labels[second] - labels[first])
                swapped = (rng.random(len(first)) < expit(odds)) & (self.strata[first] == self.strata[second])
                labels[pairs[:, swapped]] = labels[pairs[::-1, swapped]]
            return labels

        return draw


def with_sampler(run: RunFolder, fit: FitRecord, series: Series) -> Series:
    """In format 1 the draws are not keyed, and labels with covariates are swapped if this very series began so."""
    if series.method != "outcome":
        return series
    if fit.format_version > 1:
        keyed = replace(series, sampler="keyed")
        draws_labels = fit.classes and not fit.paired and fit.tests_specificity and fit.format_version > 2
        return replace(series, sampler="matched") if draws_labels and not _has_begun(run, keyed) else keyed
    if not (fit.classes and fit.covariates):
        return series
    if not _has_begun(run, series):
        return replace(series, sampler="exact")
    log.warning(
        "This series keeps the sampler that began it, which mixes slowly if a class is rare. "
        "Another --seed starts an exact one."
    )
    return series


def _has_begun(run: RunFolder, series: Series) -> bool:
    parts = Parts(run)
    result = SeriesResult.read_if_sound(run.permutation)
    begun = {plan.series.key for plan in parts.plans()} | ({result.key} if result else set())
    return series.key in begun or bool(parts.finished(series))


def design_of(series: Series, cohort: Cohort) -> StudyDesign:
    design = cohort.design(series.within, keyed=series.sampler in ("keyed", "matched"))
    if series.method == "outcome" and series.sampler is None:
        return SwappingDesign(design.covariates, design.strata)
    return design
