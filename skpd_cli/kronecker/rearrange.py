"""The operator R̄: an image as a blocks × voxels matrix, for any order, size and shift."""

from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from skpd_cli.domain.cells import Sizes


@dataclass(frozen=True)
class BlockGrid:
    """Blocks laid over an image that is padded by `offset` in front, and behind to a whole block."""

    shape: Sizes
    block: Sizes
    offset: Sizes

    @property
    def counts(self) -> Sizes:
        """Blocks along each axis: the shape of A."""
        return tuple(-(-(s + o) // d) for s, d, o in zip(self.shape, self.block, self.offset, strict=True))

    @property
    def tiled_axes(self) -> Sizes:
        return tuple(axis for axis, count in enumerate(self.counts) if count > 1)

    @property
    def _unpadded(self) -> tuple[slice, ...]:
        return tuple(slice(o, o + s) for o, s in zip(self.offset, self.shape, strict=True))

    @property
    def _padded(self) -> Sizes:
        return tuple(p * d for p, d in zip(self.counts, self.block, strict=True))

    def rearrange(self, image: np.ndarray, fill: float = 0) -> np.ndarray:
        """R̄(image): `shape` -> (blocks, voxels in a block), both in C order."""
        order = len(self.shape)
        padded = np.full(self._padded, fill, image.dtype)
        padded[self._unpadded] = image
        split = padded.reshape([size for pair in zip(self.counts, self.block, strict=True) for size in pair])
        return split.transpose(*range(0, 2 * order, 2), *range(1, 2 * order, 2)).reshape(-1, prod(self.block))

    def restore(self, matrix: np.ndarray) -> np.ndarray:
        """The inverse of `rearrange`; the padding is cropped."""
        order = len(self.shape)
        axes = [axis for k in range(order) for axis in (k, k + order)]
        return matrix.reshape(self.counts + self.block).transpose(axes).reshape(self._padded)[self._unpadded]


def rearrange(image: np.ndarray, block: Sizes) -> np.ndarray:
    """R̄ on the unshifted grid, so that R̄(A ⊗ B) = vec(A) vec(B)ᵀ."""
    return BlockGrid(image.shape, block, (0,) * image.ndim).rearrange(image)


def shifted_grids(shape: Sizes, block: Sizes, shifts: int) -> list[BlockGrid]:
    """Up to `shifts` evenly spaced offsets on each axis that has more than one block."""
    offsets = [
        sorted({k * d // shifts for k in range(shifts)}) if d < size else [0]
        for size, d in zip(shape, block, strict=True)
    ]
    return [BlockGrid(shape, block, offset) for offset in product(*offsets)]
