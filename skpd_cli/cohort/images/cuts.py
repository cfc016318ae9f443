"""Planes beyond which one image is empty where the cohort's are not: the edges of its field of view.

Tissue maps are full of true zeros, so no single zero is evidence. But a field of view is convex: what it leaves out
is a half-space, with ordinary tissue right up to its face. Atrophy and strokes do not look like that.

Images come as their *content* on a coarse grid: 1 for tissue of the image's usual brightness, 0 for none. Lengths are
in that grid's cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

SOLID = 0.2  # a cell with less content lies outside the image's outline
_TRACE = 0.01  # smoothing leaves this much 2.3 SDs past a cut, which is 1.5 SDs past the outline
_TAILS_DIMMED = 2  # so it dims the image for about twice that distance inside the outline
_LONGEST_TAIL = 3  # cells of 4 mm: a kernel of 16 mm
_PARTIAL_CELL = 0.95  # the last cell inside the outline may be cut through; the one before it is not
_LEAST_FACE = 0.7  # of the usual content, just inside a cut. Around a stroke that reaches the surface there is less.
_FACE_DEPTH = 1
_STRAYS = 20
_MOST_BEYOND = 0.25  # of the usual content, past a cut and its tail
_DIRECTIONS = 300  # 12° apart
_TILTS = (0.07, 0.03, 0.012)  # radians: the steps by which the best of them is improved
_REACH = 5  # those tilts move a plane by less than this inside a brain
_SAME_SIDE = np.cos(np.radians(40))
_MOST_SIDES = 4
_STEPS_IN_CELL = 4

# The share of the usual content that a cut must take. In 179 brains of IXI aligned by an affine, no outline lacks
# 0.4%, and the typical one lacks under 0.015% on most of its sides. Rougher cohorts get a higher limit in proportion.
_LEAST_LOSS = 0.005
_LOSS_OVER_TYPICAL = 30
_MOST_OF_THE_SIDES = 0.75
# A patchy surface gives large losses by chance. They show on the sides at right angles to the worst, which may be cut.
_LOSS_OVER_CHANCE = 7
_NEARLY_ALL_IMAGES = 0.9
_SIDEWAYS = np.cos(np.radians(70))
# Shallower cuts cannot be told from a small brain one by one, but they can when many subjects have them on one side.
_SLIGHT = 0.17  # of the limit
_SHARED_BY = 0.2  # of the subjects. By chance, about a tenth of IXI share a side.
_FEWEST_SHARING = 10


class Cut(NamedTuple):
    """The points p with (x, y, z) · p > `start` are missing or dimmed. They take the share `loss` of the content."""

    x: float = 0.0
    y: float = 0.0
    z: float = 0.0
    start: float = 0.0
    loss: float = 0.0

    def beyond(self, shape: Sequence[int]) -> np.ndarray:
        i, j, k = np.indices(shape, np.float32, sparse=True)
        return np.asarray(self.x * i + self.y * j + self.z * k > self.start)


def _directions() -> np.ndarray:
    """The axes, and a Fibonacci lattice on the sphere."""
    steps = np.arange(_DIRECTIONS) + 0.5
    height = 1 - 2 * steps / _DIRECTIONS
    radius = np.sqrt(1 - height**2)
    angle = steps * np.pi * (3 - np.sqrt(5))
    lattice = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    return np.vstack([np.eye(3), -np.eye(3), lattice]).astype(np.float32)


_NORMALS = _directions()
_NUDGES = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]).astype(np.float32)


def _outline(inside: np.ndarray) -> np.ndarray:
    """(points, 3): the two ends of each line of cells, which include all that any plane can touch."""
    i, j = np.nonzero(inside.any(axis=2))
    lines = inside[i, j]
    ends = lines.argmax(axis=1), inside.shape[2] - 1 - lines[:, ::-1].argmax(axis=1)
    return np.vstack([np.column_stack([i, j, k]) for k in ends]).astype(np.float32)


def _reach(distances: np.ndarray) -> float:
    """The farthest, but for stray cells."""
    return float(np.sort(distances)[-_STRAYS:][0]) if len(distances) else 0.0


@dataclass(frozen=True)
class Hull:
    """`usual` is the content of an image that has no cut. A cut must take more than the share `limit` of it."""

    usual: np.ndarray
    limit: float = _LEAST_LOSS

    def calibrated(self, contents: Sequence[np.ndarray]) -> float:
        """The limit that suits a cohort with these images."""
        losses = [self._losses(_outline(content > SOLID)) for content in contents]
        typical = np.median(np.quantile(losses, _MOST_OF_THE_SIDES, axis=1))
        sideways = np.abs(_NORMALS[np.argmax(losses, axis=1)] @ _NORMALS.T) < _SIDEWAYS
        by_chance = np.quantile(np.max(sideways * np.array(losses), axis=1), _NEARLY_ALL_IMAGES)
        return max(_LEAST_LOSS, _LOSS_OVER_TYPICAL * float(typical), _LOSS_OVER_CHANCE * float(by_chance))

    def cuts(self, content: np.ndarray) -> list[Cut]:
        """The deepest first. If it is under the limit it is only a suspect, for `shared_cuts` to judge."""
        outline = _outline(content > SOLID)
        losses = self._losses(outline)
        weights = self._weights
        found: list[Cut] = []
        for _ in range(_MOST_SIDES):
            least = self.limit if found else _SLIGHT * self.limit
            if losses.max() < least / 2:  # tilting the plane does not double its loss
                break
            side = _NORMALS[losses.argmax()]
            losses[_NORMALS @ side > _SAME_SIDE] = 0
            normal, loss = self._tilted(side, outline, weights)
            cut = self._cut_at(normal, loss, content, outline) if loss > least else None
            if cut is not None:
                found.append(cut)
                weights = weights * (self._points @ normal <= cut.start)
        return found

    @cached_property
    def _points(self) -> np.ndarray:
        return np.argwhere(self.usual > _TRACE).astype(np.float32)

    @cached_property
    def _weights(self) -> np.ndarray:
        values = self.usual[self.usual > _TRACE]
        return values / values.sum()

    @cached_property
    def _table(self) -> np.ndarray:
        """(directions, steps): the share of the usual content at or beyond each step."""
        length = self._step(np.array(sum(self.usual.shape) + 1)) + 1
        counts = [np.bincount(self._step(self._points @ normal), self._weights, length) for normal in _NORMALS]
        return np.cumsum(np.array(counts)[:, ::-1], axis=1)[:, ::-1]

    def _step(self, distances: np.ndarray) -> np.ndarray:
        return ((distances + sum(self.usual.shape)) * _STEPS_IN_CELL).astype(int)

    def _losses(self, outline: np.ndarray) -> np.ndarray:
        """For each direction, the share of the usual content that lies wholly past the outline."""
        extents = (_NORMALS @ outline.T).max(axis=1)
        return self._table[np.arange(len(_NORMALS)), self._step(extents + 0.5)]

    def _tilted(self, normal: np.ndarray, outline: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """The direction near this one in which most is lost, and that loss."""
        near = self._points @ normal > (outline @ normal).max() - _REACH
        points = self._points[near].T
        weights = weights[near]
        for tilt in np.repeat(_TILTS, 2).tolist():
            trials = normal + tilt * _NUDGES
            trials /= np.linalg.norm(trials, axis=1, keepdims=True)
            extents = (trials @ outline.T).max(axis=1, keepdims=True)
            losses = (trials @ points - extents).clip(0, 1) @ weights
            normal = trials[losses.argmax()]
        return normal, float(losses.max())

    def _cut_at(self, normal: np.ndarray, loss: float, content: np.ndarray, outline: np.ndarray) -> Cut | None:
        """None unless the image is empty past its outline on that side, and ordinary just inside it."""
        extent = float((outline @ normal).max())
        distances = self._points @ normal
        observed = content[self.usual > _TRACE]
        tail = min(_reach(distances[observed > _TRACE]) - _reach(distances[observed > SOLID]), _LONGEST_TAIL)
        start = extent - _PARTIAL_CELL - _TAILS_DIMMED * tail
        inside = distances <= start
        if not observed[inside].any():
            return None
        expected = self._weights * observed[inside].sum() / self._weights[inside].sum()
        face = (distances <= start + tail) & (distances > start + tail - _FACE_DEPTH)
        beyond = distances > extent + tail + 0.5
        if observed[face].sum() < _LEAST_FACE * expected[face].sum():
            return None
        if observed[beyond].sum() > _MOST_BEYOND * expected[beyond].sum():
            return None
        x, y, z = normal.tolist()
        return Cut(x, y, z, start, loss)


def shared_cuts(deepest: Sequence[Cut]) -> np.ndarray:
    """Of each subject's deepest cut or suspect: whether it lies on a side where many subjects have one."""
    normals = np.array([cut[:3] for cut in deepest], np.float32)
    on_side = _NORMALS @ normals.T > _SAME_SIDE
    crowded = on_side.sum(axis=1) >= max(_SHARED_BY * len(deepest), _FEWEST_SHARING)
    return np.asarray(on_side[crowded].any(axis=0))
