"""From a solution on each grid to one model and its regions."""

from dataclasses import dataclass
from math import prod

import numpy as np

from skpd_cli.model.blocks import Blocks
from skpd_cli.model.families.base import Outcome
from skpd_cli.model.problem import Problem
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
    solver = problem.solver
    grids = problem.blocks
    grid_terms = [_finish(problem, solution.terms, blocks) for solution, blocks in zip(solutions, grids, strict=True)]
    lead = solver.leading_grid(solutions)
    if lead is not None:
        alone = grid_terms[lead].scaled(np.full(len(grid_terms[lead].blocks), len(grids)))
        grid_terms = [alone if k == lead else Terms.empty(len(alone.b)) for k in range(len(grids))]
        return Combined(grid_terms, "best", True, cut_regions(grids, grid_terms, True))
    whole_blocks = solver.whole_blocks(len(grids))
    maps = cut_regions(grids, grid_terms, whole_blocks)
    may_stack = maps is not None and solver.linear and outcome.least_squares and not whole_blocks
    refit = restack(grid_terms, problem.contributions(grid_terms), outcome) if may_stack else None
    if refit is None:
        return Combined(grid_terms, "mean", whole_blocks, maps)
    factors, cost = refit
    stacked = [terms.scaled(factor).orthonormal() for terms, factor in zip(grid_terms, factors, strict=True)]
    return Combined(stacked, "stacked", False, cut_regions(grids, grid_terms, False, stacked), cost)


def _finish(problem: Problem, terms: Terms, blocks: Blocks) -> Terms:
    """Make the A orthonormal where that leaves the model as it is, and apply the hard threshold."""
    settings = problem.settings
    linear = problem.solver.linear
    terms = terms.orthonormal() if linear else terms
    if settings.hard_threshold and terms.rank:
        n = problem.sample.n
        d = prod(settings.block)
        p = prod(blocks.grid.counts)
        terms = terms.thresholded(settings.hard_threshold * np.sqrt((np.log(n) + d * np.log(p)) / n))
        terms = terms.orthonormal() if linear else terms
    return terms
