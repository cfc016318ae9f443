"""The tests of `skpd permute`: is there any signal, and is each region specific?"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from skpd_cli.inference.specificity import SpecificityNull
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.system.random_streams import RandomStream

BATCH = 16
"""Draws that share one pass over the images. Draw i has column i % BATCH of a product of this fixed width, so its
rounding never depends on how a series is split."""


class PermutationTest:
    """The global test. Draw i depends on the seed and i alone. `y` is the working outcome."""

    def __init__(self, procedure: Procedure, y: np.ndarray, seed: int) -> None:
        self.procedure = procedure
        self.seed = seed
        self.sampler = procedure.family(y, procedure.sample).null_sampler()
        procedure.prepare_for_permutations()

    def null_statistics(self, indices: Sequence[int]) -> list[tuple[float, bool]]:
        """SKPD's statistic for each permuted outcome, and whether its solver converged."""
        procedure = self.procedure
        statistics = []
        for batch in in_batches(indices):
            drawn = (self.sampler(RandomStream.PERMUTATIONS.generator(self.seed, i)) for i in batch)
            outcomes = {i % BATCH: procedure.standardised(y)[0] for i, y in zip(batch, drawn, strict=True)}
            moments = self._moments(outcomes) if procedure.solver.uses_moments else None
            for column, y in outcomes.items():
                result = procedure.run(y, None if moments is None else moments[:, column].copy(), paths=False)
                statistics.append((result.statistic, not result.unconverged))
        return statistics

    def _moments(self, outcomes: dict[int, np.ndarray]) -> np.ndarray:
        directions = np.zeros((self.procedure.design.n, BATCH), np.float32)
        for column, y in outcomes.items():
            directions[:, column] = self.procedure.direction(y)
        return self.procedure.cells.times(directions, self.procedure.jobs)


def specific_null(null: SpecificityNull, seed: int, indices: Sequence[int]) -> list[float]:
    """The evidence for one more region in each draw."""
    return [value for batch in in_batches(indices) for value in null.draw(specificity_generators(seed, batch), BATCH)]


def specificity_generators(seed: int, batch: range) -> dict[int, np.random.Generator]:
    """By each draw's place in its batch."""
    return {i % BATCH: RandomStream.SPECIFICITY.generator(seed, i) for i in batch}


def in_batches(indices: Sequence[int], size: int = BATCH) -> list[range]:
    """Runs of consecutive indices, cut at each multiple of `size`."""
    runs = groupby(enumerate(indices), lambda pair: (pair[1] - pair[0], pair[1] // size))
    members = [[index for _, index in run] for _, run in runs]
    return [range(run[0], run[-1] + 1) for run in members]
