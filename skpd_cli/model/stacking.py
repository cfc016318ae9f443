"""Weighing the grids' blocks against each other, where the data are strong enough to sharpen their mean."""

from collections.abc import Sequence

import numpy as np

from skpd_cli.model.dictionary import normal_equations, ridge_by_evidence
from skpd_cli.model.families.base import Outcome
from skpd_cli.model.problem import mean_contribution
from skpd_cli.model.terms import Terms

_MOST_BLOCKS = 2000
_MOST_LOSS = 0.5
"""Of the loss without images. In weaker fits the second pass mostly refits the noise that chose the blocks."""


def restack(
    grid_terms: Sequence[Terms], contributions: Sequence[np.ndarray], outcome: Outcome
) -> tuple[list[np.ndarray], float] | None:
    """A factor for each selected block of each grid, shrunk toward a common one; and the deviance that this costs.

    None leaves the plain mean.
    The mean of shifted grids blurs an edge over a block's width. Fitting all the weights together undoes that.
    """
    regressors = np.concatenate(contributions) / len(grid_terms)
    if len(grid_terms) == 1 or not 1 < len(regressors) <= _MOST_BLOCKS:
        return None
    fit = outcome.with_offset(mean_contribution(contributions))
    if fit.loss > _MOST_LOSS * outcome.null.loss:
        return None
    gram, moments, total = normal_equations(np.vstack([regressors.sum(axis=0), regressors]), outcome, fit.eta)
    weights, loss, shrinkage, charge = ridge_by_evidence(gram, moments, total, np.arange(len(gram)) == 0, outcome)
    if not charge:
        return None
    factors = np.split(weights[0] + weights[1:], np.cumsum([len(terms.blocks) for terms in grid_terms])[:-1])
    return factors, charge + float(outcome.deviance(loss + shrinkage) - outcome.deviance(loss))
