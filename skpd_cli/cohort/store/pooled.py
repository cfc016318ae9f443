"""The subjects' cell sums while images are being read, and their turning into the layout that the solver reads."""

import os
from itertools import pairwise
from math import prod
from pathlib import Path

import numpy as np
from isal.isal_zlib import crc32

from skpd_cli.cohort.store.image_store import map_array, seal
from skpd_cli.domain.cells import Sizes, build_cells
from skpd_cli.system.files import reserve, write_at
from skpd_cli.system.progress import progress

POOLED, TURNING = "pooled.part", "turning.part"
_MOST_SLABS = 16  # the turning needs disk for one slab more than the sums take
_LEAST_SLAB_BYTES = 1 << 22


class PooledSums:
    """The file holds one slab of planes for all subjects, then the next. So it can shrink from its end while the cells
    grow, and the two together never take much more disk than one. Its length tells how far that has got.
    """

    def __init__(self, folder: Path, n: int, shape: Sizes) -> None:
        self.path = folder / POOLED
        self._turning = folder / TURNING
        self.n = n
        self.shape = shape
        self.size = self._offset(shape[0])
        count = min(max(self.size // _LEAST_SLAB_BYTES, 1), _MOST_SLABS, shape[0])
        self._slabs = list(pairwise(k * shape[0] // count for k in range(count + 1)))

    @property
    def most_disk(self) -> int:
        return self.size + max(self._offset(bottom - top) for top, bottom in self._slabs)

    @property
    def is_whole(self) -> bool:
        return self.path.exists() and self.path.stat().st_size == self.size

    def create(self) -> None:
        self._turning.unlink(missing_ok=True)
        self.path.unlink(missing_ok=True)
        reserve(self.path, self.size)

    def write(self, descriptor: int, index: int, sums: np.ndarray) -> None:
        for top, bottom in self._slabs:
            write_at(descriptor, self._offset(top) + index * sums[top:bottom].nbytes, sums[top:bottom])

    def checksum(self, count: int) -> int:
        """The running CRC of the first subjects' sums."""
        slabs = [self._map(*slab) for slab in self._slabs]
        crc = 0
        for index in range(count):
            for slab in slabs:
                crc = crc32(slab[index], crc)
        return crc

    def is_turning(self, cells_shape: Sizes) -> bool:
        return self.path.exists() and map_array(self._turning, cells_shape) is not None

    def turn(self, path: Path, digest: str, mean: np.ndarray, live: np.ndarray, jobs: int) -> None:
        """Write the cells to `path`, or finish doing so. `mean` and `live` are images of cells."""
        shape = int(live.sum()), self.n
        values = np.lib.format.open_memmap(self._turning, "w+" if self.is_whole else "r+", np.float32, shape)
        left = [slab for slab in self._slabs if self._offset(slab[1]) <= self.path.stat().st_size]
        with progress("Arranging the cells", len(left)) as advance, self._turning.open("rb+") as handle:
            for top, bottom in reversed(left):
                first, last = int(live[:top].sum()), int(live[:bottom].sum())
                reserve(self._turning, values.offset + 4 * self.n * last, values.offset + 4 * self.n * first)
                self._transpose(top, bottom, mean, live, values[first:last], jobs)
                os.fsync(handle.fileno())
                os.truncate(self.path, self._offset(top))
                advance(1)
        seal(self._turning, digest, values.offset + values.nbytes)
        self._turning.replace(path)
        self.path.unlink()

    def _transpose(self, top: int, bottom: int, mean: np.ndarray, live: np.ndarray, to: np.ndarray, jobs: int) -> None:
        build_cells(self._map(top, bottom), (1,) * live.ndim, mean[top:bottom], live[top:bottom], jobs, lambda _: to)

    def _offset(self, planes: int) -> int:
        return 4 * self.n * planes * prod(self.shape[1:])

    def _map(self, top: int, bottom: int) -> np.ndarray:
        shape = self.n, bottom - top, *self.shape[1:]
        return np.asarray(np.memmap(self.path, np.float32, "r", self._offset(top), shape))
