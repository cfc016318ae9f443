"""A pass over the voxels of the images, in strips that fit the processor's cache."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from skpd_cli.domain.cells import Images
from skpd_cli.outcomes.designs import StudyDesign

_VOXELS_A_SLAB = 1 << 15  # with a disk to read from, each subject's part of a slab must be long

Subjects = np.ndarray | slice


@dataclass(frozen=True)
class Strip:
    voxels: np.ndarray  # flat indices
    subjects: np.ndarray  # those whose values are not all zero
    values: np.ndarray  # (subjects, voxels), centred


@dataclass(frozen=True)
class Strips:
    """The `support` of (n, *shape) images.

    The `centre` is taken out only to spare rounding. Zeros will do for lesion maps, whose empty parts are then skipped.
    """

    images: Images
    centre: np.ndarray
    support: np.ndarray
    design: StudyDesign

    @cached_property
    def slabs(self) -> list[slice]:
        """Of planes. Those without support are left out."""
        depth = max(1, _VOXELS_A_SLAB // self.support[0].size)
        slabs = (slice(top, top + depth) for top in range(0, len(self.support), depth))
        return [planes for planes in slabs if self.support[planes].any()]

    def batches(self, size: int) -> list[Subjects]:
        """Of about so many images. Paired scans are read with the others of their subject."""
        if not self.design.paired:
            return [slice(first, first + size) for first in range(0, self.design.n, size)]
        batch = self.design.units // (size // 2)
        return [np.flatnonzero(batch == k) for k in range(batch.max() + 1)]

    def read(self, subjects: Subjects, planes: slice, size: int) -> Iterator[Strip]:
        """Of about `size` voxels: the same strips in the same order, whoever the subjects are."""
        rows = np.arange(self.design.n)[subjects]
        support = self.support[planes].reshape(-1, self.support[0].size)
        depth, plane = support.shape
        slab = self.images[subjects, planes].reshape(len(rows), depth, plane)
        centre = self.centre[planes].reshape(depth, plane).astype(np.float32)
        places = planes.start * plane + np.arange(support.size).reshape(depth, plane)
        width = max(1, size // depth)
        for start in range(0, plane, width):
            band = slice(start, start + width)
            inside = np.flatnonzero(support[:, band])
            if not inside.size:
                continue
            values = slab[:, :, band]
            offsets = centre[:, band].take(inside)
            filled: Subjects = slice(None)
            if not (self.design.paired or offsets.any()):
                bits = values.view(f"u{values.itemsize}")  # their maximum takes a third of the time of `any`
                filled = np.flatnonzero(bits.max(axis=(1, 2)))
            values = values[filled].reshape(-1, support[:, band].size).take(inside, axis=1) - offsets
            if self.design.paired:
                _centre_within(values, self.design.units[rows])
            yield Strip(places[:, band].take(inside), rows[filled], values)


def _centre_within(values: np.ndarray, subjects: np.ndarray) -> None:
    """In place, for (scans, voxels) values that hold all the scans of some subjects."""
    _, owners, counts = np.unique(subjects, return_inverse=True, return_counts=True)
    shares = (1 / counts[owners]).astype(values.dtype)
    means = csr_array((shares, (owners, np.arange(len(owners))))) @ values
    values -= means[owners]
