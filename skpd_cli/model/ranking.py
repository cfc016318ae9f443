"""Each region's statistic, and the order of the regions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skpd_cli.model.cells import in_voxels
from skpd_cli.model.combining import Combined
from skpd_cli.model.families.base import Outcome
from skpd_cli.model.problem import Problem
from skpd_cli.model.regions import RegionMaps

_LEAST_STATISTIC = 2.0
"""A further region under this adds nothing: it is where the blocks of its neighbours overlap."""


@dataclass(frozen=True)
class Ranked:
    """Regions by falling statistic: the square root of the deviance that one's contribution adds to the others'."""

    maps: RegionMaps
    statistics: np.ndarray
    contributions: np.ndarray
    """(regions, n): each region's part of the linear predictor."""
    weights: np.ndarray
    """How many location weights each region has, on all the grids together."""


def rank_regions(problem: Problem, model: Combined, contributions: Sequence[np.ndarray], outcome: Outcome) -> Ranked:
    assert model.maps is not None
    ranked = _rank(problem, model.maps, model, contributions, outcome)
    kept = max(1, int(np.count_nonzero(ranked.statistics >= _LEAST_STATISTIC)))
    if kept == len(ranked.statistics) or model.whole_blocks:
        return ranked
    fewer = replace(ranked.maps, labels=np.where(ranked.maps.labels <= kept, ranked.maps.labels, 0))
    return _rank(problem, fewer, model, contributions, outcome)


def best_block(problem: Problem, outcome: Outcome) -> float:
    """The score test's z of the best single block: the statistic of a fit without a region."""
    residual = outcome.residual(outcome.null)
    if not (len(problem.cells.values) and outcome.sample.dof > 0 and residual.any()):
        return 0.0
    largest = max(np.abs(grid.flat.gradient(residual)).max() for grid in problem.grids)
    variance = outcome.sample.weights @ outcome.variance(outcome.mean(outcome.null.eta))
    return float(largest / np.sqrt(variance * outcome.dispersion(outcome.null, outcome.sample.dof)))


def _rank(
    problem: Problem, maps: RegionMaps, model: Combined, contributions: Sequence[np.ndarray], outcome: Outcome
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
