"""Each region's statistic, and the order of the regions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skpd_cli.model.combining import Combined
from skpd_cli.model.outcome import Outcome
from skpd_cli.model.problem import Problem
from skpd_cli.model.regions import RegionMaps
from skpd_cli.model.terms import Terms

_LEAST_STATISTIC = 2.0
"""A further region under this adds nothing: it is where the blocks of its neighbours overlap."""


@dataclass(frozen=True)
class Ranked:
    """Regions by falling statistic: the square root of the deviance that one's score adds to the others'."""

    maps: RegionMaps
    statistics: np.ndarray
    scores: np.ndarray
    """(regions, n): each region's part of the prediction."""
    weights: np.ndarray
    """How many location weights each region has, on all the grids together."""


def rank_regions(problem: Problem, model: Combined, scores: Sequence[np.ndarray], outcome: Outcome) -> Ranked:
    assert model.maps is not None
    ranked = _rank(problem, model.maps, model.terms, scores, outcome)
    kept = max(1, int(np.count_nonzero(ranked.statistics >= _LEAST_STATISTIC)))
    if kept == len(ranked.statistics) or model.whole_blocks:
        return ranked
    fewer = replace(ranked.maps, labels=np.where(ranked.maps.labels <= kept, ranked.maps.labels, 0))
    return _rank(problem, fewer, model.terms, scores, outcome)


def best_block(problem: Problem, outcome: Outcome) -> float:
    """The z of the best single block: the statistic of a fit without a region."""
    residual = outcome.residual(outcome.null)
    if not (len(problem.cells.values) and outcome.dof > 0 and residual.any()):
        return 0.0
    largest = max(np.abs(grid.flat.gradient(residual)).max() for grid in problem.grids)
    return float(largest / np.sqrt(outcome.n * outcome.dispersion(outcome.null)))


def _rank(
    problem: Problem, maps: RegionMaps, terms: Sequence[Terms], scores: Sequence[np.ndarray], outcome: Outcome
) -> Ranked:
    """A block's score goes to the region that fills most of it."""
    count, cell = int(maps.labels.max()), problem.cells.cell
    totals, weights = np.zeros((count, len(outcome.y))), np.zeros(count, int)
    for blocks, own, score in zip(problem.blocks, terms, scores, strict=True):
        for block, values in zip(own.blocks, score, strict=True):
            window = tuple(slice(s.start * c, s.stop * c) for s, c in zip(blocks.window(block), cell, strict=True))
            overlap = np.bincount(maps.labels[window].ravel(), minlength=count + 1)[1:]
            if overlap.any():
                totals[overlap.argmax()] += values
                weights[overlap.argmax()] += own.rank
    statistics = outcome.drop_one(totals)
    order = np.argsort(-statistics, kind="stable")
    labels = np.r_[0, np.argsort(order) + 1].astype(np.int32)[maps.labels]
    return Ranked(replace(maps, labels=labels), statistics[order], totals[order] / len(terms), weights[order])
