"""The points inside an ellipsoid, and the sum of the images over them."""

from typing import NamedTuple

import numpy as np

from skpd_cli.domain.base import Points
from skpd_cli.regions.compiled import NONE_YET, compiled
from skpd_cli.regions.shapes import (
    BALANCE,
    BALANCE_SD,
    BOTH_SIDES,
    ELONGATION,
    ELONGATION_SD,
    KIND,
    RADIUS,
    RADIUS_SD,
    SIZE,
    STRETCH,
    STRETCH_SD,
)

_NO_MIRROR = np.eye(3, 4)


class Lattice(NamedTuple):
    """`Points` as compiled code reads them, with room for an ellipsoid's members. One thread may use it at a time."""

    numbers: np.ndarray
    origin: np.ndarray
    step: np.ndarray
    mirror: np.ndarray
    members: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, points: Points, mirror: np.ndarray | None) -> "Lattice":
        room = 2 * points.index.size + 1
        affine = np.ascontiguousarray(_NO_MIRROR if mirror is None else mirror)
        return cls(
            points.index, points.origin, points.step, affine, np.empty(room, np.int32), np.empty(room, np.float32)
        )

    def inside(self, shape: np.ndarray, side: int) -> np.ndarray:
        """The points within one side's edge."""
        count = add_side(self, shape, side, 1.0, 0)
        return self.members[:count][self.weights[:count] >= 0.5]

    def weighted(self, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = find_members(self, shape)
        return self.members[:count].copy(), self.weights[:count].copy()


def side_weights(shape: np.ndarray) -> list[float]:
    """One for each side that a shape has."""
    half = float(np.exp(BALANCE_SD * shape[BALANCE] / 2))
    return [half, 1 / half] if shape[KIND] == BOTH_SIDES else [1.0]


@compiled
def find_members(lattice: Lattice, shape: np.ndarray) -> int:
    """List the points of all its sides in the lattice's room, and count them."""
    sides = 2 if shape[KIND] == BOTH_SIDES else 1
    count = NONE_YET
    for side in range(sides):
        weight = np.exp(BALANCE_SD * shape[BALANCE] * (0.5 - side) * (sides - 1))
        count = add_side(lattice, shape, side, weight, count)
    return int(count)


@compiled
def add_side(lattice: Lattice, shape: np.ndarray, side: int, weight: float, count: int) -> int:
    """Append the points x with |A (x − centre)| < 1, under a soft edge that is one step of the lattice wide.

    A is exp(S / 2)² / radius, with the exponential of the stretch S taken to second order. Side 1 is the mirror image.
    """
    radius = RADIUS * np.exp(RADIUS_SD * shape[SIZE])
    spread = STRETCH_SD * np.exp(ELONGATION_SD * shape[ELONGATION]) / 2**0.5 / 2
    work = np.zeros((13, 3))
    half = work[0:3]  # S / 2
    root = work[3:6]
    own = work[6:9]
    axes = work[9:12]
    centre = work[12]
    half[0, 0] = spread * (shape[STRETCH + 1] / 3**0.5 + shape[STRETCH])
    half[1, 1] = spread * (shape[STRETCH + 1] / 3**0.5 - shape[STRETCH])
    half[2, 2] = -half[0, 0] - half[1, 1]
    for i in range(3):
        half[i, (i + 1) % 3] = half[(i + 1) % 3, i] = spread * shape[STRETCH + 2 + i]
    for i in range(3):
        for j in range(3):
            root[i, j] = (
                (i == j)
                + half[i, j]
                + (half[i, 0] * half[0, j] + half[i, 1] * half[1, j] + half[i, 2] * half[2, j]) / 2
            )
    for i in range(3):
        for j in range(3):
            own[i, j] = (root[i, 0] * root[0, j] + root[i, 1] * root[1, j] + root[i, 2] * root[2, j]) / radius
    for i in range(3):
        centre[i] = lattice.mirror[i, 3] * side
        for k in range(3):
            turn = lattice.mirror[i, k] if side else 1.0 * (i == k)
            centre[i] += turn * shape[k]
            for j in range(3):
                axes[j, i] += own[j, k] * turn

    # The squared distance is a quadratic form. Each axis in turn is cut to where its least value is within the edge.
    numbers, members, weights = lattice.numbers, lattice.members, lattice.weights
    xx = xy = xz = yy = yz = zz = 0.0
    for k in range(3):
        x, y, z = axes[k, 0] * lattice.step[0], axes[k, 1] * lattice.step[1], axes[k, 2] * lattice.step[2]
        xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
        centre[k] = (centre[k] - lattice.origin[k]) / lattice.step[k]
    x0, y0, z0 = centre[0], centre[1], centre[2]
    xx, xy, yy = xx - xz * xz / zz, xy - xz * yz / zz, yy - yz * yz / zz
    xx -= xy * xy / yy
    sharpness = radius / lattice.step[0]
    edge = (1 + 0.5 / sharpness) ** 2
    for i in _within(x0, edge / xx, numbers.shape[0]):
        in_plane = xx * (i - x0) ** 2
        y1 = y0 - xy / yy * (i - x0)
        for j in _within(y1, (edge - in_plane) / yy, numbers.shape[1]):
            on_line = in_plane + yy * (j - y1) ** 2
            z1 = z0 - (xz * (i - x0) + yz * (j - y0)) / zz
            for k in _within(z1, (edge - on_line) / zz, numbers.shape[2]):
                members[count] = numbers[i, j, k]
                weights[count] = weight * min(1.0, 0.5 + sharpness * (1 - np.sqrt(on_line + zz * (k - z1) ** 2)))
                count += numbers[i, j, k] >= 0
    return count


@compiled
def _within(middle: float, square: float, size: int) -> range:
    """The indices under `size` whose distance from `middle` is at most the root of `square`."""
    half = np.sqrt(abs(square))
    return range(max(0, int(np.ceil(middle - half))), min(size, int(np.floor(middle + half)) + 1))


@compiled
def sum_members(members: np.ndarray, weights: np.ndarray, count: int, rows: np.ndarray, total: np.ndarray) -> None:
    """Write into `total` the weighted sum of the rows of the first `count` members. Four at a time are quicker."""
    for i in range(len(total)):
        total[i] = 0
    for m in range(0, count - 3, 4):
        a, b, c, d = members[m], members[m + 1], members[m + 2], members[m + 3]
        wa, wb, wc, wd = weights[m], weights[m + 1], weights[m + 2], weights[m + 3]
        for i in range(len(total)):
            first = wa * np.float32(rows[a, i]) + wb * np.float32(rows[b, i])
            total[i] += first + wc * np.float32(rows[c, i]) + wd * np.float32(rows[d, i])
    for m in range(count - count % 4, count):
        a, wa = members[m], weights[m]
        for i in range(len(total)):
            total[i] += wa * np.float32(rows[a, i])
