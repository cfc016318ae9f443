"""Whether these subjects can support the settings and the folds. It is known before any image is stored."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.model.outcome import Binomial, Sample
from skpd_cli.model.rearrange import Shape
from skpd_cli.model.settings import Options, Settings
from skpd_cli.run.records import Folds
from skpd_cli.system.errors import InputError, some
from skpd_cli.system.files import fingerprint

_MIN_CLASS = 5
_MOST_REPEATS = 1000


@dataclass(frozen=True)
class Subjects:
    outcome: Variable
    y: np.ndarray
    covariates: np.ndarray
    groups: np.ndarray | None
    divide: Callable[[str], np.ndarray]
    """The name of a column of the table -> each subject's number in it."""


def check_folds(folds: Folds) -> None:
    if folds.count == 1 or folds.count < 0:
        raise InputError(f"--cv must be 0 (off) or at least 2, not {folds.count}.")
    if not 1 <= folds.repeats <= _MOST_REPEATS:
        raise InputError(f"--cv-repeats must be from 1 to {_MOST_REPEATS}, not {folds.repeats}.")
    if not folds.count and (folds.by or folds.repeats > 1):
        raise InputError("--cv 0 turns the folds off. Drop it, or drop --cv-by and --cv-repeats.")
    if folds.by and folds.repeats > 1:
        raise InputError(f"--cv-by {folds.by} gives the same folds every time. Drop --cv-repeats.")


def resolve(options: Options, folds: Folds, shape: Shape, subjects: Subjects) -> tuple[Settings, Folds]:
    settings, (n, terms) = options.resolve(shape), subjects.covariates.shape
    held = -(-n // folds.count) if folds.count else 0
    if folds.by:
        codes = subjects.divide(folds.by)
        folds, held = (
            replace(folds, count=int(codes.max()) + 1, key=fingerprint(codes.tolist())),
            np.bincount(codes).max(),
        )
        if (
            folds.count < 2
            or n - held < terms + 4
            or not all(np.ptp(subjects.y[codes != k]) for k in range(folds.count))
        ):
            raise InputError(
                f"--cv-by: without one value of '{folds.by}', too few subjects are left to fit "
                f"'{subjects.outcome.name}'. Choose another column, or drop the option."
            )
    units = n if subjects.groups is None else int(subjects.groups.max()) + 1
    if folds.count > units or (folds.count and n - held < terms + 4):
        kind = "subjects" if units == n else "groups"
        raise InputError(
            f"--cv {folds.count} does not suit {units} {kind} and {terms} covariate terms. Choose another, or 0."
        )
    inner = 0.8 if settings.criterion == "cv" else 1
    settings.check_subjects(int(n * inner), terms, " in each tuning fold" * (inner < 1))
    if folds.count:
        settings.check_subjects(int((n - held) * inner), terms, " in each training fold")
    _check_family(settings.family, subjects)
    return settings, folds


def _check_family(family: str, subjects: Subjects) -> None:
    outcome = subjects.outcome
    values, codes, counts = np.unique(subjects.y, return_inverse=True, return_counts=True)
    if family == "gaussian" and outcome.levels:
        raise InputError(
            f"The outcome '{outcome.name}' holds two classes ({some(outcome.levels)}). Add --family binomial."
        )
    if family == "binomial":
        if len(values) != 2:
            raise InputError(
                f"--family binomial needs two classes, but '{outcome.name}' has {len(values)} values. "
                "Merge them with --recode, or drop --family."
            )
        if counts.min() < _MIN_CLASS:
            raise InputError(
                f"Too few subjects: the smaller class of '{outcome.name}' has {counts.min()}, and at least "
                f"{_MIN_CLASS} are needed. Check the column, or add subjects."
            )
        if Binomial(codes.astype(float), Sample(np.ones(len(codes)), subjects.covariates)).null.loss < 1:
            raise InputError(f"The covariates alone separate the classes of '{outcome.name}'. Use fewer --covariates.")
