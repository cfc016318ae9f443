"""Each region's extent given the others and the background: the shape with the most evidence."""

from dataclasses import dataclass, field

import numpy as np

from skpd_cli.model.background.mixed import MixedModel
from skpd_cli.model.extent.shapes import SHAPES
from skpd_cli.model.extent.shapes.base import RegionLikelihood, RegionShape
from skpd_cli.model.extent.shapes.block_cut import BlockCut
from skpd_cli.model.families.gaussian import Gaussian
from skpd_cli.model.problem import Problem

_LEAST_Z = 3.0  # a further region that adds less, once the stronger ones have their extents, was a piece of them


@dataclass(eq=False)
class Candidate:
    """One region while the search runs. It has no `shapes` before its first turn."""

    cut: BlockCut
    statistic: float
    mirror_of: "Candidate | None" = None  # the region whose mirror image it is, if that adds
    shapes: list[RegionShape] = field(default_factory=list)

    @property
    def best(self) -> RegionShape:
        return max([*self.shapes, self.cut], key=lambda shape: shape.log_evidence - shape.margin)


def search(problem: Problem, y: np.ndarray, candidates: list[Candidate], rng: np.random.Generator) -> list[Candidate]:
    """From the strongest region to the weakest, then once more with all the others' extents known.

    Every family is fitted by least squares here. For two classes that finds nearly the logistic fit's direction.
    """
    kept = list(candidates)
    for _ in range(2 if len(candidates) > 1 else 1):
        for region in list(kept):
            # At first a region may take over its weaker neighbours: blocks often cut a large region in pieces.
            others = [
                other.best.signal
                for other in kept
                if other is not region and (other.shapes or not _adjoins(region.cut, other.cut))
            ]
            if region is not kept[0] and _partial_z(problem, y, region.cut.signal, others) < _LEAST_Z:
                kept.remove(region)
                continue
            _estimate(problem, y, region, others, rng)
    return kept


def joined(
    problem: Problem, y: np.ndarray, old: list[Candidate], new: list[Candidate], rng: np.random.Generator
) -> list[Candidate]:
    """By falling statistic. The new get their extents, and then all are estimated again beside them."""
    every = old + new
    for region in (*new, *every) if new else ():
        _estimate(problem, y, region, [other.best.signal for other in every if other is not region], rng)
    return sorted(every, key=lambda region: -region.statistic)


def _estimate(
    problem: Problem, y: np.ndarray, region: Candidate, others: list[np.ndarray], rng: np.random.Generator
) -> None:
    """Bring a region's shapes up to date, given the signals of the others."""
    model = _mixed_model(problem, y, others, region.best.signal)
    likelihood = RegionLikelihood(model, _design_effect(model, region.cut.signal))
    region.shapes = region.shapes or [shape(region.cut, rng) for shape in SHAPES]
    for shape in (*region.shapes, region.cut):
        shape.update(likelihood)


def _mixed_model(problem: Problem, y: np.ndarray, others: list[np.ndarray], signal: np.ndarray) -> MixedModel:
    """The image's total is a fixed effect only if it earns that: it takes away much of what tells a region's size."""
    total = problem.background.total
    needed = _partial_z(problem, y, total, [*others, signal]) ** 2 > 2 * np.log(problem.sample.n)
    return MixedModel(problem.spectrum, problem.sample, np.array([*others, total * needed]), y)


def _design_effect(model: MixedModel, signal: np.ndarray) -> float:
    """How many times over relatives or repeated scans count the same evidence for a signal."""
    signal = model.sample.whiten(signal)
    residual = model.observed.values
    products = signal * (residual - signal * (signal @ residual) / (signal @ signal or 1))
    by_unit = np.bincount(model.sample.design.units, products)
    counted = model.sample.n / len(products)  # of paired scans, the likelihood counts only the differences
    return max(float(counted * np.square(by_unit).sum() / (np.square(products).sum() or 1)), 1.0)


def _partial_z(problem: Problem, y: np.ndarray, signal: np.ndarray, others: list[np.ndarray]) -> float:
    """Of a signal beside the others, without the background."""
    return float(Gaussian(y, problem.sample).drop_one(np.array([signal, *others]))[0])


def _adjoins(first: BlockCut, second: BlockCut) -> bool:
    """Whether they have one sign, and their bounding boxes come within a block of each other."""
    low = np.maximum(first.voxels.min(axis=0), second.voxels.min(axis=0))
    high = np.minimum(first.voxels.max(axis=0), second.voxels.max(axis=0))
    return first.sign == second.sign and bool((low - high <= first.geometry.block).all())
