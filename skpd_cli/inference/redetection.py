"""Is a region found again: in a random half of the cohort, or after its voxels are shuffled between subjects?"""

from collections.abc import Sequence

import numpy as np

from skpd_cli.domain.cells import Cells, Images, in_voxels, pool
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.kronecker.settings import Settings
from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.system.random_streams import RandomStream

_COVERED = 0.5  # a region is found again if the new regions cover this share of it
HALVES = 20  # ten splits, each with both of its halves
_OVERLAP = 0.25  # of the smaller of the two regions


def can_halve(procedure: Procedure) -> bool:
    """A least-squares dictionary may need more subjects than a half has."""
    return procedure.settings.suits(procedure.sample.n // 2, procedure.design.covariates.shape[1])


def random_half(procedure: Procedure, y: np.ndarray, seed: int, index: int) -> np.ndarray:
    """An odd index takes those whom the index before it left out."""
    split, side = divmod(index, 2)
    return procedure.design.half(procedure.family.classes(y), side, RandomStream.HALVES.generator(seed, split))


def found_again(
    procedure: Procedure, y: np.ndarray, members: np.ndarray, labels: np.ndarray, signs: list[int]
) -> list[int]:
    """The labels that a region of the same sign overlaps, when SKPD is run on `members` alone."""
    half = procedure.trained_on(members)
    standard, unit = half.standardised(np.where(members, y, 0))
    maps = half.run(standard, paths=False).maps
    if maps is None:
        return []
    found, levels = map(procedure.cells.as_image, (maps.labels, maps.levels))
    inside = found > 0
    new = found[inside]
    shared = np.zeros((len(signs) + 1, new.max() + 1))
    np.add.at(shared, (labels[inside], new), 1)
    smaller = np.minimum.outer(np.bincount(labels.ravel(), minlength=len(shared)), shared.sum(axis=0))
    same_sign = np.outer([0, *signs], unit * np.bincount(new, levels[inside])) > 0
    return np.flatnonzero((same_sign & (shared >= _OVERLAP * smaller)).any(axis=1)).tolist()


class Redetection:
    """The paper's check: shuffle, refit, and see which regions are still found."""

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
            procedure = Procedure(cells, self.settings, self.design)
            result = procedure.run(procedure.standardised(y)[0])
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
