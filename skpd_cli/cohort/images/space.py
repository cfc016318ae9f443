"""Voxel grids in world space, boxes on them, and resampling between them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations, product
from typing import Any

import numpy as np

from skpd_cli.cohort.images.weights import Order, apply_weights, area_weights

Box = np.ndarray
"""(2, axes): the first voxel, and the one past the last."""

_ORDERS = np.array(list(permutations(range(3))))
_SAME = 0.02
"""Grids whose voxels lie within this share of a voxel of each other are one grid."""


@dataclass(frozen=True)
class Space:
    shape: tuple[int, ...]
    affine: np.ndarray

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Space":
        return cls(tuple(document["shape"]), np.array(document["affine"], float))

    def to_json(self) -> dict[str, Any]:
        return {"shape": [int(size) for size in self.shape], "affine": self.affine.tolist()}

    @property
    def box(self) -> Box:
        return np.array([[0] * len(self.shape), self.shape])

    @property
    def voxel_sizes(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def axes(self) -> tuple[list[int], list[bool]]:
        """For x, y and z: the array axis that runs along it, and whether it runs backwards."""
        cosines = self.affine[:3, :3] / self.voxel_sizes
        order = _ORDERS[np.abs(cosines[range(3), _ORDERS]).sum(axis=1).argmax()].tolist()
        return order, [bool(cosines[world, axis] < 0) for world, axis in enumerate(order)]

    def upright(self) -> "Space":
        """The same voxels with the axes running right, anterior and superior."""
        order, backwards = self.axes()
        change = np.zeros((4, 4))
        change[3, 3] = 1
        for world, (axis, flip) in enumerate(zip(order, backwards, strict=True)):
            change[axis, world], change[axis, 3] = (-1, self.shape[axis] - 1) if flip else (1, 0)
        return Space(tuple(self.shape[axis] for axis in order), self.affine @ change)

    def turn_upright(self, values: np.ndarray) -> np.ndarray:
        order, backwards = self.axes()
        return np.flip(values.transpose(order), tuple(axis for axis, flip in enumerate(backwards) if flip))

    def same_as(self, other: "Space") -> bool:
        corners = _corners(self.box)
        return self.shape == other.shape and bool(np.abs(_apply(self.to(other), corners) - corners).max() < _SAME)

    def to(self, other: "Space") -> np.ndarray:
        """The affine from this grid's voxel indices to the other's."""
        return np.linalg.inv(other.affine) @ self.affine

    def crop(self, box: Box, shape: Sequence[int] | None = None) -> "Space":
        """The grid of `shape` voxels whose outer edges are those of the box."""
        extent = box[1] - box[0]
        size = extent if shape is None else np.array(shape)
        change = np.diag([*(extent / size), 1])
        change[:3, 3] = box[0] + (extent / size - 1) / 2
        return Space(tuple(int(count) for count in size), self.affine @ change)

    def box_in(self, box: Box, other: "Space") -> Box:
        """The smallest box of the other grid's voxels that holds this one's."""
        edges = _apply(self.to(other), _corners(box) - 0.5) + 0.5
        return np.array([np.floor(edges.min(axis=0) + _SAME), np.ceil(edges.max(axis=0) - _SAME)], int)


def commonest(spaces: Sequence[Space]) -> Space:
    """The grid that most of them have, free of rounding noise."""
    keys = [(space.shape, (space.affine.round(1) + 0.0).tobytes()) for space in spaces]
    key = Counter(keys).most_common(1)[0][0]
    affine = np.median([space.affine for space, own in zip(spaces, keys, strict=True) if own == key], axis=0)
    tidy = Space(key[0], affine.round(2) + 0.0)
    return tidy if np.abs(tidy.affine - affine).max() < 5e-5 and np.linalg.det(tidy.affine) else Space(key[0], affine)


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
    first, after = (next(k for k, plane in enumerate(run) if (plane != 0).any()) for run in (planes, planes[::-1]))
    ends = [[first, len(planes) - after], *(np.flatnonzero(filled.any(axis=k))[[0, -1]] + [0, 1] for k in (1, 0))]
    return np.array(ends)[np.argsort(order)].T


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

    fine = np.ceil(target.voxel_sizes / source.voxel_sizes.min() - _SAME).clip(1, 4).astype(int)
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
    if np.array_equal(change[:3, :3], np.diag(steps)):
        result = np.pad(values, 1).T
        for axis, (count, step, start) in enumerate(zip(target.shape, steps, change[:3, 3], strict=True)):
            result = result.take(np.floor(start + step * np.arange(count) + 1.5).astype(int), 2 - axis, mode="clip")
        return result.T
    from scipy.ndimage import affine_transform

    return affine_transform(values, change, output_shape=target.shape, order=0, mode="grid-constant")


def _corners(box: Box) -> np.ndarray:
    return np.array(list(product(*box.T)), float)


def _apply(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ affine[:3, :3].T + affine[:3, 3]
