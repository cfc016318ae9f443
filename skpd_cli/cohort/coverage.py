"""From images with gaps to what the model reads."""

from collections.abc import Mapping
from math import prod

import numpy as np

from skpd_cli.cohort.store.gaps import GAP_KEYS, Gaps
from skpd_cli.cohort.store.image_store import ImageStore, default_cell
from skpd_cli.cohort.store.neutral import Adjustment, Fill, Treatment, VoxelFill, treat, voxels_of
from skpd_cli.cohort.store.selection import stored_cells, stored_sums
from skpd_cli.domain.cells import Sizes, pool, unpool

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
        by_voxel = voxel_fill(store.images, rows, treatment, cell)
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


def voxel_fill(images: np.ndarray, rows: np.ndarray, treatment: Treatment, cell: Sizes) -> VoxelFill:
    shape = images.shape[1:]
    flat = images.reshape(len(images), -1)

    def read(cells: np.ndarray) -> np.ndarray:
        return flat[rows[:, None, None], voxels_of(cells, cell, shape)]

    return VoxelFill(Fill.fit(treatment.fill.gaps, treatment.fill.design, read, prod(cell)), shape, cell)
