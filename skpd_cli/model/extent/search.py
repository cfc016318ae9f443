"""Each region's extent given the others and the background: ellipsoids, or the blocks if they describe it better."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.model.background.mixed import MixedModel, Scores
from skpd_cli.model.extent.ellipsoids import Ellipsoids, Geometry
from skpd_cli.model.extent.sampler import Likelihood, Population
from skpd_cli.model.outcome import Gaussian
from skpd_cli.model.problem import Problem
from skpd_cli.model.procedure import Result

_LEAST_Z = 3.0
"""A further region that adds less, once the stronger ones have their extents, was a piece of them."""
_MARGIN = 20.0
"""The log evidence by which blocks must win. The mean of many grids fits noise beyond what their BIC charges: where
the truth is an ellipsoid, blocks still come out ahead by up to about this much."""


@dataclass(eq=False)
class Found:
    """One region while the search runs."""

    label: int
    """Among the blocks' regions."""
    voxels: np.ndarray
    sign: int
    block_score: np.ndarray
    block_cost: float
    score: np.ndarray
    """Each subject's value in the better description so far."""
    log_evidence: float = 0.0
    """Of that description, against there being no region at this place."""
    population: Population | None = None
    by_blocks: bool = True


def block_regions(problem: Problem, result: Result) -> list[Found]:
    """The regions as the blocks describe them, each with its share of what the criterion charged."""
    ranked = result.regions
    if ranked is None:
        return []
    each = np.log(problem.sample.n) / len(result.solutions) + result.shape_cost / max(ranked.weights.sum(), 1)
    costs = each * ranked.weights
    voxels = np.argwhere(ranked.maps.labels)
    owners, regions = ranked.maps.labels[tuple(voxels.T)], []
    for label, (score, cost) in enumerate(zip(ranked.scores, costs, strict=True), 1):
        own = voxels[owners == label]
        sign = 1 if ranked.maps.levels[tuple(own.T)].sum() >= 0 else -1
        regions.append(Found(label, own, sign, score, float(cost), score))
    return regions


def search(problem: Problem, y: np.ndarray, regions: list[Found], geometry: Geometry) -> list[Found]:
    """From the strongest region to the weakest, then once more with all the others' extents known.

    Two classes are fitted as the numbers 0 and 1, which finds the same direction as a logistic fit nearly does.
    """
    rng, kept = np.random.default_rng([problem.settings.seed, 4]), list(regions)
    for _ in range(1 + (len(regions) > 1)):
        for region in list(kept):
            # At first a region may take over its weaker neighbours: blocks often cut a large region in pieces.
            others = [
                other.score
                for other in kept
                if other is not region and (other.population or not _adjoins(region, other, geometry))
            ]
            if region is not kept[0] and _adds(problem, y, region.block_score, others) < _LEAST_Z:
                kept.remove(region)
                continue
            if region.population is None:
                region.population = Population(Ellipsoids(problem.cells, geometry, region.voxels.mean(axis=0)), rng)
            _update(region, region.population, _model(problem, y, others, region.score))
    return kept


def _update(region: Found, population: Population, model: MixedModel) -> None:
    inflation = _design_effect(model, region.block_score)
    population.follow(_likelihood(model, region.sign, inflation))
    unit = (region.block_score / (np.abs(region.block_score).max() or 1)).astype(np.float32)
    # The likelihood has charged for one weight already.
    blocks = float(_likelihood(model, 1, inflation)(unit[None])[0] - max(region.block_cost - np.log(model.dof), 0) / 2)
    region.by_blocks = blocks > population.log_evidence + _MARGIN
    region.log_evidence = blocks if region.by_blocks else population.log_evidence
    region.score = region.block_score if region.by_blocks else population.sums.mean(axis=0, dtype=float)


def _model(problem: Problem, y: np.ndarray, others: list[np.ndarray], own: np.ndarray) -> MixedModel:
    """The image's total is a fixed effect only if it earns that: it takes away much of what tells a region's size."""
    total = problem.background.total
    needed = _adds(problem, y, total, [*others, own]) ** 2 > 2 * np.log(problem.sample.n)
    return MixedModel(problem.spectrum, problem.sample, np.array([*others, total * needed]), y)


def _likelihood(model: MixedModel, sign: int, inflation: float) -> Likelihood:
    """The region's weight has the sign given, and is integrated out as in the BIC."""

    def likelihood(sums: np.ndarray) -> np.ndarray:
        candidates = model.prepare(Scores.of(sums, model.sample, model.spectrum))
        correlations = np.maximum(sign * model.correlations(candidates, model.observed), 0)
        return (model.gains(correlations, model.observed) / inflation - np.log(model.dof)) / 2

    return likelihood


def _design_effect(model: MixedModel, score: np.ndarray) -> float:
    """How many times over relatives or repeated scans count the same evidence for a score."""
    if model.sample.groups is None:
        return 1.0
    score, residual = model.sample.whiten(score), model.observed.values
    products = score * (residual - score * (score @ residual) / (score @ score or 1))
    return max(float(np.square(np.bincount(model.sample.groups, products)).sum() / (products @ products or 1)), 1.0)


def _adds(problem: Problem, y: np.ndarray, score: np.ndarray, others: list[np.ndarray]) -> float:
    """The z of a score beside the others, without the background."""
    return float(Gaussian(y, problem.sample).drop_one(np.array([score, *others]))[0])


def _adjoins(first: Found, second: Found, geometry: Geometry) -> bool:
    """Whether they have one sign, and their bounding boxes come within a block of each other."""
    low = np.maximum(first.voxels.min(axis=0), second.voxels.min(axis=0))
    high = np.minimum(first.voxels.max(axis=0), second.voxels.max(axis=0))
    return first.sign == second.sign and bool((low - high <= geometry.block).all())
