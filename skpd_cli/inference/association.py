"""The plain voxel-wise association, for comparison: each voxel against the outcome, beside the covariates alone."""

import numpy as np

from skpd_cli.model.cells import Images
from skpd_cli.model.outcome import Sample
from skpd_cli.system.parallel import thread_map

_SUBJECTS_AT_ONCE, _VOXELS_AT_ONCE = 64, 4096


def t_map(images: Images, mean: np.ndarray, y: np.ndarray, sample: Sample, jobs: int = 1) -> np.ndarray:
    """Student's t of each voxel of (n, *shape) images; 0 where nothing varies. One pass over the images."""
    centre, residual = mean.astype(np.float32), sample.whiten(y)
    directions = np.vstack([residual / np.linalg.norm(residual), sample.basis.T]).astype(np.float32)
    sums, plane = np.zeros((len(directions) + 1, mean.size)), mean[0].size
    depth = max(1, _VOXELS_AT_ONCE // plane)

    def add(work: tuple[slice, np.ndarray]) -> None:
        subjects, tops = work
        for top in tops:
            part, voxels = (
                images[subjects, top : top + depth] - centre[top : top + depth],
                slice(top * plane, (top + depth) * plane),
            )
            part = part.reshape(len(part), -1)
            sums[0, voxels] += np.einsum("nv,nv->v", part, part)
            sums[1:, voxels] += directions[:, subjects] @ part

    shares = np.array_split(np.arange(0, len(mean), depth), jobs)
    for first in range(0, len(images), _SUBJECTS_AT_ONCE):
        list(thread_map(add, [(slice(first, first + _SUBJECTS_AT_ONCE), share) for share in shares], jobs))
    left = sums[0] - np.square(sums[2:]).sum(axis=0)
    correlation = sums[1] / np.sqrt(np.where(left > 1e-5 * sums[0], left, np.inf))
    t = correlation * np.sqrt((sample.n - len(directions)) / np.maximum(1 - correlation**2, 1e-7))
    return t.reshape(mean.shape).astype(np.float32)
