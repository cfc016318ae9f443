"""One block grid under one set of training subjects."""

from functools import cached_property

import numpy as np

from skpd_cli.kronecker.blocks import Blocks
from skpd_cli.kronecker.regressors import Regressors
from skpd_cli.outcomes.sample import Sample

_MOST_BLOCKS_FOR_GRAM = 2000


class Grid:
    """All that permutations of the outcome share."""

    def __init__(self, blocks: Blocks, sample: Sample, cell_variances: np.ndarray) -> None:
        self.blocks = blocks
        self.sample = sample
        self._cell_variances = cell_variances

    @cached_property
    def flat(self) -> Regressors:
        return Regressors.standardised(self.blocks.flat, self.sample)

    def add_gram(self) -> None:
        if self.blocks.p <= _MOST_BLOCKS_FOR_GRAM and self.flat.gram is None:
            self.flat = self.flat.with_gram(self.sample)

    @cached_property
    def contrast_gain(self) -> np.ndarray:
        """1 / the spread of each block's cells around the block's own mean."""
        blocks = self.blocks
        along_flat = self.sample.variances(blocks.flat) * blocks.d / blocks.sizes
        spread = np.sqrt(np.maximum(blocks.arrange(self._cell_variances).sum(axis=1) - along_flat, 0))
        return (self.flat.gain > 0) / np.maximum(spread, max(float(np.median(spread)), 1e-30))

    def regressors(self, b: np.ndarray, blocks: np.ndarray | None = None) -> Regressors:
        if blocks is not None:
            return Regressors.standardised(self.blocks.project(b, blocks), self.sample)
        parts = [
            self.flat if is_flat(column) else Regressors.standardised(self.blocks.project(column[:, None]), self.sample)
            for column in b.T
        ]
        if len(parts) == 1:
            return parts[0]
        return Regressors(np.concatenate([p.values for p in parts]), np.concatenate([p.gain for p in parts]))


def is_flat(b: np.ndarray) -> bool:
    return bool(b[0] > 0 and np.ptp(b) <= 1e-12 * b[0])
