"""Voxel lattices in world space, boxes on them, and resampling between them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations, product
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from nibabel.orientations import apply_orientation, inv_ornt_aff

from skpd_cli.cohort.images.weights import Order, apply_weights, area_weights, true_span

Box = np.ndarray  # (2, axes): the first voxel, and the one past the last

_AXIS_ORDERS = np.array(list(permutations(range(3))))
_SAME = 0.02  # spaces whose voxels lie within this share of a voxel of each other are one space
_ROUNDING_NOISE = 5e-5  # mm: what float32 does to a coordinate in a header
_MOST_SAMPLES = 4  # along the shortest axis of a voxel, when a rotated image is resampled


@dataclass(frozen=True)
class Space:
    shape: tuple[int, ...]
    affine: np.ndarray

    def to_json(self) -> dict[str, Any]:
        return {"shape": [int(size) for size in self.shape], "affine": self.affine.tolist()}

    @property
    def box(self) -> Box:
        return np.array([[0] * len(self.shape), self.shape])

    @property
    def voxel_sizes(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def field_of_view(self) -> float:
        """The longest edge."""
        return float((self.voxel_sizes * self.shape).max())

    def orientation(self) -> np.ndarray:
        """As nibabel has it: for each array axis, the world axis that it runs along, and -1 if backwards, else 1.

        This takes the best of the six assignments. `nibabel.io_orientation` assigns one axis after another, so it
        would store some images that are tilted by over 45° otherwise; and it takes ten times as long.
        """
        cosines = self.affine[:3, :3] / self.voxel_sizes
        agreement = np.abs(cosines[range(3), _AXIS_ORDERS]).sum(axis=1)
        world_axes = np.argsort(_AXIS_ORDERS[agreement.argmax()])
        return np.array([(world, -1 if cosines[world, axis] < 0 else 1) for axis, world in enumerate(world_axes)])

    def upright(self) -> "Space":
        """The same voxels with the axes running right, anterior and superior."""
        orientation = self.orientation()
        shape = tuple(self.shape[axis] for axis in orientation[:, 0].argsort())
        return Space(shape, self.affine @ inv_ornt_aff(orientation, self.shape))

    def turn_upright(self, values: np.ndarray) -> np.ndarray:
        return apply_orientation(values, self.orientation())

    def same_as(self, other: "Space") -> bool:
        corners = _corners(self.box)
        return self.shape == other.shape and bool(np.abs(apply_affine(self.to(other), corners) - corners).max() < _SAME)

    def to(self, other: "Space") -> np.ndarray:
        """The affine from this space's voxel indices to the other's."""
        return np.linalg.inv(other.affine) @ self.affine

    def crop(self, box: Box, shape: Sequence[int] | None = None) -> "Space":
        """The space of `shape` voxels whose outer edges are those of the box."""
        extent = box[1] - box[0]
        size = extent if shape is None else np.array(shape)
        change = np.diag([*(extent / size), 1])
        change[:3, 3] = box[0] + (extent / size - 1) / 2
        return Space(tuple(int(count) for count in size), self.affine @ change)

    def box_in(self, box: Box, other: "Space") -> Box:
        """The smallest box of the other space's voxels that holds this one's."""
        edges = apply_affine(self.to(other), _corners(box) - 0.5) + 0.5
        return np.array([np.floor(edges.min(axis=0) + _SAME), np.ceil(edges.max(axis=0) - _SAME)], int)


def commonest(spaces: Sequence[Space]) -> Space:
    """The space that most of them have, free of rounding noise."""
    keys = [(space.shape, (space.affine.round(1) + 0.0).tobytes()) for space in spaces]  # + 0.0 turns -0 into 0
    usual = Counter(keys).most_common(1)[0][0]
    affine = np.median([space.affine for space, key in zip(spaces, keys, strict=True) if key == usual], axis=0)
    tidy = affine.round(2) + 0.0
    return Space(usual[0], tidy if np.abs(tidy - affine).max() < _ROUNDING_NOISE and np.linalg.det(tidy) else affine)


def nonzero_box(values: np.ndarray) -> Box | None:
    """Of a 3D array, reading it in memory order."""
    order = np.argsort([-abs(stride) for stride in values.strides], kind="stable")
    planes = values.transpose(order)
    if planes.itemsize > 8:  # no integer is that wide
        planes = planes != 0
    # Merging the planes' bits takes one pass and no copy. The result is zero, of either sign, only where all are.
    filled = np.bitwise_or.reduce(planes.view(f"u{planes.itemsize}")).view(planes.dtype) != 0
    if not filled.any():
        return None
    before, after = (next(k for k, plane in enumerate(run) if (plane != 0).any()) for run in (planes, planes[::-1]))
    spans = [slice(before, len(planes) - after), true_span(filled.any(axis=1)), true_span(filled.any(axis=0))]
    return np.array([(span.start, span.stop) for span in spans])[np.argsort(order)].T


def union(boxes: Sequence[Box]) -> Box:
    return np.array([np.min(boxes, axis=0)[0], np.max(boxes, axis=0)[1]])


def window(box: Box) -> tuple[slice, ...]:
    return tuple(slice(start, stop) for start, stop in box.T)


def resample(values: np.ndarray, source: Space, target: Space, order: Order = "C") -> np.ndarray:
    """Each new voxel is the mean over the volume that it covers, so fine detail cannot alias."""
    change = target.to(source)
    steps = change[:3, :3].diagonal()
    if (np.abs(change[:3, :3] - np.diag(steps)) @ target.shape).max() < _SAME:
        sizes = zip(target.shape, steps, change[:3, 3], source.shape, strict=True)
        return apply_weights(values, [area_weights(*axis) for axis in sizes], order)
    # Rotated against the target: interpolate onto a finer copy of the target, then average.
    from scipy.ndimage import affine_transform

    # Detail that is finer than the samples would alias, so it is averaged away first, along the source's own axes.
    merged = np.ceil(target.voxel_sizes.min() / _MOST_SAMPLES / source.voxel_sizes - _SAME).clip(1).astype(int)
    if merged.max() > 1:
        shape = -(-np.array(source.shape) // merged)
        coarse = source.crop(np.array([0 * shape, shape * merged]), shape.tolist())
        values = resample(values, source, coarse)
        source = coarse
    fine = np.ceil(target.voxel_sizes / source.voxel_sizes.min() - _SAME).clip(1).astype(int)
    middle = target.crop(target.box, (fine * target.shape).tolist())
    turned = affine_transform(
        values.astype(np.float32), middle.to(source), output_shape=middle.shape, order=1, mode="grid-constant"
    )
    return resample(turned, middle, target, order)


def resample_nearest(values: np.ndarray, source: Space, target: Space) -> np.ndarray:
    """For labels: each new voxel takes the value at its centre. The result is in a NIfTI file's order."""
    change = target.to(source)
    change[:3, 3] += 1e-6  # centres that fall on a boundary all go the same way
    steps = change[:3, :3].diagonal()
    if np.array_equal(change[:3, :3], np.diag(steps)):  # as SciPy would, which is slower and takes time to import
        result = np.pad(values, 1).T  # what lies outside is clipped to this border of zeros
        for axis, (count, step, start) in enumerate(zip(target.shape, steps, change[:3, 3], strict=True)):
            result = result.take(np.floor(start + step * np.arange(count) + 1.5).astype(int), 2 - axis, mode="clip")
        return result.T
    from scipy.ndimage import affine_transform

    return affine_transform(values, change, output_shape=target.shape, order=0, mode="grid-constant")


def _corners(box: Box) -> np.ndarray:
    return np.array(list(product(*box.T)), float)
