"""A mesh of the cortex. A map on it has the left hemisphere's vertices, and then the right's.

Each hemisphere is also unfolded: laid out in space without its folds and at its true area, far from the other. Two
vertices that are near each other there are near along the cortex, so a cube or an ellipsoid cuts a patch from it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from skpd_cli.domain.cells import Binning

OWN = "own"  # the name of a mesh that the user gave
SIDES = ("L", "R")
CELL_MM = 4.0
_GAP_MM = 60.0  # between the unfolded hemispheres: no region or block reaches across it
_ROUND = 0.02  # a mesh is a sphere if its radius varies by less
_USUAL_AREA_MM2 = 70_000  # of a hemisphere, for a sphere that comes without its anatomy
_LANDMARKS = 100
_ARRAYS = ("faces", "anatomy", "unfolded", "cortex")


def unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors.astype(float), axis=1, keepdims=True))


def face_areas(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    a, b, c = points[faces.T]
    return np.asarray(np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2)


def edge_lengths(points: np.ndarray, faces: np.ndarray) -> csr_array:
    """(vertices, vertices), symmetric."""
    ends = faces[:, [[0, 1], [1, 2], [2, 0], [1, 0], [2, 1], [0, 2]]].reshape(-1, 2).astype(np.int32)
    edges = csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(points), len(points)))
    starts = np.repeat(np.arange(len(points)), np.diff(edges.indptr))
    edges.data = np.maximum(np.linalg.norm(points[starts] - points[edges.indices], axis=1), 1e-9)
    return edges


@dataclass(frozen=True)
class Hemisphere:
    faces: np.ndarray
    anatomy: np.ndarray  # (vertices, 3) in mm
    unfolded: np.ndarray  # the same, centred on zero
    cortex: np.ndarray  # false on the medial wall

    @classmethod
    def on_sphere(cls, faces: np.ndarray, anatomy: np.ndarray, sphere: np.ndarray, cortex: np.ndarray) -> Self:
        radius = np.sqrt(face_areas(anatomy, faces).sum() / (4 * np.pi))
        return cls(faces, anatomy, radius * unit(sphere), cortex)

    @classmethod
    def of_own(cls, points: np.ndarray, faces: np.ndarray) -> Self:
        """A sphere is unfolded already."""
        centred = points - (points.max(axis=0) + points.min(axis=0)) / 2
        radii = np.linalg.norm(centred, axis=1)
        unfolded = centred if radii.std() < _ROUND * radii.mean() else _by_distances(points, faces)
        area = face_areas(points, faces).sum()
        area = min(area, _USUAL_AREA_MM2) if unfolded is centred else area
        return cls(
            faces, points, unfolded * np.sqrt(area / face_areas(unfolded, faces).sum()), np.ones(len(points), bool)
        )

    @classmethod
    def absent(cls) -> Self:
        return cls(np.empty((0, 3), int), np.empty((0, 3)), np.empty((0, 3)), np.empty(0, bool))


def _by_distances(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Classical scaling of the distances along the mesh to some landmarks (de Silva and Tenenbaum 2003)."""
    from scipy.sparse.csgraph import dijkstra

    edges = edge_lengths(points, faces)
    landmarks = [0]
    distances = [dijkstra(edges, indices=0)]
    nearest = distances[0]
    while len(landmarks) < min(_LANDMARKS, len(points)):
        landmarks.append(int(nearest.argmax()))
        distances.append(dijkstra(edges, indices=landmarks[-1]))
        nearest = np.minimum(nearest, distances[-1])
    squares = np.square(distances)
    squares -= squares[:, landmarks].mean(axis=1, keepdims=True)
    squares -= squares.mean(axis=0)
    values, vectors = np.linalg.eigh(-squares[:, landmarks] / 2)
    return np.asarray(-squares.T @ vectors[:, -3:] / np.sqrt(np.maximum(values[-3:], 1e-3 * values[-1])) / 2)


