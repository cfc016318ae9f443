"""From a fit's statistics and their null distributions to p-values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_TIE = 1e-6  # statistics within this share of each other are equal but for rounding


@dataclass(frozen=True)
class Elimination:
    """One round of the backward elimination: the weakest region left, counted from 0, and its statistic."""

    region: int
    statistic: float


@dataclass(frozen=True)
class Observed:
    """The statistics of a fit: that of the global test, each region's, and those of the test of specificity."""

    statistic: float
    regions: list[float]
    eliminations: list[Elimination]
    resting: Sequence[list[int]] = ()  # for each region, the few independent units that it rests on, if it does


@dataclass(frozen=True)
class PValues:
    p_global: float
    p_fwe: list[float]
    p_specific: dict[int, float]  # by region, counted from 0; none without that test

    @classmethod
    def of(cls, observed: Observed, null: Sequence[float], specific_nulls: Sequence[Sequence[float]]) -> "PValues":
        """`specific_nulls` has a null distribution for each round of the elimination.

        The elimination would end at the first significant round, and keep all the regions left. So a region gets the
        least p of the rounds up to the one that removes it. That is never under its `p_fwe`: the verdicts are nested.
        """
        p_fwe = [p_value(statistic, null) for statistic in observed.regions]
        p_specific = {}
        least = 1.0
        for weakest, specific_null in zip(observed.eliminations, specific_nulls, strict=True):
            least = min(least, p_value(weakest.statistic, specific_null))
            p_specific[weakest.region] = max(least, p_fwe[weakest.region])
        return cls(p_value(observed.statistic, null), p_fwe, p_specific)


def exceedances(statistic: float, null: Sequence[float]) -> int:
    return int(np.count_nonzero(np.array(null) >= statistic * (1 - _TIE)))


def p_value(statistic: float, null: Sequence[float]) -> float:
    """Phipson and Smyth (2010)."""
    return (1 + exceedances(statistic, null)) / (1 + len(null))


def interval(count: int, n: int) -> list[float]:
    """The exact (Clopper–Pearson) 95% interval for what endless permutations would give."""
    from scipy.special import betaincinv

    low = float(betaincinv(count, n - count + 1, 0.025)) if count else 0.0
    high = float(betaincinv(count + 1, n - count, 0.975)) if count < n else 1.0
    return [low, high]


def p_study(statistics: np.ndarray, null: np.ndarray) -> np.ndarray:
    """The step-down of Westfall and Young (1993) across several scores. `null` is (scores, permutations).

    Permutation i must be the same for all scores, or nearly.
    Scores are compared by their p-values, so that one with a long-tailed null does not drown the others. Ties,
    which are common with few permutations, go by the standardised statistic.
    """
    every = np.column_stack([statistics, null])
    ranks = np.array([np.searchsorted(np.sort(row), row) for row in every])
    spread = every.std(axis=1, keepdims=True)
    standard = (every - every.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)
    strengths = ranks + 0.5 + np.arctan(standard) / np.pi
    order = np.argsort(-strengths[:, 0], kind="stable")
    rivals = np.maximum.accumulate(strengths[order[::-1], 1:])[::-1]
    steps = (1 + (rivals >= strengths[order, :1]).sum(axis=1)) / every.shape[1]
    uncorrected = [p_value(float(statistics[k]), null[k].tolist()) for k in order]
    return np.asarray(np.maximum.accumulate(np.maximum(steps, uncorrected))[np.argsort(order)])
