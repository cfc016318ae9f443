"""From images with gaps to what the model reads: for a stored cohort, and for an array in memory."""

from collections.abc import Mapping
from math import prod
from typing import NamedTuple

import numpy as np

from skpd_cli.cohort.images.gaps import Blanks, GapFinder, Scan, can_have_gaps, sampled
from skpd_cli.cohort.store.gaps import GAP_KEYS, Gaps
from skpd_cli.cohort.store.image_store import ImageStore, default_cell
from skpd_cli.cohort.store.neutral import Adjustment, Fill, Treatment, VoxelFill, treat, voxels_of
from skpd_cli.cohort.store.selection import stored_cells, stored_sums
from skpd_cli.cohort.store.survey import gather
from skpd_cli.model.cells import pool, unpool
from skpd_cli.model.rearrange import Shape

Summary = Mapping[str, np.ndarray]


def gaps_that_matter(store: ImageStore, rows: np.ndarray, support: np.ndarray, for_totals: bool) -> Gaps | None:
    """Those of these subjects. A gap where no image varies matters only to a total that goes beyond the mask."""
    gaps = Gaps.from_arrays(store.summary)
    if gaps is None:
        return None
    gaps = gaps.among(rows)
    if not (for_totals and "mask" in store.summary) and len(gaps.subjects):
        gaps = gaps.only(pool(support, default_cell(support.shape)).ravel()[gaps.cells])
        affected = gaps.bits.any(axis=1)
        gaps = Gaps(gaps.subjects[affected], gaps.cells, gaps.bits[affected])
    return gaps if len(gaps.subjects) else None


def with_gaps_treated(
    store: ImageStore, summary: Summary, gaps: Gaps, adjustment: Adjustment, voxel_volume: float
) -> dict[str, np.ndarray]:
    """The summary of a selection from the store, with all that `Selection` needs to fill its images and cells."""
    rows = summary["rows"]
    shape = store.shape[1:]
    cell = default_cell(shape)
    cells = stored_cells(store)
    totals = cells.values.sum(axis=0, dtype=float)[rows] + cells.mean.sum()
    live = pool(summary["support"], cell)
    treatment = treat(gaps, live, lambda places: stored_sums(cells, places, rows)[:, :, None], totals, adjustment)
    fill = treatment.fill
    mean = summary["mean"].copy()
    support = summary["support"].copy()
    arrays = fill.to_arrays("cell")
    if store.cells_only:
        shifts = np.zeros(live.shape)
        shifts.flat[fill.gaps.cells] = fill.coef[0, :, 0] - pool(mean, cell).ravel()[fill.gaps.cells]
        mean += unpool(shifts / np.maximum(pool(1.0 * support, cell), 1), cell, shape) * support
    else:
        by_voxel = _voxel_fill(store.images, rows, treatment, cell)
        mean.flat[by_voxel.voxels.ravel()] = by_voxel.fill.coef[0].ravel()
        support.flat[by_voxel.voxels.ravel()] = by_voxel.fill.varies.ravel()
        arrays |= by_voxel.fill.to_arrays("voxel")
    live.flat[fill.gaps.cells] = fill.varies[:, 0]
    covered = ~unpool(treatment.left_out, cell, shape)
    arrays |= {
        "mean": mean * covered,
        "support": support & covered & unpool(live, cell, shape),
        "totals": treatment.totals * voxel_volume,
        "covered": covered,
        "lacking": unpool(treatment.lacking, cell, shape) * summary["support"],
    }
    return {name: values for name, values in summary.items() if name not in GAP_KEYS} | arrays


def _voxel_fill(images: np.ndarray, rows: np.ndarray, treatment: Treatment, cell: Shape) -> VoxelFill:
    shape = images.shape[1:]
    flat = images.reshape(len(images), -1)

    def read(cells: np.ndarray) -> np.ndarray:
        return flat[rows[:, None, None], voxels_of(cells, cell, shape)]

    return VoxelFill(Fill.fit(treatment.fill.gaps, treatment.fill.design, read, prod(cell)), shape, cell)


class Treated(NamedTuple):
    images: np.ndarray
    totals: np.ndarray  # each image's sum
    with_gaps: np.ndarray  # the rows of the images that had any
    left_out: np.ndarray  # the voxels that too many lack; they are zero in every image


def treat_gaps(
    images: np.ndarray,
    covariates: np.ndarray | None = None,
    subjects: np.ndarray | None = None,
    adjust_total: bool = False,
    voxel_mm: float = 2.0,
) -> Treated:
    """What the commands do, for (n, *grid) float32 images in memory, which are changed in place.

    `covariates` is (n, columns), without the total. For paired scans, `subjects` numbers each one's subject.
    """
    n, *grid = images.shape
    shape = tuple(grid)
    cell = default_cell(shape)
    blanks = [None if np.isfinite(image.sum()) else Blanks.of(image) for image in images]
    for image, blank in zip(images, blanks, strict=True):
        if blank is not None:
            image[blank.share] = 0
    sums = np.array([pool(image, cell) for image in images])
    totals = sums.reshape(n, -1).sum(axis=1, dtype=float)
    gaps = _find_gaps([Scan(*pair) for pair in zip(images, blanks, strict=True)], cell, voxel_mm)
    if gaps is None:
        return Treated(images, totals, np.empty(0, int), np.zeros(shape, bool))
    adjustment = Adjustment(np.empty((n, 0)) if covariates is None else covariates, subjects, adjust_total)
    live = np.ptp(sums, axis=0) > 0
    treatment = treat(gaps, live, lambda places: sums.reshape(n, -1, 1)[:, places], totals, adjustment)
    _voxel_fill(images, np.arange(n), treatment, cell).apply(images, np.arange(n))
    left_out = unpool(treatment.left_out, cell, shape)
    np.copyto(images, 0, where=left_out)
    return Treated(images, treatment.totals, gaps.subjects, left_out)


def _find_gaps(scans: list[Scan], cell: Shape, voxel_mm: float) -> Gaps | None:
    shape = scans[0].values.shape
    if not can_have_gaps(shape):
        return None
    finder = GapFinder.learn([scans[row] for row in sampled(len(scans))], voxel_mm)
    packed = {}
    deepest = []
    for row, scan in enumerate(scans):
        finding = finder.find(scan)
        deepest.append(finding.cut)
        if finding.gap is not None:
            packed[row] = np.packbits(pool(finding.gap, cell))
    return gather(packed, deepest, finder.limit, lambda cut: pool(finder.voxels_beyond(cut, shape), cell))
