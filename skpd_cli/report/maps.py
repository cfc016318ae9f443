"""The images that an export shows, and how regions are told apart in every picture: signs by colour, kinds by line."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from skpd_cli.run.records.derived import RegionRow


@dataclass(frozen=True)
class RegionStyle:
    code: int
    name: str
    colour: str
    line: Literal["solid", "dashed"]
    depth: float  # of its fill, where a mask is drawn in one colour


SPECIFIC = RegionStyle(2, "specific", "#111111", "solid", 1.0)
CANDIDATE = RegionStyle(1, "candidate", "#3d4f5a", "dashed", 0.15)
KINDS = (CANDIDATE, SPECIFIC)
LEGEND = "Solid line: specific. Dashed: candidate."
GRADIENTS = {1: ("#ffe680", "#d81e00"), -1: ("#c8f0ff", "#1050d8")}  # by sign, from faint to strong
LEAST_PROBABILITY = 0.05  # lower ones would tint the whole brain


def kind_of(row: RegionRow) -> RegionStyle:
    return SPECIFIC if row.status == SPECIFIC.name else CANDIDATE


@dataclass(frozen=True, kw_only=True)
class Maps:
    """On the analysis grid, for the regions that are exported."""

    labels: np.ndarray
    coef: np.ndarray
    probability: np.ndarray | None
    owners: np.ndarray  # the label to which each voxel's probability belongs
    association: np.ndarray | None
    association_logp: np.ndarray | None = None
    association_cluster_logp: np.ndarray | None = None
    association_shown: np.ndarray | None = None  # the t that passes, alone or in a cluster; untested, that over a cut
    background: np.ndarray | None = None
    overlap: np.ndarray | None  # for lesions: the count of subjects in whom each voxel is non-zero
    named: Mapping[str, np.ndarray] = field(default_factory=dict)  # the weights of the first signals, by a title

    def kinds(self, regions: Sequence[RegionRow]) -> np.ndarray:
        """Each voxel's `RegionStyle.code`, or 0."""
        return relabel(self.labels, {row.region: kind_of(row).code for row in regions})

    def signed_masks(self, regions: Sequence[RegionRow]) -> np.ndarray:
        return relabel(self.labels, {row.region: row.sign * kind_of(row).depth for row in regions})

    def signed_probability(self, regions: Sequence[RegionRow]) -> np.ndarray:
        """Without probabilities, the masks."""
        if self.probability is None:
            return self.signed_masks(regions)
        return np.asarray(self.probability * relabel(self.owners, {row.region: row.sign for row in regions}))


def relabel(labels: np.ndarray, codes: Mapping[int, float]) -> np.ndarray:
    """A label without a code becomes 0."""
    return np.array([codes.get(label, 0) for label in range(int(labels.max()) + 1)], np.float32)[labels]
