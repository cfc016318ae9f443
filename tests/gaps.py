"""The treatment of gaps in coverage, for images in memory."""

from typing import NamedTuple

import numpy as np

from skpd_cli.cohort.coverage import voxel_fill
from skpd_cli.cohort.images.gaps import Blanks, GapFinder, Scan, can_have_gaps, sampled
from skpd_cli.cohort.store.gaps import Gaps
from skpd_cli.cohort.store.image_store import default_cell
from skpd_cli.cohort.store.neutral import Adjustment, treat
from skpd_cli.cohort.store.survey import gather
from skpd_cli.domain.cells import Sizes, pool, unpool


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
    voxel_fill(images, np.arange(n), treatment, cell).apply(images, np.arange(n))
    left_out = unpool(treatment.left_out, cell, shape)
    np.copyto(images, 0, where=left_out)
    return Treated(images, treatment.totals, gaps.subjects, left_out)


def _find_gaps(scans: list[Scan], cell: Sizes, voxel_mm: float) -> Gaps | None:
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
