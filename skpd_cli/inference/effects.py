"""How much a region matters: the regression of the outcome on the regions' means and the covariates.

On the data that chose a region its z is too large, the more so the nearer it is to the bar that it had to pass. The
estimate and the interval invert the distribution of a z that is known to have passed that bar, within bounds that hold
for all places at once (the hybrid intervals of Andrews, Kitagawa and McCloskey 2024).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri, stdtr, stdtrit

from skpd_cli.model.outcome import FAMILIES, Sample, expit

_SHAPE_FREEDOM = 8.0
"""What fitting a region's place and shape adds to its z² by chance."""
_SPENT = 0.005
"""Of the 5%, on the bounds for all places."""


@dataclass(frozen=True)
class Slopes:
    """For each region, per SD of its mean: on the outcome's scale, or in log odds."""

    values: np.ndarray
    errors: np.ndarray
    dof: int
    shares: np.ndarray
    """The share of the variance, beyond the covariates, that a slope of 1 would add."""
    gains: np.ndarray
    """The likelihood ratio's z over the slope's own, which falls short of it as two classes come to separate."""

    @property
    def p_values(self) -> np.ndarray:
        """Two-sided, for regions that were chosen on other data."""
        return np.asarray(2 * stdtr(self.dof, -np.abs(self.values / self.errors)))

    @property
    def intervals(self) -> np.ndarray:
        return self.values[:, None] + np.outer(self.errors, [-1, 1]) * stdtrit(self.dof, 0.975)


def slopes(means: np.ndarray, y: np.ndarray, sample: Sample, family: str) -> Slopes:
    """`means` is (regions, n), in SDs. An error is the model's or the sandwich's, whichever is larger."""
    outcome = FAMILIES[family](y, sample)
    fit, dof = outcome.refit(means), max(outcome.dof - len(means), 1)
    weights = expit(fit.eta) * expit(-fit.eta) + 1e-9 if family == "binomial" else np.ones(len(y))
    weighted = Sample(weights, sample.covariates)
    white = weighted.whiten(means)
    gram = white @ white.T
    inverse = np.linalg.inv(gram + 1e-9 * np.diag(gram.diagonal() + weights.sum()))
    pulls = inverse @ (white / weighted.root * outcome.residual(fit))
    if sample.groups is not None:
        pulls = np.array([np.bincount(sample.groups, row) for row in pulls])
        dof = max(min(dof, len(np.unique(sample.groups)) - 1), 1)
    sandwich = np.square(pulls).sum(axis=1) * (dof + len(means) + 1) / dof
    modelled = inverse.diagonal() * (fit.loss / max(outcome.dof - len(means), 1) if family == "gaussian" else 1)
    if family == "binomial":  # on the scale of the latent logistic variable
        plain = sample.whiten(means)
        own = 1 / np.linalg.inv(plain @ plain.T + 1e-9 * len(y) * np.eye(len(means))).diagonal() / len(y)
        shares = own / (np.var(fit.coef @ plain) + np.pi**2 / 3)
        gains = np.maximum(outcome.drop_one(means) * np.sqrt(modelled) / np.maximum(np.abs(fit.coef), 1e-9), 1)
    else:
        shares, gains = 1 / inverse.diagonal() / outcome.null.loss, np.ones(len(means))
    return Slopes(fit.coef, np.sqrt(np.maximum(sandwich, modelled)) + 1e-300, dof, shares, gains)


def after_selection(found: Slopes, n: int, blocks: int) -> np.ndarray:
    """(regions, 3): each slope's median-unbiased estimate and its 95% interval, among so many blocks."""
    bar = np.sqrt(np.log(n) + 2 * np.log(max(blocks, 1)))  # the BIC's price of a first block
    widest, rows = -ndtri(_SPENT / 2 / (8 * blocks)), []
    widen = stdtrit(found.dof, 0.975) / ndtri(0.975)
    for value, error, gain in zip(found.values, found.errors * widen, found.gains, strict=True):
        z = gain * abs(value) / error  # regions are chosen by their likelihood
        shrunk = np.sqrt(max(z**2 - _SHAPE_FREEDOM, 0))
        low, middle = (_mean_given(shrunk, min(bar, shrunk - 0.2), tail, widest) for tail in (0.0225, 0.5))
        high = max(_mean_given(z, min(bar, z - 0.2), 0.9775, widest), z + 1.96)
        low, middle, high = np.array([low, middle, high]) - (z - z / gain)
        bounds = sorted(np.sign(value) * error * np.array([low, high]))
        rows.append([np.sign(value) * error * max(middle, 0), *bounds])
    return np.array(rows)


def _mean_given(z: float, bar: float, tail: float, widest: float) -> float:
    """The mean under which a normal that has passed `bar` exceeds `z` with that chance."""
    means = z + np.linspace(-widest, widest, 2001)
    return float(np.interp(np.log(tail), log_ndtr(means - z) - log_ndtr(means - bar), means))
