"""Images that lie in the world, by an affine."""

import numpy as np

from skpd_cli.domain.array import Array
from skpd_cli.domain.cells import Cells, Sizes


class Volume(Array):
    """It `has_sides` if x = 0 is the midline, as in MNI space."""

    def __init__(self, cells: Cells, block: Sizes, affine: np.ndarray, has_sides: bool = True) -> None:
        super().__init__(cells, block, np.linalg.norm(affine[:3, :3], axis=0))
        self.affine = affine
        self._lengths = affine[:3, :3]
        self.site_size = abs(float(np.linalg.det(affine)))
        if has_sides and len(self._axes) == 3:
            from_voxels = np.diag([*self._step, 1])
            self.mirror = (from_voxels @ voxel_mirror(affine) @ np.linalg.inv(from_voxels))[:3]

    def mirrored(self, mask: np.ndarray) -> np.ndarray:
        if self.mirror is None:
            return mask[:0]
        index = self.sites.index
        positions = self.sites.positions[mask] @ self.mirror[:, :3].T + self.mirror[:, 3]
        places = np.rint(positions / self.sites.step).astype(int)
        sites = index[tuple(places[((places >= 0) & (places < index.shape)).all(axis=1)].T)]
        return np.unique(sites[sites >= 0])

    def locate(self, site: int) -> tuple[list[int], list[float]]:
        voxel, _ = super().locate(site)
        return voxel, ((self.affine @ [*voxel, 1])[:3].round(2) + 0.0).tolist()


def voxel_mirror(affine: np.ndarray) -> np.ndarray:
    """The affine from a voxel to that on the other side of x = 0."""
    return np.linalg.inv(affine) @ np.diag([-1, 1, 1, 1]) @ affine
