"""Outcomes as they might have been if the images said nothing. Draw i depends on the seed and i alone."""

import numpy as np

from skpd_cli.model.outcome import FAMILIES, Sample, expit

_SWEEPS = 60


def generator(seed: int, index: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))


def shuffle_within(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A uniform permutation that moves each subject inside its own group only."""
    order = np.empty(len(groups), int)
    order[np.argsort(groups, kind="stable")] = np.lexsort((rng.random(len(groups)), groups))
    return order


class NullOutcomes:
    """Freedman–Lane for a continuous outcome; the conditional permutation of labels for two classes."""

    def __init__(self, y: np.ndarray, sample: Sample, family: str, groups: np.ndarray, seed: int) -> None:
        self.y = y
        self.groups = groups
        self.seed = seed
        self.labels = family == "binomial"
        self.eta = FAMILIES[family](y, sample).null.eta
        self.adjusted = sample.covariates.size > 0

    def draw(self, index: int) -> np.ndarray:
        rng = generator(self.seed, index)
        if not self.labels:
            return self.eta + (self.y - self.eta)[shuffle_within(self.groups, rng)]
        return self._swap_labels(rng) if self.adjusted else self.y[shuffle_within(self.groups, rng)]

    def _swap_labels(self, rng: np.random.Generator) -> np.ndarray:
        """Permute the labels, each arrangement as likely as the covariates' logistic model makes it.

        A plain shuffle would cut the labels' tie to the covariates, and shuffled residuals are not labels.
        Random pairs in a group trade labels at the model's odds, until the start is forgotten.
        """
        y = self.y.copy()
        for sweep in range(_SWEEPS):
            order = np.lexsort((rng.random(len(y)), self.groups))[sweep % 2 :]
            first, second = order[: len(order) // 2 * 2].reshape(-1, 2).T
            odds = (self.eta[first] - self.eta[second]) * (y[second] - y[first])
            swap = (rng.random(len(first)) < expit(odds)) & (self.groups[first] == self.groups[second])
            first, second = first[swap], second[swap]
            y[first], y[second] = y[second], y[first]
        return y
