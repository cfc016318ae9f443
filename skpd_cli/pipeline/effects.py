"""Each subject's mean in each region of a fit, and the regions' effect sizes."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from skpd_cli.inference.effects import after_selection, slopes
from skpd_cli.model.cells import Cells, pool
from skpd_cli.model.procedure import Procedure
from skpd_cli.run.cohort import Cohort
from skpd_cli.system.errors import DamagedError
from skpd_cli.system.parallel import thread_map
from skpd_cli.system.progress import log

_MOST_LOG_ODDS = 30
_SUBJECTS_AT_ONCE = 64


@dataclass(frozen=True)
class Effect:
    """Each is an estimate, then its 95% interval."""

    size: list[float]
    variance_added: list[float]


def region_means(cohort: Cohort, cells: Cells, labels: np.ndarray, jobs: int = 1) -> np.ndarray:
    """(regions, n)."""
    from scipy.ndimage import find_objects

    if cohort.store.cells_only:
        return _from_cells(cells, labels)
    try:
        images = cohort.images
    except DamagedError:
        log.warning("The stored images are gone, so the regions' means are worked out from the coarser cells.")
        return _from_cells(cells, labels)
    regions = [(box, labels[box] == label) for label, box in enumerate(find_objects(labels), 1)]

    def some(subjects: np.ndarray) -> list[list[float]]:
        return [[images[k, *box][inside].mean(dtype=float) for box, inside in regions] for k in subjects.tolist()]

    parts = np.array_split(np.arange(cohort.n), 1 + cohort.n // _SUBJECTS_AT_ONCE)
    return np.concatenate(list(thread_map(some, parts, jobs))).T.copy()


def _from_cells(cells: Cells, labels: np.ndarray) -> np.ndarray:
    """A cell on a region's edge counts by the share of it that lies inside."""
    means, sizes = np.empty((labels.max(), cells.values.shape[1])), np.maximum(pool(1.0 * cells.support, cells.cell), 1)
    for k in range(len(means)):
        inside = labels == k + 1
        shares = pool(1.0 * inside, cells.cell) / sizes
        weights = csr_array(shares[cells.rows >= 0][None].astype(np.float32))
        means[k] = (weights @ cells.values)[0].astype(float) / np.count_nonzero(inside) + cells.mean[inside].mean()
    return means


def spreads(means: np.ndarray) -> np.ndarray:
    """(regions, 1): the SD that an effect is given per."""
    spread = means.std(axis=1, ddof=1, keepdims=True)
    return np.where(spread > 0, spread, 1)


def effect_sizes(procedure: Procedure, y: np.ndarray, means: np.ndarray) -> list[Effect]:
    """For two classes the size is an odds ratio. None where the regions leave too few subjects over."""
    sample, family = procedure.sample, procedure.settings.family
    if not 0 < len(means) <= sample.n - sample.basis.shape[1] - 3:
        return []
    found, effects = slopes(means / spreads(means), y, sample, family), []
    for slope, share in zip(after_selection(found, sample.n, procedure.blocks[0].p), found.shares, strict=True):
        added = np.minimum(slope**2 * share, 1)
        low = 0.0 if slope[1] < 0 < slope[2] else added[1:].min()
        size = np.exp(slope.clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS)) if family == "binomial" else slope
        effects.append(Effect(size.tolist(), [float(added[0]), float(low), float(added[1:].max())]))
    return effects
