"""From a fit's statistics and their null distributions to p-values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_TIE = 1e-6
"""Statistics within this share of each other are equal but for rounding."""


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


@dataclass(frozen=True)
class PValues:
    p_global: float
    p_fwe: list[float]
    p_specific: dict[int, float]
    """By region, counted from 0; none without that test."""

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
