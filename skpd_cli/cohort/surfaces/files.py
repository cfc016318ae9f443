"""One file of values on vertices: MGH, NIfTI, FreeSurfer's curvature format, GIFTI or CIFTI."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from skpd_cli.cohort.images.headers import read_header
from skpd_cli.cohort.images.reader import check_file, check_limits
from skpd_cli.cohort.images.streams import BadImageError, Volumes, VoxelLayout, brief
from skpd_cli.cohort.surfaces.cifti import Grayordinates, read_axes
from skpd_cli.domain.mesh import SIDES
from skpd_cli.domain.meshes.standard import VERTICES

FREESURFER, GIFTI, CIFTI = "FreeSurfer", "GIFTI", "CIFTI"
STRUCTURES = dict(zip(SIDES, ("CortexLeft", "CortexRight"), strict=True))
_CURVATURE_MAGIC = b"\xff\xff\xff"
_GEOMETRY_MAGIC = b"\xff\xff\xfe"
_GEOMETRY_INTENTS = (1008, 1009)
_TIME_SERIES_INTENT = 2001
_SAMPLED = 12
_TIME_SERIES = "a time series; reduce it to one map for each subject, such as a contrast, first"
_GEOMETRY = "a mesh, without values on it; give maps such as thickness, and any mesh of your own as --mesh"


@dataclass(frozen=True)
class SurfaceFile:
    """`read` gives a map's values: (hemispheres, vertices). `sides` are those that the content names, if any."""

    path: Path
    format: str
    n_vertices: int  # in one hemisphere
    count: int  # of maps
    read: Callable[[int], np.ndarray]
    sides: str = ""
    has_voxels: bool = False
    labels: dict[int, str] | None = None  # the names of the values, in a file of labels


def are_surfaces(paths: Sequence[Path]) -> bool:
    """Whether half of a sample are. Each kind's reader refuses the files of the other."""
    sample = {paths[k] for k in np.linspace(0, len(paths) - 1, _SAMPLED).astype(int)}
    return 2 * sum(map(is_surface, sample)) >= len(sample)


def is_surface(path: Path) -> bool:
    try:
        return open_surface(path) is not None
    except BadImageError as error:
        return _is_gifti(path) or _is_cifti(path) or str(error).endswith((_TIME_SERIES, _GEOMETRY))


def open_surface(path: Path) -> SurfaceFile | None:
    """None for a volume."""
    if path.suffix.lower() in (".npy", ".hdr", ".img"):
        return None
    check_file(path)
    with path.open("rb") as handle:
        start = handle.read(16)
    if start.startswith(_GEOMETRY_MAGIC):
        raise BadImageError(path, _GEOMETRY)
    with readable(path):
        if _is_gifti(path):
            return _gifti(path)
        if start.startswith(_CURVATURE_MAGIC):
            layout = VoxelLayout((int.from_bytes(start[3:7], "big"),), 1, (), np.dtype(">f4"), 15, 1.0, 0.0)
            return _of_layout(path, layout)
        header = read_header(path)
        if header.is_cifti:
            return _cifti(path, header.layout)
    return _of_layout(path, header.layout) if lists_vertices(header.layout.shape) else None


def lists_vertices(shape: Sequence[int]) -> bool:
    """FreeSurfer may fold the list in two axes, as in 27307×1×6."""
    return sum(size > 1 for size in shape) < 2 or (1 in shape and prod(shape) in VERTICES.values())


@contextmanager
def readable(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (BadImageError, MemoryError):
        raise
    except Exception as error:  # each format's parser has others
        raise BadImageError(path, f"not a readable surface file ({brief(error)}); copy or save it again") from None


def _is_gifti(path: Path) -> bool:
    return path.name.lower().endswith((".gii", ".gii.gz"))


def _is_cifti(path: Path) -> bool:
    return re.search(r"\.[dp](scalar|tseries|label|conn)\.nii$", path.name.lower()) is not None


def _of_layout(path: Path, layout: VoxelLayout) -> SurfaceFile:
    check_limits(path, layout.shape, layout.count, layout.dtype)
    volumes = Volumes(path, layout)
    volumes.check_length()
    _require_no_series(path, layout.count)
    return SurfaceFile(path, FREESURFER, prod(layout.shape), layout.count, lambda k: volumes[k].ravel("F")[None])


def _require_no_series(path: Path, count: int) -> None:
    if count > 1 and re.search(r"(?<![a-z])(bold|timeseries|fmcpr)(?![a-z])", path.name.lower()):
        raise BadImageError(path, _TIME_SERIES)


def gifti_side(image: Any) -> str:
    named = {part.meta.get("AnatomicalStructurePrimary") for part in (image, *image.darrays)}
    return "".join(side for side in SIDES if STRUCTURES[side] in named)


def _gifti(path: Path) -> SurfaceFile:
    image = nib.GiftiImage.from_filename(path)
    if any(array.intent in _GEOMETRY_INTENTS for array in image.darrays):
        raise BadImageError(path, _GEOMETRY)
    maps = _gifti_maps(path, image)
    if len(maps) > 1 and any(each.intent == _TIME_SERIES_INTENT or "TimeStep" in each.meta for each in image.darrays):
        raise BadImageError(path, _TIME_SERIES)
    _require_no_series(path, len(maps))
    side = gifti_side(image)
    if len(side) > 1:
        raise BadImageError(path, "it holds both hemispheres; save each in a file of its own")
    load = _kept_if_several(partial(_gifti_maps, path), len(maps))
    labels = image.labeltable.get_labels_as_dict() or None
    return SurfaceFile(path, GIFTI, maps.shape[1], len(maps), lambda k: load()[k, None], side, labels=labels)


def _kept_if_several(load: Callable[[], np.ndarray], count: int) -> Callable[[], np.ndarray]:
    """A stack is read once. A cohort of single maps would not fit in memory."""
    return cache(load) if count > 1 else load


def _gifti_maps(path: Path, image: Any = None) -> np.ndarray:
    with readable(path):
        arrays = (image or nib.GiftiImage.from_filename(path)).darrays
        return np.vstack([array.data.reshape(len(array.data), -1).T for array in arrays])


def _cifti(path: Path, layout: VoxelLayout) -> SurfaceFile:
    rows, columns = read_axes(path)
    if isinstance(rows, nib.cifti2.SeriesAxis):
        raise BadImageError(path, _TIME_SERIES)
    if columns is None or isinstance(rows, nib.cifti2.BrainModelAxis):
        raise BadImageError(path, "it holds parcels or connections; give a dscalar file")
    if not columns.n_vertices:
        raise BadImageError(path, "it has no cortex on one mesh; give a dscalar file on fs_LR 32k")
    shape = len(rows), len(columns.places)
    Volumes(path, layout).check_length()
    proxy = nib.arrayproxy.ArrayProxy(str(path), (shape, layout.dtype, layout.offset, layout.slope, layout.intercept))
    read = partial(_cifti_map, path, _kept_if_several(partial(np.asarray, proxy), len(rows)), columns)
    labels = {key: name for key, (name, _) in rows.label[0].items()} if isinstance(rows, nib.cifti2.LabelAxis) else None
    return SurfaceFile(path, CIFTI, columns.n_vertices, len(rows), read, columns.sides, columns.has_voxels, labels)


def _cifti_map(path: Path, load: Callable[[], np.ndarray], columns: Grayordinates, k: int) -> np.ndarray:
    values = np.zeros(len(columns.sides) * columns.n_vertices + 1, np.float32)  # the last takes what is not cortex
    with readable(path):
        values[columns.places] = load()[k]
    return values[:-1].reshape(len(columns.sides), columns.n_vertices)
