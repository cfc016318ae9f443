"""Outcomes as they might have been if the images said nothing. Draw i depends on the seed and i alone."""

import numpy as np

from skpd_cli.inference.labels import ConditionalLabels, swap_labels
from skpd_cli.model.outcome import FAMILIES, Sample


def generator(seed: int, *place: int) -> np.random.Generator:
    """`place` is the draw's index, then a number for each further use of that draw."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=place))


def shuffle_within(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A uniform permutation that moves each subject inside its own group only."""
    order = np.empty(len(groups), int)
    order[np.argsort(groups, kind="stable")] = np.lexsort((rng.random(len(groups)), groups))
    return order


class NullOutcomes:
    """Freedman–Lane for a continuous outcome; the conditional permutation of labels for two classes.

    `swaps` continues a series that was begun with `swap_labels`.
    """

    def __init__(
        self, y: np.ndarray, sample: Sample, family: str, groups: np.ndarray, seed: int, swaps: bool = False
    ) -> None:
        self.y = y
        self.groups = groups
        self.seed = seed
        self.swaps = swaps
        self.continuous = family == "gaussian"
        self.eta = FAMILIES[family](y, sample).null.eta
        adjusted = not self.continuous and sample.covariates.size > 0
        self.conditional = ConditionalLabels(y, self.eta, groups) if adjusted else None

    def draw(self, index: int) -> np.ndarray:
        rng = generator(self.seed, index)
        if self.continuous:
            return self.eta + (self.y - self.eta)[shuffle_within(self.groups, rng)]
        if self.conditional is None:
            return self.y[shuffle_within(self.groups, rng)]
        return swap_labels(self.y, self.eta, self.groups, rng) if self.swaps else self.conditional.draw(rng)
