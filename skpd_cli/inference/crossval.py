"""Held-out accuracy. Covariate adjustment and every choice are made inside the training folds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skpd_cli.model.folds import assign_folds
from skpd_cli.model.procedure import Procedure


@dataclass(frozen=True)
class HeldOut:
    """For each subject: its fold, and the linear predictors of the model and of the covariates alone."""

    folds: np.ndarray
    eta: np.ndarray
    baseline: np.ndarray
    converged: bool


def cross_validate(procedure: Procedure, y: np.ndarray, count: int, advance: Callable[[int], object] = int) -> HeldOut:
    settings = procedure.settings
    folds = assign_folds(y, count, settings.family == "binomial", np.random.default_rng([settings.seed, 0]))
    eta, baseline, converged = np.empty(len(y)), np.empty(len(y)), True
    for fold in range(count):
        held = folds == fold
        result = procedure.on(~held).run(np.where(held, 0, y))
        eta[held], baseline[held] = result.eta[held], result.baseline[held]
        converged &= not result.unconverged
        advance(1)
    return HeldOut(folds, eta, baseline, converged)


def scores(held: HeldOut, y: np.ndarray, family: str) -> dict[str, float]:
    """`cv_r2` is the share of the covariates-only error that the images remove: age earns them no credit."""
    if family == "binomial":
        return {"cv_auc": auc(held.eta, y), "cv_auc_covariates": auc(held.baseline, y)}
    error = np.square(y - held.eta).sum()
    return {
        "cv_r2": float(1 - error / np.square(y - held.baseline).sum()),
        "cv_r2_total": float(1 - error / np.square(y - y.mean()).sum()),
    }


def auc(score: np.ndarray, y: np.ndarray) -> float:
    """The chance that a subject of class 1 scores above one of class 0; ties count half."""
    zeros, ones = np.sort(score[y == 0]), score[y == 1]
    return float(
        (np.searchsorted(zeros, ones, "left") + np.searchsorted(zeros, ones, "right")).mean() / (2 * len(zeros))
    )
