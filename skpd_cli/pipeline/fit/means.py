"""Each subject's mean in each region of a fit and, for lesions, how many subjects have damage there."""

import numpy as np

from skpd_cli.cohort.store.gaps import Gaps
from skpd_cli.cohort.store.image_store import default_cell
from skpd_cli.domain.cells import Cells, Images, pool
from skpd_cli.run.cohort import Cohort
from skpd_cli.system.errors import DamagedError, log
from skpd_cli.system.parallel import thread_map

_SUBJECTS_AT_ONCE = 64
_LEAST_DAMAGE = 1e-3  # in voxels; less is rounding


def measure_regions(
    cohort: Cohort, cells: Cells, labels: np.ndarray, jobs: int = 1
) -> tuple[np.ndarray, list[int] | None]:
    """The (regions, n) means, and the counts."""
    images = stored_images(cohort)
    means = _from_cells(cells, labels) if images is None else _from_images(images, labels, jobs)
    if not cohort.record.lesions:
        return means, None
    counts = []
    for label, mean in enumerate(means, 1):
        inside = labels == label
        damage = _sum_of_cells(cells, inside) if images is None else mean * np.count_nonzero(inside)
        affected = (damage > _LEAST_DAMAGE) & _measured(cohort, inside)
        design = cohort.sample.design
        counts.append(len(np.unique(design.units[affected])) if design.paired else int(affected.sum()))
    return means, counts


def stored_images(cohort: Cohort) -> Images | None:
    try:
        return None if cohort.store.cells_only else cohort.images
    except DamagedError:
        log.warning("The stored images are gone, so the regions' means are worked out from the coarser cells.")
        return None


def _from_images(images: Images, labels: np.ndarray, jobs: int) -> np.ndarray:
    from scipy.ndimage import find_objects

    regions = [(box, labels[box] == label) for label, box in enumerate(find_objects(labels), 1)]

    def means_of(subjects: np.ndarray) -> list[list[float]]:
        return [[images[k, *box][inside].mean(dtype=float) for box, inside in regions] for k in subjects.tolist()]

    parts = np.array_split(np.arange(len(images)), 1 + len(images) // _SUBJECTS_AT_ONCE)
    return np.concatenate(list(thread_map(means_of, parts, jobs))).T.copy()


def _sum_of_cells(cells: Cells, inside: np.ndarray) -> np.ndarray:
    """Over every cell that holds some of the region."""
    touched = cells.pooled(inside)
    return cells.values[touched].sum(axis=0, dtype=float) + pool(cells.mean, cells.cell)[cells.rows >= 0][touched].sum()


def _measured(cohort: Cohort, inside: np.ndarray) -> np.ndarray:
    """Whose image covers all of the region: a gap that was filled is no damage."""
    gaps = Gaps.from_arrays(cohort.summary) if cohort.record.coverage else None
    if gaps is None:
        return np.ones(cohort.n, bool)
    places = np.flatnonzero(pool(inside, default_cell(inside.shape)).ravel()[gaps.cells])
    return np.asarray(~gaps.lacks(np.arange(cohort.n), places).any(axis=1))


def _from_cells(cells: Cells, labels: np.ndarray) -> np.ndarray:
    means = np.empty((labels.max(), cells.n))
    for k in range(len(means)):
        inside = labels == k + 1
        means[k] = cells.sum_over(inside) / np.count_nonzero(inside) + cells.image_mean[inside].mean()
    return means
