"""Held-out accuracy. Covariate adjustment and every choice are made inside the training folds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skpd_cli.model.background.prediction import blend
from skpd_cli.model.folds import assign_folds
from skpd_cli.model.procedure import Procedure


@dataclass(frozen=True)
class HeldOut:
    """For each subject: its fold, and the linear predictors of the regions' model and of the covariates alone."""

    folds: np.ndarray
    eta: np.ndarray
    baseline: np.ndarray
    converged: bool
    background: np.ndarray | None = None
    both: np.ndarray | None = None
    """Of the background alone and with the regions, where the model has one."""


def cross_validate(procedure: Procedure, y: np.ndarray, count: int, advance: Callable[[int], object] = int) -> HeldOut:
    settings = procedure.settings
    folds = assign_folds(y, count, settings.family == "binomial", np.random.default_rng([settings.seed, 0]))
    etas, converged = np.empty((4 if settings.background else 2, len(y))), True
    for fold in range(count):
        held = folds == fold
        inner, seen = procedure.on(~held), np.where(held, 0, y)
        result = inner.run(seen)
        blends = blend(inner, seen, result) if settings.background else ()
        etas[:, held] = np.array([result.eta, result.baseline, *(own.eta for own in blends)])[:, held]
        converged &= not result.unconverged
        advance(1)
    return HeldOut(folds, etas[0], etas[1], converged, *etas[2:])


def scores(held: HeldOut, y: np.ndarray, family: str) -> dict[str, float]:
    """`cv_r2` is the share of the covariates-only error that the images remove: age earns them no credit."""
    models = {"": held.eta, "_background": held.background, "_both": held.both}
    etas = {name: eta for name, eta in models.items() if eta is not None}
    if family == "binomial":
        return {f"cv_auc{name}": auc(eta, y) for name, eta in (etas | {"_covariates": held.baseline}).items()}
    shares = {f"cv_r2{name}": _explained(y, eta, held.baseline) for name, eta in etas.items()}
    return shares | {"cv_r2_total": _explained(y, held.eta, y.mean())}


def _explained(y: np.ndarray, eta: np.ndarray, baseline: np.ndarray) -> float:
    return float(1 - np.square(y - eta).sum() / np.square(y - baseline).sum())


def auc(score: np.ndarray, y: np.ndarray) -> float:
    """The chance that a subject of class 1 scores above one of class 0; ties count half."""
    zeros, ones = np.sort(score[y == 0]), score[y == 1]
    return float(
        (np.searchsorted(zeros, ones, "left") + np.searchsorted(zeros, ones, "right")).mean() / (2 * len(zeros))
    )
