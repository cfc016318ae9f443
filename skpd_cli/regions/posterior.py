"""The posterior's draws on the sites, and the questions that they answer.

A part is one side of one shape in one draw. A region is a group of parts that lie at one place and have one sign.
A named signal's parts have no outline.

Strong evidence draws an outline that no ellipsoid has with several, of either sign. So parts that overlap are read
together, by the sum of their coefficients.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from skpd_cli.regions.chain import Draw, Joint
from skpd_cli.regions.compiled import read_only
from skpd_cli.regions.ellipsoids import Lattice, add_side, side_weights, sum_members
from skpd_cli.regions.shapes import FIRST_PATTERN, KIND, NAMED, RATIO, TWO_SIDED

_FAINT = 0.25  # a sum of coefficients under this share of its typical size counts as none


class Posterior:
    """A `group` is true or false for each part."""

    def __init__(self, joint: Joint, chains: Sequence[Sequence[Draw]], earlier: "Posterior | None" = None) -> None:
        """An `earlier` one of the same chains lends the outlines of the draws that both have."""
        self.joint = joint
        self.coordinates = joint.coordinates
        self.domain = domain = self.coordinates.domain
        self.draws = [draw for chain in chains for draw in chain]
        self._elements = Lattice.of(domain.elements, domain.mirror)
        self._sites = Lattice.of(domain.sites, domain.mirror)
        self._parts = [
            (number, shape, side, slope * weight)
            for number, draw in enumerate(self.draws)
            for shape, slope in zip(draw.shapes, draw.slopes, strict=True)
            for side, weight in enumerate(side_weights(shape))
        ]
        self.draw_of = np.array([part[0] for part in self._parts], int)
        self.slopes = np.array([part[3] for part in self._parts], float)
        kinds = np.array([part[1][KIND] for part in self._parts], int)
        self.is_pattern = kinds >= FIRST_PATTERN
        self.signal_of = kinds - joint.first_named
        """Which named signal each part is. It is negative for the others."""
        known = {} if earlier is None else earlier._read
        self._read: dict[int, tuple[list[np.ndarray], np.ndarray]] = {}
        outlines: list[np.ndarray] = []
        self._clusters = np.arange(len(kinds))
        spans = pairwise(np.searchsorted(self.draw_of, range(len(self.draws) + 1)))
        for draw, (first, last) in zip(self.draws, spans, strict=True):
            left, clusters = self._read[id(draw)] = known.get(id(draw)) or self._read_together(first, last)
            outlines += left
            self._clusters[first:last] = first + clusters
        self._corrects = np.array([not outline.size for outline in outlines], bool)
        members = np.concatenate([np.empty(0, np.int32), *outlines], dtype=np.int32)
        starts = np.cumsum([0, *map(len, outlines)], dtype=np.int32)
        self.outlines = csr_array((np.ones(len(members), np.float32), members, starts), (len(outlines), domain.n_sites))
        """(parts, sites)."""

    def _read_together(self, first: int, last: int) -> tuple[list[np.ndarray], np.ndarray]:
        outlines = [self._outline(shape, side) for _, shape, side, _ in self._parts[first:last]]
        return read_together(outlines, self.slopes[first:last])

    def _outline(self, shape: np.ndarray, side: int) -> np.ndarray:
        if shape[KIND] >= self.joint.first_named:
            return np.empty(0, np.int32)
        if shape[KIND] >= FIRST_PATTERN:
            return self.joint.patterns[int(shape[KIND]) - FIRST_PATTERN].outline(shape)
        return self._sites.inside(shape, side)

    @property
    def _n_shapes(self) -> float:
        return max(float(np.mean([len(draw.shapes) for draw in self.draws])), 1)

    @property
    def named_odds(self) -> float:
        """The prior odds of any one named signal, beside the draws' other shapes."""
        return RATIO * NAMED * self._n_shapes

    def prior_odds(self, n_held: int) -> float:
        """Of one of `n_held` regions beside the draws' others: as a shape of its own, or as another's second side."""
        two_sided = 0 if self.domain.mirror is None else TWO_SIDED
        return RATIO * self._n_shapes + two_sided / (1 - two_sided) * max(n_held - 1, 0)

    def overlaps(self, mask: np.ndarray) -> np.ndarray:
        """How many of a mask's sites each part holds."""
        return np.asarray(self.outlines @ np.bincount(mask, minlength=self.domain.n_sites).astype(np.float32))

    def has(self, group: np.ndarray) -> np.ndarray:
        """For each draw, whether any of those parts is in it."""
        return np.bincount(self.draw_of[group], minlength=len(self.draws)) > 0

    def covered(self, group: np.ndarray) -> csr_array:
        """(draws, sites): 1 where any of those parts lies."""
        parts = np.flatnonzero(group).astype(np.int32)
        entries = np.ones(len(parts), np.float32), (self.draw_of[parts].astype(np.int32), parts)
        union = csr_array(entries, shape=(len(self.draws), len(group))) @ self.outlines
        union.data[:] = 1
        return union

    def probability(self, group: np.ndarray) -> np.ndarray:
        """For each site, the share of draws in which one of those parts holds it."""
        return np.bincount(self.covered(group).indices, minlength=self.domain.n_sites) / len(self.draws)

    def coefficient(self, mask: np.ndarray) -> np.ndarray:
        """For each draw, the mean over a mask of all the regions' coefficients."""
        return np.bincount(self.draw_of, self.slopes * self.overlaps(mask), len(self.draws)) / len(mask)

    def contribution(self, group: np.ndarray, draw: int) -> np.ndarray:
        """What those parts add to each subject's latent score in one draw, with the parts that correct their edges."""
        own = group & (self.draw_of == draw)
        values = self.domain.values
        total = np.zeros(values.shape[1])
        sums = np.empty(values.shape[1], np.float32)
        for part in np.flatnonzero(own | (self._corrects & np.isin(self._clusters, self._clusters[own]))):
            _, shape, side, slope = self._parts[part]
            if self.is_pattern[part]:
                total += slope * self.joint.fixed_signals[int(shape[KIND]) - FIRST_PATTERN]
                continue
            count = add_side(self._elements, shape, side, 1.0, 0)
            sum_members(self._elements.members, self._elements.weights, count, read_only(values), sums)
            total += slope * sums
        return total


def read_together(outlines: Sequence[np.ndarray], slopes: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """What is left of the outlines of one draw's parts, and for each the first of those that overlaps join it to.

    A part keeps the sites where the summed coefficient has its sign and is not faint. If that is under half of them, it
    only corrects the others' edges, and keeps none.
    """
    clusters = np.arange(len(outlines))
    if len(outlines) < 2:
        return list(outlines), clusters
    sites, places = np.unique(np.concatenate(outlines), return_inverse=True)
    inside = np.zeros((len(outlines), len(sites)), np.float32)
    inside[np.repeat(clusters, list(map(len, outlines))), places] = 1
    for first, second in np.argwhere(np.triu(inside @ inside.T, 1)):
        joined = np.isin(clusters, clusters[[first, second]])
        clusters[joined] = clusters[joined].min()
    summed = slopes @ inside
    left = []
    for k, outline in enumerate(outlines):
        sizes = np.abs(summed[inside[clusters == clusters[k]].any(axis=0)])
        typical = sizes @ sizes / (sizes.sum() or 1)
        kept = sites[(inside[k] > 0) & (np.sign(slopes[k]) * summed > _FAINT * typical)]
        left.append(kept if 2 * len(kept) >= len(outline) else kept[:0])
    return left, clusters
