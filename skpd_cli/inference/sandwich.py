"""Voxels whose variance goes with the size of the outcome's residual, beyond what the images' weights allow for.

The variance of a voxel's product with the outcome is then not that of Student's t. The sandwich estimate (White 1980)
holds in either case, but is unsteady. So each voxel gets the larger of the two.
"""

from typing import Self

import numpy as np

from skpd_cli.inference.strips import Subjects
from skpd_cli.outcomes.sample import Sample


class Sandwich:
    """Changes of sign leave the residuals' sizes alone, so the data and all the draws have the same one."""

    def __init__(self, y: np.ndarray, sample: Sample) -> None:
        squares = np.square(sample.whiten(y))
        self._sizes = (squares / squares.mean()).astype(np.float32)
        self._basis = (sample.basis.T * self._sizes).astype(np.float32)
        self._gram = self._basis @ sample.basis

    @classmethod
    def of(cls, y: np.ndarray, sample: Sample) -> Self | None:
        """None unless the images are uneven."""
        return cls(y, sample) if sample.design.flips else None

    def sums(self, values: np.ndarray, subjects: Subjects) -> np.ndarray:
        """Of some subjects' weighted (subjects, voxels) values. Those of all subjects add up."""
        return np.vstack([self._sizes[subjects] @ np.square(values), self._basis[:, subjects] @ values])

    def shrinkage(self, sums: np.ndarray, squares: np.ndarray, along_covariates: np.ndarray) -> np.ndarray:
        """For each voxel, Student's standard error over the larger of the two."""
        plain = np.maximum(squares - np.square(along_covariates).sum(axis=0), 1e-300)
        robust = sums[0] + (along_covariates * (self._gram @ along_covariates - 2 * sums[1:])).sum(axis=0)
        return np.asarray(np.sqrt(plain / np.maximum(plain, robust)))
