"""The scales on which an outcome can be searched, and how far residuals are from normal."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from skpd_cli.outcomes.sample import Sample
from skpd_cli.system.errors import InputError

_JARQUE_BERA = 12.0  # normal residuals exceed this in about one cohort of a hundred
_HARMLESS = 0.01  # the departure of a skewness of 0.25, which no cohort is large enough to suffer from
_DIGITS = 9  # of the range; values that agree so far are tied


def transformed(y: np.ndarray, transform: str, sample: Sample) -> np.ndarray:
    """From the training subjects alone; those held out get 0."""
    if transform == "none":
        return y
    train = sample.weights > 0
    values = np.zeros(len(y))
    values[train] = _log(y[train]) if transform == "log" else normal_scores(y[train])
    return values


def normal_scores(values: np.ndarray) -> np.ndarray:
    """The normal quantile of each rank (Blom 1958). Tied values share the mean of theirs."""
    levels = tied_levels(values)
    counts = np.bincount(levels)
    quantiles = ndtri((np.arange(1, len(values) + 1) - 3 / 8) / (len(values) + 1 / 4))
    return (np.add.reduceat(quantiles, np.cumsum(counts) - counts) / counts)[levels]


def tied_levels(values: np.ndarray) -> np.ndarray:
    """Each value's place among the different ones, from 0."""
    rounded = np.round((values - values.min()) / (np.ptp(values) or 1), _DIGITS)
    return np.unique(rounded, return_inverse=True)[1]


def check_transform(name: str, y: np.ndarray, transform: str) -> None:
    if transform == "log" and y.min() <= 0:
        raise InputError(f"--transform log needs values above 0, but '{name}' has {y.min():g}. Use --transform ranks.")


def _log(values: np.ndarray) -> np.ndarray:
    check_transform("the outcome", values, "log")
    return np.log(values)


@dataclass(frozen=True)
class ResidualShape:
    """Both are 0 for a normal distribution."""

    skewness: float
    kurtosis: float

    @classmethod
    def of(cls, residuals: np.ndarray) -> Self:
        if not np.ptp(residuals):
            return cls(0.0, 0.0)
        standard = (residuals - residuals.mean()) / residuals.std()
        return cls(float(np.mean(standard**3)), float(np.mean(standard**4) - 3))

    @property
    def departure(self) -> float:
        """The statistic of Jarque and Bera (1980), for each observation."""
        return self.skewness**2 / 6 + self.kurtosis**2 / 24

    def is_normal(self, n: int) -> bool:
        return self.departure <= self.limit(n)

    @staticmethod
    def limit(n: int) -> float:
        """The largest departure that counts as normal."""
        return max(_JARQUE_BERA / n, _HARMLESS)
