"""The mirror images that format 3 tested."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skpd_cli.domain.volume import voxel_mirror


@dataclass(frozen=True)
class Frame:
    mirror: np.ndarray | None = None  # where x = 0 is the midline: the affine from a voxel to that on the other side

    @classmethod
    def of(cls, affine: np.ndarray, has_sides: bool = True) -> Self:
        return cls(voxel_mirror(affine) if has_sides else None)

    def mirrored(self, values: np.ndarray) -> np.ndarray:
        """Interpolated linearly; 0 where the other side lies outside the image."""
        from scipy.ndimage import map_coordinates

        assert self.mirror is not None
        rotation, shift = self.mirror[:3, :3], self.mirror[:3, 3]
        reached = np.argwhere(values) @ rotation.T + shift
        low = np.clip(np.floor(reached.min(axis=0)), 0, values.shape).astype(int)
        high = np.clip(np.ceil(reached.max(axis=0)) + 1, 0, values.shape).astype(int)
        box = tuple(map(slice, low, high))
        sources = np.tensordot(rotation, np.mgrid[box], 1) + shift[:, None, None, None]
        result = np.zeros(values.shape, np.float32)
        result[box] = map_coordinates(values.astype(np.float32), sources, order=1, mode="grid-constant")
        return result
