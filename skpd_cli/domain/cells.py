"""The images as the solver reads them: centred sums over small cells, one row a cell."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from skpd_cli.domain.products import Rows, rows_of
from skpd_cli.system.parallel import thread_map

Sizes = tuple[int, ...]  # one for each axis

LARGE_COHORT = 2000  # past this many subjects no n × n matrix is formed, and passes over the images are spared
_SUBJECTS_AT_ONCE = 128
_CELL_TILE = (128, 1000)  # subjects and cells that are transposed at once
_VOXEL_TILE = (1024, 250)  # single voxels need no pooled copy, and so allow more subjects
_ROWS_AT_ONCE = 4096
_VALUES_AT_ONCE = 1 << 17


class Images(Protocol):
    """(n, *shape) values that are read by subjects and planes: an array, or a selection from one."""

    @property
    def shape(self) -> Sizes: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __len__(self) -> int: ...

    def __getitem__(self, index: Any) -> np.ndarray: ...


def pool(images: np.ndarray, cell: Sizes) -> np.ndarray:
    """Sums over cells of the last len(cell) axes; a ragged last cell holds what there is."""
    for axis, size in enumerate(cell, images.ndim - len(cell)):
        if size > 1:
            lead = (slice(None),) * axis
            total = images[(*lead, slice(0, None, size))].copy()
            for start in range(1, size):
                part = images[(*lead, slice(start, None, size))]
                total[(*lead, slice(part.shape[axis]))] += part
            images = total
    return images


def unpool(values: np.ndarray, cell: Sizes, shape: Sizes) -> np.ndarray:
    """Give each voxel its cell's value."""
    for axis, size in enumerate(cell):
        values = np.repeat(values, size, axis)
    return values[tuple(slice(size) for size in shape)]


def in_voxels(box: Sequence[slice], cell: Sizes) -> tuple[slice, ...]:
    """A box of cells."""
    return tuple(slice(side.start * size, side.stop * size) for side, size in zip(box, cell, strict=True))


@dataclass(frozen=True)
class Cells:
    """`values` is (cells that vary, n) float32. One layout serves every block size and shift."""

    values: np.ndarray
    cell: Sizes
    mean: np.ndarray  # the mean image, which `values` has had taken out
    support: np.ndarray  # the voxels that differ between subjects

    @property
    def n(self) -> int:
        return self.values.shape[1]

    @property
    def is_large(self) -> bool:
        return self.n > LARGE_COHORT

    @cached_property
    def rows(self) -> np.ndarray:
        """For each cell of the image its row in `values`, or -1."""
        live = pool(self.support, self.cell)
        rows = np.full(live.shape, -1, np.int32)
        rows[live] = np.arange(len(self.values))
        return rows

    @property
    def image_support(self) -> np.ndarray:
        """An image has the layout of the stored ones. That is the lattice's own, unless the cells are binned."""
        return self.support

    @property
    def image_mean(self) -> np.ndarray:
        return self.mean

    def as_image(self, lattice: np.ndarray) -> np.ndarray:
        return lattice

    def spread(self, by_row: np.ndarray) -> np.ndarray:
        """An image in which all that varies has its cell's number."""
        voxels = unpool(np.append(by_row, by_row.dtype.type(0))[self.rows], self.cell, self.support.shape)
        return np.asarray(self.as_image(voxels) * self.image_support)

    def pooled(self, image: np.ndarray) -> np.ndarray:
        """For each row, an image's sum over what varies in that cell."""
        return pool(image * self.support, self.cell)[self.rows >= 0]

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.pooled(np.ones(self.image_support.shape, np.float32))

    def cut(self, by_row: np.ndarray) -> list[np.ndarray]:
        """The same way however many threads share the pieces, so that sums round the same way."""
        return np.split(by_row, range(_ROWS_AT_ONCE, len(self.values), _ROWS_AT_ONCE))

    @property
    def pieces(self) -> list[np.ndarray]:
        return self.cut(self.values)

    @cached_property
    def for_products(self) -> list[Rows]:
        """The same pieces. A large cohort has no room for their sparse copies."""
        return list(map(Rows if self.is_large else rows_of, self.pieces))

    def among(self, members: np.ndarray) -> "Cells":
        """Those of some subjects, centred anew. The voxels stay those that vary in the whole cohort."""
        if members.all():
            return self
        values = self.values.compress(members, axis=1)
        shifts = values.mean(axis=1, dtype=float).astype(np.float32)
        values -= shifts[:, None]
        return self._with(values, self.image_mean + self.spread(shifts / self.sizes.astype(float)))

    def _with(self, values: np.ndarray, image_mean: np.ndarray) -> "Cells":
        return replace(self, values=values, mean=image_mean)

    def times(self, matrix: np.ndarray, jobs: int = 1) -> np.ndarray:
        """values @ matrix, in float32."""
        return np.concatenate(list(thread_map(lambda piece: piece.times(matrix), self.for_products, jobs)))

    def sum_over(self, weights: np.ndarray) -> np.ndarray:
        """Each subject's centred sum over an image of weights. A cell counts by the mean weight of its voxels."""
        shares = self.pooled(weights.astype(np.float32)) / self.sizes
        return (csr_array(shares[None]) @ self.values)[0].astype(float)


