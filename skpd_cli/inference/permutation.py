"""The outcome permutation test: the largest region statistic under the null, and p-values from it."""

from collections.abc import Sequence

import numpy as np

from skpd_cli.inference.shuffles import NullOutcomes
from skpd_cli.model.procedure import Procedure

BATCH = 16
"""Permutations that share one pass over the images."""
_TIE = 1e-6


def null_statistics(procedure: Procedure, nulls: NullOutcomes, indices: Sequence[int]) -> list[tuple[float, bool]]:
    """The whole procedure's statistic for each permutation, and whether its solver converged."""
    results = {}
    for batch in sorted({index // BATCH for index in indices}):
        outcomes = {index: nulls.draw(index) for index in indices if index // BATCH == batch}
        moments = _moments(procedure, outcomes) if procedure.solver.uses_moments else None
        for index, y in outcomes.items():
            result = procedure.run(y, None if moments is None else moments[:, index % BATCH].copy(), paths=False)
            results[index] = result.statistic, not result.unconverged
    return [results[index] for index in indices]


def _moments(procedure: Procedure, outcomes: dict[int, np.ndarray]) -> np.ndarray:
    """Each permutation has its own column of a product of fixed size, so its rounding never depends on the split."""
    directions = np.zeros((len(procedure.sample.weights), BATCH), np.float32)
    for index, y in outcomes.items():
        directions[:, index % BATCH] = procedure.direction(y)
    return procedure.cells.times(directions, procedure.jobs)


def exceedances(statistic: float, null: Sequence[float]) -> int:
    """Permutations at least as extreme. Values equal but for rounding count."""
    return int(np.count_nonzero(np.array(null) >= statistic * (1 - _TIE)))


def p_value(statistic: float, null: Sequence[float]) -> float:
    return (1 + exceedances(statistic, null)) / (1 + len(null))


def interval(count: int, n: int) -> list[float]:
    """The exact (Clopper–Pearson) 95% interval for what endless permutations would give."""
    from scipy.special import betaincinv

    low = float(betaincinv(count, n - count + 1, 0.025)) if count else 0.0
    return [low, float(betaincinv(count + 1, n - count, 0.975)) if count < n else 1.0]
