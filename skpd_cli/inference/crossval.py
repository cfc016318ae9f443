"""Held-out accuracy. Covariate adjustment and every choice are made inside the training folds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from skpd_cli.model.background.prediction import blend
from skpd_cli.model.procedure import Procedure

_RESAMPLES = 400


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


def cross_validate(
    procedure: Procedure, y: np.ndarray, count: int, advance: Callable[[int], object] = int, repeat: int = 0
) -> HeldOut:
    """In `count` random folds; each `repeat` has others."""
    rng = np.random.default_rng([procedure.settings.seed, 0, *[repeat] * (repeat > 0)])
    return hold_out(procedure, y, procedure.folds(y, count, rng), advance)


def hold_out(procedure: Procedure, y: np.ndarray, folds: np.ndarray, advance: Callable[[int], object] = int) -> HeldOut:
    settings = procedure.settings
    etas, converged = np.empty((4 if settings.background else 2, len(y))), True
    for fold in np.unique(folds):
        held = folds == fold
        inner, seen = procedure.on(~held), np.where(held, 0, y)
        result = inner.run(seen)
        blends = blend(inner, seen, result) if settings.background else ()
        etas[:, held] = np.array([result.eta, result.baseline, *(own.eta for own in blends)])[:, held]
        converged &= not result.unconverged
        advance(1)
    return HeldOut(folds, etas[0], etas[1], converged, *etas[2:])


def scores(held: HeldOut, y: np.ndarray, family: str, subjects: np.ndarray | slice = slice(None)) -> dict[str, float]:
    """`cv_r2` is the share of the covariates-only error that the images remove: age earns them no credit."""
    models = {"": held.eta, "_background": held.background, "_both": held.both}
    etas = {name: eta[subjects] for name, eta in models.items() if eta is not None}
    y, baseline = y[subjects], held.baseline[subjects]
    if family == "binomial":
        return {f"cv_auc{name}": auc(eta, y) for name, eta in (etas | {"_covariates": baseline}).items()}
    shares = {f"cv_r2{name}": _explained(y, eta, baseline) for name, eta in etas.items()}
    return shares | {"cv_r2_total": _explained(y, etas[""], y.mean())}


def mean_scores(repeats: Sequence[HeldOut], y: np.ndarray, family: str) -> dict[str, float]:
    each = [scores(held, y, family) for held in repeats]
    return {name: float(np.mean([own[name] for own in each])) for name in each[0]}


def intervals(
    repeats: Sequence[HeldOut], y: np.ndarray, family: str, groups: np.ndarray | None, seed: int
) -> dict[str, list[float]]:
    """95%, from resampling the subjects, or whole groups, with their held-out predictions; the repeats take turns."""
    rng, resampled = np.random.default_rng([seed, 5]), []
    units = np.arange(len(y)) if groups is None else np.unique(groups, return_inverse=True)[1]
    count = units.max() + 1
    for k in range(_RESAMPLES):
        subjects = np.repeat(np.arange(len(y)), np.bincount(rng.integers(count, size=count), minlength=count)[units])
        if np.ptp(y[subjects]):
            resampled.append(scores(repeats[k % len(repeats)], y, family, subjects))
    return {name: np.quantile([own[name] for own in resampled], [0.025, 0.975]).tolist() for name in resampled[0]}


def _explained(y: np.ndarray, eta: np.ndarray, baseline: np.ndarray) -> float:
    return float(1 - np.square(y - eta).sum() / (np.square(y - baseline).sum() or 1))


def auc(score: np.ndarray, y: np.ndarray) -> float:
    """The chance that a subject of class 1 scores above one of class 0; ties count half."""
    zeros, ones = np.sort(score[y == 0]), score[y == 1]
    return float(
        (np.searchsorted(zeros, ones, "left") + np.searchsorted(zeros, ones, "right")).mean() / (2 * len(zeros))
    )
