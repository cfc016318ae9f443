"""The paper's check: shuffle the regions' voxels between subjects, refit, and see which are found again."""

from collections.abc import Sequence

import numpy as np

from skpd_cli.inference.exchange import Exchange
from skpd_cli.inference.shuffles import generator
from skpd_cli.model.cells import Cells, Images, pool
from skpd_cli.model.outcome import Sample
from skpd_cli.model.procedure import Procedure
from skpd_cli.model.settings import Settings

_COVERED = 0.5
"""A region is found again if the new regions cover this share of it."""


class Redetection:
    def __init__(self, images: Images, labels: np.ndarray, settings: Settings, exchange: Exchange, seed: int) -> None:
        self.labels = labels
        self.settings = settings
        self.exchange = exchange
        self.seed = seed
        inside = labels > 0
        self.touched = pool(inside, settings.cell)
        box = [slice(axis.min(), axis.max() + 1) for axis in np.nonzero(self.touched)]
        voxels = tuple(slice(part.start * c, part.stop * c) for part, c in zip(box, settings.cell, strict=True))
        self.inside = np.empty((int(self.touched.sum()), len(images)), np.float32)
        """What the regions' voxels add to each cell that holds any."""
        for subject in range(len(images)):
            image = images[subject]
            self.inside[:, subject] = pool(image[voxels] * inside[voxels], settings.cell)[self.touched[tuple(box)]]

    def run(self, cells: Cells, y: np.ndarray, sample: Sample, indices: Sequence[int]) -> list[tuple[list[int], bool]]:
        """For each shuffle, the labels found again and convergence. `cells` is overwritten: pass a copy."""
        rows = cells.rows[self.touched]
        outside = cells.values[rows] - self.inside
        sizes = np.bincount(self.labels.ravel())
        results = []
        for index in indices:
            cells.values[rows] = outside + self.inside[:, self.exchange.order(generator(self.seed, index))]
            result = Procedure(cells, self.settings, sample.covariates, groups=sample.groups).run(y)
            new = np.zeros_like(self.labels) if result.maps is None else result.maps.labels
            covered = np.bincount(self.labels[new > 0], minlength=len(sizes)) >= _COVERED * self._needed(new, sizes)
            results.append(((np.flatnonzero(covered[1:]) + 1).tolist(), not result.unconverged))
        return results

    def _needed(self, new: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Refits have the blocks' size, which cannot cover a larger extent: then half of theirs must lie in it."""
        if self.settings.extent == "blocks":
            return sizes
        counts = np.bincount(new.ravel())
        touching = [np.unique(new[(self.labels == label) & (new > 0)]) for label in range(len(sizes))]
        return np.minimum(sizes, [counts[own].sum() or size for own, size in zip(touching, sizes, strict=True)])
