"""Rearranging two classes so that each arrangement is as likely as a logistic model makes it (Berrett et al. 2020).

A plain shuffle would cut the labels' tie to the covariates, and shuffled residuals are not labels.
"""

import numpy as np
from scipy.special import expit

_SHIFT_BISECTIONS = 40
_ANGLE_BISECTIONS = 12
_CERTAIN = 40  # log odds at which a chance rounds to 1


class ConditionalLabels:
    """Exact and independent draws, so the observed labels are exchangeable with them however rare a class is.

    Independent labels, given their count in each stratum, have just that distribution. So a stratum is drawn until its
    count is right. Shifting a stratum's log odds changes nothing but how soon that happens.
    """

    def __init__(self, y: np.ndarray, log_odds: np.ndarray, strata: np.ndarray) -> None:
        self.strata = strata
        self.cases = np.bincount(strata, y)
        shifts = np.zeros(len(self.cases))
        step = float(np.abs(log_odds).max()) + _CERTAIN
        for _ in range(_SHIFT_BISECTIONS):
            step /= 2
            shifts += step * np.sign(self.cases - np.bincount(strata, expit(log_odds + shifts[strata])))
        self.chances = expit(log_odds + shifts[strata])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        y = np.empty(len(self.strata))
        waiting = np.arange(len(y))
        while waiting.size:
            y[waiting] = rng.random(len(waiting)) < self.chances[waiting]
            strata = self.strata[waiting]
            miscounted = np.bincount(strata, y[waiting], len(self.cases)) != self.cases
            waiting = waiting[miscounted[strata]]
        return y


def deal(values: np.ndarray, strata: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Inside each stratum, the largest value goes to the largest key."""
    dealt = np.empty(len(values))
    dealt[np.lexsort((keys, strata))] = values[np.lexsort((values, strata))]
    return dealt


def deal_to_match(
    values: np.ndarray, strata: np.ndarray, odds: np.ndarray, noise: np.ndarray, weights: np.ndarray, target: float
) -> np.ndarray:
    """Deal by log odds plus noise, mixed so that the values' product with `weights` comes to `target`."""
    angle = 0.0
    for halvings in range(1, _ANGLE_BISECTIONS + 1):
        dealt = deal(values, strata, np.sin(angle) * odds + np.cos(angle) * noise)
        if np.isclose(dealt @ weights, target, rtol=1e-9):
            break
        angle += np.pi / 2 / 2**halvings * np.sign(target - dealt @ weights)
    return dealt
