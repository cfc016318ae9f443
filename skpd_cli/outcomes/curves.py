"""Curves in the covariates. Where a straight line leaves one in the residuals, any block can stand in for it."""

import numpy as np

from skpd_cli.outcomes.families.base import Outcome

_KNOTS = (3, 5, 7)  # a spline with k knots has k − 2 terms beside the line
_CHARGE = 3.0  # in deviance, for each term. Near the AIC's 2: a curve that is missed costs more than a needless one
_OBSERVATIONS_A_TERM = 10


def positions(values: np.ndarray) -> np.ndarray:
    """From 0 to 1, half by rank and half by value: a skewed covariate needs detail in its bulk and in its tail."""
    ordered = np.sort(values)
    ranks = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return (_from_0_to_1(ranks) + _from_0_to_1(values)) / 2


def spline_terms(values: np.ndarray, count: int) -> np.ndarray:
    """(count − 2, n): what a natural cubic spline adds to a line (Hastie et al. 2009, §5.2.1). No knots add nothing."""
    if not count:
        return np.empty((0, len(values)))
    x = _from_0_to_1(values)
    order = np.argsort(x)
    knots = np.interp(np.linspace(0, 1, count), positions(values)[order], x[order])
    cubes = np.maximum(x - knots[:-1, None], 0) ** 3 / np.maximum(1 - knots[:-1, None], 1e-9)
    return cubes[:-1] - cubes[-1]


def curve_terms(covariates: np.ndarray, knots: tuple[int, ...]) -> np.ndarray:
    """(terms, n), for (n, columns) covariates with so many knots each."""
    terms = [spline_terms(values, count) for values, count in zip(covariates.T, knots, strict=True)]
    return np.vstack([np.empty((0, len(covariates))), *terms])


def choose_knots(outcome: Outcome, covariates: np.ndarray, beside: np.ndarray | None = None) -> tuple[int, ...]:
    """For each covariate in turn, the spline that pays best; 0 keeps the line. `beside` are further regressors."""
    terms = np.empty((0, len(outcome.y))) if beside is None else beside
    room = _observations(outcome) // _OBSERVATIONS_A_TERM - len(terms)
    chosen = []
    for values in covariates.T:
        levels = len(np.unique(values))
        counts = [0, *(count for count in _KNOTS if count <= min(levels, room + 2))]
        splines = [spline_terms(values, count) for count in counts]
        best = int(np.argmin([_criterion(outcome, terms, spline) for spline in splines])) if len(counts) > 1 else 0
        chosen.append(counts[best])
        terms = np.vstack([terms, splines[best]])
        room -= len(splines[best])
    return tuple(chosen)


def _criterion(outcome: Outcome, terms: np.ndarray, spline: np.ndarray) -> float:
    """A spline's terms are nearly collinear, so they are made orthonormal for the fit."""
    if len(spline):
        white = outcome.sample.whiten(spline)
        _, sizes, directions = np.linalg.svd(white, full_matrices=False)
        terms = np.vstack([terms, directions[sizes > 1e-8 * np.linalg.norm(spline)]])
    return float(outcome.deviance(outcome.refit(terms).loss)) + _CHARGE * len(spline)


def _observations(outcome: Outcome) -> int:
    """For two classes, it is the smaller that limits a model."""
    counts = np.bincount(outcome.classes(outcome.y)[outcome.sample.weights > 0].astype(int))
    return min(outcome.sample.dof, int(counts.min()))


def _from_0_to_1(values: np.ndarray) -> np.ndarray:
    return (values - values.min()) / (np.ptp(values) or 1)
