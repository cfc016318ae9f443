"""The regions as they are shown: masks, each voxel's probability, and intervals for the volumes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from skpd_cli.model.background.mixed import has_room
from skpd_cli.model.extent.further import best_windows, mirror_images
from skpd_cli.model.extent.search import Candidate, joined, search
from skpd_cli.model.extent.shapes.base import Geometry, Membership
from skpd_cli.model.extent.shapes.block_cut import BlockCut
from skpd_cli.model.frame import Frame
from skpd_cli.model.problem import Problem
from skpd_cli.model.procedure import Result
from skpd_cli.model.random_streams import RandomStream
from skpd_cli.model.rearrange import Shape

_PRIOR_LOG_ODDS = -4.0  # before the data, that a region is at any one place
_MASK_LOG_ODDS = -3.0  # the same for the masks: more lenient, since a candidate must keep an outline


@dataclass(frozen=True)
class RegionExtent:
    statistic: float  # the blocks' statistic, which the permutations repeat
    sign: int
    peak: np.ndarray
    voxels: int
    voxels_interval: tuple[float, float] | None
    stability: float
    shape: str
    signal: np.ndarray  # each subject's value in it, as the tests of the other regions adjust for it
    outlines: np.ndarray | None  # draws from its posterior, as `Membership` has them
    mirror_of: int | None = None  # the region, counted from 0, whose mirror image it is, if that adds


@dataclass(frozen=True)
class Extents:
    """Label k is `regions[k - 1]`. `extent="blocks"` gives no `probability`."""

    regions: list[RegionExtent]
    labels: np.ndarray
    probability: np.ndarray | None
    owners: np.ndarray | None = None  # the label of the region that gives each voxel most of its probability

    @property
    def signals(self) -> np.ndarray:
        return np.array([region.signal for region in self.regions])


def find_extents(problem: Problem, y: np.ndarray, result: Result, frame: Frame | None = None) -> Extents:
    """Without a `frame` the voxels are cubes, and there is no left and right."""
    shape = problem.cells.support.shape
    geometry = Geometry(shape, problem.settings.block, np.ones(len(shape)) if frame is None else frame.spacing)
    candidates = _candidates(problem, result, geometry)
    nothing = np.zeros(shape, np.int32)
    if problem.settings.extent == "blocks":
        regions = [_describe(region, region.cut.mask, None) for region in candidates]
        return Extents(regions, nothing if result.maps is None else result.maps.labels, None)
    if not candidates:
        return Extents([], nothing, nothing.astype(np.float32), nothing)
    if not (geometry.axes and has_room(problem.sample, len(candidates))):
        return _drawn(candidates, shape)[0]

    rng = RandomStream.EXTENTS.generator(problem.settings.seed)
    candidates = search(problem, y, candidates, rng)
    if not problem.settings.further_regions:
        return _drawn(candidates, shape)[0]
    windows = best_windows(problem, y, candidates, RandomStream.FURTHER_REGIONS.generator(problem.settings.seed))
    extents, candidates = _drawn(joined(problem, y, candidates, windows, rng), shape)
    mirrors = mirror_images(problem, y, candidates, extents.labels, frame)
    candidates = joined(problem, y, candidates, mirrors, rng)
    return _drawn(candidates, shape)[0] if any(region.mirror_of for region in candidates) else extents


def _drawn(candidates: list[Candidate], shape: Shape) -> tuple[Extents, list[Candidate]]:
    """With the candidates that keep a voxel, in the order of their labels."""
    labels = np.zeros(shape, np.int32)
    probability = np.zeros(shape, np.float32)
    owners = np.zeros(shape, np.int16)
    memberships = [region.best.membership() for region in candidates]
    masks = _masks(candidates, memberships, labels.size)
    kept = [region for region, mask in zip(candidates, masks, strict=True) if mask.size]
    regions = []
    for region, membership, mask in zip(candidates, memberships, masks, strict=True):
        if mask.size:
            mirror_of = kept.index(region.mirror_of) if region.mirror_of in kept else None
            regions.append(replace(_describe(region, mask, membership), mirror_of=mirror_of))
            labels.flat[mask] = len(regions)
            voxels = membership.voxels
            chances = membership.chances * _chance_of_being_real(region, _PRIOR_LOG_ODDS)
            owners.flat[voxels[chances > probability.flat[voxels]]] = len(regions)
            probability.flat[voxels] += chances * (1 - probability.flat[voxels])
    return Extents(regions, labels, probability, np.where(labels > 0, labels, owners).astype(np.int16)), kept


def _chance_of_being_real(region: Candidate, prior_log_odds: float) -> float:
    """The mirror image of a real region has even odds beforehand."""
    alone = float(expit(region.best.log_evidence + prior_log_odds))
    if region.mirror_of is None:
        return alone
    return max(alone, _chance_of_being_real(region.mirror_of, prior_log_odds) * float(expit(region.best.log_evidence)))


def _candidates(problem: Problem, result: Result, geometry: Geometry) -> list[Candidate]:
    """The regions as the blocks describe them. They share what the BIC charged by their counts of weights."""
    ranked = result.regions
    if ranked is None:
        return []
    price = np.log(problem.sample.n) / len(result.solutions) + result.dictionary_cost / max(ranked.weights.sum(), 1)
    cuts = (
        BlockCut(problem.cells, geometry, ranked.maps, k + 1, signal, float(price * ranked.weights[k]))
        for k, signal in enumerate(ranked.contributions)
    )
    return list(map(Candidate, cuts, ranked.statistics.tolist()))


def _masks(candidates: list[Candidate], memberships: list[Membership], size: int) -> list[np.ndarray]:
    """Flat indices: for each region the part above one common level, that of the highest expected Dice.

    A doubtful region counts down to half, and a voxel of two regions goes to the likelier.
    """
    heights = [
        membership.chances * (1 + _chance_of_being_real(region, _MASK_LOG_ODDS)) / 2
        for region, membership in zip(candidates, memberships, strict=True)
    ]
    falling = np.sort(np.concatenate(heights))[::-1]
    half_dice = np.cumsum(falling) / (np.arange(1, len(falling) + 1) + falling.sum())
    level = falling[half_dice.argmax()]
    owners = np.full(size, -1, np.int32)
    highest = np.zeros(size)
    for k, region in enumerate(candidates):
        voxels = memberships[k].voxels
        taken = region.best.inside(voxels, heights[k], level) & (heights[k] > highest[voxels])
        owners[voxels[taken]] = k
        highest[voxels[taken]] = heights[k][taken]
    if not (owners == 0).any():  # the strongest region is the one that the global test is about
        owners[memberships[0].voxels[heights[0].argmax()]] = 0
    return [membership.voxels[owners[membership.voxels] == k] for k, membership in enumerate(memberships)]


def _describe(region: Candidate, mask: np.ndarray, membership: Membership | None) -> RegionExtent:
    cut = region.cut
    interval = None
    if membership is not None:
        interval = min(membership.interval[0], len(mask)), max(membership.interval[1], len(mask))
    # The top is flat, so of equal voxels take the one nearest their middle.
    top = np.column_stack(np.unravel_index(region.best.summit(mask, membership), cut.geometry.shape))
    return RegionExtent(
        statistic=region.statistic,
        sign=cut.sign,
        peak=top[np.square(top - top.mean(axis=0)).sum(axis=1).argmin()],
        voxels=len(mask),
        voxels_interval=interval,
        stability=float(cut.maps.votes.flat[mask].max()),
        shape=region.best.name,
        signal=region.best.signal,
        outlines=None if membership is None else membership.outlines,
    )
