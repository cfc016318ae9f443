"""Balls of three sizes on lattices over the whole image: everywhere that a region could have been found."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from skpd_cli.domain.cells import Cells, Sizes, pool

_SIZES = ((0.42, 0.5), (0.75, 0.5), (1.25, 0.75))
"""Each radius and the step of its lattice, in block widths: by default about 6, 11 and 19 mm."""
_MOST_PLACES = 10_000  # For each size. Steps grow where a small block would give more.
_ENTRIES_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class _Lattice:
    """In cells: one ball's offsets and weights, and a centre in each tile that holds a cell that varies."""

    cells: Cells
    step: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray

    @cached_property
    def tiles(self) -> np.ndarray:
        return pool(self.cells.rows >= 0, tuple(self.step))

    def weighting(self, tiles: np.ndarray) -> csr_array:
        """(windows, cells), for the windows in those tiles."""
        margin = np.abs(self.offsets).max(axis=0) + self.step
        rows = np.pad(self.cells.rows, np.column_stack([margin, margin]), constant_values=-1)
        strides = np.array(rows.strides) // rows.itemsize
        centres = (np.argwhere(tiles) * self.step + self.step // 2 + margin) @ strides
        offsets = self.offsets @ strides
        parts = []
        for some in np.array_split(centres, 1 + len(centres) * len(offsets) // _ENTRIES_AT_ONCE):
            members = rows.ravel()[some[:, None] + offsets]
            used = members >= 0
            starts = np.r_[0, np.cumsum(used.sum(axis=1))].astype(np.int32)
            entries = np.broadcast_to(self.weights, used.shape)[used], members[used], starts
            parts.append(csr_array(entries, shape=(len(some), len(self.cells.values))))
        return vstack(parts, format="csr")


@dataclass(frozen=True)
class WindowSums:
    """It stands for the (windows, n) array of each subject's sum in each window, where that is too large to hold."""

    weighting: csr_array
    cells: Cells
    jobs: int = 1

    def __len__(self) -> int:
        return self.weighting.shape[0]

    def __matmul__(self, matrix: np.ndarray) -> np.ndarray:
        return self.weighting @ self.cells.times(matrix, self.jobs)

    def __getitem__(self, windows: np.ndarray | slice) -> np.ndarray:
        return self.weighting[windows] @ self.cells.values


class Windows:
    def __init__(self, cells: Cells, block: Sizes) -> None:
        self.cells = cells
        self._lattices = [_lattice(cells, np.array(block) // cells.cell, radius, step) for radius, step in _SIZES]

    def everywhere(self, jobs: int = 1) -> WindowSums:
        weightings = [lattice.weighting(lattice.tiles) for lattice in self._lattices]
        return WindowSums(vstack(weightings, format="csr"), self.cells, jobs)


def _lattice(cells: Cells, block: np.ndarray, radius: float, spacing: float) -> _Lattice:
    """An axis that one block spans, such as colour, is summed over whole."""
    shape = np.array(cells.rows.shape)
    whole = block >= shape
    while True:
        step = np.where(whole, shape, np.maximum(np.rint(spacing * block), 1)).astype(int)
        if len(cells.values) / step.prod() <= _MOST_PLACES or whole.all():
            break
        spacing *= 1.2
    reach = np.where(whole, shape, np.ceil(radius * block)).astype(int)
    offsets = np.argwhere(np.ones(2 * reach + 1, bool)) - reach
    width = np.exp(np.log(block[~whole]).mean()) if not whole.all() else 1
    weights = np.clip(0.5 + width * (radius - np.linalg.norm((offsets / block)[:, ~whole], axis=1)), 0, 1)
    return _Lattice(cells, step, offsets[weights > 0], weights[weights > 0].astype(np.float32))
