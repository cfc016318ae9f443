"""Tests that are none: the design's draws give the data back, or leave most of the outcome where it is."""

from math import ceil

import numpy as np

from skpd_cli.outcomes.families.base import Outcome
from skpd_cli.outcomes.sample import Sample
from skpd_cli.system.random_streams import RandomStream

_TIES_EXPECTED = 10  # so many draws are looked at that this many would be ties, if their share were the level
_MOST_DRAWS = 2000
_SAME = 1e-9  # a correlation this close to ±1 is the data again, or their mirror image


def share_of_ties(outcome: Outcome, seed: int, n: int, alpha: float) -> float:
    """Of the first draws of a series of `n`, those whose statistic is bound to equal that of the data."""
    sampler = outcome.null_sampler()
    data = outcome.sample.whiten(outcome.y)

    def is_tie(index: int) -> bool:
        drawn = outcome.sample.whiten(sampler(RandomStream.PERMUTATIONS.generator(seed, index)))
        return bool(abs(drawn @ data) >= (1 - _SAME) * np.linalg.norm(drawn) * np.linalg.norm(data))

    return float(np.mean([is_tie(index) for index in range(min(n, ceil(_TIES_EXPECTED / alpha), _MOST_DRAWS))]))


def share_within_groups(y: np.ndarray, sample: Sample) -> float:
    """Of the outcome's sum of squares beyond the covariates."""
    units = sample.design.units
    residuals = sample.whiten(y)
    means = np.bincount(units, residuals) / np.bincount(units)
    return float(np.square(residuals - means[units]).sum() / (residuals @ residuals or 1))
