"""The regions as they are shown: masks, each voxel's probability, and intervals for the volumes."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.model.background.mixed import has_room
from skpd_cli.model.extent.ellipsoids import Geometry
from skpd_cli.model.extent.membership import Membership, membership
from skpd_cli.model.extent.search import Found, block_regions, search
from skpd_cli.model.outcome import expit
from skpd_cli.model.problem import Problem
from skpd_cli.model.procedure import Result

_LOG_ODDS = -4.0
"""Before the data, that a region is at any one place."""
_LEAST_SHOWN = 0.8
"""However weak a region is, its mask holds the voxels above this share of its highest chance."""


@dataclass(frozen=True)
class Region:
    statistic: float
    """The blocks' statistic, which the permutations repeat."""
    sign: int
    peak: np.ndarray
    voxels: int
    voxels_interval: tuple[float, float] | None
    stability: float
    extent: str
    """What describes it: "ellipsoids" or "blocks"."""
    score: np.ndarray
    """Each subject's value in it, as the tests of the other regions adjust for it."""


@dataclass(frozen=True)
class Extents:
    """Label k is `regions[k - 1]`. `extent="blocks"` gives no `probability`."""

    regions: list[Region]
    labels: np.ndarray
    probability: np.ndarray | None
    owners: np.ndarray | None = None
    """The label of the region that gives each voxel most of its probability."""

    @property
    def scores(self) -> np.ndarray:
        return np.array([region.score for region in self.regions])


def find_extents(problem: Problem, y: np.ndarray, result: Result, spacing: np.ndarray | None = None) -> Extents:
    """`spacing` is a voxel's size along each axis; only their ratios matter."""
    support, maps, auto = problem.cells.support, result.maps, problem.settings.extent == "auto"
    labels, probability = np.zeros(support.shape, np.int32), np.zeros(support.shape, np.float32)
    if maps is None:
        return Extents([], labels, probability, labels) if auto else Extents([], labels, None)
    found = block_regions(problem, result)
    if not auto:
        regions = [_describe(own, result, np.flatnonzero(maps.labels == own.label), None) for own in found]
        return Extents(regions, maps.labels, None)

    geometry = Geometry(support.shape, problem.settings.block, np.ones(support.ndim) if spacing is None else spacing)
    if geometry.axes and has_room(problem.sample, len(found)):
        found = search(problem, y, found, geometry)
    members, regions = [membership(own, maps, support, geometry) for own in found], []
    owners = np.zeros(support.shape, np.int16)
    for own, member, mask in zip(found, members, _masks(found, members, support.shape), strict=True):
        if mask.size:
            regions.append(_describe(own, result, mask, member))
            labels.flat[mask] = len(regions)
            chances = member.chances * expit(np.array(own.log_evidence + _LOG_ODDS))
            owners.flat[member.voxels[chances > probability.flat[member.voxels]]] = len(regions)
            probability.flat[member.voxels] += chances * (1 - probability.flat[member.voxels])
    return Extents(regions, labels, probability, np.where(labels > 0, labels, owners).astype(np.int16))


def _masks(found: list[Found], members: list[Membership], shape: tuple[int, ...]) -> list[np.ndarray]:
    """Flat indices: for each region the part above one common level, that of the highest expected Dice.

    A doubtful region counts down to half. A voxel of two regions goes to the likelier, and the blocks keep their cut.
    """
    heights = [
        member.chances * (1 + expit(np.array(own.log_evidence + _LOG_ODDS + 1))) / 2
        for own, member in zip(found, members, strict=True)
    ]
    falling = np.sort(np.concatenate(heights))[::-1]
    level = falling[(np.cumsum(falling) / (np.arange(1, len(falling) + 1) + falling.sum())).argmax()]
    owners, best = np.zeros(np.prod(shape), np.int32), np.zeros(np.prod(shape))
    for k, (own, member, height) in enumerate(zip(found, members, heights, strict=True), 1):
        if own.by_blocks:
            inside = np.isin(member.voxels, np.ravel_multi_index(tuple(own.voxels.T), shape))
        else:
            inside = height >= min(level, _LEAST_SHOWN * height.max())
        taken = inside & (height > best[member.voxels])
        owners[member.voxels[taken]], best[member.voxels[taken]] = k, height[taken]
    masks = [member.voxels[owners[member.voxels] == k] for k, member in enumerate(members, 1)]
    if not masks[0].size:  # the strongest region is the one that the global test is about
        masks[0] = members[0].voxels[[heights[0].argmax()]]
        masks[1:] = [np.setdiff1d(mask, masks[0]) for mask in masks[1:]]
    return masks


def _describe(own: Found, result: Result, mask: np.ndarray, member: Membership | None) -> Region:
    maps = result.maps
    assert maps is not None
    heights, interval = maps.weights.flat[mask], None
    if member is not None:
        interval = min(member.interval[0], len(mask)), max(member.interval[1], len(mask))
        heights = heights if own.by_blocks else member.chances[np.searchsorted(member.voxels, mask)]
    # The top is flat, so of equal voxels take the one nearest their middle.
    tolerance = 1e-6 if own.by_blocks else 0.05
    top = np.column_stack(np.unravel_index(mask[heights >= heights.max() * (1 - tolerance)], maps.labels.shape))
    return Region(
        statistic=float(result.statistics[own.label - 1]),
        sign=own.sign,
        peak=top[np.square(top - top.mean(axis=0)).sum(axis=1).argmin()],
        voxels=len(mask),
        voxels_interval=interval,
        stability=float(maps.votes.flat[mask].max()),
        extent="blocks" if own.by_blocks else "ellipsoids",
        score=own.score,
    )