@dataclass(frozen=True)
class Binning:
    """The values of a flat image each lie in one cell of a lattice: `bins` has that cell's flat index."""

    shape: Sizes
    bins: np.ndarray

    def sums(self, image: np.ndarray) -> np.ndarray:
        return np.bincount(self.bins, image, prod(self.shape)).reshape(self.shape)

    def as_image(self, lattice: np.ndarray) -> np.ndarray:
        return np.asarray(lattice.ravel()[self.bins])


@dataclass(frozen=True)
class BinnedCells(Cells):
    """Those of flat images. They fill a thin sheet of the lattice, so its `support` is widened to hold together."""

    binning: Binning
    flat_mean: np.ndarray
    flat_support: np.ndarray

    @classmethod
    def of(cls, flat: Cells, binning: Binning) -> "BinnedCells":
        """`flat` has a row for each value that varies."""
        from scipy.ndimage import binary_dilation

        owners = np.unique(binning.bins[flat.support], return_inverse=True)[1]
        values = csr_array((np.ones(len(owners), np.float32), (owners, np.arange(len(owners))))) @ flat.values
        support = binary_dilation(binning.sums(flat.support) > 0)
        return cls(values, (1,) * support.ndim, binning.sums(flat.mean), support, binning, flat.mean, flat.support)

    @cached_property
    def rows(self) -> np.ndarray:
        live = self.binning.sums(self.flat_support) > 0
        return np.where(live, np.cumsum(live).reshape(live.shape) - 1, -1).astype(np.int32)

    @property
    def image_support(self) -> np.ndarray:
        return self.flat_support

    @property
    def image_mean(self) -> np.ndarray:
        return self.flat_mean

    def as_image(self, lattice: np.ndarray) -> np.ndarray:
        return np.asarray(self.binning.as_image(lattice) * self.flat_support)

    def pooled(self, image: np.ndarray) -> np.ndarray:
        return np.asarray(self.binning.sums(image * self.flat_support)[self.rows >= 0], image.dtype)

    def _with(self, values: np.ndarray, image_mean: np.ndarray) -> Cells:
        return replace(self, values=values, mean=self.binning.sums(image_mean), flat_mean=image_mean)


def summarise(images: np.ndarray, jobs: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The mean image and the voxels that vary, for (n, *shape) images."""

    def part(start: int) -> tuple[np.ndarray, np.ndarray]:
        # Rounding in the mean is harmless: it only moves the point that the images are centred on.
        total = np.zeros(images.shape[1:], np.result_type(images.dtype, np.float32))
        varies = np.zeros(images.shape[1:], bool)
        for image in images[start : start + _SUBJECTS_AT_ONCE]:
            total += image
            if not varies.all():
                varies |= image != images[0]
        return total, varies

    mean = np.zeros(images.shape[1:])
    support = np.zeros(images.shape[1:], bool)
    for total, varies in thread_map(part, range(0, len(images), _SUBJECTS_AT_ONCE), jobs):
        mean += total / len(images)
        support |= varies
    return mean, support


def cells_of(images: np.ndarray, cell: Sizes, binning: Binning | None = None, jobs: int = 1) -> Cells:
    """Of (n, *shape) images in memory."""
    with np.errstate(invalid="ignore"):
        mean, support = summarise(images, jobs)
        cells = build_cells(images, cell if binning is None else (1,), mean, support, jobs)
    return cells if binning is None else BinnedCells.of(cells, binning)


def build_cells(
    images: Images,
    cell: Sizes,
    mean: np.ndarray,
    support: np.ndarray,
    jobs: int = 1,
    allocate: Callable[[Sizes], np.ndarray] = lambda shape: np.empty(shape, np.float32),
) -> Cells:
    """Pool and transpose (n, *shape) images, a slab at a time, into the array that `allocate` gives."""
    live = pool(support, cell)
    values = allocate((int(live.sum()), len(images)))
    kind = np.result_type(images.dtype, np.float32)
    centre = pool(mean, cell).astype(kind)
    first_row = np.concatenate([[0], np.cumsum(live.reshape(len(live), -1).sum(axis=1))])
    step, width = _VOXEL_TILE if max(cell) == 1 else _CELL_TILE
    depth = max(1, _VALUES_AT_ONCE // (step * cell[0] * support[0].size))

    def slab(top: int) -> None:
        bottom = min(top + depth, len(live))
        planes = slice(top * cell[0], bottom * cell[0])
        columns = np.flatnonzero(live[top:bottom])
        means = centre[top:bottom].ravel()
        target = values[first_row[top] : first_row[bottom]]
        for start in range(0, len(images) if columns.size else 0, step):
            subjects = slice(start, start + step)
            sums = pool(images[subjects, planes].astype(kind, copy=False), cell).reshape(-1, means.size)
            for first in range(0, columns.size, width):
                # A tile that fits the cache, since a transpose reads or writes with a long stride.
                tile = columns[first : first + width]
                run = slice(tile[0], tile[-1] + 1) if tile[-1] - tile[0] < len(tile) else tile
                target[first : first + len(tile), subjects] = (sums[:, run] - means[run]).T

    for _ in thread_map(slab, range(0, len(live), depth), jobs):
        pass
    return Cells(values, cell, mean, support)
