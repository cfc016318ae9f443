"""The plain voxel-wise association, for comparison: each voxel against the outcome, beside the covariates alone."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from skpd_cli.domain.cells import Cells, unpool
from skpd_cli.inference.sandwich import Sandwich
from skpd_cli.inference.strips import Strips, Subjects
from skpd_cli.outcomes.least_squares import orthonormal
from skpd_cli.outcomes.sample import Sample
from skpd_cli.system.parallel import thread_map
from skpd_cli.system.progress import progress

_SUBJECTS_AT_ONCE = 128
_VOXELS_AT_ONCE = 8192
_VALUES_AT_ONCE = 1 << 18
_MOST_READERS = 4
Reading = Callable[[Subjects], AbstractContextManager[object]]


def t_maps(
    strips: Strips,
    y: np.ndarray,
    sample: Sample,
    regions: np.ndarray | None = None,
    jobs: int = 1,
    reading: Reading = nullcontext,
) -> np.ndarray:
    """Student's t of each voxel, 0 where nothing varies; and that beside (regions, n) signals.

    One pass over the images, with each batch of subjects read inside `reading`.
    """
    model = _Model(y, sample, regions)
    support = strips.support
    places = np.cumsum(support) - 1
    sums = np.zeros((np.count_nonzero(support), model.n_sums))

    def read_batch(subjects: Subjects) -> np.ndarray:
        batch_sums = np.empty(sums.shape, np.float32)
        with reading(subjects):
            for planes in strips.slabs:
                for strip in strips.read(subjects, planes, _VOXELS_AT_ONCE):
                    batch_sums[places[strip.voxels]] = model.sums(strip.values, strip.subjects).T
        return batch_sums

    batches = strips.batches(_SUBJECTS_AT_ONCE)
    with progress("Mapping the association", len(batches)) as advance:
        for batch_sums in thread_map(read_batch, batches, min(jobs, _MOST_READERS)):
            sums += batch_sums
            advance(1)
    maps = np.zeros((2, *support.shape), np.float32)
    maps[:, support] = model.t(sums.T)
    return maps


def t_maps_of_cells(
    cells: Cells, y: np.ndarray, sample: Sample, regions: np.ndarray | None = None, jobs: int = 1
) -> np.ndarray:
    """Where the voxels were not stored: each gets its cell's t."""
    model = _Model(y, sample, regions)
    maps = np.zeros((2, *cells.rows.shape), np.float32)
    pieces = np.array_split(cells.values, 1 + cells.values.size // _VALUES_AT_ONCE)
    sums = np.hstack(list(thread_map(lambda piece: model.sums(sample.design.centre(piece).T), pieces, jobs)))
    maps[:, cells.rows >= 0] = model.t(sums.astype(float))
    return np.array([unpool(t, cells.cell, cells.support.shape) * cells.support for t in maps])


class _Model:
    """A voxel's regression on the outcome: beside the covariates, and beside the regions' signals too."""

    def __init__(self, y: np.ndarray, sample: Sample, regions: np.ndarray | None) -> None:
        self.sample = sample
        self.sandwich = Sandwich.of(y, sample)
        residual = sample.whiten(y)
        signals = orthonormal(sample.whiten(np.empty((0, len(y))) if regions is None else regions))
        outcomes = np.array([residual, residual - (signals @ residual) @ signals])
        outcomes /= np.maximum(np.linalg.norm(outcomes, axis=1, keepdims=True), 1e-300)
        self.n_regions = len(signals)
        self.directions = np.vstack([outcomes, sample.basis.T, signals]).astype(np.float32)
        self.n_sums = len(self.sums(np.empty((len(y), 0), np.float32)))

    def sums(self, values: np.ndarray, subjects: Subjects = slice(None)) -> np.ndarray:
        """For (subjects, voxels) values: their sums of squares, their products with each direction, the sandwich's."""
        values = self.sample.weighted(values, subjects)
        further = [] if self.sandwich is None else [self.sandwich.sums(values, subjects)]
        return np.vstack([np.einsum("nv,nv->v", values, values), self.directions[:, subjects] @ values, *further])

    def t(self, sums: np.ndarray) -> np.ndarray:
        squares, plain, beside_regions = sums[:3]
        along_all, further = np.split(sums[3:], [len(self.directions) - 2])
        along_covariates = along_all[: self.sample.basis.shape[1]]
        factors = 1 if self.sandwich is None else self.sandwich.shrinkage(further, squares, along_covariates)
        dof = self.sample.dof
        first = t_of(correlations(factors * plain, squares, along_covariates), dof)
        second = t_of(correlations(factors * beside_regions, squares, along_all), max(dof - self.n_regions, 1))
        return np.array([first, second])


def correlations(products: np.ndarray, squares: np.ndarray, along_covariates: np.ndarray) -> np.ndarray:
    """Partial, from the voxels' products with an outcome of length 1; 0 where the covariates leave nothing."""
    left = squares - np.square(along_covariates).sum(axis=0)
    return products / np.sqrt(np.where(left > 1e-5 * squares, left, np.inf))


def t_of(correlation: np.ndarray, dof: int) -> np.ndarray:
    """`dof` are those that the covariates leave."""
    return (correlation * np.sqrt((dof - 1) / np.maximum(1 - correlation**2, 1e-7))).astype(np.float32)
