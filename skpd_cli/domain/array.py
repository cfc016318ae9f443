"""Images that are plain arrays: cubic voxels, with no place in the world and no left or right."""

from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from skpd_cli.domain.base import Domain, Points
from skpd_cli.domain.cells import Cells, Sizes

_ELEMENTS_A_BLOCK = 4  # along each axis; finer cells are joined, since a region's soft edge needs no more


class Array(Domain):
    """An outline runs along the first three axes that have several blocks. The others, such as colour, it spans."""

    def __init__(self, cells: Cells, block: Sizes, spacing: np.ndarray | None = None) -> None:
        shape = cells.support.shape
        self.cells = cells
        self.site_size = 1.0  # in mm³ for a volume
        self.mirror = None
        self._axes = [axis for axis, size in enumerate(shape) if block[axis] < size][:3]
        self._lengths = np.eye(len(shape))[self._axes]  # from a step in voxels to one in the units of a radius
        spacing = np.ones(len(shape)) if spacing is None else spacing
        width = prod(spacing[axis] * block[axis] for axis in self._axes) ** (1 / max(len(self._axes), 1))
        self._step = _in_three(spacing[self._axes] / width, 1.0)
        self._joined = np.maximum(np.array(block) // cells.cell // _ELEMENTS_A_BLOCK, 1)
        self.sites, self._site_of_voxel = self._lattice(cells.support, np.ones(len(shape), int), 1)
        self.n_sites = int(self.sites.index.max(initial=-1)) + 1
        self.elements, self._element_of_cell = self._lattice(cells.rows >= 0, self._joined, np.array(cells.cell))

    def _lattice(self, live: np.ndarray, joined: np.ndarray, voxels: np.ndarray | int) -> tuple[Points, np.ndarray]:
        """Points that each join some entries of `live`, which are so many `voxels` wide; and each entry's point."""
        places = np.zeros((np.count_nonzero(live), 3), int)
        places[:, : len(self._axes)] = (np.argwhere(live) // joined)[:, self._axes]
        index = np.full(places.max(axis=0, initial=0) + 1, -1, np.int32)
        index[tuple(places.T)] = 0
        index[index == 0] = np.arange(np.count_nonzero(index == 0))
        width = _in_three((joined * voxels)[self._axes], 1)
        return Points(index, (width - 1) / 2 * self._step, width * self._step), index[tuple(places.T)]

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        owners = self._element_of_cell
        if np.array_equal(owners, np.arange(len(owners))):
            return self.cells.values
        return csr_array((np.ones(len(owners), np.float32), (owners, np.arange(len(owners))))) @ self.cells.values

    def piece(self, inside: np.ndarray, site: int) -> np.ndarray:
        from scipy.ndimage import label

        index = self.sites.index
        pieces = label(np.append(inside, False)[index])[0][index >= 0]
        return np.flatnonzero(pieces == pieces[site])

    def mirrored(self, mask: np.ndarray) -> np.ndarray:
        return mask[:0]

    def ball(self, places: np.ndarray, radius: float, rng: np.random.Generator) -> np.ndarray:
        centre = rng.choice(np.argwhere(places)) + rng.random(places.ndim) - 0.5
        offsets = np.ix_(*(np.arange(size) - at for size, at in zip(places.shape, centre, strict=True)))
        squares = sum(sum(map(np.multiply, row, offsets)) ** 2 for row in self._lengths)
        inside = np.broadcast_to(squares <= radius**2, places.shape).copy()
        inside[tuple(np.rint(centre).astype(int))] = True
        return np.asarray(inside & self.cells.support)

    def widened(self, image: np.ndarray) -> np.ndarray:
        from scipy.ndimage import binary_dilation

        return np.asarray(binary_dilation(image))

    def image(self, values: np.ndarray) -> np.ndarray:
        image = np.zeros(self.cells.support.shape, values.dtype)
        image[self.cells.support] = values[self._site_of_voxel]
        return image

    def on_sites(self, image: np.ndarray) -> np.ndarray:
        values = np.zeros(self.n_sites, image.dtype)
        np.maximum.at(values, self._site_of_voxel, image[self.cells.support])
        return values

    def measures(self, inside: np.ndarray, peak: int) -> dict[str, Any]:
        voxel, (x, y, z) = self.locate(peak)
        volume = round(int(inside.sum()) * self.site_size, 2)
        return {"x": x, "y": y, "z": z, "peak_voxel": voxel, "volume_mm3": volume}

    def locate(self, site: int) -> tuple[list[int], list[float]]:
        """Its index in the files, and its x, y and z."""
        flat = np.flatnonzero(self.cells.support)[np.argmax(self._site_of_voxel == site)]
        voxel = [int(k) for k in np.unravel_index(flat, self.cells.support.shape)]
        return voxel, _in_three(np.array(voxel[:3], float), 0.0).tolist()


def _in_three(values: np.ndarray, fill: float) -> np.ndarray:
    return np.concatenate([values, np.full(3 - len(values), fill)])
