"""Surfaces as nilearn holds them, as arrays on one mesh."""

from typing import Any

import numpy as np

from skpd_cli.cohort.surfaces.hemispheres import WORDS
from skpd_cli.cohort.surfaces.meshes import checked_hemisphere
from skpd_cli.domain.mesh import OWN, SIDES, Cortex, Hemisphere, Mesh
from skpd_cli.domain.meshes.standard import VERTICES, standard_mesh
from skpd_cli.system.errors import InputError


def is_surfaces(X: Any) -> bool:
    """A `SurfaceImage`, or a sequence of them."""
    is_sequence = isinstance(X, list | tuple) or (getattr(X, "ndim", 0) == 1 and X.dtype.kind == "O")
    first = next(iter(X), None) if is_sequence else X
    return any(kind.__name__ == "SurfaceImage" for kind in type(first).__mro__)


def load(X: Any, cortex: Cortex | None) -> tuple[np.ndarray, Cortex]:
    """(n, vertices) float32, in the order given, on `cortex` or else on the first image's."""
    images = [X] if hasattr(X, "mesh") else list(X)
    cortex = cortex or _cortex_of(images[0])
    mesh = cortex.mesh
    stacks = []
    for image in images:
        parts = [np.asarray(image.data.parts.get(WORDS[side], ()), np.float32) for side in cortex.sides]
        if [len(part) for part in parts] != [len(mesh.cortex[mesh.side(side)]) for side in cortex.sides]:
            raise InputError("The surface images do not all have the same hemispheres and the same mesh.")
        values = np.zeros((parts[0][0].size, mesh.n_vertices), np.float32)
        for side, part in zip(cortex.sides, parts, strict=True):
            values[:, mesh.side(side)] = part.T
        stacks.append(np.nan_to_num(values, posinf=0, neginf=0) * mesh.cortex)
    return np.concatenate(stacks), cortex


def meshes_of(X: Any) -> Any:
    return (X if hasattr(X, "mesh") else next(iter(X))).mesh


def as_image(values: np.ndarray, meshes: Any, cortex: Cortex) -> Any:
    from nilearn.surface import SurfaceImage

    return SurfaceImage(meshes, {WORDS[side]: values[cortex.mesh.side(side)] for side in cortex.sides})


def _cortex_of(image: Any) -> Cortex:
    """A mesh is a standard one if it has that one's triangles."""
    parts = {side: image.mesh.parts[WORDS[side]] for side in SIDES if WORDS[side] in image.data.parts}
    sides = "".join(parts)
    for name in (name for name, count in VERTICES.items() if count == parts[sides[0]].n_vertices):
        mesh = standard_mesh(name)
        if all(np.array_equal(_in_order(mesh.faces_of(side)), _in_order(part.faces)) for side, part in parts.items()):
            return Cortex(mesh, sides, "")
    own = {
        side: checked_hemisphere("The mesh of X", np.asarray(part.coordinates, float), np.asarray(part.faces, int))
        for side, part in parts.items()
    }
    return Cortex(Mesh.of(OWN, [own.get(side) or Hemisphere.absent() for side in SIDES]), sides, "")


def _in_order(faces: np.ndarray) -> np.ndarray:
    return np.unique(np.sort(faces, axis=1), axis=0)
