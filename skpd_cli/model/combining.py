"""From a solution on each grid to one model and its regions."""

from dataclasses import dataclass
from math import prod

import numpy as np

from skpd_cli.model.blocks import Blocks
from skpd_cli.model.outcome import Outcome
from skpd_cli.model.problem import Problem, mean_score
from skpd_cli.model.regions import RegionMaps, cut_regions
from skpd_cli.model.stacking import restack
from skpd_cli.model.terms import Solution, Terms


@dataclass(frozen=True)
class Combined:
    terms: list[Terms]
    """For each grid, weighted so that the model is their mean."""
    how: str
    """One of "mean", "stacked" and "best"."""
    whole_blocks: bool
    maps: RegionMaps | None
    cost: float = 0.0
    """The deviance that stacking costs, by its marginal likelihood."""


def combine(problem: Problem, solutions: list[Solution], outcome: Outcome) -> Combined:
    solver, grids = problem.solver, problem.blocks
    terms = [_finish(problem, solution.terms, blocks) for solution, blocks in zip(solutions, grids, strict=True)]
    if (lead := solver.leading_grid(solutions)) is not None:
        alone = terms[lead].scaled(np.full(len(terms[lead].blocks), len(terms)))
        terms = [alone if k == lead else Terms.empty(len(alone.b)) for k in range(len(terms))]
        return Combined(terms, "best", True, cut_regions(grids, terms, True))
    whole_blocks = solver.whole_blocks(len(terms))
    maps = cut_regions(grids, terms, whole_blocks)
    if maps is not None and solver.linear and not whole_blocks and problem.settings.family == "gaussian":
        scores = problem.scores(terms)
        if refit := restack(terms, scores, outcome, outcome.with_offset(mean_score(scores))):
            factors, cost = refit
            stacked = [own.scaled(factor).orthonormal() for own, factor in zip(terms, factors, strict=True)]
            return Combined(stacked, "stacked", False, cut_regions(grids, terms, False, stacked), cost)
    return Combined(terms, "mean", whole_blocks, maps)


def _finish(problem: Problem, terms: Terms, blocks: Blocks) -> Terms:
    """Make the A orthonormal where that leaves the model as it is, and apply the hard threshold."""
    settings, linear = problem.settings, problem.solver.linear
    terms = terms.orthonormal() if linear else terms
    if settings.hard_threshold and terms.rank:
        n, d, p = problem.sample.n, prod(settings.block), prod(blocks.grid.counts)
        terms = terms.thresholded(settings.hard_threshold * np.sqrt((np.log(n) + d * np.log(p)) / n))
        terms = terms.orthonormal() if linear else terms
    return terms
