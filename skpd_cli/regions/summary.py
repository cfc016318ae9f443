"""All that is said of the regions, read from the posterior's draws."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skpd_cli.domain.base import Domain
from skpd_cli.outcomes.families.base import Outcome
from skpd_cli.regions.effects import draw_effects
from skpd_cli.regions.outlines import EVEN, Outline
from skpd_cli.regions.posterior import Posterior
from skpd_cli.regions.region import Region

SURE = 0.95
_QUANTILES = (0.5, 0.025, 0.975)
_COUNTERPART = 0.25  # of the smaller of the two: a mask that overlaps a mirror image by so much lies there
_KEPT_OUTLINES = 128


@dataclass(frozen=True)
class RegionMaps:
    """Images, in which label k is the region with the number k. Regions that SKPD's blocks outline have only labels."""

    labels: np.ndarray
    probability: np.ndarray | None = None
    owners: np.ndarray | None = None  # the label of the region that gives each voxel most of its probability
    draws: dict[int, np.ndarray] = field(default_factory=dict)
    """By label, (2, entries): the number of one of the region's draws, and the flat index of a voxel in it."""

    @classmethod
    def of_masks(cls, domain: Domain, masks: Sequence[np.ndarray]) -> "RegionMaps":
        labels = np.zeros(domain.n_sites, np.int32)
        for label, mask in enumerate(masks, 1):
            labels[mask] = label
        return cls(domain.image(labels))

    @classmethod
    def of(cls, posterior: Posterior, outlines: Sequence[Outline]) -> "RegionMaps":
        domain = posterior.domain
        labels = cls.of_masks(domain, [outline.mask for outline in outlines]).labels
        own = [posterior.probability(outline.group) for outline in outlines]
        owners = domain.image(np.argmax([np.zeros(domain.n_sites), *own], axis=0))
        probability = posterior.probability(np.ones(len(posterior.slopes), bool))
        voxels = domain.on_sites(np.arange(labels.size).reshape(labels.shape))
        draws = {}
        for label, outline in enumerate(outlines, 1):
            if outline.present.any():
                numbers = np.flatnonzero(outline.present)
                some = posterior.covered(outline.group)[numbers[:: -(-len(numbers) // _KEPT_OUTLINES)]].tocoo()
                draws[label] = np.array([some.row, voxels[some.col]], np.int32)
        owners = np.where(labels > 0, labels, owners).astype(np.int16)
        return cls(labels, domain.image(probability.astype(np.float32)), owners, draws)


def placed(domain: Domain, number: int, mask: np.ndarray, peak: int, **further: Any) -> Region:
    """A region with its place and size. `further` are its other fields."""
    inside = domain.image(np.bincount(mask, minlength=domain.n_sites)) > 0
    return Region(region=number, voxels=int(inside.sum()), **domain.measures(inside, peak), **further)


def with_effect(region: Region, outcome: Outcome, slopes: np.ndarray, shares: np.ndarray) -> Region:
    """Each is an estimate and then its interval. The region's sign is that of its effect."""
    effect, *effect_interval = outcome.effect(slopes).tolist()
    share, *share_interval = shares.tolist()
    region = replace(
        region, sign=int(np.sign(slopes[0])) or region.sign, effect=effect, effect_interval=effect_interval
    )
    return replace(region, variance_added=share, variance_added_interval=share_interval)


def effects_of(
    posterior: Posterior,
    outlines: Sequence[Outline],
    named: Sequence[Outline],
    outcome: Outcome,
    sign: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """For each outline and then each named signal (2, 3): its slope and its share of the variance.

    Each is an estimate and then an interval. `sign` is −1 if the latent score runs against the outcome.
    """
    effects = draw_effects(posterior, outlines, named, outcome, sign, rng) if outlines or named else []
    return [np.quantile(drawn, _QUANTILES, axis=0).T for drawn in effects]


def describe(
    posterior: Posterior,
    outlines: Sequence[Outline],
    regions: Sequence[Region],
    outcome: Outcome,
    effects: Sequence[np.ndarray],
) -> list[Region]:
    """`regions` have their places so far."""
    described = []
    for region, outline, (slopes, shares) in zip(regions, outlines, effects, strict=True):
        region = with_effect(replace(region, chance=outline.chance), outcome, slopes, shares)
        described.append(_with_other_side(posterior, outlines, region))
    return described


def with_extent(posterior: Posterior, outline: Outline, region: Region) -> Region:
    """A candidate that no draw has keeps its blocks' outline, and has no interval."""
    if not outline.present.any():
        return replace(region, extent="blocks")
    sizes = np.diff(posterior.covered(outline.group).indptr)[outline.present] / len(outline.mask)
    low, high = np.quantile(sizes, _QUANTILES[1:])
    shares = min(float(low), 1), max(float(high), 1)
    volumes, areas = (
        size and [round(size * share, 2) for share in shares] for size in (region.volume_mm3, region.area_mm2)
    )
    is_pattern = posterior.has(outline.group & posterior.is_pattern).sum() > EVEN * outline.present.sum()
    extent = "blocks" if is_pattern else "ellipsoid"
    return replace(region, extent=extent, volume_mm3_interval=volumes or None, area_mm2_interval=areas or None)


def other_side(region: Region, specific: Collection[int]) -> str:
    """What is said of its mirror image, given the numbers of the regions that are specific."""
    if not region.has_other_side:
        return "n/a"
    if region.two_sided or (region.region in specific and region.counterpart in specific):
        return "adds"
    is_smaller = (region.chance_smaller or 0) >= SURE and region.counterpart not in specific
    return "smaller" if region.region in specific and is_smaller else "undecided"


def _with_other_side(posterior: Posterior, outlines: Sequence[Outline], region: Region) -> Region:
    """A region on the midline has none. One whose other side was not analysed is never sure that it is smaller."""
    k = region.region - 1
    outline = outlines[k]
    other = _counterpart(posterior.domain, outlines, k)
    if posterior.domain.mirror is None or other == k:
        return region
    region = replace(region, has_other_side=True)
    mirrored = posterior.domain.mirrored(outline.mask)
    if mirrored.size and outline.present.any():
        is_smaller = outline.sign * (posterior.coefficient(outline.mask) - posterior.coefficient(mirrored)) > 0
        region = replace(region, chance_smaller=float(is_smaller[outline.present].mean()))
    if other is None or _counterpart(posterior.domain, outlines, other) != k:
        return region
    both = outline.present & outlines[other].present
    either = outline.present | outlines[other].present
    return replace(
        region, counterpart=other + 1, two_sided=bool(both.mean() > EVEN and both.sum() >= SURE * either.sum())
    )


def _counterpart(domain: Domain, outlines: Sequence[Outline], k: int) -> int | None:
    """The region of the same sign at the mirror image of region k, which may be that region itself."""
    mirrored = domain.mirrored(outlines[k].mask)
    shares = [
        np.isin(other.mask, mirrored).sum()
        / min(len(other.mask), len(outlines[k].mask))
        * (other.sign == outlines[k].sign)
        for other in outlines
    ]
    return int(np.argmax(shares)) if max(shares) >= _COUNTERPART else None
