"""The paper's check: shuffle the regions' voxels between subjects, refit, and see which are found again."""

from collections.abc import Sequence

import numpy as np

from skpd_cli.model.cells import Cells, Images, in_voxels, pool
from skpd_cli.model.designs import StudyDesign
from skpd_cli.model.procedure import Procedure
from skpd_cli.model.random_streams import RandomStream
from skpd_cli.model.settings import Settings

_COVERED = 0.5
"""A region is found again if the new regions cover this share of it."""


class Redetection:
    def __init__(self, images: Images, labels: np.ndarray, settings: Settings, design: StudyDesign, seed: int) -> None:
        self.labels = labels
        self.settings = settings
        self.design = design
        self.seed = seed
        inside = labels > 0
        self.touched = pool(inside, settings.cell)
        box = [slice(axis.min(), axis.max() + 1) for axis in np.nonzero(self.touched)]
        voxels = in_voxels(box, settings.cell)
        self.inside = np.empty((int(self.touched.sum()), len(images)), np.float32)
        """What the regions' voxels add to each cell that holds any."""
        for subject in range(len(images)):
            image = images[subject]
            self.inside[:, subject] = pool(image[voxels] * inside[voxels], settings.cell)[self.touched[tuple(box)]]

    def run(self, cells: Cells, y: np.ndarray, indices: Sequence[int]) -> list[tuple[list[int], bool]]:
        """For each shuffle, the labels found again and convergence. `cells` is overwritten: pass a copy."""
        rows = cells.rows[self.touched]
        outside = cells.values[rows] - self.inside
        sizes = np.bincount(self.labels.ravel())
        results = []
        for index in indices:
            order = self.design.permutation(RandomStream.PERMUTATIONS.generator(self.seed, index))
            cells.values[rows] = outside + self.inside[:, order]
            result = Procedure(cells, self.settings, self.design).run(y)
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
        return np.minimum(sizes, [counts[labels].sum() or size for labels, size in zip(touching, sizes, strict=True)])
