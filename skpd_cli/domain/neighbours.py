"""Which values of an image lie next to each other: voxels that share a face, or vertices that share an edge."""

from math import prod
from typing import Protocol

import numpy as np

from skpd_cli.domain.cells import Sizes
from skpd_cli.domain.mesh import Mesh


class Neighbours(Protocol):
    size: int  # of the flat image

    def pairs(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Indices into the flat `places`, each with a place next to it. Two neighbours are listed at least one way."""


class OnLattice:
    def __init__(self, shape: Sizes) -> None:
        self.shape = shape
        self.size = prod(shape)

    def pairs(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        strides = [prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        starts = [
            np.flatnonzero(places // stride % size < size - 1) for stride, size in zip(strides, self.shape, strict=True)
        ]
        ends = [places[some] + stride for some, stride in zip(starts, strides, strict=True)]
        return np.concatenate(starts), np.concatenate(ends)


class OnMesh:
    def __init__(self, mesh: Mesh) -> None:
        self.edges = mesh.edges
        self.size = mesh.n_vertices

    def pairs(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edges = self.edges[places].tocoo()
        return edges.row, edges.col
