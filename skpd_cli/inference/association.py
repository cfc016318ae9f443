"""The plain voxel-wise association, for comparison: each voxel against the outcome, beside the covariates alone."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from skpd_cli.model.background.mixed import orthonormal
from skpd_cli.model.cells import Cells, Images, unpool
from skpd_cli.model.sample import Sample
from skpd_cli.system.parallel import thread_map
from skpd_cli.system.progress import progress

_SUBJECTS_AT_ONCE = 64
_PAIRS_AT_ONCE = 8  # their images are read whole
_VOXELS_AT_ONCE = 4096
_VALUES_AT_ONCE = 1 << 18
_MOST_READERS = 4
Reading = Callable[[slice], AbstractContextManager[object]]


def t_maps(
    images: Images,
    mean: np.ndarray,
    y: np.ndarray,
    sample: Sample,
    regions: np.ndarray | None = None,
    jobs: int = 1,
    reading: Reading = nullcontext,
) -> np.ndarray:
    """Student's t of each voxel of (n, *shape) images, 0 where nothing varies; and that beside (regions, n) signals.

    One pass over the images, with each batch of subjects read inside `reading`.
    """
    centre = mean.astype(np.float32)
    directions = _directions(y, sample, regions)
    units = sample.design.units
    plane = mean[0].size
    depth = max(1, _VOXELS_AT_ONCE // plane)
    sums = np.zeros((len(directions) + 1, mean.size))

    def read_batch(first: int) -> np.ndarray:
        subjects = slice(first, first + _SUBJECTS_AT_ONCE)
        batch_sums = np.empty(sums.shape, np.float32)
        with reading(subjects):
            for top in range(0, len(mean), depth):
                part = images[subjects, top : top + depth] - centre[top : top + depth]
                part = part.reshape(len(part), -1).T
                batch_sums[:, top * plane : (top + depth) * plane] = _sums(part, directions[:, subjects])
        return batch_sums

    def read_pairs(first: int) -> np.ndarray:
        scans = np.flatnonzero((units >= first) & (units < first + _PAIRS_AT_ONCE))
        part = np.array([images[scan].ravel() for scan in scans.tolist()])
        return _sums(centre_within(part, units[scans]).T, directions[:, scans])

    read = read_batch
    starts = range(0, len(images), _SUBJECTS_AT_ONCE)
    if sample.design.paired:
        read = read_pairs
        starts = range(0, sample.design.n_units, _PAIRS_AT_ONCE)
    with progress("Mapping the association", len(starts)) as advance:
        for batch_sums in thread_map(read, starts, min(jobs, _MOST_READERS)):
            sums += batch_sums
            advance(1)
    return _t(sums, sample).reshape(2, *mean.shape)


def t_maps_of_cells(
    cells: Cells, y: np.ndarray, sample: Sample, regions: np.ndarray | None = None, jobs: int = 1
) -> np.ndarray:
    """Where the voxels were not stored: each gets its cell's t."""
    directions = _directions(y, sample, regions)
    maps = np.zeros((2, *cells.rows.shape), np.float32)
    pieces = np.array_split(cells.values, 1 + cells.values.size // _VALUES_AT_ONCE)
    sums = np.hstack(list(thread_map(lambda piece: _sums(sample.design.centre(piece), directions), pieces, jobs)))
    maps[:, cells.rows >= 0] = _t(sums.astype(float), sample)
    return np.array([unpool(t, cells.cell, cells.support.shape) * cells.support for t in maps])


def centre_within(values: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """In place, for (scans, voxels) values that hold all the scans of some subjects."""
    for subject in np.unique(subjects):
        values[subjects == subject] -= values[subjects == subject].mean(axis=0)
    return values


def _directions(y: np.ndarray, sample: Sample, regions: np.ndarray | None) -> np.ndarray:
    """Of length 1: the outcome without the covariates, and without the regions too; then a basis of those two."""
    residual = sample.whiten(y)
    signals = orthonormal(sample.whiten(np.empty((0, len(y))) if regions is None else regions))
    outcomes = np.array([residual, residual - (signals @ residual) @ signals])
    outcomes /= np.maximum(np.linalg.norm(outcomes, axis=1, keepdims=True), 1e-300)
    return np.vstack([outcomes, sample.basis.T, signals]).astype(np.float32)


def _sums(values: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """For (voxels, subjects) values: their sums of squares, then their products with each direction."""
    return np.vstack([np.einsum("vn,vn->v", values, values), directions @ values.T])


def _t(sums: np.ndarray, sample: Sample) -> np.ndarray:
    squares, plain, beside_regions = sums[:3]
    n_regions = len(sums) - 3 - sample.basis.shape[1]
    first = t_of(correlations(plain, squares, sums[3 : len(sums) - n_regions]), sample.dof)
    return np.array([first, t_of(correlations(beside_regions, squares, sums[3:]), max(sample.dof - n_regions, 1))])


def correlations(products: np.ndarray, squares: np.ndarray, along_covariates: np.ndarray) -> np.ndarray:
    """Partial, from the voxels' products with an outcome of length 1; 0 where the covariates leave nothing."""
    left = squares - np.square(along_covariates).sum(axis=0)
    return products / np.sqrt(np.where(left > 1e-5 * squares, left, np.inf))


def t_of(correlation: np.ndarray, dof: int) -> np.ndarray:
    """`dof` are those that the covariates leave."""
    return (correlation * np.sqrt((dof - 1) / np.maximum(1 - correlation**2, 1e-7))).astype(np.float32)
