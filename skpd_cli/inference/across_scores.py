"""P-values corrected across several scores: the step-down of Westfall and Young (1993) on their joint permutations."""

import numpy as np

from skpd_cli.inference.p_values import p_value


def p_study(statistics: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Shapes (scores,) and (scores, permutations). Permutation i must be the same for all scores, or nearly.

    Scores are compared by their p-values, so that one with a long-tailed null does not drown the others. Ties,
    which are common with few permutations, go by the standardised statistic.
    """
    every = np.column_stack([statistics, null])
    ranks = np.array([np.searchsorted(np.sort(row), row) for row in every])
    spread = every.std(axis=1, keepdims=True)
    standard = (every - every.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)
    strengths = ranks + 0.5 + np.arctan(standard) / np.pi
    order = np.argsort(-strengths[:, 0], kind="stable")
    rivals = np.maximum.accumulate(strengths[order[::-1], 1:])[::-1]
    steps = (1 + (rivals >= strengths[order, :1]).sum(axis=1)) / every.shape[1]
    uncorrected = [p_value(float(statistics[k]), null[k].tolist()) for k in order]
    return np.asarray(np.maximum.accumulate(np.maximum(steps, uncorrected))[np.argsort(order)])
