"""Making a study's gaps no evidence: a cell that many subjects lack is left out, and the others are filled.

The fill is the cell's regression on the covariates among the subjects who have it. Its residual is zero, so it adds
nothing to any score test, whatever the gap goes with. A plain mean would leave a residual wherever the covariates
explain the images. In a paired study all of a subject's scans share their gaps, and the covariates are centred inside
each subject, so that a fill makes no difference between them either.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple, Self

import numpy as np

from skpd_cli.cohort.store.gaps import Gaps
from skpd_cli.domain.cells import Sizes

# Permutations move the outcome between subjects with a gap and without. If a share f has one, the statistic's variance
# is at most 1 / (1 − f) times that of the draws, which at a tenth is 5% in z.
MOST_LACKING = 0.1
_RIDGE = 1e-6  # a covariate may be constant among those who have a cell, as when one site lacks it
_VALUES_AT_ONCE = 1 << 24
_CELLS_AT_ONCE = 1024

Read = Callable[[np.ndarray], np.ndarray]
"""From flat indices of cells to their (n, cells, parts) values: a part is a voxel, or the cell's sum."""


class Adjustment(NamedTuple):
    """What the study's model takes out of the images."""

    covariates: np.ndarray  # (n, columns)
    subjects: np.ndarray | None = None  # for paired scans, each one's subject
    total: bool = False

    def design(self, totals: np.ndarray | None = None) -> np.ndarray:
        """A column of ones, then centred columns of unit variance."""
        columns = self.covariates if totals is None else np.column_stack([self.covariates, totals])
        owners = np.zeros(len(columns), int) if self.subjects is None else self.subjects
        sums = np.zeros((owners.max() + 1, columns.shape[1]))
        np.add.at(sums, owners, columns)
        centred = columns - sums[owners] / np.bincount(owners)[owners, None]
        varying = centred[:, centred.std(axis=0) > _RIDGE * columns.std(axis=0) + np.finfo(float).tiny]
        return np.column_stack([np.ones(len(columns)), varying / varying.std(axis=0)])


