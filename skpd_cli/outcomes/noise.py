"""Noise that differs between subjects: by site, or growing with a covariate.

Its log variance is modelled as a quadratic in each covariate (Harvey 1976). A permutation then moves residuals that are
divided by their SD, and gives each the SD of the subject who receives it.
"""

import numpy as np
from scipy.special import chdtrc

from skpd_cli.outcomes.curves import positions
from skpd_cli.outcomes.sample import Sample

_LEVEL = 0.1  # lenient, since uneven noise that is missed costs more than a needless model of it
_PRIOR_PRECISION = 0.02  # on each coefficient of the log variance: enough to keep a site of one subject finite
_LEAST_FREEDOM = 0.05  # a residual keeps at least this share of its variance, however high its leverage
_LEAST_SQUARE = 1e-4  # of the mean; a site whose scores are all alike has next to no noise, but not none
_SCORING_STEPS = 100
_TOLERANCE = 1e-6


def is_uneven(residuals: np.ndarray, sample: Sample, covariates: np.ndarray) -> bool:
    """The score test of Koenker (1981), which holds for any shape of residuals."""
    squares, terms = _regression(residuals, sample, covariates)
    train = sample.weights > 0
    squares = squares[train] - squares[train].mean()
    basis, sizes, _ = np.linalg.svd(terms[train], full_matrices=False)
    basis = basis[:, sizes > 1e-8 * sizes[0]]
    if basis.shape[1] < 2 or not squares.any():
        return False
    statistic = len(squares) * np.square(squares @ basis).sum() / (squares @ squares)
    return bool(chdtrc(basis.shape[1] - 1, statistic) < _LEVEL)


def noise_sd(residuals: np.ndarray, sample: Sample, covariates: np.ndarray) -> np.ndarray:
    """Each subject's, up to a factor: a gamma regression of the squared residuals, by Fisher scoring."""
    squares, terms = _regression(residuals, sample, covariates)
    prior = _PRIOR_PRECISION * np.diag(np.arange(terms.shape[1]) > 0)
    information = terms.T * sample.weights @ terms / 2 + prior
    coef = np.zeros(terms.shape[1])
    for _ in range(_SCORING_STEPS):
        score = sample.weights * (squares * np.exp(-terms @ coef) - 1) @ terms / 2 - prior @ coef
        step = np.linalg.solve(information, score)
        largest = np.abs(terms @ step).max()
        coef += step / max(largest, 1)
        if largest < _TOLERANCE:
            break
    return np.exp(terms @ coef / 2)


def _regression(residuals: np.ndarray, sample: Sample, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared residuals, freed of their leverage and with a mean of 1; and the (n, terms) of their model."""
    squares = residuals**2 / np.maximum(1 - np.square(sample.basis).sum(axis=1), _LEAST_FREEDOM)
    squares = np.maximum(squares / (np.average(squares, weights=sample.weights) or 1), _LEAST_SQUARE)
    terms = [np.ones(len(squares))]
    for values in covariates.T:
        position = 2 * positions(values) - 1
        terms += [position, position**2] if len(np.unique(values)) > 2 else [position]
    return squares, np.column_stack(terms)