@dataclass(frozen=True, eq=False)
class Mesh:
    name: str
    n_left: int
    faces: np.ndarray
    anatomy: np.ndarray
    unfolded: np.ndarray
    cortex: np.ndarray

    @classmethod
    def of(cls, name: str, hemispheres: Sequence[Hemisphere]) -> Self:
        left, right = hemispheres
        radii = [np.linalg.norm(side.unfolded, axis=1).max(initial=1e-9) for side in hemispheres]
        scales = (1, 1) if name == OWN else np.mean(radii) / radii  # standard ones are mirror images
        shift = np.array([max(radii) + _GAP_MM / 2, 0, 0])
        return cls(
            name,
            len(left.cortex),
            np.vstack([left.faces, right.faces + len(left.cortex)]).astype(np.int32),
            np.vstack([left.anatomy, right.anatomy]),
            np.vstack([left.unfolded * scales[0] - shift, right.unfolded * scales[1] + shift]),
            np.concatenate([left.cortex, right.cortex]),
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Only the user's own has to be kept."""
        return {f"mesh_{name}": np.asarray(getattr(self, name)) for name in ("n_left", *_ARRAYS) if self.name == OWN}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(OWN, int(arrays["mesh_n_left"]), *(arrays[f"mesh_{name}"] for name in _ARRAYS))

    @property
    def n_vertices(self) -> int:
        return len(self.cortex)

    @property
    def has_sides(self) -> bool:
        """Whether x = 0 mirrors one unfolded hemisphere onto the other."""
        return self.name != OWN

    def side(self, hemisphere: str) -> slice:
        return slice(0, self.n_left) if hemisphere == SIDES[0] else slice(self.n_left, self.n_vertices)

    def faces_of(self, hemisphere: str) -> np.ndarray:
        """With its vertices counted from 0."""
        side = self.side(hemisphere)
        return np.asarray(self.faces[(side.start <= self.faces[:, 0]) & (self.faces[:, 0] < side.stop)] - side.start)

    def place(self, vertex: int) -> tuple[str, int]:
        """Its hemisphere, and its number in that hemisphere's files."""
        return (SIDES[0], vertex) if vertex < self.n_left else (SIDES[1], vertex - self.n_left)

    @cached_property
    def areas(self) -> np.ndarray:
        """A third of the faces around each vertex, in mm²."""
        return np.bincount(self.faces.ravel(), np.repeat(face_areas(self.anatomy, self.faces) / 3, 3), self.n_vertices)

    @cached_property
    def edges(self) -> csr_array:
        return edge_lengths(self.anatomy, self.faces)

    @cached_property
    def binning(self) -> Binning:
        """The cells that SKPD reads."""
        return self.binned(CELL_MM)

    def binned(self, width: float) -> Binning:
        """Into cubes of that width in mm. Their lattice is symmetric about zero, with room around the cortex."""
        half = (np.ceil(np.abs(self.unfolded).max(axis=0) / CELL_MM) + 1) * CELL_MM
        shape = tuple(np.rint(2 * half / width).astype(int).tolist())
        return Binning(shape, np.ravel_multi_index(tuple(((self.unfolded + half) // width).astype(int).T), shape))

    def disc(self, vertex: int, radius: float) -> np.ndarray:
        """True within `radius` mm of a vertex, along the edges."""
        from scipy.sparse.csgraph import dijkstra

        return np.asarray(np.isfinite(dijkstra(self.edges, indices=vertex, limit=radius)))

    def nearest_in(self, other: "Mesh", among: np.ndarray) -> np.ndarray:
        """For each vertex, the place in `among` of the nearest of those vertices of another standard mesh."""
        from scipy.spatial import KDTree

        return np.asarray(KDTree(other._on_unit_spheres[among]).query(self._on_unit_spheres)[1])

    @property
    def _on_unit_spheres(self) -> np.ndarray:
        sides = [self.unfolded[self.side(side)] for side in SIDES]
        centred = [unit(side - (side.max(axis=0) + side.min(axis=0)) / 2) for side in sides]
        return np.vstack([centred[0] - 2, centred[1] + 2])


@dataclass(frozen=True)
class Cortex:
    """What a study has of a mesh, and the format that it came in."""

    mesh: Mesh
    sides: str  # "L", "R" or "LR"
    format: str
    has_voxels: bool = False  # subcortical ones, which are left out

    @property
    def vertices(self) -> np.ndarray:
        """True for those that are analysed."""
        on_left = np.arange(self.mesh.n_vertices) < self.mesh.n_left
        return np.asarray(self.mesh.cortex & np.where(on_left, SIDES[0] in self.sides, SIDES[1] in self.sides))