@dataclass(frozen=True)
class Fill:
    """In the gaps, subject i has `design[i] @ coef[:, place, part]`. So `coef[0]` is the mean after filling."""

    gaps: Gaps
    design: np.ndarray
    coef: np.ndarray
    varies: np.ndarray  # (places, parts), among the subjects who have it

    @classmethod
    def fit(cls, gaps: Gaps, design: np.ndarray, read: Read, parts: int) -> Self:
        n, p = design.shape
        rows = design[gaps.subjects]
        products = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), p * p)
        gram = design.T @ design + _RIDGE * np.diag(np.arange(p) > 0)
        coef = np.zeros((p, len(gaps.cells), parts), np.float32)
        varies = np.zeros(coef.shape[1:], bool)
        for places in _chunks(len(gaps.cells), n * parts):
            lacks = gaps.lacks(np.arange(n), places)
            values = read(gaps.cells[places])
            first = values[lacks.argmin(axis=0), np.arange(len(places))]  # of a subject who has the cell
            values = (values - first) * ~lacks[:, :, None]
            varies[places] = values.any(axis=0)
            grams = gram - (lacks[gaps.subjects].T @ products).reshape(-1, p, p)
            moments = (design.T @ values.reshape(n, -1)).reshape(p, -1, parts)
            coef[:, places] = np.linalg.solve(grams, moments.swapaxes(0, 1)).swapaxes(0, 1)
            coef[0, places] += first
        return cls(gaps, design.astype(np.float32), coef, varies)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], unit: str) -> Self | None:
        gaps = Gaps.from_arrays(arrays)
        if gaps is None or f"{unit}_fill" not in arrays:
            return None
        return cls(gaps, arrays["fill_design"], arrays[f"{unit}_fill"], arrays[f"{unit}_varies"])

    def to_arrays(self, unit: str) -> dict[str, np.ndarray]:
        arrays = {"fill_design": self.design, f"{unit}_fill": self.coef, f"{unit}_varies": self.varies}
        return self.gaps.to_arrays() | arrays

    def filled(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """`values` is (rows, columns). A column is a flat index into (places, parts)."""
        coef = self.coef.reshape(len(self.coef), -1)[:, columns]
        return np.where(self.gaps.lacks(rows, columns // self.coef.shape[2]), self.design[rows] @ coef, values)


@dataclass(frozen=True)
class VoxelFill:
    """A `Fill` whose parts are the voxels of each cell."""

    fill: Fill
    shape: Sizes
    cell: Sizes

    @cached_property
    def voxels(self) -> np.ndarray:
        return voxels_of(self.fill.gaps.cells, self.cell, self.shape)

    @cached_property
    def _columns(self) -> np.ndarray:
        columns = np.full(self.shape, -1, np.int32)
        columns.flat[self.voxels.ravel()] = np.arange(self.voxels.size)
        return columns

    def apply(self, images: np.ndarray, rows: np.ndarray, window: tuple[slice, ...] = ()) -> None:
        """In place, to that window of those subjects' images."""
        columns = self._columns[window]
        where = np.nonzero(columns >= 0)
        affected = self.fill.gaps.among(rows).subjects
        for chunk in _chunks(len(affected), len(where[0])):
            index = (affected[chunk, None], *where)
            images[index] = self.fill.filled(images[index], rows[affected[chunk]], columns[where])


def voxels_of(cells: np.ndarray, cell: Sizes, shape: Sizes) -> np.ndarray:
    """(cells, voxels in one), as flat indices. A cell that the grid's edge cuts short repeats its last voxels."""
    corners = np.array(np.unravel_index(cells, [-(-size // k) for size, k in zip(shape, cell, strict=True)]))
    indices = (corners.T * cell).T[:, :, None] + np.indices(cell).reshape(len(cell), 1, prod(cell))
    return np.asarray(np.ravel_multi_index(tuple(indices), shape, mode="clip"))


class Treatment(NamedTuple):
    lacking: np.ndarray  # an image of cells: how many scans lack each
    left_out: np.ndarray  # an image of cells
    fill: Fill  # of the cells' sums
    totals: np.ndarray  # each scan's sum over the cells, once treated


def treat(gaps: Gaps, live: np.ndarray, read: Read, totals: np.ndarray, adjustment: Adjustment) -> Treatment:
    """`live` is the image of the cells that vary, `read` gives their sums, and `totals` are over all cells."""
    n = len(totals)
    one_subject = 1
    if adjustment.subjects is not None:
        gaps = gaps.shared_within(adjustment.subjects)
        one_subject = int(np.bincount(adjustment.subjects).max())
    gaps = gaps.only(live.ravel()[gaps.cells])
    counts = gaps.counts()
    too_many = (counts > max(MOST_LACKING * n, one_subject)) | (counts == n)
    lacking = np.zeros(live.shape, np.min_scalar_type(n))
    lacking.flat[gaps.cells] = counts
    left_out = np.zeros(live.shape, bool)
    left_out.flat[gaps.cells[too_many]] = True
    for places in _chunks(int(too_many.sum()), n):
        totals = totals - read(gaps.cells[too_many][places]).sum(axis=(1, 2), dtype=float)

    fill = Fill.fit(gaps.only((counts > 0) & ~too_many), adjustment.design(), read, 1)
    filled_totals = totals + _added(fill, read)
    if adjustment.total:
        # The total depends on the fill, and the fill on the total. Each round shrinks the error by the gap's share.
        fill = Fill.fit(fill.gaps, adjustment.design(filled_totals), read, 1)
        filled_totals = totals + _added(fill, read)
        fill = Fill.fit(fill.gaps, adjustment.design(filled_totals), read, 1)
    return Treatment(lacking, left_out, fill, filled_totals)


def _added(fill: Fill, read: Read) -> np.ndarray:
    """What filling adds to each scan's total."""
    rows = np.arange(len(fill.design))
    added = np.zeros(len(rows))
    for places in _chunks(len(fill.gaps.cells), len(rows)):
        sums = read(fill.gaps.cells[places])[:, :, 0]
        added += (fill.filled(sums, rows, places) - sums).sum(axis=1, dtype=float)
    return added


def _chunks(count: int, values_each: int) -> Iterator[np.ndarray]:
    size = int(np.clip(_VALUES_AT_ONCE // max(values_each, 1), 1, _CELLS_AT_ONCE))
    return (np.arange(start, min(start + size, count)) for start in range(0, count, size))
