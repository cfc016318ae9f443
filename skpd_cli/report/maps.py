"""The images that an export shows, and how specific regions are told from candidates in every picture."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from skpd_cli.run.records.derived import RegionRow


@dataclass(frozen=True)
class RegionStyle:
    """How a kind of region is drawn: by line as well as by colour, for grey print and colour-blind readers."""

    code: int
    name: str
    colour: str
    gradient: tuple[str, str]  # from a low probability to a high one
    line: Literal["solid", "dashed"]


SPECIFIC = RegionStyle(2, "specific", "#c62800", ("#ffe680", "#e02800"), "solid")
CANDIDATE = RegionStyle(1, "candidate", "#1565c0", ("#c8f0ff", "#1060e0"), "dashed")
KINDS = (CANDIDATE, SPECIFIC)
LEGEND = "Solid red: specific. Dashed blue: candidate."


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
    association_passed: np.ndarray | None = None  # the voxels whose family-wise p reaches the verdict's level
    overlap: np.ndarray | None  # for lesions: the count of subjects in whom each voxel is non-zero
    named: Mapping[str, np.ndarray] = field(default_factory=dict)  # the weights of the first signals, by a title

    def kinds(self, regions: Sequence[RegionRow], beyond_masks: bool = False) -> np.ndarray:
        """Each voxel's `RegionStyle.code`, or 0."""
        return relabel(self.owners if beyond_masks else self.labels, {row.region: kind_of(row).code for row in regions})


def relabel(labels: np.ndarray, codes: Mapping[int, int]) -> np.ndarray:
    """As bytes; a label without a code becomes 0."""
    return np.array([codes.get(label, 0) for label in range(int(labels.max()) + 1)], np.uint8)[labels]
