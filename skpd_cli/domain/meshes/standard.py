"""FreeSurfer's three meshes and HCP's. All are unfolded onto fs_LR's spheres, whose sides are mirror images."""

from functools import cache
from pathlib import Path

import numpy as np

from skpd_cli.domain.mesh import Hemisphere, Mesh, unit

SHIPPED = Path(__file__).with_name("standard.npz")
FS_LR = "fs_LR 32k"
VERTICES = {"fsaverage5": 10_242, "fsaverage6": 40_962, "fsaverage": 163_842, FS_LR: 32_492}  # in one hemisphere
DESIKAN = "Desikan-Killiany"
DESIKAN_WORD = "desikan"  # as the options take it


@cache
def standard_mesh(name: str) -> Mesh:
    return Mesh.of(name, [_fs_lr(side) if name == FS_LR else _fsaverage(side, VERTICES[name]) for side in (0, 1)])


def desikan(mesh: Mesh) -> tuple[np.ndarray, list[str]]:
    """Each vertex's area, counted from 1 and 0 on the medial wall, and the areas' names. The mesh is a standard one."""
    areas = _shipped()["desikan"].astype(int)
    names = _shipped()["desikan_names"]
    areas[1] += names.shape[1] * (areas[1] > 0)
    labelled = np.flatnonzero(areas)
    nearest = labelled[mesh.nearest_in(standard_mesh("fsaverage5"), labelled)]
    return areas.ravel()[nearest] * mesh.cortex, names.ravel().tolist()


def from_nilearn(name: str, side: int) -> list[np.ndarray]:
    """The arrays of one of fsaverage5's files. Importing nilearn would take longer than all that is done with them."""
    from importlib.util import find_spec

    from nibabel import GiftiImage

    spec = find_spec("nilearn")
    assert spec is not None and spec.origin is not None
    path = Path(spec.origin).parent / "datasets/data/fsaverage5" / f"{name}_{('left', 'right')[side]}.gii.gz"
    return [array.data for array in GiftiImage.from_filename(path).darrays]


@cache
def _shipped() -> dict[str, np.ndarray]:
    with np.load(SHIPPED) as arrays:
        return dict(arrays)


def _fs_lr(side: int) -> Hemisphere:
    faces, sphere, anatomy, cortex = (
        _shipped()[f"fs_LR_{name}"][side] for name in ("faces", "sphere", "anatomy", "cortex")
    )
    return Hemisphere.on_sphere(faces.astype(int), anatomy.astype(float), sphere.astype(float), cortex)


def _fsaverage(side: int, count: int) -> Hemisphere:
    """A finer mesh has the vertices of the coarser, and then one in the middle of each edge."""
    (white, faces), (pial, _) = from_nilearn("white", side), from_nilearn("pial", side)
    columns = np.column_stack(
        [(white + pial) / 2, _shipped()["fsaverage5_sphere"][side], _shipped()["desikan"][side] > 0]
    )
    while len(columns) < count:
        faces, ends = _subdivided(faces, len(columns))
        columns = np.vstack([columns, columns[ends].mean(axis=1)])
    return Hemisphere.on_sphere(faces, columns[:, :3].astype(float), unit(columns[:, 3:6]), columns[:, 6] >= 0.5)


def _subdivided(faces: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The new faces, and the two ends of each new vertex's edge. Both are in FreeSurfer's order."""
    edges = np.sort(faces[:, [[2, 0], [1, 2], [0, 1]]].reshape(-1, 2), axis=1).astype(np.int64)
    _, first, places = np.unique(edges @ [count, 1], return_index=True, return_inverse=True)
    ca, bc, ab = (count + np.argsort(np.argsort(first)))[places].reshape(-1, 3).T
    a, b, c = faces.T
    appended = np.array([[ca, bc, c], [ab, bc, ca], [ab, b, bc]]).transpose(2, 0, 1).reshape(-1, 3)
    return np.vstack([np.column_stack([a, ab, ca]), appended]), edges[np.sort(first)]
