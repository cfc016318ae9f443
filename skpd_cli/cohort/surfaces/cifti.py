"""The header of a CIFTI file: what its maps are, and where their values lie."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
from nibabel.cifti2.cifti2_axes import from_index_mapping

from skpd_cli.domain.mesh import SIDES

CIFTI_STRUCTURES = dict(zip(SIDES, ("CIFTI_STRUCTURE_CORTEX_LEFT", "CIFTI_STRUCTURE_CORTEX_RIGHT"), strict=True))


@dataclass(frozen=True)
class Grayordinates:
    sides: str
    n_vertices: int  # in one hemisphere; 0 if there is no cortex on one mesh
    places: np.ndarray  # of each value, among the vertices of those sides; -1 outside the cortex
    has_voxels: bool


def read_axes(path: Path) -> tuple[Any, Grayordinates | None]:
    """nibabel's axis of the maps, and the grayordinates if the file has any.

    `nibabel.load` refuses some of HCP's own files, for voxel sizes that CIFTI does not use.
    """
    with path.open("rb") as handle:
        extensions = nib.Nifti2Header.from_fileobj(handle, check=False).extensions
    header = next(each for each in extensions if isinstance(each, nib.cifti2.Cifti2Extension))
    root = ElementTree.fromstring(header.content)
    return _axis(_cut_down(root, "0")), _grayordinates(_cut_down(root, "1"))


def _cut_down(root: ElementTree.Element, dimension: str) -> bytes:
    """A header with that dimension alone."""
    alone = ElementTree.Element(root.tag, root.attrib)
    matrix = ElementTree.SubElement(alone, "Matrix")
    for each in root.iterfind("Matrix/MatrixIndicesMap"):
        if dimension in each.attrib["AppliesToMatrixDimension"].split(","):
            matrix.append(each)
    return ElementTree.tostring(alone)


def _axis(header: bytes) -> Any:
    return from_index_mapping(nib.cifti2.Cifti2Extension("cifti", header).get_object().matrix[0])


@lru_cache(maxsize=8)
def _grayordinates(header: bytes) -> Grayordinates | None:
    """A cohort's files share them, and nibabel takes a fifth of a second to read them."""
    axis = _axis(header)
    if not isinstance(axis, nib.cifti2.BrainModelAxis):
        return None
    sides = "".join(side for side in SIDES if CIFTI_STRUCTURES[side] in axis.nvertices)
    counts = {axis.nvertices[CIFTI_STRUCTURES[side]] for side in sides}
    n_vertices = counts.pop() if len(counts) == 1 else 0
    places = np.full(len(axis), -1, np.int32)
    for k, side in enumerate(sides):
        inside = axis.name == CIFTI_STRUCTURES[side]
        places[inside] = k * n_vertices + axis.vertex[inside]
    return Grayordinates(sides, n_vertices, places, bool(axis.volume_mask.any()))
