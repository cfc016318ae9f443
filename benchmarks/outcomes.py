"""Scores as they are recorded, and outcomes that the images say nothing about beyond the covariates."""

from collections.abc import Callable

import numpy as np
from scipy.stats import rankdata, zscore

from skpd_cli.simulate.planting import with_noise

Rng = np.random.Generator
R2 = 0.3

SCORES: dict[str, Callable[[np.ndarray, Rng], np.ndarray]] = {
    "Normal": lambda z, rng: z,
    "Time": lambda z, rng: np.exp(3.5 + 0.5 * np.clip(z, -4, 4)),
    "Ceiling": lambda z, rng: np.maximum(z - 0.5, 0),
    "Ordinal": lambda z, rng: 1.0 * np.digitize(z, [-0.3, 0.4, 0.9, 1.4, 2.0]),
    "Outliers": lambda z, rng: z + (rng.permutation(len(z)) < 0.02 * len(z)) * rng.uniform(5, 10, len(z)),
    "Count": lambda z, rng: 1.0 * rng.poisson(np.exp(0.5 + 0.8 * np.clip(z, -4, 4))),
}
"""From a standard latent score."""


def latent(signal: np.ndarray, rng: Rng, noise_sd: np.ndarray | float = 1.0, r2: float = R2) -> np.ndarray:
    noise = noise_sd / np.sqrt(np.mean(np.square(noise_sd))) * rng.standard_normal(len(signal))
    return with_noise(signal, noise, r2)


def curve(covariate: np.ndarray, rng: Rng) -> np.ndarray:
    """A parabola, a logarithm or a plateau."""
    shapes = zscore(covariate) ** 2, np.log(covariate - covariate.min() + 0.05 * covariate.std())
    return rng.permutation([*shapes, np.minimum(zscore(covariate), 0.5)])[0]


def growing(covariate: np.ndarray, rng: Rng) -> np.ndarray:
    """An SD that grows five-fold: with the covariate's rank, or with its value."""
    x = rankdata(covariate) if rng.random() < 0.5 else covariate
    return 1 + 4 * (x - x.min()) / np.ptp(x)
