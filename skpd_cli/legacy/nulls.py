"""The mixed model of the covariates, the background and some fixed regressors; and outcomes under it."""

from functools import cache

import numpy as np
from scipy.special import expit

from skpd_cli.legacy.mixed import MixedModel
from skpd_cli.outcomes.designs.independent import Sampler
from skpd_cli.outcomes.families.base import Outcome
from skpd_cli.regions.background import Spectrum
from skpd_cli.system.random_streams import RandomStream

_LEAST_SLOPE = 0.02  # of the probability in η, as a share of the labels' variance; separated classes have none
_GAINS = (1.0, 1.25, 1.55, 1.9, 2.4, 3.0)
_TRIALS = 8  # draws, from which τ is estimated for each gain


def of_scores(outcome: Outcome, spectrum: Spectrum, fixed: np.ndarray) -> tuple[MixedModel, Sampler]:
    """The residuals are whitened, permuted and coloured again (Abney 2015)."""
    model = MixedModel(spectrum, outcome.sample, fixed, outcome.y)
    white = model.white_residuals()
    return model, lambda rng: model.colour(outcome.sample.design.shuffle_residuals(white, rng))


def of_classes(outcome: Outcome, spectrum: Spectrum, fixed: np.ndarray, matched: bool) -> tuple[MixedModel, Sampler]:
    """The classes are fitted as numbers, and the logistic fit's probability lends that straight line its curve.

    Labels are drawn from that fit's log odds plus those of a new background. The logistic curve flattens it, so in a
    `matched` series it is strengthened until the draws show as much of it as the data do.
    """
    y = outcome.y
    log_odds = outcome.refit(fixed).eta
    model = MixedModel(spectrum, outcome.sample, np.vstack([fixed, expit(log_odds)]), y)
    spread = np.sqrt(model.ratio * spectrum.values * np.square(model.white_residuals()).sum() / model.dof)
    slope = max(float(outcome.score_and_curvature(log_odds)[1].mean()), _LEAST_SLOPE * y.var())

    def draw(rng: np.random.Generator, gain: float) -> np.ndarray:
        background = spectrum.vectors @ (spread * rng.standard_normal(len(spread))).astype(np.float32)
        return outcome.sample.design.label_sampler(y, log_odds + gain * background / slope, fitted=False)(rng)

    def suffices(gain: float) -> bool:
        trials = (draw(RandomStream.BACKGROUND_GAIN.generator(0, k), gain) for k in range(_TRIALS))
        deviances = np.sum([model.response(labels).deviances for labels in trials], axis=0)
        return bool(model.ratios[deviances.argmin()] >= model.ratio)

    @cache
    def least_gain() -> float:
        return next(filter(suffices, _GAINS), _GAINS[-1]) if matched else 1.0

    return model, lambda rng: draw(rng, least_gain())
