"""Maps on a mesh of the cortex."""

from functools import cached_property
from typing import Any

import numpy as np

from skpd_cli.domain.base import Domain, Points
from skpd_cli.domain.cells import BinnedCells, Binning, Cells, Sizes
from skpd_cli.domain.mesh import CELL_MM, Mesh

_SITE_MM = 2.0
_WIDER = 1.3  # the regions' prior is in this many widths of a block: the cortex's areas are wider than it is deep


class Surface(Domain):
    """Elements and sites are the cubes that hold some of the unfolded cortex. `cells` are those of `mesh.binning`."""

    def __init__(self, cells: Cells, block: Sizes, mesh: Mesh) -> None:
        assert isinstance(cells, BinnedCells)
        self.cells = cells
        self.mesh = mesh
        self.values = cells.values
        self._support = cells.image_support
        self._unit_mm = _WIDER * CELL_MM * float(np.prod(block)) ** (1 / 3)
        self.elements = self._points(mesh.binning, CELL_MM)[0]
        self.sites, self._site_of_vertex = self._points(mesh.binned(_SITE_MM), _SITE_MM)
        self.n_sites = int(self.sites.index.max()) + 1
        has_both = self._support[: mesh.n_left].any() and self._support[mesh.n_left :].any()
        self.mirror = np.diag([-1.0, 1, 1, 1])[:3] if mesh.has_sides and has_both else None

    def _points(self, binning: Binning, width: float) -> tuple[Points, np.ndarray]:
        """And the point of each vertex that varies."""
        live, owners = np.unique(binning.bins[self._support], return_inverse=True)
        index = np.full(binning.shape, -1, np.int32)
        index.flat[live] = np.arange(len(live))
        step = np.full(3, width / self._unit_mm)
        return Points(index, (1 - np.array(binning.shape)) / 2 * step, step), owners

    def piece(self, inside: np.ndarray, site: int) -> np.ndarray:
        from scipy.sparse.csgraph import connected_components

        vertices = np.flatnonzero(self._support)[inside[self._site_of_vertex]]
        sites = self._site_of_vertex[inside[self._site_of_vertex]]
        pieces = connected_components(self.mesh.edges[vertices][:, vertices], directed=False)[1]
        return np.unique(sites[np.isin(pieces, pieces[sites == site])])

    def mirrored(self, mask: np.ndarray) -> np.ndarray:
        return mask[:0] if self.mirror is None else np.flatnonzero(np.isin(self._opposite, mask))

    @cached_property
    def _opposite(self) -> np.ndarray:
        """The site that is nearest to each one's mirror image."""
        from scipy.spatial import KDTree

        positions = self.sites.positions
        return np.asarray(KDTree(positions).query(positions * [-1, 1, 1])[1])

    def ball(self, places: np.ndarray, radius: float, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(self.mesh.disc(rng.choice(np.flatnonzero(places)), radius) & self._support)

    def widened(self, image: np.ndarray) -> np.ndarray:
        return np.asarray(image | (self.mesh.edges @ image > 0))

    def image(self, values: np.ndarray) -> np.ndarray:
        image = np.zeros(self._support.shape, values.dtype)
        image[self._support] = values[self._site_of_vertex]
        return image

    def on_sites(self, image: np.ndarray) -> np.ndarray:
        values = np.zeros(self.n_sites, image.dtype)
        np.maximum.at(values, self._site_of_vertex, image[self._support])
        return values

    def measures(self, inside: np.ndarray, peak: int) -> dict[str, Any]:
        vertex = int(np.flatnonzero(self._support)[np.argmax(self._site_of_vertex == peak)])
        x, y, z = (self.mesh.anatomy[vertex].round(2) + 0.0).tolist()
        hemisphere, number = self.mesh.place(vertex)
        area = round(float(self.mesh.areas[inside].sum()), 2)
        place = {"x": x, "y": y, "z": z, "peak_voxel": [vertex], "hemisphere": hemisphere, "vertex": number}
        return place | {"volume_mm3": None, "area_mm2": area}
