"""Held-out accuracy. Covariate adjustment and every choice are made inside the training folds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skpd_cli.kronecker.prediction import blend
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.kronecker.search import Search
from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.outcomes.families.base import Family, Sites
from skpd_cli.outcomes.sample import Sample
from skpd_cli.system.random_streams import RandomStream

_RESAMPLES = 400


@dataclass(frozen=True)
class HeldOut:
    """For each subject: its fold, and the linear predictors of the regions' model and of the covariates alone."""

    folds: np.ndarray
    eta: np.ndarray
    baseline: np.ndarray
    converged: bool
    background: np.ndarray | None = None
    both: np.ndarray | None = None  # of the background alone and with the regions, where the model has one
    sites: Sites | None = None  # if the folds are sites

    def accuracies(self, y: np.ndarray, family: Family, subjects: np.ndarray | slice = slice(None)) -> dict[str, float]:
        """By their keys in `fit.json`."""
        y = y[subjects]
        baseline = self.baseline[subjects]
        sites = None if self.sites is None else self.sites._replace(codes=self.sites.codes[subjects])
        found = family.accuracies(y, self.eta[subjects], baseline, sites)
        for name, eta in (("_background", self.background), ("_both", self.both)):
            if eta is not None:
                found[name] = family.accuracies(y, eta[subjects], baseline, sites)[""]
        if "_covariates" in found:
            found["_gain"] = found.get("_both", found[""]) - found["_covariates"]
        return {f"cv_{family.measure}{name}": value for name, value in found.items()}


def cross_validate(
    procedure: Procedure, y: np.ndarray, count: int, advance: Callable[[int], object] = int, repeat: int = 0
) -> HeldOut:
    """In `count` random folds; each `repeat` has others."""
    rng = RandomStream.HELD_OUT_FOLDS.generator(procedure.settings.seed, repeat)
    return hold_out(procedure, y, procedure.folds(y, count, rng), advance)


def hold_out_sites(procedure: Procedure, y: np.ndarray, codes: np.ndarray, advance: Callable[[int], object]) -> HeldOut:
    are_covariates = all(
        np.abs(procedure.sample.whiten(1.0 * (codes == code))).max() < 1e-6 for code in np.unique(codes)
    )
    return replace(hold_out(procedure, y, codes, advance), sites=Sites(codes, are_covariates))


def hold_out(procedure: Procedure, y: np.ndarray, folds: np.ndarray, advance: Callable[[int], object] = int) -> HeldOut:
    background = procedure.solver.has_posterior
    etas = np.empty((4 if background else 2, len(y)))
    converged = True
    for fold in np.unique(folds):
        held = folds == fold
        inner = procedure.trained_on(~held)
        seen = np.where(held, 0, y)
        search = Search.run(inner, seen)
        result = search.in_own_units(inner, seen)[0]
        blends = blend(inner, seen, search) if background else ()
        outcome = inner.family(seen, inner.sample)
        models = [result.eta, result.baseline, *(blended.eta for blended in blends)]
        etas[:, held] = [outcome.on_own_scale(eta[held], outcome.thresholds(eta)) for eta in models]
        converged &= not result.unconverged
        advance(1)
    return HeldOut(folds, etas[0], etas[1], converged, *etas[2:])


def bootstrap_intervals(
    repeats: Sequence[HeldOut], y: np.ndarray, family: Family, design: StudyDesign, seed: int
) -> dict[str, list[float]]:
    """95%, from resampling the independent units with their held-out predictions; the repeats take turns."""
    rng = RandomStream.BOOTSTRAP.generator(seed)
    resampled = []
    for k in range(_RESAMPLES):
        copies = np.bincount(rng.integers(design.n_units, size=design.n_units), minlength=design.n_units)
        subjects = np.repeat(np.arange(len(y)), copies[design.units])
        if np.ptp(y[subjects]):
            resampled.append(repeats[k % len(repeats)].accuracies(y, family, subjects))
    return {key: np.quantile([drawn[key] for drawn in resampled], [0.025, 0.975]).tolist() for key in resampled[0]}


def partial_correlation(eta: np.ndarray, y: np.ndarray, sample: Sample) -> float | None:
    """Unlike R², it does not suffer if a new cohort's scores or images are shifted or scaled."""
    predicted = sample.whiten(eta)
    actual = sample.whiten(y)
    if np.linalg.norm(predicted) <= 1e-9 * np.linalg.norm(eta) or not actual.any():
        return None
    return float(predicted @ actual / np.linalg.norm(predicted) / np.linalg.norm(actual))
