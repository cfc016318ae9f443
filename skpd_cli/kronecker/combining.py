"""From a solution on each grid to one model, and its regions in order of their statistics."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from skpd_cli.domain.cells import in_voxels
from skpd_cli.kronecker.blocks import Blocks
from skpd_cli.kronecker.candidates import CandidateMaps, cut_candidates
from skpd_cli.kronecker.dictionary import normal_equations, ridge_by_evidence
from skpd_cli.kronecker.problem import Problem, mean_contribution
from skpd_cli.kronecker.terms import Solution, Terms
from skpd_cli.outcomes.families.base import Fit, Outcome

_MOST_BLOCKS = 2000
_MOST_LOSS = 0.5  # of that without images; in weaker fits, stacking mostly refits the noise that chose the blocks
_LEAST_STATISTIC = 2.0  # a further region under this adds nothing: it is where the blocks of its neighbours overlap


@dataclass(frozen=True)
class Combined:
    terms: list[Terms]  # for each grid, weighted so that the model is their mean
    how: str  # one of "mean", "stacked" and "best"
    whole_blocks: bool
    maps: CandidateMaps | None
    cost: float = 0.0  # the deviance that stacking costs, by its marginal likelihood


def combine(problem: Problem, solutions: list[Solution], outcome: Outcome) -> Combined:
    solver = problem.solver
    grids = problem.blocks
    grid_terms = [_finish(problem, solution.terms, blocks) for solution, blocks in zip(solutions, grids, strict=True)]
    lead = solver.leading_grid(solutions)
    if lead is not None:
        alone = grid_terms[lead].scaled(np.full(len(grid_terms[lead].blocks), len(grids)))
        grid_terms = [alone if k == lead else Terms.empty(len(alone.b)) for k in range(len(grids))]
        return Combined(grid_terms, "best", True, cut_candidates(grids, grid_terms, True))
    whole_blocks = solver.whole_blocks(len(grids))
    maps = cut_candidates(grids, grid_terms, whole_blocks)
    may_stack = maps is not None and solver.linear and outcome.least_squares and not whole_blocks
    refit = _restack(grid_terms, problem.contributions(grid_terms), outcome) if may_stack else None
    if refit is None:
        return Combined(grid_terms, "mean", whole_blocks, maps)
    factors, cost = refit
    stacked = [terms.scaled(factor).orthonormal() for terms, factor in zip(grid_terms, factors, strict=True)]
    return Combined(stacked, "stacked", False, cut_candidates(grids, grid_terms, False, stacked), cost)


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


def _restack(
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


@dataclass(frozen=True)
class Ranked:
    """Regions by falling statistic: the square root of the deviance that one's contribution adds to the others'."""

    maps: CandidateMaps
    statistics: np.ndarray
    contributions: np.ndarray  # (regions, n): each region's part of the linear predictor
    weights: np.ndarray  # how many location weights each region has, on all the grids together


def rank_candidates(problem: Problem, model: Combined, contributions: Sequence[np.ndarray], outcome: Outcome) -> Ranked:
    assert model.maps is not None
    ranked = _rank(problem, model.maps, model, contributions, outcome)
    kept = max(1, int(np.count_nonzero(ranked.statistics >= _LEAST_STATISTIC)))
    if kept == len(ranked.statistics) or model.whole_blocks:
        return ranked
    fewer = replace(ranked.maps, labels=np.where(ranked.maps.labels <= kept, ranked.maps.labels, 0))
    return _rank(problem, fewer, model, contributions, outcome)


def best_block(problem: Problem, outcome: Outcome, fit: Fit, among: Sequence[np.ndarray] | None = None) -> float:
    """The score test's z of the best single block beside a fit: the statistic where SKPD has no candidate.

    `among` says for each grid which blocks count.
    """
    residual = outcome.residual(fit)
    if not (len(problem.cells.values) and outcome.sample.dof > 0 and residual.any()):
        return 0.0
    largest = max(
        np.abs(grid.flat.gradient(residual)).max(initial=0, where=True if among is None else among[k])
        for k, grid in enumerate(problem.grids)
    )
    variance = outcome.sample.weights @ outcome.score_and_curvature(fit.eta)[1]
    variance *= outcome.sample.n / outcome.sample.weights.sum()  # paired scans make fewer observations than images
    return float(largest / np.sqrt(variance * outcome.dispersion(fit, max(outcome.sample.dof - len(fit.coef), 1))))


def _rank(
    problem: Problem, maps: CandidateMaps, model: Combined, contributions: Sequence[np.ndarray], outcome: Outcome
) -> Ranked:
    """A block's contribution goes to the region that fills most of it."""
    count = int(maps.labels.max())
    totals = np.zeros((count, len(outcome.y)))
    weights = np.zeros(count, int)
    for blocks, terms, of_grid in zip(problem.blocks, model.terms, contributions, strict=True):
        for block, contribution in zip(terms.blocks, of_grid, strict=True):
            voxels = in_voxels(blocks.box(block), problem.cells.cell)
            overlap = np.bincount(maps.labels[voxels].ravel(), minlength=count + 1)[1:]
            if overlap.any():
                totals[overlap.argmax()] += contribution
                weights[overlap.argmax()] += terms.rank
    statistics = outcome.drop_one(totals)
    order = np.argsort(-statistics, kind="stable")
    labels = np.r_[0, np.argsort(order) + 1].astype(np.int32)[maps.labels]
    return Ranked(replace(maps, labels=labels), statistics[order], totals[order] / len(model.terms), weights[order])
