"""From a fit's statistics and their null distributions to p-values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skpd_cli.regions.region import Region

TIE = 1e-6  # statistics within this share of each other are equal but for rounding


@dataclass(frozen=True)
class PValues:
    """Each compares one statistic with one null distribution. The lists go by region."""

    p_global: float
    p_fwe: list[float]
    p_specific: list[float]  # empty without a posterior

    @classmethod
    def of(
        cls, statistic: float, regions: Sequence[Region], null: Sequence[float], specific_null: Sequence[float]
    ) -> "PValues":
        p_fwe = [p_value(region.statistic, null) for region in regions]
        tested = [region.specific_statistic for region in regions if region.specific_statistic is not None]
        return cls(p_value(statistic, null), p_fwe, [p_value(evidence, specific_null) for evidence in tested])


def exceedances(statistic: float, null: Sequence[float] | np.ndarray) -> int:
    return int(np.count_nonzero(np.array(null) >= statistic * (1 - TIE)))


def p_value(statistic: float, null: Sequence[float] | np.ndarray) -> float:
    """Phipson and Smyth (2010)."""
    return (1 + exceedances(statistic, null)) / (1 + len(null))


def interval(count: int, n: int) -> list[float]:
    """The exact (Clopper–Pearson) 95% interval for what endless permutations would give."""
    from scipy.special import betaincinv

    low = float(betaincinv(count, n - count + 1, 0.025)) if count else 0.0
    high = float(betaincinv(count + 1, n - count, 0.975)) if count < n else 1.0
    return [low, high]


def monte_carlo_interval(p: float, n: int) -> list[float]:
    """Of a p-value from `n` draws."""
    return interval(round(p * (n + 1)) - 1, n)


def holm(p_values: Sequence[float]) -> list[float]:
    """Corrected for their number, by the steps of Holm (1979)."""
    order = np.argsort(p_values)
    steps = np.maximum.accumulate(np.array(p_values)[order] * np.arange(len(order), 0, -1))
    return list(map(float, np.minimum(steps, 1)[np.argsort(order)]))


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
