"""Cluster-mass inference (Bullmore et al. 1999), for any maps whose values have neighbours.

A cluster is a connected set of one sign whose |t| is over a threshold. Its mass is the sum of what lies over it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.special import stdtrit

from skpd_cli.domain.neighbours import Neighbours
from skpd_cli.inference.association import t_of

FORMING_P = 0.001  # two-sided and uncorrected


def forming_t(dof: int) -> float:
    """`dof` are those that the covariates leave."""
    return float(-stdtrit(max(dof - 1, 1), FORMING_P / 2))


@dataclass(frozen=True)
class Clusters:
    labels: np.ndarray  # an image, in which they count from 1 by falling mass
    masses: np.ndarray

    @classmethod
    def of(cls, t: np.ndarray, threshold: float, neighbours: Neighbours) -> "Clusters":
        places = np.flatnonzero(np.abs(t) > threshold)
        heights = t.ravel()[places]
        owners = _connected((heights > 0) * neighbours.size + places, neighbours)
        masses = np.bincount(owners, np.abs(heights) - threshold)
        order = np.argsort(-masses, kind="stable")
        labels = np.zeros(t.shape, np.int32)
        labels.flat[places] = np.argsort(order)[owners] + 1
        return cls(labels, masses[order])


class Excursions:
    """Gathers what is over the threshold in many null maps, as the images are read. Threads may share it."""

    def __init__(self, dof: int, neighbours: Neighbours) -> None:
        self.dof = dof
        self.neighbours = neighbours
        self.threshold = forming_t(dof)
        self._least = np.float32(self.threshold / np.sqrt(max(dof - 1, 1) + self.threshold**2))
        self._found: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, places: np.ndarray, correlations: np.ndarray, sizes: np.ndarray) -> None:
        """The (maps, places) `correlations`, and their magnitudes."""
        over = np.flatnonzero(sizes > self._least)
        maps, columns = np.divmod(over, len(places))
        found = correlations.ravel()[over]
        self._found.append(((2 * maps + (found > 0)) * self.neighbours.size + places[columns], np.abs(found)))

    def largest_masses(self, count: int) -> np.ndarray:
        """In each of the maps; 0 if it has no cluster."""
        keys, sizes = map(np.concatenate, zip(*self._found, strict=True))
        order = np.argsort(keys)
        owners = _connected(keys[order], self.neighbours)
        masses = np.bincount(owners, t_of(sizes[order], self.dof) - self.threshold)
        largest = np.zeros(count)
        np.maximum.at(largest, keys[order] // (2 * self.neighbours.size), masses[owners])
        return largest


def _connected(keys: np.ndarray, neighbours: Neighbours) -> np.ndarray:
    """Each key's cluster. A key is a place, plus the size of a map times a number that a cluster's members share."""
    from scipy.sparse.csgraph import connected_components

    if not keys.size:
        return np.empty(0, int)
    order = np.argsort(keys, kind="stable")
    places = keys % neighbours.size
    starts, ends = neighbours.pairs(places)
    wanted = keys[starts] - places[starts] + ends
    found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    joined = keys[found] == wanted
    graph = csr_array((np.ones(joined.sum(), bool), (starts[joined], found[joined])), shape=(len(keys), len(keys)))
    return np.asarray(connected_components(graph, directed=False)[1])


def peaks(t: np.ndarray, members: np.ndarray, positions: np.ndarray, neighbours: Neighbours, apart: float) -> list[int]:
    """The local maxima of |t| among a cluster's sorted flat `members`, highest first and `apart` from each other."""
    heights = np.abs(t.ravel()[members])
    starts, ends = neighbours.pairs(members)
    others = np.searchsorted(members, ends).clip(max=len(members) - 1)
    first, second = np.array([starts, others])[:, members[others] == ends]
    lower = np.r_[first[heights[first] < heights[second]], second[heights[second] < heights[first]]]
    tops = np.setdiff1d(np.arange(len(members)), lower)
    tops = tops[np.argsort(-heights[tops], kind="stable")]
    kept = []
    while tops.size:
        kept.append(int(tops[0]))
        tops = tops[np.linalg.norm(positions[tops] - positions[tops[0]], axis=1) >= apart]
    return kept
