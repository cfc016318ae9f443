"""Outcomes as they might have been if the images said nothing. Draw i depends on the seed and i alone."""

import numpy as np

from skpd_cli.inference.exchange import exchange_for
from skpd_cli.inference.labels import swap_labels
from skpd_cli.model.outcome import FAMILIES, Sample


def generator(seed: int, *place: int) -> np.random.Generator:
    """`place` is the draw's index, then a number for each further use of that draw."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=place))


class NullOutcomes:
    """Freedman–Lane for a continuous outcome; the conditional permutation of labels for two classes.

    `swaps` continues a series that was begun with `swap_labels`.
    """

    def __init__(
        self,
        y: np.ndarray,
        sample: Sample,
        family: str,
        strata: np.ndarray,
        seed: int,
        swaps: bool = False,
        keys: np.ndarray | None = None,
    ) -> None:
        self.y = y
        self.exchange = exchange_for(strata, sample.groups, keys)
        self.seed = seed
        self.swaps = swaps
        self.continuous = family == "gaussian"
        self.eta = FAMILIES[family](y, sample).null.eta
        adjusted = not self.continuous and sample.covariates.size > 0
        self._labels = self.exchange.labels_as_fitted(y, self.eta) if adjusted else None

    def draw(self, index: int) -> np.ndarray:
        rng = generator(self.seed, index)
        if self.continuous:
            return self.eta + self.exchange.residuals(self.y - self.eta, rng)
        if self._labels is None:
            return self.y[self.exchange.order(rng)]
        return swap_labels(self.y, self.eta, self.exchange.strata, rng) if self.swaps else self._labels(rng)
