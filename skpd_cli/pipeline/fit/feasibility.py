"""Whether these subjects can support the settings and the folds. It is known before any image is stored."""

from dataclasses import replace

import numpy as np

from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.kronecker.procedure import INNER_FOLDS
from skpd_cli.kronecker.settings import Settings
from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.outcomes.families import family_named
from skpd_cli.outcomes.sample import Sample
from skpd_cli.outcomes.transforms import check_transform
from skpd_cli.run.records.fit import Folds
from skpd_cli.system.errors import InputError
from skpd_cli.system.files import fingerprint

_MOST_REPEATS = 1000
_SPARE_SUBJECTS = 4  # a training fold needs so many beyond its covariates


def check_folds(folds: Folds) -> None:
    if folds.count == 1 or folds.count < 0:
        raise InputError(f"--cv must be 0 (off) or at least 2, not {folds.count}.")
    if not 1 <= folds.repeats <= _MOST_REPEATS:
        raise InputError(f"--cv-repeats must be from 1 to {_MOST_REPEATS}, not {folds.repeats}.")
    if not folds.count and (folds.by or folds.repeats > 1):
        raise InputError("--cv 0 turns the folds off. Drop it, or drop --cv-by and --cv-repeats.")
    if folds.by and folds.repeats > 1:
        raise InputError(f"--cv-by {folds.by} gives the same folds every time. Drop --cv-repeats.")


def feasible_folds(
    settings: Settings, folds: Folds, outcome: Variable, y: np.ndarray, design: StudyDesign, strata: np.ndarray | None
) -> Folds:
    """The folds, with the `strata` of `--cv-by` filled in; or the reason why these subjects cannot be fitted."""
    n = design.observations(np.ones(design.n, bool))
    columns = int(design.centred_covariates.any(axis=0).sum()) if design.paired else design.covariates.shape[1]
    trained = n + (-n // folds.count) if folds.count else n
    if strata is not None:
        folds = replace(folds, count=int(strata.max()) + 1, key=fingerprint(strata.tolist()))
        trained = design.observations(strata != np.bincount(strata).argmax())
        enough = trained >= columns + _SPARE_SUBJECTS
        if not (enough and all(np.ptp(y[strata != k]) for k in range(folds.count))):
            raise InputError(
                f"--cv-by: without one value of '{folds.by}', too few subjects are left to fit "
                f"'{outcome.name}'. Choose another column, or drop the option."
            )
    if folds.count > design.n_units or (folds.count and trained < columns + _SPARE_SUBJECTS):
        units = f"{design.n_units} {'subjects' if design.paired or design.n_units == n else 'groups'}"
        raise InputError(
            f"--cv {folds.count} does not suit {units} and {columns} covariate columns. Try another, or 0."
        )
    tuned = 1 - 1 / INNER_FOLDS if settings.criterion == "cv" else 1
    settings.check_subjects(int(n * tuned), columns, " in each tuning fold" if tuned < 1 else "")
    if folds.count:
        settings.check_subjects(int(trained * tuned), columns, " in each training fold")
    check_transform(outcome.name, y, settings.transform)
    family_named(settings.family).check(outcome.name, y, outcome.levels, Sample(design))
    return folds
