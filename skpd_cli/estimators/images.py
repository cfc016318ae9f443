"""Images as nilearn takes them, put on one grid as an array."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from skpd_cli.cohort.images.reader import open_image, open_stack, warn_of_doubts
from skpd_cli.cohort.images.sources import find_images
from skpd_cli.cohort.images.space import Space, resample
from skpd_cli.system.errors import InputError

_IMAGE = (str, PathLike, nib.spatialimages.SpatialImage)


def is_images(X: Any) -> bool:
    """A path, a pattern or a nibabel image, or a sequence of them; as against an array of numbers."""
    if isinstance(X, _IMAGE):
        return True
    sequence = isinstance(X, list | tuple) or (getattr(X, "ndim", 0) == 1 and X.dtype.kind in "OUT")
    return bool(sequence and len(X) and isinstance(next(iter(X)), _IMAGE))


def load(X: Any, space: Space | None) -> tuple[np.ndarray, Space]:
    """(n, *shape) float32, in the order given, placed by world coordinates on `space` or the first image's grid."""
    placed = []
    for values, source in _volumes(X):
        space = space or source
        values = np.nan_to_num(np.array(values, np.float32), copy=False, posinf=0, neginf=0)
        if not source.same_as(space):
            values = resample(source.turn_upright(values), source.upright(), space)
        placed.append(values)
    if space is None or not placed:
        raise InputError("X holds no image.")
    return np.stack(placed), space


def load_mask(mask: Any) -> tuple[np.ndarray, Space | None]:
    """The voxels above zero, and their grid unless the mask is a plain array."""
    values, space = load(mask, None) if is_images(mask) else (np.asarray(mask)[None], None)
    if len(values) > 1 or not (values > 0).any():
        raise InputError("`mask` must be one volume with some voxels above zero.")
    return values[0] > 0, space


def _volumes(X: Any) -> Iterator[tuple[np.ndarray, Space]]:
    for item in [X] if isinstance(X, _IMAGE) else X:
        if isinstance(item, str | PathLike):
            for path in find_images([Path(item)]):
                images = open_stack(path) or [open_image(path)]
                warn_of_doubts(images[:1])
                for image in images:
                    if image.affine is None:
                        raise InputError(f"{path} has no place in the world. Pass the array itself as X.")
                    yield image.read(), Space(image.shape, image.affine)
        elif getattr(item, "affine", None) is None or not 3 <= len(item.shape) <= 4:
            raise InputError(f"X holds {type(item).__name__}; give paths, or 3D or 4D images that have an affine.")
        else:
            values = np.asanyarray(item.dataobj)
            for volume in np.moveaxis(values.reshape(*values.shape[:3], -1), -1, 0):
                yield volume, Space(volume.shape, item.affine)
