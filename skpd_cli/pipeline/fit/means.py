"""Each subject's mean in each region of a fit, as (regions, n)."""

import numpy as np
from scipy.sparse import csr_array

from skpd_cli.model.cells import Cells, pool
from skpd_cli.run.cohort import Cohort
from skpd_cli.system.errors import DamagedError, log
from skpd_cli.system.parallel import thread_map

_SUBJECTS_AT_ONCE = 64


def region_means(cohort: Cohort, cells: Cells, labels: np.ndarray, jobs: int = 1) -> np.ndarray:
    from scipy.ndimage import find_objects

    if cohort.store.cells_only:
        return _from_cells(cells, labels)
    try:
        images = cohort.images
    except DamagedError:
        log.warning("The stored images are gone, so the regions' means are worked out from the coarser cells.")
        return _from_cells(cells, labels)
    regions = [(box, labels[box] == label) for label, box in enumerate(find_objects(labels), 1)]

    def means_of(subjects: np.ndarray) -> list[list[float]]:
        return [[images[k, *box][inside].mean(dtype=float) for box, inside in regions] for k in subjects.tolist()]

    parts = np.array_split(np.arange(cohort.n), 1 + cohort.n // _SUBJECTS_AT_ONCE)
    return np.concatenate(list(thread_map(means_of, parts, jobs))).T.copy()


def _from_cells(cells: Cells, labels: np.ndarray) -> np.ndarray:
    """A cell on a region's edge counts by the share of it that lies inside."""
    means = np.empty((labels.max(), cells.n))
    sizes = np.maximum(pool(1.0 * cells.support, cells.cell), 1)
    for k in range(len(means)):
        inside = labels == k + 1
        shares = pool(1.0 * inside, cells.cell) / sizes
        weights = csr_array(shares[cells.rows >= 0][None].astype(np.float32))
        means[k] = (weights @ cells.values)[0].astype(float) / np.count_nonzero(inside) + cells.mean[inside].mean()
    return means
