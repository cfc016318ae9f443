"""Rearranging two classes so that each arrangement is as likely as a logistic model makes it (Berrett et al. 2020).

A plain shuffle would cut the labels' tie to the covariates, and shuffled residuals are not labels.
"""

import numpy as np

from skpd_cli.model.outcome import expit

_HALVINGS, _TURNS = 40, 12
_SWEEPS = 60


class ConditionalLabels:
    """Exact and independent draws, so the observed labels are exchangeable with them however rare a class is.

    Independent labels, given their count in each group, have just that distribution. So a group is drawn until its
    count is right. Shifting a group's log odds changes nothing but how soon that happens.
    """

    def __init__(self, y: np.ndarray, eta: np.ndarray, groups: np.ndarray) -> None:
        self.groups = np.unique(groups, return_inverse=True)[1]
        self.counts = np.bincount(self.groups, y)
        shifts, step = np.zeros(len(self.counts)), float(np.abs(eta).max()) + 40
        for _ in range(_HALVINGS):
            step /= 2
            shifts += step * np.sign(self.counts - np.bincount(self.groups, expit(eta + shifts[self.groups])))
        self.chances = expit(eta + shifts[self.groups])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        y, waiting = np.empty(len(self.groups)), np.arange(len(self.groups))
        while waiting.size:
            y[waiting] = labels = rng.random(len(waiting)) < self.chances[waiting]
            groups = self.groups[waiting]
            waiting = waiting[(np.bincount(groups, labels, len(self.counts)) != self.counts)[groups]]
        return y


def deal(values: np.ndarray, groups: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Inside each group, the largest value goes to the largest key."""
    dealt = np.empty(len(values))
    dealt[np.lexsort((keys, groups))] = values[np.lexsort((values, groups))]
    return dealt


def deal_to_match(
    values: np.ndarray,
    groups: np.ndarray,
    odds: np.ndarray,
    weights: np.ndarray,
    target: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Deal by log odds plus logistic noise, mixed so that the values' product with `weights` comes to `target`."""
    noise, angle, step = rng.logistic(size=len(values)), 0.0, np.pi / 2
    for _ in range(_TURNS):
        dealt = deal(values, groups, np.sin(angle) * odds + np.cos(angle) * noise)
        if np.isclose(dealt @ weights, target, rtol=1e-9):
            break
        step /= 2
        angle += step * np.sign(target - dealt @ weights)
    return dealt


def swap_labels(y: np.ndarray, eta: np.ndarray, groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For series that were begun with it: random pairs trade labels at the model's odds. Rare classes mix slowly."""
    y = y.copy()
    for sweep in range(_SWEEPS):
        order = np.lexsort((rng.random(len(y)), groups))[sweep % 2 :]
        first, second = order[: len(order) // 2 * 2].reshape(-1, 2).T
        odds = (eta[first] - eta[second]) * (y[second] - y[first])
        swap = (rng.random(len(first)) < expit(odds)) & (groups[first] == groups[second])
        first, second = first[swap], second[swap]
        y[first], y[second] = y[second], y[first]
    return y
