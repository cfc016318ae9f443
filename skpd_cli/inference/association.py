"""The plain voxel-wise association, for comparison: each voxel against the outcome, beside the covariates alone."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from skpd_cli.model.cells import Cells, Images, unpool
from skpd_cli.model.outcome import Sample
from skpd_cli.system.parallel import thread_map
from skpd_cli.system.progress import progress

_SUBJECTS_AT_ONCE, _VOXELS_AT_ONCE, _VALUES_AT_ONCE = 64, 4096, 1 << 18
_MOST_READERS = 4


def t_map(
    images: Images,
    mean: np.ndarray,
    y: np.ndarray,
    sample: Sample,
    jobs: int = 1,
    reading: Callable[[slice], AbstractContextManager[object]] = nullcontext,
) -> np.ndarray:
    """Student's t of each voxel of (n, *shape) images; 0 where nothing varies.

    One pass over the images, with each batch of subjects read inside `reading`.
    """
    centre, directions, plane = mean.astype(np.float32), _directions(y, sample), mean[0].size
    depth, sums = max(1, _VOXELS_AT_ONCE // plane), np.zeros((len(directions) + 1, mean.size))

    def some(first: int) -> np.ndarray:
        subjects, own = slice(first, first + _SUBJECTS_AT_ONCE), np.empty(sums.shape, np.float32)
        with reading(subjects):
            for top in range(0, len(mean), depth):
                part = images[subjects, top : top + depth] - centre[top : top + depth]
                part = part.reshape(len(part), -1).T
                own[:, top * plane : (top + depth) * plane] = _sums(part, directions[:, subjects])
        return own

    starts = range(0, len(images), _SUBJECTS_AT_ONCE)
    with progress("Mapping the association", len(starts)) as advance:
        for own in thread_map(some, starts, min(jobs, _MOST_READERS)):
            sums += own
            advance(1)
    return _t(sums, sample).reshape(mean.shape)


def t_map_of_cells(cells: Cells, y: np.ndarray, sample: Sample, jobs: int = 1) -> np.ndarray:
    """Where the voxels were not stored: each gets its cell's t."""
    directions, t = _directions(y, sample), np.zeros(cells.rows.shape, np.float32)
    pieces = np.array_split(cells.values, 1 + cells.values.size // _VALUES_AT_ONCE)
    sums = np.hstack(list(thread_map(lambda piece: _sums(piece, directions), pieces, jobs)))
    t[cells.rows >= 0] = _t(sums.astype(float), sample)
    return unpool(t, cells.cell, cells.support.shape) * cells.support


def _directions(y: np.ndarray, sample: Sample) -> np.ndarray:
    """Orthonormal: the outcome without the covariates, then the intercept and the covariates."""
    residual = sample.whiten(y)
    return np.vstack([residual / np.linalg.norm(residual), sample.basis.T]).astype(np.float32)


def _sums(values: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """For (voxels, subjects) values: their sums of squares, then their products with each direction."""
    return np.vstack([np.einsum("vn,vn->v", values, values), directions @ values.T])


def _t(sums: np.ndarray, sample: Sample) -> np.ndarray:
    left = sums[0] - np.square(sums[2:]).sum(axis=0)
    correlation = sums[1] / np.sqrt(np.where(left > 1e-5 * sums[0], left, np.inf))
    return (correlation * np.sqrt((sample.n - len(sums) + 1) / np.maximum(1 - correlation**2, 1e-7))).astype(np.float32)
