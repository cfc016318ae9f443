"""A region as the blocks describe it. They follow any outline, but their size is the block's whatever the truth."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from skpd_cli.model.cells import Cells
from skpd_cli.model.extent.shapes.base import Geometry, Membership, RegionLikelihood, RegionShape
from skpd_cli.model.regions import CUT, RegionMaps

_HIGHEST_CHANCE = 0.92
_HALFWAY = 0.4
_WIDTH = 0.1  # with the two above, the logistic curve from a voxel's share of the region's largest weight to its chance
_VOLUME_CUTS = (0.6, 0.2)  # the shares at which the region has its least and its most plausible volume


@dataclass(eq=False)
class BlockCut(RegionShape):
    cells: Cells
    geometry: Geometry
    maps: RegionMaps
    label: int
    signal: np.ndarray
    cost: float  # its share of the deviance that the BIC charged

    name = "blocks"
    margin = 20.0
    """The mean of many grids fits noise beyond what their BIC charges: where the truth is an ellipsoid, blocks still
    come out ahead by up to about this much."""

    def __post_init__(self) -> None:
        self.mask = np.flatnonzero(self.maps.labels == self.label)
        self.voxels = np.column_stack(np.unravel_index(self.mask, self.geometry.shape))
        self.sign = 1 if self.maps.levels.flat[self.mask].sum() >= 0 else -1

    def update(self, likelihood: RegionLikelihood) -> None:
        unit = (self.signal / (np.abs(self.signal).max() or 1)).astype(np.float32)
        unpaid = max(self.cost - np.log(likelihood.model.dof), 0)  # the likelihood charges for one weight
        self.log_evidence = float(likelihood.log_ratios(unit[None], 1)[0] - unpaid / 2)

    def membership(self) -> Membership:
        """Up to half a block beyond the cut, but never into another region."""
        from scipy.ndimage import maximum_filter

        reach = np.array(self.geometry.block) // 2
        corner = np.maximum(self.voxels.min(axis=0) - reach, 0)
        box = tuple(map(slice, corner, self.voxels.max(axis=0) + reach + 1))
        inside = self.maps.labels[box] == self.label
        free = (inside | (self.maps.labels[box] == 0)) & self.cells.support[box]
        near = maximum_filter(inside, 2 * reach + 1) & free
        weights = self.maps.weights[box]
        shares = weights[near] / (weights[inside].max() or 1)
        shares = np.where(inside[near], np.maximum(shares, CUT), np.minimum(shares, CUT))
        voxels = np.ravel_multi_index(tuple((np.argwhere(near) + corner).T), self.geometry.shape)
        fewest, most = (float(np.count_nonzero(shares >= cut)) for cut in _VOLUME_CUTS)
        return Membership(voxels, _HIGHEST_CHANCE * expit((shares - _HALFWAY) / _WIDTH), (fewest, most))

    def inside(self, voxels: np.ndarray, heights: np.ndarray, level: float) -> np.ndarray:
        return np.isin(voxels, self.mask)

    def summit(self, mask: np.ndarray, membership: Membership | None) -> np.ndarray:
        weights = self.maps.weights.flat[mask]
        return mask[weights >= weights.max() * (1 - 1e-6)]
