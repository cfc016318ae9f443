"""From the draws to regions: which parts belong together, and the mask that shows them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from skpd_cli.regions.posterior import Posterior

EVEN = 0.5  # a region whose chance is over this is held to be there
_LEAST_PEAK = 0.1  # no region is sought where no site has this probability
_FAINT_PEAK = 0.02  # the same, where unlikely regions are wanted too
_LEVELS = 100  # at which a mask may be cut
_SUMMIT = 0.95  # probabilities over this share of the highest differ by Monte Carlo error alone


@dataclass(frozen=True)
class Outline:
    mask: np.ndarray
    group: np.ndarray  # its parts, all of which overlap the mask
    present: np.ndarray  # the draws that have any of them
    sign: int
    peak: int
    candidate: int | None = None  # the pattern of SKPD's that it stands for

    @property
    def chance(self) -> float:
        """One more draw is counted, without it: no number of draws makes a region certain."""
        return float(self.present.sum() / (len(self.present) + 1))


def find_outlines(posterior: Posterior) -> list[Outline]:
    """The regions that are likelier there than not, and one for each of SKPD's candidates, however unlikely."""
    outlines = [outline for outline in _hills(posterior, _LEAST_PEAK) if outline.chance > EVEN]
    absorbed = []
    for k, pattern in enumerate(posterior.joint.patterns):
        touching = posterior.overlaps(pattern.mask) > 0
        shares = [posterior.has(outline.group & touching).sum() / outline.present.sum() for outline in outlines]
        if max(shares, default=0) > EVEN:
            absorbed.append(k)
            best = int(np.argmax(shares))
            if outlines[best].candidate is None:
                outlines[best] = replace(outlines[best], candidate=k)
    return with_candidates(posterior, outlines, absorbed)


def with_candidates(posterior: Posterior, found: Sequence[Outline] = (), skipped: Sequence[int] = ()) -> list[Outline]:
    """Those `found`, and then SKPD's candidates as its blocks outline them, with the parts that are left there."""
    outlines = list(found)
    for k, pattern in enumerate(posterior.joint.patterns):
        mask = np.setdiff1d(pattern.mask, np.concatenate([[], *(outline.mask for outline in outlines)]))
        if k in skipped or not mask.size:
            continue
        group = (posterior.overlaps(mask) > 0) & ~_taken(posterior, outlines)
        rising, falling = (posterior.has(group & (posterior.slopes * sign > 0)).sum() for sign in (1, -1))
        sign = int(np.sign(rising - falling)) or pattern.sign
        group &= posterior.slopes * sign > 0
        heights = pattern.heights[np.searchsorted(pattern.reach, mask)]
        outlines.append(
            Outline(mask, group, posterior.has(group), sign, summit(posterior.domain.sites.positions, mask, heights), k)
        )
    return outlines


def faint_outlines(posterior: Posterior, listed: Sequence[Outline]) -> list[Outline]:
    """The unlikely hills that lie mostly outside the `listed` regions, without what those hold."""
    taken = np.concatenate([[], *(outline.mask for outline in listed)])
    faint = []
    for hill in _hills(posterior, _FAINT_PEAK):
        mask = np.setdiff1d(hill.mask, taken)
        if hill.chance <= EVEN and 2 * len(mask) > len(hill.mask):
            group = hill.group & (posterior.overlaps(mask) > 0) & ~_taken(posterior, listed)
            peak = summit(posterior.domain.sites.positions, mask, posterior.probability(group)[mask])
            faint.append(Outline(mask, group, posterior.has(group), hill.sign, peak))
    return faint


def disagreement(posterior: Posterior, outlines: Sequence[Outline]) -> float:
    """The most that two halves of the chains differ in a region's probabilities, on average over its mask."""
    first_half = posterior.draw_of < len(posterior.draws) // 2

    def difference(outline: Outline) -> float:
        first, second = (
            2 * posterior.probability(outline.group & half)[outline.mask] for half in (first_half, ~first_half)
        )
        return float(np.abs(first - second).mean())

    return max(map(difference, outlines), default=0.0)


def summit(positions: np.ndarray, mask: np.ndarray, heights: np.ndarray) -> int:
    """The top is flat, so of the highest sites this is the one nearest their middle."""
    top = mask[heights >= _SUMMIT * heights.max()]
    return int(top[np.square(positions[top] - positions[top].mean(axis=0)).sum(axis=1).argmin()])


def _taken(posterior: Posterior, outlines: Sequence[Outline]) -> np.ndarray:
    return np.asarray(np.any([np.zeros(len(posterior.slopes), bool), *(outline.group for outline in outlines)], axis=0))


def _hills(posterior: Posterior, least_peak: float) -> list[Outline]:
    """From the likeliest site down. A hill takes the parts of its sign that reach its upper half."""
    outlines: list[Outline] = []
    positions = posterior.domain.sites.positions
    left = np.ones(len(posterior.slopes), bool)
    free = np.ones(posterior.domain.n_sites, bool)
    while True:
        by_sign = {sign: left & (posterior.slopes * sign > 0) for sign in (1, -1)}
        maps = {sign: free * (parts.astype(np.float32) @ posterior.outlines) for sign, parts in by_sign.items()}
        sign = max(maps, key=lambda sign: maps[sign].max())
        if maps[sign].max() < least_peak * len(posterior.draws):
            return outlines
        hill = posterior.domain.piece(maps[sign] > maps[sign].max() / 2, int(maps[sign].argmax()))
        group = by_sign[sign] & (posterior.overlaps(hill) > 0)
        left &= ~group
        covered = posterior.covered(group)[np.flatnonzero(posterior.has(group))]
        mask = _best_mask(covered, free)
        probability = np.bincount(covered.indices, minlength=len(free))
        free[mask] = False
        group &= posterior.overlaps(mask) > 0
        outlines.append(Outline(mask, group, posterior.has(group), sign, summit(positions, mask, probability[mask])))


def _best_mask(covered: csr_array, free: np.ndarray) -> np.ndarray:
    """The `free` sites that have the highest mean Dice overlap with a region's (draws, sites) outlines.

    A site adds more to the overlap with a small outline than with a large one, so the sites are ranked by that.
    """
    sizes = np.diff(covered.indptr)
    gains = free * (1 / (sizes + np.median(sizes)) @ covered)
    levels = gains.max() * np.linspace(1, 0, _LEVELS, endpoint=False)
    first_level = np.searchsorted(-levels, -gains)  # that takes in each site
    places = np.repeat(np.arange(len(sizes)), sizes) * (_LEVELS + 1) + first_level[covered.indices]
    shared = np.bincount(places, minlength=len(sizes) * (_LEVELS + 1)).reshape(len(sizes), -1).cumsum(axis=1)
    counts = np.bincount(first_level, minlength=_LEVELS + 1).cumsum()
    dice = (shared / (sizes[:, None] + counts)).mean(axis=0)[:_LEVELS]
    return np.flatnonzero(first_level <= dice.argmax())
